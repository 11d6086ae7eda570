"""capturable=True: on a GPU in a CUDA graph, and otherwise in a recording of the step."""

import copy
import pickle
from unittest import mock

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_lie_momentum as tlm
from tests.support import replays
from tests.support.helpers import CASE, CASES, F32, OPTIMIZERS, close, feed, identical

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
every_kind = pytest.mark.parametrize("kind", OPTIMIZERS)
WITH_KERNELS = [case for case in CASES if case.kernel]


class Training:
    """Of one group and some ordinary weights, under a schedule, with a NaN now and then."""

    def __init__(self, kind, case, **options):
        torch.manual_seed(0)
        self.params = [case.parameter(case.points(n, dtype=F32).to(DEVICE)) for n in (5, 2)]
        self.params.append(torch.nn.Parameter(torch.randn(7).to(DEVICE)))
        self.opt = OPTIMIZERS[kind](self.params, torch.tensor(0.05, device=DEVICE), **options)
        self.schedule = torch.optim.lr_scheduler.ExponentialLR(self.opt, 0.9)
        self.generator = torch.Generator().manual_seed(1)
        self.new_gradients()

    def new_gradients(self):
        for param in self.params:
            param.grad = torch.zeros_like(param)

    def run(self, steps, step=None):
        for _ in range(steps):
            for param in self.params:
                grad = torch.randn(param.shape, generator=self.generator) + 0.5
                param.grad.copy_(grad.masked_fill(grad > 3, torch.nan))
            self.params[0].data.mul_(1.001)  # as drift
            (step or self.opt.step)()
            self.schedule.step()

    def captured(self):
        self.new_gradients()  # at new addresses, as after zero_grad()
        if DEVICE == "cuda":
            with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
                self.opt.step()
            return graph
        states = [x for own in self.opt.state.values() for x in own.values() if torch.is_tensor(x)]
        (graph := replays.Graph()).capture(self.opt.step, self.params + states)
        return graph

    def assert_like(self, other):
        ours, theirs = ([x.params, x.opt.state_dict()["state"]] for x in (self, other))
        torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=2e-5)


@pytest.mark.parametrize("case", WITH_KERNELS, ids=str)
@every_kind
@pytest.mark.parametrize("path", [False, pytest.param("triton", marks=pytest.mark.slow)])
def test_replays_are_eager_steps(case, kind, path):
    pytest.importorskip("triton")
    if (kind, case.name, path) == ("muon", "so2", "triton"):
        pytest.skip("Muon has no kernel")
    eager, training = (
        Training(kind, case, fused=False),
        Training(kind, case, fused=path, capturable=True),
    )
    eager.run(10)
    training.run(1)
    graph, grads = training.captured(), [param.grad for param in training.params]
    assert DEVICE == "cuda" or bool(graph.launches) == bool(path)
    training.run(4, graph.replay)
    training.new_gradients()
    training.run(1)
    for param, grad in zip(training.params, grads, strict=True):
        param.grad = grad
    training.run(4, graph.replay)
    training.assert_like(eager)
    assert sum(state["skipped"] for state in training.opt.state.values()) > 0


