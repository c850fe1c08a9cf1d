"""Local minimization in several variables: SQP where the functions are smooth, and Shor's r-algorithm where not."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import count

import numpy as np

from gmx.arrays import Array, Field

Functions = Callable[[Array], Array]  # points (n, d) -> values (n, k)
STRIDES = (1e2, 1e4, 1e6)  # in scales. SLSQP loses its accuracy to far bounds, so those are for long valleys alone


class _Flailing(Exception):
    """SLSQP's line searches fail again and again, as they do on a plateau of infeasible points."""


def natural_scales(x: Array, low: Array, high: Array, units: Array | float = 1.0) -> Array:
    """A first guess at the length over which each variable matters."""
    width = high - low
    least = np.where(width < 1e11 * units, np.maximum(width / 1e4 * (units >= 1), units), units)
    return np.where(width > 0, np.minimum(width, np.maximum(np.abs(x), least)), 1.0)


def fitted_scales(field: Field, x: Array, low: Array, high: Array, change: float) -> Array:
    """How far each variable must move for the field to change by about `change`, whatever the user's units."""
    scales, factors = natural_scales(x, low, high), 4.0 ** np.arange(-16, 17)
    for _ in range(3):
        moves = np.multiply.outer(np.outer([-1, 1], factors), np.diag(scales))
        values = field(np.vstack([x, np.clip(x + moves, low, high).reshape(-1, len(x))]))
        reached = ~(np.abs(values[1:] - values[0]) < change).reshape(moves.shape[:3]).all(axis=0)
        scales = scales * np.where(reached.any(axis=0), factors[reached.argmax(axis=0)], 1.0)
        if not (reached[0] & (x != 0) & (scales > 1e-7 * np.abs(x))).any():
            break
    return np.where(high > low, np.clip(scales, 1e-7 * np.abs(x), high - low), 1.0)


def tamed(values: Array) -> Array:
    """Finite, and vast in the place of NaN."""
    return np.maximum(np.fmin(values, 1e100), -1e100)


def with_slopes(functions: Functions, x: Array, low: Array, high: Array, scales: Array) -> tuple[Array, Array]:
    """Values, and the Jacobian per unit of scale by central differences, from one call."""
    steps = np.diag(2e-6 * scales)
    ahead, behind = np.minimum(x + steps, high), np.maximum(x - steps, low)
    table = tamed(functions(np.concatenate([x[None], ahead, behind])))
    spans = (ahead - behind).diagonal() / scales
    return table[0], (table[1 : len(x) + 1] - table[len(x) + 1 :]).T / np.where(spans > 0, spans, 1)


def descend(functions: Functions, start: Array, low: Array, high: Array, scales: Array, accuracy: float) -> Array:
    """Minimize the first function subject to the others being at most 0, by SLSQP."""
    from scipy.optimize import minimize

    cache: dict[bytes, tuple[Array, Array]] = {}

    def point(u: Array) -> Array:
        return np.minimum(np.maximum(start + scales * u, low), high)

    def at(u: Array) -> tuple[Array, Array]:
        if (key := u.tobytes()) not in cache:
            cache.clear()
            cache[key] = with_slopes(functions, point(u), low, high, scales)
        return cache[key]

    values, slopes = at(np.zeros(len(start)))
    sizes = np.maximum(np.abs(slopes).max(axis=1), 1e-6 * np.abs(values)) + 1e-300
    sizes[1:] = np.maximum(sizes[1:], 1e-6 * sizes[1:].max(initial=0))
    origin = values[0]
    constraints = {
        "type": "ineq",
        "fun": lambda u: -at(u)[0][1:] / sizes[1:],
        "jac": lambda u: -at(u)[1][1:] / sizes[1:, None],
    }
    calls = count()
    iterations, path = 60 + 15 * len(start), [np.zeros(len(start))]
    options = {"ftol": float(np.clip(1e-2 * accuracy / sizes[0], 1e-16, 1e-5)), "maxiter": iterations}

    def objective(u: Array) -> tuple[float, Array]:
        if next(calls) > iterations + 2 * len(path):
            raise _Flailing
        return (at(u)[0][0] - origin) / sizes[0], at(u)[1][0] / sizes[0]

    def note(u: Array) -> None:
        path.append(u.copy())

    for stride in STRIDES:
        bounds = list(zip(*np.clip((np.array([low, high]) - start) / scales, -stride, stride)))
        with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(_Flailing):
            warnings.simplefilter("ignore")
            known = {"bounds": bounds, "constraints": [constraints] * (len(values) > 1), "options": options}
            path.append(minimize(objective, path[-1], jac=True, method="SLSQP", callback=note, **known).x)
        path = [u for u in path if np.isfinite(u).all()]
        if np.abs(path[-1]).max() < 0.99 * stride:
            break
    return point(path[-1])


