"""Rotations and poses that a row holds, by conversions that share no code with the package."""

import geoopt
import torch
from scipy.spatial.transform import Rotation
from torch.nn.functional import normalize

from torch_lie_momentum.groups.lookup import named
from torch_lie_momentum.groups.manifold import LieManifold

WIDTHS = {
    "rotvec": 3,
    "quat_xyzw": 4,
    "quat_wxyz": 4,
    "6d": 6,
    "6d_offset": 6,
    "xyz": 3,
    "log_scale": 1,
}
IDENTITY = torch.tensor([1, 0, 0, 0, 1, 0])


def fields_of(string, rows):
    names = string.split("+")
    return dict(zip(names, rows.split([WIDTHS[name] for name in names], -1), strict=True))


def twin_of(string):
    """The string of its matrices."""
    return "sim3" if "log_scale" in string else "se3" if "xyz" in string.split("+") else "so3"


def _hat(vector):
    eye = torch.eye(3, dtype=vector.dtype, device=vector.device)
    return torch.linalg.cross(*torch.broadcast_tensors(eye, vector[..., None, :]))


def from_6d(numbers):
    """As a model does it."""
    first = normalize(numbers[..., :3], dim=-1)
    third = normalize(torch.linalg.cross(first, numbers[..., 3:]), dim=-1)
    return torch.stack([first, torch.linalg.cross(third, first), third], -2)


def _two_rows(fields):
    return [x + IDENTITY.to(x) * (name != "6d") for name, x in fields.items() if "6d" in name]


def _rotations(fields):
    for numbers in _two_rows(fields):
        return from_6d(numbers)
    if "rotvec" in fields:
        # torch's routine for a lone matrix loses digits.
        return torch.linalg.matrix_exp(torch.stack([_hat(fields["rotvec"])] * 2))[0]
    q = fields["quat_xyzw"] if "quat_xyzw" in fields else fields["quat_wxyz"].roll(-1, -1)
    hat = _hat(q[..., :3])
    return torch.eye(3, dtype=q.dtype, device=q.device) + 2 * (q[..., 3:, None] * hat + hat @ hat)


def matrices_of(string, rows):
    """3×3, or 3×4. It can be differentiated."""
    fields = fields_of(string, rows)
    matrices = _rotations(fields)
    if "log_scale" in fields:
        matrices = matrices * fields["log_scale"][..., None].exp()
    return torch.cat([matrices, fields["xyz"][..., None]], -1) if "xyz" in fields else matrices


def rows_of(string, vectors):
    """From rotation vectors of any length, with a random translation and scale."""
    rotations = Rotation.from_rotvec(vectors.reshape(-1, 3).numpy())
    quaternions = torch.from_numpy(rotations.as_quat()).view(*vectors.shape[:-1], 4)
    two_rows = torch.from_numpy(rotations.as_matrix()[:, :2]).reshape(*vectors.shape[:-1], 6)
    fields = {
        "rotvec": vectors,
        "6d": two_rows,
        "6d_offset": two_rows - IDENTITY,
        "quat_xyzw": quaternions,
        "quat_wxyz": quaternions.roll(1, -1),
        "xyz": torch.randn_like(vectors),
        "log_scale": torch.randn_like(vectors[..., :1]) / 4,
    }
    return torch.cat([fields[name] for name in string.split("+")], -1)


def error_of(string, rows):
    """How far they are from their group."""
    rows = rows.detach().double()
    quaternions = [value for name, value in fields_of(string, rows).items() if "quat" in name]
    errors = [rows * 0, *(q.square().sum(-1) - 1 for q in quaternions)]
    errors += [x - from_6d(x).flatten(-2)[..., :6] for x in _two_rows(fields_of(string, rows))]
    return torch.cat([each.flatten() for each in errors]).abs().max().item()


class Stored(LieManifold):
    """These groups have only a string. This lets the tests of all groups declare them too."""

    name = "Stored"
    ndim = 1

    def __init__(self, string):
        super().__init__()
        self.string = string

    def _group(self, shape):
        return named(self.string, shape)

    def random(self, *size, dtype=None):
        rows = rows_of(self.string, torch.randn(*size[:-1], 3, dtype=dtype).clamp(-1.5, 1.5))
        return geoopt.ManifoldTensor(rows, manifold=self)

    def proju(self, x, u):
        return u

    def retr(self, x, u):
        return self.projx(x + u)

    _tangent = _exp = _log = None
