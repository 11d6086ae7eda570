"""Our optimizers and their peers, each as a step on parameters of its own."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any

import geoopt
import pogo
import pogo.base
import torch
from torch import Tensor

import torch_lie_momentum as tlm

from . import measure
from .measure import Step

LR, NAG = 1e-3, {"momentum": 0.9, "nesterov": True}
_MOST_QRS = 1000


def draws(param: Tensor, count: int) -> Tensor:
    """Gradients with entries of about 0.1. Several add up to zero, so that no loss converges."""
    grads = 0.1 * torch.randn(count, *param.shape, dtype=param.dtype, device=param.device)
    return grads - grads.mean(0) if count > 1 else grads


def stepper(
    make: Callable[..., Any], values: list[Tensor], manifold: Any = None, gradients: int = 1
) -> Step:
    """A step on copies of `values`, on that number of gradients in turn.

    One fixed gradient is a linear loss, and the steps shrink as that converges. Several keep
    them long.
    """
    torch.manual_seed(0)
    copies = [v.to(measure.device).clone(memory_format=torch.contiguous_format) for v in values]
    params = [torch.nn.Parameter(v) for v in copies]
    if manifold is not None:
        manifold = copy.deepcopy(manifold).to(measure.device)
        params = [geoopt.ManifoldParameter(v, manifold=manifold) for v in copies]
    turns = itertools.cycle(zip(*(draws(param, gradients) for param in params), strict=True))
    opt = make(params)

    def step() -> None:
        for param, grad in zip(params, next(turns), strict=True):
            param.grad = grad
        opt.step()

    step()
    return step if gradients > 1 else opt.step


def ours(
    values: list[Tensor], manifold: Any = "so3", lr: float = LR, gradients: int = 1, **options: Any
) -> Step:
    name, own = (None, manifold) if isinstance(manifold, geoopt.Manifold) else (manifold, None)
    make = functools.partial(tlm.LieMomentum, lr=lr, manifold=name, **options)
    return stepper(make, values, own, gradients)


def sgd(values: list[Tensor], **options: Any) -> Step:
    return stepper(functools.partial(torch.optim.SGD, lr=LR, **NAG, **options), values)


def riemannian(values: list[Tensor], manifold: Any, lr: float = LR, gradients: int = 1) -> Step:
    make = functools.partial(geoopt.optim.RiemannianSGD, lr=lr, **NAG)
    return stepper(make, values, manifold, gradients)


def peers(values: list[Tensor], lr: float = LR, gradients: int = 1) -> dict[str, Step]:
    rows, columns = values[0].shape[-2:]
    make = functools.partial(pogo.POGO, base_optimizer=pogo.base.SGD(**NAG), lr=lr)
    # POGO takes orthonormal rows. It gets its own layout, and so pays for no transposing.
    wide = [
        v.reshape(-1, rows, columns).mT if rows > columns else v.reshape(-1, rows, columns)
        for v in values
    ]
    found = {}
    if not values[0].is_complex():  # which geoopt's Stiefel manifolds do not take
        tall = [v if rows >= columns else v.mT for v in values]
        # On a GPU, torch's QR takes the matrices one by one.
        if measure.device.type == "cpu" or sum(map(len, wide)) <= _MOST_QRS:
            found["geoopt QR"] = riemannian(tall, geoopt.EuclideanStiefel(), lr, gradients)
        # Its matrices are square in the longer side, which can make it far the slowest.
        if max(rows, columns) <= 2 * min(rows, columns):
            found["geoopt Cayley"] = riemannian(tall, geoopt.CanonicalStiefel(), lr, gradients)
    return found | {"POGO": stepper(make, wide, None, gradients)}
