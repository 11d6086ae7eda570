"""Scenarios of single matrices that are split across ranks. See test_distributed.py."""

import contextlib
import itertools
import os
import sys
import weakref
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Replicate, Shard, distribute_tensor
from torch.distributed.tensor.debug import CommDebugMode
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

import torch_lie_momentum as tlm
from tests.support.helpers import F64, OPTIMIZERS, VECTOR, close, descend, identical, scalars
from tests.support.ranks import STRINGS, Model, groups, run, whole
from torch_lie_momentum.engine import tensor_path
from torch_lie_momentum.parameters import placement

# Odd numbers of rows make uneven shards, and a single row an empty one.
REAL = {
    "tall": ("stiefel", (7, 3)),
    "wide": ("stiefel", (4, 9)),
    "row": ("stiefel", (1, 5)),
    "square": ("so", (5, 5)),
    "small": ("so3", (3, 3)),
    "conv": ("stiefel_conv", (5, 2, 3, 3)),
    "tall_conv": ("stiefel_conv", (6, 4, 1, 1)),
    "batch": ("so", (3, 4, 4)),
    "bias": ("euclidean", (5,)),
}
COMPLEX = {"gate": ("unitary", (5, 5)), "isometry": ("stiefel", (6, 2))}
TALL = {"tall": REAL["tall"]}


class Weights(torch.nn.Module):
    """Every rank has the same loss, so FSDP2's mean of the gradients is that of one process."""

    def __init__(self, kinds=REAL, dtype=F64, seed=0, projected=True):
        super().__init__()
        self.kinds = kinds
        torch.manual_seed(seed)
        for name, (_, shape) in kinds.items():
            setattr(self, name, torch.nn.Parameter(torch.randn(shape, dtype=dtype)))
        if projected:
            tlm.project_(self.groups())

    def groups(self):
        return [{"params": [p], "manifold": self.kinds[n][0]} for n, p in self.named_parameters()]

    def forward(self):
        values = torch.cat([p.flatten() for p in self.parameters()])
        return (values * (torch.arange(len(values)) % 3) - 0.5).abs().square().sum()


def mesh_of_all():
    return init_device_mesh("cpu", (dist.get_world_size(),))


def shard(model, **options):
    return fully_shard(model, **({"mesh": mesh_of_all()} | options))


def train(model, make, steps=6, **options):
    opt = make(model.groups(), **options)
    descend(opt, model, steps)
    return opt


def assert_same_steps(model, alone, make, tolerance=1e-12, **options):
    opt, reference = train(model, make, **options), train(alone, make, **options)
    for p, expected in zip(model.parameters(), alone.parameters(), strict=True):
        close(p.full_tensor(), expected, tolerance)
        for key, value in reference.state[expected].items():
            found = opt.state[p][key]
            if torch.is_tensor(value) and value.dim() > 1:
                assert found.placements == p.placements or found.shape != p.shape
                assert not all(placement.is_replicate() for placement in found.placements)
            close(found.full_tensor() if hasattr(found, "full_tensor") else found, value, tolerance)


def steps_of_one_process(folder):
    for make in OPTIMIZERS.values():
        for kinds, dtype in [(REAL, F64), (COMPLEX, torch.complex128)]:
            assert_same_steps(shard(Weights(kinds, dtype)), Weights(kinds, dtype), make)
    options = {"fused": False, "retraction": "cayley", "trivialization": "left"}
    assert_same_steps(shard(Weights()), Weights(), OPTIMIZERS["nag"], **options)


def restarts_count_a_matrix_once(folder):
    """The matrix runs uphill, and the batch beside it a little faster downhill."""
    model = Weights({"tall": REAL["tall"]})
    model.batch = torch.nn.Parameter(model.tall.detach()[None].clone())
    grad = torch.randn(7, 3, dtype=F64)
    opt = tlm.LieMomentum(shard(model).parameters(), 1e-3, "adaptive", manifold="stiefel")
    for of_matrix, of_batch in [(1, 1), (-1, 1.5)]:
        model.tall.grad = distribute_tensor(of_matrix * grad, mesh_of_all(), [Shard(0)])
        model.batch.grad = distribute_tensor(of_batch * grad[None], mesh_of_all(), [Shard(0)])
        opt.step()
    assert opt.state[model.tall]["k"] == 2


