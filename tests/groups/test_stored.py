"""Rotation vectors and packed poses, declared by their strings, beside their own matrices."""

import math

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import (
    F32,
    F64,
    OPTIMIZERS,
    RETRACTIONS,
    SIDES,
    close,
    descend,
    feed,
    identical,
    scalars,
    solve,
)
from tests.support.stored import fields_of, matrices_of, rows_of, twin_of
from torch_lie_momentum.common.fields import PACKED_POSES

STRINGS = [
    "xyz+rotvec",
    "rotvec",
    "quat_xyzw+xyz+log_scale",
    "xyz+quat_wxyz",
    "6d",
    "xyz+6d_offset",
]
PI = math.pi
LENGTHS = [0, 1e-20, 1e-5, 0.0099, 0.0101, 0.1, 1, PI - 1e-6, PI, PI + 1e-6]
LONG = [4, 1.5 * PI, 5, 6, 2 * PI, 8, 4 * PI, 20]
X_AXIS = torch.tensor([1.0, 0, 0], dtype=F64)


def vectors_of(lengths):
    axes = torch.nn.functional.normalize(torch.randn(len(lengths), 3, dtype=F64), dim=-1)
    return axes * torch.tensor(lengths, dtype=F64)[:, None]


def beside_its_matrices(string, lengths=LENGTHS, dtype=F64):
    rows = rows_of(string, vectors_of(lengths)).to(dtype)
    return torch.nn.Parameter(rows), torch.nn.Parameter(matrices_of(string, rows.double()))


@pytest.mark.parametrize("string", STRINGS)
@pytest.mark.parametrize("kind", ["nag", "adam", "adaptive", "muon"])
@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-11), (F32, 1e-4)], ids=["f64", "f32"])
def test_it_takes_the_steps_of_its_matrix(string, kind, retraction, side, dtype, tolerance, fused):
    p, twin = beside_its_matrices(string, dtype=dtype)
    options = {"retraction": retraction, "trivialization": side, "translation_scale": 2}
    opt = OPTIMIZERS[kind]([p], manifold=string, fused=fused, **options)
    other = OPTIMIZERS[kind]([twin], manifold=twin_of(string), fused=False, **options)
    for weights in torch.randn(6, *twin.shape, dtype=F64):
        descend(opt, lambda w=weights: (matrices_of(string, p.double()) * w).sum(), 1)
        descend(other, lambda w=weights: (twin * w).sum(), 1)
        close(matrices_of(string, p.double()), twin, tolerance)
    for key in opt.state[p].keys() - {"group"}:
        close(opt.state[p][key], other.state[twin][key], 10 * tolerance)


@pytest.mark.parametrize("string", PACKED_POSES)
@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_the_fields_may_come_in_any_order(string, fused):
    p, twin = beside_its_matrices(string)
    weights = torch.randn_like(twin)
    opt = tlm.LieAdam([p], 0.1, manifold=string, fused=fused)
    descend(opt, lambda: (matrices_of(string, p) * weights).sum(), 2)
    feed(tlm.LieAdam([twin], 0.1, manifold=twin_of(string), fused=False), twin, [weights] * 2)
    close(matrices_of(string, p), twin)


def test_a_steady_turn_makes_a_vector_ever_longer(fused):
    p = torch.nn.Parameter(3 * X_AXIS)
    opt = tlm.LieMomentum([p], 0.2, 0, manifold="rotvec", fused=fused)
    for angle in torch.arange(31, 140, dtype=F64) / 10:
        close(feed(opt, p, [-X_AXIS]), X_AXIS * angle)


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
@pytest.mark.parametrize("angle", [1e-3, 0.3, 2, 3])
@pytest.mark.parametrize("side", SIDES)
def test_a_vector_of_any_length_changes_by_a_few_times_its_turn(dtype, angle, side, fused):
    start = vectors_of((LENGTHS + LONG) * 50).to(dtype)
    p, options = start.clone(), {"trivialization": side, "fused": fused}
    opt = tlm.LieAdam([p], angle * 2**0.5, manifold="rotvec", **options)
    assert (feed(opt, p, [torch.randn_like(p)]) - start).norm(dim=-1).max() < 4.2 * angle


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("size", [1, 30])
def test_both_paths_move_long_vectors_alike(side, size):
    start, grads = vectors_of(LONG * 200), size * torch.randn(2, len(LONG) * 200, 3, dtype=F64)
    params = [start.clone(), start.clone()]
    for p, fused in zip(params, (True, False), strict=True):
        feed(
            tlm.LieMomentum([p], 0.05, manifold="rotvec", trivialization=side, fused=fused),
            p,
            grads,
        )
    close(*params, 1e-9)


