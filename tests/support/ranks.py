"""Scenarios that each of two ranks runs, under torchrun. See test_distributed.py."""

import copy
import datetime
import importlib.util
import os
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import torch.distributed._functional_collectives as funcol
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    CASES,
    F64,
    OPTIMIZERS,
    close,
    closure_of,
    descend,
    identical,
    orthogonality,
    scalars,
    solve,
)
from tests.support.scenes import scans

STRINGS = {
    "so3": "so3",
    "so5": "so",
    "se3_4x4": "se3",
    "se2_3x3": "se2",
    "sim3_4x4": "sim3",
    "tall": "stiefel",
    "wxyz": "quat_wxyz",
    "packed_se3": "xyz+rotvec",
    "euclidean": "euclidean",
}
DATA = torch.linspace(-1, 2, 8, dtype=F64)


class Model(torch.nn.Module):
    def __init__(self, names=tuple(CASE), batch=(3,), plain=False, seed=0, dtype=F64):
        super().__init__()
        torch.manual_seed(seed)
        for name in names:
            values = CASE[name].points(*batch, dtype=dtype)
            setattr(
                self, name, torch.nn.Parameter(values) if plain else CASE[name].parameter(values)
            )

    def forward(self, x):
        values = torch.cat([p.flatten() for p in self.parameters()])
        return (values - x[:, None] * torch.arange(len(values)).cos()).square().sum(1).mean()


def groups(model):
    return [{"params": [p], "manifold": STRINGS[name]} for name, p in model.named_parameters()]


def mine():
    return DATA.chunk(2)[dist.get_rank()]


def whole(model):
    return [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]


def shard(model):
    return fully_shard(model, mesh=init_device_mesh("cpu", (2,)))


def assert_ranks_agree(model):
    both = [None, None]
    dist.all_gather_object(both, model.state_dict())
    identical(*both)


def ddp(folder):
    for make in OPTIMIZERS.values():
        model, alone = Model(seed=dist.get_rank()), Model()
        wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True)
        descend(make(model.parameters()), lambda m=wrapped: m(mine()), 12)
        descend(make(alone.parameters()), lambda m=alone: m(DATA), 12)
        assert_ranks_agree(model)
        for p, expected in zip(whole(model), whole(alone), strict=True):
            close(p, expected, 1e-10)


def zero(folder):
    optimizers = [
        (tlm.LieMomentum, {}),
        (tlm.LieAdam, {}),
        (tlm.LieMuon, {}),
        (tlm.PoseAdam, {}),
        (tlm.LieMomentum, {"momentum": "adaptive"}),
    ]
    # With one rotation, a rank owns none; with nothing else, a rank owns nothing at all.
    for names in (tuple(CASE), ("so3", "euclidean"), ("so3",)):
        for optimizer, options in optimizers:

            def build(names=names, optimizer=optimizer, options=options):
                model = Model(names)
                opt = ZeroRedundancyOptimizer(model.parameters(), optimizer, lr=0.05, **options)
                wrapped = DistributedDataParallel(model)
                return model, opt, lambda: wrapped(mine())

            model, opt, loss = build()
            descend(opt, loss, 6)
            for rank in range(2):
                opt.consolidate_state_dict(rank)
                if rank == dist.get_rank():
                    saved = copy.deepcopy([model.state_dict(), opt.state_dict()])
            descend(opt, loss, 6)
            assert_ranks_agree(model)

            resumed, opt, loss = build()
            resumed.load_state_dict(saved[0])
            opt.load_state_dict(saved[1])
            descend(opt, loss, 6)
            identical(resumed.state_dict(), model.state_dict())
            if not options:  # adaptive momentum restarts on each rank's own parameters
                alone = Model(names)
                descend(optimizer(alone.parameters(), 0.05), lambda m=alone: m(DATA), 12)
                for p, expected in zip(whole(model), whole(alone), strict=True):
                    close(p, expected, 1e-10)


def fsdp2(folder):
    for make in OPTIMIZERS.values():
        for batch, fused in [((5,), None), ((1,), None), ((1, 2), False)]:
            model, alone = (Model(STRINGS, batch, plain=True) for _ in "ab")
            descend(make(groups(shard(model)), fused=fused), lambda m=model: m(mine()), 15)
            descend(make(groups(alone)), lambda m=alone: m(DATA), 15)
            for p, expected in zip(whole(model), whole(alone), strict=True):
                close(p, expected, 1e-10)


def fsdp2_with_manifolds_set_again(folder):
    for make in OPTIMIZERS.values():
        model, alone = shard(Model(plain=True)), Model()
        for case in CASES:
            getattr(model, case.name).manifold = case.manifold
        descend(make(model.parameters()), lambda m=model: m(mine()), 8)
        descend(make(alone.parameters()), lambda m=alone: m(DATA), 8)
        for p, expected in zip(whole(model), whole(alone), strict=True):
            close(p, expected, 1e-10)


