"""Each example, run briefly: its result, its picture and its logs."""

import re

import pytest
import torch
from matplotlib.image import imread
from scipy.linalg import logm

import g2o
import neural_field
import orthogonal_rnn
import paper_experiments
import pose_graph
import rotation_averaging
import synthetic
from helpers import ROOT, close, python, scalars, torchrun
from torch_lie_momentum.optim.tensor_path import TensorBatch


@pytest.fixture
def run(tmp_path, capsys):
    def run(example, *arguments):
        example.main([*map(str, arguments), "--out", str(tmp_path)])
        (picture,) = tmp_path.glob("*.png")
        assert imread(picture).std() > 0.01
        return capsys.readouterr().out

    return run


def change(label, output):
    return tuple(map(float, re.search(rf"{label}.*: (\S+) -> (\S+)", output).groups()))


@pytest.mark.parametrize(
    "example", [paper_experiments, rotation_averaging, pose_graph, neural_field, orthogonal_rnn]
)
def test_help(example, capsys):
    with pytest.raises(SystemExit, match="0"):
        example.main(["--help"])
    assert "--out" in capsys.readouterr().out


def test_paper_experiments(run, tmp_path):
    run(paper_experiments, "--only", 1)
    assert len(list((tmp_path / "experiment1").iterdir())) == 9
    assert scalars(tmp_path / "experiment1/exp_nag")["loss"][10] == pytest.approx(
        0.003944035173317815
    )


def test_rotation_averaging_nears_the_truth(run):
    before, after = change("error", run(rotation_averaging))
    assert after < 3 < 15 < before


def test_rotation_averaging_solves_sphere2500_on_the_kernel(
    run, public_graph, tmp_path, monkeypatch
):
    monkeypatch.setattr(TensorBatch, "step", lambda *_: pytest.fail("took the tensor path"))
    output = run(rotation_averaging, public_graph("sphere2500.g2o"), "--write", tmp_path / "a.g2o")
    written, losses = g2o.read(tmp_path / "a.g2o"), scalars(tmp_path)["loss"]
    found = [
        change("loss", output)[1],
        losses[max(losses)],
        rotation_averaging.cost(written.poses[:, :3, :3], written).item(),
    ]
    assert found == pytest.approx([4.432857614675038] * 3, rel=1e-6)


@pytest.mark.parametrize("example", [rotation_averaging, pose_graph])
@pytest.mark.parametrize("fixed", [[7], [2, 11]])
def test_fixed_vertices_stay(run, example, fixed, tmp_path):
    graph, _ = synthetic.helix(2, 8)
    graph.fixed = fixed
    g2o.write(graph, tmp_path / "in.g2o")
    run(example, tmp_path / "in.g2o", "--write", tmp_path / "out.g2o")
    moved = (g2o.read(tmp_path / "out.g2o").poses - graph.poses).abs().amax((1, 2)) > 1e-12
    assert (~moved).nonzero().flatten().tolist() == fixed


def test_the_pose_graph_cost_uses_the_whole_information_matrix():
    graph, _ = synthetic.helix(2, 3)
    root = torch.randn_like(graph.information)
    graph.information, expected = root @ root.mT, 0
    for (i, j), z, information in zip(
        graph.edges, graph.measurements, graph.information, strict=True
    ):
        log = torch.from_numpy(
            logm((z.inverse() @ graph.poses[i].inverse() @ graph.poses[j]).numpy())
        )
        error = log[[0, 1, 2, 2, 0, 1], [3, 3, 3, 1, 2, 0]]
        expected += error @ information @ error / 2
    close(pose_graph.cost(graph.poses, graph), expected, 1e-10)


def test_pose_graph_nears_the_truth(run, tmp_path):
    before, after = change("error", run(pose_graph))
    assert after < 0.12 < 1 < before and len(g2o.read(tmp_path / "optimized.g2o").ids) == 480


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smallGrid3D.g2o", "sphere2500.g2o"])
def test_pose_graph_agrees_with_gtsam(run, public_graph, name, tmp_path):
    gtsam = pytest.importorskip("gtsam")
    factors, start = gtsam.readG2o(str(public_graph(name)), True)
    optimum = factors.error(gtsam.LevenbergMarquardtOptimizer(factors, start).optimize())
    printed = change("cost", run(pose_graph, public_graph(name)))
    written = factors.error(gtsam.readG2o(str(tmp_path / "optimized.g2o"), True)[1])
    assert (*printed, written) == pytest.approx((factors.error(start), optimum, optimum), rel=1e-6)


def test_neural_field_recovers_the_poses(run, tmp_path):
    output = run(neural_field, "--sensors", 40, "--steps", 600)
    for label in ("rotation", "position"):
        before, after = change(label, output)
        assert after < before / 10
    assert {"poses/step_angle", "field/grad_norm", "error/degrees"} <= set(scalars(tmp_path))


def test_the_orthogonal_rnn_learns(run, tmp_path):
    output = run(orthogonal_rnn, "--epochs", 4, "--seeds", 1)
    accuracies = [float(found) for found in re.findall(r"(\S+) ±", output)]
    assert len(accuracies) == 4 and min(accuracies) > 0.18  # chance is 0.1
    assert max(scalars(tmp_path / "LieAdam/lr0.03_seed0")["group0/distance"].values()) < 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--fsdp"]])
def test_the_distributed_example(flags, tmp_path):
    output = torchrun(ROOT / "examples/distributed.py", *flags, "--out", tmp_path).stdout
    assert float(re.search(r"degrees: (\S+)", output)[1]) < 0.01
    assert len(scalars(tmp_path)["loss"]) == 200 and (tmp_path / "distributed.png").exists()


def test_importing_the_package_is_silent_and_light():
    check = "import sys; from torch_lie_momentum import *\n"
    check += "print({'numba', 'tensorboard'} & set(sys.modules))"
    done = python("-W", "always", "-c", check)
    assert (done.stdout.strip(), done.stderr) == ("set()", "")
