"""Adam with a full second moment for each rotation or pose."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.optim.optimizer import ParamsT

from ..common import torch_internals
from ..common.scalars import Scalars
from ..engine.batch import Rule
from ..engine.batching import Settings
from ..groups.base import Group
from ..groups.packed import Joined
from ..kernels.whitening import LEAST_SHARE
from ..parameters.placement import local
from ..parameters.places import Declaration, Place, joins, places
from ..parameters.state import State
from . import whitening
from .adam import ADAM, LieAdam
from .base import Redirected, View
from .from_adam import Moments, OnGroup, moments_of
from .stand_ins import StandIns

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
    is_a_row = whitening.Row.of(group).elements > 1 or isinstance(group, Joined)
    return whitening.ROWS if is_a_row else whitening.ELEMENTS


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
    one matrix for a whole body, and ``"rotvec, xyz"`` one for a camera in two parameters.

    On ordinary weights this is ``torch.optim.Adam``, whose ``state_dict`` it can load. On any group
    but the rotations and poses of 2-D and 3-D, it is `LieAdam`.

    The arguments are those of ``torch.optim.Adam``, and then `manifold`. It differs in these:

    Args:
        weight_decay: as in torch it acts on the stored numbers, so it keeps translations and
            axis-angle vectors small. A quaternion or a rotation matrix has nothing to shrink.
        amsgrad: as in `LieAdam`, like `foreach` and `differentiable`.
        fused: as in `LieMomentum`. A row of several elements has a kernel only on the CPU.
        capturable: as in `LieMomentum`, and so not for a row of several elements.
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
        self._stand_ins: dict[int, StandIns] = {}  # by the index of a param group with a comma
        self._construct(params, locals())

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        options = self.param_groups.pop()
        if joins(options["manifold"]):
            self._stand_ins[len(self.param_groups)] = StandIns(options, len(self.param_groups))
        self.param_groups.append(options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._stand_ins = {}

    def _view(self) -> View:
        earlier, self._stand_ins = self._stand_ins, {}
        groups = list(self.param_groups)
        owners: dict[Tensor, Tensor] = {}
        for index, options in enumerate(self.param_groups):
            if joins(options["manifold"]):
                own = earlier.get(index)
                if not (own and own.fits(options)):
                    own = StandIns(options, index)
                self._stand_ins[index] = own
                groups[index] = own.within(options)
                owners |= own.owners(options)
        return View(groups, Redirected(self.state, owners) if owners else self.state)

    def _begin(self) -> View:
        view = self._view()
        for index, own in self._stand_ins.items():
            own.read(self.param_groups[index])
        return view

    def _end(self) -> None:
        for index, own in self._stand_ins.items():
            own.write(self.param_groups[index], self.state)

    def _adams_moments(self, index: int, saved: list[State | None]) -> list[tuple[Place, Moments]]:
        options = self.param_groups[index]
        if not joins(options["manifold"]):
            return super()._adams_moments(index, saved)
        own = StandIns(options, index)
        each = [moments_of(*pair) for pair in zip(places(options, index), saved, strict=True)]
        pairs = zip(places(own.within(options), index), own.moments(each), strict=True)
        return [(place, moments) for place, moments in pairs if moments.step]

    def _moments_on(self, options: dict[str, Any], group: Group, adams: OnGroup) -> list[Tensor]:
        if not group.pose_blocks:
            return super()._moments_on(options | _FIXED, group, adams)
        row = whitening.Row.of(group)
        first, *deviations = (row.joined(group.by_coordinates(adams.point, g)) for g in adams.grads)
        second = torch.stack(deviations).square().sum(0).diag_embed()
        return [pad(first, (0, int(row.has_shift))), second]

    def _rules(self, options: dict[str, Any]) -> Callable[[Group], Rule]:
        return _rule

    def _settings(self, options: dict[str, Any], traced: bool) -> Settings:
        return super()._settings(options | _FIXED, traced)

    def _decays(self, group: Group) -> bool:
        point = torch.empty(group.shape, device="meta")
        return group.flat or bool(group.pose_blocks and group.decaying(point))

    def _numbers(self, options: dict[str, Any], group: Group, step: Any) -> Scalars:
        scalars = super()._numbers(options | _FIXED, group, step)
        if not group.pose_blocks:
            return scalars
        early = _FIRST_DAMPING * math.e ** (-step / _DAMPING_STEPS)
        damping = LEAST_SHARE + early / whitening.Row.of(group).turns
        if not isinstance(step, Tensor) and step == 1:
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
        scalars = self._numbers(options, group, int(state["step"]))
        return whitening.last_step(group, *moments, scalars).nan_to_num()
