"""What the Triton kernel costs, short of its time: the bytes that it moves, and its registers.

It needs Triton and no GPU.
"""

from __future__ import annotations

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from helpers import measure
from torch_lie_momentum.compiler import printer
from torch_lie_momentum.kernels import gpu, launch, step
from torch_lie_momentum.kernels.variants import Pass, Variant

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 90, 120)}
TARGETS["gfx942"] = GPUTarget("hip", "gfx942", 64)
LAYOUTS = {
    "number": "an ordinary weight",
    "rotation2": "SO(2)",
    "rotation3": "SO(3)",
    "quat_wxyz": "a quaternion",
    "xyz+rotvec": "a translation and a rotation vector",
    "se2_3": "SE2, 3×3",
    "se3_4": "SE3, 4×4",
    "sim3_4": "Sim3, 4×4",
}


class Resources(NamedTuple):
    registers: int
    spilled: int  # bytes


def resources(variant: Variant | Pass, target: str) -> Resources:
    if isinstance(variant, Pass):
        signature = dict.fromkeys(gpu.formula_arguments(variant), "i64")
    else:
        signature = {"table": "*i64", "sums": f"*fp{8 * variant.itemsize}"}
        signature |= dict.fromkeys(gpu.INTEGERS, "i64")
    amd, function = target.startswith("gfx"), launch.triton_function(variant)
    kernel = triton.compile(ASTSource(function, signature), TARGETS[target], printer.options(amd))
    if amd:
        report, names = kernel.asm["amdgcn"], (r"\.vgpr_count:", r"\.private_segment_fixed_size:")
    else:
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
        with tempfile.TemporaryDirectory() as folder:
            (binary := Path(folder) / "step.cubin").write_bytes(kernel.asm["cubin"])
            report = subprocess.check_output([tool, "-res-usage", binary], text=True)
        names = ("REG:", "STACK:")
    return Resources(*(int(re.findall(rf"{name} *(\d+)", report)[0]) for name in names))


def bytes_moved(variant: Variant) -> int:
    """For one element. Every array is read and written, but the gradient and momentum's y."""
    point, *buffers = step.widths(variant)
    unread = buffers[1] if variant.rule == "momentum" else 0
    outer = 3 * 2 * point if variant.half else variant.itemsize * point
    return outer + variant.itemsize * (2 * (point + sum(buffers)) - unread)


def main() -> None:
    rows = []
    for layout, label in LAYOUTS.items():
        variant = Variant("momentum", layout, "float32", "exp", False)
        others = variant._replace(rule="adam"), variant._replace(dtype="bfloat16")
        found = [resources(variant, target) for target in TARGETS]
        sizes = [bytes_moved(each) for each in (variant, *others)]
        rows.append([label, *sizes, *(r.registers for r in found), sum(r.spilled for r in found)])
    print(f"Triton {triton.__version__}\n")
    print(measure.table(["", "bytes", "Adam", "bfloat16", *TARGETS, "spilled"], rows))


if __name__ == "__main__":
    main()
