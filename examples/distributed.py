"""Learns a batch of rotations on several processes, with DDP or FSDP2. Start it with

torchrun --standalone --nproc-per-node 2 examples/distributed.py [--fsdp]
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

import torch
import torch.distributed as dist
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_lie_momentum as tlm
from support import runs

CAMERAS = 100


class Cameras(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rotations = nn.Parameter(torch.eye(3).repeat(CAMERAS, 1, 1))

    def forward(self, points: Tensor) -> Tensor:
        return self.rotations @ points


def train(args: argparse.Namespace) -> None:
    rank, mesh = dist.get_rank(), init_device_mesh("cpu", (dist.get_world_size(),))
    truth = tlm.so3.random(CAMERAS, generator=torch.Generator().manual_seed(0))
    torch.manual_seed(1 + rank)  # each rank draws its own data
    cameras = Cameras()
    model = (
        fully_shard(cameras, mesh=mesh)
        if args.fsdp
        else nn.parallel.DistributedDataParallel(cameras)
    )
    # A string, because FSDP replaces the parameter and would drop a ManifoldParameter's manifold.
    opt = tlm.LieMomentum(model.parameters(), lr=0.1, momentum=0.8, manifold="so3")

    losses = []
    with tlm.TensorBoardLogger(opt, runs.fresh(args.out)) as log:
        for _ in runs.progress(args.steps, disable=rank > 0):
            points = torch.randn(3, 32)
            loss = (model(points) - truth @ points).square().mean(-1).sum()
            opt.zero_grad()
            loss.backward()
            opt.step()
            log(loss)
            losses.append(loss.item())

    learnt = cameras.rotations.full_tensor() if args.fsdp else cameras.rotations
    if rank == 0:
        worst = tlm.so3.log(learnt @ truth.mT).norm(dim=-1).max().rad2deg()
        print(f"largest error in degrees: {worst:.2g}")
        figure = Figure(figsize=(6, 3.6), layout="constrained")
        figure.add_subplot(xlabel="step", ylabel="loss on rank 0").semilogy(losses)
        figure.savefig(args.out / "distributed.png", dpi=110)


def main() -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--fsdp", action="store_true", help="shard the rotations over the ranks")
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--out", type=Path, default="runs/distributed", help="for plot and logs")
    args = parser.parse_args()
    if "RANK" not in os.environ:
        parser.error("start this with torchrun, as --help shows")

    dist.init_process_group("gloo")
    # The model must be gone before the group: if DDP is the last to hold it, gloo can deadlock.
    train(args)
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
