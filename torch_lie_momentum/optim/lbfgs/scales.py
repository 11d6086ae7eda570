"""A scale for each entry of a flat vector: its typical inverse curvature, from the secants."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .product import Segment
from .secants import Operator, Pair

_DECAY = 0.9  # of the weight of a pair, with each newer one
# Where all entries are alike, the logarithms of their estimates still have about this variance.
_CHANCE_VARIANCE = 0.3


class Scales:
    """√(Σs²/Σy²) for each entry, where each pair has the weight 1/⟨s, y⟩.

    Those estimates are noisy. So within a segment, their logarithms are drawn towards their mean, by
    the share of their variance that chance explains, as in James and Stein's estimator (1961).
    """

    def __init__(self, segments: Sequence[Segment], pairs: Sequence[Pair]) -> None:
        self._segments, self._sizes = segments, [segment.size for segment in segments]
        self._sums: tuple[Tensor, Tensor] | None = None
        for pair in pairs:
            self.add(pair)

    def add(self, pair: Pair) -> None:
        if self._sums is None:
            self._sums = torch.zeros_like(pair.step), torch.zeros_like(pair.change)
        for total, vector in zip(self._sums, (pair.step, pair.change), strict=True):
            weighted = vector / math.sqrt(pair.curvature)
            total.mul_(_DECAY).addcmul_(weighted, weighted)

    def operator(self) -> Operator | None:
        """None while there is no pair."""
        if self._sums is None:
            return None
        logs = torch.div(*self._sums).log_().mul_(0.5)
        runs = logs.split(self._sizes) if len(self._sizes) > 1 else [logs]
        means = [_shrink(run, segment) for run, segment in zip(runs, self._segments, strict=True)]
        # A segment that has not moved yet takes the smallest scale.
        least = min(filter(math.isfinite, means), default=0.0)
        for run, mean in zip(runs, means, strict=True):
            if not math.isfinite(mean):
                run.fill_(least)
        return logs.exp_().mul


def _shrink(logs: Tensor, segment: Segment) -> float:
    """In place. Returns their mean, which is NaN if none is known."""
    mean = logs.mean().item()
    if not math.isfinite(mean):
        mean = logs.nan_to_num_(math.nan, math.nan, math.nan).nanmean().item()
        logs.nan_to_num_(mean)
    variance = torch.dot(logs.sub_(mean), logs).item() / len(logs)
    # A user's metric may mix the entries, and then only a common scale is sure to lead downhill.
    believed = 1 - _CHANCE_VARIANCE / variance if variance > _CHANCE_VARIANCE else 0
    logs.mul_(0 if segment.custom else believed).add_(mean)
    return mean