def half_precision(folder):
    for make in OPTIMIZERS.values():
        for dtype in (torch.bfloat16, torch.float16):
            assert_same_steps(shard(Weights(dtype=dtype)), Weights(dtype=dtype), make, 1e-5)


def poses_and_quaternions(folder):
    data = torch.ones(1, dtype=F64)
    for make in OPTIMIZERS.values():
        model, alone = shard(Model(STRINGS, (), plain=True)), Model(STRINGS, (), plain=True)
        for each in (model, alone):
            descend(make(groups(each)), lambda m=each: m(data), 5)
        for p, expected in zip(whole(model), whole(alone), strict=True):
            close(p, expected)


def rows_that_share_a_matrix(folder):
    def rows():
        model = Weights({}, projected=False)
        model.alone = torch.nn.Parameter(torch.linspace(-1, 1, 12, dtype=F64))
        model.batch = torch.nn.Parameter(torch.linspace(-1, 1, 36, dtype=F64).view(3, 12))
        return model

    for manifold in ("4*rotvec", "2*xyz+rotvec"):
        model, alone = shard(rows()), rows()
        for each in (model, alone):
            descend(tlm.PoseAdam(each.parameters(), 0.05, manifold=manifold), each, 12)
        for p, expected in zip(whole(model), whole(alone), strict=True):
            close(p, expected, 1e-10)


def split_by_columns(folder):
    kinds = {"wide": ("stiefel", (3, 8)), "conv": REAL["conv"], "batch": REAL["batch"]}
    for make in OPTIMIZERS.values():
        model = shard(Weights(kinds), shard_placement_fn=lambda _: Shard(1))
        assert_same_steps(model, Weights(kinds), make)


def compiled_step(folder):
    model, alone = shard(Weights()), Weights()
    opt = tlm.LieAdam(model.groups(), 0.05)
    opt.step = torch.compile(opt.step, backend="eager")
    descend(opt, model, 3)
    train(alone, OPTIMIZERS["adam"], 3)
    for p, expected in zip(whole(model), whole(alone), strict=True):
        close(p, expected)


def nan_on_one_rank(folder):
    kinds = {name: REAL[name] for name in ("tall", "square", "small", "conv")}
    for kind, make in OPTIMIZERS.items():
        model = shard(Weights(kinds))
        opt = train(model, make, 2)
        before = whole(model)
        vectors = [opt.state[p][VECTOR[kind]].full_tensor() for p in model.parameters()]
        for p in model.parameters():
            if dist.get_rank() == 1:
                p.grad.to_local().view(-1)[0] = torch.nan
        opt.step()
        for p, expected, vector in zip(model.parameters(), before, vectors, strict=True):
            close(p.full_tensor(), expected, 1e-15)
            identical(opt.state[p][VECTOR[kind]].full_tensor(), vector)
            assert opt.state[p]["skipped"] == 1


def projection(folder):
    for kinds, dtype in [(REAL, F64), (REAL, torch.bfloat16), (COMPLEX, torch.complex128)]:
        model = shard(Weights(kinds, dtype, projected=False))
        tlm.project_(model.groups())
        identical(whole(model), whole(Weights(kinds, dtype)))


@contextlib.contextmanager
def stopped_by_rank_one(error, match):
    own = dist.get_rank() == 1
    with pytest.raises(error if own else RuntimeError, match=match if own else "rank 1 raised"):
        yield


def refusals_change_nothing(folder):
    model = shard(Weights(projected=False))
    before = whole(model)
    with pytest.raises(ValueError, match=r"shape \(7, 3\).*distance"):
        train(model, OPTIMIZERS["adam"])
    if dist.get_rank() == 1:  # only this rank sees it, as it is in a batch
        model.batch.to_local().detach()[0] = torch.nan
    with stopped_by_rank_one(ValueError, "no nearest point"):
        tlm.project_(model.groups())
    identical(whole(model)[:-2], before[:-2])

    model = shard(Weights({"bias": REAL["bias"]} | TALL))  # the bias would step first
    opt = train(model, OPTIMIZERS["adam"], 2)
    before = whole(model)
    opt.param_groups[-1]["lr"] = 0.05 - dist.get_rank()
    with stopped_by_rank_one(ValueError, "lr"):
        opt.step()
    opt.param_groups[-1]["lr"] = 0.05
    if dist.get_rank() == 1:
        model.tall.grad = None
    with pytest.raises(RuntimeError, match="not doing the same work"):
        opt.step()
    model.tall.grad = torch.ones(7, 3, dtype=F64)
    with pytest.raises(TypeError, match="must be a DTensor"):
        opt.step()
    identical(whole(model), before)
    assert {state["step"] for state in opt.state.values()} == {2}
    descend(opt, model, 1)