@pytest.mark.parametrize("kind", ["least_squares", "lbfgs", "nag", "adam", "pose"])
def test_a_smooth_motion_through_a_whole_turn_is_fitted_as_by_its_numbers(kind):
    frames, markers = torch.arange(30), torch.randn(6, 3, dtype=F64)
    truth = torch.linspace(3, 8, 30, dtype=F64)[:, None] * X_AXIS + 0.1
    seen, start = markers @ tlm.so3.exp(truth).mT, truth + 0.05 * torch.randn_like(truth)

    def cost(kind, manifold):
        p = torch.nn.Parameter(start.clone())
        errors = [
            tlm.Residuals(lambda v: markers @ tlm.so3.exp(v).mT - seen, (p, frames)),
            tlm.Residuals(lambda a, b: 3 * (a - b), (p, frames[1:]), (p, frames[:-1])),
        ]

        def loss():
            return errors[0]() + errors[1]()

        if kind == "least_squares":
            tlm.LieLeastSquares([p], errors, manifold=manifold).step()
        elif kind == "lbfgs":
            solve(tlm.LieLBFGS([p], manifold=manifold), loss)
        else:
            descend(
                OPTIMIZERS[kind]([p], 0.002 if kind == "nag" else 0.005, manifold=manifold),
                loss,
                200,
            )
        return loss().item()

    assert cost(kind, "rotvec") < 1.01 * cost("least_squares", "euclidean")


@pytest.mark.parametrize("string", ["rotvec", "xyz+rotvec"])
@pytest.mark.parametrize("held", [False, True], ids=["body", "world"])
def test_a_long_vector_has_the_covariance_of_its_matrix(string, held):
    p, twin = beside_its_matrices(string, [1, 5, 6, 8, 20])
    target, weights = twin.detach().clone(), torch.rand_like(twin) + 0.5

    def covariance(x, manifold, matrices):
        fixed = {x: {"rotation": torch.zeros(3, dtype=torch.bool)}} if held else None
        errors = tlm.Residuals(
            lambda rows: (weights * (matrices(rows) - target)).flatten(1),
            (x, torch.arange(5)),
            fixed=fixed,
        )
        return tlm.LieLeastSquares([x], errors, manifold=manifold).covariance(x)

    found = covariance(p, string, lambda rows: matrices_of(string, rows))
    close(found, covariance(twin, twin_of(string), lambda rows: rows), 1e-9)


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
def test_a_vector_with_no_gradient_keeps_its_bits(dtype, fused):
    start = vectors_of(torch.linspace(0, 30, 500).tolist()).to(dtype)
    p = torch.nn.Parameter(start.clone())
    opt = tlm.LieAdam([p], manifold="rotvec", fused=fused)
    identical(feed(opt, p, torch.zeros(5, *p.shape)), start)


def test_steps_that_cancel_leave_no_bias_in_float32(fused):
    start = vectors_of([3.0] * 256).float()
    p = torch.nn.Parameter(start.clone())
    opt = tlm.LieMomentum([p], 1e-5, 0, manifold="rotvec", fused=fused)
    for grad in torch.randn(100, *p.shape):
        feed(opt, p, [grad, -grad])
    assert (p.norm(dim=-1) - start.norm(dim=-1)).mean().abs() < 1e-6


def test_project_leaves_a_vector_of_any_length_alone():
    start = vectors_of(LENGTHS + LONG)
    tlm.project_([p := start.clone()], "rotvec")
    identical(p, start)


@pytest.mark.parametrize("string", ["quat_wxyz", "6d", "quat_xyzw+xyz", "xyz+6d_offset"])
@pytest.mark.parametrize("kind", ["nag", "pose", "least_squares", "lbfgs"])
def test_any_numbers_that_a_model_normalizes_start_as_their_rotation_does(string, kind, fused):
    def matrices(rows):
        fields = fields_of(string, rows).items()
        unit = [x / x.norm(dim=-1, keepdim=True) if "quat" in name else x for name, x in fields]
        return matrices_of(string, torch.cat(unit, -1))

    width = rows_of(string, torch.zeros(3)).shape[-1]
    rough = torch.randn(5, width, dtype=F64) * torch.logspace(-3, 3, 5)[:, None]
    p, twin = torch.nn.Parameter(rough.clone()), torch.nn.Parameter(rough.clone())
    tlm.project_([twin], string)
    close(matrices(twin), matrices(p), 1e-10)
    target = matrices(p).detach() + torch.randn_like(matrices(p)) / 5
    for each in (p, twin):
        fit(kind, each, string, matrices, target, fused=fused)
    close(p, twin, 1e-8)


