"""Each function that has a kernel, with inputs and with a reference that shares no code with it."""

import math
from dataclasses import dataclass

import torch

from tests.support.helpers import F64
from torch_lie_momentum import se2, se3, sim3, so3
from torch_lie_momentum.common.precision import widened
from torch_lie_momentum.maths import evaluate

# Around the places where series take over, in either dtype.
ANGLES = [0, 1e-20, 1e-8, 1e-3, 0.0109, 0.0111, 0.023, 0.034, 0.035, 0.13, 0.14, 0.28, 0.49, 0.51]
ANGLES += [1, 2, 3, math.pi - 1e-3]


def generator(vector):
    """Of 3, 6 or 7 numbers."""
    x, y, z, u, v, w, s = torch.nn.functional.pad(vector, (0, 7 - vector.shape[-1])).unbind(-1)
    entries = [s, -z, y, u, z, s, -x, v, -y, x, s, w, *[0 * s] * 4]
    matrix = torch.stack(entries, -1).unflatten(-1, (4, 4))
    return matrix[..., :3, :3] if vector.shape[-1] == 3 else matrix


def exponential(vector):
    return torch.linalg.matrix_exp(generator(vector))


def vectors(width, angles=ANGLES):
    lengths = torch.tensor(angles, dtype=F64)[:, None]
    turns = torch.nn.functional.normalize(torch.randn(len(angles), 3, dtype=F64), dim=-1) * lengths
    growths = lengths[torch.randperm(len(angles))].clamp(max=1) * torch.randn_like(lengths).sign()
    return torch.cat([turns, torch.randn_like(turns), growths], -1)[:, :width].contiguous()


def elements(width):
    return exponential(vectors(width))


def cayley(x):
    eye = torch.eye(3, dtype=x.dtype)
    return torch.linalg.solve(eye - generator(x), eye + generator(x))


def unskew(x):
    skew, cosine = generator(x), (1 - x.square().sum(-1)).sqrt()[:, None, None]
    return torch.eye(3) + skew + skew @ skew / (1 + cosine)


def solved(law):
    """The paper's solvers, by iterating to a fixed point."""

    def reconstruct(x):
        square = x.square().sum(-1, keepdim=True)
        root = torch.full_like(square, 0.5)
        for _ in range(30):
            if law == "cayley":  # λ + 4 d² λ³ = 1
                root = root - (root + 4 * square * root**3 - 1) / (1 + 12 * square * root**2)
            else:  # d² γ⁴ − 2γ + 1 = 0
                root = root - (square * root**4 - 2 * root + 1) / (4 * square * root**3 - 2)
        return cayley(2 * root * x) if law == "cayley" else unskew(root * x)

    return reconstruct


def of_quaternion(q):
    return cayley(q[:, :3] / q[:, 3:])


def polar(matrix):
    for _ in range(12):
        matrix = (matrix + matrix.inverse().mT) / 2
    return matrix


def moved(pose, points):
    n = points.shape[-1]
    return (pose[..., :n, :n] @ points[..., None])[..., 0] + pose[..., :n, n]


def affine(pose):
    """Its bottom row has no part in the gradient."""
    return torch.cat([pose[..., :3, :], pose[..., 3:, :].detach()], -2)


@dataclass
class Function:
    name: str
    function: object
    #: Gives the inputs, in float64. `chart` takes each to the function's own.
    draw: object
    reference: object
    chart: object = None

    def inputs(self, dtype=F64):
        drawn = self.draw()
        return [x.to(dtype).contiguous() for x in (map(self.chart, drawn) if self.chart else drawn)]

    def __str__(self):
        return self.name


def forward(name, function, width, reference=exponential, scale=1):
    return Function(name, function, lambda: [scale * vectors(width)], reference)


def on_group(name, function, width, reference, count=1):
    """Off the group such a function has no one right derivative, so it is reached through exp."""
    return Function(
        name, function, lambda: [vectors(width) for _ in range(count)], reference, exponential
    )


def quaternion(x):
    half = torch.linalg.matrix_exp(generator(x) / 2)
    sine = (half - half.mT)[:, [2, 0, 1], [1, 2, 0]] / 2
    return torch.cat([sine, (half.diagonal(dim1=1, dim2=2).sum(1, keepdim=True) - 1) / 2], -1)


def gibbs(x):
    return quaternion(x)[:, :3] / quaternion(x)[:, 3:]


def relative(a, b):
    return exponential(-a) @ exponential(b)


def planar_twists():
    """Every other angle is negative."""
    angles = torch.tensor(ANGLES, dtype=F64) * (-1) ** torch.arange(len(ANGLES))
    return torch.cat([angles[:, None], torch.randn(len(ANGLES), 2, dtype=F64)], 1)


def planar(twist):
    """The pose in space that turns about z and stays in the plane, without that axis."""
    kept = [0, 1, 3]
    return exponential(torch.nn.functional.pad(twist, (2, 1)))[..., kept, :][..., kept]


def in_the_plane(name, function, reference, count=1):
    return Function(
        name, function, lambda: [planar_twists() for _ in range(count)], reference, planar
    )


