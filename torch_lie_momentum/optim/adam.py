"""Adam on Lie groups."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..common import torch_internals
from ..common.scalars import Scalars
from ..engine.batch import Batch
from ..engine.rule import Rule, for_each_element
from ..groups.base import Group, Motion, Outcome
from ..parameters.placement import has_values, local
from ..parameters.places import Declaration
from ..parameters.state import State
from .first_order import FirstOrder, common_scalars, gradient, write
from .options import COMMON, FLAG, NOT_NEGATIVE, number, single

_BETA = number("two numbers in [0, 1)", lambda beta: 0 <= beta < 1, tensors=True)


def update(
    group: Group, point: Tensor, grad: Tensor, buffers: Sequence[Tensor], s: Scalars, motion: Motion
) -> Outcome:
    first, second = buffers[0], _per_element(group, buffers[1])
    lie_grad = gradient(group, point, grad, s, motion.left)
    new_second = second.lerp(group.inner(point, lie_grad, lie_grad), s.fresh_second)
    new_first = group.carried(point, first).lerp(lie_grad, s.fresh_first)
    step = _step(group, new_first, new_second, s)
    if group.flat and s.decoupled_decay:
        step -= point * (s.decoupled_decay * s.lr)

    new = [new_first]
    outcome = group.move(point, step, motion, new)
    write(outcome.skipped, (first, second), (*new, new_second))
    return outcome


def _per_element(group: Group, second: Tensor) -> Tensor:
    dims = len(group.algebra_shape)
    return second.view(second.shape + (1,) * dims) if dims else second


def _step(group: Group, first: Tensor, second: Tensor, s: Scalars) -> Tensor:
    # A second moment that has overflowed must skip its element, not give it a step of zero.
    denominator = torch.sqrt(second).nan_to_num_(math.nan, math.nan).add_(s.eps)
    # On ordinary weights the denominator is as large as the step, and can make room for it.
    reuse = group.flat and not torch.compiler.is_compiling()
    step = torch.div(first, denominator, out=denominator) if reuse else first / denominator
    return group.stretch(step.mul_(-s.lr * s.unbias), s.translation_scale)


ADAM = Rule("adam", for_each_element(["exp_avg"], ["exp_avg_sq"]), update, averages=True)


def _rule(group: Group) -> Rule:
    return ADAM


def _beta(value: float | Tensor) -> Any:
    """A float where that costs no wait, as 1 − βᵗ loses digits in float32."""
    beta = single(value)
    return beta.item() if isinstance(beta, Tensor) and beta.is_cpu and has_values(beta) else beta


def _check_betas(name: str, value: Any) -> None:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise ValueError(f"{name} must be two numbers in [0, 1), not {value!r}")
    for beta in value:
        _BETA(name, beta)


class LieAdam(FirstOrder):
    """Adam, for rotations, poses, orthogonal and ordinary weights.

    With ∇φ the gradient along the group, as a vector, step t is::

        m' = β₁ m + (1 − β₁) ∇φ        v' = β₂ v + (1 − β₂) ‖∇φ‖²
        Δx = −lr · m'/(1 − β₁ᵗ) / (√(v'/(1 − β₂ᵗ)) + eps)

    and Δx moves the parameter as in `LieMomentum`. v is one number for a whole rotation, pose or
    matrix, so the step does not depend on your choice of axes. ‖·‖ is the Frobenius norm, as in
    geoopt: a rotation's first step is lr/√2 radians. On ordinary weights each number has its own v,
    and this is ``torch.optim.Adam``.

    The arguments that are not listed here are those of `LieMomentum`.

    Args:
        betas: β₁ and β₂. Each may be a tensor of one number.
        eps: added to the denominator.
        decoupled_weight_decay: apply `weight_decay` as ``torch.optim.AdamW`` does.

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
    _checks = COMMON | {"betas": _check_betas, "eps": NOT_NEGATIVE, "decoupled_weight_decay": FLAG}

    @torch_internals.never_traced
    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        decoupled_weight_decay: bool = False,
        retraction: str = "exp",
        trivialization: str = "right",
        manifold: Declaration = None,
        maximize: bool = False,
        translation_scale: float = 1,
        stabilize: int | None = 4,
        fused: bool | str | None = None,
    ) -> None:
        given = locals()
        super().__init__(params, {name: given[name] for name in self._checks})

    def _rules(self, options: dict[str, Any]) -> Callable[[Group], Rule]:
        return _rule

    def _numbers(self, options: dict[str, Any], group: Group, step: int) -> Scalars:
        lr, gain, decay, *others = common_scalars(options, group)
        (beta1, beta2), decoupled = map(_beta, options["betas"]), options["decoupled_weight_decay"]
        correction = (1 - beta2**step) ** 0.5
        return Scalars(  # type: ignore[misc]
            lr,
            gain,
            0.0 if decoupled else decay,
            *others,
            fresh_first=1 - beta1,
            fresh_second=1 - beta2,
            unbias=correction / (1 - beta1**step),
            eps=float(options["eps"]) * correction,
            decoupled_decay=decay if decoupled else 0.0,
        )

    def _scalars(self, options: dict[str, Any], batches: list[Batch]) -> list[Scalars]:
        return [self._numbers(options, b.slot.group, b.states[0]["step"] + 1) for b in batches]

    def _figures(self, options: dict[str, Any]) -> dict[str, float]:
        return {"momentum": float(options["betas"][0])}

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        first, second = local(state["exp_avg"]), _per_element(group, local(state["exp_avg_sq"]))
        return _step(
            group, first, second, self._numbers(options, group, state["step"])
        ).nan_to_num()
