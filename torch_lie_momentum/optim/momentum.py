"""Heavy-ball and Nesterov momentum: Algorithm 2.1 of Campos, Martín de Diego and Torrente."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..common import torch_internals
from ..common.scalars import Scalars
from ..engine import run
from ..engine.batch import Batch, ProposedStep, Rule, Total, for_each_element, rule_from
from ..engine.plan import Gathered
from ..groups.base import Group, Motion
from ..parameters import gate
from ..parameters.placement import local
from ..parameters.places import Declaration, Place
from ..parameters.state import ROWLESS, State
from .base import View
from .first_order import FirstOrder, common_scalars, gradient, write
from .options import COMMON, FLAG, number, single

_MOMENTUM = number('a number in [0, 1], or "adaptive"', lambda mu: 0 <= mu <= 1, tensors=True)


def propose(
    group: Group, point: Tensor, grad: Tensor, buffers: Sequence[Tensor], s: Scalars, motion: Motion
) -> ProposedStep:
    """One step, with x, y and z relative to the last x, where float32 can tell them apart."""
    x, y, z = buffers
    new_y = group.stretch(gradient(group, point, grad, s, motion.left, -s.lr), s.translation_scale)
    inertia = group.carried(point, x - z)
    if s.nesterov:
        # An element at rest is on its first step, which is a plain gradient step.
        inertia.addcmul_(new_y, group.moving(x, z))
    new_x = _add_scaled(new_y, inertia, s.momentum)

    new = [new_x, new_y]

    def store(skipped: Tensor | None) -> None:
        new_z = new[1] if s.nesterov else torch.zeros_like(new_y)
        write(skipped, (x, y, z), (*new, new_z))

    return ProposedStep(new_x, new, store)


def _add_scaled(a: Tensor, b: Tensor, factor: float | Tensor) -> Tensor:
    """a + factor × b, in one op that reads no tensor factor back. It may overwrite b."""
    return (
        a.addcmul(b, factor) if isinstance(factor, Tensor) else torch.add(a, b, alpha=factor, out=b)
    )


# Adaptive momentum: μ = k/(k + 3), where k counts the steps since the motion last ran uphill.
#
# A param group has one k. It is a tensor that the states of all its parameters share, because state
# is what every kind of checkpoint keeps, for every rank.


States = Mapping[Tensor, State]


def alignment(
    group: Group, point: Tensor, grad: Tensor, buffers: Sequence[Tensor], s: Scalars, motion: Motion
) -> Tensor:
    """⟨y', x⟩ for each element, or zero where that is not finite."""
    descent = group.stretch(
        gradient(group, point, grad, s, motion.left, -s.lr), s.translation_scale
    )
    return group.inner(point, descent, buffers[0]).nan_to_num_(0, 0, 0)


def _states(options: dict[str, Any], states: States) -> list[State]:
    return [states[param] for param in options["params"] if "x" in states.get(param, ())]


def counter_is_freed(options: dict[str, Any], states: States) -> bool:
    for param in options["params"]:
        if isinstance(k := states.get(param, {}).get("k"), Tensor):
            return gate.overruns(k)
    return False


def share_counter(options: dict[str, Any], states: States) -> None:
    found = _states(options, states)
    k = next((state["k"] for state in found if "k" in state), None)
    if k is None:
        k = torch.zeros((), dtype=torch.int64, device=found[0]["x"].device)
    k = torch.as_tensor(k, dtype=torch.int64, device=found[0]["x"].device)
    for state in found:
        state[ROWLESS["k"]] = k


def _advance_the_counter(
    options: dict[str, Any], states: States, batches: list[Batch], common: list[tuple[Any, ...]]
) -> float | Tensor:
    """This step's μ. It stays on the device, unless the kernel has summed on the host."""
    first, last = batches[0].states[0], batches[-1].states[-1]
    if not isinstance(first.get("k"), Tensor) or first["k"] is not last.get("k"):
        share_counter(options, states)
    k = first["k"]
    total = run.total(zip(batches, [Scalars(*each) for each in common], strict=True), k.device)
    if isinstance(total, float) and k.is_cpu:
        view = k.numpy()
        count = int(view) if total > 0 else 0
        view[()] = count + 1
        return count / (count + 3)
    k.mul_(total > 0)
    wide = any(batch.slot.dtype == torch.float64 for batch in batches) and k.device.type != "mps"
    steps = k.to(torch.float64 if wide else torch.float32)
    k.add_(1)
    return steps / (steps + 3)


def last_momentum(options: dict[str, Any], states: States) -> float:
    k = next((int(state["k"]) for state in _states(options, states) if "k" in state), 0)
    return max(k - 1, 0) / (k + 2)


_FIXED = rule_from("momentum", for_each_element(["x", "y", "z"]), propose)
_ADAPTIVE = _FIXED._replace(total=Total("alignment", alignment))
_RULES = {False: lambda group: _FIXED, True: lambda group: _ADAPTIVE}


def _is_adaptive(options: dict[str, Any]) -> bool:
    return isinstance(options["momentum"], str)


def _check_momentum(name: str, value: Any) -> None:
    if not isinstance(value, str):
        _MOMENTUM(name, value)
    elif value != "adaptive":
        raise ValueError(f'{name} must be a number in [0, 1], or "adaptive", not {value!r}')