@every_kind
@pytest.mark.parametrize("capturable", [True, False])
def test_a_checkpoint_of_either_setting_loads_into_the_other(kind, capturable):
    whole, first = Training(kind, CASE["so3"]), Training(kind, CASE["so3"], capturable=capturable)
    whole.run(6)
    first.run(3)
    saved = copy.deepcopy(first.opt.state_dict())
    assert {type(state["step"]) for state in saved["state"].values()} == {int}
    first.opt = OPTIMIZERS[kind](first.params, capturable=not capturable)
    first.opt.load_state_dict(saved)
    first.schedule.optimizer = first.opt
    first.run(3)
    first.assert_like(whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("capturable", [True, False])
def test_so_does_a_distributed_checkpoint(capturable, tmp_path):
    def state_of(model, opt):
        return dict(zip(["model", "opt"], get_state_dict(model, opt), strict=True))

    def built(capturable):
        model = torch.nn.ParameterList([tlm.so3.random(3)])
        opt = tlm.LieAdam(model.parameters(), manifold="so3", capturable=capturable)
        return model, opt

    (model, opt), (twin, other), grads = (
        built(capturable),
        built(not capturable),
        torch.randn(5, 3, 3, 3),
    )
    feed(opt, model[0], grads[:3])
    dcp.save(state_of(model, opt), checkpoint_id=tmp_path)
    dcp.load(loaded := state_of(twin, other), checkpoint_id=tmp_path)
    set_state_dict(twin, other, model_state_dict=loaded["model"], optim_state_dict=loaded["opt"])
    close(feed(other, twin[0], grads[3:]), feed(opt, model[0], grads[3:]), 1e-6)
    assert other.state[twin[0]]["step"] == 5


def test_a_pickle_stays_capturable():
    training = Training("adam", CASE["so3"], capturable=True)
    training.run(2)
    (opt := training.opt).__dict__.pop("step")  # the scheduler's wrapper
    opt = pickle.loads(pickle.dumps(opt))
    param = opt.param_groups[0]["params"][0]
    feed(opt, param, torch.ones(1, *param.shape, device=DEVICE))
    identical(opt.state[param]["step"].cpu(), torch.tensor(3.0, dtype=torch.float64))


@pytest.mark.parametrize(
    ("make", "manifold", "values"),
    [
        (tlm.LieAdam, "so", torch.eye(5)),
        (tlm.LieMuon, "stiefel", torch.eye(5, 2)),
        (tlm.PoseAdam, "2*rotvec", torch.zeros(6)),
    ],
)
def test_a_group_with_no_kernel_is_refused_by_name(make, manifold, values):
    param = values.clone().requires_grad_()
    opt = make([param], 0.1, manifold=manifold, capturable=True)
    with pytest.raises(ValueError, match=f"capturable=True .* and not '.*{manifold[-2:]}'"):
        feed(opt, param, torch.ones(1, *param.shape))
    assert not opt.state and torch.equal(param, values)


@pytest.mark.parametrize("fault", ["no first step", "other gradients", "a float under a schedule"])
def test_a_capture_that_would_go_wrong_is_refused(fault):
    training = Training("adam", CASE["so3"], capturable=True)
    training.run(fault != "no first step")
    if fault == "other gradients":
        training.params[1].grad = None
    if fault == "a float under a schedule":
        training.opt.param_groups[0]["lr"] = 0.1
    before = copy.deepcopy(training.params)
    with (
        mock.patch.object(torch.cuda, "is_initialized", return_value=True),
        mock.patch.object(torch.cuda, "is_current_stream_capturing", return_value=True),
        pytest.raises((RuntimeError, ValueError), match=r"outside the graph first|would not see"),
    ):
        training.opt.step()
    identical(training.params, before)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.11", reason="needs torch 2.11")
@pytest.mark.parametrize("kind", ["pose", "nag", "adaptive", "adam", "muon"])
@pytest.mark.parametrize("name", ["so3", "packed_se3"])
@pytest.mark.parametrize(
    "backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.exhaustive)]
)
def test_it_compiles_as_one_graph(kind, name, backend):
    def plain(training):
        for i, param in enumerate(training.params[:2]):
            training.params[i] = torch.nn.Parameter(param.detach().as_subclass(torch.Tensor))
        groups = [{"params": training.params[:2], "manifold": CASE[name].fields or name}]
        groups.append({"params": training.params[2:]})
        training.opt = OPTIMIZERS[kind](groups, torch.tensor(0.05, device=DEVICE), capturable=True)
        training.step = training.opt.step  # torch cannot trace what a scheduler wraps it in
        training.schedule = torch.optim.lr_scheduler.ExponentialLR(training.opt, 0.9)
        training.new_gradients()
        return training

    eager, training = (plain(Training(kind, CASE[name])) for _ in range(2))
    eager.run(8)
    training.run(1)
    torch._dynamo.reset()
    with torch._dynamo.config.patch(error_on_recompile=True):
        training.run(7, torch.compile(training.step, fullgraph=True, backend=backend))
    training.assert_like(eager)
