"""The normal equations, on made-up Jacobians, against dense algebra."""

import math

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.profiler import ProfilerActivity, profile

from tests.support.helpers import F64, close, identical
from torch_lie_momentum import Residuals
from torch_lie_momentum.compiler import host
from torch_lie_momentum.groups.base import Numbers
from torch_lie_momentum.least_squares.plan import Planner
from torch_lie_momentum.least_squares.residuals import term_of
from torch_lie_momentum.least_squares.variables import variable_of
from torch_lie_momentum.linear import products
from torch_lie_momentum.linear.block_sums import BlockSums, Items
from torch_lie_momentum.linear.pattern import ordering_of
from torch_lie_momentum.linear.solvers import Iterative
from torch_lie_momentum.linear.sparse import Sparse


def equations_of(inputs_by_term, fixed=None):
    terms = [term_of(Residuals(torch.add, *inputs, fixed=fixed)) for inputs in inputs_by_term]
    params = dict.fromkeys(each.param for term in terms for each in term.inputs)
    variables = [variable_of(param, Numbers(), False, terms) for param in params]
    return Planner().plan(terms, variables).equations()


def unknowns(*shape):
    return torch.zeros(shape, requires_grad=True)


def mixture():
    """A long ring, a clique, and many small problems of unequal sizes. Some nodes are fixed."""
    a, b, shared = unknowns(260, 3), unknowns(30, 2), unknowns(4)
    ring, small = torch.arange(100), torch.randint(180, 260, (50, 2))
    return equations_of(
        [
            [(a, ring), (a, ring.roll(1))],
            [(a, torch.combinations(torch.arange(100, 170)))],
            [(b, torch.randint(30, (50,))), (a, small)],
            [(a, ring[:5]), shared],
            [shared],
        ],
        fixed={a: torch.arange(260) % 50 == 7},
    )


def cameras_and_points():
    poses, lenses, points = unknowns(9, 6), unknowns(9, 3), unknowns(150, 3)
    point_of = torch.randint(150, (600,))
    camera_of = torch.randint(4, (600,)) + 4 * (point_of > 100)
    return equations_of(
        [
            [(poses, camera_of), (lenses, camera_of), (points, point_of)],
            [(points, point_of[:40]), (poses, camera_of[:40])],
            [(points, [3, 149])],
        ],
        fixed={poses: torch.arange(9) == 0, points: torch.arange(150) == 5},
    )


def random_jacobians(layout, m=2):
    """For each incidence, and as one dense matrix."""
    jacobians, dense = [], []
    for incidences in layout.incidences:
        rows = torch.zeros(len(incidences[0].indices), m, layout.size, dtype=F64)
        for incidence in incidences:
            free = products.gathered(incidence, layout.free)[:, :, None]
            jacobians.append(
                torch.randn(*incidence.indices.shape, m, incidence.span.width, dtype=F64) * free
            )
            columns = products.gathered(incidence, torch.arange(layout.size))[:, :, None]
            for column, part in zip(columns.unbind(1), jacobians[-1].unbind(1), strict=True):
                rows.scatter_add_(2, column.expand_as(part), part)
        dense.append(rows.flatten(0, 1))
    return jacobians, torch.cat(dense)


every_shape = pytest.mark.parametrize("make", [mixture, cameras_and_points])


@every_shape
@pytest.mark.parametrize("way", ["chunks", "iterative", "kernel"])
def test_the_solution_is_the_dense_one(make, way, monkeypatch):
    monkeypatch.setattr(products, "_WORTH_A_KERNEL", 100 if way == "kernel" else math.inf)
    layout, problems, solver = make()
    iterative = way == "iterative"
    solver = Iterative(layout, problems) if iterative else solver
    for _ in range(2):
        jacobians, dense = random_jacobians(layout)
        damping, vector = torch.rand(layout.size, dtype=F64) + 1, layout.zeros().normal_()
        ones = [torch.ones(len(each), 2, dtype=F64) for each in jacobians]
        gradient, diagonal, scatter = products.column_sums(layout, jacobians, ones)
        close(gradient, dense.sum(0))
        close(scatter, diagonal)
        close(diagonal, products.diagonal(layout, jacobians))
        solver.assemble(jacobians)
        assert not solver.factor(damping).any()
        expected = torch.linalg.solve(dense.T @ dense + damping.diag(), vector * layout.free)
        close(solver.solve(vector * layout.free), expected, 1e-5 if iterative else 1e-12)


