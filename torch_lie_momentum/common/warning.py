"""Warnings that point at the user's own line."""

from __future__ import annotations

import inspect
import traceback
import warnings

_LIBRARIES = ("torch", __name__.partition(".")[0])


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """How many frames of ours and of torch's lie between depends on the call."""
    packages = (
        frame.f_globals.get("__name__", "").partition(".")[0]
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    )
    depth = next((i for i, package in enumerate(packages) if package not in _LIBRARIES), 1)
    warnings.warn(message, category, stacklevel=depth + 1)
