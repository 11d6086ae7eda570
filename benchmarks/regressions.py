"""NIST's 27 nonlinear regressions, each from its two starts, beside SciPy's `least_squares`.

It takes a folder with the .dat files of NIST's Statistical Reference Datasets. A fit is solved if
its sum of squares is within a millionth of the certified one, or is zero to rounding. Both run in
float64 at their default settings, with exact derivatives. A second run of SciPy has the tightest
tolerances, and as many evaluations as it wants.
"""

from __future__ import annotations

import argparse
import math
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch

import torch_lie_momentum as tlm

#: From the array module, the weights and the predictors.
Model = Callable[..., Any]
_TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 100_000}


def _rational(xp: Any, b: Any, x: Any) -> Any:
    degree = len(b) // 2
    numerator = b[0] + sum(b[i] * x**i for i in range(1, degree + 1))
    return numerator / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


def _peaks(xp: Any, b: Any, x: Any) -> Any:
    peaks = sum(b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + peaks


def _seasons(xp: Any, b: Any, x: Any) -> Any:
    angles = {1: 2 * math.pi * x / 12, 4: 2 * math.pi * x / b[3], 7: 2 * math.pi * x / b[6]}
    return b[0] + sum(b[i] * xp.cos(each) + b[i + 1] * xp.sin(each) for i, each in angles.items())


MODELS: dict[str, Model] = {
    "Bennett5": lambda xp, b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda xp, b, x: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda xp, b, x: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda xp, b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda xp, b, x: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda xp, b, x: sum(
        b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)
    ),
    "MGH09": lambda xp, b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda xp, b, x: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, b, x: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1b": lambda xp, b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, b, x, z: b[0] - b[1] * x * xp.exp(-b[2] * z),
    "Rat42": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, b, x: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / math.pi,
}


class Regression(NamedTuple):
    model: Model
    responses: np.ndarray
    predictors: np.ndarray  # a row for each
    starts: np.ndarray  # likewise
    certified_squares: float

    def errors(self, weights: np.ndarray) -> np.ndarray:
        return self.model(np, weights, *self.predictors) - self.responses

    def jacobian(self, weights: np.ndarray) -> np.ndarray:
        """By the complex step."""
        steps = 1e-100j * np.eye(len(weights))
        return np.stack([self.errors(weights + step).imag for step in steps], 1) * 1e100

    def is_solved(self, weights: np.ndarray) -> bool:
        rounding = np.square(10 * np.finfo(float).eps * self.responses).sum() ** 0.5
        length = np.linalg.norm(self.errors(weights))
        return length <= math.sqrt(self.certified_squares * (1 + 1e-6)) + rounding


def read(path: Path, model: Model) -> Regression:
    text = path.read_text("ascii")
    starts = np.array(re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)", text, re.MULTILINE), float).T
    (squares,) = re.findall(r"Residual Sum of Squares:\s+(\S+)", text)
    table = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    responses = np.log(table[0]) if "log[y]" in text else table[0]
    return Regression(model, responses, table[1:], starts, float(squares))


def ours(regression: Regression, start: np.ndarray) -> tuple[np.ndarray, str, int]:
    """The weights, the status and the number of iterations."""
    weights = torch.tensor(start, requires_grad=True)
    x, y = torch.tensor(regression.predictors), torch.tensor(regression.responses)
    errors = tlm.Residuals(lambda b: regression.model(torch, b, *x) - y, weights)
    opt = tlm.LieLeastSquares([weights], errors)
    opt.step()
    return weights.detach().numpy(), opt.status, opt.state[weights]["step"]


def by_scipy(regression: Regression, start: np.ndarray, **options: Any) -> np.ndarray:
    with np.errstate(all="ignore"):
        return scipy.optimize.least_squares(
            regression.errors, start, regression.jacobian, **options
        ).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder, solved, iterations = parser.parse_args().folder, Counter(), []
    for names, model in MODELS.items():
        for name in names.split():
            regression = read(folder / f"{name}.dat", model)
            for number, start in enumerate(regression.starts, 1):
                weights, status, count = ours(regression, start)
                iterations.append(count)
                results = {
                    "LieLeastSquares": weights,
                    "SciPy": by_scipy(regression, start),
                    "SciPy, tight": by_scipy(regression, start, **_TIGHT),
                }
                misses = [who for who, found in results.items() if not regression.is_solved(found)]
                solved.update(results.keys() - set(misses))
                if misses or status != "converged":
                    print(f"{name} from start {number}: we say {status!r}; missed by {misses}")
    print(f"Solved, of {len(iterations)}: {dict(solved)}")
    print(f"Our iterations: median {np.median(iterations):.0f}, most {max(iterations)}")


if __name__ == "__main__":
    main()
