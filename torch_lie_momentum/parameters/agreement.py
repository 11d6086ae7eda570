"""Lets every rank raise when one does, where the others would wait for it in a collective.

Within `among`, the ranks vote before each collective and at the end. A rank that has raised casts
one last vote, which meets the next one of the others, wherever they are.

Every vote includes all ranks, but only those of one mesh must do the same work on it. So an expert
on a sub-mesh may be idle: its ranks vote again and again, until the others have caught up.
"""

from __future__ import annotations

import functools
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch

#: For each mesh, a description of the work on it, which must be equal on all its ranks.
Agenda = Mapping[Any, str]


class _Dissent(RuntimeError):
    """All ranks raise from the same vote, so none must vote again."""


class _Count(NamedTuple):
    failed_rank: int
    is_ready: bool  # whether the ranks that this one needs are about to do the same
    is_unanimous: bool  # on all of this rank's meshes


_agenda: ContextVar[Agenda | None] = ContextVar("agenda", default=None)
_NO_RANK = -1


@contextmanager
def among(agenda: Agenda) -> Iterator[None]:
    """Every rank of the meshes must enter it."""
    token = _agenda.set(agenda)
    try:
        yield
    except _Dissent:
        raise
    except Exception:
        with suppress(RuntimeError):  # this rank's own error says more
            _vote(agenda, "stop", None, torch.distributed.get_rank())
        raise
    finally:
        _agenda.reset(token)
    _vote(agenda, "end", None)


def before(action: str, mesh: Any = None) -> None:
    """Returns once all ranks, or those of `mesh`, are about to do the same.

    Outside `among`, it does nothing.
    """
    if agenda := _agenda.get():
        _vote(agenda, action, mesh)


def _vote(agenda: Agenda, action: str, mesh: Any, failed_rank: int = _NO_RANK) -> None:
    while True:
        count = _count(agenda, action, mesh, failed_rank)
        acts_on_its_mesh = count.is_ready and mesh is not None
        is_behind = not count.is_ready or mesh is not None
        news = [count.failed_rank, acts_on_its_mesh, is_behind]
        if len(agenda) > 1 or not count.is_unanimous:  # otherwise all ranks have the same news
            news = functools.reduce(_largest, agenda, news)
        failed_rank, any_acts, any_is_behind = news
        if failed_rank != _NO_RANK:
            raise _Dissent(
                f"rank {failed_rank} raised an error, so all ranks stop. See its message"
            )
        if acts_on_its_mesh or not any_is_behind:
            return
        if not any_acts:
            raise _Dissent(
                "the ranks are not doing the same work. A parameter whose elements are split "
                "across ranks must be passed on all of them, and have a gradient and state on all "
                "or on none"
            )


def _count(agenda: Agenda, action: str, mesh: Any, failed_rank: int) -> _Count:
    is_ready = is_unanimous = True
    for each, work in agenda.items():
        is_needed = mesh is None or mesh == each
        code = zlib.crc32(f"{work} {action}".encode()) if is_needed else 0
        failed_rank, highest, minus_lowest = _largest([failed_rank, code, -code], each)
        is_unanimous &= highest == -minus_lowest
        is_ready &= highest == -minus_lowest or not is_needed
    return _Count(failed_rank, is_ready, is_unanimous)


def _largest(numbers: list[int], mesh: Any) -> list[int]:
    """Of each number, over the ranks of `mesh`."""
    from torch.distributed.tensor import DTensor, Partial, Replicate

    ballot = torch.tensor(numbers, dtype=torch.int64, device=mesh.device_type)
    for axis in range(mesh.ndim):  # given all at once, torch logs advice
        placements = [Partial("max") if i == axis else Replicate() for i in range(mesh.ndim)]
        ballot = DTensor.from_local(ballot, mesh, placements).full_tensor()
    return ballot.tolist()