def failure_within_a_step(folder):
    """At the first matrix, which a gather follows, and at the last, which none does."""
    kinds = {name: REAL[name] for name in ("tall", "wide")}
    for effects in ([MemoryError("full")], [None, MemoryError("full")]):
        opt = train(shard(Weights(kinds)), OPTIMIZERS["muon"], 1)
        failing = mock.patch.object(tensor_path, "update", side_effect=effects)
        fault = failing if dist.get_rank() == 1 else contextlib.nullcontext()
        with fault, stopped_by_rank_one(MemoryError, "full"):
            opt.step()


def one_matrix_at_a_time(folder):
    """And the collectives that the manual lists."""
    kinds = {f"layer{i}": REAL["tall"] for i in range(6)}
    model, gather = shard(Weights(kinds)), placement.gather
    wholes, held = [], []

    def watched(*arguments):
        held.append(sum(each() is not None for each in wholes))
        found = gather(*arguments)
        wholes.extend(weakref.ref(each.untyped_storage()) for each in found if each.dim())
        return found

    for kind, gathers in [("nag", 5), ("adam", 3), ("muon", 3)]:
        opt = OPTIMIZERS[kind](model.parameters(), manifold="stiefel")
        with mock.patch.object(placement, "gather", watched):
            descend(opt, model, 2)
        with CommDebugMode() as mode:
            opt.step()
        counts = {op.__name__: count for op, count in mode.get_comm_counts().items()}
        assert counts == {"all_gather_into_tensor": 6 * gathers, "all_reduce": 6 + 2}
    # gloo's thread may not yet have let go of those of the last parameter.
    assert len(held) > 36 and max(held) <= 5


def logger(folder):
    model = shard(Weights())
    opt = train(model, OPTIMIZERS["muon"], 2)
    with tlm.TensorBoardLogger(opt, folder) as log:
        log(1.0)
    dist.barrier()
    found = scalars(folder)
    assert found["group0/rank0/skipped"] == {0: 0} and found["group7/rank0/step_angle"][0] > 0
    assert [tag for tag in found if tag.startswith("group0/rank")] == [
        "group0/rank0/skipped",
        "group0/rank0/saturated",
    ]


def lost_manifolds(folder):
    for name in ("tall", "wide", "tall_conv"):
        model = shard(Weights({name: REAL[name]}))
        with pytest.warns(UserWarning, match=f'manifold="{REAL[name][0]}"'):
            descend(tlm.LieAdam(model.parameters()), model, 1)
    model = shard(Weights(TALL, projected=False))
    with mock.patch("warnings.warn") as warn:
        descend(tlm.LieMomentum(model.parameters(), 0.01), model, 1)
    warn.assert_not_called()


CHECKPOINTS = [(kind, dtype) for kind in OPTIMIZERS for dtype in (F64, torch.bfloat16)]


def both_states(model, opt):
    return dict(zip(("model", "optim"), get_state_dict(model, opt), strict=True))


def save(folder):
    for kind, dtype in CHECKPOINTS:
        model = shard(Weights(dtype=dtype))
        opt = train(model, OPTIMIZERS[kind], 3)
        dcp.save(both_states(model, opt), checkpoint_id=folder / f"{kind}{dtype}")


def resume_on_other_ranks(folder):
    for kind, dtype in CHECKPOINTS:
        model, alone = shard(Weights(dtype=dtype, seed=1)), Weights(dtype=dtype)
        opt = OPTIMIZERS[kind](model.groups())
        state = both_states(model, opt)
        dcp.load(state, checkpoint_id=folder.with_name("save") / f"{kind}{dtype}")
        set_state_dict(model, opt, model_state_dict=state["model"], optim_state_dict=state["optim"])
        descend(opt, model, 2)
        train(alone, OPTIMIZERS[kind], 5)
        for p, expected in zip(whole(model), whole(alone), strict=True):
            close(p, expected, 1e-12 if dtype is F64 else 1e-5)


