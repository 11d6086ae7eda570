"""The figures that matter most on a GPU, in that order. Each row is printed as soon as it is known.

A row that fails, as for a peer that is missing, says why, and the next one still runs.
"""

from __future__ import annotations

import argparse
import functools
import os
import sys
import traceback
from collections.abc import Callable
from typing import Any

import torch

import torch_lie_momentum as tlm
from helpers import measure
from helpers.measure import Step
from torch_lie_momentum.compiler import loading

Steps = dict[str, Step]
LR = 1e-3


def beside_adam(count: int, manifold: str) -> Steps:
    from helpers.contestants import stepper

    values = [torch.eye(4).repeat(count // 4, 1) if "quat" in manifold else torch.zeros(count, 6)]
    makers = {
        "`PoseAdam`": functools.partial(tlm.PoseAdam, manifold=manifold, fused=True),
        "`LieAdam`": functools.partial(tlm.LieAdam, manifold=manifold, fused=True),
        "fused Adam": functools.partial(torch.optim.Adam, fused=True),
    }
    return {name: stepper(make, values) for name, make in makers.items()}


def rotations(count: int) -> Steps:
    from helpers.contestants import ours, peers

    values = [tlm.so3.random(count)]
    return {"`LieMomentum`": ours(values, fused=True), **peers(values)}


def weights(count: int, rows: int, columns: int, muon: bool) -> Steps:
    import pogo.base

    from helpers.contestants import stepper

    values = [torch.eye(rows, columns) for _ in range(count)]
    kind = tlm.LieMuon if muon else tlm.LieAdam
    steps = {
        f"`{kind.__name__}`": stepper(lambda p: kind(p, LR, manifold="stiefel"), values, None, 3)
    }
    if muon:
        return steps | {"torch's Muon": stepper(torch.optim.Muon, values, None, 3)}
    make = functools.partial(pogo.POGO, base_optimizer=pogo.base.VectorAdam(), lr=LR)
    return steps | {"POGO": stepper(make, [torch.stack(values).mT], None, 3)}


def iteration(rings: int) -> Steps:
    import iterations

    job = iterations.pose_graph(iterations.synthetic.helix(rings, rings)[0])

    def step(opt: Any, loss: Callable[[], torch.Tensor]) -> None:
        opt.zero_grad()
        loss().backward()
        opt.step()

    kinds = {"`LieAdam`": iterations.Ours, "pypose": iterations.Pypose}
    return {name: functools.partial(step, *job(kind)) for name, kind in kinds.items()}


def cameras(count: int) -> Steps:
    import batches

    data = batches.cameras(count)
    placed, threads = measure.placed(data), torch.get_num_threads()

    def on_two_cores() -> None:
        devices, loading.TRITON_DEVICES = loading.TRITON_DEVICES, ("cuda",)
        torch.set_num_threads(2)
        batches.optimizer(data).step()
        torch.set_num_threads(threads)
        loading.TRITON_DEVICES = devices

    return {
        "`LieLeastSquares`": lambda: batches.optimizer(placed).step(),
        "two cores": on_two_cores,
    }


def contests(is_small: bool) -> dict[str, Callable[[], Steps]]:
    million, rings, side = (12, 3, 32) if is_small else (1_000_000, 50, 4096)
    return {
        "a step on 300 poses": lambda: beside_adam(300, "xyz+rotvec"),
        f"a step on {million:,} quaternions": lambda: beside_adam(million, "quat_wxyz"),
        f"a step on {million:,} rotations": lambda: rotations(million),
        "a step on twelve 768×64 weights": lambda: weights(12, 768, 64, muon=False),
        "the same, by Muon": lambda: weights(12, 768, 64, muon=True),
        f"an iteration on a graph of {rings**2:,} poses": lambda: iteration(rings),
        f"a solve of {million // 10:,} cameras": lambda: cameras(million // 10),
        f"a step on one {side}×{side} weight": lambda: weights(1, side, side, muon=False),
        "that weight, by Muon": lambda: weights(1, side, side, muon=True),
    }


def cells(steps: Steps, turns: int) -> list[str]:
    """Ours are named in code, and each is compared with the fastest of the rest."""
    times = measure.seconds(steps, turns, cycle=measure.CYCLE if turns > 1 else 1)
    ours = [name for name in times if name.startswith("`")]
    peer = min(times.keys() - ours, key=times.__getitem__)
    found = (f"{x} {1e3 * times[x]:.3g} ms, {measure.ratio(times[peer], times[x])}" for x in ours)
    return [peer, "; ".join(found)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="small, in Triton's interpreter")
    args, has_failed = measure.parsed(parser), False
    if args.rehearse:
        os.environ["TRITON_INTERPRET"], loading.TRITON_DEVICES = "1", ("cpu",)
    print(measure.machine(), measure.table(["", "peer", "ours"], []), sep="\n\n", end="")
    for name, make in contests(args.rehearse).items():
        torch.manual_seed(0)
        try:
            row = cells(make(), turns=1 if args.rehearse else 3)
        except Exception:
            row, has_failed = ["failed", " ".join(traceback.format_exc(-2).split())], True
        print("|", " | ".join([name, *row]), "|", flush=True)
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
