"""Muon's orthogonalized steps, on orthogonal weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..common import torch_internals
from ..common.conversions import real
from ..common.matrices import as_complex
from ..common.precision import exact, exact_matmuls
from ..common.products import embedded_norm
from ..common.scalars import Scalars
from ..engine.batch import ProposedStep, Rule, for_each_element, rule_from
from ..groups.base import Group, Motion
from ..groups.numerics import polar
from ..parameters.placement import local
from ..parameters.places import Declaration
from ..parameters.state import State
from .adam import ADAM, LieAdam
from .first_order import gradient, write

# Muon's quintic, by Jordan and others. Five rounds take singular values to between 0.7 and 1.2.
_QUINTIC, _ROUNDS = (3.4445, -4.7750, 2.0315), 5


def propose(
    group: Group, point: Tensor, grad: Tensor, buffers: Sequence[Tensor], s: Scalars, motion: Motion
) -> ProposedStep:
    lie_grad = gradient(group, point, grad, s, motion.left)
    new = [group.carried(point, buffers[0]).lerp(lie_grad, s.fresh_first)]
    step = _step(group, point, new[0], s)
    return ProposedStep(step, new, lambda skipped: write(skipped, buffers, new))


def _step(group: Group, point: Tensor, average: Tensor, s: Scalars) -> Tensor:
    average = as_complex(average) if group.paired else average
    if group.multiplies:
        # The rounds only choose a direction, which `tangent` then makes exact.
        with exact_matmuls.paused():
            matrix = _orthogonalized(average, s.eps)
    else:  # SO(2) has no matmul of its own, so the engine does not shield it from autocast
        matrix = exact(_orthogonalized)(average, s.eps)
    return group.tangent(point, real(matrix)).mul_(-s.lr)


def _orthogonalized(average: Tensor, eps: float) -> Tensor:
    # Dividing by the largest entry first keeps the norm from overflowing.
    largest = average.abs().amax((-2, -1), True).clamp_min_(torch.finfo(average.dtype).tiny)
    x = average / largest
    x /= torch.maximum(embedded_norm(x), eps / largest).clamp_min_(1)
    a, b, c = _QUINTIC
    for _ in range(_ROUNDS):
        gram = polar.gram(x, x)
        x = polar.add_mixed(x, x, polar.add_mixed(gram, gram, gram, b, c), a, 1)
    return x


MUON = rule_from(None, for_each_element(["exp_avg"]), propose, averages=True)


def _rule(group: Group) -> Rule:
    return MUON if group.has_planes else ADAM


class LieMuon(LieAdam):
    """Muon's step on orthogonal and unitary weights, and `LieAdam`'s on all other parameters.

    So it is Adam on ordinary matrices, for which torch has ``torch.optim.Muon``. It is Adam on 3×3
    rotations and on poses too. On the rest, with ∇φ the gradient along the group::

        m' = β₁ m + (1 − β₁) ∇φ        Δx = −lr · polar(m')

    The polar factor is Muon's five Newton–Schulz iterations, which even out the angles of the
    planes in which the matrix turns. A plane turns by 0.7 to 1.2 times `lr` radians. It turns less
    if it has under about a five-hundredth of the norm of m', or if that norm is below `eps`.
    These iterations follow torch's TF32 setting. The move itself is always exact.

    The arguments are those of `LieAdam`.

    Example:
        >>> import torch, torch_lie_momentum as tlm
        >>> layer = torch.nn.Linear(8, 4)
        >>> _ = torch.nn.init.orthogonal_(layer.weight)
        >>> groups = [{"params": [layer.weight], "manifold": "stiefel"}, {"params": [layer.bias]}]
        >>> opt = tlm.LieMuon(groups, lr=0.02)
        >>> for _ in range(20):
        ...     opt.zero_grad()
        ...     layer(torch.randn(16, 8)).relu().sum().backward()
        ...     opt.step()
        >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(4), atol=1e-5)
        True
    """

    _algorithm = "LieMuon"

    @torch_internals.never_traced
    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        decoupled_weight_decay: bool = False,
        retraction: str = "exp",
        trivialization: str = "right",
        manifold: Declaration = None,
        maximize: bool = False,
        translation_scale: float = 1,
        stabilize: int | None = 4,
        fused: bool | str | None = None,
    ) -> None:
        self._construct(params, locals())

    def _rules(self, options: dict[str, Any]) -> Callable[[Group], Rule]:
        return _rule

    def _numbers(self, options: dict[str, Any], group: Group, step: int) -> Scalars:
        scalars = super()._numbers(options, group, step)
        return scalars._replace(eps=options["eps"]) if group.has_planes else scalars

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        if not group.has_planes:
            return super()._last_step(options, group, point, state)
        return _step(group, point, local(state["exp_avg"]), self._numbers(options, group, 1))
