"""Every private name of torch that the package uses, each with a public fallback.

The private names are quicker. A torch that lacks one makes steps slower, and leaves them right.
"""

from __future__ import annotations

import functools
import inspect
import traceback
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim import optimizer as optimizer_module
from torch.optim.lr_scheduler import LRScheduler


def _find(path: str, fallback: Any = None, root: Any = torch) -> Any:
    try:
        return functools.reduce(getattr, path.split("."), root)
    except AttributeError:
        return fallback


#: ``inference_mode(True)`` is a context.
inference_mode: Callable[[bool], AbstractContextManager[Any]] = _find(
    "_C._InferenceMode", torch.inference_mode
)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def never_traced(function: _Function) -> _Function:
    """Keeps it out of torch.compile. The public decorator imports the compiler."""
    return _find("_disable_dynamo", torch.compiler.disable)(function)


#: The module that is loaded once anything has been compiled.
COMPILER = "torch._dynamo"

#: The shared library through which torch's OpenMP runtime is found, or None.
library_path: str | None = _find("_C.__file__")


def _has_no_memory(tensor: Tensor) -> bool:
    try:
        return tensor.untyped_storage().device.type == "meta"
    except RuntimeError:  # it is sparse, or wraps another tensor
        return False


is_fake: Callable[[Tensor], bool] = _find("_subclasses.fake_tensor.is_fake", _has_no_memory)


# Whether a transform, or a mode, must see each op. Where torch no longer tells, they may.
in_a_transform: Callable[[], bool] = _find("_C._are_functorch_transforms_active", lambda: True)
in_a_dispatch_mode: Callable[[], bool] = _find(
    "utils._python_dispatch.is_in_torch_dispatch_mode", lambda: True
)


def is_out_of_memory(error: BaseException) -> bool:
    """On the CPU, torch raises a plain RuntimeError."""
    return isinstance(error, torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)


def version_of(tensor: Tensor) -> object:
    """It changes with each edit of a tensor or its views. Where torch no longer tells, always."""
    return getattr(tensor, "_version", object())


# The nodes of autograd's graph.


def marks_a_missing_derivative(node: Any) -> bool:
    """`once_differentiable` leaves such a node. On Windows its name starts with "struct"."""
    return node.name().endswith("torch::autograd::Error")


def function_name(node: Any) -> str | None:
    """That of the autograd Function, written in Python, whose backward it is."""
    is_in_python = isinstance(node, torch.autograd.function.BackwardCFunction)
    return type(node).__name__.removesuffix("Backward") if is_in_python else None


# One op for a list of tensors.


def _copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def _add_each(targets: Sequence[Tensor], terms: Sequence[Tensor | int]) -> None:
    for target, term in zip(targets, terms, strict=True):
        target.add_(term)


def _norm_each(tensors: Sequence[Tensor], order: float) -> list[Tensor]:
    return [torch.linalg.vector_norm(tensor, order) for tensor in tensors]


copy_each = _find("_foreach_copy_", _copy_each)
add_each = _find("_foreach_add_", _add_each)
norm_each = _find("_foreach_norm", _norm_each)


# Whether tensors still have their class, device, dtype, shape, strides and lazy signs.

FormCheck = Callable[[Sequence[Tensor]], bool]

_TensorGuards = _find("_C._dynamo.guards.TensorGuards")
_ForceKeys = _find("_C._ForceDispatchKeyGuard")
_KeySet = _find("_C.DispatchKeySet")
_NO_KEY = _find("_C.DispatchKey.Undefined")


def _check_by_guards(tensors: Sequence[Tensor]) -> FormCheck:
    """The check that torch.compile runs, in C++."""
    # Without this, the guards take a change of autocast or of a dispatch mode for one of a tensor.
    no_keys = _KeySet(_NO_KEY)
    with _ForceKeys(no_keys, no_keys):
        guards = _TensorGuards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None)

    def check(now: Sequence[Tensor]) -> bool:
        with _ForceKeys(no_keys, no_keys):
            return guards.check(*now)

    return check


