"""What the graph examples and bundle adjustment share on the command line."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch_lie_momentum as tlm
from support import g2o, graphs, runs


def parser(description: str, out: str, steps: int) -> argparse.ArgumentParser:
    found = runs.parser(description)
    add = found.add_argument
    add("graph", type=Path, nargs="?", help="a g2o file (default: a noisy graph made here)")
    add(
        "--start", choices=("chordal", "file"), help="file keeps the graph's own poses as the start"
    )
    add("--skip-unknown", action="store_true", help="leave out records that cannot be solved")
    add_run_options(found, out, steps)
    return found


def add_run_options(parser: argparse.ArgumentParser, out: str, steps: int) -> None:
    add = parser.add_argument
    add("--steps", type=_positive, default=steps, help="the most steps; it stops once converged")
    add("--out", type=Path, default=out, help="folder for the plot and logs")


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def read(args: argparse.Namespace) -> graphs.Graph:
    graph = g2o.read(args.graph, args.skip_unknown)
    for note in graph.notes:
        print(f"warning: {note}", file=sys.stderr)
    if (count := int(graphs.components(graph).max()) + 1) > 1:
        print(f"note: the graph has {count} components, each with its own anchor", file=sys.stderr)
    return graph


def run(opt: tlm.LieLeastSquares, steps: int, log: tlm.TensorBoardLogger) -> str:
    """Up to `steps` iterations, with a record in the log after every ten. Returns the status."""
    for done in runs.progress(math.ceil(steps / 10), ends_early=True):
        for group in opt.param_groups:
            group["max_iter"] = min(10, steps - 10 * done)
        log(opt.step())
        if opt.status != "max_iter":
            break
    return opt.status


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def conclude(status: str, args: argparse.Namespace) -> None:
    """Say how the run ended, once its result is written."""
    print(f"The plot is in {args.out}. For the logs: tensorboard --logdir {args.out}")
    if status == "max_iter":
        print(f"warning: not converged. It stopped at --steps {args.steps}.", file=sys.stderr)
    elif status == "stalled":
        sys.exit("error: not converged. The cost stopped falling, though its gradient says it can.")
    elif status == "interrupted":
        print("Interrupted, and not converged. The result is the best so far.", file=sys.stderr)
        sys.exit(130)