def descend_maximum(
    functions: Functions, start: Array, low: Array, high: Array, accuracy: float
) -> tuple[float, Array]:
    """Minimize the largest of several functions, as the least t that is above them all."""

    def largest_at(x: Array) -> float:
        return float(np.fmax.reduce(functions(x[None])[0], initial=-np.inf))

    def lifted(points: Array) -> Array:
        return np.column_stack([points[:, -1], functions(points[:, :-1]) - points[:, -1:]])

    value, x = largest_at(start), start
    for _ in range(8):
        if not np.isfinite(value):
            break
        height = max(0.2 * abs(value), 100 * accuracy, 1e-300)
        scales = fitted_scales(lambda points: np.fmax.reduce(functions(points), axis=1), x, low, high, height)
        box = np.append(low, -np.inf), np.append(high, np.inf)
        found = descend(lifted, np.append(x, value), *box, np.append(scales, height), accuracy)[:-1]
        gain = value - largest_at(found)
        if gain > 0:
            value, x = largest_at(found), found
        if not gain > max(accuracy, 0.3 * abs(value)):  # a long way down: the scales no longer fit
            break
    return value, x


def dilate(field: Field, start: Array, low: Array, high: Array, accuracy: float) -> tuple[float, Array]:
    """Minimize by Shor's r-algorithm. It stretches space along the jump between gradients on the two sides of each
    line minimum, so that a kinked valley, at which SQP would stop, becomes as easy as a smooth one."""
    value, best = float(field(start[None])[0]), start
    for _ in range(6 if np.isfinite(value) else 0):  # again from the end, in case the stretching has collapsed
        height, before = max(0.2 * abs(value), 100 * accuracy, 1e-300), value
        scales = fitted_scales(field, best, low, high, height)

        def penalized(points: Array, scales: Array = scales, height: float = height) -> Array:
            inside = np.clip(points, low, high)
            return np.fmin(field(inside), 1e300) + height * np.abs((points - inside) / scales).sum(axis=1)

        found = np.clip(_stretched_descent(penalized, best, np.diag(scales * (high > low)), accuracy), low, high)
        if (reached := float(field(found[None])[0])) < value:
            value, best = reached, found
        if before - value <= 0.3 * abs(before) + accuracy:
            break
    return value, best


def _unit(vector: Array) -> Array:
    vector = vector / np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def _stretched_descent(field: Field, x: Array, axes: Array, accuracy: float) -> Array:
    size, step, calm = len(x), 0.1, 0
    strides, last = 1.5 ** np.arange(-7, 7), np.zeros(len(x))
    best, least = x, np.inf
    for _ in range(150 + 120 * size):
        near = field(np.vstack([x, x + 1e-3 * step * axes.T]))
        best, least = (x, near[0]) if near[0] < least else (best, least)
        slope = (near[1:] - near[0]) / (1e-3 * step)
        calm = calm + 1 if near[0] - least <= accuracy / 10 and np.abs(slope).max() * step <= accuracy / 10 else 0
        if calm > size + 2 or not np.isfinite(slope).all() or not slope.any() or step < 1e-30:
            break
        if last.any() and (jump := slope - last).any():
            jump = _unit(jump)
            axes, slope = axes - 0.65 * np.outer(axes @ jump, jump), slope - 0.65 * (slope @ jump) * jump
        points = x - np.outer(step * strides, axes @ _unit(slope))
        values = field(points)
        lowest = int(values.argmin())
        best, least = (points[lowest], values[lowest]) if values[lowest] < least else (best, least)
        past = min(lowest + 1, len(strides) - 1)
        x, last, step = points[past], slope, step * strides[past] ** 0.5
    return best
