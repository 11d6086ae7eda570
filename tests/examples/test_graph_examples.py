"""The two graph examples, on made-up, awkward and public graphs."""

import numpy as np
import pytest
import torch
from matplotlib.image import imread
from scipy.linalg import logm
from scipy.spatial.transform import Rotation

import pose_graph
import rotation_averaging
import torch_lie_momentum as tlm
from support import ellipses, g2o, synthetic
from tests.support.helpers import ROOT, change, close, scalars, solve
from torch_lie_momentum.engine import tensor_path

AWKWARD = ROOT / "tests/data/awkward"
COSTS = {
    "smallGrid3D.g2o": 517.92533,
    "sphere2500.g2o": 675.70096,
    "parking-garage.g2o": 0.6341924,
    "CSAIL.g2o": 20.275442,
    "manhattan.g2o": 1774.5205,
}
both = pytest.mark.parametrize(
    "example", [pose_graph, rotation_averaging], ids=["poses", "rotations"]
)


@pytest.fixture
def solved(run, tmp_path):
    """What an example prints for a file, and the graph that it writes."""

    def solved(example, path, *flags):
        output = run(example, path, "--write", tmp_path / "out.g2o", *flags)
        return output, g2o.read(tmp_path / "out.g2o", skip_unknown=True)

    return solved


@pytest.mark.slow
def test_rotation_averaging_nears_the_truth(run):
    before, after = change("error", run(rotation_averaging))
    assert after < 3 < 15 < before


@pytest.mark.slow
def test_pose_graph_nears_the_truth(run, tmp_path):
    before, after = change("error", run(pose_graph))
    assert after < 0.12 < 1 < before and len(g2o.read(tmp_path / "optimized.g2o").ids) == 480


def test_an_ellipse_lies_along_its_poses_own_axes():
    pose = tlm.se2.from_parts(torch.tensor([[0.0, -1], [1, 0]]), torch.tensor([5.0, 7]))
    (outline,) = ellipses.outlines(pose[None], torch.diag(torch.tensor([100.0, 4, 1]))[None])
    close(torch.stack(outline.aminmax(dim=0)), torch.tensor([[2.0, 1], [8, 13]]), 1e-5)


@pytest.mark.slow
def test_the_uncertainty_grows_from_the_first_pose_and_is_drawn(run, tmp_path):
    run(pose_graph, "--uncertainty")
    _, green, blue, _ = imread(tmp_path / "pose_graph.png").T
    assert (green - blue > 0.25).sum() > 1000  # nothing else in it is green
    sizes = pose_graph.uncertainty(g2o.read(tmp_path / "optimized.g2o"), None).std(1).norm(dim=1)
    assert sizes[0] < 1e-12 < sizes[1] < sizes[-1]


@pytest.mark.slow
def test_a_robust_loss_survives_false_loop_closures(run):
    plain, robust = (
        change("error", run(pose_graph, "--false-loops", 50, *flags))[1]
        for flags in ([], ["--robust", 3])
    )
    assert robust < 0.15 and plain > 1


@pytest.mark.slow
def test_false_loop_closures_leave_an_exact_map_as_it_is(solved):
    path = AWKWARD / "false_loops.g2o"
    output, written = solved(pose_graph, path, "--robust", 3)
    close(written.poses, g2o.read(path).poses, 1e-6)
    assert "rejected 20 of the 21 edges" in output
    folded = solved(pose_graph, path, "--robust", 3, "--loss", "cauchy")[1]
    assert (folded.poses - written.poses).abs().max() > 10


@pytest.mark.parametrize("flags", [[], ["--skip-unknown"]], ids=str)
def test_toros_format_is_named(flags, tmp_path):
    with pytest.raises(SystemExit, match=r"line 1: VERTEX2.*TORO") as caught:
        pose_graph.main([str(AWKWARD / "toro.graph"), *flags, "--out", str(tmp_path)])
    assert "--skip-unknown" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["chordal", "file"])
