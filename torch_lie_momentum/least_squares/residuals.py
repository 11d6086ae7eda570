"""A sum of squares, of which the user writes only the residual."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.conversions import real
from . import reminders
from .bounds import Bounds, checked, common

#: Of a pose, in the order of its unknowns.
PARTS = ("rotation", "translation", "scale")


class InvalidFunction(ValueError):
    """The function breaks a rule of `Residuals`, so no step that relied on it can be trusted."""


class Input(NamedTuple):
    param: Tensor
    indices: Tensor | None  # None for one that the function gets whole


class Fixed(NamedTuple):
    param: Tensor
    mask: Tensor


class FixedPart(NamedTuple):
    param: Tensor
    part: str  # one of PARTS
    mask: Tensor


class Residuals:
    """The loss ½ Σ ρ(‖r‖²) over errors r, which `LieLeastSquares` minimises.

    Calling it gives the loss. It may also be the `preconditioner` of `LieLBFGS`, alone or in a
    list, where the closure may add any other loss.

    Args:
        function: takes one argument for each input, and returns the errors, real or complex, in
            the shape ``(rows, ..., m)``. The last dimension holds the m numbers of one error. If
            the result has only one dimension, each number is an error of its own. A row of the
            result may depend only on the same row of the indexed arguments.
        inputs: the arguments of `function`. For a pair ``(parameter, index)``, it gets
            ``parameter[index]``. A small parameter may come without an index: `function` then gets
            all of it, and must have second derivatives. A tensor that needs no gradient is a
            constant.
        robust: the robust loss ρ, such as ``tlm.robust.huber(1.0)``, which makes outliers count for
            less. It takes the squared norm of each error. By default it changes nothing.
        fixed: maps a parameter to a mask over its first dimensions, which is true for the elements
            that stay where they are. For rotations and poses it may map to a dict, with a mask for
            any of "rotation", "translation" and "scale". Such a mask has the world's axes as its
            last dimension, and broadcasts over the batch. Only `LieLeastSquares` takes such parts.
        bounds: maps real ordinary weights to a pair ``(low, high)``. Each end is a number, or a
            tensor that broadcasts to the parameter, and may be infinite. `LieLeastSquares` moves a
            start outside to the bound, and `function` is never called beyond one.
        fused: by default `function` is compiled with its Jacobian where that is possible, and is
            then called at most twice in a step. False leaves it to autograd. True
            raises where it cannot be compiled, and names the cause.

    Example:
        >>> import torch, torch_lie_momentum as tlm
        >>> heights = torch.nn.Parameter(torch.zeros(3))
        >>> low, high = torch.tensor([0, 1, 0]), torch.tensor([1, 2, 2])
        >>> rises = torch.tensor([1.0, 2.0, 3.3])
        >>> errors = tlm.Residuals(
        ...     lambda a, b: b - a - rises,
        ...     (heights, low),
        ...     (heights, high),
        ...     fixed={heights: torch.tensor([True, False, False])},
        ... )
        >>> _ = tlm.LieLeastSquares([heights], errors).step()
        >>> [round(height, 3) for height in heights.tolist()]
        [0.0, 1.1, 3.2]
    """

    # What pickles of earlier releases lack.
    _fixed_parts: Sequence[tuple[Tensor, str, Tensor]] = ()
    _bounds: Sequence[tuple[Tensor, Any]] = ()
    _fused: bool | None = None

    def __init__(
        self,
        function: Callable[..., Tensor],
        *inputs: Tensor | tuple[Tensor, Any],
        robust: Callable[[Tensor], Tensor] | None = None,
        fixed: Mapping[Tensor, Any] | None = None,
        bounds: Mapping[Tensor, tuple[Any, Any]] | None = None,
        fused: bool | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a callable, not {function!r}")
        if not (robust is None or callable(robust)):
            raise TypeError(f"robust must be a callable, such as robust.huber(1.0), not {robust!r}")
        if not (fused is None or isinstance(fused, bool)):
            raise TypeError(f"fused must be True, False or None, not {fused!r}")
        if not inputs:
            raise TypeError("Residuals needs an input: a parameter, or a pair (parameter, index)")
        self._function, self._robust, self._fused = function, robust, fused
        self._given = [_input(position, each) for position, each in enumerate(inputs)]
        held = _by_parameter("fixed", fixed, self._given)
        self._fixed = [
            (param, _mask_of_elements(param, mask))
            for param, mask in held
            if not isinstance(mask, Mapping)
        ]
        self._fixed_parts = [
            (param, _part(part), _mask(mask))
            for param, masks in held
            if isinstance(masks, Mapping)
            for part, mask in masks.items()
        ]
        self._bounds = _by_parameter("bounds", bounds, self._given)
        term_of(self)  # which checks the indices and the bounds

    def __call__(self) -> Tensor:
        return term_of(self).loss()


class Term(NamedTuple):
    """What a `Residuals` hands to a solver. Its indices are checked, and count from zero up."""

    function: Callable[..., Tensor]
    inputs: list[Input]
    robust: Callable[[Tensor], Tensor] | None
    fixed: list[Fixed]
    fixed_parts: list[FixedPart]
    bounds: list[Bounds]
    fused: bool | None

    @property
    def rows(self) -> int | None:
        """None if it has no index."""
        for each in self.inputs:
            if each.indices is not None:
                return each.indices.shape[0]
        return None

    def loss(self) -> Tensor:
        return self.total(self.present_residuals())

    def present_residuals(self) -> Tensor:
        held = {id(each.param): self._held(each.param) for each in self.inputs}
        arguments = [rows_of(held[id(each.param)], each.indices) for each in self.inputs]
        return self.residuals(arguments)

    def total(self, residuals: Tensor) -> Tensor:
        squares = residuals.square()
        return (squares if self.robust is None else self.losses(squares.sum(-1))).sum() / 2

    def _held(self, param: Tensor) -> Tensor:
        """Its values within their bounds, with no gradient for those that are fixed."""
        bounds = common(param, self.bounds)
        has_held_parts = any(each.param is param for each in self.fixed_parts)
        values = bounds.clamped(param) if bounds else param
        if (bounds or has_held_parts) and param.requires_grad and torch.is_grad_enabled():
            values = values.clone()  # so that the hook lasts no longer than this graph
            ends = (bounds.low, bounds.high) if bounds else None
            reminders.leave(reminders.Reminder(ends, has_held_parts), param, values)
        for fixed in self.fixed:
            if fixed.param is param:
                values = torch.where(spread(fixed.mask, param), values.detach(), values)
        return values

    def residuals(self, arguments: Sequence[Tensor]) -> Tensor:
        """``(rows, ..., m)`` real numbers, with one error in the last dimension."""
        found = self.function(*arguments)
        if not (isinstance(found, Tensor) and (found.is_floating_point() or found.is_complex())):
            kind = getattr(found, "dtype", type(found).__name__)
            raise TypeError(f"the function of Residuals must return a tensor of floats, not {kind}")
        rows = self.rows
        if not (shape := found.shape) or rows not in (None, shape[0]):
            count = "rows" if rows is None else rows
            raise InvalidFunction(
                f"the function of Residuals must return the shape ({count},), ({count}, m) or "
                f"({count}, ..., m), with a row for each entry of its indices, not "
                f"{tuple(found.shape)}"
            )
        errors = found if len(shape) > 1 else found.unsqueeze(1)
        return real(errors).flatten(-2) if errors.is_complex() else errors

    def losses(self, squares: Tensor) -> Tensor:
        assert self.robust
        found = self.robust(squares)
        if getattr(found, "shape", None) != squares.shape:
            raise ValueError("robust must return a tensor with a loss for each squared norm")
        return found


def term_of(residuals: Residuals) -> Term:
    """The indices and the bounds are checked each time, as users may change them."""
    inputs = [Input(each.param, _checked(i, each)) for i, each in enumerate(residuals._given)]
    counts = [len(each.indices) for each in inputs if each.indices is not None]
    if len(set(counts)) > 1:
        raise ValueError(f"each index needs an entry for each row, but their lengths are {counts}")
    fixed = [Fixed(param, mask) for param, mask in residuals._fixed]
    fixed_parts = [FixedPart(*each) for each in residuals._fixed_parts]
    bounds = [checked(*each) for each in residuals._bounds]
    return Term(
        residuals._function, inputs, residuals._robust, fixed, fixed_parts, bounds, residuals._fused
    )


def spread(mask: Tensor, like: Tensor) -> Tensor:
    """A mask over the first dimensions, shaped to broadcast over the rest."""
    return mask.to(like.device).reshape(mask.shape + (1,) * (like.dim() - mask.dim()))


def rows_of(values: Tensor, index: Tensor | None) -> Tensor:
    """A copy, which a function may edit. The backward pass of ``values[index]`` is far slower."""
    if index is None:
        return values.clone()
    rows = values.index_select(0, index.flatten())
    return rows if index.dim() == 1 else rows.unflatten(0, index.shape)


def _as_tensor(given: Any, dtype_if_empty: torch.dtype, name: str) -> Tensor:
    """torch takes an empty list for one of floats."""
    try:
        tensor = torch.as_tensor(given)
    except (RuntimeError, TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor, or a list that makes one: {error}") from None
    return tensor if tensor.numel() else tensor.to(dtype_if_empty)


def checked_input(position: int, given: Any) -> Input:
    """A parameter, or a pair (parameter, index)."""
    found = _input(position, given)
    return Input(found.param, _checked(position, found))


def _input(position: int, given: Any) -> Input:
    if isinstance(given, Tensor):
        return Input(given, None)
    if not (isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], Tensor)):
        raise TypeError(f"input {position} must be a parameter, or a pair (parameter, index)")
    param, index = given[0], _as_tensor(given[1], torch.int64, f"the index of input {position}")
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"the index of input {position} must hold integers, not {index.dtype}")
    if not (index.dim() and param.dim()):
        raise ValueError(f"input {position}: the parameter and its index must each have rows")
    return Input(param, index)


def _checked(position: int, given: Input) -> Tensor | None:
    if given.indices is None:
        return None
    param, index = given.param, given.indices.to(given.param.device, torch.int64)
    low, high = map(int, index.aminmax()) if index.numel() else (0, -1)
    if low < -len(param) or high >= len(param):
        raise ValueError(
            f"the index of input {position} is out of range: it holds "
            f"{high if high >= len(param) else low}, and the parameter has {len(param)} rows"
        )
    return index % len(param) if low < 0 else index


def _by_parameter(
    option: str, given: Mapping[Tensor, Any] | None, inputs: Sequence[Input]
) -> list[tuple[Tensor, Any]]:
    if not isinstance(given or {}, Mapping):
        raise TypeError(f"{option} must be a dict whose keys are parameters, not {given!r}")
    for key in given or {}:
        if not isinstance(key, Tensor):
            raise TypeError(f"the keys of {option} must be parameters, but one is {key!r}")
        may_be_stepped = key.requires_grad or isinstance(key, torch.nn.Parameter)
        if not (may_be_stepped or any(key is each.param for each in inputs)):
            raise ValueError(
                f"a key of {option}, with shape {tuple(key.shape)}, is none of the inputs and no "
                "parameter, so it would hold nothing. Pass the parameter itself, not a detached one"
            )
    return list((given or {}).items())


def _part(name: Any) -> str:
    if name not in PARTS:
        raise ValueError(f"the parts in fixed are {', '.join(map(repr, PARTS))}, and not {name!r}")
    return name


def _mask(given: Any) -> Tensor:
    mask = _as_tensor(given, torch.bool, "a mask in fixed")
    if mask.dtype != torch.bool:
        raise TypeError(f"a mask in fixed must hold True and False, not {mask.dtype}")
    return mask


def _mask_of_elements(param: Tensor, given: Any) -> Tensor:
    mask = _mask(given)
    if mask.shape != param.shape[: mask.dim()]:
        raise ValueError(
            f"a mask in fixed has the shape {tuple(mask.shape)}, which is not how that of its "
            f"parameter starts: {tuple(param.shape)}"
        )
    return mask
