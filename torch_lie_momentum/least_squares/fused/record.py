"""Notes the ops that depend on the unknowns, while a function runs on real tensors.

All else just runs, and what those ops take of it is kept as data. Two calls with equal `Record`s
do the same arithmetic, so a kernel that is looked up by one needs no guard.
"""

from __future__ import annotations

import functools
import sys
import weakref
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, resolve_name

from ...common import torch_internals
from ...common.recording import recording
from ...kernels import memory
from ...maths import evaluate
from .. import graphs
from . import ops
from .symbols import Refused

_DTYPES = (torch.float32, torch.float64, torch.bool)
_LONGEST_INDEX = 1024
_LITERALS = (bool, type(None), type(...), str, torch.dtype, torch.device, torch.memory_format)
# These read no number of any argument, and these none but the first argument's.
_OF_THE_FORM = """
    shape size dim ndim numel nelement __len__ dtype device layout is_cuda is_cpu is_floating_point
    is_complex zeros_like ones_like full_like new_zeros new_ones new_full new_tensor
""".split()  # noqa: SIM905
_LIKE_ANOTHER = ("to", "type_as", "view_as", "reshape_as", "expand_as")


class Token(NamedTuple):
    """An argument, in a form that can be hashed, and that tells 1 from 1.0 and from True."""

    kind: str
    value: Any


class Kind(NamedTuple):
    name: str
    function: Callable[..., Any]
    rule: ops.Rule | None
    operands: int  # how many of the positional arguments it may read the numbers of


class Op(NamedTuple):
    kind: Kind
    args: tuple[Token, ...]
    kwargs: tuple[tuple[str, Token], ...]
    is_in_place: bool
    dtype: torch.dtype  # that it computes in
    gives_truth: bool
    shapes: tuple[torch.Size, ...]  # of its results, which are numbered on from the arguments


class Record(NamedTuple):
    arguments: tuple[torch.Size, ...]  # those that move
    ops: tuple[Op, ...]
    result: int

    @property
    def shapes(self) -> list[torch.Size]:
        return [*self.arguments, *(shape for op in self.ops for shape in op.shapes)]


class _Traced(NamedTuple):
    number: int
    tensor: weakref.ref[Tensor]  # once that is gone, another may get its id
    version: object


@functools.lru_cache(maxsize=1024)
def _kind_of(function: Callable[..., Any]) -> Kind:
    if function is evaluate:
        return Kind("a function of the Lie maths", function, ops.formula, sys.maxsize)
    name = (resolve_name(function) or str(function)).removesuffix(".__get__")
    own = name.rpartition(".")[2]
    operands = 0 if own in _OF_THE_FORM else 1 if own in _LIKE_ANOTHER else sys.maxsize
    return Kind(name, function, ops.rule_of(name), operands)


def _tensors_in(values: Collection[Any]) -> list[Tensor]:
    found = []
    for value in values:
        if isinstance(value, (list, tuple)):
            found += _tensors_in(value)
        elif isinstance(value, Tensor):
            found.append(value)
    return found


