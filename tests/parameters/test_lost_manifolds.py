"""Frameworks swap parameters and drop manifolds. That must never pass in silence."""

import copy
import importlib.util

import geoopt
import pytest
import torch

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    F32,
    OPTIMIZERS,
    closure_of,
    identical,
    orthogonality,
    torchrun,
)

EVERY = OPTIMIZERS | {"lbfgs": tlm.LieLBFGS}
every_kind = pytest.mark.parametrize("kind", EVERY)


def step(opt):
    params = [p for group in opt.param_groups for p in group["params"]]
    opt.step(closure_of(opt, lambda: sum((p - 0.3).square().sum() for p in params)))


def plain(values):
    return torch.nn.Parameter(values.detach().clone())


def orthonormal(*shape):
    return torch.nn.init.orthogonal_(torch.empty(shape))


@pytest.mark.parametrize("name", ["so3", "xyzw", "tall", "sphere"])
@every_kind
@pytest.mark.parametrize("way", ["as built", "loaded", "copied", "one at a time"])
def test_elements_swapped_for_a_flat_buffer_are_refused(name, kind, way):
    p = CASE[name].parameter(CASE[name].points(2))
    opt = EVERY[kind]([{"params": [plain(torch.ones(2))]}, {"params": [p]}])
    opt = copy.deepcopy(opt) if way == "copied" else opt
    flat = opt.param_groups[1]["params"][0] = plain(p.flatten())
    if way == "loaded":
        opt.load_state_dict(opt.state_dict())
    if way == "one at a time":
        opt.param_groups = opt.param_groups[1:]
    with pytest.raises(ValueError, match=r"flat vectors.*DeepSpeed.*fully_shard"):
        step(opt)
    identical(flat, p.flatten())


@every_kind
def test_a_swap_under_a_string_gets_the_same_advice(kind):
    opt = EVERY[kind]([plain(torch.eye(3))], manifold="so3")
    opt.param_groups[0]["params"] = [plain(torch.eye(3).flatten())]
    with pytest.raises(ValueError, match="DeepSpeed"):
        step(opt)


@every_kind
def test_elements_may_be_dropped_or_replaced_on_purpose(kind):
    q, bias = CASE["xyzw"].parameter(CASE["xyzw"].points()), plain(torch.ones(2))
    opt = EVERY[kind]([q, bias])
    other = CASE["xyzw"].parameter(CASE["xyzw"].points())
    for params in ([bias, other], [bias]):
        opt.param_groups[0]["params"] = params
        step(opt)
    opt.param_groups[0].update(params=[plain(torch.ones(3))], manifold="euclidean")
    step(opt)
    assert len(opt.state) == 3


@every_kind
def test_elements_swapped_for_plain_copies_get_a_warning(kind):
    p, kept = (CASE["sphere"].parameter(CASE["sphere"].points(2)) for _ in "ab")
    opt = EVERY[kind]([{"params": [p]}, {"params": [kept]}])
    opt.param_groups[0]["params"] = [plain(p)]
    with pytest.warns(UserWarning, match="has no manifold"):
        step(opt)


STARTS = {
    "so": lambda: tlm.SOn().random(8, 8),
    "stiefel": lambda: orthonormal(4, 300).bfloat16().float(),
    "stiefel_conv": lambda: orthonormal(8, 4, 1, 1),
    "quat_wxyz": lambda: CASE["wxyz"].points(5, dtype=F32),
    "se2": lambda: CASE["se2_3x3"].points(5, dtype=F32),
    "sim3": lambda: CASE["sim3_4x4"].points(5, dtype=F32),
}


@pytest.mark.parametrize("name", STARTS)
@every_kind
def test_with_no_group_at_all_any_that_looks_lost_gets_one_warning(name, kind):
    opt = EVERY[kind]([plain(torch.randn(8, 8)), plain(STARTS[name]()), plain(STARTS[name]())])
    with pytest.warns(UserWarning, match=f'parameter 1.*1 more.*manifold="{name}"') as caught:
        step(opt)
        step(opt)
    assert len(caught) == 1


@every_kind
def test_ordinary_weights_may_start_orthogonal_beside_a_group_or_if_declared(kind):
    """Warnings are errors here."""
    weight, rotation = plain(orthonormal(8, 8)), CASE["so3"].parameter(CASE["so3"].points())
    step(EVERY[kind]([{"params": [weight]}, {"params": [rotation]}]))
    step(EVERY[kind]([plain(orthonormal(8, 8))], manifold="euclidean"))
    layers = torch.nn.Linear(9, 5), torch.nn.Conv2d(4, 4, 1), torch.nn.LayerNorm(4)
    step(EVERY[kind](torch.nn.Sequential(*layers).parameters()))
    assert orthogonality(weight) > 1e-3


@pytest.mark.slow
def test_deepspeed_is_refused_or_stays_on_the_group():
    if not importlib.util.find_spec("deepspeed"):
        pytest.skip("needs DeepSpeed")
    torchrun("-m", "tests.support.deepspeed_ranks")


@pytest.mark.slow
def test_a_manifold_that_transformers_drops_gets_one_warning(tmp_path):
    transformers = pytest.importorskip("transformers")

    class Config(transformers.PretrainedConfig):
        model_type = "turn"

    class Turn(transformers.PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.rotation = geoopt.ManifoldParameter(torch.eye(8), manifold=tlm.SOn())
            self.post_init()

        def forward(self, x):
            return {"loss": (x @ self.rotation - 1).square().mean()}

    Turn(Config()).save_pretrained(tmp_path)
    trainer = transformers.Trainer(
        Turn.from_pretrained(tmp_path),
        transformers.TrainingArguments(tmp_path, max_steps=3, use_cpu=True, report_to=[]),
        train_dataset=[{"x": x} for x in torch.randn(8, 8)],
        optimizer_cls_and_kwargs=(tlm.LieAdam, {"lr": 0.01}),
    )
    with pytest.warns(UserWarning) as caught:
        trainer.train()
    (ours,) = [str(each.message) for each in caught if "manifold" in str(each.message)]
    assert 'manifold="so"' in ours and "from_pretrained" in ours
