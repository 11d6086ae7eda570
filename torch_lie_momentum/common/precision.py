"""The precision that a step, and the geometry around it, is computed in."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import starmap
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor

from . import torch_internals

_Function = TypeVar("_Function", bound=Callable[..., Any])
_HALVES = (torch.float16, torch.bfloat16)
_REDUCED = {"tf32", "bf16"}
_MATMULS = [("cuda", "matmul"), ("mkldnn", "matmul")]
_PARENTS = [("generic", "all"), ("cuda", "all"), ("mkldnn", "all")]
_has_autocast = functools.cache(torch.amp.is_autocast_available)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float32)


def widened(function: _Function) -> _Function:
    """Computes in float32 what comes in half precision, where a derivative soon overflows."""

    @functools.wraps(function)
    def in_float32(*args: Any, **kwargs: Any) -> Any:
        if args and isinstance(args[0], Tensor) and args[0].dtype not in _HALVES:
            return function(*args, **kwargs)
        dtypes = [value.dtype for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        if not dtypes or any(dtype is not dtypes[0] or dtype not in _HALVES for dtype in dtypes):
            return function(*args, **kwargs)
        wide_kwargs = {name: _as_float32(value) for name, value in kwargs.items()}
        return function(*map(_as_float32, args), **wide_kwargs).to(dtypes[0])

    return cast(_Function, in_float32)


def _as_float32(value: Any) -> Any:
    return value.float() if isinstance(value, Tensor) else value


class exact_matmuls:
    """Suspends autocast, and TF32 or bfloat16 inside float32 matmuls.

    The second setting belongs to the process, so the last thread to leave puts it back.
    """

    _lock = threading.Lock()
    #: An entry for each context that is open. Only the first can have anything to restore.
    _users: ClassVar[list[ExitStack | None]] = []

    def __init__(self, device: torch.device) -> None:
        kind = device.type
        enabled = _has_autocast(kind) and torch.is_autocast_enabled(kind)
        self._autocast = torch.autocast(kind, enabled=False) if enabled else None

    def __enter__(self) -> None:
        self._join()
        if self._autocast:
            self._autocast.__enter__()

    def __exit__(self, *exception: Any) -> None:
        if self._autocast:
            self._autocast.__exit__(*exception)
        self._leave()

    @classmethod
    @contextmanager
    def paused(cls) -> Iterator[None]:
        """Within one that is open, the user's TF32 setting holds again. Autocast stays off.

        Matmuls stay exact while any other is open, as in another thread.
        """
        cls._leave()
        try:
            yield
        finally:
            cls._join()

    @classmethod
    def _join(cls) -> None:
        with cls._lock:
            restore = ExitStack() if not cls._users and _is_reduced() else None
            if restore:
                _raise_matmul_precision(restore)
            cls._users.append(restore)

    @classmethod
    def _leave(cls) -> None:
        with cls._lock:
            if restore := cls._users.pop():
                restore.close()


class full_precision:
    """As `exact_matmuls`, for a user's code, which may rely on autocast to mix dtypes.

    So autocast stays on, and casts to float32.
    """

    def __init__(self, devices: Iterable[torch.device]) -> None:
        kinds = {"cpu", "cuda", *(device.type for device in devices)}
        enabled = [
            kind for kind in kinds if _has_autocast(kind) and torch.is_autocast_enabled(kind)
        ]
        self._dtypes = {kind: torch.get_autocast_dtype(kind) for kind in enabled}

    def __enter__(self) -> None:
        exact_matmuls._join()
        for kind in self._dtypes:
            torch.set_autocast_dtype(kind, torch.float32)

    def __exit__(self, *exception: Any) -> None:
        for kind, dtype in self._dtypes.items():
            torch.set_autocast_dtype(kind, dtype)
        exact_matmuls._leave()


def exact(function: _Function) -> _Function:
    """Runs `function` under `exact_matmuls`, on the device of its first tensor."""

    @functools.wraps(function)
    def shielded(*args: Any, **kwargs: Any) -> Any:
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        device = tensors[0].device if tensors else torch.get_default_device()
        # A graph can hold a change of autocast, but not one of the process's settings.
        traced = torch.compiler.is_compiling()
        with torch.autocast(device.type, enabled=False) if traced else exact_matmuls(device):
            return function(*args, **kwargs)

    return cast(_Function, shielded)


def _is_reduced() -> bool:
    if not torch_internals.has_backend_precisions:
        return torch.get_float32_matmul_precision() != "highest"
    return not _REDUCED.isdisjoint(starmap(torch_internals.read_precision, _MATMULS))


def _raise_matmul_precision(restore: ExitStack) -> None:
    """From torch 2.9 there is an old setting and a new one for each backend, which must agree.

    Reading `allow_tf32` raises while they do not, and TunableOp reads it within a matmul.
    """
    if not torch_internals.has_backend_precisions:
        _raise_old_setting(restore)
        return
    # Restoring the old setting writes the new ones too, so theirs are restored after it.
    for (backend, op), own in _own_settings().items():
        restore.callback(torch_internals.write_precision, backend, op, own)
    with suppress(RuntimeError):  # it cannot be read if the user has set the new ones
        _raise_old_setting(restore)
    for key in _MATMULS:
        torch_internals.write_precision(*key, "ieee")
    _raise_old_setting(restore)


def _raise_old_setting(restore: ExitStack) -> None:
    precision = torch.get_float32_matmul_precision()
    if precision != "highest":
        restore.callback(torch.set_float32_matmul_precision, precision)
        torch.set_float32_matmul_precision("highest")


def _own_settings() -> dict[tuple[str, str], str]:
    """Reading a setting shows what it inherits. With its parents cleared, it shows its own."""
    with ExitStack() as parents:
        for backend, op in _PARENTS:
            if (own := torch_internals.read_precision(backend, op)) != "none":
                parents.callback(torch_internals.write_precision, backend, op, own)
                torch_internals.write_precision(backend, op, "none")
        return {key: torch_internals.read_precision(*key) for key in _MATMULS}
