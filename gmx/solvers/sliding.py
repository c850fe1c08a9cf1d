"""Newton's method on a design's points and weights together. Adding points alone takes two rounds for each digit."""

from __future__ import annotations

from contextlib import suppress
from itertools import product

import numpy as np

from gmx.arrays import Array
from gmx.solvers.candidates import Continuous
from gmx.solvers.objective import Objective
from gmx.solvers.tidying import Design, local_lengths, merged

STEP, RADII = 1e-4, (0.05, 0.01)  # of the differences and of the clusters, as shares of a point's local length
MOST_MOVES, MOST_UNKNOWNS = 3, 1200


def slid(objective: Objective, region: Continuous, design: Design, gap: float) -> Design | None:
    """A better design, with each cluster as one point that has moved toward its best place; or None."""
    best, least = None, objective.value(*design)
    for radius in RADII:
        trial: Design | None = merged(design, region, radius)
        with suppress(np.linalg.LinAlgError):
            for _ in range(MOST_MOVES):
                trial = trial and _moved(objective, region, trial, gap)
                if trial is None or not (value := objective.value(*trial)) < least:
                    break
                gap, best, least = min(gap, least - value), trial, value
        if best:
            break
    return best


def _moved(objective: Objective, region: Continuous, design: Design, gap: float) -> Design | None:
    points, weights = design
    count, (rows, shifts) = len(points), _freedoms(region, points)
    if not 0 < len(rows) <= MOST_UNKNOWNS - count:
        return None
    pull, hessian = _derivatives(objective, region, design, rows, shifts)
    hessian[:count, :count] += np.diag(gap / count / weights**2)  # the best weights need not be unique
    scales, is_weight = np.abs(np.diag(hessian)).clip(1e-300) ** -0.5, np.arange(len(pull)) < count
    system = hessian * scales * scales[:, None] + 1e-6 * np.eye(len(pull))
    free, summing = np.linalg.solve(system, np.column_stack([pull * scales, is_weight * scales])).T * scales
    move = free - summing * free[:count].sum() / summing[:count].sum()
    points, weights = points.copy(), np.maximum(weights + move[:count], weights / 100)
    np.add.at(points, rows, move[count:, None] * shifts)
    admitted = region.admit(points) if np.isfinite(move).all() else None
    return None if admitted is None else Design(admitted, weights / weights.sum())


def _freedoms(region: Continuous, points: Array) -> tuple[Array, Array]:
    """A point's row and a short step along an axis, wherever the region has room on both sides."""
    steps, space = STEP * local_lengths(points, region), region.space
    rows, axes = np.nonzero(steps)
    shifts = np.eye(points.shape[1])[axes] * steps[rows]
    sides = points[rows] + shifts, points[rows] - shifts
    is_free = np.all([(space.snap(side) == side).all(axis=1) & space.holds(side) for side in sides], axis=0)
    return rows[is_free], shifts[is_free]


def _derivatives(
    objective: Objective, region: Continuous, design: Design, rows: Array, shifts: Array
) -> tuple[Array, Array]:
    """The criterion's fall and Hessian in the weights and the shifts. To first order a shift moves weight from one
    neighbour to the other, so most of this comes from the derivatives in the neighbours' weights."""
    (points, weights), count = design, len(design.weights)
    features = objective.features(np.vstack([points, points[rows] + shifts, points[rows] - shifts]))
    at = objective.evaluate(features[:, :count], weights)
    each, kernel = at.tangent.derivatives(features, at.mixture)

    def differenced(table: Array) -> Array:
        own, ahead, behind = np.split(table, [count, count + len(rows)])
        return np.concatenate([own, (ahead - behind) / 2])

    masses, slopes = np.append(np.ones(count), weights[rows]), differenced(at.mixture @ each)
    slopes[:count] -= at.mean
    hessian, moves = differenced(differenced(kernel).T) * masses * masses[:, None], count + np.arange(len(rows))
    hessian[rows, moves] -= slopes[moves]
    hessian[moves, rows] -= slopes[moves]
    field, (first, second) = objective.sensitivity(at), np.nonzero(rows[:, None] == rows)
    for a, b in product((1, -1), repeat=2):
        corners = region.space.snap(points[rows[first]] + (a * shifts[first] + b * shifts[second]) / 2)
        hessian[moves[first], moves[second]] -= a * b * weights[rows[first]] * field(corners)
    return masses * slopes, hessian
