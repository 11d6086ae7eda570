"""A second device, "sim", that keeps its tensors in host memory and runs the CPU's kernels.

It enforces CUDA's rules on mixing devices, and notes each op for which a GPU's host would wait.
Autograd and composite ops treat it as they treat CUDA. Importing it changes torch for good, so the
checks that use it run in a process of their own.
"""

import contextlib
import traceback
from dataclasses import dataclass, replace

import torch
from torch._C import DispatchKey
from torch.utils._pytree import tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
DEVICE, HOST = torch.device("sim", 0), torch.device("cpu")
aten = torch.ops.aten

_WIDE = torch.float64, torch.complex128
_CPU_KEYS = torch._C.DispatchKeySet(DispatchKey.CPU)
# These only describe memory, so the CPU's kernel serves as it is.
_VIEWS = {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"}
_VIEWS |= {"set_", "is_set_to"}
# Their second argument may be on the host.
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index"}
# Other ops take a number that is a tensor on the host.
_NO_HOST_SCALARS = {"cat", "stack", "take", "gather", "dot", "mv", "mm", "bmm", "addmm", "baddbmm"}
_NO_HOST_SCALARS |= {"index_select", "index_add", "index_add_", "index_copy_"}
_NO_HOST_SCALARS |= {"scatter_add_", "scatter_reduce_"}
# The host needs a value, a size or a status from these.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "histc"}
_WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "repeat_interleave"}
_WAITING |= {"_linalg_eigh", "_linalg_eigvals", "linalg_eig", "_linalg_svd", "linalg_lstsq"}
_WAITING |= {"cholesky_inverse", "_cholesky_solve_helper", "linalg_matrix_exp"}


@dataclass
class Rules:
    is_mps: bool = False  # no float64, not even as the target of a copy to the host
    shuffles_sums: bool = False  # as atomic additions do


rules = Rules()
#: For each wait so far, the package's line that caused it.
waits = []
_shuffling = torch.Generator().manual_seed(1)


@contextlib.contextmanager
def following(**changes):
    before = replace(rules)
    vars(rules).update(changes)
    try:
        yield
    finally:
        vars(rules).update(vars(before))


def _wait():
    frames = traceback.walk_stack(None)
    places = (f"{frame.f_code.co_filename}:{line}" for frame, line in frames)
    waits.append(next((place for place in places if "torch_lie_momentum" in place), "elsewhere"))


def _is_simulated(value):
    return isinstance(value, torch.Tensor) and value.device.type == DEVICE.type


def _check_dtype(tensor):
    if rules.is_mps and tensor.dtype in _WIDE:
        raise TypeError(f"MPS has no {tensor.dtype}")


def _with_signs(new, old):
    torch._C._set_conj(new, old.is_conj())
    torch._C._set_neg(new, old.is_neg())
    return new


def _host_view(tensor):
    view = torch.empty(0, dtype=tensor.dtype, device=HOST)
    storage = getattr(tensor.untyped_storage(), "on_host", None)
    if storage is None:
        return view.view(tensor.shape)
    view.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
    return _with_signs(view, tensor)


def _point_at(tensor, view):
    memory = view.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), DEVICE, memory.nbytes()
    )
    storage.on_host = memory
    geometry = view.storage_offset(), view.shape, view.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU_KEYS, tensor, storage, *geometry)


def _device_view(view):
    _check_dtype(view)
    tensor = torch._C._acc.create_empty_tensor((0,), view.dtype)
    _point_at(tensor, view)
    return _with_signs(tensor, view)