def test_rotation_averaging_solves_sphere2500_on_the_kernel(
    solved, start, public_graph, tmp_path, monkeypatch
):
    monkeypatch.setattr(tensor_path, "step", lambda *_: pytest.fail("took the tensor path"))
    output, written = solved(rotation_averaging, public_graph("sphere2500.g2o"), "--start", start)
    losses = scalars(tmp_path)["loss"]
    cost = rotation_averaging.cost(written.poses[:, :3, :3], written)
    found = [change("loss", output)[1], losses[max(losses)], cost.item()]
    assert found == pytest.approx([4.432857614675038] * 3, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", COSTS)
def test_pose_graph_reaches_gtsams_cost(solved, public_graph, name, tmp_path):
    output, written = solved(pose_graph, public_graph(name))
    assert (
        change("cost", output)[1] == pytest.approx(COSTS[name], rel=1e-6)
        and "warning" not in output
    )
    gtsam = pytest.importorskip("gtsam")
    factors, values = gtsam.readG2o(str(tmp_path / "out.g2o"), written.dimension == 3)
    assert factors.error(values) == pytest.approx(COSTS[name], rel=1e-6)


@pytest.mark.slow
def test_lbfgs_alone_solves_sphere2500s_poses_in_400_evaluations(public_graph):
    graph = g2o.read(public_graph("sphere2500.g2o"))
    poses = torch.nn.Parameter(graph.poses.clone())
    errors = tlm.Residuals(pose_graph.Errors(graph), *((poses, ends) for ends in graph.edges.T))
    losses = solve(tlm.LieLBFGS([poses], manifold="se3"), errors, 20)
    assert min(losses[:400]) < COSTS["sphere2500.g2o"] * (1 + 1e-4)


@both
@pytest.mark.parametrize("fixed", [[7], [2, 11]], ids=str)
@pytest.mark.slow
def test_fixed_vertices_stay(solved, example, fixed, tmp_path):
    graph, _ = synthetic.helix(2, 8)
    graph.fixed = fixed
    g2o.write(graph, tmp_path / "in.g2o")
    moved = (solved(example, tmp_path / "in.g2o")[1].poses - graph.poses).abs().amax((1, 2)) > 1e-12
    assert (~moved).nonzero().flatten().tolist() == fixed


@pytest.mark.parametrize("d", [3, 2])
def test_the_cost_is_that_of_edges_offsets_and_priors_as_g2o_defines_them(d, tmp_path):
    rng, lines, expected = np.random.default_rng(0), [], 0

    def record(head):
        turn = rng.normal(size=3) / 3 * [d - 2, d - 2, 1]
        shift = rng.normal(size=d)
        pose = np.eye(4)
        pose[:3, :3], pose[:d, 3] = Rotation.from_rotvec(turn).as_matrix(), shift
        numbers = [*shift, *(Rotation.from_rotvec(turn).as_quat() if d == 3 else turn[2:])]
        lines.append(" ".join([head, *map(str, numbers)]))
        return pose

    quat = ":QUAT" * (d == 3)
    a, b = (record(f"VERTEX_SE{d}{quat} {i}") for i in (0, 1))
    p, q = (record(f"PARAMS_SE{d}OFFSET {i}") for i in (5, 6))
    prior = (
        ("EDGE_SE3_PRIOR 1 5", np.eye(4), b @ p) if d == 3 else ("EDGE_PRIOR_SE2 1", np.eye(4), b)
    )
    for head, first, second in [
        (f"EDGE_SE{d}{quat} 0 1", a, b),
        (f"EDGE_SE{d}_OFFSET 1 0 5 6", b @ p, a @ q),
        prior,
    ]:
        log = logm(np.linalg.inv(first @ record(head)) @ second).real
        error = log[[0, 1, 2, 2, 0, 1], [3, 3, 3, 1, 2, 0]] if d == 3 else log[[0, 1, 1], [3, 3, 0]]
        root = rng.normal(size=(len(error), len(error)))
        lines[-1] += "".join(f" {x}" for x in (root @ root.T)[np.triu_indices(len(error))])
        expected += error @ root @ root.T @ error / 2
    (tmp_path / "a.g2o").write_text("\n".join(lines))
    graph = g2o.read(tmp_path / "a.g2o")
    assert pose_graph.cost(graph.poses, graph).item() == pytest.approx(expected, rel=1e-10)


@both
@pytest.mark.slow
def test_a_start_in_a_local_minimum_is_left_unless_asked_for(solved, example):
    label = "cost" if example is pose_graph else "loss"
    assert change(label, solved(example, AWKWARD / "ring.g2o")[0])[1] < 1e-20
    assert change(label, solved(example, AWKWARD / "ring.g2o", "--start", "file")[0])[1] > 2


@pytest.mark.parametrize("start", ["chordal", "file"])
@pytest.mark.parametrize(
    ("name", "least"), [("stiff", 1 / 24), ("unused_offset", 1 / 600), ("prior", 1 / 600)]
)
@pytest.mark.slow
def test_small_graphs_reach_their_least_cost(solved, name, least, start):
    output, written = solved(pose_graph, AWKWARD / f"{name}.g2o", "--start", start)
    assert pose_graph.cost(written.poses, written).item() == pytest.approx(least, rel=1e-7)
    assert "warning" not in output


@pytest.mark.parametrize("start", ["chordal", "file"])
def test_negative_eigenvalues_are_clipped_with_a_warning(solved, start):
    output, written = solved(pose_graph, AWKWARD / "indefinite.g2o", "--start", start)
    assert "1 of 1 edges" in output and "line 3" in output
    assert written.poses.abs().max() < 1.3 and abs(change("cost", output)[1]) < 1e-12


@both
@pytest.mark.slow
def test_each_component_has_its_own_anchor(solved, example, tmp_path):
    output, written = solved(example, AWKWARD / "two_parts_fix.g2o")
    assert "3 components" in output
    close(written.poses[:, 0, 3], torch.tensor([0, 1 if example is pose_graph else 3, 10, 11, 50]))


def test_only_the_numbers_of_moved_vertices_change(solved, tmp_path):
    solved(pose_graph, AWKWARD / "comments.g2o")
    old, new = (
        path.read_text().splitlines() for path in (AWKWARD / "comments.g2o", tmp_path / "out.g2o")
    )
    (line,) = [b for a, b in zip(old, new, strict=True) if a != b]
    assert [*map(float, line.split()[1:])] == pytest.approx([1, 1.05, 0, 0, 0, 0, 0, 1], abs=1e-7)


@both
@pytest.mark.slow
def test_a_2d_graph_is_solved_and_unknown_records_may_be_skipped(solved, example, tmp_path):
    square = [f"EDGE_SE2 {i} {(i + 1) % 4} 1 0 {np.pi / 2} 1 0 0 1 0 1" for i in range(4)]
    vertices = [f"VERTEX_SE2 {i} {i} 0 0" for i in range(4)]
    landmark = ["VERTEX_XY 9 1 1", "EDGE_SE2_XY 0 9 1 1 1 0 1", "FIX 9"]
    (tmp_path / "in.g2o").write_text("\n".join(vertices + square + landmark))
    output, written = solved(example, tmp_path / "in.g2o", "--skip-unknown")
    assert "skipped 2 records: 1 VERTEX_XY, 1 EDGE_SE2_XY" in output
    close(written.poses[:, :2, 0], torch.tensor([[1, 0], [0, 1], [-1, 0], [0, -1]]), 1e-9)
    assert example is not pose_graph or change("cost", output)[1] < 1e-20


def test_priors_on_the_position_alone_place_the_graph(solved, tmp_path):
    edges = [f"EDGE_SE2 {i} {i + 1} 1 0 0 1 0 0 1 0 1" for i in range(3)]
    priors = [f"EDGE_PRIOR_SE2 {i} {5 + 0.6 * i} {0.8 * i} 0 1 0 0 1 0 0" for i in (0, 3)]
    (tmp_path / "in.g2o").write_text("\n".join(edges + priors))
    written = solved(pose_graph, tmp_path / "in.g2o")[1]
    close(written.poses[:4, :2, 3], torch.tensor([[5 + 0.6 * i, 0.8 * i] for i in range(4)]), 1e-5)


@pytest.mark.parametrize(
    ("example", "flags"),
    [(pose_graph, ["--steps", 1]), (rotation_averaging, ["--steps", 60, "--lr", 1e-30])],
    ids=["poses", "rotations"],
)
@pytest.mark.slow
def test_a_run_that_has_not_converged_says_so(run, example, flags):
    assert "not converged" in run(example, *flags)


@pytest.mark.slow
def test_ctrl_c_writes_the_best_rotations_so_far(solved, tmp_path, monkeypatch):
    backward, seen = torch.Tensor.backward, []

    def interrupted(loss):
        if len(seen) == 4:
            raise KeyboardInterrupt
        seen.append(loss.item())
        backward(loss)

    g2o.write(synthetic.helix(3, 8)[0], tmp_path / "in.g2o")
    monkeypatch.setattr(torch.Tensor, "backward", interrupted)
    with pytest.raises(SystemExit, match="130"):
        solved(rotation_averaging, tmp_path / "in.g2o", "--start", "file")
    written = g2o.read(tmp_path / "out.g2o")
    found = rotation_averaging.cost(written.poses[:, :3, :3], written).item()
    assert found == pytest.approx(min(seen)) and min(seen) < seen[0]


@pytest.mark.slow
def test_ctrl_c_writes_the_best_poses_so_far(solved, tmp_path, ctrl_c_after):
    g2o.write(synthetic.helix(3, 8)[0], tmp_path / "in.g2o")
    seen = ctrl_c_after(2)
    with pytest.raises(SystemExit, match="130"):
        solved(pose_graph, tmp_path / "in.g2o", "--start", "file")
    written = g2o.read(tmp_path / "out.g2o")
    assert pose_graph.cost(written.poses, written).item() == pytest.approx(min(seen))
    assert min(seen) < seen[0]
