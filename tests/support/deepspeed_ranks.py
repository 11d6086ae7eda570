"""What each of two ranks runs under torchrun. See test_lost_manifolds.py."""

import importlib
import os

os.environ["DS_ACCELERATOR"] = "cpu"

import deepspeed
import pytest
import torch
import torch.distributed as dist

import torch_lie_momentum as tlm
from tests.support.helpers import F32, orthogonality
from tests.support.ranks import Model, groups, mine


def train(stage, model, params):
    config = {
        "train_micro_batch_size_per_gpu": 1,
        "zero_optimization": {"stage": stage},
        "zero_allow_untested_optimizer": True,
    }
    opt = tlm.LieAdam(params, 0.05)
    engine, *_ = deepspeed.initialize(model=model, optimizer=opt, config=config)
    for _ in range(5):
        engine.backward(engine(mine().float()))
        engine.step()


if __name__ == "__main__":
    # Its shared-memory collectives need a compiler, and gloo's serve as well.
    importlib.import_module("deepspeed.comm.torch").build_shm_op = lambda: None
    deepspeed.init_distributed("gloo")
    model = Model(["so3", "euclidean"], dtype=F32)
    start = model.so3.detach().clone()
    train(0, model, model.parameters())
    assert orthogonality(model.so3) < 1e-5 and not torch.allclose(model.so3, start, atol=0.01)
    for stage in (1, 2, 3):
        for plain in (False, True):
            model = Model(["euclidean", "so3"], plain=plain, dtype=F32)
            with pytest.raises(ValueError, match=r"DeepSpeed.*fully_shard"):
                train(stage, model, groups(model) if plain else model.parameters())
    with pytest.raises(ValueError, match="DeepSpeed"):
        tlm.LieAdam(groups(model))  # as stage 3 has left it
    dist.barrier()
    dist.destroy_process_group()
