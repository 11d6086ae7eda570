"""The CPU's compiled loops for large problems, against the tensor ops."""

import pytest
import torch

from tests.least_squares.test_solvers import cameras_and_points, random_jacobians
from tests.support.helpers import CASE, CASES, F32, F64, ROOT, close, identical, program
from torch_lie_momentum import Residuals
from torch_lie_momentum.compiler import host
from torch_lie_momentum.groups.lookup import group_of
from torch_lie_momentum.least_squares import space
from torch_lie_momentum.least_squares.plan import Planner
from torch_lie_momentum.least_squares.residuals import term_of
from torch_lie_momentum.least_squares.space import Space, _moved_by_a_kernel
from torch_lie_momentum.least_squares.variables import variable_of

on_each_group = pytest.mark.parametrize(
    "case", [case for case in CASES if case.kernel and case.name != "euclidean"], ids=str
)


@on_each_group
@pytest.mark.parametrize("left", [True, False])
def test_a_move_is_that_on_tensors(case, left):
    param = case.parameter(case.points(20))
    terms = [term_of(Residuals(torch.sin, (param, torch.arange(20))))]
    variables = [variable_of(param, group_of(param, None), left, terms)]
    plan = Planner().plan(terms, variables)
    space = Space(plan.layout, plan.unknowns, variables)
    step = space.layout.zeros().normal_() * (torch.rand(space.layout.size) > 0.3)
    diagonal = 10 ** (6 * torch.rand_like(step))  # some axes are stiff
    point = [param.detach().as_subclass(torch.Tensor)]
    assert _moved_by_a_kernel(variables[0], point[0], step, diagonal, space.layout.free) is not None
    close(*(space.moved(point, step, diagonal, compiles)[0] for compiles in (True, False)))


@on_each_group
@pytest.mark.parametrize("dtype", [F64, F32], ids=str)
def test_only_points_within_rounding_are_surely_on_their_group(case, dtype):
    points = case.points(50, dtype=dtype).as_subclass(torch.Tensor)
    group = group_of(case.parameter(points), None)
    assert space.is_surely_on(group, points)
    at = 3 if case.name == "packed_6d" else 0  # within the rotation
    for spoilt in torch.nan, torch.inf, *[points[49].flatten()[at] + 1e-3] * group.drifts:
        points[49].view(-1)[at] = spoilt
        assert not space.is_surely_on(group, points)


def test_nor_is_a_reflection_or_a_tiny_similarity_that_is_sheared():
    tiny = torch.tensor([[1e-9, 1e-10, 0, 0], [0, 1e-9, 0, 0], [0, 0, 1e-9, 0]])
    for name, points in ("so3", -torch.eye(3)), ("sim3_3x4", tiny):
        assert not space.is_surely_on(group_of(CASE[name].parameter(points), None), points)


def test_eliminating_points_gives_the_same_bits_in_any_number_of_shares(monkeypatch):
    found = []
    for team in 1, 3:
        monkeypatch.setattr(host, "team_for", lambda _, team=team: team)
        torch.manual_seed(0)
        layout, _, solver = cameras_and_points()
        solver.assemble(random_jacobians(layout)[0])
        solver.factor(layout.zeros() + 1)
        found.append(solver.solve(layout.zeros() + 1))
    identical(*found)


@pytest.mark.slow
def test_a_sparse_problem_is_solved_without_llvmlite():
    source = """
        import sys; sys.modules["llvmlite"] = None
        import pytest, torch, torch_lie_momentum as tlm
        w, chain = torch.zeros(300, dtype=torch.float64, requires_grad=True), torch.arange(299)
        errors = tlm.Residuals(
            lambda a, b: b - a - 1, (w, chain), (w, chain + 1), fixed={w: torch.arange(300) == 0}
        )
        opt = tlm.LieLeastSquares([w], errors)
        with pytest.warns(RuntimeWarning, match="llvmlite is missing"):
            opt.step()
        expected = torch.arange(300).double()
        assert torch.allclose(w, expected) and torch.allclose(opt.covariance(w).flatten(), expected)
    """
    program(source, cwd=ROOT)
