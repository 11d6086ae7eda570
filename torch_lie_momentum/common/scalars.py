"""The numbers that every path of a step must agree on: its limits, and an optimizer's scalars."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

#: The longest step for which the paper's skew solver has a root.
SKEW_LIMIT = 3 * math.sqrt(3) / 4
#: The least determinant, once its common scale is undone, of a small matrix that is brought back.
ROUND_ENOUGH = 0.95
#: A step changes the logarithm of a similarity's scale by at most this much.
LONGEST_GROWTH = 4.0
#: Past this scale or its inverse, a similarity only comes back: its determinant must fit float32.
SCALE_RANGE = 1e9
#: An axis-angle vector up to this length turns exactly as its matrix would.
LONGEST_VECTOR = 1.5 * math.pi
#: A matrix with ‖RRᵀ − I‖ above this, as with a scale of 1.05, is not merely a rounded rotation.
FAR_OFF = 0.17
#: A pose with no translation at all, and more than this in its bottom row, is transposed.
LEAST_BOTTOM_ROW = 1e-4
# Each pass about squares the distance: four take the largest that is accepted down to rounding.
PROJECTION_PASSES = 4

#: An axis of a translation is stiff if JᵀJ has this many times another's: 100 times the weight.
STIFF = 1e4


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
