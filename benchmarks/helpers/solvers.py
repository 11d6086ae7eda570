"""The contestants of time_to_solution.py.

Each takes a start, a cost of rotation matrices and its options, and goes on until that cost raises.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import geoopt
import numpy as np
import pogo
import pogo.base
import pymanopt
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

import torch_lie_momentum as tlm

Cost = Callable[[Tensor], Tensor]
#: Takes a start to a parameter, and to the function from that to rotations.
Form = Callable[[Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]
Solver = Callable[..., None]


def on(manifold: geoopt.Manifold) -> Form:
    return lambda start: (geoopt.ManifoldParameter(start.clone(), manifold=manifold), lambda r: r)


def quaternions(start: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    def matrices(q: Tensor) -> Tensor:
        x, y, z, w = normalize(q, dim=-1).unbind(-1)
        half = [
            *(0.5 - y * y - z * z, x * y - z * w, x * z + y * w),
            *(x * y + z * w, 0.5 - x * x - z * z, y * z - x * w),
            *(x * z - y * w, y * z + x * w, 0.5 - x * x - y * y),
        ]
        return 2 * torch.stack(half, -1).view(-1, 3, 3)

    return nn.Parameter(tlm.so3.to_quaternion(start, "xyzw")), matrices


def six_numbers(start: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    def matrices(rows: Tensor) -> Tensor:
        a = normalize(rows[:, 0], dim=-1)
        c = normalize(torch.linalg.cross(a, rows[:, 1]), dim=-1)
        return torch.stack([a, torch.linalg.cross(c, a), c], 1)

    return nn.Parameter(start[:, :2].clone()), matrices


def with_pogo(params: list[Tensor], lr: float, **options: Any) -> torch.optim.Optimizer:
    return pogo.POGO(params, pogo.base.SGD(**options), lr)


def optimizer(form: Form, make: Callable[..., Any], searches: bool = False) -> Solver:
    def solve(start: Tensor, cost: Cost, **options: Any) -> None:
        param, rotations = form(start)
        opt = make([param], **options)

        def closure() -> Tensor:
            opt.zero_grad()
            loss = cost(rotations(param))
            loss.backward()
            return loss.detach()

        while searches:
            opt.step(closure)
        while True:
            closure()
            opt.step()

    return solve


def manopt(method: Callable[..., Any]) -> Solver:
    """The cost and its gradient share one evaluation. A product with the Hessian counts as one."""

    def solve(start: Tensor, cost: Cost) -> None:
        count, n, _ = start.shape
        manifold = pymanopt.manifolds.SpecialOrthogonalGroup(
            n, k=count, retraction="polar" if count > 1 else "qr"
        )
        numpy = pymanopt.function.numpy(manifold)

        @functools.lru_cache(maxsize=2)
        def evaluate(point: bytes) -> tuple[Tensor, Tensor]:
            r = torch.frombuffer(bytearray(point), dtype=start.dtype).view(start.shape)
            return r.requires_grad_(), cost(r)

        @functools.lru_cache(maxsize=2)
        def gradient(point: bytes) -> Tensor:
            r, loss = evaluate(point)
            return torch.autograd.grad(loss, r, create_graph=second_order)[0]

        @numpy
        def hessian(x: np.ndarray, v: np.ndarray) -> np.ndarray:
            cost.count()
            r, along = evaluate(x.tobytes())[0], torch.from_numpy(v).reshape(start.shape)
            product = torch.autograd.grad(gradient(x.tobytes()), r, along, retain_graph=True)[0]
            return product.numpy().reshape(x.shape)

        second_order = method is pymanopt.optimizers.TrustRegions
        problem = pymanopt.Problem(
            manifold,
            numpy(lambda x: evaluate(x.tobytes())[1].item()),
            euclidean_gradient=numpy(
                lambda x: gradient(x.tobytes()).detach().numpy().reshape(x.shape)
            ),
            euclidean_hessian=hessian,
        )
        limits = {"max_iterations": 10**6, "max_cost_evaluations": 10**6, "min_gradient_norm": 0}
        method(verbosity=0, **limits).run(problem, initial_point=start.squeeze(0).numpy())

    return solve


STIEFEL = geoopt.EuclideanStiefel()
#: Each with the grid that it is tuned on, if any.
SOLVERS: dict[str, tuple[Solver, str | None]] = {
    "**`LieLBFGS`**": (
        optimizer(on(tlm.SOn()), functools.partial(tlm.LieLBFGS, max_iter=1000), searches=True),
        None,
    ),
    "`LieMomentum`, adaptive": (optimizer(on(tlm.SOn()), tlm.LieMomentum), "adaptive"),
    "`LieMomentum`, tuned": (optimizer(on(tlm.SOn()), tlm.LieMomentum), "sgd"),
    "`LieAdam`": (optimizer(on(tlm.SOn()), tlm.LieAdam), "adam"),
    "`RiemannianSGD`, QR": (optimizer(on(STIEFEL), geoopt.optim.RiemannianSGD), "sgd"),
    "`RiemannianSGD`, Cayley": (
        optimizer(on(geoopt.Stiefel()), geoopt.optim.RiemannianSGD),
        "cayley",
    ),
    "`RiemannianAdam`": (optimizer(on(STIEFEL), geoopt.optim.RiemannianAdam), "adam"),
    "POGO": (optimizer(on(STIEFEL), with_pogo), "sgd"),
    "Adam, quaternions": (optimizer(quaternions, torch.optim.Adam), "adam"),
    "Adam, 6-D": (optimizer(six_numbers, torch.optim.Adam), "adam"),
    "pymanopt, conjugate gradients": (manopt(pymanopt.optimizers.ConjugateGradient), None),
    "pymanopt, trust regions": (manopt(pymanopt.optimizers.TrustRegions), None),
    "`RiemannianLineSearch`": (
        optimizer(
            on(STIEFEL),
            functools.partial(geoopt.optim.RiemannianLineSearch, cg_method="pr"),
            searches=True,
        ),
        None,
    ),
    "`torch.optim.LBFGS`, quaternions": (
        optimizer(
            quaternions,
            functools.partial(
                torch.optim.LBFGS,
                history_size=10,
                max_iter=1000,
                line_search_fn="strong_wolfe",
                tolerance_grad=0,
                tolerance_change=0,
            ),
            searches=True,
        ),
        None,
    ),
}
ONLY_IN_3D = [name for name in SOLVERS if "quaternions" in name or "6-D" in name]
