"""Adam on Lie groups."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..groups.base import Group, Motion
from ..kernels.job import Scalars
from .base import LieOptimizer, common_scalars
from .batch import Batch
from .options import COMMON, FLAG, NOT_NEGATIVE, number
from .placement import local
from .rule import Elements, Guard, Outcome, Rule, add_scaled, gradient

_BETA = number("two numbers in [0, 1)", lambda beta: 0 <= beta < 1)


def update(group: Group, elements: Elements, s: Scalars, motion: Motion) -> Outcome:
    first, second = elements.buffers[0], _per_element(group, elements.buffers[1])
    pull = gradient(group, elements, s, motion.left, 1.0)
    new_second = add_scaled(
        second, group.inner(elements.point, pull, pull) - second, s.fresh_second
    )
    new_first = add_scaled(pull.mul_(s.fresh_first), first, s.momentum)
    step = _step(group, new_first, new_second, s)
    if group.flat and s.decoupled_decay:
        step -= elements.point * s.decoupled_decay * s.lr

    # A second moment that has overflowed gives a step of zero, so it is tested too.
    guard = Guard(group, group.not_finite(step + (new_second - new_second)))
    (new_first,), cut = group.advance(elements.point, guard.step(step), (new_first,), motion)
    guard.write((first, second), (new_first, new_second))
    return Outcome(guard.skipped, cut)


def _per_element(group: Group, second: Tensor) -> Tensor:
    return second.view(second.shape + (1,) * len(group.algebra_shape))


def _step(group: Group, first: Tensor, second: Tensor, s: Scalars) -> Tensor:
    denominator = torch.sqrt(second).mul_(s.unbias).add_(s.eps)
    return group.stretch((first / denominator).mul_(-s.lr), s.translation_scale)


def _adam_scalars(options: dict[str, Any], group: Group, step: int) -> Scalars:
    lr, gain, decay, translation_scale = common_scalars(options, group)
    (beta1, beta2), decoupled = options["betas"], options["decoupled_weight_decay"]
    correction = 1 - beta1**step
    return Scalars(
        lr,
        gain,
        0.0 if decoupled else decay,
        translation_scale,
        momentum=beta1,
        fresh_first=1 - beta1,
        fresh_second=1 - beta2,
        unbias=correction / math.sqrt(1 - beta2**step),
        eps=options["eps"] * correction,
        decoupled_decay=decay if decoupled else 0.0,
    )


def _check_betas(name: str, value: Any) -> None:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise ValueError(f"{name} must be two numbers in [0, 1), not {value!r}")
    for beta in value:
        _BETA(name, beta)


class LieAdam(LieOptimizer):
    """Adam, on Lie groups and on ordinary weights.

    With ∇φ the gradient in the Lie algebra, at step t::

        m' = β₁ m + (1 − β₁) ∇φ        v' = β₂ v + (1 − β₂) ‖∇φ‖²
        Δx = −lr · m'/(1 − β₁ᵗ) / (√(v'/(1 − β₂ᵗ)) + eps)

    and Δx moves the parameter as in `LieMomentum`. The second moment is one number for each
    element of the group, so the step does not depend on the frame. ‖·‖ is the Frobenius norm, as
    in geoopt: a rotation's first step is lr/√2 radians. On ordinary weights each number is an
    element, and this is ``torch.optim.Adam``.

    Args:
        betas: β₁ and β₂.
        eps: added to the denominator.
        weight_decay: on Euclidean parameters only.
        decoupled_weight_decay: decay as ``torch.optim.AdamW`` does.

    The other arguments are those of `LieMomentum`.

    Example:
        >>> import torch, torch_lie_momentum as tlm
        >>> target = tlm.so3.exp(torch.tensor([0.3, -1.0, 0.5]))
        >>> R = torch.nn.Parameter(torch.eye(3))
        >>> opt = tlm.LieAdam([R], lr=0.1, manifold="so3")
        >>> for _ in range(300):
        ...     opt.zero_grad()
        ...     (R - target).square().sum().backward()
        ...     opt.step()
        >>> torch.allclose(R, target, atol=1e-4)
        True
    """

    _algorithm = "LieAdam"
    _rule = Rule("adam", ("exp_avg",), ("exp_avg_sq",), update, averages=True)
    _checks = COMMON | {"betas": _check_betas, "eps": NOT_NEGATIVE, "decoupled_weight_decay": FLAG}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        decoupled_weight_decay: bool = False,
        retraction: str = "exp",
        trivialization: str = "right",
        manifold: str | None = None,
        maximize: bool = False,
        translation_scale: float = 1,
        stabilize: int | None = 4,
        fused: bool | None = None,
    ) -> None:
        given = locals()
        super().__init__(params, {name: given[name] for name in self._checks})

    def _scalars(self, options: dict[str, Any], batches: list[Batch]) -> list[Scalars]:
        slots = (batch.slots[0] for batch in batches)
        return [_adam_scalars(options, slot.group, slot.state["step"] + 1) for slot in slots]

    def _momentum(self, options: dict[str, Any]) -> float:
        return options["betas"][0]

    def _last_step(self, options: dict[str, Any], group: Group, state: dict[str, Any]) -> Tensor:
        first, second = local(state["exp_avg"]), _per_element(group, local(state["exp_avg_sq"]))
        return _step(
            group, first, second, _adam_scalars(options, group, state["step"])
        ).nan_to_num()
