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
from ..engine.batch import Batch, ProposedStep, Rule, for_each_element, rule_from
from ..groups.base import Group, Motion
from ..groups.lookup import declaration
from ..parameters import checks, placement
from ..parameters.placement import has_values, local
from ..parameters.places import Declaration, Place, all_places, places
from ..parameters.state import State, fitted
from . import checkpoint, from_adam
from .first_order import FirstOrder, common_scalars, gradient, write
from .options import COMMON, FLAG, NOT_NEGATIVE, number, one_of, single

_BETA = number("two numbers in [0, 1)", lambda beta: 0 <= beta < 1, tensors=True)
_NO_GROUP = (
    "none of {}'s parameters has a manifold, so it is only torch's Adam. Declare your rotations or "
    'poses, as with manifold="xyz+rotvec", or pass manifold="euclidean" if that is meant.'
)


def propose(
    group: Group, point: Tensor, grad: Tensor, buffers: Sequence[Tensor], s: Scalars, motion: Motion
) -> ProposedStep:
    first, second = buffers[0], _per_element(group, buffers[1])
    lie_grad = gradient(group, point, grad, s, motion.left)
    new_second = second.lerp(group.inner(point, lie_grad, lie_grad), s.fresh_second)
    new_first = group.carried(point, first).lerp(lie_grad, s.fresh_first)
    step = _step(group, new_first, new_second, s)
    if group.flat and s.decoupled_decay:
        step -= point * (s.decoupled_decay * s.lr)

    new = [new_first]
    return ProposedStep(
        step, new, lambda skipped: write(skipped, (first, second), (*new, new_second))
    )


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


ADAM = rule_from("adam", for_each_element(["exp_avg"], ["exp_avg_sq"]), propose, averages=True)


def _rule(group: Group) -> Rule:
    return ADAM


def _beta(value: float | Tensor) -> Any:
    """A float where that costs no wait, as 1 − βᵗ loses digits in float32."""
    beta = single(value)
    if torch.compiler.is_compiling():
        return beta
    return beta.item() if isinstance(beta, Tensor) and beta.is_cpu and has_values(beta) else beta


def _check_betas(name: str, value: Any) -> None:
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise ValueError(f"{name} must be two numbers in [0, 1), not {value!r}")
    for beta in value:
        _BETA(name, beta)


def _any_is_declared(some: list[Place]) -> bool:
    return any(declaration(place.param, place.manifold) is not None for place in some)


