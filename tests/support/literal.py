"""Holds any path to the literal reference, on every group that has a kernel."""

import numpy as np
import torch

from tests.support import reference
from tests.support.helpers import CASE, CASES, F32, F64, OPTIMIZERS, close

KERNEL_CASES = [case for case in CASES if case.kernel and case.name != "stiefel3"]
TOLERANCE = {F32: 2e-5, F64: 1e-11}
GUARD = 64  # numbers before and after each tensor


def guarded(values, fences):
    """A copy between guards, which `fences` learns of."""
    whole = torch.full([values.numel() + 2 * GUARD], 77, dtype=values.dtype, device=values.device)
    fences += [whole[:GUARD], whole[-GUARD:]]
    return whole[GUARD:-GUARD].view(values.shape).copy_(values)


def _as_gradient(case, values, grad):
    """That of ⟨grad, the matrix⟩."""
    if not case.fields:
        return grad
    values = values.detach().cpu().double().requires_grad_()
    return torch.autograd.grad(case.matrices(values), values, grad)[0]


def _expected(case, start, grads, kind, options):
    if case.name == "euclidean":
        p = torch.nn.Parameter(start.clone())
        if kind == "nag":
            steps = iter([grads[0].numpy(), *grads.numpy()])
            strategy = [(0.05, 0.9)] * len(grads)
            return [
                *reference.algorithm(lambda _: next(steps), np.add, start.numpy(), strategy, 1)
            ][-1]
        adam = torch.optim.Adam([p], 0.05)
        for grad in grads:
            p.grad = grad
            adam.step()
        return p.detach().numpy()
    form = {"se": "pose", "si": "similarity"}.get(case.twin.name[:2], "rotation")
    arguments = form, kind == "adam", 0.05, options["retraction"], options["trivialization"], 2
    return [*reference.on_elements(grads.numpy(), case.matrices(start).numpy(), *arguments)][-1]


def check(case, kind, dtype, fused, retraction="exp", side="right", device="cpu"):
    """Three steps on five elements, between guards. One gets NaN, and one a gradient of 1e15."""
    half, fences = dtype not in TOLERANCE, []
    exact = case.points(5, dtype=F32 if half else dtype)
    grads = torch.randn(3, 5, *case.twin.shape).to(dtype).double()
    grads[:, 3] = torch.nan
    grads[:, 4] *= 1e3 if dtype == torch.float16 else 1e15
    options = {"retraction": retraction, "trivialization": side, "translation_scale": 2}
    p = case.parameter(exact)
    p.data = guarded(exact.to(device, dtype), fences)
    opt = OPTIMIZERS[kind]([p], 0.0, fused=fused, stabilize=2, **options)
    p.grad = torch.zeros_like(p)
    opt.step()  # a dummy step, which only makes the state
    state, opt.param_groups[0]["lr"] = opt.state[p], 0.05
    state.update({k: guarded(v, fences) for k, v in state.items() if torch.is_tensor(v)})
    point = state["master"].copy_(exact) if half else p.detach()
    largest = torch.finfo(dtype).max  # which a row's gradient may pass, as its scale grows
    for grad in grads:
        by_numbers = _as_gradient(case, point, grad).clamp(-largest, largest)
        p.grad = guarded(by_numbers.to(device, dtype), fences)
        opt.step()

    assert all((fence == 77).all() for fence in fences)
    assert torch.equal(p, point.to(dtype)) and torch.equal(point[3].cpu(), exact[3])
    assert state["skipped"] == 3 * (2 if case is CASE["euclidean"] else 1)
    assert (state["saturated"] > 0) == (
        kind == "nag" and (retraction == "skew" or case.twin.name.startswith("sim"))
    )
    point = point.cpu().double()
    assert point.isfinite().all() and case.error(point) < TOLERANCE[exact.dtype]
    # A row's gradient is rounded after the reference has seen it.
    tolerance = 1e-2 if half and case.fields else TOLERANCE[exact.dtype]
    for i in range(3):
        expected = _expected(case, exact[i].double(), grads[:, i], kind, options)
        close(case.matrices(point[i]), expected, tolerance * max(1, abs(expected).max()))
