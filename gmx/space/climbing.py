"""Refinement of many peaks at once in several variables, by a pattern search that quadratic models guide."""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gmx.arrays import EPSILON, Array, Field, product_grid
from gmx.clock import keep_time
from gmx.space.axes import Space
from gmx.space.refine import SLACK_SHARE, Peaks
from gmx.space.surfaces import Surfaces

LONG_WALK, STRIDES = 12, 2.0 ** np.arange(-1, 7)
NEWTON_SHARES = np.array([1.0, 0.4, 2.5])
SHADOWS = 3  # of a point on one surface: on it, and to either side
JUST_OFF = 1e-3  # of the way from a shadow to its point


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


class Model(NamedTuple):
    """Of the quadratic through a stencil's values: its Newton step in stencil widths and the gain that this promises,
    how far it misses those values, and how far they lie below the best one."""

    move: Array
    promise: Array
    misfit: Array
    spread: Array

    @staticmethod
    def through(sampled: Array, best: Array, shift: Array, is_first: Array, is_last: Array) -> Model:
        """At `shift` from the centre, where each coordinate may be at the first or the last end of its range."""
        _, to_gradient, to_hessian, to_misfit = stencil(dimension := shift.shape[1])
        usable = np.abs(sampled) < 1e290
        relative = np.where(usable, sampled - np.clip(best[:, None], -1e290, 1e290), 0.0)
        hessian = (relative @ to_hessian).reshape(-1, dimension, dimension)
        gradient = relative @ to_gradient + np.einsum("nij,nj->ni", hessian, shift)
        move, promise = _newton(gradient, hessian, (is_first & (gradient <= 0)) | (is_last & (gradient >= 0)))
        misfit = np.where(usable.all(axis=1), np.abs(relative @ to_misfit).max(axis=1), np.inf)
        return Model(move, promise, misfit, -relative.min(axis=1))

    def trials(self, here: Array, step: Array, low: Array, high: Array) -> Array:
        trials = here[:, None] + NEWTON_SHARES[:, None] * (self.move * step)[:, None]
        return np.clip(trials, low[:, None], high[:, None])


def _falls_away(field: Field, stencils: Array, sampled: Array, feet: Array, heights: Array) -> Array:
    """Whether each point of a stencil is no higher than its shadow, and likewise a point just off that shadow."""
    is_crest: Array = np.all((sampled <= heights) & (heights > -np.inf), axis=1)
    if is_crest.any():
        beside = (feet + JUST_OFF * (stencils - feet))[is_crest]
        values = field(beside.reshape(-1, feet.shape[2])).reshape(beside.shape[:2])
        is_crest[is_crest] = (values <= heights[is_crest]).all(axis=1)
    return is_crest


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
    surface that passes through. Where the field falls away from a lone surface, the quadratic through those shadows
    takes over. A climb ends when the stencil is level, or twice running promises no gain.
    """
    points, values, slack = (part.copy() for part in start)
    dimension = points.shape[1]
    offsets = stencil(dimension).offsets
    spacing = np.array([axis.spacing for axis in space.free])
    steps, calm, rows = steps.copy(), np.zeros(len(points), bool), np.arange(len(points))

    earlier, first_steps = points.copy(), steps.copy()

    def attempt(which: Array, trials: Array) -> Array:
        sampled = field(trials.reshape(-1, dimension)).reshape(trials.shape[:2])
        best = sampled.argmax(axis=1)
        top = sampled[np.arange(len(which)), best]
        better = top > values[which]
        points[which[better]], values[which[better]] = trials[better, best[better]], top[better]
        return sampled

    for round_number in range(80):
        keep_time()
        here, before, low, high = points[rows], values[rows], box[0][rows], box[1][rows]
        step = np.minimum(np.maximum(steps[rows], spacing), np.where(spacing > 0, np.inf, (high - low) / 2))
        centre = np.where(spacing > 0, here, np.minimum(np.maximum(here, low + step), high - step))
        stencils = np.clip(centre[:, None] + offsets * step[:, None], low[:, None], high[:, None])
        stencils = space.snap(stencils) if spacing.any() else stencils
        sampled = attempt(rows, stencils)

        place = (here - centre) / np.where(step > 0, step, 1), (here <= low) | (step == 0), (here >= high) | (step == 0)
        _, promise, misfit, spread = model = Model.through(sampled, values[rows], *place)
        trials = model.trials(here, step, low, high)
        attempt(rows, space.snap(trials) if spacing.any() else trials)
        for group, members, is_lone, shadows in surfaces.near(stencils, step) if surfaces else ():
            shadows = np.clip(shadows, low[members, None], high[members, None])
            heights = attempt(rows[members], shadows)
            if surfaces is None or spacing.any() or not is_lone.any():
                continue
            heights = heights[is_lone].reshape(-1, len(offsets), SHADOWS).max(axis=2)
            lone, feet = members[is_lone], shadows[is_lone, ::SHADOWS]
            is_crest = _falls_away(field, stencils[lone], sampled[lone], feet, heights + JUST_OFF * accuracy)
            if len(lone := lone[is_crest]):
                along = Model.through(heights[is_crest], values[rows[lone]], *(part[lone] for part in place))
                trials = surfaces.onto(group, along.trials(here[lone], step[lone], low[lone], high[lone]), step[lone])
                attempt(rows[lone], np.clip(trials, low[lone, None], high[lone, None]))
                promise[lone], misfit[lone] = along.promise + JUST_OFF**2 * along.spread, along.misfit
                spread[lone] = along.spread

        if round_number >= LONG_WALK and round_number % 2 == 0:  # a narrow ridge: go on the way that it has led
            trials = points[rows, None] + STRIDES[:, None] * (points[rows] - earlier[rows])[:, None]
            attempt(rows, space.snap(np.clip(trials, low[:, None], high[:, None])))
        if round_number % 2 == 0:
            earlier[rows] = here

        with np.errstate(invalid="ignore"):
            gained = np.nan_to_num(values[rows] - before)
        slack[rows] = np.minimum(spread, promise + misfit) + gained
        travel = (np.abs(points[rows] - here) / np.where(step > 0, step, np.inf)).max(axis=1)
        smooth = misfit < 0.05 * spread
        walking = (travel > np.where(smooth, 0.95, 0.45)) & (gained > accuracy / 8)
        walking &= (round_number < 3 * LONG_WALK) | (gained > 0.03 * np.minimum(misfit, spread))
        factor = np.where(walking, np.where(travel > 0.95, 1.5, 0.8), np.where(smooth, 1 / 12, 1 / 3))
        steps[rows] = step * factor[:, None]

        # Doubles never give out at 0, where a field such as x^2/y can be steep at every scale.
        least = np.where(here == 0, 1e-20 * first_steps[rows], 4 * EPSILON * np.abs(here))
        finest = (step <= np.maximum(spacing, least)).all(axis=1) & ~walking
        stuck = ((np.abs(sampled) < 1e290).sum(axis=1) <= 1) & (round_number < 8)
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
