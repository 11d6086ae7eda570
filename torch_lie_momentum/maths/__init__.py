"""Evaluates the formulas behind `so3`, `se2`, `se3` and `sim3`, on a kernel or in tensor ops.

`dispatch` chooses the path: `fused` runs a kernel, and `tensor_forms` does without.
"""

from .dispatch import evaluate

__all__ = ["evaluate"]
