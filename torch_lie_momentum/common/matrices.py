"""Plain differentiable functions on matrices of any size, real or complex.

A factorization gives the value of a projection or a logarithm, but no usable derivative. So
iterations follow whose value is zero, each of which makes one more order of derivative right.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from .precision import exact, working_dtype
from .scalars import FAR_OFF, LEAST_BOTTOM_ROW

_ORDERS = 3


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(*matrix.shape[-2:], dtype=matrix.dtype, device=matrix.device)


def as_complex(pairs: Tensor) -> Tensor:
    """A view where torch allows one. It does not for a slice that starts at an odd number."""
    *strides, within = pairs.stride()
    if within != 1 or math.gcd(int(pairs.storage_offset()), *strides) % 2:
        pairs = pairs.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(pairs)


def widest(matrix: Tensor) -> Tensor:
    """In float64, or complex128."""
    return matrix.to(torch.promote_types(matrix.dtype, torch.float64))


def real_if_real(values: Tensor, other: Tensor) -> Tensor:
    """Complex values, of which only the real part is kept if `other` is real."""
    return values if other.is_complex() else values.real


def matrix_exp(matrix: Tensor) -> Tensor:
    """torch's routine for a lone matrix loses up to five digits, so always give it a batch."""
    flat = matrix.reshape(-1, *matrix.shape[-2:])
    batch = flat.repeat(2, 1, 1) if len(flat) == 1 else flat.contiguous()
    return torch.linalg.matrix_exp(batch)[: len(flat)].reshape(matrix.shape)


def finite(matrix: Tensor) -> Tensor:
    """Which matrices are finite throughout, shaped to broadcast against them."""
    return matrix.isfinite().all(-1, True).all(-2, True)


def nearest_orthonormal(matrix: Tensor) -> Tensor:
    """The polar factor of each matrix, of any shape; NaN for one that is not finite."""
    known = finite(matrix)
    u, _, vh = torch.linalg.svd(torch.where(known, matrix, 0), full_matrices=False)
    return torch.where(known, u @ vh, math.nan)


@exact
def nearest_rotation(matrix: Tensor) -> Tensor:
    """The rotation, or unitary matrix, nearest to each square one; NaN if that is not finite."""
    known = finite(matrix)
    work = matrix.to(working_dtype(matrix.dtype))
    eye = identity_like(work)
    work = torch.where(known, work, eye)
    u, singular, vh = torch.linalg.svd(work.detach())
    if not matrix.is_complex():
        sign = torch.linalg.slogdet(u @ vh).sign  # det() underflows in large matrices
        signs = 1 + (sign[..., None] - 1) * eye[-1]
        u, singular = u * signs[..., None, :], singular * signs
    # Solve for W, near I, that makes Wᵀ B symmetric. The SVD's own derivative divides by
    # differences of singular values, which vanish at every rotation; this divides by their sums.
    target = u.mH @ (work - work.detach()) @ vh.mH + singular[..., None] * eye
    sums = singular[..., :, None] + singular[..., None, :]
    sums = torch.where(sums > 0, sums, 1)
    for _ in range(_ORDERS):
        turn = (target - target.mH) / sums
        turn = eye + turn + turn @ turn @ (eye / 2 + turn / 6)
        u, target = u @ turn, turn.mH @ target
    return torch.where(known, u @ vh, math.nan).to(matrix.dtype)


