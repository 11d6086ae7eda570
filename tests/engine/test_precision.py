import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_lie_momentum as tlm
from tests.support.helpers import (
    CASE,
    CASES,
    F32,
    FIXED,
    OPTIMIZERS,
    basis,
    close,
    descend,
    feed,
    identical,
    orthogonality,
)

HALVES = [torch.bfloat16, torch.float16]


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", FIXED)
@pytest.mark.parametrize("dtype", HALVES)
def test_half_precision_is_the_float32_run_rounded(case, kind, dtype, fused):
    start, grads = case.points(3, dtype=dtype), torch.randn(6, 3, *case.shape).to(dtype)
    half, full = case.parameter(start), case.parameter(start.float())
    opt = OPTIMIZERS[kind]([half], 1e-4, fused=fused and None)
    feed(opt, half, grads)
    close(opt.state[half]["master"], feed(OPTIMIZERS[kind]([full], 1e-4), full, grads), 1e-6)
    assert torch.equal(half, opt.state[half]["master"].to(dtype))


@pytest.mark.parametrize("dtype", HALVES)
@pytest.mark.slow
def test_thousands_of_steps_below_the_resolution_add_up(dtype, fused):
    r, w = (
        torch.nn.Parameter(v.to(dtype))
        for v in (tlm.so3.exp(torch.tensor([0, 0, 1.0])), torch.ones(1))
    )
    opt = tlm.LieMomentum(
        [{"params": [r], "manifold": "so3"}, {"params": [w]}], 1e-4, 0, fused=fused
    )
    spin, w.grad = tlm.so3.hat(torch.tensor([0, 0, -1.0])).to(dtype), torch.ones_like(w)
    for _ in range(3000):
        feed(opt, r, [spin @ r.detach()])
    close(tlm.so3.log(r.float()), torch.tensor([0, 0, 1.3]), 1e-2)
    close(w, torch.tensor([0.7]), 4e-3)


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_an_overwrite_wins_over_the_master_copy(case, kind, fused):
    p, new = case.parameter(case.points(2, dtype=torch.bfloat16)), case.points(dtype=torch.bfloat16)
    opt = OPTIMIZERS[kind]([p], 1e-7, fused=fused and None)
    feed(opt, p, torch.randn(1, *p.shape))
    master = opt.state[p]["master"].clone()
    p.data[0] = new
    feed(opt, p, torch.randn(1, *p.shape))
    close(p[0], new, 8e-3)  # a retraction may project it, to a neighbouring bfloat16
    close(opt.state[p]["master"][1], master[1], 1e-5)


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_autocast_around_a_step_changes_nothing(case, kind):
    start, grads = case.points(3, dtype=F32), torch.randn(5, 3, *case.shape)
    p, twin = case.parameter(start), case.parameter(start)
    with torch.autocast("cpu"):
        feed(OPTIMIZERS[kind]([p], fused=False), p, grads)
    identical(p, feed(OPTIMIZERS[kind]([twin], fused=False), twin, grads))


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_reduced_matmul_precision_is_suspended_and_restored(precision):
    p, grads = CASE["so5"].parameter(tlm.SOn().random(64, 64)), torch.randn(9, 64, 64)
    twin = copy.deepcopy(p)
    torch.set_float32_matmul_precision(precision)
    try:
        reduced = grads @ grads
        feed(tlm.LieMomentum([p], 0.01), p, grads)
        assert torch.get_float32_matmul_precision() == precision
        assert torch.equal(grads @ grads, reduced)
    finally:
        torch.set_float32_matmul_precision("highest")
    identical(p, feed(tlm.LieMomentum([twin], 0.01), twin, grads))
    assert orthogonality(p) < 2e-5


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_grad_scaler_and_clipping(case, kind):
    start, weights = case.points(3, dtype=F32), torch.randn(3, *case.shape)
    p, twin = case.parameter(start), case.parameter(start)
    opt, scaler = OPTIMIZERS[kind]([p]), torch.amp.GradScaler("cpu", init_scale=1024)
    for factor in (1, torch.inf, 1, 1):
        opt.zero_grad()
        scaler.scale((p * weights).sum() * factor).backward()
        scaler.unscale_(opt)
        torch.nn.utils.clip_grad_norm_([p], 0.5)
        scaler.step(opt)
        scaler.update()
    descend(OPTIMIZERS[kind]([twin]), lambda: (twin * weights).sum() * 0.5 / weights.norm(), 3)
    close(p, twin, 1e-5)
    assert scaler.get_scale() == 512 and opt.state[p]["step"] == 3


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize("own", ["none", "tf32"])
@pytest.mark.parametrize("name", ["so5", "tall", "sphere"])
def test_a_matmul_setting_is_left_inherited_or_its_own(own, name):
    backends, p = torch.backends, CASE[name].parameter(CASE[name].points(dtype=F32))
    leaves = backends.cuda.matmul, backends.mkldnn.matmul
    try:
        for leaf in leaves:
            leaf.fp32_precision = own
        backends.fp32_precision = "tf32"
        feed(tlm.LieMomentum([p], 0.1), p, [torch.ones_like(p)])
        assert [each.fp32_precision for each in (backends, *leaves)] == ["tf32"] * 3
        backends.fp32_precision = "ieee"
        assert [leaf.fp32_precision for leaf in leaves] == ["ieee" if own == "none" else own] * 2
    finally:
        for each in (backends, *leaves):
            each.fp32_precision = "none"


