"""Stands in for a CUDA graph: records one step's ops and launches, and replays them."""

from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

# They would make the host wait for the device, or read the host's memory.
FORBIDDEN = ("aten._local_scalar_dense", "aten.nonzero", "aten.equal", "aten.lift_fresh")


class Graph(TorchDispatchMode):
    """As in a capture, the step has no effect until it is replayed, and its Python runs once."""

    def __init__(self):
        super().__init__()
        self.launches, self._calls = 0, []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        assert not str(op).startswith(FORBIDDEN), op
        given = tree_map_only(torch.Tensor, torch.ops.aten.alias, (args, kwargs or {}))
        result = op(*args, **(kwargs or {}))
        if torch.Tag.inplace_view not in op.tags:
            self._calls.append(
                (op, *given, tree_map_only(torch.Tensor, torch.ops.aten.alias, result))
            )
        return result

    def capture(self, step, changed):
        """`changed` are the tensors that the step may write."""
        before = [each.detach().clone() for each in changed]
        with (
            mock.patch.object(torch.cuda, "is_initialized", return_value=True),
            mock.patch.object(torch.cuda, "is_current_stream_capturing", return_value=True),
            self._noting_launches(),
            self,
        ):
            step()
        for each, values in zip(changed, before, strict=True):
            each.detach().copy_(values)

    def _noting_launches(self):
        from triton.runtime.interpreter import GridExecutor

        run = GridExecutor.__call__

        def noted(*args, **kwargs):
            self.launches += 1
            self._calls.append((run, args, kwargs, None))
            with _disable_current_modes():
                return run(*args, **kwargs)

        return mock.patch.object(GridExecutor, "__call__", noted)

    @torch.inference_mode()
    def replay(self):
        for call, args, kwargs, result in self._calls:
            with np.errstate(all="ignore"):
                found = call(*args, **kwargs)
            for home, values in zip(tree_leaves(result), tree_leaves(found), strict=False):
                if torch.is_tensor(home) and home.data_ptr() != values.data_ptr():
                    home.copy_(values)
