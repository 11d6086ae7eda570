"""A noisy pose graph with a known answer, and the error of an estimate against it."""

from __future__ import annotations

import torch
from torch import Tensor

from support import graphs
from torch_lie_momentum import se3, so3

ROTATION_NOISE, TRANSLATION_NOISE = 0.03, 0.05


def helix(
    laps: int = 12, per_lap: int = 40, seed: int = 0, false_loops: int = 0
) -> tuple[graphs.Graph, Tensor]:
    """A robot climbs a helix and recognises the lap below. Returns the graph and the true poses.

    The graph's own poses come from odometry alone, so they drift. A false loop closure takes two
    places, drawn at random, for one.
    """
    count, generator = laps * per_lap, torch.Generator().manual_seed(seed)
    index = torch.arange(count)
    angle = index.double() * 2 * torch.pi / per_lap
    places = torch.stack([5 * angle.sin(), 5 - 5 * angle.cos(), angle / 8], -1)
    truth = se3.from_parts(so3.exp(angle[:, None] * torch.tensor([0, 0, 1])), places)

    edges = torch.cat([torch.stack([index[:-gap], index[gap:]], -1) for gap in (1, per_lap)])
    sigma = torch.tensor([TRANSLATION_NOISE] * 3 + [ROTATION_NOISE] * 3, dtype=torch.float64)
    noise = sigma * torch.randn(len(edges), 6, generator=generator, dtype=torch.float64)
    measurements = se3.between(truth[edges[:, 0]], truth[edges[:, 1]])
    measurements[:, :3, :3] = measurements[:, :3, :3] @ so3.exp(noise[:, 3:])
    measurements[:, :3, 3] += noise[:, :3]
    edges = torch.cat([edges, torch.randint(count, (false_loops, 2), generator=generator)])
    measurements = torch.cat([measurements, torch.eye(4).expand(false_loops, 4, 4)])
    information = torch.diag(sigma**-2).repeat(len(edges), 1, 1)
    odometry = graphs.chain(count, edges[: count - 1], measurements[: count - 1])
    return graphs.Graph(index.tolist(), odometry, edges, measurements, information, [0]), truth


def rotation_errors(estimate: Tensor, truth: Tensor) -> Tensor:
    """Degrees for each rotation, after the one turn of the world that fits best."""
    world = so3.project((truth @ estimate.mT).sum(0))
    return so3.log(truth.mT @ world @ estimate).norm(dim=-1).rad2deg()


def position_errors(estimate: Tensor, truth: Tensor) -> Tensor:
    """The distance for each position, after the one rigid motion of the world that fits best."""
    return (aligned(estimate, truth) - truth).norm(dim=-1)


def aligned(estimate: Tensor, truth: Tensor) -> Tensor:
    """The positions, moved rigidly to lie nearest to the true ones."""
    estimate, centre = estimate - estimate.mean(0), truth.mean(0)
    return estimate @ so3.project((truth - centre).T @ estimate).T + centre
