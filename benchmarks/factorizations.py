"""qdldl, which LieLBFGS factors with, beside SciPy's splu, on the examples' own matrices.

Both get the ordering that qdldl has chosen, so neither time includes finding it.
"""

from __future__ import annotations

import argparse
import functools
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

import bundles
import measure
import pose_graphs

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from support import bal, g2o


def first_matrix(path: Path) -> sparse.csc_matrix:
    """The upper triangle of the first that the optimizer factors."""
    with mock.patch("qdldl.Solver", wraps=qdldl.Solver) as spy:
        if path.suffix == ".g2o":
            pose_graphs.factor_once(g2o.read(path))
        else:  # the second evaluation comes right after the first factorization
            bundles.ours(bal.read(path), helped=True, most=2)
    return spy.call_args_list[0].args[0]


def row(path: Path) -> list[str]:
    upper = first_matrix(path)
    solver = qdldl.Solver(upper, upper=True)
    _, _, order = solver.factors()
    ordered = (upper + sparse.triu(upper, 1).T)[order][:, order].tocsc()
    without_pivoting = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    by_splu = functools.partial(splu, ordered, "NATURAL", **without_pivoting)
    by_qdldl = functools.partial(solver.update, upper, upper=True)

    vector = ordered @ np.ones(len(order))
    assert np.allclose(ordered @ by_splu().solve(vector), vector, atol=1e-6 * abs(vector).max())
    ours, theirs = measure.seconds({"qdldl": by_qdldl, "splu": by_splu}, 5, cycle=1).values()
    return [path.name, f"{ours:.3f}", f"{theirs:.3f}", f"{theirs / ours:.1f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="g2o or BAL files")
    rows = [row(path) for path in parser.parse_args().files]
    header = ["", "qdldl, seconds", "splu", "splu ÷ qdldl"]
    print(measure.machine(), measure.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
