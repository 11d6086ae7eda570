"""Seeded least-squares problems in awkward units and places, and SciPy's verdict on an answer.

A `Batch` holds problems of one family. Each function runs on tensors for us, and on complex arrays
for SciPy, whose Jacobian is then exact by the complex step.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation

import torch_lie_momentum as tlm

F32, F64 = torch.float32, torch.float64
#: An answer may cost this many times more than one rounding of every number explains.
ROUNDINGS = 16
ROBUST = [None, "huber", None, "cauchy", None, "tukey"]


class Kind(NamedTuple):
    """One kind of error. Each problem has the same number of its rows."""

    function: object  # of the array module, the elements that a row takes, and the data
    takes: tuple  # for each argument, the element of the problem that each row takes
    data: dict  # each (problems, rows, ...)
    robust: str | None = None
    scale: np.ndarray | None = None  # of the robust loss, for each problem


class Batch(NamedTuple):
    start: np.ndarray  # (problems, elements, numbers) of weights, or (..., 3, 4) of poses
    kinds: list
    held: np.ndarray  # (problems, elements, unknowns)
    dtype: torch.dtype
    sizes: np.ndarray  # (problems, unknowns): a step that is neither tiny nor huge
    bounds: tuple | None = None
    pivots: np.ndarray | None = None  # (problems, 3): where the points are that poses act on


class Draws:
    """Random choices for each of the problems of a batch."""

    def __init__(self, seed, count, dtype):
        self.rng, self.count, self.dtype = np.random.default_rng(seed), count, dtype
        self.digits = 11 if dtype == F64 else 4  # that an origin or a weight may use up

    def normal(self, *shape):
        return self.rng.normal(size=(self.count, *shape))

    def uniform(self, low, high, *shape):
        return self.rng.uniform(low, high, (self.count, *shape))

    def chance(self, probability, *shape):
        """The same for all the entries of a problem."""
        return (self.uniform(0, 1) < probability).reshape(-1, *[1] * len(shape))

    def units(self, *shape, decades=8):
        return np.where(self.chance(0.6, *shape), 10 ** self.uniform(-decades, decades, *shape), 1)

    def large(self, probability, *shape):
        """A far origin or a stiff weight, or else zero."""
        return self.chance(probability, *shape) * 10 ** self.uniform(1, self.digits, *shape)

    def noisy(self, values, has_outliers):
        shape = values.shape[1:]
        level = self.chance(0.7, *shape) * 10 ** self.uniform(-4, -1, *[1] * len(shape))
        is_outlier = has_outliers * (self.uniform(0, 1, *shape[:-1], 1) < 0.1)
        return values + (level + 2 * is_outlier) * self.normal(*shape)

    def motions(self, size, *shape):
        turns = Rotation.from_rotvec(size * self.normal(*shape, 3).reshape(-1, 3)).as_matrix()
        turns = turns.reshape(self.count, *shape, 3, 3)
        return np.concatenate([turns, size * self.normal(*shape, 3, 1)], -1)


# Ordinary weights. A model takes a list of them, each (..., 1), and gives (..., errors, numbers).


def _curve(function):
    return lambda xp, w, t: function(xp, *w, t)[..., None]


def _arm(xp, w, t):
    headings = [*itertools.accumulate(w)]
    x, y = (sum(wave(heading) for heading in headings) for wave in (xp.cos, xp.sin))
    return xp.stack([x, y], -1)


class Model(NamedTuple):
    function: object
    low: list  # of the truth
    high: list
    floor: list  # of the bounds, below which the function may not be finite


_NONE = -math.inf
MODELS = {
    "decay": Model(
        _curve(lambda xp, a, tau, c, t: a * xp.exp(-t / tau) + c),
        [1, 0.1, 0.1],
        [5, 1, 1],
        [1e-3] * 3,
    ),
    "saturation": Model(
        _curve(lambda xp, top, k, n, t: top / (1 + (k / t) ** n)),
        [1, 0.1, 0.5],
        [5, 2, 3.5],
        [0, 1e-3, 0],
    ),
    "peak": Model(
        _curve(lambda xp, a, m, s, c, t: a * xp.exp(-(((t - m) / s) ** 2)) + c),
        [1, 2, 0.5, -1],
        [5, 3, 1.5, 1],
        [0, _NONE, 1e-2, _NONE],
    ),
    "two decays": Model(
        _curve(lambda xp, a, p, b, q, t: a * xp.exp(-p * t) + b * xp.exp(-q * t)),
        [1, 0.2, 1, 2],
        [3, 0.8, 3, 5],
        [0] * 4,
    ),
    "free gauge": Model(
        _curve(lambda xp, a, b, p, c, t: a * b * xp.sin(p * t) + c),
        [1, 1, 0.8, -1],
        [2, 2, 1.2, 1],
        [0, 0, 0, _NONE],
    ),
    "line": Model(_curve(lambda xp, a, b, t: a * t + b), [-2, -2], [2, 2], [_NONE] * 2),
    "arm": Model(_arm, [-1] * 4, [1] * 4, [-2] * 4),
}


def _plain(w, unit, origin):
    plain = w / unit - origin
    return [plain[..., i, None] for i in range(w.shape[-1])]


def _misfit(function, xp, w, unit, origin, t, seen, gain):
    return gain * (function(xp, _plain(w, unit, origin), t) - seen)


def _constraint(xp, w, unit, origin, linear, curved, target, gain):
    """A prior on one weight, a plane or a quadric."""
    plain = w / unit - origin
    return gain * (((linear + curved * plain) * plain).sum(-1)[..., None, None] - target)


def weights(name, draw, robust):
    model, n = MODELS[name], len(MODELS[name].low)
    truth, elsewhere = (draw.uniform(model.low, model.high, 1, n) for _ in range(2))
    start = np.where(draw.chance(0.3, 1, n), draw.uniform(0.8, 1.2, 1, n), elsewhere)
    t = np.sort(draw.uniform(0.05, 5, 1, 24))
    seen = model.function(np, _plain(truth, 1, 0), t)
    seen = draw.noisy(seen, robust is not None and name != "arm")
    unit, gain = draw.units(1, n), draw.units(1, 1, 1, decades=4)
    origin = draw.large(0.15, 1, n) * (draw.uniform(0, 1, 1, n) < 0.5)
    if name == "line":
        t = t + draw.large(0.7, 1, 1)
        start = start * draw.chance(0.5, 1, n)
    if name == "arm":
        start = start * draw.chance(0.7, 1, n)
        seen = seen * np.where(draw.chance(0.2, 1, 1, 1), 1.5, 1)  # which may be out of reach

    is_a_prior = draw.chance(0.3, 1, n)
    linear = np.where(is_a_prior, np.eye(n)[draw.rng.integers(n, size=(draw.count, 1))], 1)
    curved = (draw.chance(0.5, 1, n) & ~is_a_prior) * draw.uniform(0, 1, 1, n)
    target = ((linear + curved * truth) * truth).sum(-1)[..., None, None]
    stiffness = draw.large(0.3, 1, 1, 1)

    # A third have no bounds, a third have far ones, and the rest may have active ones.
    is_bounded, is_tight = draw.chance(0.67, 1, n), draw.chance(0.5, 1, n)
    near = truth + (np.subtract(model.high, model.low)) * draw.uniform(-0.2, 1, 1, n)
    high = np.where(is_bounded & is_tight, np.maximum(near, np.add(model.low, 0.05)), math.inf)
    low = np.where(is_bounded, model.floor, _NONE)
    held = draw.chance(0.2, 1, n) & (draw.uniform(0, 1, 1, n) < 0.3)
    held[..., 0] = False

    places = {"unit": unit, "origin": origin}
    misfit = _MISFITS[name]
    kinds = [
        Kind(misfit, ([0],), {**places, "t": t, "seen": seen, "gain": gain}, robust, gain),
        Kind(
            _constraint,
            ([0],),
            places
            | {"linear": linear, "curved": curved, "target": target, "gain": gain * stiffness},
        ),
    ]
    start, low, high = ((each + origin) * unit for each in (start.clip(low, high), low, high))
    return Batch(start, kinds, held, draw.dtype, unit[:, 0], bounds=(low, high))


_MISFITS = {name: functools.partial(_misfit, model.function) for name, model in MODELS.items()}


# Poses, as [R | t].


def _applied(pose, points):
    return (pose[..., None, :, :3] * points[..., None, :]).sum(-1) + pose[..., None, :, 3]


def _distances(xp, pose, points, seen, gain):
    return gain * (_applied(pose, points) - seen)


def _pixels(xp, pose, points, seen, gain):
    local = _applied(pose, points)
    return gain * (local[..., :2] / local[..., 2:] - seen)


def _edge(xp, a, b, points, seen, gain):
    """Two poses put the same three points in the same place."""
    return gain * (_applied(a, points) - _applied(b, seen))


def _height(xp, pose, target, gain):
    return gain * (pose[..., None, 2:, 3] - target)


def _placed(poses, unit, source, target):
    """The same motion, from points around `source` to points around `target`."""
    shift = poses[..., 3] + target - (poses[..., :3] * source[..., None, :]).sum(-1)
    return np.concatenate([poses[..., :3], (unit * shift)[..., None]], -1)


def _inverse(poses):
    turns = poses[..., :3].swapaxes(-1, -2)
    return np.concatenate([turns, -turns @ poses[..., 3:]], -1)


def one_pose(name, draw, robust):
    truth, start = draw.motions(0.3, 1), draw.motions(0.05, 1)
    points, unit = draw.normal(1, 12, 3), draw.units(1, 1)
    source = draw.large(0.4, 1, 1) * draw.normal(1, 3)
    target, gain = source * draw.chance(0.7, 1, 1), draw.units(1, 1, 1, decades=4)
    if name == "camera":
        target = np.array([0, 0, 8]) + 0 * source
        local = _applied(truth, points) + target[:, None]
        seen = draw.noisy(8 * local[..., :2] / local[..., 2:], robust is not None) / 8
        function, weight = _pixels, 8 * gain
    else:
        points[..., 1:] *= ~draw.chance(0.1, 1, 1, 1)  # a line of points leaves a turn free
        seen = draw.noisy(_applied(truth, points), robust is not None)
        seen = (seen + target[:, None]) * unit[:, None]
        function, weight = _distances, gain / unit[:, None]
    truth, start = (_placed(each, unit, source, target) for each in (truth, start))
    data = {"points": (points + source[:, None]) * unit[:, None], "seen": seen, "gain": weight}
    stiffness = draw.large(0.3, 1, 1, 1) * ~source.any(-1)[..., None, None]
    prior = {"target": truth[..., None, 2:, 3], "gain": stiffness * gain / unit[:, None]}
    kinds = [Kind(function, ([0],), data, robust, gain), Kind(_height, ([0],), prior)]
    held = draw.chance(0.25, 1, 6) & (draw.uniform(0, 1, 1, 6) < 0.35)
    held[..., :3] &= held[..., :3].sum(-1, keepdims=True) > 1
    held[..., 3] = False
    pivots = (target * unit)[:, 0]
    return Batch(start, kinds, held, draw.dtype, _sizes(unit, 1), pivots=pivots)


def graph(name, draw, robust):
    starts, ends = [0, 1, 2, 3, 0], [1, 2, 3, 0, 2]
    truth, unit = draw.motions(0.7, 4), draw.units(1, 1)
    changes = draw.motions(0.15, 4)
    start = truth[..., :3] @ changes
    start[..., 3] += truth[..., 3]
    points = draw.normal(5, 3, 3)
    seen = _applied(_inverse(truth[:, ends]), _applied(truth[:, starts], points))
    seen = draw.noisy(seen, robust is not None)
    target = draw.large(0.3, 1, 1) * draw.normal(1, 3)
    gain = draw.units(1, 1, 1, decades=4)
    start = _placed(start, unit, 0 * target, target)
    data = {"points": points * unit[:, None], "seen": seen * unit[:, None]}
    data["gain"] = (gain / unit[:, None]).repeat(5, 1)
    stiffness = draw.large(0.3, 1, 1, 1)
    prior = {"target": start[:, :1, None, 2:, 3], "gain": stiffness * gain / unit[:, None]}
    kinds = [Kind(_edge, (starts, ends), data, robust, gain), Kind(_height, ([0],), prior)]
    held = np.zeros((draw.count, 4, 6), bool)
    held[:, 1] = draw.chance(0.5, 6)  # or else the gauge is free
    return Batch(start, kinds, held, draw.dtype, _sizes(unit, 4), pivots=(target * unit)[:, 0])


def _sizes(unit, poses):
    return np.tile(np.where(np.arange(6) < 3, 1, unit[:, 0]), poses)


FAMILIES = dict.fromkeys(MODELS, weights) | {"scan": one_pose, "camera": one_pose, "graph": graph}


def batch(name, dtype, seed, count):
    """The seed also picks the robust loss. All its numbers are ones that the dtype holds."""
    draw = Draws([seed, [*FAMILIES].index(name), dtype == F64], count, dtype)
    found = FAMILIES[name](name, draw, ROBUST[seed % len(ROBUST)])

    def rounded(values):
        return torch.tensor(np.asarray(values, float)).to(dtype).double().numpy()

    kinds = [
        kind._replace(
            data={key: rounded(values) for key, values in kind.data.items()},
            scale=rounded(kind.scale.ravel()) if kind.robust else None,
        )
        for kind in found.kinds
    ]
    bounds = found.bounds and tuple(map(rounded, found.bounds))
    return found._replace(start=rounded(found.start), kinds=kinds, bounds=bounds)


class Answers(NamedTuple):
    values: np.ndarray
    have_converged: np.ndarray
    iterations: int


def solved(batch, fused=None, **options):
    count, elements = batch.start.shape[:2]

    def table(values):
        return torch.tensor(values).to(batch.dtype).flatten(0, 1)

    param, held = table(batch.start).requires_grad_(), torch.tensor(batch.held).flatten(0, 1)
    if batch.bounds:
        limits = {"fixed": {param: held}, "bounds": {param: tuple(map(table, batch.bounds))}}
    else:
        limits = {"fixed": {param: {"rotation": held[:, :3], "translation": held[:, 3:]}}}
    terms = []
    for kind in batch.kinds:
        data = {key: table(values) for key, values in kind.data.items()}
        firsts = elements * torch.arange(count)[:, None]
        inputs = [(param, (firsts + torch.tensor(own)).flatten()) for own in kind.takes]
        robust = None
        if kind.robust:
            scales = table(kind.scale[:, None].repeat(len(kind.takes[0]), 1))
            robust = getattr(tlm.robust, kind.robust)(scales[:, None])
        function = functools.partial(kind.function, torch, **data)
        terms.append(tlm.Residuals(function, *inputs, robust=robust, fused=fused, **limits))
    manifold = "euclidean" if batch.bounds else "se3"
    opt = tlm.LieLeastSquares([param], terms, manifold=manifold, **options)
    opt.step()
    return Answers(
        param.detach().double().numpy().reshape(batch.start.shape),
        opt.converged(param).view(count, elements).all(1).numpy(),
        opt.state[param]["step"],
    )


def _shrinkage(robust, s):
    """√(ρ(s) / s), where s is in units of the scale's square."""
    is_far = s.real > 1
    if robust == "huber":
        far = np.where(is_far, s, 1)
        return np.sqrt((2 * np.sqrt(far) - 1) / far)
    if robust == "tukey":
        return np.sqrt(np.where(is_far, 1 / (3 * np.where(is_far, s, 1)), 1 - s + s * s / 3))
    is_small = s.real < 1e-4  # NumPy's complex log1p is no better than its log
    series = 1 - s / 2 + s * s / 3 - s**3 / 4
    return np.sqrt(np.where(is_small, series, np.log(1 + s) / np.where(is_small, 1, s)))


