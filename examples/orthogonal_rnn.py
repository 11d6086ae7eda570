"""A recurrent classifier with an orthogonal hidden matrix, on digits read pixel by pixel.

Each method trains the whole model with one optimizer. Its lr is the one with the best validation
accuracy on the first seed; the test images are used only for the final figure.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import geoopt
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn.utils.parametrizations import orthogonal
from tqdm import tqdm

import torch_lie_momentum as tlm

HIDDEN, BATCH = 64, 128
Split = tuple[Tensor, Tensor]


class Classifier(nn.Module):
    def __init__(self, spread: float) -> None:
        super().__init__()
        self.rnn = nn.RNN(1, HIDDEN, nonlinearity="relu")
        self.head = nn.Linear(HIDDEN, 10)
        # Near the identity, a ReLU network remembers the first pixels from the start.
        nudge = spread * torch.randn(HIDDEN, HIDDEN)
        self.rnn.weight_hh_l0.data = torch.linalg.matrix_exp(nudge - nudge.T)
        nn.init.zeros_(self.rnn.bias_ih_l0)
        nn.init.zeros_(self.rnn.bias_hh_l0)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.rnn(images.T[..., None])[1][0])

    def on(self, manifold: geoopt.Manifold) -> Classifier:
        self.rnn.weight_hh_l0 = geoopt.ManifoldParameter(self.rnn.weight_hh_l0, manifold=manifold)
        return self

    def parametrized(self) -> Classifier:
        orthogonal(self.rnn, "weight_hh_l0")
        return self


class Method(NamedTuple):
    optimizer: Callable[[Classifier, float], torch.optim.Optimizer]
    lrs: tuple[float, ...]


METHODS = {
    "LieMomentum": Method(
        lambda model, lr: tlm.LieMomentum(model.on(tlm.SOn()).parameters(), lr), (0.01, 0.03, 0.1)
    ),
    "LieAdam": Method(
        lambda model, lr: tlm.LieAdam(model.on(tlm.SOn()).parameters(), lr), (0.01, 0.03, 0.1)
    ),
    "RiemannianAdam": Method(
        lambda model, lr: geoopt.optim.RiemannianAdam(model.on(geoopt.Stiefel()).parameters(), lr),
        (0.01, 0.03, 0.1),
    ),
    "parametrization+Adam": Method(
        lambda model, lr: torch.optim.Adam(model.parametrized().parameters(), lr),
        (0.001, 0.003, 0.01),
    ),
}


class Run(NamedTuple):
    validation: list[float]  # accuracy after each epoch
    test: float
    epoch_seconds: float


def digits() -> list[Split]:
    """The training, validation and test splits."""
    images, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return [
        (images[part].float() / 16 - 0.3, labels[part]) for part in order.split([1152, 285, 360])
    ]


@torch.no_grad()
def accuracy(model: Classifier, split: Split) -> float:
    return (model(split[0]).argmax(-1) == split[1]).float().mean().item()


def train(name: str, lr: float, seed: int, args: argparse.Namespace) -> Run:
    (images, labels), validation, test = digits()
    torch.manual_seed(seed)
    model = Classifier(args.spread)
    opt = METHODS[name].optimizer(model, lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, args.epochs)
    accuracies, seconds = [], []
    with tlm.TensorBoardLogger(opt, args.out / name / f"lr{lr}_seed{seed}") as log:
        for _ in range(args.epochs):
            began = time.perf_counter()
            for batch in torch.randperm(len(labels)).split(BATCH):
                opt.zero_grad()
                loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
                loss.backward()
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                opt.step()
            seconds.append(time.perf_counter() - began)
            accuracies.append(accuracy(model, validation))
            log(loss, validation_accuracy=accuracies[-1])
            schedule.step()
    return Run(accuracies, accuracy(model, test), statistics.median(seconds))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=25)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--spread", type=float, default=0.02, help="of the start about identity")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--out", type=Path, default="runs/orthogonal_rnn", help="for plot and logs")
    args = parser.parse_args(argv)
    if min(args.epochs, args.seeds) < 1:
        parser.error("--epochs and --seeds must be at least 1")

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    print(f"{'method':22}{'lr':8}{'test accuracy':18}ms for an epoch")
    for name in args.methods:
        lrs = tqdm(METHODS[name].lrs, desc=f"{name}: lr", leave=False)
        trials = {lr: train(name, lr, 0, args) for lr in lrs}
        lr = max(trials, key=lambda lr: trials[lr].validation[-1])
        seeds = tqdm(range(1, args.seeds), desc=f"{name}: seeds", leave=False)
        runs = [trials[lr], *(train(name, lr, seed, args) for seed in seeds)]
        tests, seconds = [run.test for run in runs], [run.epoch_seconds for run in runs]
        score = f"{statistics.mean(tests):.3f} ± {statistics.pstdev(tests):.3f}"
        print(f"{name:22}{lr:<8}{score:18}{1000 * statistics.median(seconds):.0f}")
        curve = torch.tensor([run.validation for run in runs]).mean(0)
        axes.plot(range(1, args.epochs + 1), curve, label=f"{name}, lr {lr}")
    axes.set(xlabel="epoch", ylabel="validation accuracy, mean over seeds")
    axes.legend()
    figure.savefig(args.out / "orthogonal_rnn.png", dpi=110)
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
