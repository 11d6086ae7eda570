"""Algorithm 2.1 as the paper prints it, in NumPy and SciPy. It shares no code with the package."""

import numpy as np
from scipy.linalg import expm, schur
from scipy.optimize import brentq

SKEW_LIMIT = 3 * np.sqrt(3) / 4


def skew(a):
    return (a - a.T) / 2


def cay(a):
    eye = np.eye(len(a))
    return np.linalg.solve(eye - a, eye + a)


def root(function, low, high):
    return brentq(function, low, high, xtol=1e-300, rtol=1e-15, maxiter=2000)


def solve_so3(delta, retraction):
    """The paper's explicit solvers, for a skew matrix of one plane."""
    d = np.linalg.norm(delta) / np.sqrt(2)
    if retraction == "exp" or d == 0:
        return expm(delta)
    if retraction == "cayley":
        w = root(lambda w: w**3 + w - 2 * d, 0, min(2 * d, 2 * (2 * d) ** (1 / 3)))
        return cay(2 / (1 + w * w) * delta)
    if d >= SKEW_LIMIT:
        return expm(delta / d * np.pi / 3)
    gamma = root(lambda gamma: d * d * gamma**4 - 2 * gamma + 1, 1 / 2, 2 / 3)
    omega = gamma * delta
    return np.eye(len(delta)) + omega + omega @ omega / (1 + np.sqrt(1 - (gamma * d) ** 2))


def solve(delta, retraction):
    """On SO(n), the same in each invariant plane."""
    if len(delta) <= 3:
        return solve_so3(delta, retraction)
    blocks, basis = schur(delta)
    turn = np.eye(len(delta))
    for i in np.flatnonzero(blocks.diagonal(-1)):
        turn[i : i + 2, i : i + 2] = solve_so3(skew(blocks[i : i + 2, i : i + 2]), retraction)
    return basis @ turn @ basis.T


def algorithm(gradient, reconstruct, g, strategy, epsilon):
    """Yields each g. `strategy` lists (η, μ); x, y and z are absolute."""
    x = 0
    z = epsilon * -strategy[0][0] * gradient(g)
    for eta, mu in strategy:
        y = x - eta * gradient(g)
        next_z = (1 - epsilon) * x + epsilon * y
        next_x = y + mu * (next_z - z)
        g = reconstruct(g, next_x - x)
        x, z = next_x, next_z
        yield g


def on_rotations(euclidean_gradient, start, strategy, epsilon, retraction, side):
    def gradient(r):
        g = euclidean_gradient(r)
        return skew(g @ r.T if side == "right" else r.T @ g)

    def reconstruct(r, delta):
        turn = solve(delta, retraction)
        return turn @ r if side == "right" else r @ turn

    return algorithm(gradient, reconstruct, start, strategy, epsilon)