def resume_from_a_full_state_dict(folder):
    full = StateDictOptions(full_state_dict=True)
    for make in OPTIMIZERS.values():
        saved, model, alone = shard(Weights()), shard(Weights(seed=1)), Weights()
        weights, state = get_state_dict(saved, train(saved, make, 3), options=full)
        opt = make(model.groups())
        set_state_dict(model, opt, model_state_dict=weights, optim_state_dict=state, options=full)
        descend(opt, model, 2)
        train(alone, make, 5)
        for p, expected in zip(whole(model), whole(alone), strict=True):
            close(p, expected)


def meshes_of_two_axes(folder):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("outer", "inner"))
    for make in (OPTIMIZERS["adaptive"], OPTIMIZERS["adam"]):
        assert_same_steps(shard(Weights(), mesh=mesh), Weights(), make)  # shards with replicas

        start = Weights({"batch": REAL["batch"]}).batch.detach()
        grad = torch.randn_like(start)
        spread = distribute_tensor(start.clone(), mesh, [Shard(0), Shard(2)])
        spread.grad = distribute_tensor(grad, mesh, [Replicate(), Shard(1)])
        start.grad = grad
        for opt in (make([spread], manifold="so"), make([start], manifold="so")):
            for _ in range(12):
                opt.step()
        close(spread.full_tensor(), start)


def an_idle_expert_on_a_sub_mesh(folder):
    """Ranks 0 and 1 hold one expert. The other, on ranks 2 and 3, gets no tokens."""
    own = init_device_mesh("cpu", (2, 2), mesh_dim_names=("experts", "shards"))["shards"]
    start, grad = torch.eye(8, 4, dtype=F64), torch.ones(8, 4, dtype=F64).triu()
    is_busy = dist.get_rank() < 2
    for make, order in itertools.product(OPTIMIZERS.values(), [1, -1]):
        meshes = [own, mesh_of_all()][::order]
        params = [distribute_tensor(start.clone(), mesh, [Shard(0)]) for mesh in meshes]
        alone = [start.clone(), start.clone()]
        for param, plain, mesh in zip(params, alone, meshes, strict=True):
            if is_busy or mesh is not own:
                param.grad, plain.grad = distribute_tensor(grad, mesh, [Shard(0)]), grad
        opts = [make([{"params": p} for p in each], manifold="stiefel") for each in (params, alone)]
        for opt in opts * 3:
            opt.step()
        for param, expected in zip(params, alone, strict=True):
            close(param.full_tensor(), expected)

    failing = mock.patch.object(tensor_path, "update", side_effect=[None, MemoryError("full")])
    fault = failing if dist.get_rank() == 1 else contextlib.nullcontext()
    with fault, stopped_by_rank_one(MemoryError, "full"):
        opts[0].step()
    if dist.get_rank() == 1:
        params[-1].grad = None
    with pytest.raises(RuntimeError, match="not doing the same work"):
        opts[0].step()


def tensor_parallel_within_fsdp2(folder):
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
    model, alone = (torch.nn.Linear(3, 8, bias=False, dtype=F64) for _ in "ab")
    for each in (model, alone):
        each.weight.detach().copy_(Weights({"tall": ("stiefel", (8, 3))}).tall)
    parallelize_module(model, mesh["tensor"], ColwiseParallel(output_layouts=Replicate()))
    shard(model, mesh=mesh["data"])
    x, y = torch.randn(5, 3, dtype=F64), torch.randn(5, 8, dtype=F64)
    for each in (model, alone):
        opt = tlm.LieMomentum(each.parameters(), 0.05, manifold="stiefel")
        descend(opt, lambda m=each: (m(x) - y).square().sum(), 4)
    close(model.weight.full_tensor(), alone.weight)


#: By the number of ranks, in the order of the launches.
SCENARIOS = {
    2: [
        steps_of_one_process,
        restarts_count_a_matrix_once,
        half_precision,
        poses_and_quaternions,
        rows_that_share_a_matrix,
        split_by_columns,
        compiled_step,
        nan_on_one_rank,
        projection,
        refusals_change_nothing,
        failure_within_a_step,
        one_matrix_at_a_time,
        logger,
        lost_manifolds,
        resume_from_a_full_state_dict,
        save,
    ],
    4: [
        resume_on_other_ranks,
        meshes_of_two_axes,
        an_idle_expert_on_a_sub_mesh,
        tensor_parallel_within_fsdp2,
    ],
}

if __name__ == "__main__":
    run(SCENARIOS[int(os.environ["WORLD_SIZE"])], sys.argv[1])