@pytest.mark.parametrize(
    ("string", "numbers"),
    [
        ("quat_wxyz", [0, 0, 0, 0]),
        ("xyz+quat_xyzw", [1, 2, 3, 0, 0, 0, 0]),
        ("6d", [0, 0, 0, 0, 1, 0]),
        ("6d", [1, 0, 0, 2, 0, 0]),
        ("6d_offset", [-1, 0, 0, 0, 0, 0]),
    ],
)
def test_but_what_has_no_direction_is_refused(string, numbers):
    p = torch.tensor(numbers, dtype=F32)
    with pytest.raises(ValueError, match="cannot be normalized: it holds a zero"):
        feed(tlm.PoseAdam([p], manifold=string), p, [torch.ones_like(p)])
    assert p.tolist() == numbers


def fit(kind, p, manifold, matrices, target, **first_order):
    """Returns the optimizer, after some steps towards the target."""
    index = torch.arange(len(p))
    errors = tlm.Residuals(lambda x: (matrices(x) - target).flatten(1), (p, index))
    if kind == "least_squares":
        opt = tlm.LieLeastSquares([p], errors, manifold=manifold, max_iter=3)
        opt.step()
    elif kind in ("lbfgs", "preconditioned"):
        preconditioner = errors if kind == "preconditioned" else None
        opt = tlm.LieLBFGS([p], manifold=manifold, max_iter=3, preconditioner=preconditioner)
        solve(opt, errors, steps=1)
    else:
        descend(opt := OPTIMIZERS[kind]([p], manifold=manifold, **first_order), errors, 3)
    return opt


@pytest.mark.parametrize("string", STRINGS)
@pytest.mark.parametrize("kind", ["least_squares", "lbfgs", "preconditioned"])
def test_the_solvers_take_the_steps_of_its_matrix(string, kind):
    p, twin = beside_its_matrices(string, LENGTHS)
    target = twin.detach() + torch.randn_like(twin) / 5
    opt = fit(kind, p, string, lambda x: matrices_of(string, x), target)
    other = fit(kind, twin, twin_of(string), lambda x: x, target)
    close(matrices_of(string, p), twin, 1e-9)
    if kind == "least_squares":
        close(opt.covariance(p), other.covariance(twin), 1e-9)


@pytest.mark.parametrize("string", ["rotvec", "quat_wxyz+xyz"])
@pytest.mark.parametrize("kind", ["adam", "nag", "least_squares", "lbfgs", "preconditioned"])
def test_a_count_is_one_more_dimension_of_the_batch(string, kind, tmp_path):
    start = rows_of(string, torch.randn(2, 5, 3, dtype=F64))
    p, twin = torch.nn.Parameter(start.flatten(1).clone()), torch.nn.Parameter(start.clone())
    target = torch.randn_like(matrices_of(string, start))

    def matrices(rows):
        return matrices_of(string, rows.reshape(start.shape))

    opt = fit(kind, p, f"5*{string}", matrices, target)
    other = fit(kind, twin, string, matrices, target)
    identical(p.view(start.shape), twin)
    identical(opt.state[p], other.state[twin])
    for each, folder in ((opt, "flat"), (other, "twin")):
        with tlm.TensorBoardLogger(each, tmp_path / folder) as log:
            log(0.0)
    assert scalars(tmp_path / "flat") == scalars(tmp_path / "twin")
    if kind == "least_squares":
        identical(opt.covariance(p), other.covariance(twin))
        identical(opt.converged(p), other.converged(twin))


def test_a_solution_with_a_count_has_the_gradient_of_its_minimum():
    target = torch.randn(2, 6, dtype=F64).div(2).requires_grad_()
    p = torch.nn.Parameter(torch.zeros(2, 6, dtype=F64))
    held = {p: torch.tensor([False, True])}
    errors = tlm.Residuals(lambda x: x - 2 * target, (p, torch.arange(2)), fixed=held)
    opt = tlm.LieLeastSquares([p], errors, manifold="2*rotvec")
    opt.step()
    opt.solution(p).sum().backward()
    close(target.grad, [[2.0] * 6, [0.0] * 6], 1e-8)


