"""The sparse factorizations of the normal equations beside SciPy's splu, on pose graphs.

splu gets the ordering that qdldl has chosen, so that no time includes finding one.
"""

from __future__ import annotations

import argparse
import functools
import sys
from pathlib import Path
from unittest import mock

import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

import contests
import measure
import pose_graphs
from torch_lie_momentum.least_squares.solvers.factorizations import Band, Cholmod, Qdldl

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from support import g2o


def first_matrix(path: Path) -> sparse.csc_matrix:
    """The upper triangle of the first that the optimizer factors."""
    with mock.patch.object(Cholmod, "factor", autospec=True, side_effect=Cholmod.factor) as spy:
        contests.by_least_squares(lambda: pose_graphs.optimizer(g2o.read(path)), 1)
    return spy.call_args.args[1]


def row(path: Path) -> list[str]:
    upper = first_matrix(path)
    libraries = {"qdldl": Qdldl(), "band": Band(upper), "CHOLMOD": Cholmod(upper)}
    steps = {name: functools.partial(each.factor, upper) for name, each in libraries.items()}
    order = qdldl.Solver(upper, upper=True).factors()[2]
    ordered = (upper + sparse.triu(upper, 1).T)[order][:, order].tocsc()
    without_pivoting = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    steps["splu"] = functools.partial(splu, ordered, "NATURAL", **without_pivoting)
    return [path.name, *(f"{time:.3f}" for time in measure.seconds(steps, 5, cycle=1).values())]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", type=Path, nargs="+", help="g2o files")
    rows = [row(path) for path in parser.parse_args().graphs]
    header = ["seconds", "qdldl", "band", "CHOLMOD", "splu"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
