"""The numbers of a step, in which an optimizer speaks to its update on every path."""

from __future__ import annotations

from typing import Any, NamedTuple


class Scalars(NamedTuple):
    """Floats or 0-d tensors; within a kernel, lanes."""

    lr: Any
    gain: Any  # multiplies the gradient, and is negative to maximize; its size divides the metric
    weight_decay: Any
    translation_scale: Any
    reflections: Any  # 1 where the determinant may be −1
    momentum: Any = 0.0  # μ
    nesterov: Any = 0.0  # ε
    fresh_first: Any = 0.0  # 1 − β₁, which float32 could not form accurately from β₁
    fresh_second: Any = 0.0  # 1 − β₂
    unbias: Any = 0.0  # √(1 − β₂ᵗ)/(1 − β₁ᵗ)
    eps: Any = 0.0  # times √(1 − β₂ᵗ)
    decoupled_decay: Any = 0.0
    unbias_last: Any = 0.0  # 1/(1 − β₁ᵗ⁻¹), or zero at the first step
    damping: Any = 0.0  # the share of each block's variance that is added to its diagonal


#: The fields that a schedule or the number of steps may change. A graph would compile a float in.
VARYING: tuple[str, ...] = ("lr", "momentum", "fresh_first", "fresh_second", "unbias", "eps")
VARYING += ("unbias_last", "damping")
