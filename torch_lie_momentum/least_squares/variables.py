"""What some terms make of a parameter: a variable, and the unknowns of it that they hold."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..groups.base import Group
from .layout import Variable
from .residuals import Term, spread


def variable_of(param: Tensor, group: Group, left: bool, fixed: Tensor | None) -> Variable:
    """`fixed` is a mask over its elements."""
    variable = Variable(param, group, left)
    if fixed is None:
        return variable
    unknowns = fixed.new_zeros(variable.vector_shape)
    return variable._replace(fixed=unknowns | spread(fixed, unknowns))


def fixed_elements(param: Tensor, group: Group, terms: Sequence[Term]) -> Tensor | None:
    """Those that any of the terms holds fixed. It also checks how they take the parameter."""
    batch = param.shape[: param.dim() - group.element_dims]
    inputs = [each for term in terms for each in term.inputs if each.param is param]
    masks = [each.mask for term in terms for each in term.fixed if each.param is param]
    if inputs and not group.uniform:
        raise ValueError(
            f"Residuals has no Jacobians on {group.name!r}. Let the function use it without "
            "making it an input"
        )
    if inputs and group.has_twist_gradients:
        raise ValueError(
            "Residuals has no Jacobians on pypose's parameters. Hold it as "
            f'torch.nn.Parameter(x.tensor()) with manifold="{group.name}"'
        )
    if not batch and any(each.indices is not None for each in inputs):
        raise ValueError("it is a single element, with no rows to index. Pass it on its own")
    if any(mask.dim() > len(batch) for mask in masks):
        raise ValueError(f"its mask in fixed must mark whole elements, in the shape {tuple(batch)}")
    if not masks:
        return None
    fixed = torch.zeros(group.batch_shape(param), dtype=torch.bool, device=param.device)
    for mask in masks:
        fixed |= spread(mask, fixed)
    return fixed
