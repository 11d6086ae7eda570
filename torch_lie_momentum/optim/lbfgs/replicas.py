"""Makes the ranks of DistributedDataParallel agree on a loss.

DDP averages gradients, but each rank has a loss of its own. Line searches on those would part ways,
and then wait for each other forever.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel


def call_and_find(closure: Callable[[], Any], params: list[Tensor]) -> tuple[Any, Any]:
    """The closure's result, and the DDP module that it ran and that holds `params`, if any."""
    if not (dist.is_available() and dist.is_initialized()):
        return closure(), None
    seen = []

    def note(module: torch.nn.Module, inputs: Any) -> None:
        if isinstance(module, DistributedDataParallel):
            seen.append(module)

    with register_module_forward_pre_hook(note):
        result = closure()
    ours = {*map(id, params)}
    for module in dict.fromkeys(seen):
        held = [i for i, param in enumerate(module.parameters()) if id(param) in ours]
        everyone = [None] * dist.get_world_size(module.process_group)
        dist.all_gather_object(everyone, held, module.process_group)
        if any(other != held for other in everyone):
            raise ValueError(
                "the ranks hold different shards of the parameters, as under "
                "ZeroRedundancyOptimizer. LieLBFGS needs them all on every rank: use plain DDP"
            )
        if held:
            return result, module
    return result, None


def mean(loss: float, module: Any) -> float:
    if module is None:
        return loss
    total = torch.full((), loss, dtype=torch.float64, device=module.device)
    dist.all_reduce(total, group=module.process_group)
    return total.item() / dist.get_world_size(module.process_group)