def conjugation(exp, vectors):
    """The matrix of x ↦ g x g⁻¹ on the algebra, for g = exp(vectors)."""
    zero = torch.zeros_like(vectors[:1]).detach()
    basis = torch.autograd.functional.jacobian(exp, zero)[0, :, :, 0].movedim(-1, 0)
    images = exp(vectors)[:, None] @ basis @ exp(-vectors)[:, None]
    return (images.flatten(2) @ basis.flatten(1).pinverse()).mT


FUNCTIONS = [
    on_group("se3.log", se3.log, 6, lambda x: x),
    forward("so3.exp", so3.exp, 3, scale=2),
    on_group("so3.log", so3.log, 3, lambda x: x),
    forward("so3.cay", so3.cay, 3, cayley),
    Function("so3.cay_inv", so3.cay_inv, lambda: [vectors(3) / 2], gibbs, exponential),
    forward("so3.unskew", so3.unskew, 3, unskew, 0.3),
    forward("cayley", lambda x: so3.reconstruct(x, "cayley"), 3, solved("cayley")),
    forward("skew", lambda x: so3.reconstruct(x, "skew"), 3, solved("skew"), 0.35),
    Function(
        "from_xyzw",
        lambda q: so3.from_quaternion(q, "xyzw"),
        lambda: [-3 * quaternion(vectors(3) * 0.9)],
        of_quaternion,
    ),
    Function(
        "from_wxyz",
        lambda q: so3.from_quaternion(q, "wxyz"),
        lambda: [quaternion(vectors(3) * 0.9).roll(1, -1)],
        lambda q: of_quaternion(q.roll(-1, -1)),
    ),
    on_group("to_xyzw", lambda r: so3.to_quaternion(r, "xyzw"), 3, quaternion),
    on_group(
        "to_wxyz", lambda r: so3.to_quaternion(r, "wxyz"), 3, lambda x: quaternion(x).roll(1, -1)
    ),
    Function(
        "so3.project",
        so3.project,
        lambda: [2 * elements(3) + vectors(3)[:, None] * torch.randn(len(ANGLES), 3, 1) / 9],
        polar,
    ),
    forward("se3.exp", se3.exp, 6),
    on_group("se3.inverse", se3.inverse, 6, lambda x: exponential(-x)),
    on_group("3x4 inverse", lambda p: se3.inverse(p[:, :3]), 6, lambda x: exponential(-x)[:, :3]),
    on_group("se3.between", se3.between, 6, relative, 2),
    Function(
        "se3.compose",
        se3.compose,
        lambda: [elements(6), elements(6)],
        lambda a, b: affine(a) @ affine(b),
    ),
    Function("se3.apply", se3.apply, lambda: [elements(6), vectors(6)[:, 3:]], moved),
    Function("se2.exp", se2.exp, lambda: [2 * planar_twists()], planar),
    in_the_plane("se2.log", se2.log, lambda x: x),
    in_the_plane("se2.inverse", se2.inverse, lambda x: planar(-x)),
    in_the_plane("2x3 inverse", lambda p: se2.inverse(p[:, :2]), lambda x: planar(-x)[:, :2]),
    in_the_plane("se2.between", se2.between, lambda a, b: planar(-a) @ planar(b), 2),
    in_the_plane("se2.compose", se2.compose, lambda a, b: planar(a) @ planar(b), 2),
    Function(
        "se2.apply", se2.apply, lambda: [planar(planar_twists()), planar_twists()[:, 1:]], moved
    ),
    forward("sim3.exp", sim3.exp, 7),
    on_group("sim3.log", sim3.log, 7, lambda x: x),
    on_group("sim3.inverse", sim3.inverse, 7, lambda x: exponential(-x)),
    on_group("sim3.between", sim3.between, 7, relative, 2),
    on_group("sim3.compose", sim3.compose, 7, lambda a, b: relative(-a, b), 2),
    on_group("se3.adjoint", se3.adjoint, 6, lambda x: conjugation(exponential, x)),
    on_group("sim3.adjoint", sim3.adjoint, 7, lambda x: conjugation(exponential, x)),
    in_the_plane("se2.adjoint", se2.adjoint, lambda x: conjugation(planar, x)),
    Function(
        "so3.between",
        widened(lambda a, b: evaluate("so3_between", a, b)),
        lambda: [elements(3), elements(3)],
        lambda a, b: a.mT @ b,
    ),
    Function(
        "so3.compose",
        widened(lambda a, b: evaluate("so3_compose", a, b)),
        lambda: [elements(3), elements(3)],
        torch.matmul,
    ),
    on_group("sim3.scale", sim3.scale, 7, lambda x: x[:, 6].exp()),
]
FUNCTION = {function.name: function for function in FUNCTIONS}


class Unknown(torch.Tensor):
    """A subclass, which the kernels leave to the tensor form."""


def passes(function, inputs, seed=None):
    """The result, and the gradient by each input."""
    leaves = [x.detach().requires_grad_() for x in inputs]
    result = function(*leaves)
    if seed is None:
        seed = torch.arange(result.numel(), dtype=F64).cos().view(result.shape).to(result)
    return [result, *torch.autograd.grad(result, leaves, seed)]


def in_tensor_ops(function):
    def run(*inputs):
        return function(*(x.as_subclass(Unknown) for x in inputs)).as_subclass(torch.Tensor)

    return run


def took_a_kernel(result):
    return "Fused" in result.grad_fn.name() and result.grad_fn.call.kernel() is not None
