"""Learns rotations under which a language model survives activations of four bits.

A few channels of a layer's input are far larger than the rest, which rounding then wipes out. A
rotation spreads them over all channels, and a learnt one does better than a random one (QuaRot,
SpinQuant). Here a layer gets round(x R) Rᵀ in place of x, so that only the rounding changes it.
"""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import scipy.linalg
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import torch_lie_momentum as tlm
from support import language, runs

LEVELS = 16
STEPS, BATCH = 60, 3  # a batch counts sequences
Rounding = Callable[[Tensor], Tensor]


def rounded(x: Tensor) -> Tensor:
    """To even levels between each token's least and greatest. The gradient skips the rounding."""
    least, greatest = x.amin(-1, keepdim=True), x.amax(-1, keepdim=True)
    gap = ((greatest - least) / (LEVELS - 1)).clamp_min(1e-8)
    level = (x - least) / gap
    return least + gap * (level + (level.round() - level).detach())


def turned(x: Tensor, rotation: Tensor) -> Tensor:
    """A small rotation turns each block of that many channels."""
    return (x.unflatten(-1, (-1, len(rotation))) @ rotation).flatten(-2)


@torch.no_grad()
def fold_norms(model: nn.Module) -> None:
    """Move each norm's gain and bias into the next layer, which changes no output.

    A rotation can pass through a bare norm. So a deployed model can hide it in its weights.
    """
    for block in model.transformer.h:
        for norm, layer in [(block.ln_1, block.attn.c_attn), (block.ln_2, block.mlp.c_fc)]:
            layer.bias += norm.bias @ layer.weight
            layer.weight *= norm.weight[:, None]
            norm.reset_parameters()


class Rotations(nn.Module):
    """They start at random."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        width, blocks = model.config.n_embd, model.config.n_layer
        head = width // model.config.n_head
        self.shared = nn.Parameter(tlm.SOn().random(width, width).detach())
        self.heads = nn.Parameter(tlm.SOn().random(blocks, head, head).detach())
        size = math.gcd(model.config.n_inner or 4 * width, 256)
        self.register_buffer("hidden", torch.tensor(scipy.linalg.hadamard(size)) / math.sqrt(size))

    def by_layer(self, model: nn.Module) -> Iterator[tuple[nn.Module, Tensor]]:
        shared = self.shared
        for block, heads in zip(model.transformer.h, self.heads, strict=True):
            yield block.attn.c_attn, shared
            yield block.attn.c_proj, heads
            yield block.mlp.c_fc, shared
            yield block.mlp.c_proj, self.hidden

    @torch.no_grad()
    def as_identities(self) -> Rotations:
        for matrices in self.state_dict().values():
            matrices.copy_(torch.eye(matrices.shape[-1]))
        return self


@contextlib.contextmanager
def quantized(
    model: nn.Module, rotations: Rotations, rounding: Rounding = rounded
) -> Iterator[None]:
    def hook(rotation: Tensor) -> Callable[..., Tensor]:
        return lambda _, inputs: turned(rounding(turned(inputs[0], rotation)), rotation.mT)

    with contextlib.ExitStack() as hooks:
        for layer, rotation in rotations.by_layer(model):
            hooks.enter_context(layer.register_forward_pre_hook(hook(rotation)))
        yield


class Calibration:
    """The mean square by which the logits differ from the full model's."""

    @torch.no_grad()
    def __init__(self, model: nn.Module, tokens: Tensor) -> None:
        self.model, self.tokens = model, tokens
        self.targets = torch.cat([self._last_hidden(batch) for batch in tokens.split(8)])
        # This small matrix stands in for the huge one. Adding to all logits changes nothing.
        head = model.lm_head.weight - model.lm_head.weight.mean(0)
        self.gram = head.mT @ head / len(head)

    def _last_hidden(self, tokens: Tensor) -> Tensor:
        return self.model.transformer(tokens, use_cache=False).last_hidden_state

    def loss(self, rotations: Rotations) -> Tensor:
        chosen = torch.randint(len(self.tokens), (BATCH,))
        with quantized(self.model, rotations):
            error = self._last_hidden(self.tokens[chosen]) - self.targets[chosen]
        return (error @ self.gram * error).sum(-1).mean()


