"""Decides how much to damp the Gauss–Newton matrix, and when to factor it anew.

It goes by the line searches alone, and never by the clock, so that a run can be repeated.
"""

from __future__ import annotations

import math

from .line_search import Sample

# In roundings. Less would magnify the gradient's rounding along a direction that nothing measures.
LEAST_DAMPING = 16
_FIRST_IF_UNDERDETERMINED, _SLIGHT = 1e-4, 1e-8
# A step that is cut to less than this share says that the matrix is wrong.
_SHORT = 0.9
# A step that takes more than this share off the loss has moved the Jacobians too. Those of barely
# determined elements move sooner.
_LARGE_REDUCTION, _LARGE_IF_UNDERDETERMINED = 0.02, 1e-3
# From this many iterations, an old matrix stays only while each gains a tenth of the one before.
_OLD, _FAST = 3, 0.1


class Damping:
    """Marquardt's rule: ten times more after a step that fails, and ten times less otherwise."""

    def __init__(self, eps: float, is_underdetermined: bool) -> None:
        self._least = LEAST_DAMPING * eps
        self._large_reduction = (
            _LARGE_IF_UNDERDETERMINED if is_underdetermined else _LARGE_REDUCTION
        )
        self.value = max(self._least, _FIRST_IF_UNDERDETERMINED if is_underdetermined else 0)
        #: Whether the matrix should be factored before the next iteration.
        self.is_due = False
        self._age = 0  # the iterations since it was
        self._last_reduction = math.inf

    @property
    def is_slight(self) -> bool:
        return self.value < _SLIGHT

    @property
    def is_new(self) -> bool:
        """Whether no iteration has used the matrix yet."""
        return self._age == 0

    def note_factored(self) -> None:
        self._age, self.is_due = 0, False

    def note_indefinite(self) -> None:
        """Rounding has left a pivot that is not positive."""
        self.value *= 100

    def note_search(self, start: Sample, found: Sample) -> None:
        reduction, short = start.loss - found.loss, found.length < _SHORT
        eased = False
        if self._age == 0 and short:
            self.value = min(1, max(10 * self.value, _SLIGHT))
        elif self._age == 0:
            # Along a parabola there is nothing to fear, and damping only hides the soft directions.
            eased = _is_parabola(start, found) and self.value > self._least
            self.value = max(self._least, self.value / (1e4 if eased else 10))
        self._age += 1
        moved_far = reduction > self._large_reduction * abs(found.loss)
        slow = self._age >= _OLD and reduction > _FAST * self._last_reduction
        self.is_due = short or eased or moved_far or slow
        self._last_reduction = reduction


def _is_parabola(start: Sample, end: Sample) -> bool:
    by_slopes = -(start.slope + end.slope) / 2 * end.length
    return math.isclose(start.loss - end.loss, by_slopes, rel_tol=1e-3)
