import cProfile
import functools
import os
import pstats
import re
import socket
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import geoopt
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_lie_momentum as tlm
from tests.support import stored

ROOT = Path(__file__).parents[2]
RETRACTIONS = ["exp", "cayley", "skew"]
SIDES = ["right", "left"]
F32, F64 = torch.float32, torch.float64


def basis(name):
    def unit(n, i, j):
        matrix = torch.zeros(n, n, dtype=F64)
        matrix[i, j] = 1
        return matrix

    def turns(n):
        return [unit(n, j, i) - unit(n, i, j) for i, j in ((1, 2), (2, 0), (0, 1))]

    se3 = turns(4) + [unit(4, i, 3) for i in range(3)]
    return torch.stack(
        {
            "so3": turns(3),
            "se2": [turns(3)[2], unit(3, 0, 2), unit(3, 1, 2)],
            "se3": se3,
            "sim3": [*se3, sum(unit(4, i, i) for i in range(3))],
            "sl3": [unit(3, i, j) for i in range(3) for j in range(3) if i != j]
            + [unit(3, i, i) - unit(3, 2, 2) for i in range(2)],
        }[name]
    )


def orthogonality(r):
    r = r.detach().double()
    return (r.mT @ r - torch.eye(r.shape[-1])).abs().max().item()


def pose_error(pose):
    n = pose.shape[-1] - 1
    bottom = pose.detach()[..., n:, :] - torch.eye(n + 1)[n]
    return max([orthogonality(pose[..., :n, :n]), *bottom.abs().flatten().tolist()])


def similarity_error(pose):
    pose = pose.detach().double().clone()
    pose[..., :3, :3] /= pose[..., :3, :3].det()[..., None, None] ** (1 / 3)
    return pose_error(pose)


def norm_error(q):
    return (q.detach().double().square().sum(-1) - 1).abs().max().item()


@dataclass
class Case:
    """A manifold, with a measure of the distance from it that does not use the package."""

    name: str
    manifold: geoopt.Manifold
    shape: tuple
    error: object
    retractions: tuple = tuple(RETRACTIONS)
    kernel: bool = False
    #: For one that is stored in a row, the string that lists its fields.
    fields: str | None = None

    def matrices(self, values):
        return stored.matrices_of(self.fields, values) if self.fields else values

    @property
    def twin(self):
        """The case of its matrices."""
        twins = {"so3": "so3", "se3": "se3_3x4", "sim3": "sim3_3x4"}
        return CASE[twins[stored.twin_of(self.fields)]] if self.fields else self

    def points(self, *batch, dtype=F64):
        values = self.manifold.random(*batch, *self.shape, dtype=F64)
        return values.detach().to(dtype).contiguous()

    def parameter(self, values):
        return geoopt.ManifoldParameter(values.detach().clone(), manifold=self.manifold)

    def __str__(self):
        return self.name


def stored_case(name, fields):
    width = sum(stored.WIDTHS[field] for field in fields.split("+"))
    error = functools.partial(stored.error_of, fields)
    return Case(name, stored.Stored(fields), (width,), error, kernel=True, fields=fields)


CASES = [
    Case("so3", tlm.SO3(), (3, 3), orthogonality, kernel=True),
    Case("so2", tlm.SOn(), (2, 2), orthogonality, kernel=True),
    Case("so5", tlm.SOn(), (5, 5), orthogonality),
    Case("se3_4x4", tlm.SE3(), (4, 4), pose_error, kernel=True),
    Case("se3_3x4", tlm.SE3(), (3, 4), pose_error, kernel=True),
    Case("se2_3x3", tlm.SE2(), (3, 3), pose_error, kernel=True),
    Case("se2_2x3", tlm.SE2(), (2, 3), pose_error, kernel=True),
    Case("sim3_4x4", tlm.Sim3(), (4, 4), similarity_error, kernel=True),
    Case("sim3_3x4", tlm.Sim3(), (3, 4), similarity_error, kernel=True),
    Case("xyzw", tlm.UnitQuaternion("xyzw"), (4,), norm_error, kernel=True, fields="quat_xyzw"),
    Case("wxyz", tlm.UnitQuaternion("wxyz"), (4,), norm_error, kernel=True, fields="quat_wxyz"),
    stored_case("rotvec", "rotvec"),
    stored_case("packed_se3", "xyz+rotvec"),
    stored_case("packed_sim3", "quat_xyzw+xyz+log_scale"),
    stored_case("packed_6d", "xyz+6d_offset"),
    Case("matrix_se3", tlm.MatrixLieGroup(basis("se3")), (4, 4), pose_error, ("exp", "cayley")),
    Case("stiefel3", geoopt.Stiefel(), (3, 3), orthogonality, kernel=True),
    Case("tall", geoopt.EuclideanStiefel(), (5, 2), orthogonality, ("exp",)),
    Case("sphere", geoopt.Sphere(), (4,), norm_error, ("exp",)),
    Case("euclidean", geoopt.Euclidean(1), (2,), lambda x: 0.0, ("exp",), kernel=True),
]
CASE = {case.name: case for case in CASES}


