"""Optimal weights on a working set of points, by primal-dual Newton methods.

All weights stay positive, so the information stays regular even where the optimum's is singular.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.models.criteria import smooth_maximum
from gmx.solvers.objective import Evaluation, Objective
from gmx.solvers.steps import RESCALE, Abandoned, Goal

MOST_STEPS = 200


class Weighted(NamedTuple):
    weights: Array
    at: Evaluation
    sensitivities: Array

    @property
    def gap(self) -> float:
        """By the equivalence theorem, how much better other weights on these points could be."""
        return float(self.sensitivities.max() - self.weights @ self.sensitivities + self.at.value - self.at.minorant)


def optimal_weights(
    objective: Objective, features: Array, weights: Array, gap: float, wanted: float, goal: Goal
) -> Weighted:
    """From positive weights about `gap` from the best, to within `wanted`."""
    terms = len(weights) + len(objective.priors) + (0 if objective.is_smooth else objective.model.size)
    method = _descent if len(objective.priors) == 1 else _saddle
    best, idle = None, 0
    trials = method(objective, features, weights, max(gap, wanted) / terms, wanted / terms / 4)
    with suppress(np.linalg.LinAlgError):  # singular at some theta: the best weights so far stand
        for found in islice(trials, MOST_STEPS):
            goal.check_time()
            idle = 0 if best is None or found.gap < 0.9 * best.gap else idle + 1
            best = found if best is None or found.gap < best.gap else best
            if best.gap <= wanted or idle > 25:
                break
    if best is None:
        raise Abandoned("at some value of theta the information is singular to rounding", RESCALE)
    return best


def _certified(
    objective: Objective, features: Array, weights: Array, at: Evaluation, each: Array, move: Array
) -> Weighted:
    """For E, the eigenvectors' mixture is taken where Newton's step would bring it: that cancels its rounding."""
    if at.tangent.after is not None:
        at = objective.leaned(at.tangent.after(features, move), at.leaning)
        each = at.tangent.sensitivities(features)
    return Weighted(weights, at, at.mixture @ each)


def _descent(objective: Objective, features: Array, weights: Array, barrier: float, floor: float) -> Iterator[Weighted]:
    """For one prior: follow the barrier's path, with a line search."""
    barrier = max(barrier / 3, floor)
    prices, at = barrier / weights, objective.evaluate(features, weights, barrier)
    while True:
        each, hessian = at.tangent.derivatives(features, at.mixture)
        pull = at.mixture @ each - weights @ (at.mixture @ each)
        move, decrement = _newton_step(hessian, weights, prices, pull + barrier / weights)
        yield _certified(objective, features, weights, at, each, move)
        if objective.is_smooth:  # a weight that has yet to double would jam the steps under a lower barrier
            is_centred = decrement < barrier * len(weights) and bool((move < weights).all())
        else:
            is_centred = decrement < barrier
        if is_centred and barrier > floor:
            barrier = max(barrier * (0.03 if objective.is_smooth else 0.15), floor)
            if not objective.is_smooth:  # the old curvature predicts the path's next point; the new one would not
                at = objective.evaluate(features, weights, barrier)
                pull = at.mixture @ at.tangent.sensitivities(features) - at.mean
            move, decrement = _newton_step(hessian, weights, prices, pull + barrier / weights)
        step, merit = _longest_step(weights, move), at.merit - barrier * np.log(weights).sum()
        for _ in range(25):
            trial = weights + step * move
            found = objective.evaluate(features, trial / trial.sum(), barrier)
            if found.merit - barrier * np.log(trial).sum() <= merit - 0.01 * step * decrement + 30 * EPSILON * (
                abs(merit) + at.mean
            ):
                break
            step /= 2.5
        else:
            return
        change = (barrier - prices * move) / weights - prices
        weights, at = trial / trial.sum(), found
        prices = np.clip(
            prices + _longest_step(prices, change) * change, barrier / weights / 1e3, barrier / weights * 1e5
        )


def _saddle(objective: Objective, features: Array, weights: Array, barrier: float, floor: float) -> Iterator[Weighted]:
    """For several priors: Newton's method on the weights and the priors' shares together."""
    count, criterion = len(weights), objective.model.criterion
    tangent = criterion.at(objective.roots(features, weights), objective.targets, barrier)
    leaning = smooth_maximum(objective.priors @ tangent.merits, barrier)[1]
    shares = np.append(weights, leaning)
    prices, groups = (
        barrier / shares,
        np.column_stack([np.arange(len(shares)) < count, np.arange(len(shares)) >= count]),
    )
    while True:
        weights, leaning = shares[:count], shares[count:]
        at = objective.leaned(tangent, leaning)
        each, hessian = tangent.derivatives(features, at.mixture)
        slopes, merits = objective.priors @ each, objective.priors @ tangent.merits
        slopes = slopes - (slopes @ weights)[:, None]
        pulls = np.append(leaning @ slopes, merits - leaning @ merits)
        open_gap = pulls[:count].max() + pulls[count:].max()
        barrier = max(0.2 * shares @ prices / len(shares), min(barrier, 0.01 * open_gap / len(shares)), floor)
        system = np.block([[hessian, -slopes.T], [slopes, np.zeros((len(leaning),) * 2)]]) + np.diag(prices / shares)
        scales = np.minimum(np.abs(np.diag(system)) ** -0.5, at.mean**-0.5)
        border = groups * scales[:, None] / (scales @ groups)
        bordered = np.block([[system * scales * scales[:, None], border], [border.T, np.zeros((2, 2))]])
        try:
            move = scales * np.linalg.solve(bordered, np.append((pulls + barrier / shares) * scales, [0, 0]))[:-2]
        except np.linalg.LinAlgError:
            move = 0 * shares
        yield _certified(objective, features, weights, at, each, move[:count])
        change = (barrier - prices * move) / shares - prices
        step = min(_longest_step(shares, move), _longest_step(prices, change))
        step *= 1.0 if step == 1 or open_gap < 1e-3 * at.mean else 0.9
        shares, prices = shares + step * move, prices + step * change
        shares /= groups @ (shares @ groups)
        smoothing = max(barrier, 0.1 * open_gap / len(shares))
        try:
            tangent = criterion.at(objective.roots(features, shares[:count]), objective.targets, smoothing)
        except np.linalg.LinAlgError:
            return


def _longest_step(values: Array, move: Array) -> float:
    return min(1.0, 0.995 / max((-move / values).max(), 1e-300))


def _newton_step(hessian: Array, weights: Array, prices: Array, pull: Array) -> tuple[Array, float]:
    diagonal = np.abs(np.diag(hessian)) + prices / weights
    scales = diagonal**-0.5
    system = hessian * scales * scales[:, None]
    for ridge in (1e-14, 1e-8, 1e-4, 1e-2, 1.0, 1e3):  # more than a trace only where the criterion is not convex
        np.fill_diagonal(system, 1 + ridge)
        try:
            free, summing = np.linalg.solve(system, np.column_stack([pull * scales, scales])).T * scales
        except np.linalg.LinAlgError:
            continue
        move = free - summing * free.sum() / summing.sum()
        if move @ pull >= 0 and summing.sum() > 0:
            return move, float(move @ pull)
    return 0 * weights, 0.0