class Recorder(TorchFunctionMode):
    """It changes nothing about the call. What it cannot note, it tells only when it is asked."""

    def __init__(
        self, arguments: Sequence[Tensor], anchors: Collection[Tensor], data: list[Tensor]
    ) -> None:
        """The `arguments` depend on the `anchors`. A copy of each datum is added to `data`."""
        super().__init__()
        self._shapes = tuple(each.shape for each in arguments)
        self._anchors, self._data, self._device = {*map(id, anchors)}, data, arguments[0].device
        self._traced: dict[int, _Traced] = {}
        self._count = 0
        self._ops: list[Op] = []
        self._refusal = ""
        for argument in arguments:
            self._trace(argument)

    def run(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        was_on, recording.is_on = recording.is_on, True
        try:
            with self:
                return function(*arguments)
        finally:
            recording.is_on = was_on

    def record(self, result: Tensor) -> Record:
        if self._refusal:
            raise Refused(self._refusal)
        if not self._found(result):
            raise Refused("its result comes from no op of torch that could be recorded")
        return Record(self._shapes, tuple(self._ops), self._token(result, None).value)

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        kind = _kind_of(function)
        if self._refusal or not (kind.operands or kwargs):
            return function(*args, **kwargs)
        operands = _tensors_in([*args[: kind.operands], *kwargs.values()])
        if not any(map(self._found, operands)):
            return function(*args, **kwargs)
        try:
            tokens = self._tokens(kind, args, kwargs)
        except Refused as refusal:
            self._refusal = str(refusal)
            return function(*args, **kwargs)
        result = function(*args, **kwargs)
        # An op in place returns its first argument, but for an assignment to items.
        is_in_place = result is None or (bool(args) and result is args[0])
        results = _tensors_in([args[0] if is_in_place else result])
        for each in results:
            if each.dtype not in _DTYPES or each.device != self._device:
                self._refusal = f"{kind.name} gives {each.dtype} on {each.device}"
            self._trace(each)
        dtypes = [each.dtype for each in results + operands]
        self._ops.append(
            Op(
                kind,
                *tokens,
                is_in_place,
                dtype=next((each for each in dtypes if each.is_floating_point), torch.float32),
                gives_truth=torch.bool in dtypes[: len(results)],
                shapes=tuple(each.shape for each in results),
            )
        )
        return result

    def _trace(self, tensor: Tensor) -> None:
        version = torch_internals.version_of(tensor)
        self._traced[id(tensor)] = _Traced(self._count, weakref.ref(tensor), version)
        self._count += 1

    def _found(self, tensor: Tensor) -> _Traced | None:
        traced = self._traced.get(id(tensor))
        return traced if traced and traced.tensor() is tensor else None

    def _tokens(
        self, kind: Kind, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[tuple[Token, ...], tuple[tuple[str, Token], ...]]:
        if kind.rule is None:
            raise Refused(f"it calls {kind.name}")
        if not torch.is_grad_enabled():
            raise Refused(f"it calls {kind.name} under no_grad, or within an autograd Function")
        if kwargs.get("out") is not None:
            raise Refused(f"it calls {kind.name} with out=")
        named = [(name, value) for name, value in kwargs.items() if value is not None]
        return (
            tuple(self._token(each, kind.rule) for each in args),
            tuple((name, self._token(value, kind.rule)) for name, value in named),
        )

    def _token(self, value: Any, rule: ops.Rule | None) -> Token:
        if isinstance(value, _LITERALS):
            return Token("literal", value)
        if isinstance(value, slice):
            return Token("slice", self._token((value.start, value.stop, value.step), rule))
        if isinstance(value, (list, tuple)):
            items = tuple([self._token(item, rule) for item in value])
            return Token("list" if isinstance(value, list) else "tuple", items)
        if isinstance(value, Tensor):
            if not (traced := self._found(value)):
                return self._datum(value, may_be_an_index=rule is ops.rearranged)
            if traced.version != torch_internals.version_of(value):
                raise Refused("it edits a tensor through a view of it")
            return Token("traced", traced.number)
        if isinstance(value, (int, np.integer)):
            return Token("integer", int(value))
        if isinstance(value, (float, np.floating)):
            return Token("float", float(value).hex())
        raise Refused(f"it passes a {type(value).__name__} to an op")

    def _datum(self, tensor: Tensor, may_be_an_index: bool) -> Token:
        if tensor.is_complex() or not memory.passes(tensor, contiguous=False):
            raise Refused("it uses a tensor that is complex, empty, sparse or of a special class")
        if tensor.grad_fn and not self._anchors.isdisjoint(map(id, graphs.leaves_of(tensor))):
            raise Refused("it reaches the unknowns by an op that cannot be recorded")
        if may_be_an_index and not tensor.is_floating_point():
            if tensor.numel() > _LONGEST_INDEX:
                raise Refused("it picks from what depends on the unknowns by a long index or mask")
            return Token("index", (tuple(tensor.flatten().tolist()), tensor.dtype, tensor.shape))
        copy = torch.empty(tensor.shape, dtype=torch.float64, device=self._device)
        self._data.append(copy.copy_(tensor.detach()))
        return Token("data", (len(self._data) - 1, tensor.shape))


def value_of(token: Token, traced: Sequence[Tensor], datum: Callable[[int, Any], Tensor]) -> Any:
    """The argument again, with stand-ins for its tensors. `datum` gets a number and a shape."""
    kind, value = token
    if kind in ("list", "tuple"):
        items = [value_of(item, traced, datum) for item in value]
        return items if kind == "list" else tuple(items)
    if kind == "slice":
        return slice(*value_of(value, traced, datum))
    if kind == "index":
        items, dtype, shape = value
        return torch.tensor(items, dtype=dtype, device="cpu").view(shape)
    if kind == "float":
        return float.fromhex(value)
    if kind == "data":
        return datum(*value)
    return traced[value] if kind == "traced" else value
