"""The forward and backward pass of the functions in so3 and se3, beside roma's and pypose's."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pypose
import roma
import torch
from torch import Tensor

import measure
from measure import Step
from torch_lie_momentum import se3, so3

Function = Callable[..., Tensor]


class Contest(NamedTuple):
    label: str
    inputs: list[Tensor]
    ours: Function
    peers: dict[str, Function]  # each takes the same inputs, and gives the same result


def both_passes(function: Function, inputs: list[Tensor], seed: Tensor) -> Step:
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    return lambda: torch.autograd.grad(function(*leaves), leaves, seed)


def pypose_se3_exp(twist: Tensor) -> Tensor:
    """pypose has the translation first."""
    return pypose.se3(twist.roll(3, -1)).Exp().matrix()


def pypose_se3_log(pose: Tensor) -> Tensor:
    return pypose.mat2SE3(pose, check=False).Log().tensor().roll(3, -1)


def conversions(n: int) -> Iterator[Contest]:
    twists, size = torch.randn(n, 6) / 2, f"{n:,}"
    turns, poses = twists[:, :3].contiguous(), se3.exp(twists)
    rotations = poses[:, :3, :3].contiguous()
    yield Contest(
        f"`so3.exp`, {size}",
        [turns],
        so3.exp,
        {"roma": roma.rotvec_to_rotmat, "pypose": lambda x: pypose.so3(x).Exp().matrix()},
    )
    yield Contest(
        f"`so3.log`, {size}",
        [rotations],
        so3.log,
        {
            "roma": roma.rotmat_to_rotvec,
            "pypose": lambda r: pypose.mat2SO3(r, check=False).Log().tensor(),
        },
    )
    yield Contest(
        f"`so3.from_quaternion`, {size}",
        [so3.to_quaternion(rotations, "xyzw")],
        lambda q: so3.from_quaternion(q, "xyzw"),
        {"roma": roma.unitquat_to_rotmat, "pypose": lambda q: pypose.SO3(q).matrix()},
    )
    yield Contest(f"`se3.exp`, {size}", [twists], se3.exp, {"pypose": pypose_se3_exp})
    yield Contest(f"`se3.log`, {size}", [poses], se3.log, {"pypose": pypose_se3_log})


def by_matmul(pose: Tensor, points: Tensor) -> Tensor:
    return points @ pose[..., :3, :3].mT + pose[..., None, :3, 3]


def contests() -> Iterator[Contest]:
    by_size = [list(conversions(n)) for n in (1, 1000, 100_000)]
    for same_function in zip(*by_size, strict=True):
        yield from same_function
    poses = se3.exp(torch.randn(2, 100_000, 6))
    matmul = {"`x @ R.mT + t`": by_matmul}
    one, several = [poses[0, 0], torch.randn(200_000, 3)], [poses[0, :32], torch.randn(32, 4096, 3)]
    yield Contest("`se3.apply`, 1 pose on 200,000 points", one, se3.apply, matmul)
    label = "`se3.apply`, 32 poses on 4,096 each"
    yield Contest(label, several, lambda pose, x: se3.apply(pose[:, None], x), matmul)
    yield Contest("`se3.compose`, 100,000", list(poses), se3.compose, {"`a @ b`": torch.matmul})
    for n in (1000, 100_000):
        peers = {"roma": roma.special_procrustes}
        yield Contest(f"`so3.project`, {n:,}", [torch.randn(n, 3, 3)], so3.project, peers)


def row(contest: Contest, turns: int) -> list[str]:
    expected = contest.ours(*contest.inputs)
    for name, peer in contest.peers.items():
        assert (peer(*contest.inputs) - expected).abs().median() < 1e-4, (contest.label, name)
    seed = torch.randn_like(expected)
    functions = {"ours": contest.ours} | contest.peers
    steps = {name: both_passes(each, contest.inputs, seed) for name, each in functions.items()}
    return [contest.label, *measure.against_fastest(measure.seconds(steps, turns), digits=1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    args = parser.parse_args()
    torch.manual_seed(0)
    print(measure.machine(), end="\n\n")
    rows = [row(contest, args.turns) for contest in contests()]
    print(measure.table(["", *measure.AGAINST_FASTEST], rows))


if __name__ == "__main__":
    main()
