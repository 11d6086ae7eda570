"""Levenberg and Marquardt's method as an optimizer. Its maths is in `least_squares`.

The `optimizer` starts a `run` of the iterations, and keeps their `memory` in its state.
"""

from .optimizer import LieLeastSquares

__all__ = ["LieLeastSquares"]