def _cayley(vectors):
    cross = np.cross(np.eye(3), vectors[..., None, :] / 2)
    scale = 2 / (1 + (vectors * vectors).sum(-1) / 4)
    return np.eye(3) + scale[..., None, None] * (cross + cross @ cross)


class Problem:
    """One of a batch, in float64."""

    def __init__(self, batch, number):
        self._batch, self._number = batch, number
        self._is_free = ~batch.held[number].ravel()

    def _errors_of(self, kind, values, noise=np.asarray):
        data = {key: noise(each[self._number]) for key, each in kind.data.items()}
        return kind.function(np, *(values[:, own] for own in kind.takes), **data)

    def _limit(self, kind):
        return kind.scale[self._number] ** 2

    def errors(self, values, noise=np.asarray):
        """For a stack of values. Their squares add up to twice the cost."""
        found = []
        for kind in self._batch.kinds:
            with np.errstate(all="ignore"):
                errors = self._errors_of(kind, values, noise)
                if kind.robust:
                    squares = (errors * errors).sum(-1, keepdims=True)
                    errors = errors * _shrinkage(kind.robust, squares / self._limit(kind))
            found.append(errors.reshape(len(values), -1))
        return np.concatenate(found, 1)

    def cost(self, values):
        return np.square(self.errors(values[None])).sum() / 2

    def rounding(self, values):
        """How much the cost changes if each number, of the answer and of the data, is rounded."""
        rng, eps = np.random.default_rng(0), torch.finfo(self._batch.dtype).eps

        def noise(numbers, count=8):
            return numbers * (1 + 1e-20j * rng.normal(size=(count, *numbers.shape)))

        errors = self.errors(noise(values), noise)
        changes = np.square(eps * 1e20 * errors.imag).mean(0)
        squares = np.square(errors[0].real)
        return changes.sum() / 2 + math.sqrt(changes @ squares) + eps * squares.sum() / 2

    def _moved(self, values, steps):
        """Poses turn about the pivot, but along a held axis they do not shift."""
        whole = np.zeros((len(steps), len(self._is_free)), steps.dtype)
        whole[:, self._is_free] = steps
        whole = (whole * self._batch.sizes[self._number]).reshape(len(steps), len(values), -1)
        if self._batch.bounds:
            return values + whole
        turns, arms = _cayley(whole[..., :3]), values[..., 3] - self._batch.pivots[self._number]
        swings = ((turns - np.eye(3)) @ arms[..., None])[..., 0]
        shifts = values[..., 3] + whole[..., 3:] + swings * ~self._batch.held[self._number][:, 3:]
        return np.concatenate([turns @ values[..., :3], shifts[..., None]], -1)

    def has_weight(self, values):
        """Whether any error that has a robust loss still pulls."""
        kind = self._batch.kinds[0]
        errors = self._errors_of(kind, values[None])
        return kind.robust != "tukey" or np.square(errors).sum(-1).min() < self._limit(kind)

    def _room(self, values):
        """The steps to the bounds."""
        sizes = self._batch.sizes[self._number]
        if not self._batch.bounds:
            return np.outer([-math.inf, math.inf], sizes)[:, self._is_free]
        ends = np.stack([(end[self._number] - values).ravel() for end in self._batch.bounds])
        return (ends / sizes)[:, self._is_free]

    def _jacobian(self, values, step):
        found = self.errors(self._moved(values, step + 1e-30j * np.eye(len(step))))
        return np.nan_to_num(found.imag.T * 1e30)

    def by_scipy(self, values, radius=1):
        """Where `least_squares` ends from there. It gets unknowns of about unit size.

        It takes its first trust region from the length of its start, which is therefore `radius`.
        """
        count, ends = self._is_free.sum(), radius + self._room(values)

        def errors(z):
            return self.errors(self._moved(values, z[None] - radius))[0]

        def jacobian(z):
            return self._jacobian(values, z - radius)

        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                errors, np.full(count, radius), jacobian, ends, ftol=1e-15, xtol=1e-15, gtol=None
            )
        return self._moved(values, found.x[None] - radius)[0]

    def excess(self, values, other):
        """How much more `values` cost than `other`, in units of what rounding allows."""
        rounding = max(self.rounding(values), self.rounding(other), 1e-300)
        return (self.cost(values) - self.cost(other)) / (ROUNDINGS * rounding)
