"""A param group of LieLBFGS, which has no `lr` but is often asked for one."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any


class ParamGroup(dict[str, Any]):
    """``group["lr"]`` is 1, as in ``torch.optim.LBFGS``, for monitors such as Lightning's.

    It is no real key, as a distributed checkpoint loads only if it holds every key of the live
    param group, and stored ones have no `lr`.
    """

    def __missing__(self, key: str) -> float:
        if key != "lr":
            raise KeyError(key)
        return 1.0

    def __reduce__(self) -> tuple[Any, ...]:
        """As a class that ``torch.load(weights_only=True)`` accepts."""
        return OrderedDict, (), None, None, iter(self.items())
