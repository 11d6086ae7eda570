"""Takes out of the residuals what the rounding of a float32 point has put in.

Under a large weight that is a large force, and the Hessian's part from it can swamp the curvature
of a long chain. One more step would remove it. The parameters cannot hold that step, but the
residuals can.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, where

from ...common.devices import converted
from .. import products, rank
from ..jacobians import Linearized, weights

# A step that changes the residuals by more than this many roundings does not only mend them.
_MOST_ROUNDINGS = 10


def corrections(
    system: rank.System, linearized: Sequence[Linearized], given: Sequence[Tensor]
) -> list[Tensor]:
    """To add to the residuals that the functions have `given`, for each that takes a variable."""
    space, model, layout = system.space, system.model, system.space.layout
    used = [row for row in zip(layout.incidences, linearized, given, strict=True) if row[0]]
    if (space.unknowns.eps <= torch.finfo(torch.float64).eps).all():
        return [values.new_zeros(()) for _, _, values in used]

    changes = products.times(layout, model.jacobians, _mending_step(system))
    found = []
    for (incidences, each, values), change in zip(used, changes, strict=True):
        if each.slopes is not None:
            change = change / weights(each.slopes, each.residuals, incidences[0])
        # The step was worked out from a kernel's residuals, if there is one, which round less.
        change = change.view(values.shape) + converted(each.residuals - values, change)
        found.append(converted(change.nan_to_num(0, 0, 0), values))
    return found


def _mending_step(system: rank.System) -> Tensor:
    (layout, problems, solver), space, model = system.equations, system.space, system.model
    system.barely_damped()
    step = where(layout.free, solver.solve(-model.gradient), 0)
    resolution = where(layout.free, space.unknowns.eps * model.magnitudes, 0)
    round_off = problems.total(model.diagonal * resolution.square())
    only_mends = -problems.total(step * model.gradient) <= _MOST_ROUNDINGS**2 * round_off
    return where(problems.spread(only_mends), step, 0)
