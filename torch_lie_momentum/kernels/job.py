"""What Python hands to a kernel: one array of 8-byte words.

It holds the `Header`, then the `Scalars` as doubles, then one row for each tensor: the addresses of
its points and its state buffers, the points' size in bytes, and the address of its gradient. Then
come two words for each row, in which the kernel counts its skipped and its saturated elements, and
one for each share of the work, which the thread that takes it sets.
"""

from __future__ import annotations

from typing import Any, NamedTuple

VECTOR_BYTES = 64
# Shares are made of pieces of this many blocks, so that no sum depends on the number of threads.
PIECE_BLOCKS = 256


class Variant(NamedTuple):
    """All that is compiled into a kernel."""

    rule: str
    layout: str
    itemsize: int
    retraction: str
    left: bool


class Header(NamedTuple):
    counted: int  # becomes nonzero if any count does
    rows: int
    nbytes: int  # of the points in all rows
    shares: int
    thread_number: int  # the address of a function that tells a thread its own share, or zero
    drift_passes: int
    sums: int  # the address of one vector for each piece, or zero


class Scalars(NamedTuple):
    """The numbers of a step: floats or 0-d tensors on the way in, lanes within a kernel."""

    lr: Any
    gain: Any  # multiplies the gradient, and is negative to maximize; its size divides the metric
    weight_decay: Any
    translation_scale: Any
    momentum: Any = 0.0  # μ, or Adam's β₁
    nesterov: Any = 0.0  # ε
    fresh_first: Any = 0.0  # 1 − β₁, which float32 could not form accurately from β₁
    fresh_second: Any = 0.0  # 1 − β₂
    unbias: Any = 0.0  # (1 − β₁ᵗ)/√(1 − β₂ᵗ)
    eps: Any = 0.0  # times 1 − β₁ᵗ
    decoupled_decay: Any = 0.0
