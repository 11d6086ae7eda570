"""The CPU's kernel for a long residual, which LLVM must get in short basic blocks."""

import platform
import re
from unittest import mock

import numpy as np
import pytest
from llvmlite import binding

from torch_lie_momentum.compiler import code
from torch_lie_momentum.compiler.host import LANES, address
from torch_lie_momentum.compiler.straight_line import StraightLine
from torch_lie_momentum.least_squares.fused import cpu

LENGTH = 600


def partial_sums(inputs):
    x, total = inputs
    found = []
    for _ in range(LENGTH):
        total = total * 0.5 + x
        found.append(total)
    return found


FUNCTIONS = {
    "many outputs": partial_sums,
    "long arithmetic": lambda inputs: partial_sums(inputs)[-1:],
    "one output many times": lambda inputs: [inputs[0] * inputs[1]] * LENGTH,
}


def compiled(name):
    """The kernel, and the module that LLVM got."""
    with mock.patch.object(code, "Function", wraps=code.Function) as made:
        kernel = cpu.compile_kernel(StraightLine(FUNCTIONS[name], 2))
    return kernel, made.call_args.args[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_right_in_short_basic_blocks(name):
    kernel, module = compiled(name)
    inputs = np.random.default_rng(0).normal(size=(2, LANES))
    expected = np.array(FUNCTIONS[name](inputs))
    found = np.empty_like(expected)
    kernel.ctypes(address(inputs), address(found), LANES)
    np.testing.assert_array_equal(found, expected)
    assert max(len(block.instructions) for block in module.get_global("kernel").blocks) < LENGTH


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86's assembly")
def test_llvm_does_not_join_them_again():
    _, module = compiled("many outputs")
    target, options = code._host()
    machine = target.create_target_machine(**options)
    assembly = machine.emit_assembly(binding.parse_assembly(str(module)))
    between_jumps = [part.count("\n") for part in re.split(r"\n\s+j\w+\s", assembly)]
    assert max(between_jumps) < sum(between_jumps) / 5
