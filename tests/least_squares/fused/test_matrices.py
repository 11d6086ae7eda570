"""Solves with small matrices, and sampled images, against autograd."""

import pytest
import torch
from torch.nn.functional import grid_sample

import torch_lie_momentum as tlm
from tests.least_squares.fused.helpers import assert_as_by_autograd, by_rows
from tests.support.helpers import F64, close
from torch_lie_momentum import se2
from torch_lie_momentum.least_squares.residuals import InvalidFunction

linalg, EYE = torch.linalg, torch.eye(3, dtype=F64)
SOLVES = {
    "whitened": lambda a, b: linalg.solve_triangular(
        linalg.cholesky(a @ a.mT + EYE), b[..., :1], upper=False
    ),
    "a vector": lambda a, b: linalg.solve(a, b[:, 0]),
    "from the right": lambda a, b: linalg.solve(a, b[:, :1], left=False),
    "a zero pivot": lambda a, b: linalg.solve(a * (1 - EYE), b),
    "upper": lambda a, b: linalg.cholesky(a + 9 * EYE, upper=True) + b,
    "a unit diagonal": lambda a, b: linalg.solve_triangular(
        a, b, upper=True, left=False, unitriangular=True
    ),
    "by an upper factor": lambda a, b: b.cholesky_solve(a.triu() + 4 * EYE, upper=True),
    "shared data": lambda a, b: linalg.solve(EYE.flip(0) + 1, a + b),
    "one by one": lambda a, b: (a + b)[:, :1, :1].inverse(),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve(name):
    inputs = by_rows(*torch.randn(2, 11, 3, 3, dtype=F64))
    assert_as_by_autograd(SOLVES[name], *inputs, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_a_learned_covariance_of_a_pose():
    covariances = torch.randn(9, 6, 9, dtype=F64)
    covariances = covariances @ covariances.mT

    def errors(x, scale):
        factor = linalg.cholesky(covariances + scale.exp().diag_embed())
        return linalg.solve_triangular(factor, x[..., None], upper=False)[..., 0]

    assert_as_by_autograd(errors, *by_rows(*torch.randn(2, 9, 6, dtype=F64)), rtol=1e-9)


@pytest.mark.parametrize("sizes", [(5, 7), (4, 1, 6)], ids=["image", "volume"])
@pytest.mark.parametrize("padding", ["zeros", "border"])
@pytest.mark.parametrize("align_corners", [False, True])
@pytest.mark.parametrize("count", [40, 1], ids=["one each", "shared"])
def test_samples_within_and_beyond_an_image(sizes, padding, align_corners, count):
    images = torch.randn(count, 2, *sizes, dtype=F64).expand(40, 2, *sizes)
    places = 3 * torch.rand(40, 3, len(sizes), dtype=F64) - 1.5
    places[0, 0], places[0, 1], places[0, 2] = -1, 1, 1e30

    def sampled(x):
        grid = x.view(40, *[1] * (len(sizes) - 1), 3, -1)
        return grid_sample(images, grid, padding_mode=padding, align_corners=align_corners)

    assert_as_by_autograd(sampled, *by_rows(places))


def test_a_place_that_is_not_finite_reads_no_memory():
    image = torch.randn(1, 1, 5, 7, dtype=F64)
    places = torch.tensor([[torch.nan, 0], [0, torch.inf], [-torch.inf, 0], [0.1, 0.2]], dtype=F64)
    assert_as_by_autograd(
        lambda x: grid_sample(image, x[None, None], align_corners=False).flatten(), *by_rows(places)
    )


@pytest.mark.parametrize("options", [{"mode": "bicubic"}, {"padding_mode": "reflection"}, {}])
def test_other_modes_and_an_image_that_moves_are_left_to_autograd(options):
    x = torch.rand(3, 1, 2, 2, dtype=F64, requires_grad=True)

    images = torch.rand_like(x)

    def errors(x):
        return grid_sample(images if options else x, x, align_corners=True, **options)

    with pytest.raises(InvalidFunction, match="grid_sample with such arguments"):
        tlm.LieLeastSquares([x], tlm.Residuals(errors, (x, range(3)), fused=True)).step()


def test_images_are_aligned_frame_after_frame():
    line = torch.linspace(-1, 1, 64, dtype=F64)
    points, image = torch.rand(300, 2, dtype=F64) - 0.5, torch.empty(1, 3, 64, 64, dtype=F64)
    pose = torch.eye(3, dtype=F64)[None].requires_grad_()

    def colours(pose):
        return grid_sample(image, se2.apply(pose, points)[None, None], align_corners=True)[
            0, :, 0
        ].T

    errors = tlm.Residuals(lambda x: colours(x) - seen, (pose, [0] * 300), fused=True)
    opt = tlm.LieLeastSquares([pose], errors, manifold="se2")
    for waves in 2 * torch.randn(3, 2, 3, 1, 1, dtype=F64):
        image[0] = (waves[0] * line + waves[1] * line[:, None]).sin()
        truth = se2.exp(0.05 * torch.randn(3, dtype=F64))
        seen = colours(truth)
        opt.step()
        assert opt.status == "converged"
        close(pose[0], truth, 1e-9)
