"""The rotation nearest to a matrix, without a singular value decomposition.

Its quaternion is the leading eigenvector of a symmetric 4×4 matrix (Horn, 1987).
"""

from __future__ import annotations

import itertools

from ...compiler.lanes import Lanes, Vector, choose, cross, dot, is_double, size
from .rotations import (
    columns_of,
    from_quaternion,
    of_the_largest,
    quaternion_products,
    rows_of,
    scaled,
)


def nearest_rotation(matrix: Vector) -> Vector:
    # Its scale makes no difference. A sixteenth keeps the sum from overflowing.
    bound = size([entry.detach() * (1 / 16) for entry in matrix])
    divisor = choose(bound > 0, bound, 1.0)
    unit = [entry * (1 / 4) / divisor for entry in matrix]
    products = quaternion_products([entry.detach() for entry in unit])
    rotation = from_quaternion(_leading_eigenvector(products), "xyzw")
    # NaN for a matrix that is not finite.
    rotation = [entry + bound * 0 for entry in rotation]
    return _with_derivative(rotation, unit)


def _leading_eigenvector(matrix: list[Vector]) -> Vector:
    """By the cyclic Jacobi method: section 8.5 of Golub and Van Loan, Matrix Computations."""
    one = matrix[0][0].constant(1)
    vectors = [[one.constant(float(i == j)) for j in range(4)] for i in range(4)]
    for _ in range(6 if is_double(one) else 4):
        for p, q in ((0, 1), (2, 3), (0, 2), (1, 3), (0, 3), (1, 2)):
            _annihilate(matrix, vectors, p, q)
    return of_the_largest([matrix[i][i] for i in range(4)], vectors)


def _annihilate(matrix: list[Vector], vectors: list[Vector], p: int, q: int) -> None:
    """Turns the plane of p and q, in place, so that their entry of the matrix is zero."""
    # An entry below the rounding is dropped, or it would turn subnormal, which a CPU is slow with.
    matters = abs(matrix[p][q]) > float(matrix[p][q].finfo.eps) / 64
    entry = choose(matters, matrix[p][q], 0.0)
    gap = (matrix[q][q] - matrix[p][p]) * 0.5
    radius = choose(matters, (gap * gap + entry * entry).sqrt(), 1.0)
    tangent = entry / (gap + choose(gap < 0, -radius, radius))
    cosine = 1 / (tangent * tangent + 1).sqrt()
    sine = tangent * cosine

    def turned(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
        return cosine * a - sine * b, sine * a + cosine * b

    matrix[p][p] = matrix[p][p] - tangent * entry
    matrix[q][q] = matrix[q][q] + tangent * entry
    matrix[p][q] = matrix[q][p] = entry.constant(0)
    for r in range(4):
        vectors[p][r], vectors[q][r] = turned(vectors[p][r], vectors[q][r])
        if r not in (p, q):
            matrix[r][p], matrix[r][q] = turned(matrix[r][p], matrix[r][q])
            matrix[p][r], matrix[q][r] = matrix[r][p], matrix[r][q]


def _with_derivative(rotation: Vector, matrix: Vector) -> Vector:
    """R (I + ω̂), where ω is zero, and keeps S = Rᵀ M symmetric to first order as M changes.

    That needs (tr S I − S) ω = the axial vector of Rᵀ dM.
    """
    fixed = [entry.detach() for entry in matrix]
    changes = [entry - value for entry, value in zip(matrix, fixed, strict=True)]
    torques = map(cross, rows_of(changes), rows_of(rotation))
    axial = [a + b + c for a, b, c in zip(*torques, strict=True)]

    system = [[-dot(r, m) for m in columns_of(fixed)] for r in columns_of(rotation)]
    trace = dot(rotation, fixed)
    for i in range(3):
        system[i][i] = system[i][i] + trace
    cofactors = [cross(system[i], system[j]) for i, j in ((1, 2), (2, 0), (0, 1))]
    determinant = dot(system[0], cofactors[0])
    # Where several rotations are equally near, there is no derivative.
    unique = determinant > float(determinant.finfo.tiny) ** 0.5
    omega = scaled([dot(row, axial) for row in cofactors], choose(unique, 1 / determinant, 0.0))
    turns = itertools.chain.from_iterable(cross(row, omega) for row in rows_of(rotation))
    return [entry + turn for entry, turn in zip(rotation, turns, strict=True)]