@pytest.mark.parametrize("dtype", [F32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("sparse", [True, False], ids=["sparse", "dense"])
def test_an_embedding_of_bodies_steps_each_joint_of_the_rows_that_it_gives(dtype, sparse, fused):
    start = torch.randn(6, 9).clamp(-2, 2).to(dtype)
    table = torch.nn.Embedding.from_pretrained(start.clone(), freeze=False, sparse=sparse)
    twin, rows = torch.nn.Parameter(start[[1, 4]].view(2, 3, 3)), torch.tensor([1, 4])
    weights = torch.randn(2, 9).to(dtype)
    weights[0, 4] = math.nan
    opt = tlm.LieAdam(table.parameters(), 0.1, manifold="3*rotvec", fused=fused)
    descend(opt, lambda: (table(rows) * weights).sum(), 3)
    other = tlm.LieAdam([twin], 0.1, manifold="rotvec", fused=fused)
    close(table.weight[rows], feed(other, twin, [weights.view(2, 3, 3)] * 3).flatten(1), 1e-6)
    identical(table.weight[[0, 2, 3, 5]], start[[0, 2, 3, 5]])
    assert opt.state[table.weight]["skipped"] == 3


def test_single_bodies_are_stepped_and_projected_together(fused):
    start = rows_of("quat_xyzw", torch.randn(3, 2, 3, dtype=F64))
    params = [torch.nn.Parameter(2 * body.flatten()) for body in start]
    tlm.project_(params, "2*quat_xyzw")
    opt = tlm.LieMomentum(params, 0.1, manifold="2*quat_xyzw", fused=fused)
    descend(opt, lambda: torch.stack(params).sum(), 2)
    twin = torch.nn.Parameter(start)
    descend(tlm.LieMomentum([twin], 0.1, manifold="quat_xyzw", fused=fused), twin.sum, 2)
    close(torch.stack(params), twin.flatten(1))


def test_a_scale_grows_by_a_limited_step_and_counts_as_saturated(fused):
    string = "quat_xyzw+xyz+log_scale"
    p = torch.nn.Parameter(torch.tensor([0, 0, 0, 1, 0, 0, 0, 0], dtype=F64))
    opt = tlm.LieMomentum([p], 100, 0, manifold=string, fused=fused)
    feed(opt, p, [-torch.eye(8)[7]] * 9)
    close(fields_of(string, p)["log_scale"], [24])  # the first multiple of 4 past log 1e9
    assert opt.state[p]["saturated"] == 9


@pytest.mark.parametrize(
    ("shape", "declared", "advice"),
    [
        ((5, 3), "so3", '"rotvec"'),
        ((5, 4), "rotvec", '"quat_xyzw" or "quat_wxyz"'),
        ((5, 6), "se3", '"xyz+rotvec" or "rotvec+xyz"'),
        ((5, 7), "se3", '"xyz+quat_xyzw" or "quat_xyzw+xyz"'),
        ((5, 8), "sim3", '"quat_xyzw+xyz+log_scale"'),
        ((5, 69), "rotvec", '"23*rotvec"'),
        ((5, 72), "23*rotvec", '"24*rotvec"'),
        ((5, 4, 4), "xyz+rotvec", '"se3"'),
    ],
)
def test_a_shape_that_fits_another_declaration_is_told_of_it(shape, declared, advice):
    with pytest.raises(ValueError, match="needs the shape") as error:
        tlm.LieAdam([torch.nn.Parameter(torch.zeros(shape))], manifold=declared)
    assert advice in str(error.value).partition("That shape fits")[2]


@pytest.mark.parametrize(
    "string",
    ["xyz", "axis_angle", "rotvec+rotvec", "rotvec+log_scale", "xyz+so3", "0*rotvec", "2*se3", ""],
)
def test_a_malformed_string_is_told_the_fields_that_exist(string):
    p = torch.nn.Parameter(torch.zeros(6))
    for call in (tlm.LieAdam, tlm.project_):
        with pytest.raises(ValueError, match=r'"rotvec", "quat_xyzw".*"xyz".*"log_scale".*23\*'):
            call([p], manifold=string)


@pytest.mark.parametrize("string", STRINGS)
def test_any_number_that_is_not_finite_is_refused_at_the_start(string):
    start = rows_of(string, vectors_of([1]))
    for column in range(start.shape[1]):
        p = torch.nn.Parameter(start.index_fill(1, torch.tensor(column), math.inf))
        with pytest.raises(ValueError, match="Start from finite values"):
            feed(tlm.LieAdam([p], manifold=string, fused=False), p, [torch.ones_like(p)])


def test_the_state_of_another_order_of_fields_is_refused():
    p = torch.nn.Parameter(torch.zeros(6))
    feed(opt := tlm.LieAdam([p], manifold="xyz+rotvec", fused=False), p, [torch.ones(6)])
    with pytest.raises(ValueError, match=r"its state is for the group 'xyz\+rotvec'"):
        tlm.LieAdam([p], manifold="rotvec+xyz").load_state_dict(opt.state_dict())
