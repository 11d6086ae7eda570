"""A run's command line, where its logs go, and its progress bar."""

from __future__ import annotations

import argparse
import io
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm


def parser(description: str | None) -> argparse.ArgumentParser:
    """It also makes the output UTF-8. A pipe on Windows would lack most mathematical symbols."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    return argparse.ArgumentParser(description=description)


def fresh(folder: Path) -> Path:
    """`folder`, or else run2, run3 and so on within it. TensorBoard gives a folder one curve."""
    candidates = itertools.chain([folder], (folder / f"run{n}" for n in itertools.count(2)))
    return next(each for each in candidates if not any(each.glob("*tfevents*")))


def progress(steps: int, ends_early: bool = False, **options: Any) -> Iterator[int]:
    """The numbers of the steps. The bar starts after the first, which compiles the kernel."""
    yield from range(min(steps, 1))
    total = float("inf") if ends_early else steps
    yield from tqdm(range(1, steps), initial=1, total=total, **options)
