"""Trains a classifier with orthogonal weights on scikit-learn's digits, by several methods.

Each method has one lr for the whole model: of five, the one with the best validation accuracy on
the first seed. The test images are used only for the final figure.
"""

from __future__ import annotations

import argparse
import functools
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
from torch.optim import Optimizer
from tqdm import tqdm

import torch_lie_momentum as tlm
from support import runs

BATCH = 128
USUAL_LRS = (0.003, 0.01, 0.03, 0.1, 0.3)
Split = tuple[Tensor, Tensor]


class Classifier(nn.Module):
    """Takes images as rows of 64 pixels."""

    #: What our optimizers are told that its orthogonal weights are, and what geoopt is told.
    manifold: str
    geoopt_manifold: type[geoopt.Manifold]

    def orthogonal_weights(self) -> list[Tensor]:
        raise NotImplementedError

    def as_matrices(self) -> list[tuple[nn.Module, str]]:
        """Where each of those is, as the tall matrix that the peers need."""
        raise NotImplementedError


def _others(model: nn.Module, weights: list[Tensor]) -> list[Tensor]:
    return [p for p in model.parameters() if not any(p is weight for weight in weights)]


def ours(optimizer: Callable[..., Optimizer], model: Classifier, lr: float) -> list[Optimizer]:
    weights = model.orthogonal_weights()
    groups = [{"params": weights, "manifold": model.manifold}, {"params": _others(model, weights)}]
    return [optimizer(groups, lr)]


def riemannian_adam(model: Classifier, lr: float) -> list[Optimizer]:
    for module, name in model.as_matrices():
        weight = geoopt.ManifoldParameter(getattr(module, name), manifold=model.geoopt_manifold())
        setattr(module, name, weight)
    return [geoopt.optim.RiemannianAdam(model.parameters(), lr)]


def parametrized(muon: bool, model: Classifier, lr: float) -> list[Optimizer]:
    places = model.as_matrices()
    free = [orthogonal(module, name).parametrizations[name].original for module, name in places]
    if not muon:
        return [torch.optim.Adam(model.parameters(), lr)]
    return [torch.optim.Muon(free, lr, weight_decay=0), torch.optim.Adam(_others(model, free), lr)]


METHODS = {
    "LieMomentum": functools.partial(ours, tlm.LieMomentum),
    "LieAdam": functools.partial(ours, tlm.LieAdam),
    "LieMuon": functools.partial(ours, tlm.LieMuon),
    "RiemannianAdam": riemannian_adam,
    "parametrization+Adam": functools.partial(parametrized, False),
}
if hasattr(torch.optim, "Muon"):  # from torch 2.9
    METHODS["parametrization+Muon"] = functools.partial(parametrized, True)


class Run(NamedTuple):
    validation: list[float]  # accuracy after each epoch
    test: float
    epoch_seconds: float


class Score(NamedTuple):
    lr: float
    accuracy: str
    epoch_ms: str


@functools.cache
def splits() -> list[Split]:
    """For training, validation and the test."""
    images, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return [
        (images[part].float() / 16 - 0.3, labels[part]) for part in order.split([1152, 285, 360])
    ]


@torch.no_grad()
def accuracy(model: Classifier, split: Split) -> float:
    return (model(split[0]).argmax(-1) == split[1]).float().mean().item()


def train(
    build: Callable[[], Classifier], name: str, lr: float, seed: int, args: argparse.Namespace
) -> Run:
    (images, labels), validation, test = splits()
    torch.manual_seed(seed)
    model = build()
    optimizers = METHODS[name](model, lr)
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(opt, args.epochs) for opt in optimizers]
    accuracies, seconds = [], []
    with tlm.TensorBoardLogger(
        optimizers[0], runs.fresh(args.out / name / f"lr{lr}_seed{seed}")
    ) as log:
        for _ in range(args.epochs):
            began = time.perf_counter()
            for batch in torch.randperm(len(labels)).split(BATCH):
                model.zero_grad()
                loss = nn.functional.cross_entropy(model(images[batch]), labels[batch])
                loss.backward()
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                for opt in optimizers:
                    opt.step()
            seconds.append(time.perf_counter() - began)
            accuracies.append(accuracy(model, validation))
            log(loss, validation_accuracy=accuracies[-1])
            for schedule in schedules:
                schedule.step()
    return Run(accuracies, accuracy(model, test), statistics.median(seconds))


def parser(description: str, name: str, epochs: int) -> argparse.ArgumentParser:
    found = runs.parser(description)
    default = [method for method in METHODS if "Muon" in method]
    found.add_argument("--epochs", type=int, default=epochs)
    found.add_argument("--seeds", type=int, default=1)
    found.add_argument("--methods", nargs="+", choices=METHODS, default=default)
    found.add_argument("--out", type=Path, default=f"runs/{name}", help="for plot and logs")
    found.set_defaults(picture=f"{name}.png", error=found.error)
    return found


def compare(
    build: Callable[[], Classifier], lrs: dict[str, tuple[float, ...]], args: argparse.Namespace
) -> dict[str, Score]:
    if min(args.epochs, args.seeds) < 1:
        args.error("--epochs and --seeds must be at least 1")
    figure, scores = Figure(figsize=(7, 4), layout="constrained"), {}
    axes = figure.subplots()
    print(f"{'method':22}{'lr':8}{'test accuracy':18}ms for an epoch")
    for name in args.methods:
        trials = {
            lr: train(build, name, lr, 0, args)
            for lr in tqdm(lrs[name], f"{name}: lr", leave=False)
        }
        lr = max(trials, key=lambda lr: trials[lr].validation[-1])
        seeds = tqdm(range(1, args.seeds), f"{name}: seeds", leave=False)
        found = [trials[lr], *(train(build, name, lr, seed, args) for seed in seeds)]
        tests, seconds = [run.test for run in found], [run.epoch_seconds for run in found]
        score = f"{statistics.mean(tests):.3f} ± {statistics.pstdev(tests):.3f}"
        scores[name] = Score(lr, score, f"{1000 * statistics.median(seconds):.0f}")
        print("{:22}{:<8}{:18}{}".format(name, *scores[name]), flush=True)
        curve = torch.tensor([run.validation for run in found]).mean(0)
        axes.plot(range(1, args.epochs + 1), curve, label=f"{name}, lr {lr}")
    mean = f", mean of {args.seeds} seeds" if args.seeds > 1 else ""
    axes.set(xlabel="epoch", ylabel=f"validation accuracy{mean}")
    axes.legend()
    figure.savefig(args.out / args.picture, dpi=110)
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")
    return scores
