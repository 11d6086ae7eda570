"""Each example, run briefly: its result, its picture and its logs."""

import contextlib
import io
import re

import pytest

import bundle_adjustment
import fixed_lag_smoother
import joint_angles
import learned_matching
import neural_field
import orthogonal_cnn
import orthogonal_rnn
import paper_experiments
import pose_graph
import rotated_quantization
import rotation_averaging
from support import digits
from tests.support.helpers import ROOT, change, python, scalars, torchrun


@pytest.mark.parametrize(
    "example",
    [
        paper_experiments,
        rotation_averaging,
        pose_graph,
        bundle_adjustment,
        learned_matching,
        fixed_lag_smoother,
        neural_field,
        joint_angles,
        orthogonal_rnn,
        orthogonal_cnn,
        rotated_quantization,
    ],
)
def test_help_even_in_a_pipe_on_windows(example):
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with contextlib.redirect_stdout(pipe), pytest.raises(SystemExit, match="0"):
        example.main(["--help"])
    assert b"--out" in pipe.buffer.getvalue()


@pytest.mark.slow
def test_paper_experiments(run, tmp_path):
    run(paper_experiments, "--only", 1)
    assert len(list((tmp_path / "experiment1").iterdir())) == 9
    assert scalars(tmp_path / "experiment1/exp_nag")["loss"][10] == pytest.approx(
        0.003944035173317815
    )


@pytest.mark.slow
def test_learned_matching_beats_a_robust_loss(run, tmp_path):
    output = run(learned_matching, "--steps", 60, "--batch", 32)
    before, after = change("rotation", output)
    assert after < 0.7 * min(before, float(re.search(r"best scale: (\S+)", output)[1]))
    assert {"loss", "error/degrees", "group0/grad_norm"} <= set(scalars(tmp_path))


@pytest.mark.slow
def test_the_fixed_lag_smoother_learns_to_be_calibrated(run, tmp_path):
    output = run(fixed_lag_smoother, "--steps", 25, "--robots", 32, "--frames", 6)
    before, after = change("normalised", output)
    assert before > 10 and 0.4 < after < 2.5
    assert {"loss", "error/normalised_square"} <= set(scalars(tmp_path))


@pytest.mark.slow
def test_neural_field_finds_the_cameras_better_under_pose_adam(run, tmp_path):
    output = run(neural_field, "--steps", 1000)
    for key in ("degrees", "position"):
        (before, adam), (_, ours) = (
            change(rf"\b{name}, mean error in {key}", output) for name in neural_field.OPTIMIZERS
        )
        assert ours < 0.6 * adam < 0.6 * before
    assert {"loss", "group0/step_angle", "error/degrees"} <= set(scalars(tmp_path / "PoseAdam"))


@pytest.mark.slow
@pytest.mark.parametrize(("example", "epochs"), [(orthogonal_rnn, 4), (orthogonal_cnn, 2)])
def test_every_method_learns_on_the_orthogonal_networks(run, example, epochs, tmp_path):
    output = run(example, "--epochs", epochs, "--methods", *digits.METHODS)
    accuracies = [float(found) for found in re.findall(r"(\S+) ±", output)]
    assert len(accuracies) == len(digits.METHODS) and min(accuracies) > 0.18  # chance is 0.1
    for name in ("LieAdam", "LieMuon"):
        assert max(scalars(tmp_path / name / "lr0.03_seed0")["group0/distance"].values()) < 2e-5


@pytest.mark.slow
def test_a_second_run_into_one_folder_is_a_curve_of_its_own(run, tmp_path):
    for steps in (41, 1):
        run(neural_field, "--cameras", 3, "--steps", steps)
    assert [len(scalars(tmp_path / each)["loss"]) for each in ("Adam", "Adam/run2")] == [3, 1]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--fsdp"]])
def test_the_distributed_example(flags, tmp_path):
    output = torchrun(ROOT / "examples/distributed.py", *flags, "--out", tmp_path).stdout
    assert float(re.search(r"degrees: (\S+)", output)[1]) < 0.01
    assert len(scalars(tmp_path)["loss"]) == 200 and (tmp_path / "distributed.png").exists()


@pytest.mark.slow
def test_importing_the_package_is_silent_and_light():
    check = "import sys; from torch_lie_momentum import *\n"
    check += "print({'llvmlite', 'tensorboard', 'triton'} & set(sys.modules))"
    done = python("-W", "always", "-c", check)
    assert (done.stdout.strip(), done.stderr) == ("set()", "")


@pytest.mark.slow
def test_joint_angles_fits_the_chain_under_both_optimizers(run, tmp_path):
    printed = run(joint_angles, "--steps", 200)
    for name in joint_angles.OPTIMIZERS:
        before, after = change(rf"\b{name}, mean distance", printed)
        assert after < before / 10
        assert len(scalars(tmp_path / name)["loss"]) == 200
