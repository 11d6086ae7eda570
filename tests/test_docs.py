"""Runs the Python in the README, the docs and the docstrings. .ci/run runs the shell block."""

import ast
import doctest
import inspect
import re

import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import ROOT
from torch_lie_momentum.least_squares import residuals
from torch_lie_momentum.optim import adam, momentum, muon, pose_adam, project
from torch_lie_momentum.optim.lbfgs import optimizer as lbfgs
from torch_lie_momentum.optim.levenberg_marquardt import optimizer as marquardt

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted({*DOCS.glob("*.md")} - {DOCS / "index.md"})]
OPTIMIZERS = [momentum, adam, pose_adam, muon, lbfgs, marquardt]
MODULES = [tlm.so3, tlm.se2, tlm.se3, tlm.sim3, tlm.pontryagin, tlm.robust]
WITH_ARGUMENTS = [tlm.LieMomentum, tlm.LieAdam, tlm.LieMuon, tlm.LieLBFGS, tlm.LieLBFGS.step]
WITH_ARGUMENTS += [tlm.Residuals, tlm.project_, tlm.LagrangianSchedule, tlm.TensorBoardLogger]
WITH_ARGUMENTS += [tlm.LieLeastSquares, tlm.LieLeastSquares.step, tlm.LieLeastSquares.converged]
WITH_ARGUMENTS += [tlm.LieLeastSquares.covariance, tlm.LieLeastSquares.solution]
WITH_ARGUMENTS += [tlm.LieLeastSquares.joint_covariance, tlm.LieLeastSquares.marginalize]
WITH_ARGUMENTS += [tlm.UnitQuaternion, tlm.MatrixLieGroup]


def needs(code):
    """The packages of the `stack` extra that a block imports."""
    return re.findall(r"^(?:import|from) (pypose|evo|pycolmap|peft)\b", code, re.M)


def blocks():
    for page in PAGES:
        found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        programs = [code for language, code in found if language not in ("sh", "console")]
        if page.stem == "getting-started":  # its blocks build on each other
            programs = ["".join(programs)]
        for number, code in enumerate(programs):
            marks = [pytest.mark.slow] * bool(needs(code))
            yield pytest.param(code, id=f"{page.stem}-{number}", marks=marks)


@pytest.mark.parametrize("code", list(blocks()))
@pytest.mark.usefixtures("compiled_residuals")
def test_each_block_is_a_whole_program(code, tmp_path, monkeypatch):
    for package in needs(code):
        pytest.importorskip(package)
    if "torch.optim.Muon" in code and not hasattr(torch.optim, "Muon"):
        pytest.skip("needs torch 2.9")
    monkeypatch.chdir(tmp_path)
    exec(compile(code, "block", "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("module", [*OPTIMIZERS, residuals, project, tlm.pontryagin, tlm.robust])
def test_docstring_examples(module):
    result = doctest.testmod(module)
    assert result.attempted > 0 and result.failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_and_the_reference_have_every_public_name():
    overview, reference = ((DOCS / name).read_text("utf-8") for name in ("api.md", "reference.rst"))
    inner = [name for m in MODULES for name in m.__all__]
    assert [name for name in tlm.__all__ + inner if f"`{name}`" not in overview] == []
    assert {*re.findall(r"auto\w+:: (?:\w+\.)?(\w+)", reference)} == {*tlm.__all__}


@pytest.mark.parametrize("public", WITH_ARGUMENTS, ids=lambda public: public.__name__)
def test_each_argument_is_described_in_one_place(public):
    """The optimizers refer to each other's docstrings for the options that they share."""

    def described(each):
        arguments = inspect.getdoc(each).partition("Args:")[2].split("\n\n")[0]
        return re.findall(r"^    (\w+):", arguments, re.M)

    is_optimizer = public.__name__.startswith("Lie")
    sources = {public, *[tlm.LieMomentum, tlm.LieAdam] * is_optimizer}
    found = [name for source in sources for name in described(source)]
    names = inspect.signature(public).parameters.keys() - {"self"}
    assert {name: found.count(name) for name in names} == dict.fromkeys(names, 1)


def test_the_messages_that_the_manual_quotes_are_the_packages():
    trees = [ast.parse(p.read_text("utf-8")) for p in (ROOT / "torch_lie_momentum").rglob("*.py")]
    nodes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    messages = "\n".join(node.value for node in nodes if isinstance(node.value, str))
    quotes = re.findall(r'^\| "(.*?)"', (DOCS / "troubleshooting.md").read_text("utf-8"), re.M)
    parts = [part.strip() for quote in quotes for part in quote.split("…")]
    assert len(quotes) > 10 and [part for part in parts if part not in messages] == []


def test_the_gallery_shows_each_scripts_picture():
    scripts = [
        p.stem for p in (ROOT / "examples").glob("*.py") if "__main__" in p.read_text("utf-8")
    ]
    shown = re.findall(r"\(pictures/(\w+)\.png\)", (DOCS / "examples.md").read_text("utf-8"))
    assert sorted(shown) == sorted(scripts)