class LieAdam(FirstOrder):
    """Adam, for rotations, poses, orthogonal and ordinary weights.

    With ∇φ the gradient along the group, as a vector, step t is::

        m' = β₁ m + (1 − β₁) ∇φ        v' = β₂ v + (1 − β₂) ‖∇φ‖²
        Δx = −lr · m'/(1 − β₁ᵗ) / (√(v'/(1 − β₂ᵗ)) + eps)

    and Δx moves the parameter as in `LieMomentum`. v is one number for a whole rotation, pose or
    matrix, so the step does not depend on your choice of axes. ‖·‖ is the Frobenius norm, as in
    geoopt: a rotation's first step is lr/√2 radians. On ordinary weights each number has its own v,
    and this is ``torch.optim.Adam``, whose ``state_dict`` it can load.

    The arguments that are not listed here are those of `LieMomentum`.

    Args:
        betas: β₁ and β₂. Each may be a tensor of one number.
        eps: added to the denominator.
        decoupled_weight_decay: apply `weight_decay` as ``torch.optim.AdamW`` does.
        amsgrad: must be False. It is there for configs that pass it to Adam, like the next two.
        differentiable: must be False.
        foreach: has no effect.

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

    def _construct(self, params: ParamsT, given: dict[str, Any]) -> None:
        for name in ("amsgrad", "differentiable"):
            if given[name]:
                raise ValueError(f"{self._algorithm} does not have {name}={given[name]!r}")
        one_of((None, True, False))("foreach", given["foreach"])
        self._last_options: dict[int, dict[str, Any]] = {}  # by the index of a param group
        super().__init__(params, {name: given[name] for name in self._checks}, given["capturable"])

    def _rules(self, options: dict[str, Any]) -> Callable[[Group], Rule]:
        return _rule

    def _numbers(self, options: dict[str, Any], group: Group, step: Any) -> Scalars:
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

    def _scalars(self, index: int, batches: list[Batch]) -> list[Scalars]:
        options = self.param_groups[index]
        lr, betas = options["lr"], tuple(options["betas"])
        if isinstance(lr, Tensor):  # a scheduler will change it in place
            value = single(lr)
            lr = torch.empty_like(value).copy_(value)
        self._last_options[index] = {"lr": lr, "betas": betas}
        return [self._numbers(options, b.slot.group, b.states[0]["step"] + 1) for b in batches]

    def _options_of_the_last_step(self, index: int) -> dict[str, Any]:
        return self._last_options.get(index, {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._last_options = {}

    def _warn_of_first_steps(self, fresh: list[Place]) -> None:
        super()._warn_of_first_steps(fresh)
        is_told = self._warned & {"undeclared", "parametrized", "no group"}
        if is_told or _any_is_declared(fresh) or _any_is_declared(all_places(self.param_groups)):
            return
        if not torch_internals.is_within_zero():  # where the rotations may all be on other ranks
            self._warn_once("no group", _NO_GROUP.format(self._algorithm))

    @torch.no_grad()
    def _as_ours(self, saved: dict[str, Any]) -> dict[str, Any]:
        if not from_adam.is_adams(saved):
            return saved
        checkpoint.check_sizes(saved["param_groups"], self.param_groups)
        groups, states = [], dict(saved["state"])
        for index, theirs in enumerate(saved["param_groups"]):
            with Place(theirs, index):
                groups.append(from_adam.options_from(theirs, self.param_groups[index]))
            found = [saved["state"].get(key) for key in theirs["params"]]
            for place, moments in self._adams_moments(index, found):
                with place:
                    states[theirs["params"][place.position]] = self._state_from(place, moments)
        return {"state": states, "param_groups": groups}

    def _adams_moments(
        self, index: int, saved: list[State | None]
    ) -> list[tuple[Place, from_adam.Moments]]:
        """For each tensor that this steps in a param group, if Adam has stepped it."""
        pairs = zip(places(self.param_groups[index], index), saved, strict=True)
        return [(place, from_adam.moments_of(place, state)) for place, state in pairs if state]

    def _state_from(self, place: Place, moments: from_adam.Moments) -> State:
        param, group, options = place.param, checks.checked_group(place), place.options
        tails = self._tails(options, group)
        state = fitted(None, param, group, tails)
        state["step"] = moments.step
        if group.flat:
            values = [placement.shard(each, like=param) for each in (moments.first, moments.second)]
        else:
            # The next step then removes drift, of which Adam leaves any amount.
            state["step"] += -moments.step % (options.get("stabilize") or 1)
            values = self._moments_on(options, group, from_adam.on_group(param, group, moments))
        for key, value in zip(tails, values, strict=False):
            own = placement.shard(state[key]) if group.flat else local(state[key])
            own.copy_(value if group.flat else value.nan_to_num(0).reshape(own.shape))
        return state

    def _moments_on(
        self, options: dict[str, Any], group: Group, adams: from_adam.OnGroup
    ) -> list[Tensor]:
        left = options.get("trivialization") == "left"
        first, *deviations = (group.gradient(adams.point, each, left, 1.0) for each in adams.grads)
        return [first, torch.stack([group.inner(adams.point, d, d) for d in deviations]).sum(0)]

    def _figures(self, options: dict[str, Any]) -> dict[str, float]:
        return {"momentum": float(options["betas"][0])}

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        first, second = local(state["exp_avg"]), _per_element(group, local(state["exp_avg_sq"]))
        return _step(
            group, first, second, self._numbers(options, group, int(state["step"]))
        ).nan_to_num()
