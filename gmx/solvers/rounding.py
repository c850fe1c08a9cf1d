"""Whole numbers of runs from a design's weights."""

import numpy as np

from gmx.arrays import Array, largest
from gmx.solvers.objective import Objective
from gmx.solvers.tidying import Design

MOVES_TRIED = 60


def efficient_rounding(weights: Array, runs: int) -> Array:
    """The apportionment of Pukelsheim and Rieder; with fewer runs than points, one each for the heaviest."""
    if runs < len(weights):
        return np.bincount(largest(weights, runs), minlength=len(weights))
    counts = np.ceil((runs - len(weights) / 2) * weights - 1e-9).astype(int)
    while counts.sum() < runs:
        counts[np.argmin(counts / weights)] += 1
    while counts.sum() > runs:
        counts[np.argmax((counts - 1 + 1e-9) / weights)] -= 1
    return counts


def exchanged(objective: Objective, design: Design, runs: int) -> Array:
    """Round, then move single runs between the points while that helps. A quadratic model picks the moves to try."""
    points, weights = design
    objective = (objective.within_span(points) if len(objective.thetas) == 1 else None) or objective
    counts, features = efficient_rounding(weights, runs), objective.features(points)

    def value(trial: Array) -> float:  # a trace of every point keeps a singular start comparable
        return objective.evaluate(features, trial / runs + 1e-10 * weights).value

    current = value(counts)
    for _ in range(20 * len(points)):
        smoothing = objective.evaluate(features, weights).mean / runs / 10
        at = objective.evaluate(
            features, (counts + 0.05 * len(points) * weights) / (runs + 0.05 * len(points)), smoothing
        )
        each, hessian = at.tangent.derivatives(features, at.mixture)
        slopes = at.mixture @ each
        curvature = np.diag(hessian) + np.diag(hessian)[:, None] - 2 * hessian
        rise = slopes - slopes[:, None]
        promise = np.where(
            (counts > 0)[:, None] & ~np.eye(len(points), dtype=bool),
            rise / (runs + curvature / (2 * np.abs(slopes).max()))
            - curvature / (2 * runs**2) * (runs > 3 * len(points)),
            -np.inf,
        )
        moves = [
            divmod(int(flat), len(points))
            for flat in largest(promise.ravel(), MOVES_TRIED + 400 // len(points) * 10)
            if promise.flat[flat] > -np.inf
        ]
        trials = (
            counts + np.bincount([to], minlength=len(points)) - np.bincount([away], minlength=len(points))
            for away, to in moves
        )
        better = next((trial for trial in trials if value(trial) < current - 1e-12 * at.mean), None)
        if better is None:
            break
        counts, current = better, value(better)
    return counts
