"""Sends a formula to its kernel, if it recognises all about the call, or else to its tensor form.

The choice depends on the call alone, so that a resumed run stays bit-identical.
"""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import handle_torch_function, has_torch_function

from ..common import torch_internals
from ..compiler import loading, memory
from ..kernels.launch import CpuFormula, TritonFormula
from ..kernels.variants import Pass
from . import fused, tensor_forms
from .fused import Shape, table_of


class _RecordingFlag(threading.local):
    is_on = False


recording = _RecordingFlag()

_DTYPES = {torch.float32: "float32", torch.float64: "float64"}
# With no gradient, fewer elements than this are not worth loading a compiler.
_WORTH_A_COMPILER = 4096


def evaluate(name: str, *inputs: Tensor) -> Tensor:
    if torch.compiler.is_compiling():
        return tensor_forms.evaluate(name, *inputs)
    if recording.is_on and has_torch_function(inputs):
        return handle_torch_function(evaluate, inputs, name, *inputs)
    if not _recognised(inputs):
        return tensor_forms.evaluate(name, *inputs)
    first, last = inputs[0], inputs[-1]  # there are at most two
    call = _call(name, first.dtype, first.device, *[tensor.shape for tensor in inputs])
    if (first.requires_grad or last.requires_grad) and torch.is_grad_enabled():
        return _Fused.apply(call, *inputs)
    if call.is_large and (kernel := call.kernel()):
        return fused.forward(kernel, call.table, inputs)
    return tensor_forms.evaluate(name, *inputs)


def _recognised(tensors: Sequence[Tensor]) -> bool:
    """Plain, not empty, and alike in dtype and device, outside any trace or transform."""
    if torch.jit.is_tracing() or torch_internals.in_a_transform():
        return False
    first = tensors[0]
    for tensor in tensors:
        if not (memory.passes(tensor, contiguous=False) and tensor.numel()):
            return False
        if tensor is not first and (tensor.dtype != first.dtype or tensor.device != first.device):
            return False
        if unpack_dual(tensor).tangent is not None:
            return False
    return first.dtype in _DTYPES and (first.is_cpu or first.is_cuda)


class _FormulaCall:
    """All that follows from a call's shapes, dtype and device, which is worked out once."""

    def __init__(self, name: str, dtype: torch.dtype, device: torch.device, *shapes: Shape) -> None:
        self.name, self.shapes, self.table = name, shapes, table_of(name, shapes)
        self.is_large = math.prod(self.table.batch) >= _WORTH_A_COMPILER
        widths = tuple(math.prod(operand.element) for operand in self.table.operands)
        self._forward = Pass(name, _DTYPES[dtype], widths, self.table.shared)
        self._device = device
        self._kernels: dict[tuple[bool, ...] | None, Any] = {}

    def kernel(self, wanted: tuple[bool, ...] | None = None) -> Any:
        """The forward one, or the backward one for the `wanted` gradients, or None."""
        if torch_internals.in_a_dispatch_mode():
            return None
        if wanted not in self._kernels:
            variant = self._forward
            if wanted is not None:
                variant = variant._replace(wanted=wanted, backward=True)
            if (kernel := _load(variant, self._device)) is None:
                return None
            self._kernels[wanted] = kernel
        return self._kernels[wanted]


_call = functools.lru_cache(maxsize=1024)(_FormulaCall)


def _load(variant: Pass, device: torch.device) -> Any:
    triton = device.type in loading.TRITON_DEVICES

    def make() -> Any:
        if not triton:
            return CpuFormula(variant)
        kernel = TritonFormula(variant, device)
        fused.self_test(kernel, variant, device)
        return kernel

    key = variant, device
    capturing = device.type == "cuda" and torch.cuda.is_current_stream_capturing()
    if capturing and not loading.is_loaded(key, triton):  # a self-test cannot run in a CUDA graph
        return None
    return loading.load_or_warn(key, triton, make)


class _Fused(torch.autograd.Function):
    """A formula as one op of autograd.

    It saves only its inputs. The backward pass works out again what it needs.

    That holds without a kernel too, as `checkpoint` wants the same tensors saved both times, and
    a mode such as FlopCounterMode may be on for only one of them.
    """

    @staticmethod
    def forward(ctx: Any, call: _FormulaCall, *inputs: Tensor) -> Tensor:
        ctx.call = call
        ctx.save_for_backward(*inputs)
        if kernel := call.kernel():
            return fused.forward(kernel, call.table, inputs)
        # Autograd would not let the user change a view in place.
        return tensor_forms.evaluate(call.name, *inputs).clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        call, inputs, wanted = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[1:]
        _check_shapes(call, inputs)
        # With gradients enabled, this pass will itself be differentiated.
        plain = not (torch.is_grad_enabled() or torch.compiler.is_compiling())
        if plain and _recognised([seed, *inputs]) and (kernel := call.kernel(wanted)):
            return None, *fused.backward(kernel, call.table, inputs, seed, wanted)
        if any(map(memory.overruns, inputs)):
            raise RuntimeError(f"an input of {call.name} lost its storage before the backward pass")
        return None, *tensor_forms.gradients(call.name, inputs, seed, wanted)


def _check_shapes(call: _FormulaCall, inputs: Sequence[Tensor]) -> None:
    """Autograd notices a change in place, but none of ``.data``."""
    for tensor, shape in zip(inputs, call.shapes, strict=True):
        if tensor.shape != shape:
            raise RuntimeError(
                f"an input of {call.name} had the shape {tuple(shape)} in the forward pass, and "
                f"has {tuple(tensor.shape)} in the backward pass"
            )
