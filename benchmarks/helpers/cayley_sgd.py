"""Cayley SGD with momentum: Algorithm 1 of Li, Li and Todorovic (ICLR 2020), as a peer."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

# The paper's q, s and ε.
CONTRACTION, ITERATIONS, EPSILON = 0.5, 2, 1e-8


class CayleySGD(torch.optim.Optimizer):
    """For matrices with orthonormal columns, or batches of them."""

    def __init__(self, params: ParamsT, lr: float, momentum: float = 0.9) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for x in group["params"]:
                velocity = self.state[x].get("velocity", 0) * group["momentum"] - x.grad
                self.state[x]["velocity"] = _move(x, velocity, group["lr"])


def _move(x: Tensor, velocity: Tensor, lr: float) -> Tensor:
    """In place. Returns the velocity, made tangent."""
    outer = velocity @ x.mT
    half = outer - x @ (x.mT @ outer) / 2
    skew = half - half.mT
    velocity = skew @ x
    longest = 2 * CONTRACTION / (torch.linalg.matrix_norm(skew, 1, keepdim=True) + EPSILON)
    length = longest.clamp(max=lr)
    moved = x + length * velocity
    for _ in range(ITERATIONS):
        moved = x + length / 2 * (skew @ (x + moved))
    x.copy_(moved)
    return velocity
