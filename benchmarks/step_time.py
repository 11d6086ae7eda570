"""The time and the extra memory of a whole opt.step(), beside its peers in one process."""

from __future__ import annotations

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torch_lie_momentum as tlm
from helpers import measure
from helpers.contestants import ours, peers, sgd, stepper
from helpers.everyday_steps import everyday
from helpers.measure import Setting
from helpers.orthogonal_steps import orthogonal

SIZES = (1, 1000, 100_000, 1_000_000)
PLAIN = "fused SGD, which leaves the group"


def rotations(setting: Setting) -> str:
    """Rotations"""
    batches = {"500 parameters": list(tlm.so3.random(500))}
    batches |= {f"{n:,}": [tlm.so3.random(n)] for n in SIZES}
    results, memory = {}, {}
    for label, values in batches.items():
        steps = {
            "ours": ours(values),
            "ours, fused=False": ours(values, fused=False),
            PLAIN: sgd(values, fused=True),
            **peers(values),
        }
        small = values[0].numel() < 100_000
        results[label] = measure.seconds(steps, setting.turns * (3 if small else 1))
        if label == f"{SIZES[-1]:,}":
            memory = {name: measure.extra_bytes(step) for name, step in steps.items()}
    plot(list(results.values())[1:], setting.out / "step_time.png")
    columns = []
    for times in results.values():
        plain = times.pop(PLAIN)
        peer, mine = times[measure.fastest_peer(times)], times["ours"]
        pairs = [(peer, mine), (peer, times["ours, fused=False"]), (plain, mine)]
        columns.append([measure.ratio(*pair) for pair in pairs])
    labels = ["The fastest peer", "The same, when we have no kernel", "Fused SGD"]
    speeds = measure.table(["rotations", *results], [*zip(labels, *columns, strict=True)])
    megabytes = [[name, f"{size / 1e6:.3f}"] for name, size in memory.items()]
    return f"{speeds}\n{measure.table(['', f'peak extra MB at {SIZES[-1]:,}'], megabytes)}"


def plot(results: list[dict[str, float]], path: Path) -> None:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes = figure.subplots()
    for name in results[-1]:
        axes.loglog(
            SIZES,
            [times[name] * 1e6 for times in results],
            "o-" if measure.is_ours(name) else "s--",
            label=name,
        )
    axes.set(xlabel="rotations", ylabel="µs for a step")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)


def variants(setting: Setting) -> str:
    """Options and groups at 100,000 elements"""
    n, r = 100_000, [tlm.so3.random(100_000)]
    steps = {
        "default": ours(r),
        "Cayley": ours(r, retraction="cayley"),
        "skew": ours(r, retraction="skew"),
        "left trivialization": ours(r, trivialization="left"),
        "float64": ours([r[0].double()]),
        "bfloat16": ours([r[0].bfloat16()]),
        "float16": ours([r[0].half()]),
        "adaptive momentum": ours(r, momentum="adaptive"),
        "SE3, 4×4": ours([tlm.SE3().random(n, 4, 4).detach()], "se3"),
        "SE3, 3×4": ours([tlm.SE3().random(n, 3, 4).detach()], "se3"),
        "SO(2)": ours([tlm.SOn().random(n, 2, 2).detach()], "so"),
        "SE2, 3×3": ours([tlm.SE2().random(n, 3, 3).detach()], "se2"),
        "Sim3, 4×4": ours([tlm.Sim3().random(n, 4, 4).detach()], "sim3", lr=1e-7),
        "UnitQuaternion": ours([tlm.UnitQuaternion("xyzw").random(n, 4).detach()], "quat_xyzw"),
        "LieAdam": stepper(tlm.LieAdam, r, tlm.SO3()),
    }
    times = measure.seconds(steps, 5 * setting.turns)
    rows = [[name, measure.ratio(times["default"], time)] for name, time in times.items()]
    return measure.table(["", "the default's time over its own"], rows)


