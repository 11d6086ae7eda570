"""Heavy-ball and Nesterov momentum: Algorithm 2.1 of Campos, Martín de Diego and Torrente."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..groups.base import Group, Motion
from ..kernels.job import Scalars
from . import adaptive
from .base import LieOptimizer, common_scalars
from .batch import Batch
from .options import COMMON, FLAG, number
from .placement import local
from .plan import Plan
from .rule import Elements, Guard, Outcome, Rule, add_scaled, gradient

_MOMENTUM = number('a number in [0, 1], or "adaptive"', lambda mu: 0 <= mu <= 1)


def update(group: Group, elements: Elements, s: Scalars, motion: Motion) -> Outcome:
    """One step, with x, y and z relative to the last x, where float32 can tell them apart."""
    x, y, z = elements.buffers
    new_y = group.stretch(gradient(group, elements, s, motion.left, -s.lr), s.translation_scale)
    inertia = x - z
    if s.nesterov:
        # An element at rest is on its first step, which is a plain gradient step.
        inertia.addcmul_(new_y, group.moving(x, z))
    new_x = add_scaled(new_y, inertia, s.momentum)

    guard = Guard(group, group.not_finite(new_x))
    (new_x, new_y), cut = group.advance(elements.point, guard.step(new_x), (new_x, new_y), motion)
    guard.write((x, y, z), (new_x, new_y, new_y if s.nesterov else torch.zeros_like(new_y)))
    return Outcome(guard.skipped, cut)


def _check_momentum(name: str, value: Any) -> None:
    if not isinstance(value, str):
        _MOMENTUM(name, value)
    elif value != "adaptive":
        raise ValueError(f'{name} must be a number in [0, 1], or "adaptive", not {value!r}')


class LieMomentum(LieOptimizer):
    """Gradient descent with momentum, on Lie groups and on ordinary weights.

    With ∇φ the gradient in the Lie algebra, η = `lr`, μ = `momentum` and ε = `nesterov`::

        y' = −η ∇φ        z' = ε y'        x' = y' + μ (x + z' − z)
        R ← T(x') R   (right)        R ← R T(x')   (left)

    T is the paper's reconstruction. At one `lr`, a small step with "exp", "cayley" and "skew"
    turns by angles in the ratio 1 : 4 : ½, as published. On ordinary weights x' is added. Heavy
    ball then equals ``torch.optim.SGD`` at a constant `lr`. Unlike torch, we keep `lr` inside the
    velocity, and Nesterov's first step is a plain gradient step.

    An element whose gradient is not finite is left as it was, and counted in
    ``state[p]["skipped"]``. One whose step is cut short is counted in ``state[p]["saturated"]``.

    Args:
        params: parameters, named parameters or param groups. A parameter is in the group of its
            ``geoopt.ManifoldParameter``, else in the one that `manifold` names, else Euclidean.
        lr: η, a float or a 0-d tensor. To first order it means what it does in ``torch.optim.SGD``.
        momentum: μ in [0, 1], where 0 is gradient descent; or "adaptive", which raises μ towards 1
            and restarts it when the motion turns uphill. That is meant for full-batch losses.
        nesterov: Nesterov's method if true, Polyak's heavy ball if false.
        retraction: "exp", "cayley" or "skew".
        trivialization: "right" keeps the momentum in the world frame, "left" in the body frame.
        manifold: the group of plain Parameters: "so3", "so", "se3", "quat_xyzw", "quat_wxyz" or
            "euclidean".
        weight_decay: an L2 penalty, on Euclidean parameters only.
        maximize: ascend instead.
        translation_scale: multiplies `lr` for the translation of an ``SE3`` pose.
        stabilize: the number of steps between removals of rounding drift; None for never.
        fused: None takes the fastest path, False tensor ops, True the CPU kernel or an error.

    Example:
        >>> import torch, torch_lie_momentum as tlm
        >>> target = tlm.so3.exp(torch.tensor([0.3, -1.0, 0.5]))
        >>> R = torch.nn.Parameter(torch.eye(3))
        >>> opt = tlm.LieMomentum([R], lr=0.1, momentum=0.7, manifold="so3")
        >>> for _ in range(100):
        ...     opt.zero_grad()
        ...     (R - target).square().sum().backward()
        ...     opt.step()
        >>> torch.allclose(R, target, atol=1e-5)
        True
    """

    _algorithm = "LieMomentum"
    _rule = Rule("momentum", ("x", "y", "z"), (), update)
    _checks = COMMON | {"momentum": _check_momentum, "nesterov": FLAG}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        momentum: float | str = 0.9,
        *,
        nesterov: bool = True,
        retraction: str = "exp",
        trivialization: str = "right",
        manifold: str | None = None,
        weight_decay: float = 0,
        maximize: bool = False,
        translation_scale: float = 1,
        stabilize: int | None = 4,
        fused: bool | None = None,
    ) -> None:
        given = locals()
        super().__init__(params, {name: given[name] for name in self._checks})

    def _scalars(self, options: dict[str, Any], batches: list[Batch]) -> list[Scalars]:
        momentum, epsilon = options["momentum"], float(options["nesterov"])
        common = [common_scalars(options, batch.slots[0].group) for batch in batches]
        if isinstance(momentum, str):
            momentum = adaptive.advance(options, self.state, batches, common)
        return [Scalars(*fields, momentum, epsilon) for fields in common]  # type: ignore[call-arg]

    def _adopt(self, options: dict[str, Any], plan: Plan) -> None:
        super()._adopt(options, plan)
        if options["momentum"] == "adaptive":
            adaptive.share_counter(options, self.state)

    def _momentum(self, options: dict[str, Any]) -> float:
        momentum = options["momentum"]
        return adaptive.last_momentum(options, self.state) if momentum == "adaptive" else momentum

    def _last_step(self, options: dict[str, Any], group: Group, state: dict[str, Any]) -> Tensor:
        return local(state["x"])
