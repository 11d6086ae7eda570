"""Strategies (η, μ) from the coefficients of the paper's discrete Lagrangian."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ..common import torch_internals
from . import checkpoint
from .options import NOT_NEGATIVE

Coefficients = Callable[[int], float] | Sequence[float]

# Each optimizer's momenta from before any schedule was built on it, until one takes a step.
_unscheduled: weakref.WeakKeyDictionary[Optimizer, list[Any]] = weakref.WeakKeyDictionary()


class LagrangianSchedule(LRScheduler):
    """Sets `lr` and `momentum` from the Lagrangian ½ aₖ ‖ξ‖² − b⁻ₖ φ(w₀) − b⁺ₖ₊₁ φ(w₁)::

        momentum = a[k − 1] / a[k]        lr = (b_minus[k] + b_plus[k]) / a[k]

    The optimizer's k-th step uses index k, from 1, as in the paper. Call ``step()`` after each
    ``optimizer.step()``. The state dict does not hold the three sequences, so pass them again to
    resume. Most users want `polynomial` or `exponential`, which choose the sequences for you.

    Args:
        optimizer: a `LieMomentum`. Its own `lr` is used only by `polynomial` and `exponential`.
        a: a sequence, or a function of k, that is positive and never falls. Terms too large for a
            float may be ``int`` or ``Fraction``: only their ratios are rounded.
        b_minus: likewise a sequence or a function, for the loss at the start of a step.
        b_plus: the same for the loss at its end.
        last_epoch: as in torch.
    """

    # The param group as it last wrote to it. Loading an optimizer replaces its param groups.
    _written: dict[str, Any] | None = None

    def __init__(
        self,
        optimizer: Optimizer,
        a: Coefficients,
        b_minus: Coefficients,
        b_plus: Coefficients,
        last_epoch: int = -1,
    ) -> None:
        self._start(optimizer, None, (a, b_minus, b_plus), last_epoch)

    @classmethod
    def polynomial(cls, optimizer: Optimizer, power: float = 3) -> LagrangianSchedule:
        """A momentum that rises as about 1 − `power`/k. The default is Nesterov's own schedule.

        With n = `power`, momentum = ((k − 1)ⁿ + kⁿ)/(kⁿ + (k + 1)ⁿ), and the optimizer's `lr` is
        multiplied by 2kⁿ/(kⁿ + (k + 1)ⁿ). That is the trapezoid rule on the Lagrangian
        tⁿ (½ ‖ẋ‖² − φ), with `lr` as the square of the time step.
        """
        return cls._preset_of(optimizer, "polynomial", "power", power)

    @classmethod
    def exponential(cls, optimizer: Optimizer, rate: float = 0.1) -> LagrangianSchedule:
        """A constant momentum of exp(−`rate`).

        The optimizer's `lr` is multiplied by 2/(1 + exp(rate)). That is the rule of `polynomial`,
        with the weight exp(rate × k) in place of tⁿ.
        """
        return cls._preset_of(optimizer, "exponential", "rate", rate)

    @classmethod
    def _preset_of(
        cls, optimizer: Optimizer, preset: str, name: str, value: float
    ) -> LagrangianSchedule:
        NOT_NEGATIVE(name, value)
        schedule = cls.__new__(cls)
        schedule._start(optimizer, (preset, float(value)), (), -1)
        return schedule

    def _start(
        self,
        optimizer: Optimizer,
        preset: tuple[str, float] | None,
        sequences: tuple[Any, ...],
        last_epoch: int,
    ) -> None:
        if "momentum" not in getattr(optimizer, "defaults", ()):
            raise TypeError(f"{type(optimizer).__name__} has no momentum to set. Use LieMomentum")
        self._preset, self._sequences = preset, sequences
        self._strategy(last_epoch + 2)  # raises before the optimizer is touched
        momenta = [group["momentum"] for group in optimizer.param_groups]
        _unscheduled.setdefault(optimizer, momenta)
        super().__init__(optimizer, last_epoch)

    def __setattr__(self, name: str, value: Any) -> None:
        # This is how SequentialLR takes back the step of each constructor. It restores lr alone.
        if name == "last_epoch" and value == -1 and self.__dict__.get(name) == 0:
            momenta = _unscheduled.pop(self.optimizer, [])
            for group, momentum in zip(self.optimizer.param_groups, momenta, strict=False):
                group["momentum"] = momentum
        super().__setattr__(name, value)

    def _strategy(self, k: int) -> tuple[float, float]:
        """η, or for a preset its factor, and μ. The presets use ratios, which cannot overflow."""
        if self._preset is None:
            return self._from_sequences(k)
        name, value = self._preset
        if name == "polynomial":
            before, now = ((k - 1) / k) ** value, (k / (k + 1)) ** value
        else:
            before = now = math.exp(-value)
        return 2 * now / (1 + now), now * (1 + before) / (1 + now)

    def _from_sequences(self, k: int) -> tuple[float, float]:
        last = min((len(s) - 1 for s in self._sequences if not callable(s)), default=k)
        # A training loop steps its schedule once more after the optimizer's last step.
        if k > last + 1 or last < 1:
            raise ValueError(f"step {k} needs the coefficients at index {k}; they end at {last}")
        k = min(k, last)
        a, b_minus, b_plus = (s if callable(s) else s.__getitem__ for s in self._sequences)
        try:
            earlier, weight = a(k - 1), a(k)
            lr, momentum = float((b_minus(k) + b_plus(k)) / weight), float(earlier / weight)
        except ArithmeticError as error:
            raise ValueError(f"the coefficients at index {k} have no ratio: {error}") from None
        if not (0 < weight < math.inf and 0 <= momentum <= 1 and 0 <= lr < math.inf):
            raise ValueError(
                f"the coefficients at index {k} give lr {lr} and momentum {momentum}. They must "
                "be finite, with a positive and never falling, and b_minus + b_plus >= 0"
            )
        return lr, momentum

    def get_lr(self) -> list[float | Tensor]:
        """Like torch's cyclic schedulers, this also sets the momentum."""
        lrs, momentum = self._lrs(), self._strategy(self.last_epoch + 1)[1]
        for group in self.optimizer.param_groups:
            group["momentum"] = momentum
        self._written = self.optimizer.param_groups[0]
        if self.last_epoch > 0:
            _unscheduled.pop(self.optimizer, None)
        return lrs

    def _lrs(self) -> list[float | Tensor]:
        lr, _ = self._strategy(max(self.last_epoch, 0) + 1)
        return [lr if self._preset is None else base * lr for base in self.base_lrs]

    def state_dict(self) -> dict[str, Any]:
        return checkpoint.stamp("LagrangianSchedule") | {
            "preset": self._preset,
            "last_epoch": self.last_epoch,
            "base_lrs": list(self.base_lrs),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume, and set the optimizer's `lr` and `momentum` to those of the saved step.

        An optimizer that has just been loaded has its own, which another schedule may have set.
        """
        checkpoint.check_format(state_dict, "LagrangianSchedule")
        preset, base_lrs = state_dict["preset"], list(state_dict["base_lrs"])
        if preset is None and not self._sequences:
            raise ValueError("the state is from the user's own sequences. Build it with them again")
        if len(base_lrs) != len(self.base_lrs):
            raise ValueError(
                f"the state is for {len(base_lrs)} param groups, not {len(self.base_lrs)}"
            )
        epoch = state_dict["last_epoch"]  # −1 before its turn in a SequentialLR
        if preset is None:
            self._from_sequences(max(epoch, 0) + 1)
        self._preset, self.base_lrs = preset and tuple(preset), base_lrs
        loaded = self._written is not None and self._written is not self.optimizer.param_groups[0]
        if epoch < 0 or loaded:
            vars(self)["last_epoch"] = epoch
            torch_internals.set_last_lr(self, self._lrs())
            self._written = self.optimizer.param_groups[0]
        else:
            vars(self)["last_epoch"] = epoch - 1
            torch_internals.set_step_count(self, 0)
            self.step()
        torch_internals.set_step_count(self, epoch + 1)