def launches(setting: Setting) -> str:
    """Ops in a step on the tensor path"""
    r = tlm.so3.random(500)
    steps = {
        "one parameter": ours([r], fused=False),
        "500 parameters": ours(list(r), fused=False),
        "one parameter, adaptive momentum": ours([r], momentum="adaptive", fused=False),
        "one parameter, `LieAdam`": stepper(
            functools.partial(tlm.LieAdam, fused=False), [r], tlm.SO3()
        ),
        "100 tensors of ordinary weights": ours(list(torch.randn(100, 64)), None, fused=False),
    }
    rows = [[name, (n := measure.ops(step))[0], n[-1]] for name, step in steps.items()]
    return measure.table(["", "usual step", "with drift removal"], rows)


FIRST_STEP = """
import time, torch, geoopt
began = time.perf_counter()
from torch_lie_momentum import LieMomentum, so3
print(f"{time.perf_counter() - began:.3f}")

param = torch.nn.Parameter(so3.random(100))
param.grad = torch.ones_like(param)
opt = LieMomentum([param], 0.1, manifold="so3", fused=True)
began = time.perf_counter()
opt.step()
print(f"{time.perf_counter() - began:.2f}")
"""
FIRST_CALL = """
import time, torch
from torch_lie_momentum import so3

turns = torch.randn(100, 3, requires_grad=True)
began = time.perf_counter()
so3.exp(turns).sum().backward()
print(f"{time.perf_counter() - began:.2f}")
"""
FIRST_SOLVE = """
import time, torch
from torch_lie_momentum import LieLeastSquares, Residuals, se3

poses = se3.exp(torch.randn(100, 6, dtype=torch.float64) / 10).requires_grad_()
points, rows = torch.randn(100, 3, dtype=torch.float64) + 5, torch.arange(100)
opt = LieLeastSquares([poses], Residuals({}), manifold="se3")
began = time.perf_counter()
opt.step()
print(round(time.perf_counter() - began, 2))
"""
FIRST_CAMERA = FIRST_SOLVE.format(
    "lambda pose: (x := se3.apply(pose, points))[:, :2] / x[:, 2:] - points[:, :2] / points[:, 2:],"
    "(poses, 0 * rows)"
)
FIRST_GRAPH = FIRST_SOLVE.format(
    "lambda a, b: se3.log(se3.between(a, b)), (poses, rows), (poses, rows.roll(1)),"
    "fixed={poses: rows == 0}"
)


def in_new_process(program: str, cache: str) -> list[str]:
    """The words that it prints."""
    env = os.environ | {"XDG_CACHE_HOME": cache}
    return subprocess.check_output([sys.executable, "-c", program], env=env, text=True).split()


def startup(setting: Setting) -> str:
    """Start-up in a new process, seconds"""
    programs = FIRST_STEP, FIRST_CALL, FIRST_CAMERA, FIRST_GRAPH
    with tempfile.TemporaryDirectory() as cache:
        rows = [
            [label, *(word for program in programs for word in in_new_process(program, cache))]
            for label in ("empty cache", "next process")
        ]
    imported = "import with `LieMomentum`, after torch and geoopt"
    firsts = "step", "`so3.exp` and its backward", "solve of a camera", "solve of a pose graph"
    return measure.table(["", imported, *(f"first {name}" for name in firsts)], rows)


def main() -> None:
    every = (rotations, variants, orthogonal, everyday, launches, startup)
    sections = {section.__name__: section for section in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, help="which tables to make")
    parser.add_argument("--turns", type=int, default=7, help="turns for the slowest contestants")
    parser.add_argument("--out", type=Path, default="runs/benchmarks", help="folder for the plot")
    args = measure.parsed(parser)
    args.out.mkdir(parents=True, exist_ok=True)
    print(measure.machine(), end="\n\n")
    for name in args.only or sections:
        torch.manual_seed(0)
        report = sections[name](Setting(args.turns, args.out))
        print(f"### {sections[name].__doc__}\n\n{report}", flush=True)


if __name__ == "__main__":
    main()
