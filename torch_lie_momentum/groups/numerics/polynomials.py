"""Functions of symmetric or skew matrices ``(batch, n, n)``, by matmuls alone.

If they are complex, they are Hermitian or skew-Hermitian.

A Chebyshev fit over the matrix's spectrum stands in for the function. Unlike a Taylor series, it
converges wherever the function is smooth. Paterson and Stockmeyer's scheme then evaluates degree m
in about 2√m matmuls.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from ...common.matrices import identity_like
from ...common.products import add_product, product

#: Takes the matrices, and their squares if they are known.
Fit = Callable[..., Tensor]

_NODES, _HIGHEST_DEGREE = 2048, 512
# Up to this degree a fit converges so fast that its monomial form is well-conditioned.
_MONOMIAL_DEGREE = 12


def rounded_up(bound: float, per_octave: int) -> float:
    """One of few values, so that fits can be cached."""
    return 2 ** (math.ceil(per_octave * math.log2(max(bound, 1e-6))) / per_octave)


def fit(
    function: Callable[[np.ndarray], np.ndarray], radius: float, tolerance: float, skew: bool
) -> Fit | None:
    """The polynomial within `tolerance` of `function` on ±`radius`. None if it is too long.

    A skew matrix has the eigenvalue i d where `function` gets d, and its result is multiplied by
    the matrix. That makes it exact at zero, and accurate near it.
    """
    from scipy.fft import dct

    values = function(radius * np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES))
    series = dct(values) / _NODES
    series[0] /= 2
    sizes = np.abs(series)
    sizes[sizes < 2 * np.finfo(float).eps * np.abs(values).max()] = 0  # the transform's rounding
    degree = skew + max(0, int((sizes[::-1].cumsum() > tolerance).sum()) - 1)
    degree = {0: 1, 7: 8}.get(degree, degree)  # eight can be cheaper than seven
    series = series[: degree + 1 - skew]
    if degree > _MONOMIAL_DEGREE:
        return _Clenshaw(series, radius, skew) if degree <= _HIGHEST_DEGREE else None
    powers = np.pad(chebyshev.cheb2poly(series), (0, len(series)))[: len(series)]
    terms = [0.0] * skew + (powers / (radius * 1j**skew) ** np.arange(len(powers))).real.tolist()
    factors = _factors_of_octic(terms) if degree == 8 and skew else None
    return functools.partial(_octic, factors) if factors else functools.partial(_horner, terms)


class _Clenshaw:
    """Σ Aⱼ Tⱼ(Tₖ), where each Aⱼ is a sum of T₀ to Tₖ₋₁. A skew matrix has iᵏ Tₖ for Tₖ."""

    def __init__(self, series: np.ndarray, radius: float, skew: bool) -> None:
        self._radius, self._skew = radius, skew
        k = 2 * round(math.sqrt(len(series) * (1 + skew)) / 2)
        blocks = (_in_blocks(series, k) / (1j**skew) ** np.arange(k)).real
        even, odd = blocks[:, ::2], blocks[:, 1::2]
        self._blocks = np.hstack([even + odd, even - odd]) / 2 if skew else blocks
        self._on_device = functools.cache(self._table)

    def _table(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        blocks = self._blocks.astype(f"f{dtype.to_real().itemsize}")
        return torch.from_numpy(blocks).to(device, dtype)

    def _basis(self, matrix: Tensor, square: Tensor | None) -> tuple[Tensor, Tensor]:
        """What the Aⱼ are sums of, and Tₖ."""
        k, x, eye = self._blocks.shape[1], matrix / self._radius, identity_like(matrix)
        basis = matrix.new_empty(k + 1, *matrix.shape)
        if not self._skew:
            basis[0], basis[1] = eye, x
            for i in range(2, k + 1):
                torch.baddbmm(basis[i - 2], x, basis[i - 1], beta=-1, alpha=2, out=basis[i])
            return basis[:k], basis[k]
        # An even polynomial is symmetric and an odd one skew, so one matmul can advance their sum.
        square = torch.bmm(matrix, matrix) if square is None else square
        second, half = torch.add(eye, square, alpha=2 / self._radius**2), k // 2
        torch.add(eye, x, out=basis[0])
        torch.baddbmm(second + x, second, x, alpha=2, out=basis[1])
        for i in range(2, half + 1):
            torch.baddbmm(basis[i - 2], second, basis[i - 1], beta=-1, alpha=2, out=basis[i])
        outer = (basis[half] + basis[half].mH).mul_((-1) ** half / 2)
        basis[half:k] = basis[:half].mH
        return basis[:k], outer

    def __call__(self, matrix: Tensor, square: Tensor | None = None) -> Tensor:
        basis, outer = self._basis(matrix, square)
        table = self._on_device(matrix.dtype, matrix.device)
        sums = (table @ basis.flatten(1)).view(-1, *matrix.shape).unbind()
        for j in range(len(sums) - 2, -1, -1):
            sums[j].baddbmm_(outer, sums[j + 1], alpha=2 if j else 1)
            if j + 2 < len(sums):
                sums[j].sub_(sums[j + 2])
        return torch.bmm(sums[0], matrix) if self._skew else sums[0]


def _in_blocks(series: np.ndarray, k: int) -> np.ndarray:
    """The coefficients of Tⱼₖ Tᵢ, by Tⱼₖ₊ᵢ = 2 Tⱼₖ Tᵢ − Tⱼₖ₋ᵢ."""
    blocks = np.pad(series, (0, -len(series) % k)).reshape(-1, k)
    for j in range(len(blocks) - 1, 0, -1):
        blocks[j - 1, 1:] -= blocks[j, :0:-1]
        blocks[j, 1:] *= 2
    return blocks


def _horner(terms: list[float], matrix: Tensor, square: Tensor | None = None) -> Tensor:
    """Horner's rule in the square or the cube, which gains as many degrees with each matmul.

    In the square, degree four is (c₄X² + c₃X) X² + (c₂X² + c₁X) + c₀. Each bracket is a block.
    """
    constant, *rest = terms
    powers = [matrix]
    if len(rest) > 1:
        powers.append(product(matrix, matrix) if square is None else square)
    if len(rest) > 6:
        powers.append(product(powers[1], matrix))
    width, outer = len(powers), powers[-1]
    blocks = [rest[i : i + width] for i in range(0, len(rest), width)]

    first, *others = blocks.pop()
    if blocks and not others:  # the matmul can apply a lone coefficient, which saves an op
        *others, last = blocks.pop()
        total = add_product(outer, matrix, outer, beta=last, alpha=first)
        _add_multiples(total, others, powers)
    else:
        total = matrix * first
        _add_multiples(total, others, powers[1:])
    for *others, last in reversed(blocks):
        total = add_product(outer, total, outer, beta=last)
        _add_multiples(total, others, powers)
    if constant:
        total.diagonal(dim1=1, dim2=2).add_(constant)
    return total


def _add_multiples(total: Tensor, coefficients: list[float], powers: list[Tensor]) -> None:
    for coefficient, power in zip(coefficients, powers, strict=False):
        total.add_(power, alpha=coefficient)


def _factors_of_octic(b: list[float]) -> tuple[float, ...] | None:
    """Sastre's form of degree eight, which takes three matmuls, where it is real and tame.

    With Y = X²(c₄X² + c₃X), it is (Y + d₂X² + d₁X)(Y + e₂X²) + e₀Y + b₂X² + b₁X.
    """
    if not (b[8] > 0 and b[7]):
        return None
    c4 = math.sqrt(b[8])
    c3 = b[7] / (2 * c4)
    both = (b[6] - c3 * c3) / c4
    d1 = (b[5] - both * c3) / c4
    roots = np.roots([-1, both - c4 * d1 / c3, c3 * d1 + c4 * b[3] / c3 - b[4]])
    if roots.imag.any():
        return None
    e2 = float(min(roots.real, key=lambda e2: abs(b[3] - d1 * e2)))
    e0 = (b[3] - d1 * e2) / c3
    tame = abs(d1 * e2) + abs(c3 * e0) <= 8 * abs(b[3]) and abs((both - e2) * e2) <= 8 * abs(b[4])
    return (c4, c3, both - e2, d1, e2, e0, b[2], b[1]) if tame else None


def _octic(factors: tuple[float, ...], matrix: Tensor, square: Tensor) -> Tensor:
    c4, c3, d2, d1, e2, e0, b2, b1 = factors
    y = add_product(square, square, matrix.add(square, alpha=c4 / c3), beta=e2, alpha=c3)
    left = y.add(square, alpha=d2 - e2).add_(matrix, alpha=d1)
    total = add_product(y, left, y, beta=e0)
    return total.add_(square, alpha=b2 - e0 * e2).add_(matrix, alpha=b1)
