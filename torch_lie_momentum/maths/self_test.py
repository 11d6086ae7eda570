"""Holds a formula's Triton kernel to the tensor form on the user's device, before it is trusted.

It works on tensors of its own, drawn from a generator of its own.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.calls import Pass
from ..kernels.formulas import FORMULAS, Formula
from . import fused, tensor_forms
from .batch_table import table_of

_ROWS = 2


@torch.no_grad()
def compare(kernel: Any, variant: Pass, device: torch.device) -> None:
    """Raises if the two differ, on rows that end within their second block."""
    generator, dtype = np.random.default_rng(0), getattr(torch, variant.dtype)
    formula, inputs = FORMULAS[variant.formula], []
    for i, width in enumerate(variant.widths):
        batch = (_ROWS, 1 if i == variant.shared else kernel.piece + 3)
        draw = _matrices if formula.input_dims[i] == 2 else _vectors
        inputs.append(draw(generator, batch, width, formula).to(device, dtype))
    table = table_of(variant.formula, tuple(tensor.shape for tensor in inputs))
    found: list[Tensor | None]
    if variant.backward:
        seed = torch.from_numpy(generator.standard_normal(table.result_shape)).to(device, dtype)
        found = fused.backward(kernel, table, inputs, seed, variant.wanted)
        expected = tensor_forms.gradients(variant.formula, inputs, seed, variant.wanted)
    else:
        found = [fused.forward(kernel, table, inputs)]
        expected = [tensor_forms.evaluate(variant.formula, *inputs)]
    tolerance = 1e-10 if dtype == torch.float64 else 2e-4
    for a, b in zip(found, expected, strict=True):
        if a is not None and b is not None and not torch.allclose(a, b, tolerance, tolerance):
            raise ArithmeticError(f"{variant} differs from the tensor form on {device}")


def _uniform(generator: np.random.Generator, batch: tuple[int, int], width: int) -> Tensor:
    """As turns, these range from tiny to nearly half a revolution."""
    sizes = 1.7 * np.linspace(1, 0.1, batch[1])[:, None] ** 3
    return torch.from_numpy(generator.uniform(-1, 1, (*batch, width)) * sizes)


def _vectors(
    rng: np.random.Generator, batch: tuple[int, int], width: int, formula: Formula
) -> Tensor:
    vectors = _uniform(rng, batch, width)
    if width == 4:  # a short quaternion magnifies the rounding
        return torch.nn.functional.normalize(vectors, dim=-1)
    return vectors / 4 if formula.needs_short_vectors else vectors


def _matrices(
    rng: np.random.Generator, batch: tuple[int, int], width: int, formula: Formula
) -> Tensor:
    exp, length = formula.poses_from
    poses = tensor_forms.evaluate(exp, _uniform(rng, batch, length))
    columns = 3 if width == 9 else poses.shape[-1]
    return poses[..., : width // columns, :columns]
