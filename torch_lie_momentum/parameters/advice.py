"""What else a parameter could be declared as, when its shape does not fit its string."""

from __future__ import annotations

from torch import Tensor

from ..common.fields import PACKED_POSES, ROTATIONS, ROW_WIDTHS
from ..common.precision import working_dtype
from ..groups import strings
from ..groups.base import Constrained
from . import gate, placement, resemblance

#: For each way to store a 3-D rotation or pose, the name of its matrices.
_KINDS = {"so3": "so3", "se3": "se3", "sim3": "sim3"} | dict.fromkeys(ROTATIONS, "so3")
_KINDS |= {name: "sim3" if fields.has_scale else "se3" for name, fields in PACKED_POSES.items()}
_ORDINARY = (
    "If it is an ordinary weight, such as a bias, declare the others by name, or give it a param "
    "group of its own"
)


def for_a_misfit(param: Tensor, manifold: str) -> str:
    """Only strings that its values bear out, as the first step would change them to fit any."""
    if manifold == strings.XYZ:
        return f"It is only a translation. {strings.GRAMMAR}"
    others = [each for each in _candidates(param, manifold) if _is_borne_out(param, each)]
    # A count fits many shapes by chance.
    others = [each for each in others if "*" not in each] or others
    listed = " or ".join(f'"{each}"' for each in others)
    return f"That shape fits manifold={listed}. {_ORDINARY}" if others else _ORDINARY


def _candidates(param: Tensor, manifold: str) -> list[str]:
    """Other ways to store the same thing."""
    own = strings.parsed(manifold).name
    # Of the many orders of a similarity's fields, those with the scale last stand for all.
    names = [
        name for name in _KINDS if _KINDS[name] == _KINDS.get(own) and "log_scale+" not in name
    ]
    # Any numbers are axis-angle vectors, so their values bear out nothing but the user's own word.
    in_rows = [
        name for name in names if name in ROW_WIDTHS and (name == own or "rotvec" not in name)
    ]
    along = [f"{name}@{dim}" for name in in_rows for dim in range(param.dim() - 1)]
    counted = [f"{param.shape[-1] // ROW_WIDTHS[name]}*{name}" for name in in_rows if param.dim()]
    return names + along + counted


def _is_borne_out(param: Tensor, manifold: str) -> bool:
    try:
        group = strings.named(manifold, param.shape)
    except ValueError:
        return False
    if placement.is_distributed(param) or not placement.has_values(param) or gate.overruns(param):
        return False
    assert isinstance(group, Constrained)
    points = group.as_points(param.detach().to(working_dtype(param.dtype)))
    # Zeros are yet to be filled, and contradict nothing.
    return (
        resemblance.lies_on(group, points)
        if points.any()
        else not group.repeats or "rotvec" in manifold
    )
