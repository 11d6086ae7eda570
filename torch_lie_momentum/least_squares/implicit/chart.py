"""The variables as a function of a step from their point, for autograd to differentiate twice."""

from __future__ import annotations

import torch
from torch import Tensor

from ...common.devices import converted
from .. import passes
from ..layout import Variable
from ..space import Point, Space


def moved(space: Space, point: Point, step: Tensor) -> Point:
    """It is right to second order, which is all that a Hessian sees.

    It is in float64, since the user's backward pass goes through it, under any autocast or TF32.
    """
    found = []
    for variable, given, vectors in zip(space.variables, point, space.split(step), strict=True):
        if variable.swing:
            vectors = variable.swing.turns(variable.group, given, vectors)
        start, change = converted(given, step), vectors
        if not variable.group.flat:
            midpoint = start + _velocity(variable, start, vectors) / 2
            change = _velocity(variable, midpoint, vectors)
        found.append(converted(start + change, given))
    return found


def _velocity(variable: Variable, points: Tensor, vectors: Tensor) -> Tensor:
    """How the numbers change along the vectors. It is the transpose of `passes.coordinates`."""
    seed = torch.zeros_like(points, requires_grad=True)
    coordinates = passes.coordinates(variable, points, seed)
    return passes.vjp(coordinates, [seed], vectors.view(coordinates.shape), create_graph=True)[0]