def flags():
    """All that torch lets one read of the settings."""
    backends, found = torch.backends, []
    for read in (
        torch.get_float32_matmul_precision,
        lambda: backends.cuda.matmul.allow_tf32,
        lambda: backends.cudnn.allow_tf32,
        lambda: [each.matmul.fp32_precision for each in (backends.cuda, backends.mkldnn)],
    ):
        try:
            found.append(read())
        except RuntimeError:
            found.append("mixed")
    return found


SETTINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "new": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "generic": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "both": lambda: (SETTINGS["medium"](), setattr(torch.backends.cuda.matmul, "allow_tf32", True)),
}


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_old_and_the_new_flags_agree_during_a_step(setting):
    p, during = CASE["tall"].parameter(CASE["tall"].points(dtype=F32)), []

    class Reader(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if "mm" in op.__name__ or "matmul" in op.__name__:
                during.append(flags())
            return op(*args, **(kwargs or {}))

    try:
        SETTINGS[setting]()
        before = flags()
        with Reader():
            feed(tlm.LieMomentum([p], 0.1), p, [torch.ones_like(p)])
        assert flags() == before
    finally:
        torch.set_float32_matmul_precision("highest")
        for each in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            each.fp32_precision = "none"
    assert during and during == [["highest", False, before[2], ["ieee", "ieee"]]] * len(during)


class RoundedMatmuls(TorchDispatchMode):
    """Rounds the products of matrices coarsely where the setting lets a device do so."""

    def __init__(self):
        super().__init__()
        self.rounded = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if "mm" in op.__name__ or "matmul" in op.__name__:
            self.rounded.append(torch.get_float32_matmul_precision() != "highest")
            if self.rounded[-1]:
                result.copy_(result.half())
        return result


@pytest.mark.parametrize("name", ["so5", "tall"])
def test_only_muons_rounds_follow_the_tf32_setting(name):
    p, twin = (CASE[name].parameter(start) for start in [CASE[name].points(dtype=F32)] * 2)
    grads = torch.randn(3, *p.shape)
    torch.set_float32_matmul_precision("high")
    try:
        with RoundedMatmuls() as matmuls:
            feed(tlm.LieMuon([p], 0.1), p, grads)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert sum(matmuls.rounded) == 3 * 15 < len(matmuls.rounded)
    assert 1e-5 < (p - feed(tlm.LieMuon([twin], 0.1), twin, grads)).abs().max() < 1e-2
    assert orthogonality(p) < 1e-6


@pytest.mark.parametrize("dtype", HALVES)
def test_the_kernel_rounds_as_torch_does(dtype):
    """Ties, subnormal numbers and overflow among them."""
    steps = torch.cat([torch.arange(-2048, 2048) / 2**12, torch.logspace(-9, 9, 999)])
    for start in (0, 1):
        w = torch.nn.Parameter(torch.full(steps.shape, start, dtype=dtype))
        opt = tlm.LieMomentum([w], 1, 0, fused=True)
        feed(opt, w, [torch.zeros_like(w)])
        opt.state[w]["x"].copy_(steps)
        opt.param_groups[0]["momentum"] = 1
        identical(feed(opt, w, [torch.zeros_like(w)]), (start + steps).to(dtype))


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_the_default_device_makes_no_difference(case, kind, fused):
    start, grads = case.points(3), torch.randn(5, 3, *case.shape)
    p, twin, se3 = case.parameter(start), case.parameter(start), basis("se3")
    with torch.device("meta"):
        if case.name == "matrix_se3":
            p.manifold = tlm.MatrixLieGroup(se3)
        feed(OPTIMIZERS[kind]([p], fused=fused and None), p, grads)
        tlm.project_([p])
    close(p, feed(OPTIMIZERS[kind]([twin]), twin, grads), 1e-10)
