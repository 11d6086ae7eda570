"""Work that must read a few numbers from its device. Several such jobs can share one wait."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")
#: It yields each vector that it must read, and is sent its numbers.
Reading = Generator[Tensor, list[float], Result]


def at_once(job: Reading[Result]) -> Result:
    numbers: Any = None
    try:
        while True:
            numbers = job.send(numbers).tolist()
    except StopIteration as end:
        return end.value


def within(
    job: Reading[Result], *modes: Callable[[], AbstractContextManager[Any]]
) -> Reading[Result]:
    """The modes are off while it waits, so that they reach no other job."""
    numbers: Any = None
    while True:
        with ExitStack() as stack:
            for mode in modes:
                stack.enter_context(mode())
            try:
                vector = job.send(numbers)
            except StopIteration as end:
                return end.value
        numbers = yield vector


def together(jobs: Sequence[Reading[None]]) -> None:
    """In rounds, each of which reads once from each device."""
    due: list[tuple[Reading[None], Any]] = [(job, None) for job in jobs]
    while due:
        by_device = defaultdict(list)
        for job, numbers in due:
            try:
                vector = job.send(numbers)
            except StopIteration:
                continue
            by_device[vector.device].append((job, vector))
        due = []
        for waiting in by_device.values():
            vectors = [vector for _, vector in waiting]
            rest = iter((torch.cat(vectors) if vectors[1:] else vectors[0]).tolist())
            due += [(job, [next(rest) for _ in range(len(vector))]) for job, vector in waiting]
