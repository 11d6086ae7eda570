"""The forward and backward pass of the functions in so3 and se3, beside roma's and pypose's.

Each library holds rotations in its own way, so no time includes a conversion. None is compiled by
torch.compile. A cell is the fastest peer's time over ours.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import pypose
import roma
import torch
from torch import Tensor

from helpers import measure
from helpers.measure import Step
from torch_lie_momentum import se3, so3

Function = Callable[..., Tensor]


SIZES = (1, 1000, 100_000)


def same(values: Tensor) -> Tensor:
    return values


class Form(NamedTuple):
    function: Function
    inputs: list[Tensor]
    as_ours: Function = same  # of its result, to check it


def both_passes(form: Form) -> Step:
    leaves = [tensor.clone().requires_grad_() for tensor in form.inputs]
    seed = torch.randn_like(form.function(*leaves))
    return lambda: torch.autograd.grad(form.function(*leaves), leaves, seed)


def on_rotations(n: int) -> dict[str, dict[str, Form]]:
    turns, rough = torch.randn(n, 3) / 2, torch.randn(n, 3, 3)
    rotations = so3.exp(turns)
    quats = so3.to_quaternion(rotations, "xyzw")

    def matrices(quats: Tensor) -> Tensor:
        return pypose.SO3(quats).matrix()

    return {
        "so3.exp": {
            "ours": Form(so3.exp, [turns]),
            "roma": Form(roma.rotvec_to_rotmat, [turns]),
            "roma's quaternions": Form(roma.rotvec_to_unitquat, [turns], matrices),
            "pypose": Form(lambda x: pypose.so3(x).Exp().tensor(), [turns], matrices),
        },
        "so3.log": {
            "ours": Form(so3.log, [rotations]),
            "roma": Form(roma.rotmat_to_rotvec, [rotations]),
            "roma's quaternions": Form(roma.unitquat_to_rotvec, [quats]),
            "pypose": Form(lambda q: pypose.SO3(q).Log().tensor(), [quats]),
        },
        "so3.from_quaternion": {
            "ours": Form(lambda q: so3.from_quaternion(q, "xyzw"), [quats]),
            "roma": Form(roma.unitquat_to_rotmat, [quats]),
            "pypose": Form(matrices, [quats]),
        },
        "so3.project": {
            "ours": Form(so3.project, [rough]),
            "roma": Form(roma.special_procrustes, [rough]),
        },
    }


def on_poses(n: int) -> dict[str, dict[str, Form]]:
    """pypose has the translation first."""
    twists, points = torch.randn(2, n, 6) / 2, torch.randn(n, 3)
    poses, lie = se3.exp(twists), pypose.SE3
    sevens = pypose.mat2SE3(poses).tensor()

    def matrices(sevens: Tensor) -> Tensor:
        return lie(sevens).matrix()

    return {
        "se3.exp": {
            "ours": Form(se3.exp, [twists[0]]),
            "pypose": Form(
                lambda x: pypose.se3(x).Exp().tensor(), [twists[0].roll(3, -1)], matrices
            ),
        },
        "se3.log": {
            "ours": Form(se3.log, [poses[0]]),
            "pypose": Form(lambda x: lie(x).Log().tensor(), [sevens[0]], lambda x: x.roll(3, -1)),
        },
        "se3.compose": {
            "ours": Form(se3.compose, [*poses]),
            "matmul": Form(torch.matmul, [*poses]),
            "pypose": Form(lambda a, b: (lie(a) @ lie(b)).tensor(), [*sevens], matrices),
        },
        "se3.apply": {
            "ours": Form(se3.apply, [poses[0, 0], points]),
            "matmul": Form(
                lambda pose, x: x @ pose[:3, :3].mT + pose[:3, 3], [poses[0, 0], points]
            ),
            "pypose": Form(lambda pose, x: lie(pose).Act(x), [sevens[0, 0], points]),
        },
    }


def cell(forms: dict[str, Form], turns: int) -> str:
    forms = {
        name: form._replace(inputs=measure.placed(form.inputs)) for name, form in forms.items()
    }
    results = {name: form.as_ours(form.function(*form.inputs)) for name, form in forms.items()}
    for name, result in results.items():
        assert (result - results["ours"]).abs().median() < 1e-4, name
    times = measure.seconds({name: both_passes(form) for name, form in forms.items()}, turns)
    peer = measure.fastest_peer(times)
    return f"{measure.ratio(times[peer], times['ours'])} {peer}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    args = measure.parsed(parser)
    torch.manual_seed(0)
    print(measure.machine(), end="\n\n")
    rows = defaultdict(list)
    for n in SIZES:
        for name, forms in (on_rotations(n) | on_poses(n)).items():
            rows[f"`{name}`"].append(cell(forms, args.turns))
    header = ["elements", *(f"{n:,}" for n in SIZES)]
    print(measure.table(header, [[name, *cells] for name, cells in rows.items()]))


if __name__ == "__main__":
    main()
