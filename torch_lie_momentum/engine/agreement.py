"""Lets every rank raise when one does, where the others would wait for it in a collective.

Within `among`, the ranks vote before each collective and at the end. A rank that has raised casts
one last vote, which meets the next one of the others, wherever they are.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch


class _Meeting(NamedTuple):
    meshes: Sequence[Any]
    subject: str


class _Dissent(RuntimeError):
    """All ranks raise from the same vote, so none must vote again."""


_meeting: ContextVar[_Meeting | None] = ContextVar("meeting", default=None)
_NO_RANK = -1


@contextmanager
def among(meshes: Sequence[Any], subject: str) -> Iterator[None]:
    """Every rank of the meshes must enter it. `subject` tells their work, which must be equal."""
    meeting = _Meeting(meshes, subject)
    token = _meeting.set(meeting)
    try:
        yield
    except _Dissent:
        raise
    except Exception:
        with suppress(RuntimeError):  # this rank's own error says more
            _vote(meeting, "stop", torch.distributed.get_rank())
        raise
    finally:
        _meeting.reset(token)
    _vote(meeting, "end")


def before(action: str) -> None:
    """Returns once all ranks are about to do the same. Outside `among`, it does nothing."""
    if meeting := _meeting.get():
        _vote(meeting, action)


def _vote(meeting: _Meeting, action: str, failed_rank: int = _NO_RANK) -> None:
    from torch.distributed.tensor import DTensor, Partial, Replicate

    code = zlib.crc32(f"{meeting.subject} {action}".encode())
    ballot = torch.tensor([failed_rank, code, -code])
    for mesh in meeting.meshes:
        for axis in range(mesh.ndim):  # given all at once, torch logs advice
            largest = [Partial("max") if i == axis else Replicate() for i in range(mesh.ndim)]
            ballot = DTensor.from_local(ballot.to(mesh.device_type), mesh, largest).full_tensor()
    failed_rank, highest, minus_lowest = ballot.tolist()
    if failed_rank != _NO_RANK:
        raise _Dissent(f"rank {failed_rank} raised an error, so all ranks stop. See its message")
    if highest != -minus_lowest:
        raise _Dissent(
            "the ranks are not doing the same work. A parameter whose elements are split across "
            "ranks must be passed on all of them, and have a gradient and state on all or on none"
        )