def _form(tensor: Any) -> tuple[Any, ...] | None:
    if not isinstance(tensor, Tensor) or tensor.layout is not torch.strided:
        return None
    signs = tensor.is_neg(), tensor.is_conj()
    return type(tensor), tensor.device, tensor.dtype, tensor.shape, tensor.stride(), signs


def _check_in_python(tensors: Sequence[Tensor]) -> FormCheck:
    forms = [*map(_form, tensors)]
    return lambda now: [*map(_form, now)] == forms


def _guards_work() -> bool:
    """Their signature and their meaning may change, as well as their name."""
    square = torch.empty(2, 2, device="cpu")
    try:
        check = _check_by_guards([square])
        others = square.T, square[:1], square.view(torch.int32)
        return check([square]) and not any(check([other]) for other in others)
    except Exception:
        return False


#: Takes dense tensors, and holds none of them. Its result takes as many tensors.
form_check = _check_by_guards if _guards_work() else _check_in_python


# The precision of float32 matmuls, by backend and op. From torch 2.9.

_PUBLIC_PRECISIONS = {
    ("generic", "all"): "backends",
    ("cuda", "all"): "backends.cudnn",
    ("cuda", "matmul"): "backends.cuda.matmul",
    ("mkldnn", "all"): "backends.mkldnn",
    ("mkldnn", "matmul"): "backends.mkldnn.matmul",
}


def _read_precision(backend: str, op: str) -> str:
    return _find(_PUBLIC_PRECISIONS[backend, op]).fp32_precision


def _write_precision(backend: str, op: str, value: str) -> None:
    if (backend, op) != ("mkldnn", "all"):  # whose public setter writes the generic setting
        _find(_PUBLIC_PRECISIONS[backend, op]).fp32_precision = value


has_backend_precisions = hasattr(torch.backends, "fp32_precision")
read_precision = _find("_C._get_fp32_precision_getter", _read_precision)
write_precision = _find("_C._set_fp32_precision_setter", _write_precision)


# What optimizers, schedulers and FSDP1 keep on their objects.

# Where torch no longer tells, a step counts as watched.
_global_pre_hooks = _find("_global_optimizer_pre_hooks", True, optimizer_module)
_global_post_hooks = _find("_global_optimizer_post_hooks", True, optimizer_module)
_is_profiling = _find("autograd._profiler_enabled", lambda: True)


def step_is_watched(optimizer: Optimizer) -> bool:
    """Whether a hook or the profiler may want to see the optimizer's step."""
    return bool(
        getattr(optimizer, "_optimizer_step_pre_hooks", True)
        or getattr(optimizer, "_optimizer_step_post_hooks", True)
        or _global_pre_hooks
        or _global_post_hooks
        or _is_profiling()
    )


class TellsOfGradScaler:
    """GradScaler leaves the unscaling to such an optimizer, and marks it during a step."""

    _step_supports_amp_scaling = True

    def _take_scaler_marks(self) -> bool:
        """Whether GradScaler is making this call. It would not remove its marks after an error."""
        marks = [vars(self).pop(name, None) for name in ("grad_scale", "found_inf")]
        return any(mark is not None for mark in marks)


def set_step_count(schedule: LRScheduler, count: int) -> None:
    """It only decides whether torch warns that a schedule was stepped before its optimizer."""
    vars(schedule)["_step_count"] = count


def set_last_lr(schedule: LRScheduler, lrs: list[float | Tensor]) -> None:
    """What ``get_last_lr()`` gives until the schedule's next step."""
    vars(schedule)["_last_lr"] = lrs


def is_fsdp1_view(param: Tensor) -> bool:
    """Without this mark, such a view is still refused, for its flat shape."""
    return getattr(param, "_fsdp_flattened", False)


def orthogonal_map(parametrization: torch.nn.Module) -> str | None:
    """Its name, if it is that of ``parametrizations.orthogonal``, whose class is private."""
    return getattr(getattr(parametrization, "orthogonal_map", None), "name", None)


def is_within_zero() -> bool:
    """Whether torch's ZeroRedundancyOptimizer is a caller, so that we see one rank's share."""
    frames = traceback.walk_stack(inspect.currentframe())
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    return any(module.endswith(".zero_redundancy_optimizer") for module in modules)
