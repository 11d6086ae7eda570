"""Rotations and poses that a row holds, by conversions that share no code with the package."""

import geoopt
import torch
from scipy.spatial.transform import Rotation

from torch_lie_momentum.groups.manifold import LieManifold
from torch_lie_momentum.groups.strings import named

WIDTHS = {"rotvec": 3, "quat_xyzw": 4, "quat_wxyz": 4, "xyz": 3, "log_scale": 1}


def fields_of(string, rows):
    names = string.split("+")
    return dict(zip(names, rows.split([WIDTHS[name] for name in names], -1), strict=True))


def twin_of(string):
    """The string of its matrices."""
    return "sim3" if "log_scale" in string else "se3" if "xyz" in string.split("+") else "so3"


def _hat(vector):
    eye = torch.eye(3, dtype=vector.dtype, device=vector.device)
    return torch.linalg.cross(*torch.broadcast_tensors(eye, vector[..., None, :]))


def _rotations(fields):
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
    fields = {
        "rotvec": vectors,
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
