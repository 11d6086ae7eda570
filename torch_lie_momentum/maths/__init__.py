"""Evaluates the formulas behind `so3`, `se3` and `sim3`, on a kernel or in tensor ops.

`dispatch` chooses the path. `fused` runs a kernel, over a batch that `tables` has laid out, and
`probe` holds a Triton kernel to the `tensor_forms` first.
"""

from .dispatch import evaluate

__all__ = ["evaluate"]
