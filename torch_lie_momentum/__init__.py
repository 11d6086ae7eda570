"""Heavy-ball and Nesterov momentum on Lie groups, as a drop-in PyTorch optimizer."""

import warnings as _warnings

with _warnings.catch_warnings():
    # Importing geoopt warns about its own use of TorchScript, which our users cannot act on.
    _warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
    import geoopt as _geoopt  # noqa: F401

from . import pontryagin, so3
from .groups.matrix import MatrixLieGroup
from .groups.quaternion import UnitQuaternion
from .groups.se3 import SE3
from .groups.so3 import SO3
from .groups.son import SOn
from .logger import TensorBoardLogger
from .optim.adam import LieAdam
from .optim.momentum import LieMomentum
from .optim.schedule import LagrangianSchedule

__all__ = [
    "SE3",
    "SO3",
    "LagrangianSchedule",
    "LieAdam",
    "LieMomentum",
    "MatrixLieGroup",
    "SOn",
    "TensorBoardLogger",
    "UnitQuaternion",
    "pontryagin",
    "so3",
]