class LieMomentum(FirstOrder):
    """Gradient descent with momentum, for rotations, poses, orthogonal and ordinary weights.

    This is the method of Campos, Martín de Diego and Torrente (2024). Let ∇φ be the gradient along
    the group, as a vector, and η = `lr`, μ = `momentum` and ε = `nesterov`. A step is::

        y' = −η ∇φ        z' = ε y'        x' = y' + μ (x + z' − z)
        R ← T(x') R   (right)        R ← R T(x')   (left)

    T makes a turn of the vector x'. On ordinary weights x' is simply added, and heavy ball then
    equals ``torch.optim.SGD`` at a constant `lr`. Unlike torch, we keep `lr` inside the velocity,
    and Nesterov's first step is a plain gradient step.

    An element, such as one rotation of a batch, is left as it was if its gradient is not finite,
    and is counted in ``state[p]["skipped"]``. One whose step is cut short is counted in
    ``state[p]["saturated"]``.

    Every option can be set for each param group, and is read at every step.

    Args:
        params: parameters, named parameters or param groups, as in torch.
        lr: the learning rate, which may be a tensor of one number. Short steps are as long as those
            of ``torch.optim.SGD``.
        momentum: a number in [0, 1], where 0 is plain gradient descent. With "adaptive", it rises
            towards 1 and restarts when the motion turns uphill. That does not suit minibatches.
        nesterov: Nesterov's method if true, Polyak's heavy ball if false.
        retraction: the rule T: "exp", "cayley" or "skew". At one `lr`, their short steps turn by
            angles in the ratio 1 : 4 : ½.
        trivialization: "right" remembers the momentum in the world frame, and "left" in the frame
            of the body that turns.
        manifold: the group that the parameters stay in: "so3", "so", "se3", "se2", "sim3",
            "stiefel", "stiefel_conv" or "unitary". For axis-angle vectors, quaternions and poses in
            one row, name the fields of the last dimension, as in "rotvec", "quat_wxyz",
            "xyz+rotvec" or "23*rotvec". A comma moves on to the next parameter, as in
            "rotvec, xyz". A dict declares by name, as in ``{"*.quats": "quat_wxyz"}``, and leaves
            the rest ordinary. None and "euclidean" mean ordinary weights. A
            ``geoopt.ManifoldParameter`` or a ``pypose.Parameter`` keeps its own group.
        weight_decay: an L2 penalty, on ordinary weights only.
        maximize: go uphill instead.
        translation_scale: multiplies `lr` for the translation of a pose.
        stabilize: how many steps pass before rounding errors are removed again. With None or 0,
            only the first step does so.
        fused: by default the step runs in a compiled kernel where there is one. With False it
            always runs in plain tensor ops. True asks for the kernel of the parameter's device, and
            "triton" for the Triton kernel. With either, it is an error if that kernel is missing.
        capturable: lets a step be captured in a CUDA graph, or compiled with ``fullgraph=True``,
            after one step outside. It takes ordinary weights and the groups that have a kernel, and
            holds for all param groups.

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
    _checks = COMMON | {"momentum": _check_momentum, "nesterov": FLAG}

    @torch_internals.never_traced
    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        momentum: float | Tensor | str = 0.9,
        *,
        nesterov: bool = True,
        retraction: str = "exp",
        trivialization: str = "right",
        manifold: Declaration = None,
        weight_decay: float = 0,
        maximize: bool = False,
        translation_scale: float = 1,
        stabilize: int | None = 4,
        fused: bool | str | None = None,
        capturable: bool = False,
    ) -> None:
        given = locals()
        super().__init__(params, {name: given[name] for name in self._checks}, capturable)

    def _rules(self, options: dict[str, Any]) -> Callable[[Group], Rule]:
        return _RULES[_is_adaptive(options)]

    def _validate(self, index: int, options: dict[str, Any]) -> None:
        super()._validate(index, options)
        if _is_adaptive(options) and counter_is_freed(options, self.state):
            raise ValueError(
                f"{Place(options, index)}: its state 'k' has lost its storage. Bring it back "
                "before the step"
            )

    def _scalars(self, index: int, batches: list[Batch]) -> list[Scalars]:
        options = self.param_groups[index]
        momentum, epsilon = options["momentum"], float(options["nesterov"])
        common = [common_scalars(options, batch.slot.group) for batch in batches]
        if _is_adaptive(options):
            momentum = _advance_the_counter(options, self.state, batches, common)
        else:
            momentum = single(momentum)
        return [Scalars(*fields, momentum, epsilon) for fields in common]  # type: ignore[call-arg]

    def _take_over(self, options: dict[str, Any], gathered: Gathered, view: View) -> list[Batch]:
        batches = super()._take_over(options, gathered, view)
        if _is_adaptive(options):
            share_counter(options, self.state)
        return batches

    def _figures(self, options: dict[str, Any]) -> dict[str, float]:
        if _is_adaptive(options):
            return {"momentum": last_momentum(options, self.state)}
        return {"momentum": float(options["momentum"])}

    def _last_step(
        self, options: dict[str, Any], group: Group, point: Tensor, state: State
    ) -> Tensor:
        return local(state["x"])
