"""The normal equations, on made-up Jacobians, against dense algebra."""

import sys

import numpy as np
import pytest
import qdldl
import torch
from scipy import sparse
from torch.profiler import ProfilerActivity, profile

from tests.support.helpers import F64, close
from torch_lie_momentum import Residuals
from torch_lie_momentum.groups.euclidean import Numbers
from torch_lie_momentum.least_squares import loops, products
from torch_lie_momentum.least_squares.layout import Layout
from torch_lie_momentum.least_squares.normal_equations import Cache
from torch_lie_momentum.least_squares.residuals import term_of
from torch_lie_momentum.least_squares.solvers import fill, pattern
from torch_lie_momentum.least_squares.solvers.block_sums import BlockSums, Items
from torch_lie_momentum.least_squares.solvers.iterative import Iterative
from torch_lie_momentum.least_squares.solvers.sparse import Sparse
from torch_lie_momentum.least_squares.variables import variable_of


def equations_of(inputs_by_term, fixed=None):
    terms = [term_of(Residuals(torch.add, *inputs, fixed=fixed)) for inputs in inputs_by_term]
    params = dict.fromkeys(each.param for term in terms for each in term.inputs)
    variables = [variable_of(param, Numbers(), False, terms) for param in params]
    return Cache().equations(Layout(terms, variables))


def mixture():
    """A long ring, a clique, and many small problems of unequal sizes. Some nodes are fixed."""
    a, b, shared = torch.zeros(260, 3), torch.zeros(30, 2), torch.zeros(4)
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
    poses, lenses, points = torch.zeros(9, 6), torch.zeros(9, 3), torch.zeros(150, 3)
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
    if way == "kernel":
        monkeypatch.setattr(loops, "_WORTH_A_KERNEL", 500)
    layout, problems, solver = make()
    iterative = way == "iterative"
    solver = Iterative(layout, problems) if iterative else solver
    for _ in range(2):
        jacobians, dense = random_jacobians(layout)
        damping, vector = torch.rand(layout.size, dtype=F64) + 1, layout.zeros().normal_()
        ones = [torch.ones(len(each), 2, dtype=F64) for each in jacobians]
        gradient, diagonal = products.gradient_and_diagonal(layout, jacobians, ones)
        close(gradient, dense.sum(0))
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


@pytest.fixture(params=["qdldl", "band", "cholmod"])
def sparse_solver(request, monkeypatch):
    """Makes a Sparse that uses one library."""
    if request.param == "cholmod":
        pytest.importorskip("cvxopt")
    else:
        monkeypatch.setitem(sys.modules, "cvxopt", None)
    return lambda rows, lengths: Sparse(rows, lengths, lambda: request.param == "band")


def test_each_library_solves_a_sparse_matrix(sparse_solver):
    links = torch.randn(40, 40, dtype=F64) * (torch.rand(40, 40) < 0.05)
    matrix = links + links.T + 9 * torch.eye(40)
    upper = sparse.csc_matrix(matrix.triu().numpy())
    solver, vector = sparse_solver(upper.indices, np.diff(upper.indptr)), links.sum(0)
    for damping in (1, 2):
        assert not solver.factor(torch.from_numpy(upper.data), torch.full_like(vector, damping))
        close(solver.solve(vector), torch.linalg.solve(matrix + damping * torch.eye(40), vector))


def test_a_bad_pivot_is_noticed_in_a_later_factorization_too(sparse_solver):
    solver, zeros = sparse_solver(np.array([0, 0, 1]), np.array([1, 2])), torch.zeros(2, dtype=F64)
    for bad in ([1, 1, 1], [1, 1, 1], [1, 1 + 1e-9, 1], [1, torch.nan, 1]):
        assert solver.factor(torch.tensor(bad, dtype=F64), zeros)
        assert solver.solve(zeros + 1).isnan().all()
        assert not solver.factor(torch.tensor([2, 1, 2], dtype=F64), zeros)


def test_a_grid_suits_a_band_and_a_ring_with_shortcuts_does_not():
    nodes = np.arange(2500)
    shortcuts = np.random.default_rng(0).integers(2500, size=(2, 150)).repeat(13, 1)
    for ends, suits in [((nodes[50:], nodes[:-50]), True), (shortcuts, False)]:
        ends = np.hstack([ends, (nodes[1:], nodes[:-1]), (nodes[2:], nodes[:-2])])
        graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (2500, 2500))
        assert fill.suits_a_band(graph + graph.T + sparse.eye(2500), np.full(2500, 6)) == suits


def test_factors_that_do_not_fit_in_memory_are_named(monkeypatch):
    def out_of_memory(*_, **__):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setitem(sys.modules, "cvxopt", None)
    monkeypatch.setattr(qdldl, "Solver", out_of_memory)
    layout, _, solver = mixture()
    solver.assemble(random_jacobians(layout)[0])
    with pytest.raises(MemoryError, match=r"factors of the normal equations, with \d+ unknowns"):
        solver.factor(layout.zeros() + 1)


def test_no_index_overflows_where_numpys_default_integer_has_32_bits(monkeypatch):
    """As under NumPy 1 on Windows."""
    arange = np.arange
    monkeypatch.setattr(np, "arange", lambda *a, dtype=np.int32: arange(*a, dtype=dtype))
    monkeypatch.setattr(pattern, "_MOST_SPARSE", float("inf"))
    w, chain = torch.zeros(50_000), torch.arange(49_999)
    layout, _, solver = equations_of([[(w, chain), (w, chain + 1)]])
    solver.assemble([torch.tensor([1.0, -1], dtype=F64).repeat(49_999, 1)[..., None, None]])
    solver.factor(layout.zeros() + 1)
    close(solver.solve(layout.zeros() + 1), layout.zeros() + 1)


def test_the_cost_of_a_factorization_is_foreseen():
    ends = np.random.default_rng(0).integers(300, size=(2, 900))
    graph = sparse.coo_matrix((np.ones(900), tuple(ends)), (300, 300))
    graph = (graph + graph.T + 100 * sparse.eye(300)).tocsr()
    matrix = sparse.kron(graph, np.eye(3) + 1, "csc")
    cost = (np.diff(qdldl.Solver(matrix).factors()[0].indptr).astype(float) ** 2).sum() / 2
    widths = np.full(300, 3)
    assert fill.costs_more_than(0.8 * cost, graph, widths)
    assert not fill.costs_more_than(1.2 * cost, graph, widths)
