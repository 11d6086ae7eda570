"""Notes the ops that depend on the unknowns, while a function runs on real tensors.

All else just runs, and what those ops take of it is kept as data. Two calls with equal `Record`s
do the same arithmetic, so a kernel that is looked up by one needs no guard. It runs at every step,
where it is a large share of a small solve.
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

from ...common.torch_internals import version_of
from ...compiler import memory
from ...maths import evaluate
from ...maths.dispatch import recording
from .. import passes
from . import ops
from .symbols import Refused

_DTYPES = (torch.float32, torch.float64, torch.bool)
_LONGEST_INDEX = 1024
_LITERALS = {bool, type(None), type(...), str, torch.dtype, torch.device, torch.memory_format}
_NOT_TRACED: Any = (lambda: None, 0, None)
# These read no number of any argument, and these none but the first argument's.
_OF_THE_FORM = """
    shape size dim ndim numel nelement __len__ dtype device layout is_cuda is_cpu is_mps is_complex
    is_floating_point zeros_like ones_like full_like new_zeros new_ones new_full new_tensor
""".split()  # noqa: SIM905
_LIKE_ANOTHER = ("to", "type_as", "view_as", "reshape_as", "expand_as")


#: An argument's kind and its value, in a form that can be hashed, and that tells 1 from 1.0 and
#: from True. It is a plain tuple, as a call makes hundreds.
Token = tuple[str, Any]


class Datum(NamedTuple):
    """A tensor that depends on no unknown, as an op took it."""

    values: Tensor  # a copy in float64, through which a gradient would reach it
    source: weakref.ref[Tensor] | None

    def foreseen(self) -> Datum:
        """As the next call will take it, if the function has no state."""
        source = self.source() if self.source else None
        if source is None or not memory.passes(source, contiguous=False):
            return self
        return self._replace(values=_copied(source, self.values.device))


def _copied(tensor: Tensor, device: torch.device) -> Tensor:
    """What is broadcast is copied once."""
    if 0 in (strides := tensor.stride()):
        tensor = tensor[tuple([slice(None if stride else 1) for stride in strides])]
    return tensor.to(device, torch.float64, copy=True, memory_format=torch.contiguous_format)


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
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += _tensors_in(value)
    return found


class Recorder(TorchFunctionMode):
    """It changes nothing about the call. What it cannot note, it tells only when it is asked."""

    def __init__(
        self, arguments: Sequence[Tensor], anchors: Collection[Tensor], data: list[Datum]
    ) -> None:
        """The `arguments` depend on the `anchors`. Each datum is added to `data`."""
        super().__init__()
        self._shapes = tuple([each.shape for each in arguments])
        self._anchors, self._data, self._device = anchors, data, arguments[0].device
        #: By a tensor's id: itself, since another may get the id once it is gone; its number; and
        #: its version.
        self._traced: dict[int, tuple[weakref.ref[Tensor], int, object]] = {}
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
        if not self._has_traced([result]):
            raise Refused("its result comes from no op of torch that could be recorded")
        _, number = self._token(result, None)
        return Record(self._shapes, tuple(self._ops), number)

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kind, kwargs = _kind_of(function), kwargs or {}
        if self._refusal or not (kind.operands or kwargs):
            return function(*args, **kwargs)
        operands = _tensors_in([*args[: kind.operands], *kwargs.values()])
        if not self._has_traced(operands):
            return function(*args, **kwargs)
        try:
            tokens, named = self._tokens(kind, args, kwargs)
        except Refused as refusal:
            self._refusal = str(refusal)
            return function(*args, **kwargs)
        result = function(*args, **kwargs)
        # An op in place returns its first argument, but for an assignment to items.
        is_in_place = result is None or (bool(args) and result is args[0])
        results = _tensors_in([args[0] if is_in_place else result])
        shapes, dtype, gives_truth = [], None, False
        for each in results:
            dtype = each.dtype
            if dtype not in _DTYPES or each.device != self._device:
                self._refusal = f"{kind.name} gives {dtype} on {each.device}"
            gives_truth |= dtype is torch.bool
            shapes.append(each.shape)
            self._trace(each)
        if gives_truth or dtype is None:
            floats = (each.dtype for each in results + operands if each.is_floating_point())
            dtype = next(floats, torch.float32)
        self._ops.append(Op(kind, tokens, named, is_in_place, dtype, gives_truth, tuple(shapes)))
        return result

    def _trace(self, tensor: Tensor) -> None:
        self._traced[id(tensor)] = weakref.ref(tensor), self._count, version_of(tensor)
        self._count += 1

    def _has_traced(self, tensors: Sequence[Tensor]) -> bool:
        for tensor in tensors:
            if (traced := self._traced.get(id(tensor))) and traced[0]() is tensor:
                return True
        return False

    def _tokens(
        self, kind: Kind, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[tuple[Token, ...], tuple[tuple[str, Token], ...]]:
        if (rule := kind.rule) is None:
            raise Refused(f"it calls {kind.name}")
        if not torch.is_grad_enabled():
            raise Refused(f"it calls {kind.name} under no_grad, or within an autograd Function")
        tokens = tuple([self._token(each, rule) for each in args])
        if not kwargs:
            return tokens, ()
        if kwargs.get("out") is not None:
            raise Refused(f"it calls {kind.name} with out=")
        named = [(name, value) for name, value in kwargs.items() if value is not None]
        return tokens, tuple([(name, self._token(value, rule)) for name, value in named])

    def _token(self, value: Any, rule: ops.Rule | None) -> Token:
        if (kind := type(value)) in _LITERALS:
            return "literal", value
        if kind is slice:
            return "slice", self._token((value.start, value.stop, value.step), rule)
        if isinstance(value, Tensor):
            tensor, number, version = self._traced.get(id(value), _NOT_TRACED)
            if tensor() is not value:
                return self._datum(value, may_be_an_index=rule is ops.rearranged)
            if version != version_of(value):
                raise Refused("it edits a tensor through a view of it")
            return "traced", number
        if isinstance(value, (int, np.integer)):
            return "integer", int(value)
        if isinstance(value, (float, np.floating)):
            return "float", float(value).hex()
        if isinstance(value, (list, tuple)):
            items = tuple([self._token(item, rule) for item in value])
            return "list" if isinstance(value, list) else "tuple", items
        raise Refused(f"it passes a {kind.__name__} to an op")

    def _datum(self, tensor: Tensor, may_be_an_index: bool) -> Token:
        if tensor.is_complex() or not memory.passes(tensor, contiguous=False):
            raise Refused("it uses a tensor that is complex, empty, sparse or of a special class")
        if tensor.grad_fn and passes.reaches(tensor, self._anchors):
            raise Refused("it reaches the unknowns by an op that cannot be recorded")
        if may_be_an_index and not tensor.is_floating_point():
            if tensor.numel() > _LONGEST_INDEX:
                raise Refused("it picks from what depends on the unknowns by a long index or mask")
            return "index", (tuple(tensor.flatten().tolist()), tensor.dtype, tensor.shape)
        # torch refuses to swap a module's parameter that has a weak reference.
        source = None if isinstance(tensor, torch.nn.Parameter) else weakref.ref(tensor)
        values = _copied(tensor, self._device)
        self._data.append(Datum(values, source))
        return "data", (len(self._data) - 1, values.shape, tensor.shape)


def value_of(token: Token, traced: Sequence[Tensor], datum: Callable[..., Tensor]) -> Any:
    """The argument again, with stand-ins for its tensors. `datum` gets a number and two shapes."""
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
