"""Notices the parameters of torch's ``parametrizations.orthogonal``.

Such a parameter is not the weight, but numbers that the weight is computed from. They start as −I,
so they look orthogonal themselves. But keeping them so can make the weight zero.
"""

from __future__ import annotations

import gc
from collections.abc import Sequence

from torch import Tensor
from torch.nn.utils.parametrize import ParametrizationList

from ..common import torch_internals
from ..common.conversions import real
from ..groups.base import TOLERANCE, Constrained, Group
from . import placement

_LOOKED_AT = 32  # entries of the diagonal
ADVICE = (
    "is under torch's parametrizations.orthogonal, so it is not the weight itself. To step the "
    "weight on its group, call torch.nn.utils.parametrize.remove_parametrizations(module, "
    '"weight") first, and declare it with manifold="stiefel". To keep the parametrization, declare '
    'it with manifold="euclidean"'
)


def is_at_risk(group: Group) -> bool:
    """Whether a layer's weight would be declared so."""
    return group.flat or group.has_planes or group.reflects


def orthogonal_maps(params: Sequence[Tensor]) -> dict[int, str]:
    """For each of them that is under it, by its id, the name of the map, such as "cayley".

    A parameter does not know its module, so this searches all objects. That takes a while, and is
    only done for values that look the part. Where the search cannot see the parameter itself, as
    after ``gc.freeze()``, those values must do.
    """
    suspects = {id(param): param for param in params if _may_be_parametrized(param)}
    objects = gc.get_objects() if suspects else []
    found = {key: _default_map(suspects[key]) for key in suspects.keys() - map(id, objects)}
    for chain in (each for each in objects if type(each) is ParametrizationList):
        original = getattr(chain, "original", None)
        if id(original) in suspects and (name := torch_internals.orthogonal_map(chain[0])):
            found[id(original)] = name
    return found


def _default_map(param: Tensor) -> str:
    is_square = param.shape[-2] == param.shape[-1]
    return "matrix_exp" if is_square or param.is_complex() else "householder"


def check(param: Tensor, group: Group) -> None:
    """Refuses a declaration that would spoil the weight.

    The other maps give an orthogonal weight for any numbers, so they get only a warning.
    """
    if not (isinstance(group, Constrained) and is_at_risk(group)):
        return
    if name := orthogonal_maps([param]).get(id(param)):
        is_whole = not placement.is_distributed(param)
        if name == "householder" or (is_whole and group.fault(real(param.detach()))):
            raise ValueError(f"it {ADVICE}")


def _may_be_parametrized(param: Tensor) -> bool:
    """The real part of its diagonal gets no gradient, so it stays exactly as it starts.

    That is as −1, or with no base as the signs of a QR.
    """
    values = placement.shard(param).detach()
    if values.dim() < 2 or not (values.numel() and placement.has_values(values)):
        return False
    first = values[(0,) * (values.dim() - 2)]
    diagonal = [entry.real for entry in first.diagonal()[:_LOOKED_AT].tolist()]
    if not all(abs(entry) == 1 for entry in diagonal):
        return False
    # A start near the identity has neither a negative sign nor a line that is too long.
    line = first[0] if param.shape[-2] < param.shape[-1] else first[:, 0]
    return any(entry < 0 for entry in diagonal) or bool(line.norm() > 1 + TOLERANCE)
