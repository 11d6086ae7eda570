"""Evaluates the formulas behind `so3`, `se2`, `se3` and `sim3`, on a kernel or in tensor ops.

`dispatch` chooses the path. `fused` runs a kernel, over a batch that `batch_table` has laid
out, and `self_test` holds a Triton kernel to the `tensor_forms` first.
"""

from .dispatch import evaluate

__all__ = ["evaluate"]
