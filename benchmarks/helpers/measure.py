"""Time, memory and op counts of optimizer steps."""

from __future__ import annotations

import argparse
import ctypes
import dataclasses
import gc
import io
import itertools
import platform
import re
import statistics
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows would lack most of the symbols
    sys.stdout.reconfigure(encoding="utf-8")
# Some rows time ordinary weights alone.
warnings.filterwarnings("ignore", "none of .* parameters has a manifold")

Step = Callable[[], Any]
Result = TypeVar("Result")
# A multiple of the default period of drift removal, so that every turn pays its share of it.
CYCLE = 4
#: Where the contestants' parameters are put.
device = torch.device("cpu")


class Setting(NamedTuple):
    turns: int
    out: Path


def parsed(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """With the option that sets the `device`."""
    global device
    parser.add_argument("--device", type=torch.device, default="cpu", help="such as cuda")
    args = parser.parse_args()
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    device = args.device
    return args


def placed(data: Any) -> Any:
    """With its tensors on the `device`. It may be a tensor, a tuple of those, or a dataclass."""
    if dataclasses.is_dataclass(data):
        return dataclasses.replace(data, **placed(vars(data)))
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), data)


def seconds(steps: Mapping[str, Step], turns: int, cycle: int = CYCLE) -> dict[str, float]:
    """The median, over turns taken in rotation, of the mean time of a step within a turn."""
    repeats = {}
    for name, step in steps.items():
        mean_seconds(step, min(cycle, 2))
        repeats[name] = cycle * max(1, int(0.02 / cycle / mean_seconds(step, min(cycle, 2))))
    samples: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(turns):
        for name, step in steps.items():
            # Untimed: it pays for what the last contestant left in the allocator and the caches.
            step()
            samples[name].append(mean_seconds(step, repeats[name]))
    return {name: statistics.median(values) for name, values in samples.items()}


def mean_seconds(step: Step, repeats: int) -> float:
    synchronize()
    start = time.perf_counter()
    for _ in range(repeats):
        step()
    synchronize()
    return (time.perf_counter() - start) / repeats


def synchronize() -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def ratio(theirs: float, ours: float) -> str:
    """Every benchmark's ratios go this way: above 1, we are the faster."""
    return f"{float(f'{theirs / ours:.2g}'):g}×"


def is_ours(name: str) -> bool:
    """A contestant of ours is called so, or by the name of its optimizer."""
    return name.startswith(("ours", "Lie"))


def fastest_peer(times: Mapping[str, float]) -> str:
    return min((name for name in times if not is_ours(name)), key=times.__getitem__)


def extra_bytes(step: Step) -> int:
    """The peak of torch's allocations during steps, plus that of Python's and NumPy's."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        mean_seconds(step, CYCLE)
        return torch.cuda.max_memory_allocated(device) - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        tracemalloc.start()
        mean_seconds(step, CYCLE)
        python = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = (event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
    return python + max(itertools.accumulate(changes, initial=0))


def with_megabytes(function: Callable[[], Result]) -> tuple[Result, float]:
    """Its result, and by how much the process's peak grows in the call. It needs Linux."""

    def peak() -> float:  # getrusage would count the parent process's too
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory that is already free would hide some growth
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from the present use
    before = peak()
    result = function()
    return result, peak() - before


def ops(step: Step) -> list[int]:
    """The ops that compute, so not the views, in each step of a cycle; fewest first."""
    counts = []

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(
            self, op: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            counts[-1] += op.namespace == "aten" and not op.is_view
            return op(*args, **(kwargs or {}))

    step()
    for _ in range(CYCLE):
        counts.append(0)
        with Counter():
            step()
    return sorted(counts)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    gpu = f"{torch.cuda.get_device_name(device)}, " if device.type == "cuda" else ""
    return (
        f"{gpu}{next(names, platform.processor())}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads, torch {torch.__version__}, "
        f"Python {platform.python_version()}"
    )


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
