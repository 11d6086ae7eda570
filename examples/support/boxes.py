"""Boxes that are papered with two photographs, and the pictures that cameras take of them.

The photographs come with scikit-learn. They are by danielbuechele and vultilion, under CC BY 2.0.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from sklearn.datasets import load_sample_images
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, normalize

from torch_lie_momentum import se3, so3

#: One box lies near each of these corners, within the cube from −1 to 1. z is up.
CORNERS = 0.45 * torch.cartesian_prod(*[torch.tensor([-1.0, 1])] * 3)


class Capture(NamedTuple):
    pictures: Tensor  # (cameras, pixels, 3)
    directions: Tensor  # (pixels, 3): the ray of each pixel in its camera, with z = 1
    truth: Tensor  # (cameras, 4, 4): from each camera to the world
    rough: Tensor  # the same, as structure from motion might leave them
    distance: float  # from the cameras to the origin


def capture(
    cameras: int = 40, distance: float = 4.0, size: int = 96, off: float = 0.024
) -> Capture:
    """From all around. On each axis, a rough pose is `off` radians and distances off."""
    around, heights = torch.arange(cameras) * 2 * torch.pi / cameras, torch.rand(cameras) - 0.5
    forward = -normalize(torch.stack([around.cos(), around.sin(), heights], -1), dim=-1)
    right = normalize(forward.cross(torch.tensor([[0.0, 0, 1]]), -1), dim=-1)
    axes = torch.stack([right, forward.cross(right, -1), forward], -1)
    truth = se3.from_parts(axes, -distance * forward)
    turns, shifts = off * torch.randn(2, cameras, 3)
    rough = truth @ se3.from_parts(so3.exp(turns), distance * shifts)

    fine = _traced(truth, rays_of_pixels(2 * size, distance)).mT.unflatten(-1, (2 * size, -1))
    pictures = avg_pool2d(fine, 2).flatten(2).mT
    return Capture(pictures, rays_of_pixels(size, distance), truth, rough, distance)


def rays_of_pixels(size: int, distance: float) -> Tensor:
    """Row by row, through a lens that frames the boxes from that distance."""
    line = (torch.arange(size) + 0.5 - size / 2) * (2.4 / size / distance)
    return torch.cartesian_prod(line, line, torch.ones(1))[:, [1, 0, 2]]


def _traced(poses: Tensor, directions: Tensor) -> Tensor:
    """The colour of the first face that each ray meets, or black."""
    photographs = torch.stack([*map(torch.tensor, load_sample_images().images)])
    papers = avg_pool2d(photographs.movedim(-1, 1) / 255, 24)
    colours = torch.zeros(len(poses), len(directions), 3)
    nearest = torch.full(colours.shape[:-1], torch.inf)
    for index, corner in enumerate(CORNERS):
        half_side = 0.18 + 0.16 * torch.rand(3)
        box = se3.from_parts(so3.random(), corner + 0.1 * (2 * torch.rand(3) - 1))
        local = se3.between(box, poses)
        # In these coordinates the box is the cube from −1 to 1.
        origins = local[:, None, :3, 3] / half_side
        slopes = directions @ local[:, :3, :3].mT / half_side
        enters, axis = ((-slopes.sign() - origins) / slopes).max(-1)
        leaves = ((slopes.sign() - origins) / slopes).amin(-1)
        hit = (enters < leaves) & (enters < nearest)
        x, y, z = (origins + enters[..., None] * slopes).unbind(-1)
        on_face = torch.stack([y.where(axis == 0, x), y.where(axis == 2, -z)], -1)
        paper = grid_sample(papers[index % 3 % 2][None], on_face[None], "bilinear", "border", False)
        colours[hit], nearest[hit] = paper[0].movedim(0, -1)[hit], enters[hit]
    return colours