@every_shape
@pytest.mark.parametrize("fault", ["nan", "indefinite"])
def test_a_problem_that_fails_is_named_and_spoils_no_other(make, fault):
    layout, problems, solver = make()
    jacobians, _ = random_jacobians(layout)
    ones = layout.zeros() + 1
    solver.assemble(jacobians)
    solver.factor(ones)
    expected = solver.solve(ones)
    for problem in range(min(3, problems.rest)):
        is_own = problems.of_unknown == problem
        damping = torch.where(is_own, -1e3 if fault == "indefinite" else torch.nan, ones)
        assert solver.factor(damping).nonzero().tolist() == [[problem]]
        close(solver.solve(ones)[~is_own], expected[~is_own])


def test_many_rows_of_wide_nodes_are_summed_with_no_copy_of_the_jacobian():
    rows = np.arange(200_000)
    nodes = rows // 100_000
    jacobian = torch.randn(len(rows), 1, 20, dtype=F64)
    items = Items(places=rows, rows=rows, nodes=nodes, width=20)
    sums = BlockSums(items, items, jacobian.device)
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        blocks = sums(jacobian, jacobian)
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profiler.events())
    assert 0 < allocated < jacobian.nbytes / 2
    for node, block in enumerate(blocks):
        own = jacobian[nodes == node, 0]
        close(block, own.T @ own, 1e-8)


def test_points_are_eliminated_and_the_poses_of_a_graph_are_not():
    assert cameras_and_points().solver._elimination.span.length == 150
    assert mixture().solver._elimination is None


def test_a_fixed_node_joins_no_problems():
    w, chain = torch.zeros(6, 1), torch.arange(4)
    problems = equations_of([[(w, chain), (w, chain + 1)]], {w: torch.arange(6) == 2}).problems
    assert problems.of_node.tolist() == [0, 0, 2, 1, 1, 2] and problems.rest == 2


def sparse_solver(has_a_block, widths):
    """Also gives a mask of the numbers that it takes. It takes them by columns."""
    upper = np.triu(has_a_block) | np.eye(len(widths), dtype=bool)
    widths = np.array(widths, np.int64)
    mask = torch.from_numpy(upper.repeat(widths, 0).repeat(widths, 1))
    ordering = ordering_of(sparse.csc_matrix(upper * 1.0), widths, math.inf)
    return Sparse(ordering, int(mask.sum())), mask


def random_blocks(count):
    """Of mixed sizes, in several components, with a node that half of the others touch."""
    rng = np.random.default_rng(0)
    has_a_block = rng.random((count, count)) < 3 / count
    has_a_block[5, ::2] = True
    widest = 5600 // count  # so that the matrix has thousands of rows at the most
    solver, mask = sparse_solver(has_a_block, rng.choice([1, 1, 3, 3, 6, 6, 9, widest], count))
    links = torch.randn(mask.shape, dtype=F64) * mask
    return solver, mask, links + links.T + 6 * len(mask) ** 0.5 * torch.eye(len(mask))


def test_a_sparse_matrix_is_solved_and_inverted():
    solver, mask, matrix = random_blocks(80)
    vector = torch.randn(len(matrix), dtype=F64)
    for damping in torch.rand(2, len(matrix), dtype=F64):
        assert not solver.factor(matrix.T[mask.T], damping)
        inverse = (matrix + damping.diag()).inverse()
        close(solver.solve(vector), inverse @ vector)
        close(solver.inverse(), inverse.T[mask.T])


