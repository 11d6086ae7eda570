"""Random problems whose least loss is known, drawn over offsets, scales and conditioning.

The gap to the optimum is worked out in float64, in a form that does not cancel. `resolution` is the
gap that the rounding of the problem's own dtype hides.
"""

import math
from dataclasses import dataclass

import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F64


@dataclass
class Problem:
    param_groups: list
    loss: object
    gap: object
    resolution: float


def power_of_ten(low, high):
    return 10 ** (low + (high - low) * torch.rand(()).item())


def digits(dtype):
    return -math.log10(torch.finfo(dtype).eps)


def orthonormal(rows, columns):
    return torch.linalg.qr(torch.randn(rows, columns, dtype=F64)).Q


def umeyama(points, targets, scaled):
    """The best linear part, by Umeyama's formula (1991)."""
    x, y = points - points.mean(0), targets - targets.mean(0)
    u, singular, vh = torch.linalg.svd(y.T @ x)
    signs = torch.ones_like(singular)
    signs[-1] = (u @ vh).det().sign()
    scale = (singular * signs).sum() / x.square().sum() if scaled else 1
    return scale * (u * signs) @ vh


def fit(dtype, manifold="se3", offset=0.0, shift=0.0, noise=0.0, spread=10.0, weight=1.0):
    """A pose that takes 200 points to their copy, turned by 0.27 rad about their centre."""
    n, scaled = 2 if manifold == "se2" else 3, manifold == "sim3"
    axis = torch.tensor([0, 0, 1.0]) if n == 2 else orthonormal(3, 1)[:, 0]
    turn = tlm.so3.exp(0.27 * axis.double())[:n, :n] * (1.3 if scaled else 1)
    centre, cloud = offset * orthonormal(n, 1).T, spread * torch.randn(200, n, dtype=F64)
    moved = cloud @ turn.T + torch.as_tensor(shift, dtype=F64) + noise * torch.randn_like(cloud)
    points, targets = (centre + cloud).to(dtype), (centre + moved).to(dtype)
    pose = torch.nn.Parameter(torch.eye(n + 1, dtype=dtype))
    x, y = points.double(), targets.double()

    def centred(linear):
        return ((x - x.mean(0)) @ linear.T - (y - y.mean(0))).square().sum(1).mean().item()

    def loss():
        return weight * (points @ pose[:n, :n].T + pose[:n, n] - targets).square().sum(1).mean()

    def gap():
        linear, translation = pose.detach()[:n, :n].double(), pose.detach()[:n, n].double()
        miss = (linear @ x.mean(0) + translation - y.mean(0)).square().sum().item()
        return weight * (centred(linear) - least + miss)

    least, eps = centred(umeyama(x, y, scaled)), torch.finfo(dtype).eps
    rounding = eps * max(x.abs().max(), y.abs().max()).item()
    resolution = weight * (eps * least + rounding * least**0.5 / 10 + rounding**2)
    return Problem([{"params": [pose], "manifold": manifold}], loss, gap, resolution)


def random_fit(dtype):
    spread, far = power_of_ten(-2, 3), power_of_ten(0, 0.5 * digits(dtype))
    offset, shift = [(far, 0), (0, far), (0, 0)][torch.randint(3, ())]
    return fit(
        dtype,
        ["se3", "sim3", "se2"][torch.randint(3, ())],
        offset=spread * offset,
        shift=spread * shift,
        noise=spread * power_of_ten(-4, -1) * torch.randint(2, ()).item(),
        spread=spread,
        weight=power_of_ten(-6, 6),
    )


def procrustes(dtype):
    n, weight = [2, 3, 5][torch.randint(3, ())], power_of_ten(-6, 6)
    spreads = torch.logspace(0, -0.2 * digits(dtype) * torch.rand(()).item(), n, dtype=F64)
    points = torch.randn(50, n, dtype=F64) * spreads @ orthonormal(n, n)
    noise = spreads[-1] * torch.randint(2, ()) * torch.randn_like(points) / 10
    points, targets = points.to(dtype), (points @ tlm.SOn().random(n, n).double() + noise).to(dtype)
    x, y = points.double(), targets.double()
    best = umeyama(torch.cat([x, -x]), torch.cat([y, -y]), False)
    r = torch.nn.Parameter(torch.eye(n, dtype=dtype))

    def loss():
        return weight * (points @ r.T - targets).square().sum()

    def exact(matrix):
        return (x @ matrix.T - y).square().sum().item()

    def gap():
        return weight * (exact(tlm.SOn().projx(r.detach().double())) - exact(best))

    eps, size = torch.finfo(dtype).eps, x.square().sum().item()
    resolution = weight * (eps * exact(best) + eps * (size * exact(best)) ** 0.5 + eps**2 * size)
    groups = [{"params": [r], "manifold": "so"}]
    return Problem(groups, loss, gap, resolution)


def eigenvectors(dtype):
    """Any basis of the leading eigenvectors will do, so some directions are flat."""
    n, p, weight = 12, torch.randint(1, 5, ()).item(), power_of_ten(-6, 6)
    spectrum = torch.logspace(0, -0.2 * digits(dtype) * torch.rand(()).item() - 0.5, n, dtype=F64)
    spectrum = (spectrum + torch.randint(2, ()) * power_of_ten(-1, 1)) * weight
    basis = orthonormal(n, n)
    matrix = (basis * spectrum @ basis.T).to(dtype)
    least = torch.linalg.eigvalsh(matrix.double())[:p].sum().item()
    w = torch.nn.Parameter(orthonormal(n, p).to(dtype).contiguous())

    def gap():
        columns = torch.linalg.qr(w.detach().double()).Q
        return (columns * (matrix.double() @ columns)).sum().item() - least

    resolution = torch.finfo(dtype).eps * p * spectrum[0].item()
    groups = [{"params": [w], "manifold": "stiefel"}]
    return Problem(groups, lambda: (w * (matrix @ w)).sum(), gap, resolution)


def quadratic(dtype):
    """Its axes are turned or not, and its optimum and its least value may lie far from zero."""
    n, weight = [2, 6, 30][torch.randint(3, ())], power_of_ten(-6, 6)
    unit, condition = power_of_ten(-4, 4), power_of_ten(0, 0.7 * digits(dtype))
    axes = orthonormal(n, n) if torch.randint(2, ()) else torch.eye(n, dtype=F64)
    roots = torch.logspace(0, -math.log10(condition) / 2, n, dtype=F64)
    root = (roots[:, None] * axes / unit).to(dtype)
    centre = unit * torch.randint(2, ()) * power_of_ten(0, 0.3 * digits(dtype))
    optimum = (centre + unit * torch.randn(n, dtype=F64)).to(dtype)
    least = torch.randint(2, ()).item() * power_of_ten(-3, 1)
    w = torch.nn.Parameter(torch.full([n], centre, dtype=dtype))

    def gap():
        return weight * (root.double() @ (w.detach().double() - optimum)).square().sum().item()

    def loss():
        return weight * ((root @ (w - optimum)).square().sum() + least)

    eps = torch.finfo(dtype).eps
    resolution = weight * (eps * least + (eps * optimum.norm().item() / unit) ** 2)
    return Problem([{"params": [w]}], loss, gap, resolution)


FAMILIES = [random_fit, procrustes, eigenvectors, quadratic]
