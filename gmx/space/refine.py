"""Local refinement of many peaks at once: by zooming on a line, and by model-guided pattern search elsewhere."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gmx.arrays import EPSILON, Array, Field, product_grid

if TYPE_CHECKING:
    from gmx.space.axes import Space
    from gmx.space.surfaces import Surfaces

SLACK_SHARE = 0.003  # peaks need be known no better than this share of the highest one's rise above the floor
LONG_WALK, STRIDES = 12, 2.0 ** np.arange(-1, 7)
NEWTON_SHARES = np.array([1.0, 0.4, 2.5])


class Peaks(NamedTuple):
    """Each peak's true height is estimated to lie between its value and its value plus its slack."""

    points: Array
    values: Array
    slack: Array

    @property
    def ceiling(self) -> float:
        with np.errstate(invalid="ignore"):
            return float(np.fmax(self.values + self.slack, self.values).max(initial=-np.inf))

    def joined(self, *others: Peaks) -> Peaks:
        return Peaks(*map(np.concatenate, zip(self, *others)))

    def take(self, rows: Array) -> Peaks:
        return Peaks(self.points[rows], self.values[rows], self.slack[rows])


def concave_slack(values: Array, best: Array) -> Array:
    """How far a concave function can rise above its highest sample, for rows of equally spaced samples."""
    rows, middle = np.arange(len(values)), np.clip(best, 1, values.shape[1] - 2)
    top, left, centre, right = (values[rows, index] for index in (best, middle - 1, middle, middle + 1))
    with np.errstate(invalid="ignore"):
        beside = np.where(np.isfinite(left) & np.isfinite(right), np.minimum(left, right), np.maximum(left, right))
        slack = np.where(best == middle, top - beside, np.abs(2 * centre - left - right))
    return np.where(np.isfinite(slack), slack, np.where(np.isfinite(top), np.abs(top), 0.0))


def zoom(
    values_at: Callable[[Array, Array], Array],
    left: Array,
    right: Array,
    accuracy: float,
    floor: float = -np.inf,
    start: tuple[Array, Array] | None = None,
    lattice: tuple[float, Callable[[Array], Array]] | None = None,
    samples: int = 17,
    only_best: bool = False,
    past_plateaus: bool = False,
) -> Peaks:
    """Maximize on each interval. `values_at(rows, x)` evaluates the rows' functions at a row of points each.

    A row ends when its slack is within `accuracy`, or when it cannot reach `floor` (with `only_best`, the best row).
    `start` gives points and values already known; `lattice` the spacing and rounding of a discrete line.
    `past_plateaus` looks for a peak at the far edge of a level stretch at the start of an interval.
    """
    left, right = left.astype(float), right.astype(float)
    points, values = (start[0].copy(), start[1].copy()) if start else (left.copy(), np.full(len(left), -np.inf))
    slack, shares = np.zeros(len(left)), np.linspace(0, 1, samples)
    spacing, snap = lattice or (0.0, lambda x: x)
    rows = np.arange(len(left))
    for round_number in range(36):
        if not len(rows):
            break
        low, high = left[rows], right[rows]
        step = (high - low) / (samples - 1)
        x = snap(np.minimum(low[:, None] + (high - low)[:, None] * shares, high[:, None]))
        sampled = values_at(rows, x)
        sampled[np.isnan(sampled)] = -np.inf
        best = sampled.argmax(axis=1)
        top = sampled[np.arange(len(rows)), best]
        better = top > values[rows]
        points[rows[better]], values[rows[better]] = x[better, best[better]], top[better]
        centre = points[rows]
        if past_plateaus and (is_level := (sampled[:, 1] == top) & (best == 0) & (top == values[rows])).any():
            edge = (sampled == top[:, None]).argmin(axis=1) - 1
            best = np.where(is_level & (edge > 0), edge, best)
            centre = np.where(is_level, x[np.arange(len(rows)), best], centre)
        with np.errstate(invalid="ignore"):  # a known point far above all the samples is on a peak that they miss
            unseen = np.nan_to_num(values[rows] - top, posinf=0.0)
        slack[rows] = np.where(step <= spacing, 0.0, np.maximum(concave_slack(sampled, best), unseen))
        left[rows] = np.maximum(centre - step - spacing, low)
        right[rows] = np.minimum(centre + step + spacing, high)
        floor = max(floor, values.max()) if only_best else floor
        margin = slack[rows] * (4 if round_number == 0 else 1)
        going = (margin > accuracy) & (values[rows] + margin > floor)
        resolved = step <= 2 * EPSILON * np.abs(centre)
        slack[rows[resolved]] = 0.0
        rows = rows[going & ~resolved]
    slack[rows] = 0.0
    return Peaks(points, values, slack)