def train(
    rotations: Rotations, calibration: Calibration, opt: torch.optim.Optimizer, steps: int
) -> Iterator[Tensor]:
    """Yields the loss of each step."""
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in runs.progress(steps):
        opt.zero_grad()
        loss = calibration.loss(rotations)
        loss.backward()
        opt.step()
        yield loss
        schedule.step()


class Score(NamedTuple):
    divergence: float  # Kullback and Leibler's, from the full model, for each token
    perplexity: float


@torch.no_grad()
def scores(model: nn.Module, tokens: Tensor, choices: list[Rotations | None]) -> list[Score]:
    """None stands for the full model."""
    divergences, surprises = torch.zeros(2, len(choices))
    for batch in tokens.split(4):
        known, following = batch[:, :-1], batch[:, 1:, None]
        full = model(known).logits.log_softmax(-1)
        for i, rotations in enumerate(choices):
            found = predictions(model, known, rotations) if rotations else full
            divergences[i] += (full.exp() * (full - found)).sum()
            surprises[i] -= found.gather(-1, following).sum()
    count = tokens[:, 1:].numel()
    return [*map(Score, (divergences / count).tolist(), (surprises / count).exp().tolist())]


def predictions(
    model: nn.Module, tokens: Tensor, rotations: Rotations, rounding: Rounding = rounded
) -> Tensor:
    with quantized(model, rotations, rounding):
        return model(tokens).logits.log_softmax(-1)


@torch.no_grad()
def change_without_rounding(model: nn.Module, tokens: Tensor, rotations: Rotations) -> float:
    """The largest change of any token's log-probability."""
    full = model(tokens).logits.log_softmax(-1)
    found = predictions(model, tokens, rotations, rounding=lambda x: x)
    return (found - full).abs().max().item()


@torch.no_grad()
def plot(model: nn.Module, tokens: Tensor, rotations: Rotations, path: Path) -> None:
    seen, middle = [], model.transformer.h[model.config.n_layer // 2]
    with middle.mlp.c_fc.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0])):
        model.transformer(tokens)
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    inputs = {"before": seen[0], "after the learnt rotation": turned(seen[0], rotations.shared)}
    for axes, (title, x) in zip(figure.subplots(1, 2, sharey=True), inputs.items(), strict=True):
        axes.plot(x.abs().amax((0, 1)), linewidth=0.7)
        axes.set(title=title, xlabel="channel of the middle MLP's input")
    figure.axes[0].set(ylabel="largest size over the tokens", ylim=(0, None))
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = runs.parser(__doc__)
    language.add_arguments(parser)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--lr", type=float, default=0.05)
    parser.add_argument("--out", type=Path, default="runs/rotated_quantization", help="for results")
    args = parser.parse_args(argv)
    if args.steps < 1 or not 0 < args.lr < math.inf:
        parser.error("--steps and --lr must be positive")

    torch.manual_seed(0)
    model, training, held_out = language.load(args)
    fold_norms(model)
    rotations = Rotations(model)
    choices = {
        "full precision": None,
        "no rotation": Rotations(model).as_identities(),
        "random rotations": copy.deepcopy(rotations),
        "learnt rotations": rotations,
    }
    opt = tlm.LieMuon(rotations.parameters(), lr=args.lr, manifold="so")
    with tlm.TensorBoardLogger(opt, runs.fresh(args.out), every=3) as log:
        for loss in train(rotations, Calibration(model, training), opt, args.steps):
            log(loss)

    found = scores(model, held_out, [*choices.values()])
    for name, (divergence, perplexity) in zip(choices, found, strict=True):
        print(f"{name + ':':18} KL divergence {divergence:.4f}, perplexity {perplexity:.1f}")
    change = change_without_rounding(model, held_out[:2], rotations)
    print(f"Without rounding, the rotations change a log-probability by at most {change:.1e}")
    torch.save(rotations.state_dict(), args.out / "rotations.pt")
    plot(model, held_out, rotations, args.out / "rotated_quantization.png")
    print(f"The plot and rotations.pt are in {args.out}. The logs: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
