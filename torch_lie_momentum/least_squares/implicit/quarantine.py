"""Keeps a problem that is not finite out of the gradients of what all problems share.

Its rows get a gradient of zero. But zero times NaN is NaN, and a sum over the rows would spread it.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def saving_finite_numbers() -> torch.autograd.graph.saved_tensors_hooks:
    """What autograd saves for a backward pass under it holds no NaN or inf."""
    return torch.autograd.graph.saved_tensors_hooks(_made_finite, lambda saved: saved)


def _made_finite(saved: Tensor) -> Tensor:
    """The numbers of a sound row stand in, as an op may have no derivative at any others."""
    saved = saved.detach()
    if not (saved.is_floating_point() or saved.is_complex()):
        return saved
    if saved.dim() and saved.numel():
        is_sound = saved.isfinite().reshape(len(saved), -1).all(1)
        saved = torch.where(saved.isnan(), saved[is_sound.int().argmax()], saved)
    return saved.nan_to_num(1)


def pass_finite_numbers(nodes: Iterable[Any], some_rows_are_finite: bool) -> None:
    """Lets each node hand on zero for what is not finite, such as 0/0.

    If some rows are finite and no number of a gradient is, that is a sum which is already spoilt.
    It is left as it is, as zero would be wrong in silence.
    """

    def cleaned(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        is_finite = gradient.isfinite()
        is_spoilt = ~is_finite.any() & some_rows_are_finite
        return torch.where(is_finite | is_spoilt, gradient, 0)

    for node in nodes:
        node.register_hook(lambda gradients, _: tuple(map(cleaned, gradients)))