class Stencil(NamedTuple):
    """Offsets (the centre first), and the maps from their values to a quadratic's gradient, Hessian and misfit."""

    offsets: Array
    gradient: Array
    hessian: Array
    misfit: Array


@cache
def stencil(dimension: int) -> Stencil:
    unit, pairs = np.eye(dimension), list(combinations(range(dimension), 2))
    if dimension <= 3:
        offsets = product_grid([np.array([0.0, -1.0, 1.0])] * dimension)
    else:
        diagonals = [a * unit[i] + b * unit[j] for i, j in pairs for a in (-1, 1) for b in (-1, 1)]
        offsets = np.vstack([0 * unit[0], unit, -unit, *diagonals])
    mixed = [offsets[:, i] * offsets[:, j] for i, j in pairs]
    terms = np.column_stack([np.ones(len(offsets)), offsets, offsets**2 / 2, *mixed])
    fit = np.linalg.pinv(terms)
    hessian = np.zeros((dimension, dimension, len(offsets)))
    hessian[range(dimension), range(dimension)] = fit[1 + dimension : 1 + 2 * dimension]
    for index, (i, j) in enumerate(pairs):
        hessian[i, j] = hessian[j, i] = fit[1 + 2 * dimension + index]
    return Stencil(
        offsets, fit[1 : 1 + dimension].T, hessian.reshape(-1, len(offsets)).T, np.eye(len(offsets)) - terms @ fit
    )


def _newton(gradient: Array, hessian: Array, frozen: Array) -> tuple[Array, Array]:
    """The uphill step of quadratic models, at most a few stencil widths long, and the gain that it promises."""
    gradient = np.where(frozen, 0.0, gradient)
    curvature, axes = np.linalg.eigh(np.where(frozen[:, None] | frozen[:, :, None], 0.0, -hessian))
    along = np.einsum("nij,ni->nj", axes, gradient)
    step = along / (np.maximum(curvature, np.abs(along) / 3) + 1e-300)
    gain = (step * along - curvature * step**2 / 2).sum(axis=1) + np.maximum(-curvature[:, 0], 0) / 2
    return np.einsum("nij,nj->ni", axes, step), gain


