"""A preconditioner for LieLBFGS on a pose graph: the Gauss–Newton matrix, factored."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import graphs
from graphs import Graph
from torch_lie_momentum import so3

# Of an error's six entries, and of a step's, those that a 2-D graph has.
_PLANAR_ERROR, _PLANAR_STEP = [0, 1, 5], [2, 3, 4]
_DAMPING = 1e-14


class Preconditioners:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._free = graph, ~graphs.anchors(graph)
        planar = graph.dimension == 2
        self._errors, self._steps = (_PLANAR_ERROR, _PLANAR_STEP) if planar else (slice(None),) * 2
        self._information = _definite(graph.information[:, self._errors][:, :, self._errors])

    def at(
        self, poses: Tensor, errors: Tensor, weights: Tensor
    ) -> Callable[[list[Tensor]], list[Tensor]]:
        """For the errors ``(edges, 6)`` at `poses`, with `weights` on their information."""
        i, j = self._graph.edges.T
        # A step turns a pose in place and shifts it, both in the world frame. An error is in the
        # frame of pose j, translation first.
        into_j = poses[j, :3, :3].mT
        second = torch.zeros(len(j), 6, 6, dtype=poses.dtype)
        second[:, :3, 3:] = second[:, 3:, :3] = into_j
        first, bend = -second, _log_jacobian(errors)
        first[:, :3, :3] = into_j @ so3.hat(poses[j, :3, 3] - poses[i, :3, 3])
        first, second = (
            (bend @ each)[:, self._errors][:, :, self._steps] for each in (first, second)
        )
        matrix = graphs.normal_matrix(
            self._graph, first, second, weights[:, None, None] * self._information
        )
        free = self._free.repeat_interleave(first.shape[-1]).numpy()
        matrix = matrix[free][:, free]
        factors = graphs.factor(matrix + _DAMPING * sparse.diags_array(matrix.diagonal()))

        def solve(derivatives: list[Tensor]) -> list[Tensor]:
            step = np.zeros(len(free))
            step[free] = factors.solve(derivatives[0].numpy().ravel()[free])
            return [torch.from_numpy(step).view_as(derivatives[0])]

        return solve


def _log_jacobian(errors: Tensor) -> Tensor:
    """To second order. Leaving it out misaligns an information matrix that is far from round."""
    bracket = torch.zeros(len(errors), 6, 6, dtype=errors.dtype)
    bracket[:, :3, :3] = bracket[:, 3:, 3:] = so3.hat(errors[:, 3:])
    bracket[:, :3, 3:] = so3.hat(errors[:, :3])
    return torch.eye(6) + bracket / 2 + bracket @ bracket / 12


def _definite(information: Tensor) -> Tensor:
    """A direction that an edge does not measure gets a little weight, so that steps stay finite."""
    values = torch.linalg.eigvalsh(information)
    measured = values > 1e-13 * values[:, -1:]
    least = torch.where(measured, values, torch.inf).amin(1)
    least = least.nan_to_num(posinf=values[measured].min().item() if measured.any() else 1)
    extra = 1e-3 * least * ~measured.all(1)
    return information + extra[:, None, None] * torch.eye(information.shape[-1])