class _Call:
    """One op's arguments on their way to the host, and its results on their way back."""

    def __init__(self, name):
        self.name = name
        self.written = {}  # by the id of a host view, the tensor and that view

    def lowered(self, value, schema):
        if isinstance(value, list | tuple):
            return [self.lowered(each, schema) for each in value]
        if isinstance(value, torch.device):
            return HOST
        if isinstance(value, torch.Tensor):
            return self._lowered_tensor(value, schema)
        is_unwrapped = str(schema.type) == "Tensor" and isinstance(value, int | float)
        if is_unwrapped and not torch._C._should_allow_numbers_as_tensors(self.name):
            dtype = torch.float64 if isinstance(value, float) else None
            return torch.tensor(value, dtype=dtype, device=HOST)
        return value

    def _lowered_tensor(self, tensor, schema):
        is_index = self.name in _INDEXING and schema.name == "indices"
        is_written = schema.alias_info and schema.alias_info.is_write
        if is_index and (tensor.dtype == torch.bool or not _is_simulated(tensor)):
            _wait()
        if _is_simulated(tensor):
            view = _host_view(tensor)
            if is_written:
                self.written[id(view)] = tensor, view
            return view
        is_scalar = not (tensor.dim() or is_written or self.name in _NO_HOST_SCALARS)
        if not (is_index or is_scalar):
            raise RuntimeError(f"{self.name} got tensors on {DEVICE} and on {tensor.device}")
        return tensor

    def raised(self, result):
        for tensor, view in self.written.values():  # which the op may have resized
            if (tensor.shape, tensor.data_ptr()) != (view.shape, view.data_ptr()):
                _point_at(tensor, view)
        return tree_map_only(torch.Tensor, self._raised_tensor, result)

    def _raised_tensor(self, view):
        return self.written[id(view)][0] if id(view) in self.written else _device_view(view)


def _kernel(op, name):
    schemas = {argument.name: argument for argument in op._schema.arguments}

    def run(*args, **kwargs):
        call = _Call(name)
        args = [*map(call.lowered, args, schemas.values())]
        kwargs = {key: call.lowered(value, schemas[key]) for key, value in kwargs.items()}
        if name in _WAITING:
            _wait()
        if name.startswith("index_add") and rules.shuffles_sums:
            _, dim, index, terms = args
            order = torch.randperm(len(index), generator=_shuffling, device=HOST)
            args[2:] = index[order], terms.index_select(dim, order)
        return call.raised(op(*args, **kwargs))

    return run


def _view_kernel(op):
    return lambda *args, **kwargs: op.redispatch(_CPU_KEYS, *args, **kwargs)


def _copy(target, source, non_blocking=False):
    if not isinstance(source, torch.Tensor):
        source = torch.tensor(source, dtype=target.dtype, device=HOST)
    if target.numel() and _is_simulated(target) != _is_simulated(source):
        _check_dtype(target)
        if not non_blocking:
            _wait()
    to, of = (_host_view(each) if _is_simulated(each) else each for each in (target, source))
    with torch._C._AutoDispatchBelowADInplaceOrView():
        to.copy_(of)
    return target


def _register(library):
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        if not full_name.startswith("aten::") or not has_kernel(full_name, "CPU"):
            continue
        if has_kernel(full_name, "CompositeImplicitAutograd"):
            continue
        name, _, overload = full_name.removeprefix("aten::").partition(".")
        op = getattr(getattr(aten, name), overload or "default")
        library.impl(op, _view_kernel(op) if name in _VIEWS else _kernel(op, name), "PrivateUse1")
    library.impl(aten.copy_.default, _copy, "PrivateUse1")


def _setitem(tensor, index, value, plain=torch.Tensor.__setitem__):
    """On CUDA, the number in ``x[i] = 1`` becomes a tensor on the host."""
    if _is_simulated(tensor) and isinstance(value, int | float | complex):
        value = torch.tensor(value, dtype=tensor.dtype, device=HOST)
    plain(tensor, index, value)


_library = torch.library.Library("aten", "IMPL")  # the kernels last as long as it does
_register(_library)
torch.Tensor.__setitem__ = _setitem
torch.Tensor.is_mps = property(lambda tensor: rules.is_mps and _is_simulated(tensor))
torch.autograd.set_multithreading_enabled(False)