def climb(
    field: Field,
    space: Space,
    start: Peaks,
    steps: Array,
    box: tuple[Array, Array],
    surfaces: Surfaces | None,
    accuracy: float,
    floor: float,
) -> Peaks:
    """Climb from each point within its own box.

    Each round samples a stencil, the Newton step of the quadratic through it, and the stencil's shadows on any
    surface that passes through. A climb ends when the stencil is level, or twice running promises no gain.
    """
    points, values, slack = (part.copy() for part in start)
    dimension = points.shape[1]
    offsets, to_gradient, to_hessian, to_misfit = stencil(dimension)
    spacing = np.array([axis.spacing for axis in space.free])
    steps, calm, rows = steps.copy(), np.zeros(len(points), bool), np.arange(len(points))

    earlier = points.copy()

    def attempt(which: Array, trials: Array) -> Array:
        sampled = field(trials.reshape(-1, dimension)).reshape(trials.shape[:2])
        best = sampled.argmax(axis=1)
        top = sampled[np.arange(len(which)), best]
        better = top > values[which]
        points[which[better]], values[which[better]] = trials[better, best[better]], top[better]
        return sampled

    for round_number in range(80):
        here, before, low, high = points[rows], values[rows], box[0][rows], box[1][rows]
        step = np.minimum(np.maximum(steps[rows], spacing), np.where(spacing > 0, np.inf, (high - low) / 2))
        centre = np.where(spacing > 0, here, np.minimum(np.maximum(here, low + step), high - step))
        stencils = np.clip(centre[:, None] + offsets * step[:, None], low[:, None], high[:, None])
        stencils = space.snap(stencils) if spacing.any() else stencils
        sampled = attempt(rows, stencils)

        usable = np.abs(sampled) < 1e290
        relative = np.where(usable, sampled - np.clip(values[rows, None], -1e290, 1e290), 0.0)
        spread, whole = -relative.min(axis=1), usable.all(axis=1)
        hessian = (relative @ to_hessian).reshape(-1, dimension, dimension)
        shift = (here - centre) / np.where(step > 0, step, 1)
        gradient = relative @ to_gradient + np.einsum("nij,nj->ni", hessian, shift)
        blocked = ((here <= low) & (gradient <= 0)) | ((here >= high) & (gradient >= 0))
        move, promise = _newton(gradient, hessian, blocked | (step == 0))
        trials = here[:, None] + NEWTON_SHARES[:, None] * (move * step)[:, None]
        trials = np.clip(trials, low[:, None], high[:, None])
        attempt(rows, space.snap(trials) if spacing.any() else trials)
        for members, shadows in surfaces.near(stencils, step) if surfaces else ():
            attempt(rows[members], np.clip(shadows, low[members, None], high[members, None]))

        if round_number >= LONG_WALK and round_number % 2 == 0:  # a narrow ridge: go on the way that it has led
            trials = points[rows, None] + STRIDES[:, None] * (points[rows] - earlier[rows])[:, None]
            attempt(rows, space.snap(np.clip(trials, low[:, None], high[:, None])))
        if round_number % 2 == 0:
            earlier[rows] = here

        misfit = np.where(whole, np.abs(relative @ to_misfit).max(axis=1), np.inf)
        with np.errstate(invalid="ignore"):
            gained = np.nan_to_num(values[rows] - before)
        slack[rows] = np.minimum(spread, promise + misfit) + gained
        travel = (np.abs(points[rows] - here) / np.where(step > 0, step, np.inf)).max(axis=1)
        smooth = misfit < 0.05 * spread
        walking = (travel > np.where(smooth, 0.95, 0.45)) & (gained > accuracy / 8)
        walking &= (round_number < 3 * LONG_WALK) | (gained > 0.03 * np.minimum(misfit, spread))
        factor = np.where(walking, np.where(travel > 0.95, 1.5, 0.8), np.where(smooth, 1 / 12, 1 / 3))
        steps[rows] = step * factor[:, None]

        finest = (step <= np.maximum(spacing, 4 * EPSILON * np.abs(here))).all(axis=1) & ~walking
        stuck = (usable.sum(axis=1) <= 1) & (round_number < 8)
        accuracy = max(accuracy, SLACK_SHARE * (values.max() - floor) if floor > -np.inf else 0.0)
        quiet = (slack[rows] <= accuracy) & ~stuck
        hopeless = (values[rows] + np.minimum(4 * spread, 30 * slack[rows]) < floor) & (gained <= spread) & ~stuck
        done = finest | hopeless | (quiet & (calm[rows] | (spread <= accuracy))) | ~np.isfinite(values[rows])
        slack[rows[finest]] = 0.0
        calm[rows] = quiet & ~walking
        rows = rows[~done]
        if not len(rows):
            break
    return Peaks(points, values, slack)
