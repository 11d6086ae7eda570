"""PyTorch optimizers for rotations, poses and orthogonal weights.

They are momentum, two kinds of Adam, Muon, L-BFGS and nonlinear least squares, each on Lie groups.
"""

import importlib as _importlib
import typing as _typing
import warnings as _warnings

__version__ = "0.4.0"

with _warnings.catch_warnings():
    # Importing geoopt warns about its own use of TorchScript, which our users cannot act on.
    _warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
    _importlib.import_module("geoopt")

# Each name loads on first use, which keeps the import quick even where there is no bytecode cache.
_MODULES = {
    "LagrangianSchedule": ".optim.schedule",
    "LieAdam": ".optim.adam",
    "LieLBFGS": ".optim.lbfgs",
    "LieLeastSquares": ".optim.levenberg_marquardt",
    "LieMomentum": ".optim.momentum",
    "LieMuon": ".optim.muon",
    "MatrixLieGroup": ".groups.matrix",
    "PoseAdam": ".optim.pose_adam",
    "Residuals": ".least_squares.residuals",
    "SE2": ".groups.se2",
    "SE3": ".groups.se3",
    "SO3": ".groups.so3",
    "SOn": ".groups.son",
    "Sim3": ".groups.sim3",
    "TensorBoardLogger": ".logger",
    "UnitQuaternion": ".groups.quaternion",
    "Unitary": ".groups.unitary",
    "pontryagin": ".pontryagin",
    "project_": ".optim.project",
    "robust": ".robust",
    "se2": ".se2",
    "se3": ".se3",
    "sim3": ".sim3",
    "so3": ".so3",
}

__all__ = [
    "SE2",
    "SE3",
    "SO3",
    "LagrangianSchedule",
    "LieAdam",
    "LieLBFGS",
    "LieLeastSquares",
    "LieMomentum",
    "LieMuon",
    "MatrixLieGroup",
    "PoseAdam",
    "Residuals",
    "SOn",
    "Sim3",
    "TensorBoardLogger",
    "UnitQuaternion",
    "Unitary",
    "pontryagin",
    "project_",
    "robust",
    "se2",
    "se3",
    "sim3",
    "so3",
]

if _typing.TYPE_CHECKING:
    from . import pontryagin, robust, se2, se3, sim3, so3
    from .groups.matrix import MatrixLieGroup
    from .groups.quaternion import UnitQuaternion
    from .groups.se2 import SE2
    from .groups.se3 import SE3
    from .groups.sim3 import Sim3
    from .groups.so3 import SO3
    from .groups.son import SOn
    from .groups.unitary import Unitary
    from .least_squares.residuals import Residuals
    from .logger import TensorBoardLogger
    from .optim.adam import LieAdam
    from .optim.lbfgs import LieLBFGS
    from .optim.levenberg_marquardt import LieLeastSquares
    from .optim.momentum import LieMomentum
    from .optim.muon import LieMuon
    from .optim.pose_adam import PoseAdam
    from .optim.project import project_
    from .optim.schedule import LagrangianSchedule
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = _importlib.import_module(_MODULES[name], __name__)
        globals()[name] = getattr(module, name, module)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
