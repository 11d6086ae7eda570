"""The time and the extra memory of a whole opt.step(), beside its peers in one process."""

from __future__ import annotations

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import geoopt
import torch
from matplotlib.figure import Figure

import measure
import orthogonal_steps
import torch_lie_momentum as tlm
from contestants import fastest_peer, ours, peers, sgd, stepper
from everyday_steps import everyday
from measure import Setting, microseconds

SIZES = (1, 1000, 100_000, 1_000_000)


def rotations(setting: Setting) -> str:
    """Rotations in float32, µs for a step"""
    batches = {"500 parameters": list(tlm.so3.random(500))}
    batches |= {f"{n:,}": [tlm.so3.random(n)] for n in SIZES}
    results, memory = {}, {}
    for label, values in batches.items():
        steps = {
            "ours": ours(values),
            "ours, tensor path": ours(values, fused=False),
            "fused SGD": sgd(values, fused=True),
            **peers(values),
        }
        small = values[0].numel() < 100_000
        results[label] = measure.seconds(steps, setting.turns * (3 if small else 1))
        if label == f"{SIZES[-1]:,}":
            memory = {name: measure.extra_bytes(step) for name, step in steps.items()}
    plot(list(results.values())[1:], setting.out / "step_time.png")
    columns = results.values()
    rows = [
        [name, *(microseconds(t[name]) for t in columns), f"{size / 1e6:.3f}"]
        for name, size in memory.items()
    ]
    for name in ("ours", "ours, tensor path"):
        ratios = (f"{fastest_peer(t) / t[name]:.1f}×" for t in columns)
        rows.append([f"**fastest peer ÷ {name}**", *ratios, ""])
    rows.append(
        ["**ours ÷ fused SGD**", *(f"{t['ours'] / t['fused SGD']:.2f}×" for t in columns), ""]
    )
    return measure.table(["", *results, f"peak extra MB at {SIZES[-1]:,}"], rows)


def plot(results: list[dict[str, float]], path: Path) -> None:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for name in results[0]:
        axes.loglog(SIZES, [times[name] * 1e6 for times in results], "o-", label=name)
    axes.set(xlabel="rotations", ylabel="µs for a step", title="opt.step() in float32")
    axes.legend()
    figure.savefig(path, dpi=110)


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
    rows = [[name, microseconds(t), f"{t / times['default']:.2f}×"] for name, t in times.items()]
    return measure.table(["", "µs", "÷ default"], rows)


def pairs(setting: Setting) -> str:
    """Other comparisons, each pair taking turns"""
    r, weights = [tlm.so3.random(100_000)], list(torch.randn(100, 100_000))
    few = [r[0][:1000]]
    adam = functools.partial(stepper, geoopt.optim.RiemannianAdam, r)
    contests = {
        "`RiemannianAdam` (Cayley) ÷ `LieAdam`, 100,000": (
            adam(geoopt.CanonicalStiefel()),
            stepper(tlm.LieAdam, r, tlm.SO3()),
        ),
        "ours ÷ `SGD(foreach=True)`, 100 tensors of 100,000 weights": (
            ours(weights, None),
            sgd(weights, foreach=True),
        ),
        "bfloat16 ÷ float32, the same weights": (
            ours([w.bfloat16() for w in weights], None),
            ours(weights, None),
        ),
        "float16 ÷ float32, the same weights": (
            ours([w.half() for w in weights], None),
            ours(weights, None),
        ),
        "`LieAdam`, tensor path ÷ `Adam(foreach=True)`, the same weights": (
            stepper(functools.partial(tlm.LieAdam, fused=False), weights),
            stepper(functools.partial(torch.optim.Adam, foreach=True), weights),
        ),
        "`LieAdam` ÷ `Adam(fused=True)`, the same weights": (
            stepper(tlm.LieAdam, weights),
            stepper(functools.partial(torch.optim.Adam, fused=True), weights),
        ),
        "adaptive ÷ plain, 1,000": (ours(few, momentum="adaptive"), ours(few)),
        "adaptive ÷ plain, tensor path, 100,000": (
            ours(r, momentum="adaptive", fused=False),
            ours(r, fused=False),
        ),
    }
    rows = []
    for label, (first, second) in contests.items():
        a, b = measure.seconds({"a": first, "b": second}, 2 * setting.turns).values()
        rows.append([label, f"{microseconds(a)} ÷ {microseconds(b)}", f"{a / b:.2f}×"])
    return measure.table(["", "µs", "ratio"], rows)


def scaling(setting: Setting) -> str:
    """Ten million rotations"""
    million = tlm.so3.random(1_000_000)
    batches = {1_000_000: [million], 10_000_000: [million.repeat(10, 1, 1)]}
    steps = {f"ours {n}": ours(values) for n, values in batches.items()}
    steps |= {f"SGD {n}": sgd(values, fused=True) for n, values in batches.items()}
    times = measure.seconds(steps, 2 * setting.turns)
    rows = [
        [
            f"{n:,}",
            *(f"{times[f'{name} {n}'] / n * 1e9:.2f}" for name in ("ours", "SGD")),
            f"{measure.extra_bytes(steps[f'ours {n}']) / 1e6:.3f}",
        ]
        for n in batches
    ]
    return measure.table(["rotations", "ns for each", "fused SGD", "our peak extra MB"], rows)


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


def in_new_process(program: str, cache: str) -> list[str]:
    """The words that it prints."""
    env = os.environ | {"NUMBA_CACHE_DIR": cache}
    return subprocess.check_output([sys.executable, "-c", program], env=env, text=True).split()


def startup(setting: Setting) -> str:
    """Start-up in a new process, seconds"""
    with tempfile.TemporaryDirectory() as cache:
        rows = [
            [label, *in_new_process(FIRST_STEP, cache), *in_new_process(FIRST_CALL, cache)]
            for label in ("empty cache", "next process")
        ]
    imported = "import with `LieMomentum`, after torch and geoopt"
    return measure.table(["", imported, "first step", "first `so3.exp` and its backward"], rows)


def main() -> None:
    every = (rotations, variants, pairs, scaling, *orthogonal_steps.SECTIONS, everyday)
    every += (launches, startup)
    sections = {section.__name__: section for section in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, help="which tables to make")
    parser.add_argument("--turns", type=int, default=7, help="turns for the slowest contestants")
    parser.add_argument("--out", type=Path, default="runs/benchmarks", help="folder for the plot")
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda")
    args = parser.parse_args()
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    measure.device = args.device
    args.out.mkdir(parents=True, exist_ok=True)
    print(measure.machine(), end="\n\n")
    for name in args.only or sections:
        torch.manual_seed(0)
        report = sections[name](Setting(args.turns, args.out))
        print(f"### {sections[name].__doc__}\n\n{report}", flush=True)


if __name__ == "__main__":
    main()
