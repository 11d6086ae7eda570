"""Adam with a full second moment for each rotation or pose."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..common import torch_internals
from ..common.scalars import Scalars
from ..engine.batching import Settings
from ..engine.rule import Rule
from ..groups.base import Group
from ..kernels.whitening import LEAST_SHARE
from ..parameters.placement import local
from ..parameters.places import Declaration
from ..parameters.state import State
from . import whitening
from .adam import ADAM, LieAdam
from .first_order import FirstOrder
from .options import one_of

# Whitening stretches the steps along a valley. Until the model has formed they are only noise, so
# it sets in gradually. Both numbers were tuned on scenes like those in the benchmarks.
_FIRST_DAMPING, _DAMPING_STEPS = 2.0, 65
# The first gradient is no surprise, and would weigh on the variance for a thousand steps.
_FIRST_SURPRISE = 0.01
#: The options of `LieAdam` that this has at one value only.
_FIXED: dict[str, Any] = {
    "retraction": "exp",
    "trivialization": "right",
    "translation_scale": 1,
    "stabilize": 4,
}
_CHECKS = {name: check for name, check in LieAdam._checks.items() if name not in _FIXED}


def _rule(group: Group) -> Rule:
    if not group.pose_blocks:
        return ADAM
    return whitening.ROWS if whitening.Row.of(group).elements > 1 else whitening.ELEMENTS


class PoseAdam(LieAdam):
    """``torch.optim.Adam`` for a model with rotations or poses. Keep your `lr`, and add `manifold`.

    A camera that turns a little and shifts to match sees almost the same picture. Adam scales each
    number alone, and crawls along that valley. This keeps Adam's second moment as a full matrix
    for each row, and so finds the valley from the gradients. With g the gradient by a row's turns
    and shifts, and hats for Adam's bias corrections, a step is about::

        m' = β₁ m + (1 − β₁) g        V' = β₂ V + (1 − β₂) (g − m̂)(g − m̂)ᵀ
        Δx = −lr · U (U V̂' U + damping + eps²)^(−1/2) U m̂'

    U holds the scene's own unit of length, which it reads from V. So `lr` is in radians, and serves
    the shifts too, whatever their unit. A row is all that `manifold` lists: ``"23*rotvec"`` has
    one matrix for a whole body.

    On ordinary weights this is ``torch.optim.Adam``. On any group but the rotations and poses of
    2-D and 3-D, it is `LieAdam`.

    The arguments are those of ``torch.optim.Adam``, and then `manifold`. It differs in these:

    Args:
        weight_decay: as in torch it acts on the stored numbers, so it keeps translations and
            axis-angle vectors small. A quaternion or a rotation matrix has nothing to shrink.
        amsgrad: must be False, as must `capturable` and `differentiable`.
        foreach: has no effect.
        fused: as in `LieMomentum`. A row of several elements has no kernel.
        manifold: as in `LieMomentum`.

    Example:
        >>> import torch, torch_lie_momentum as tlm
        >>> points = torch.randn(100, 3) * 1000  # in millimetres
        >>> seen = points @ tlm.so3.exp(torch.tensor([0.1, 0.2, 0.0])).T + 300
        >>> pose = torch.nn.Parameter(torch.zeros(6))
        >>> opt = tlm.PoseAdam([pose], lr=0.01, manifold="xyz+rotvec")
        >>> for _ in range(300):
        ...     opt.zero_grad()
        ...     (points @ tlm.so3.exp(pose[3:]).T + pose[:3] - seen).square().mean().backward()
        ...     opt.step()
        >>> pose[:3].round().tolist()
        [300.0, 300.0, 300.0]
    """

    _algorithm = "PoseAdam"
    _checks = _CHECKS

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
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | str | None = None,
        decoupled_weight_decay: bool = False,
        manifold: Declaration = None,
    ) -> None:
        given = locals()
        for name in ("amsgrad", "capturable", "differentiable"):
            if given[name]:
                raise ValueError(f"PoseAdam does not have {name}={given[name]!r}. Leave it out")
        one_of((None, True, False))("foreach", foreach)
        FirstOrder.__init__(self, params, {name: given[name] for name in self._checks})

    def _rules(self, options: dict[str, Any]) -> Callable[[Group], Rule]:
        return _rule

    def _settings(self, options: dict[str, Any], traced: bool) -> Settings:
        return super()._settings(options | _FIXED, traced)

    def _decays(self, group: Group) -> bool:
        point = torch.empty(group.shape, device="meta")
        return group.flat or bool(group.pose_blocks and group.decaying(point))

    def _numbers(self, options: dict[str, Any], group: Group, step: int) -> Scalars:
        scalars = super()._numbers(options | _FIXED, group, step)
        if not group.pose_blocks:
            return scalars
        early = _FIRST_DAMPING * math.exp(-step / _DAMPING_STEPS)
        damping = LEAST_SHARE + early / whitening.Row.of(group).turns
        if step == 1:
            fresh_second = scalars.fresh_second * _FIRST_SURPRISE**2
            return scalars._replace(damping=damping, fresh_second=fresh_second)
        unbias_last = 1 / (1 - (1 - scalars.fresh_first) ** (step - 1))
        return scalars._replace(damping=damping, unbias_last=unbias_last)

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        if not group.pose_blocks:
            return super()._last_step(options, group, point, state)
        moments = local(state["exp_avg"]), local(state["exp_avg_sq"])
        scalars = self._numbers(options, group, state["step"])
        return whitening.last_step(group, *moments, scalars).nan_to_num()
