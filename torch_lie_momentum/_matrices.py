"""Plain differentiable functions on square matrices of any size."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def matrix_exp(matrix: Tensor) -> Tensor:
    """torch's routine for a lone matrix loses up to five digits, so always give it a batch."""
    flat = matrix.reshape(-1, *matrix.shape[-2:])
    batch = flat.repeat(2, 1, 1) if len(flat) == 1 else flat.contiguous()
    return torch.linalg.matrix_exp(batch)[: len(flat)].reshape(matrix.shape)


def nearest_rotation(matrix: Tensor) -> Tensor:
    """The rotation nearest to each square matrix in the Frobenius norm."""
    work = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
    fixed = work.detach()
    u, singular, vh = torch.linalg.svd(fixed)
    signs = torch.ones_like(singular)
    signs[..., -1] = torch.linalg.slogdet(u @ vh).sign  # det() underflows in large matrices
    u, singular = u * signs[..., None, :], singular * signs
    # The SVD's own derivative divides by differences of singular values, which vanish at every
    # rotation. The polar factor's divides by their sums: add it as a term whose value is zero.
    change = u.mT @ (work - fixed) @ vh.mT
    sums = singular[..., :, None] + singular[..., None, :]
    turn = (change - change.mT) / torch.where(sums > 0, sums, 1)
    return ((u + u @ turn) @ vh).to(matrix.dtype)


def log(rotation: Tensor) -> Tensor:
    """The skew logarithm of each rotation, with angles of at most π."""
    wide = rotation.double()
    fixed = wide.detach()
    flat = fixed.reshape(-1, *fixed.shape[-2:]).cpu().numpy()
    value = torch.from_numpy(np.array([_log_of_one(each) for each in flat])).to(fixed)
    value = value.reshape(fixed.shape)
    # SciPy gives no derivative, so add a term whose value is zero and whose derivative is right.
    # In the eigenvectors of the logarithm, the inverse of dexp scales each entry.
    angles, vectors = torch.linalg.eigh(-1j * value)
    gaps = angles[..., :, None] - angles[..., None, :]
    change = (wide - fixed) @ fixed.mT
    change = vectors.mH @ ((change - change.mT) / 2).to(vectors.dtype) @ vectors
    change = change * torch.exp(-0.5j * gaps) / torch.sinc(gaps / (2 * math.pi))
    return (value + (vectors @ change @ vectors.mH).real).to(rotation.dtype)


def _log_of_one(rotation: np.ndarray) -> np.ndarray:
    from scipy.linalg import schur

    blocks, basis = schur(rotation)
    angles = np.zeros_like(blocks)
    planes = np.flatnonzero(blocks.diagonal(-1))
    angles[planes + 1, planes] = np.arctan2(blocks[planes + 1, planes], blocks[planes, planes])
    # An exact half turn shows as two lone entries of −1.
    flipped = np.setdiff1d(np.flatnonzero(blocks.diagonal() < 0), [*planes, *(planes + 1)])
    angles[flipped[1::2], flipped[:-1:2]] = math.pi
    return basis @ (angles - angles.T) @ basis.T
