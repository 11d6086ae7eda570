"""Robust losses for `Residuals`, under which outliers count for less.

Each function returns a ρ, which takes the squared norms s of the errors. It is s for a small s.
`scale` is the size of an error at which ρ starts to differ from s, in that error's own units, like
SciPy's ``f_scale``. It is a number, or a tensor that broadcasts to s and may need a gradient.

Example:
    >>> import torch, torch_lie_momentum as tlm
    >>> tlm.robust.huber(2.0)(torch.tensor([1.0, 100.0])).tolist()
    [1.0, 36.0]
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

__all__ = ["cauchy", "geman_mcclure", "huber", "tukey"]


def huber(scale: float | Tensor) -> Callable[[Tensor], Tensor]:
    """s up to c², for c = `scale`, and then 2c√s − c². Every outlier pulls equally hard.

    It adds no local minimum, so try it first.
    """
    return _Huber(_checked(scale))


def cauchy(scale: float | Tensor) -> Callable[[Tensor], Tensor]:
    """c² log(1 + s/c²), for c = `scale`. The further off an outlier is, the less it pulls."""
    return _Cauchy(_checked(scale))


def geman_mcclure(scale: float | Tensor) -> Callable[[Tensor], Tensor]:
    """s/(1 + s/c²), for c = `scale`. It nearly ignores far outliers, so it needs a good start."""
    return _GemanMcClure(_checked(scale))


def tukey(scale: float | Tensor) -> Callable[[Tensor], Tensor]:
    """(c²/3)(1 − (1 − s/c²)³) up to c², for c = `scale`, and constant from there on.

    An error beyond `scale` has no weight at all, so the start must have good errors within it.
    """
    return _Tukey(_checked(scale))


# Pickles hold the names of these classes.


@dataclass(frozen=True, eq=False)
class _Huber:
    scale: float | Tensor

    def __call__(self, squares: Tensor) -> Tensor:
        limit = self.scale**2
        is_far = squares > limit
        # The root gets a harmless value where it is unused, or its slope at zero would give NaN.
        root = torch.where(is_far, limit * squares, 1).sqrt()
        return torch.where(is_far, 2 * root - limit, squares)


@dataclass(frozen=True, eq=False)
class _Cauchy:
    scale: float | Tensor

    def __call__(self, squares: Tensor) -> Tensor:
        return self.scale**2 * (squares / self.scale**2).log1p()


@dataclass(frozen=True, eq=False)
class _GemanMcClure:
    scale: float | Tensor

    def __call__(self, squares: Tensor) -> Tensor:
        limit = self.scale**2
        is_far = squares > limit
        # Far out, the two terms of the plain quotient's slope cancel, and leave only rounding.
        far = limit - limit * (limit / (limit + squares))
        return torch.where(is_far, far, squares / (1 + squares / limit))


@dataclass(frozen=True, eq=False)
class _Tukey:
    scale: float | Tensor

    def __call__(self, squares: Tensor) -> Tensor:
        limit = self.scale**2
        is_far = squares >= limit
        near = torch.where(is_far, 0, squares)
        share = near / limit
        return torch.where(is_far, limit / 3, near * (1 - share * (1 - share / 3)))


def _checked(scale: float | Tensor) -> float | Tensor:
    """A tensor's values are not read, as that would wait for its device. Its sign is ignored."""
    if isinstance(scale, Tensor) and not scale.is_complex():
        return scale
    if not isinstance(scale, Real) or isinstance(scale, bool):
        raise TypeError(f"scale must be a real number or tensor, not {scale!r}")
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be positive and finite, not {scale!r}")
    return float(scale)
