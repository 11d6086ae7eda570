"""How much of a problem's loss, and of its gradient, rounding hides, in any units."""

from __future__ import annotations

from ..kernels.lanes import Values, choose
from .backend import Backend
from .model import Model
from .trust_region import MARGIN

# A step of fewer roundings than this is not taken. It would only add round-off to a tight
# prior's residual, which would then hide every other gain.
_LEAST_STEP = 2
# An entry of the Jacobian is off by a few roundings, and a long sum of them by more, in float64.
_OF_A_DERIVATIVE, _OF_A_SUM = 4, 1e-13


class Rounding:
    def __init__(self, backend: Backend, model: Model, units: Values) -> None:
        """`units` has, for each unknown, the diagonal that its column is rounded like."""
        self._backend, self._model = backend, model
        eps = backend.precision.eps.maximum(backend.precision.loss_eps)
        self._length = (2 * model.squares).sqrt()  # of the errors
        # Of their squares, the share in a typical error of each unknown's. A stiff one is tiny.
        shares = model.scatter / model.diagonal / backend.spread(2 * model.squares)
        self._shares = choose(shares > 0, shares.clamp_max(1), 0).maximum(backend.spread(eps * eps))
        self._resolutions = model.magnitudes * backend.unknowns.eps
        terms = (units * self._shares).sqrt() * backend.spread(self._length)
        self._of_slopes = terms * backend.spread(_OF_A_DERIVATIVE * eps)
        #: For each unknown, a bound on the rounding of its slope.
        self.of_gradient = self._of_slopes + terms * _OF_A_SUM

    def of_loss(self, moves: Values) -> Values:
        """From rounding the unknowns that move. It changes each error by a random amount."""
        total = self._backend.total
        changes = choose(moves, self._model.diagonal * self._resolutions.square(), 0)
        return total(changes) / 2 + self._length * total(changes * self._shares).sqrt()

    def of_function(self) -> Values:
        """The most that may be hidden. Errors that vanish are differences of constants too.

        Those may be far larger than the unknowns, so a quarter of the digits may be lost.
        """
        backend = self._backend
        changes = choose(
            backend.unknowns.free, self._model.diagonal * self._resolutions.square(), 0
        )
        in_differences = backend.total(changes) / backend.precision.eps.sqrt()
        return (MARGIN * self.of_loss(backend.unknowns.free)).maximum(in_differences)

    def of_slope(self, step: Values) -> Values:
        """The slope that the Jacobian's own rounding gives a step, even along a free direction."""
        return self._backend.total((self._of_slopes * step).square()).sqrt()


def in_roundings(backend: Backend, gradient: Values, rounding: Values) -> Values:
    """For each problem, the length of a gradient in units of `Rounding.of_gradient`."""
    return backend.total(choose(rounding > 0, gradient / rounding, 0).square()).sqrt()


def without_round_off(backend: Backend, model: Model, step: Values) -> Values:
    unknowns = backend.unknowns
    is_taken = unknowns.free & (abs(step) > _LEAST_STEP * model.magnitudes * unknowns.eps)
    return choose(is_taken, step, 0)
