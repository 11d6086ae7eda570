"""The real TensorBoard server, on a run of each example, in a real browser."""

import pytest

import neural_field
import orthogonal_rnn
import paper_experiments
import pose_graph
import rotation_averaging
from tests.support import browsers
from tests.support.helpers import ROOT, torchrun

pytestmark = pytest.mark.slow

RUNS = {
    "paper": (paper_experiments, "--only 1"),
    "averaging": (rotation_averaging, ""),
    "poses": (pose_graph, "--steps 200"),
    "field": (neural_field, "--cameras 8 --steps 60"),
    "rnn": (orthogonal_rnn, "--epochs 5 --seeds 1 --methods LieAdam"),
}


@pytest.fixture
def browser(tmp_path):
    pytest.importorskip("selenium")
    if not (browsers.BINARY and browsers.DRIVER):
        pytest.skip("needs chromium and chromedriver on the PATH")
    with browsers.chromium(tmp_path / "profile", "1600,1400") as chrome:
        yield chrome


def test_tags_are_grouped_and_runs_can_be_compared(browser, tmp_path):
    from selenium.common import TimeoutException
    from selenium.webdriver.support.ui import WebDriverWait

    logs = tmp_path / "runs"
    for name, (example, arguments) in RUNS.items():
        example.main([*arguments.split(), "--out", str(logs / name)])
    torchrun(ROOT / "examples/distributed.py", "--out", logs / "distributed")
    url = browsers.tensorboard_url(logs)

    def texts(selector):
        script = (
            "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent.trim())"
        )
        return set(browser.execute_script(script, selector))

    def wait_for(expected, selector):
        def shown(_):
            return expected <= texts(selector)

        def reloaded(_):
            browser.refresh()  # the server may still be reading the runs
            return WebDriverWait(browser, 10).until(shown)

        WebDriverWait(browser, 60, ignored_exceptions=[TimeoutException]).until(reloaded)

    browser.get(url + "#timeseries")
    wait_for({"loss", "group0", "error", "validation_accuracy"}, ".group-title")
    browser.save_screenshot(str(tmp_path / "groups.png"))
    browser.get(url + "?tagFilter=^loss$#timeseries")
    names = {
        "averaging",
        "poses",
        "field/PoseAdam",
        "distributed",
        "paper/experiment1/exp_nag",
        "rnn/LieAdam/lr0.03_seed0",
    }
    wait_for(names, "scalar-card-data-table tb-data-table-content-cell")
    assert len(browser.find_elements("css selector", "scalar-card")) == 1
    browser.save_screenshot(str(tmp_path / "loss.png"))
