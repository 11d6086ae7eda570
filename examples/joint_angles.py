"""Fits the axis-angle joints of a chain to noisy keypoints, as SMPLify fits a body to an image.

The model holds all its joints in one row of numbers. It is fitted twice, with torch's Adam and with
LieAdam, and only the optimizer's line differs.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_lie_momentum as tlm
from support import runs

JOINTS, NOISE, STEPS = 8, 0.01, 1000
# In a bone's own frame: its tip, where the next joint sits, and two markers that show its twist.
MARKERS = torch.tensor([[0, 0, 0.3], [0.1, 0, 0.15], [0, 0.1, 0.15]])
Make = Callable[[Tensor], torch.optim.Optimizer]
OPTIMIZERS: dict[str, Make] = {
    "Adam": lambda pose: torch.optim.Adam([pose], lr=0.2),
    "LieAdam": lambda pose: tlm.LieAdam([pose], lr=0.5, manifold=f"{JOINTS}*rotvec"),
}


def keypoints(pose: Tensor) -> Tensor:
    """Forward kinematics, from ``(..., 3 × joints)`` to ``(..., joints, markers, 3)``."""
    frame, joint, found = torch.eye(3), torch.zeros(1, 3), []
    for rotation in tlm.so3.exp(pose.unflatten(-1, (-1, 3))).unbind(-3):
        frame = frame @ rotation
        found.append(joint + MARKERS @ frame.mT)
        joint = found[-1][..., :1, :]
    return torch.stack(found, -3)


def scene(*batch: int) -> tuple[Tensor, Tensor]:
    """The true keypoints of a random pose, and those that are seen."""
    truth = keypoints(0.6 * torch.randn(*batch, 3 * JOINTS))
    return truth, truth + NOISE * torch.randn_like(truth)


def fit(make: Make, seen: Tensor, steps: int, folder: Path) -> tuple[Tensor, list[float]]:
    """From a straight chain. Returns the fitted keypoints, and every loss."""
    pose = nn.Parameter(torch.zeros(3 * JOINTS))
    opt = make(pose)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    losses = []
    with tlm.TensorBoardLogger(opt, runs.fresh(folder)) as log:
        for _ in runs.progress(steps):
            opt.zero_grad()
            loss = nn.functional.mse_loss(keypoints(pose), seen)
            loss.backward()
            opt.step()
            schedule.step()
            log(loss)
            losses.append(loss.item())
    return keypoints(pose.detach()), losses


def plot(seen: Tensor, fitted: Tensor, curves: dict[str, list[float]], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    chain = figure.add_subplot(1, 2, 1, projection="3d", title="The chain that LieAdam fits")
    joints = nn.functional.pad(fitted[:, 0], (0, 0, 1, 0))
    chain.plot(*joints.T.numpy(), "o-", color="C1", label="fitted joints")
    chain.scatter(*seen.flatten(0, 1).T.numpy(), s=10, color="black", label="keypoints")
    chain.set_aspect("equal")
    chain.locator_params(nbins=4)
    chain.legend(loc="upper left")
    axes = figure.add_subplot(1, 2, 2, xlabel="step", ylabel="mean squared error", title="The loss")
    for name, losses in curves.items():
        axes.semilogy(losses, label=name)
    axes.legend()
    figure.savefig(path, dpi=110)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--out", type=Path, default="runs/joint_angles", help="for plot and logs")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error("--steps must be at least 1")

    torch.manual_seed(0)
    truth, seen = scene()
    before = (keypoints(torch.zeros(3 * JOINTS)) - truth).norm(dim=-1).mean()
    fits, curves = {}, {}
    for name, make in OPTIMIZERS.items():
        fits[name], curves[name] = fit(make, seen, args.steps, args.out / name)
        after = (fits[name] - truth).norm(dim=-1).mean()
        print(f"{name}, mean distance from the true keypoints: {before:.4f} -> {after:.4f}")
    plot(seen, fits["LieAdam"], curves, args.out / "joint_angles.png")
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