def test_a_sparse_matrix_is_solved_if_scipy_gives_no_ordering(monkeypatch):
    monkeypatch.setattr("scipy.sparse.linalg.spilu", lambda matrix: None)
    solver, mask, matrix = random_blocks(80)
    assert not solver.factor(matrix.T[mask.T], 0 * matrix[0])
    close(matrix @ solver.solve(matrix[0] + 1), matrix[0] + 1, 1e-10)


def test_the_factor_has_the_same_bits_on_any_number_of_threads(monkeypatch):
    solver, mask, matrix = random_blocks(400)
    found = []
    for team in 1, 2, 5:
        monkeypatch.setattr(host, "team_for", lambda _, team=team: team)
        assert not solver.factor(matrix.T[mask.T], 0 * matrix[0])
        found.append(solver.solve(matrix[0] + 1))
    identical(found[1:], found[:-1])


def test_a_pivot_that_is_not_positive_is_noticed():
    solver, _ = sparse_solver(np.ones((2, 2), bool), [1, 1])
    zeros = torch.zeros(2, dtype=F64)
    for bad in [1, 1, 1], [1, 1 + 1e-9, 1], [1, math.nan, 1], [math.inf, 1, 1], [0, 0, 1]:
        assert solver.factor(torch.tensor(bad, dtype=F64), zeros)
        assert solver.solve(zeros + 1).isnan().all()
        assert not solver.factor(torch.tensor([2, 1, 2], dtype=F64), zeros)


def test_a_parameter_that_all_rows_share_adds_little_to_the_cost():
    w, shared, chain = torch.zeros(3000, 6), torch.zeros(4), torch.arange(2999)
    (part,) = equations_of([[(w, chain), (w, chain + 1), shared]]).solver._matrix._pattern.parts
    assert part.ordering.cost < 3000 * 6 * 16**2


def test_factors_that_do_not_fit_in_memory_are_named(monkeypatch):
    def out_of_memory(_):
        raise MemoryError

    monkeypatch.setattr("torch_lie_momentum.linear.sparse.aligned", out_of_memory)
    solver, mask, matrix = random_blocks(80)
    with pytest.raises(MemoryError, match=r"factors of the normal equations, with [\d,]+ unknowns"):
        solver.factor(matrix.T[mask.T], torch.zeros(len(matrix), dtype=F64))


def test_no_index_overflows_where_numpys_default_integer_has_32_bits(monkeypatch):
    """As under NumPy 1 on Windows."""
    arange = np.arange
    monkeypatch.setattr(np, "arange", lambda *a, dtype=np.int32: arange(*a, dtype=dtype))
    w, chain = torch.zeros(50_000), torch.arange(49_999)
    layout, _, solver = equations_of([[(w, chain), (w, chain + 1)]])
    solver.assemble([torch.tensor([1.0, -1], dtype=F64).repeat(49_999, 1)[..., None, None]])
    solver.factor(layout.zeros() + 1)
    close(solver.solve(layout.zeros() + 1), layout.zeros() + 1)


def test_the_cost_of_a_factorization_is_foreseen():
    ends = np.random.default_rng(0).integers(300, size=(2, 900))
    graph = sparse.coo_matrix((np.ones(900), tuple(ends)), (300, 300))
    graph = (graph + graph.T + 100 * sparse.eye(300)).tocsr()
    upper, widths = sparse.triu(graph, format="csc"), np.full(300, 3, np.int64)
    ordering = ordering_of(upper, widths, math.inf)
    ordered = graph.toarray()[np.ix_(ordering.order, ordering.order)]
    # Blocks that were all alike would cancel, and leave zeros in the factor.
    entries = np.kron(ordered != 0, np.ones((3, 3))) * np.random.default_rng(0).random((900, 900))
    factor = np.linalg.cholesky(entries + entries.T + 100 * np.eye(900))
    assert ordering.cost == pytest.approx((np.count_nonzero(factor, 0) ** 2).sum() / 2, rel=0.01)
    assert ordering_of(upper, widths, 0.9 * ordering.cost) is None