def log(rotation: Tensor) -> Tensor:
    """The skew logarithm of each rotation, with angles of at most π; NaN where there is none."""
    wide = widest(rotation)
    known = finite(wide)
    if not wide.is_complex():
        known = known & (torch.linalg.slogdet(wide.detach()).sign > 0)[..., None, None]
    gram = wide.detach() @ wide.detach().mH
    scale = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]  # which changes no angle
    known = known & ((gram / scale - identity_like(gram)).abs().amax((-2, -1), True) <= FAR_OFF)
    wide = torch.where(known, wide, identity_like(wide))
    value = _ByScipy.apply(wide.detach())
    # In the eigenvectors of the logarithm, the inverse of dexp scales each entry.
    angles, vectors = torch.linalg.eigh(-1j * value)
    gaps = angles[..., :, None] - angles[..., None, :]
    scales = torch.exp(-0.5j * gaps) / torch.sinc(gaps / (2 * math.pi))
    for _ in range(_ORDERS):
        rest = wide @ matrix_exp(-value)
        rest = rest - rest.detach()
        change = vectors.mH @ ((rest - rest.mH) / 2).to(vectors.dtype) @ vectors
        value = value + real_if_real(vectors @ (change * scales) @ vectors.mH, value)
    return torch.where(known, value, math.nan).to(rotation.dtype)


class _ByScipy(torch.autograd.Function):
    """SciPy's value, as a Function so that ``torch.func`` hands it plain tensors."""

    @staticmethod
    def forward(rotation: Tensor) -> Tensor:
        flat = rotation.reshape(-1, *rotation.shape[-2:]).cpu().resolve_conj().numpy()
        value = torch.from_numpy(np.array([_log_of_one(each) for each in flat]))
        return value.to(rotation).reshape(rotation.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], rotation: Tensor) -> tuple[Tensor, int]:
        return _ByScipy.apply(rotation.movedim(in_dims[0], 0)), 0


def _log_of_one(rotation: np.ndarray) -> np.ndarray:
    from scipy.linalg import schur

    blocks, basis = schur(rotation)
    if np.iscomplexobj(rotation):
        return (basis * (1j * np.angle(blocks.diagonal()))) @ basis.conj().T
    angles = np.zeros_like(blocks)
    planes = np.flatnonzero(blocks.diagonal(-1))
    angles[planes + 1, planes] = np.arctan2(blocks[planes + 1, planes], blocks[planes, planes])
    # An exact half turn shows as two lone entries of −1.
    flipped = np.setdiff1d(np.flatnonzero(blocks.diagonal() < 0), [*planes, *(planes + 1)])
    angles[flipped[1::2], flipped[:-1:2]] = math.pi
    return basis @ (angles - angles.T) @ basis.T


# Tells the matrices for which a formula of the group would give a wrong answer.
#
# Each test broadcasts against the matrices. It has a twin in `kernels/formulas`, and a test holds
# the two to each other.


_MATRIX = (-2, -1)


def far_from_orthogonal(matrix: Tensor) -> Tensor:
    """A matrix that is not finite is far. It has no matmul, which autocast would round."""
    matrix = matrix.detach()
    gram = (matrix[..., :, None, :] * matrix[..., None, :, :]).sum(-1)
    eye = torch.eye(matrix.shape[-1], dtype=gram.dtype, device=gram.device)
    return ~(vector_norm(gram - eye, 2, _MATRIX, True) < FAR_OFF)


def transposed(pose: Tensor) -> Tensor:
    """With the translation in the bottom row, if it has that row, and none in the last column."""
    return (_bottom_row(pose) > LEAST_BOTTOM_ROW) & ~_has_translation(pose)


def not_affine(pose: Tensor) -> Tensor:
    return _bottom_row(pose) > torch.where(_has_translation(pose), FAR_OFF, LEAST_BOTTOM_ROW)


def _bottom_row(pose: Tensor) -> Tensor:
    """The size of what should be zeros."""
    n = pose.shape[-1] - 1
    return vector_norm(pose.detach()[..., n:, :n], 1, _MATRIX, True)


def _has_translation(pose: Tensor) -> Tensor:
    n = pose.shape[-1] - 1
    return vector_norm(pose.detach()[..., :n, n:], 1, _MATRIX, True) > 0


def nan_where(bad: Tensor, values: Tensor) -> Tensor:
    """By a factor, so that the gradient of those elements is NaN too."""
    return values * torch.where(bad, torch.nan, 1.0).to(values.dtype)
