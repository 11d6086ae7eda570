"""Makes every picture in docs/pictures anew. It takes a few minutes, and needs Chromium."""

from __future__ import annotations

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent
EXAMPLES, PICTURES = DOCS.parent / "examples", DOCS / "pictures"
sys.path += [str(EXAMPLES), str(DOCS.parent)]

TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
FLAGS = {
    "rotation_averaging": [],
    "pose_graph": ["--false-loops", "50", "--robust", "3", "--uncertainty"],
    "bundle_adjustment": [],
    "learned_matching": [],
    "fixed_lag_smoother": [],
    "neural_field": [],
    "joint_angles": [],
    "orthogonal_rnn": [],
    "orthogonal_cnn": [],
    "rotated_quantization": [],
    "paper_experiments": ["--only", "2"],
    "distributed": [],
}


def example(name: str, scratch: Path) -> None:
    launcher = TORCHRUN if name == "distributed" else []
    command = [sys.executable, *launcher, EXAMPLES / f"{name}.py", *FLAGS[name], "--out", scratch]
    subprocess.run(command, check=True)
    (picture,) = scratch.glob("*.png")
    shutil.copy(picture, PICTURES / f"{name}.png")


def momentum(name: str, scratch: Path) -> None:
    """The README's picture: the paper's second experiment, with the default retraction."""
    import paper_experiments as paper

    labels = {"gd": "gradient descent", "phb": "heavy ball", "nag": "Nesterov"}
    figure = Figure(figsize=(7, 2.8), layout="constrained")
    axes = figure.add_subplot(
        xlabel="step", ylabel="loss", title="Turning a rotation to its target"
    )
    for method, colour in paper.COLOURS.items():
        losses = paper.run(paper.EXPERIMENTS[1], "exp", method)
        axes.semilogy(losses, color=colour, label=labels[method])
    axes.legend()
    figure.savefig(PICTURES / f"{name}.png", dpi=100)


def tensorboard(name: str, scratch: Path) -> None:
    """The real server, on the run of the getting-started page."""
    from tests.support.browsers import chromium, tensorboard_url

    page = (DOCS / "getting-started.md").read_text("utf-8")
    program = "".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S))
    subprocess.run([sys.executable, "-c", program], cwd=scratch, check=True)
    with chromium(scratch / "profile", "1500,940") as browser:
        os.chdir(scratch)  # as the page shows its folder
        url = tensorboard_url("runs")
        time.sleep(5)  # for the server to read the run, and then for the page to draw it
        browser.get(f"{url}#scalars&tagFilter=loss|angle|shift|distance|norm|skipped")
        time.sleep(10)
        browser.save_screenshot(str(PICTURES / f"{name}.png"))
    os.chdir(DOCS)


def main() -> None:
    makers = dict.fromkeys(FLAGS, example) | {"momentum": momentum, "tensorboard": tensorboard}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=makers, default=list(makers))
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as scratch:
            makers[name](name, Path(scratch))


if __name__ == "__main__":
    main()
