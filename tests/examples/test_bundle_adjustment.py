"""The example, and its reader and writer."""

import bz2
import gzip
import lzma
import tarfile

import pytest

import bundle_adjustment
import torch_lie_momentum as tlm
from support import bal
from tests.support.helpers import change, close, scalars, solve

LADYBUG = "problem-49-7776-pre.txt"
# One camera at rest with f = 100 and k₁ = 0.1, which sees (1, 2, −10) at (10.05, 20.1).
TINY = "1 1 2\n0 0 10.05 20.1\n0 0 13.05 24.1\n0\n0\n0\n0\n0\n0\n100\n0.1\n0\n1\n2\n-10\n"


@pytest.fixture
def small(tmp_path):
    bal.write(bundle_adjustment.courtyard(12, 150), tmp_path / "small.txt")
    return tmp_path / "small.txt"


def cost(scene):
    return bundle_adjustment.residuals(scene)().item()


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: bz2.compress(text.encode()),
        lambda text: gzip.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
        lambda text: ("# 7 cameras\n" + text.replace("\n", " # 1 2\n")).encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", " ").encode("utf-8-sig"),
    ],
    ids=["plain", "bz2", "gz", "xz", "comments", "crlf", "one line"],
)
def test_the_cost_is_hubers_on_bals_camera(encode, tmp_path):
    (tmp_path / "in").write_bytes(encode(TINY))
    assert cost(bal.read(tmp_path / "in")) == pytest.approx(5 - 0.5)


@pytest.mark.parametrize(
    ("name", "opener"),
    [("a.txt", open), ("a.bz2", bz2.open), ("a.gz", gzip.open), ("a.xz", lzma.open)],
)
def test_what_is_written_is_read_back(name, opener, tmp_path):
    scene = bundle_adjustment.courtyard(6, 20)
    bal.write(scene, tmp_path / name)
    with opener(tmp_path / name, "rb") as file:
        assert file.readline() == b"6 20 160\n"
    for field, found in vars(bal.read(tmp_path / name)).items():
        close(found, getattr(scene, field), 1e-14)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"VERTEX_SE2 0 0 0 0", "line 1: 'VERTEX_SE2' is no count"),
        (TINY[:-4].encode(), "take 23 numbers, but the file has 22"),
        (TINY.replace("13.05", "13,05").encode(), "line 3: '13,05' is not a finite number"),
        (TINY.replace("100", "nan").encode(), "line 10: 'nan'"),
        (TINY.replace("0 0 13", "0 1 13").encode(), "line 3: '1' is no point"),
        (bz2.compress(TINY.encode())[:-9], "cut short"),
        (TINY.replace("-10", "0").encode(), "not finite.*first in row 0"),
        (None, "No such file"),
        (gzip.compress(TINY.encode())[:-9], "gzip.*cut short"),
        (lzma.compress(TINY.encode())[:-9], "xz.*cut short"),
        (b"PK\x03\x04", "zip. Unpack"),
        (gzip.compress(tarfile.TarInfo("in.txt").tobuf()), "tar archive"),
        (b"\x89PNG\0\0", "binary file"),
        (b"# Bundle file v0.3\n1 1\n100 0 0\n", "format of Bundler"),
        (b"# a comment\n" + TINY.replace("100", "nan").encode(), "line 11: 'nan'"),
    ],
    ids=range(16),
)
def test_a_bad_file_gets_one_line_and_writes_nothing(data, message, tmp_path):
    if data is not None:
        (tmp_path / "in.txt").write_bytes(data)
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        bundle_adjustment.main([str(tmp_path / "in.txt"), "--out", str(tmp_path)])
    assert not (tmp_path / "optimized.txt").exists()


@pytest.mark.slow
def test_it_reaches_the_noise_of_the_scene_that_it_makes(run, tmp_path):
    before, after = change("cost", run(bundle_adjustment))
    # Half the noise's variance, for each number measured beyond those that are fitted.
    assert after == pytest.approx(0.3**2 / 2 * (24_000 - 4716), rel=0.05) and before > 1e5
    assert cost(bal.read(tmp_path / "optimized.txt")) == pytest.approx(after)
    assert "poses/grad_norm" in scalars(tmp_path)


@pytest.mark.slow
def test_a_run_that_has_not_converged_says_so(run, small):
    assert "not converged" in run(bundle_adjustment, small, "--steps", 1)


@pytest.mark.slow
def test_ctrl_c_writes_the_best_scene_so_far(run, small, tmp_path, ctrl_c_after):
    seen = ctrl_c_after(2)
    with pytest.raises(SystemExit, match="130"):
        run(bundle_adjustment, small)
    assert cost(bal.read(tmp_path / "optimized.txt")) == pytest.approx(min(seen))
    assert min(seen) < seen[0]


@pytest.mark.slow
@pytest.mark.parametrize(("helped", "evaluations", "most"), [(True, 40, 7660), (False, 200, 8700)])
def test_ladybug(public_graph, helped, evaluations, most):
    scene, groups = bundle_adjustment.trainable(bal.read(public_graph(LADYBUG)))
    errors = bundle_adjustment.residuals(scene)
    opt = tlm.LieLBFGS(groups, preconditioner=errors if helped else None)
    losses = solve(opt, errors, 1 if helped else 10)
    assert losses[0] == pytest.approx(120_650.54, abs=0.01) and min(losses[:evaluations]) < most


@pytest.mark.slow
def test_the_example_converges_on_ladybug(run, public_graph):
    output = run(bundle_adjustment, public_graph(LADYBUG))
    assert change("cost", output)[1] < 7649 and "not converged" not in output