def pose_adam(params, lr=0.05, **options):
    """Without the options that it lacks. conftest.py leaves out the cases that vary them."""
    lacking = "retraction", "trivialization", "translation_scale", "stabilize"
    return tlm.PoseAdam(params, lr, **{k: v for k, v in options.items() if k not in lacking})


OPTIMIZERS = {
    "nag": lambda params, lr=0.05, **options: tlm.LieMomentum(params, lr, **options),
    "adaptive": lambda params, lr=0.05, **options: tlm.LieMomentum(
        params, lr, "adaptive", **options
    ),
    "adam": lambda params, lr=0.05, **options: tlm.LieAdam(params, lr, **options),
    "muon": lambda params, lr=0.05, **options: tlm.LieMuon(params, lr, **options),
    "pose": pose_adam,
}
#: The state that holds each optimizer's first vector of the algebra.
VECTOR = {"nag": "x", "adaptive": "x", "adam": "exp_avg", "muon": "exp_avg", "pose": "exp_avg"}
FIXED = ["nag", "adam", "muon", "pose"]  # those whose parameters do not depend on each other


def rotations(*batch, dtype=F64):
    return geoopt.ManifoldParameter(tlm.so3.random(*batch, dtype=dtype), manifold=tlm.SO3())


def feed(optimizer, param, grads):
    for grad in grads:
        param.grad = grad.to(param.dtype)
        optimizer.step()
    return param.detach()


def descend(optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def closure_of(optimizer, loss, calls=None):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        if calls is not None:
            calls.append(value.item())
        return value

    return closure


def solve(optimizer, loss, steps=50):
    """Runs a LieLBFGS until it stops, and returns the loss at every evaluation."""
    calls = []
    for _ in range(steps):
        optimizer.step(closure_of(optimizer, loss, calls))
        if optimizer.status != "max_iter":
            break
    return calls


class Recorder(TorchDispatchMode):
    """The names of the ops that run, and the devices, dtypes and sizes of their tensors."""

    def __init__(self):
        super().__init__()
        self.ops, self.devices, self.dtypes, self.largest = [], set(), set(), 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if op.namespace == "aten":
            self.ops.append(op.__name__)
            tensors = [t for t in tree_leaves([args, result]) if torch.is_tensor(t)]
            self.devices |= {t.device.type for t in tensors}
            self.dtypes |= {t.dtype for t in tensors}
            self.largest = max([self.largest, *(t.numel() for t in tensors)])
        return result


def python_calls(function):
    with cProfile.Profile() as profile:
        function()
    return pstats.Stats(profile).total_calls


def close(actual, expected, tolerance=1e-12):
    actual, expected = torch.as_tensor(actual).detach(), torch.as_tensor(expected).detach()
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0, check_dtype=False)


def identical(actual, expected):
    """Bit for bit, through nested dicts and lists."""
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        identical([actual[key] for key in expected], list(expected.values()))
    elif isinstance(expected, list | tuple):
        for a, b in zip(actual, expected, strict=True):
            identical(a, b)
    elif isinstance(expected, torch.Tensor):
        torch.testing.assert_close(
            actual.detach(), expected.detach(), atol=0, rtol=0, equal_nan=True
        )
    else:
        assert actual == expected


def scalars(folder):
    """{tag: {step: value}}, by TensorBoard's own reader."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def change(label, output):
    """The two numbers of a line such as "cost: 3 -> 2"."""
    return tuple(map(float, re.search(rf"{label}.*: (\S+) -> (\S+)", output).groups()))


def python(*arguments, timeout=240, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def program(source, **options):
    return python("-c", textwrap.dedent(source), **options)


def torchrun(*arguments, ranks=2):
    """Processes that talk over loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = [f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1", f"--master-port={port}"]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return python("-m", "torch.distributed.run", *options, *arguments, env=env, cwd=ROOT)
