"""Random problems whose least loss is known, drawn over offsets, scales and conditioning.

The gap to the optimum is worked out in float64, in a form that does not cancel. `resolution` is the
gap that the rounding of the problem's own dtype hides.
"""

import math
from dataclasses import dataclass

import torch

import torch_lie_momentum as tlm
from tests.support.helpers import F32, F64
from torch_lie_momentum import se3


@dataclass
class Problem:
    param_groups: list
    loss: object
    gap: object
    resolution: float
    residuals: object  # with the same optimum
    preconditioner: object = None  # for LieLBFGS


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
    pose = torch.nn.Parameter(torch.eye(n + 1, dtype=dtype)[None])
    x, y = points.double(), targets.double()

    def centred(linear):
        return ((x - x.mean(0)) @ linear.T - (y - y.mean(0))).square().sum(1).mean().item()

    def loss():
        moved = points @ pose[0, :n, :n].T + pose[0, :n, n]
        return weight * (moved - targets).square().sum(1).mean()

    def gap():
        linear, translation = pose.detach()[0, :n, :n].double(), pose.detach()[0, :n, n].double()
        miss = (linear @ x.mean(0) + translation - y.mean(0)).square().sum().item()
        return weight * (centred(linear) - least + miss)

    least, eps = centred(umeyama(x, y, scaled)), torch.finfo(dtype).eps
    rounding = eps * max(x.abs().max(), y.abs().max()).item()
    resolution = weight * (eps * least + rounding * least**0.5 / 10 + rounding**2)
    residuals = tlm.Residuals(
        lambda p: weight**0.5 * ((p[:, :n, :n] * points[:, None]).sum(2) + p[:, :n, n] - targets),
        (pose, [0] * 200),
    )
    return Problem([{"params": [pose], "manifold": manifold}], loss, gap, resolution, residuals)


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
    residuals = tlm.Residuals(lambda x: weight**0.5 * (points @ x.T - targets), r)
    return Problem(groups, loss, gap, resolution, residuals)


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
    residuals = tlm.Residuals(torch.linalg.cholesky(matrix.double()).T.to(dtype).matmul, w)
    return Problem(groups, lambda: (w * (matrix @ w)).sum(), gap, resolution, residuals)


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
    rest = torch.tensor([least**0.5], dtype=dtype)
    residuals = tlm.Residuals(
        lambda x: weight**0.5 * torch.cat([root @ (x - optimum), rest])[None], w
    )
    return Problem([{"params": [w]}], loss, gap, resolution, residuals)


def ring(dtype, count=20, prior=0.0, offset=0.0, bias=None, misfit=0.01):
    """Poses on a circle. Each edge measures a turn that is `misfit` too small to close the loop.

    No loop turns by less than a flat one, so the circle is the optimum. `prior` weighs one on the
    first pose. `bias` is the dtype of one more unknown, which all edges share. It should be 0.
    """
    angles = torch.arange(count, dtype=F64) * (2 * math.pi / count)
    places = 5 * torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
    truth = se3.from_parts(tlm.so3.exp(angles[:, None] * torch.eye(3)[2]), places)
    edge = se3.between(truth[0], truth[1])
    truth[:, :3, 3] += offset
    start = se3.compose(truth, se3.exp(0.1 * torch.randn(count, 6, dtype=F64)))
    poses, first = torch.nn.Parameter(start.to(dtype)), torch.arange(count)
    shift = torch.nn.Parameter(torch.full([1], 0.1 * bool(bias), dtype=bias or dtype), bool(bias))

    def errors(a, b, shift):
        seen = se3.between(a, b)
        x, y, z = tlm.so3.log(edge[:3, :3].T.to(a) @ seen[:, :3, :3]).split(1, 1)
        shifts = seen[:, :3, 3] - edge[:3, 3].to(a) + shift
        return torch.cat([x, y, z + misfit, shifts, shift.expand_as(x)], 1)

    terms = [tlm.Residuals(errors, (poses, first), (poses, first.roll(-1)), shift)]
    if prior:
        anchor = truth[0].to(dtype)
        terms.append(tlm.Residuals(lambda a: prior * se3.log(se3.between(anchor, a)), (poses, [0])))

    def gap():
        exact = tlm.SE3().projx(poses.detach().double())
        return errors(exact, exact.roll(-1, 0), shift.detach()).square().sum().item() / 2 - least

    least = count * misfit**2 / 2
    eps, rounding = torch.finfo(dtype).eps, torch.finfo(dtype).eps * (5 + offset)
    resolution = torch.finfo(bias or dtype).eps * least + eps * misfit + count * rounding**2
    groups = [{"params": [poses], "manifold": "se3"}, {"params": [shift]}]
    return Problem(groups, lambda: sum(term() for term in terms), gap, resolution, terms, terms)


def random_ring(dtype):
    """With a free gauge or a prior, near or far, and with a float32 unknown beside it or none."""
    prior, far = power_of_ten(0, 7), power_of_ten(0.2 * digits(dtype), 0.45 * digits(dtype))
    return ring(
        dtype,
        count=[3, 8, 20][torch.randint(3, ())],
        prior=prior * torch.randint(2, ()).item(),
        offset=far * torch.randint(2, ()).item(),
        bias=[None, F32][torch.randint(2, ())],
        misfit=[0, 1e-3, 0.03][torch.randint(3, ())],
    )


FAMILIES = [random_fit, procrustes, eigenvectors, quadratic, random_ring]


def verdicts(family, dtype, seeds, solve):
    """The status of each seed's problem. None may be wrong about being at the optimum."""
    statuses = []
    for seed in seeds:
        torch.manual_seed(seed)
        problem = family(dtype)
        statuses.append(solve(problem))
        if statuses[-1] != "max_iter":
            at_the_optimum = problem.gap() < 300 * problem.resolution
            assert at_the_optimum == (statuses[-1] == "converged"), seed
    return statuses