def fsdp2_checkpoint(folder):
    for kind, make in OPTIMIZERS.items():
        for batch, dtype in [((1,), F64), ((3,), torch.bfloat16)]:

            def build(seed, make=make, batch=batch, dtype=dtype):
                model = shard(Model(STRINGS, batch, plain=True, seed=seed, dtype=dtype))
                opt = make(groups(model))
                return model, opt, dict(zip("mo", get_state_dict(model, opt), strict=True))

            path = folder / f"{kind}{dtype}"
            model, opt, _ = build(0)
            descend(opt, lambda m=model: m(mine()), 6)
            dcp.save(dict(zip("mo", get_state_dict(model, opt), strict=True)), checkpoint_id=path)
            descend(opt, lambda m=model: m(mine()), 6)

            resumed, opt, state = build(1)
            dcp.load(state, checkpoint_id=path)
            set_state_dict(resumed, opt, model_state_dict=state["m"], optim_state_dict=state["o"])
            descend(opt, lambda m=resumed: m(mine()), 6)
            identical(whole(resumed), whole(model))


def complex_matrices(folder):
    class Gates(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.gates = torch.nn.Parameter(torch.eye(4, dtype=torch.complex128).repeat(3, 1, 1))

        def forward(self, x):
            return (self.gates.flatten() - x[:, None] * torch.arange(48).mul(1j).exp()).norm() ** 2

    def train(model, data, make, checkpoint=None):
        opt = make(model.parameters(), manifold="unitary")
        descend(opt, lambda: model(data) / len(data), 3)
        if checkpoint:
            saved = dict(zip("mo", get_state_dict(model, opt), strict=True))
            dcp.save(saved, checkpoint_id=checkpoint)
            opt = make(model.parameters(), manifold="unitary")
            model.zero_grad()
            loaded = dict(zip("mo", get_state_dict(model, opt), strict=True))
            dcp.load(loaded, checkpoint_id=checkpoint)
            set_state_dict(model, opt, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
        descend(opt, lambda: model(data) / len(data), 3)
        return whole(model)[0]

    def partitioned(params, **options):
        return ZeroRedundancyOptimizer(params, tlm.LieAdam, lr=0.05, **options)

    expected = {kind: train(Gates(), DATA, make) for kind, make in OPTIMIZERS.items()}
    for kind, make in OPTIMIZERS.items():
        close(train(DistributedDataParallel(Gates()), mine(), make), expected[kind], 1e-10)
        close(train(shard(Gates()), mine(), make, folder / kind), expected[kind], 1e-10)
    close(train(DistributedDataParallel(Gates()), mine(), partitioned), expected["adam"], 1e-10)


def fsdp2_is_never_silent(folder):
    for name in ("so3", "so5", "se3_4x4", "se2_3x3", "sim3_4x4", "wxyz"):
        for batch in [(), (4,)]:
            model = shard(Model([name], batch))
            with pytest.warns(UserWarning, match="FSDP"):
                descend(tlm.LieMomentum(model.parameters(), 0.1), lambda m=model: m(mine()), 1)


def other_placements(folder):
    """Weights split by rows and by columns, as in tensor parallelism; a lone matrix on one rank."""
    mesh = init_device_mesh("cpu", (2, 1), mesh_dim_names=("both", "one"))
    for make in OPTIMIZERS.values():
        torch.manual_seed(0)
        start, grads = torch.randn(2, 2, 4, 6, dtype=F64)
        split = [distribute_tensor(start[i], mesh["both"], [Shard(i)]) for i in range(2)]
        plain = list(start.clone())
        for i in range(2):
            split[i].grad = distribute_tensor(grads[i], mesh["both"], [Replicate()])
            plain[i].grad = grads[i]
        lone = distribute_tensor(torch.eye(3), mesh["one"], [Shard(0)])
        lone.grad = distribute_tensor(torch.ones(3, 3).triu(), mesh["one"], [Shard(0)])
        for opt in (make(split, fused=False), make(plain), make([lone], manifold="so3")):
            for _ in range(3):
                opt.step()
                opt.load_state_dict(opt.state_dict())
        for p, expected in zip(split, plain, strict=True):
            close(p.full_tensor(), expected)
        assert orthogonality(lone.to_local()) < 1e-6 and lone.to_local()[0, 1] < -0.01


def fsdp1(folder):
    for original in (False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = FullyShardedDataParallel(
                Model(["so3"]), device_id=torch.device("cpu"), use_orig_params=original
            )
        for options in ({}, {"manifold": "so3"}):
            with pytest.raises(ValueError, match=r"FSDP1 flattens.*fully_shard"):
                tlm.LieMomentum(model.parameters(), 0.1, **options)


def logger(folder):
    model, plain = shard(Model(STRINGS, plain=True)), Model()
    runs = {
        "fsdp": (model, tlm.LieAdam(groups(model))),
        "zero": (plain, ZeroRedundancyOptimizer(plain.parameters(), tlm.LieMomentum, lr=0.1)),
    }
    for name, (model, opt) in runs.items():
        with tlm.TensorBoardLogger(opt, folder / name) as log:
            descend(opt, lambda m=model: m(mine()), 2)
            log(dist.get_rank() + 7)
            if dist.get_rank() == 1:
                for p in model.parameters():
                    (p.grad.to_local() if name == "fsdp" else p.grad).fill_(torch.nan)
            opt.step()
            log(0)
        dist.barrier()
        first, second = scalars(folder / name), scalars(folder / name / "rank1")
        assert first["loss"] == {0: 7, 1: 0} and first["group0/rank0/step_angle"][0] > 0
        assert first["group0/rank0/skipped"][1] == 0 < second["group0/rank1/skipped"][1]
        assert "group0/skipped" not in first and all("/rank1/" in tag for tag in second)
    with tlm.TensorBoardLogger(tlm.LieAdam(plain.parameters()), folder / "whole") as log:
        log(0)
    dist.barrier()
    assert len(list((folder / "whole").iterdir())) == 1 and "group0/skipped" in scalars(
        folder / "whole"
    )


def declarations(folder):
    """By name and with a comma: under FSDP2, through a distributed checkpoint, and under ZeRO."""

    def build(sharded):
        torch.manual_seed(0)
        model = Model(["wxyz"], plain=True)
        for name, width in (("r", 3), ("t", 3), ("orient", 3), ("joints", 6), ("place", 3)):
            shape = (width,) if name in ("orient", "joints", "place") else (5, width)
            setattr(
                model, f"{len(shape)}_{name}", torch.nn.Parameter(torch.zeros(shape, dtype=F64))
            )
        manifold = {"w*": "quat_wxyz", "2_*": "rotvec, xyz", "1_*": "rotvec, *rotvec, xyz"}
        model = shard(model) if sharded else model
        return model, tlm.PoseAdam(model.named_parameters(), 0.05, manifold=manifold)

    def state(model, opt):
        return dict(zip(("model", "optim"), get_state_dict(model, opt), strict=True))

    (model, opt), (alone, reference) = build(True), build(False)
    descend(opt, lambda: model(mine()), 10)
    dcp.save(state(model, opt), checkpoint_id=folder / "declared")
    model, opt = build(True)
    dcp.load(loaded := state(model, opt), checkpoint_id=folder / "declared")
    set_state_dict(model, opt, model_state_dict=loaded["model"], optim_state_dict=loaded["optim"])
    descend(opt, lambda: model(mine()), 3)
    descend(reference, lambda: alone(DATA), 13)
    for p, expected in zip(whole(model), whole(alone), strict=True):
        close(p, expected, 1e-9)

    params = [torch.nn.Parameter(torch.zeros(3)) for _ in range(4)]
    with pytest.raises(ValueError, match="cannot tell which is which"):
        ZeroRedundancyOptimizer(params, tlm.PoseAdam, manifold="rotvec, xyz")


def logger_on_partial_values(folder):
    mesh = init_device_mesh("cpu", (2,))
    param = distribute_tensor(torch.eye(3).repeat(4, 1, 1), mesh, [Shard(0)]).requires_grad_()
    opt, loss = tlm.LieAdam([param], manifold="so3"), param.square().sum()
    with tlm.TensorBoardLogger(opt, folder) as log:
        with pytest.raises(ValueError, match=r"loss is a Partial.*full_tensor\(\)"):
            log(loss)
        for placement in Partial(), Replicate(), Shard(0):
            rows = 2 if placement.is_shard() else 4
            param.grad = DTensor.from_local(torch.ones(rows, 3, 3).triu(), mesh, [placement])
            opt.step()
            log(loss.full_tensor())
    dist.barrier()
    found = scalars(folder)
    assert found["loss"] == {0: 12, 1: 12, 2: 12} and found["group0/rank0/grad_norm"].keys() == {2}


def collective_gradients(folder):
    """A functional collective returns a wrapper, whose own address holds nothing."""
    for make in OPTIMIZERS.values():
        for fused in (None, False):
            model, alone = Model(), Model()
            opt = make(model.parameters(), fused=fused)
            for _ in range(3):
                opt.zero_grad()
                model(mine()).backward()
                for p in model.parameters():
                    p.grad = funcol.all_reduce(p.grad / 2, "sum", dist.group.WORLD)
                opt.step()
            descend(make(alone.parameters()), lambda m=alone: m(DATA), 3)
            for p, expected in zip(whole(model), whole(alone), strict=True):
                close(p, expected, 1e-10)


def lr_from_the_gradients_norm(folder):
    """Under FSDP2 that norm is a DTensor, whose own address holds nothing."""

    def train(model, data, make, **options):
        opt = make(groups(model), **options)
        for _ in range(3):
            opt.zero_grad()
            model(data).backward()
            norm = torch.nn.utils.clip_grad_norm_(model.parameters(), 1e9)
            for group in opt.param_groups:
                group["lr"] = 0.1 / norm
                group |= {"betas": (0.5 + 0 * norm, 0.9)} if "betas" in group else {}
            opt.step()
        return whole(model)

    interpreted = os.environ.get("TRITON_INTERPRET") and importlib.util.find_spec("triton")
    for make in OPTIMIZERS.values():
        expected = train(Model(["wxyz"], plain=True), DATA, make)
        for fused in [None, False, "triton"] if interpreted else [None, False]:
            found = train(shard(Model(["wxyz"], plain=True)), mine(), make, fused=fused)
            close(found[0], expected[0], 1e-10)


def freed_shards(folder):
    for which in ("grad", "data"):
        model = shard(Model(["so3"], (4,), plain=True))
        opt = tlm.LieAdam(groups(model))
        descend(opt, lambda m=model: m(mine()), 3)
        getattr(model.so3, which).to_local().untyped_storage().resize_(0)
        with pytest.raises(ValueError, match="lost its storage"):
            opt.step()


def least_squares(folder):
    """The ranks have unequal problems and iterations, so any collective would hang."""
    torch.manual_seed(dist.get_rank())
    scene = scans(2 + dist.get_rank())
    network = DistributedDataParallel(torch.nn.Linear(3, 1).double())
    factors = network(scene.points).sigmoid()
    errors = tlm.Residuals(lambda p: factors * scene.errors(p), (scene.poses, scene.scan_of))
    opt = tlm.LieLeastSquares([scene.poses], errors, manifold="se3")
    for _ in range(1 + dist.get_rank()):
        opt.step()
    close(scene.poses, scene.best(factors[:, 0].square()), 1e-8)
    sharded = shard(Model(["so3"], plain=True))
    with pytest.raises(ValueError, match="sharded"):
        tlm.LieLeastSquares(groups(sharded), errors).step()


def lbfgs(folder):
    """Each rank's closure returns the loss on its own half of the data."""
    model, alone = Model(STRINGS), Model(STRINGS)
    wrapped = DistributedDataParallel(model)
    losses = solve(tlm.LieLBFGS(model.parameters(), max_iter=4), lambda: wrapped(mine()), 2)

    def both_halves():
        """Summed as the ranks sum it, since a line search on this loss magnifies rounding."""
        return sum(map(alone, DATA.chunk(2))) / 2

    assert len(solve(tlm.LieLBFGS(alone.parameters(), max_iter=4), both_halves, 2)) == len(losses)
    assert_ranks_agree(model)
    for p, expected in zip(whole(model), whole(alone), strict=True):
        close(p, expected, 1e-14)

    errors = tlm.Residuals(torch.cos, model.euclidean)
    with pytest.raises(ValueError, match="own Residuals"):
        solve(tlm.LieLBFGS(model.parameters(), preconditioner=errors), lambda: wrapped(mine()))

    zero = ZeroRedundancyOptimizer(model.parameters(), tlm.LieLBFGS)
    with pytest.raises(ValueError, match=r"shards.*ZeroRedundancyOptimizer"):
        zero.step(closure_of(zero, lambda: wrapped(mine())))
    sharded = tlm.LieLBFGS(groups(shard(Model(["so3"], plain=True))))
    with pytest.raises(ValueError, match="sharded"):
        sharded.step(lambda: 0)


SCENARIOS = [
    collective_gradients,
    freed_shards,
    lr_from_the_gradients_norm,
    lbfgs,
    least_squares,
    ddp,
    zero,
    fsdp2,
    fsdp2_with_manifolds_set_again,
    fsdp2_checkpoint,
    complex_matrices,
    fsdp2_is_never_silent,
    other_placements,
    fsdp1,
    declarations,
    logger,
    logger_on_partial_values,
]


def run(scenarios, root):
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=90))
    for scenario in scenarios:
        folder = Path(root, scenario.__name__)
        folder.mkdir(exist_ok=True)
        scenario(folder)
        dist.barrier()
        (folder / "passed").touch()
    dist.destroy_process_group()


if __name__ == "__main__":
    run(SCENARIOS, sys.argv[1])
