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


def on_elements(grads, start, form, adam, lr, retraction, side, translation_scale=1):
    """Nesterov's method at 0.9, or Adam, on one matrix [s R | t] or [R]. Yields each new one.

    `form` is "rotation", "pose" or "similarity". A vector lists a skew matrix, a translation and
    the change of log s.
    """
    n, g = start.shape[1] - (form != "rotation"), start.copy()
    similar = form == "similarity"

    def pull(grad):
        m, by_m = g[:n, :n], grad[:n, :n]
        turning = skew(by_m @ m.T if side == "right" else m.T @ by_m)
        return np.r_[turning.ravel(), grad[:n, n:].ravel(), similar * (m * by_m).sum() / 3]

    x = z = first = second = 0
    for t, grad in enumerate(grads, 1):
        gradient = pull(grad)
        stretch = np.r_[np.ones(n * n), np.full(g[:n, n:].size, translation_scale), 1]
        if adam:
            square = gradient @ gradient + 2 * gradient[-1] ** 2
            first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * square
            step = -lr * stretch * first / (1 - 0.9**t) / (np.sqrt(second / (1 - 0.999**t)) + 1e-8)
        else:
            y = x - lr * stretch * gradient
            step = y + 0.9 * (y - (y if t == 1 else z)) - x
            x, z = x + step, y
        turn = solve(step[: n * n].reshape(n, n), retraction) * np.exp(step[-1])
        g[:n, :n] = turn @ g[:n, :n] if side == "right" else g[:n, :n] @ turn
        g[:n, n:] += step[n * n : -1].reshape(g[:n, n:].shape)
        yield g.copy()


def polar(a):
    u, _, vh = np.linalg.svd(a, full_matrices=False)
    return u @ vh


def on_tangent(x, v):
    """The projection for a tall x."""
    return v - x @ (x.T @ v + v.T @ x) / 2


def pose_adam(blocks, lr, poles, betas=(0.9, 0.999)):
    """PoseAdam as docs/method.md has it, by way of eigenvalues. Send it a row's gradients.

    `blocks` lists ("turn" | "shift" | "growth", size) for the whole row.
    """
    kinds = np.array([kind for kind, size in blocks for _ in range(size)])
    owners = np.repeat(np.arange(len(blocks)), [size for _, size in blocks])
    elements, shifts = sum(kind == "turn" for kind, _ in blocks), kinds == "shift"

    def block_means(values):
        return np.array([values[owners == owner].mean() for owner in owners])

    (b1, b2), m, v, stride, step = betas, np.zeros(len(kinds)), 0, 0, None
    for t in range(1, 10**6):
        g = yield step
        surprise = g / 100 if t == 1 else g - m / (1 - b1 ** (t - 1))
        v = b2 * v + (1 - b2) * np.outer(surprise, surprise)
        u = np.ones(len(kinds))
        if shifts.any():
            u[shifts] = np.sqrt(v.diagonal()[kinds == "turn"].mean() / v.diagonal()[shifts].mean())
            if t <= 8:
                stride = 10.0 ** (t - 8)
            else:
                a, b = g[shifts], m[shifts]
                stride = np.clip(stride * (0.2 + a @ b / np.sqrt((a @ a) * (b @ b))), 1, 100)
            u[shifts] *= stride
        m = b1 * m + (1 - b1) * g
        w = np.outer(u, u) * v / (1 - b2**t)
        damping = 1e-4 + 2 * np.exp(-t / 65) / elements
        values, vectors = np.linalg.eigh(w + damping * np.diag(block_means(w.diagonal())))
        mean = values.mean()
        roots = sum(weight / (values / mean + shift) for shift, weight in poles) / np.sqrt(mean)
        z = vectors @ (vectors.T @ (u * m / (1 - b1**t)) * roots)
        longest = block_means(z * z).max() if elements == 1 else block_means(z * z)
        step = -lr * u * z / np.sqrt(np.maximum(longest, 1))
