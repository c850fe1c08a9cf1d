"""Optimal designs by a working set: solve its weights, add points of high sensitivity, drop idle ones, and repeat."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from gmx.arrays import Array, largest
from gmx.solvers.candidates import Continuous, Region
from gmx.solvers.chebyshev import independent_rows
from gmx.solvers.objective import Objective
from gmx.solvers.sliding import slid
from gmx.solvers.steps import RESCALE, Abandoned, Goal, OutOfTime, Real
from gmx.solvers.tidying import Design, pruned, tidied
from gmx.solvers.weights import optimal_weights

MOST_PRUNED = 200  # points


@dataclass
class EfficiencyGoal(Goal):
    """The tolerance is 1 - efficiency. A logarithmic criterion moves by `degree` times that, and another by
    `degree` times its own size."""

    degree: float = 1.0
    is_logarithm: bool = False

    def allowed(self, lower: Real, upper: Real, noise: float = 0.0) -> float:
        size = 1.0 if self.is_logarithm else min(abs(float(lower)), abs(float(upper)))
        return max(
            self.tolerance * min(self.degree, 10 if self.is_logarithm else 2) * size * (1 - self.tolerance),
            self.absolute_tolerance,
        )

    def efficiency(self, lower: float, value: float) -> float:
        """A lower bound on the share of a design's runs with which the best design would do as well."""
        if not math.isfinite(value - lower) or not (self.is_logarithm or lower > 0):
            return 0.0
        return min(
            math.exp((lower - value) / self.degree) if self.is_logarithm else (lower / value) ** (1 / self.degree), 1.0
        )


def spanning_points(objective: Objective, sample: Array) -> Array:
    """Points whose features span all others, for a few values of theta."""
    picks = np.unique(np.linspace(0, len(objective.thetas) - 1, 7).astype(int))
    features = objective.model.features(sample, objective.thetas[picks])
    rows = [independent_rows(table / np.abs(table).max(axis=0).clip(1e-300)) for table in features]
    return sample[np.unique(np.concatenate(rows))]


class WorkingSet:
    """`whole` is the design that gave the upper bound, and `best` the same without its idle points. The tangent
    `proving`, at the design `proof`, gave the lower bound."""

    def __init__(self, objective: Objective, region: Region, goal: Goal, seed: int = 0) -> None:
        self.region, self.goal = region, goal
        size = objective.model.size
        self.spanning = spanning_points(objective, region.sample(2000))
        first = np.unique(np.vstack([self.spanning, region.sample(min(30 + 12 * size, 400))]), axis=0)
        weights = (
            np.random.default_rng(seed).dirichlet(np.full(len(first), 0.3)) + 1e-6 if seed else np.ones(len(first))
        )
        self.design, self.iterations, self.thorough = Design(first, weights / weights.sum()), 0, False
        self.is_active: Array = np.ones(len(first), bool)
        self._idle_kept = (15 + size) * (
            5 if objective.model.criterion.form == "largest" or objective.targets.shape[-1] < size else 1
        )
        self.restart(objective)

    def restart(self, objective: Objective, gap: float = math.inf, design: Design | None = None) -> None:
        """Go on with another objective, from the same points or from a given design's."""
        if design is not None:
            self.design, self.is_active = design, np.ones(len(design.weights), bool)
        if not (is_seen := np.isfinite(objective.values(self.spanning, np.ones(len(self.spanning))))).all():
            more = spanning_points(replace(objective, thetas=objective.thetas[~is_seen]), self.region.sample(2000))
            self.spanning = np.unique(np.vstack([self.spanning, more]), axis=0)
        self.objective, self.gap = objective, gap
        self.lower, self.upper, self.noise = -math.inf, math.inf, 0.0
        self.best = self.whole = self.proof = self.design
        self._fresh = self.design.points[:0]
        if design is not None and self.region.lengths.any():
            self._fresh = self._around(design.points)

    def _around(self, points: Array) -> Array:
        """Neighbours along each axis, at the distance by which a change of this size could move the points."""
        steps = np.diag(np.minimum(self.region.lengths, 2 * np.ptp(points, axis=0))) * min(
            0.3 * math.sqrt(self.gap / self.at.mean), 0.05
        )
        near = (self.region.admit(point[None] + step) for point in points for step in (*steps, *-steps))
        return np.vstack([points[:0], *(point for point in near if point is not None)])

    def advance(self, aim: float | None = None) -> bool:
        """One round toward a gap of `aim`, or of the goal's. Returns whether another could help."""
        objective, self.iterations = self.objective, self.iterations + 1
        self._slide()
        points, weights = self._extended()
        features = objective.features(points)
        try:
            start = objective.evaluate(features, weights)
        except np.linalg.LinAlgError:
            start = None
        if start is None or not math.isfinite(start.value + start.mean):
            raise Abandoned(
                "at some value of theta, no design on this region has information that doubles can hold", RESCALE
            )
        gap = min(self.gap, start.mean)
        blend = float(np.clip(gap / start.mean, 1e-9, 0.3))
        aim = self.goal.aim(min(self.upper, start.value), self.noise) if aim is None else aim
        wanted = max(aim / 20, min(gap / 50, gap * gap / start.mean), 2 * self.noise)
        weights, at, sensitivities = optimal_weights(
            objective, features, (1 - blend) * weights + blend / len(weights), gap, wanted, self.goal
        )
        self.design, self.at, self.noise = Design(points, weights), at, objective.rounding(features, weights, at)
        self.is_active = weights * at.mean > weights @ sensitivities - sensitivities
        if at.value + self.noise < self.upper:
            self.best, self.upper = self.support(), at.value + self.noise
            self.whole = self.design
        return self.search(max(aim, min(wanted, gap / 50)) / 30, self.thorough) or wanted > aim / 10

    def search(self, accuracy: float, thorough: bool) -> bool:
        at, field = self.at, self.objective.sensitivity(self.at)
        level = max(at.mean, float(field(self.design.points).max())) + accuracy / 10
        found, ceiling = self.region.highest(field, level, accuracy, self.support(), thorough)
        lower = (
            self.objective.lower_bound(at, max(ceiling, level - accuracy / 10)) - 4 * self.noise
            if ceiling < math.inf
            else -math.inf
        )
        if lower > self.lower or (thorough and self.proof is self.design):
            self.lower, self.proof, self.proving = lower, self.design, at
        self._fresh = self._distinct(found)
        gap = max(float(field(found[:1])[0]) - at.mean if len(found) else 0.0, at.value - at.minorant, accuracy)
        if gap > 300 * self.gap:  # a point that seemed idle was needed
            self._idle_kept = min(2 * self._idle_kept, 400)
        self.gap = gap
        return len(self._fresh) > 0

    def recheck(self, accuracy: float) -> None:
        """Search again, finer, under the tangent that gave the lower bound."""
        if self.region.lengths.any() and self.lower > -math.inf:
            at = self.proving
            field, formula = self.objective.sensitivity(at), self.objective.sensitivity_formula(at)
            found, ceiling = self.region.highest(field, at.mean, accuracy, self.proof, True, formula)
            lower = self.objective.lower_bound(at, ceiling) - 4 * self.noise
            if lower < self.lower - 3 * accuracy:
                self.thorough, self._fresh, self.gap = (
                    True,
                    np.vstack([self._fresh, found]),
                    max(self.gap, ceiling - at.mean),
                )
            self.lower = min(lower, self.lower)

    def fall_under(self, objective: Objective, slight: float) -> float:
        """How much lower the bound is for a slightly different objective, to within `slight`."""
        other = copy(self)
        other.restart(objective, max(self.gap, slight))
        other.design = self.proof
        with suppress(np.linalg.LinAlgError):  # most often the same weights will do
            other.at = objective.evaluate(objective.features(self.proof.points), self.proof.weights)
            other.is_active = self.proof.weights > 1e-3 * self.proof.weights.max()
            other.search(slight / 10, self.thorough)
        other.is_active = self.proof.weights > 0
        for _ in range(15):
            if min(self.lower, other.upper) - other.lower <= slight or not other.advance(slight):
                break
        return max(self.lower - other.lower, 0.0)

    def support(self) -> Design:
        points, weights = self.design.points[self.is_active], self.design.weights[self.is_active]
        return Design(points, weights / weights.sum())

    def _distinct(self, found: Array) -> Array:
        """Of many candidates, the highest few whose features point in different directions."""
        most = 10 + 2 * self.objective.model.size
        if self.region.lengths.any() or len(found) <= most:
            return found
        heavy = largest(self.at.mixture, 6)
        rows = self.objective.model.features(found, self.objective.thetas[heavy]) @ self.at.tangent.whitening[heavy]
        rows = rows.transpose(1, 0, 2).reshape(len(found), -1)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        chosen, likeness = [0], np.abs(rows @ rows[0])
        for limit in (0.7, 0.97, 0.9999):
            while len(chosen) < most and (likeness < limit).any():
                chosen.append(int(np.argmax(likeness < limit)))
                likeness = np.maximum(likeness, np.abs(rows @ rows[chosen[-1]]))
        return found[chosen]

    def _slide(self) -> None:
        """Only near an optimum that is smooth and regular."""
        objective, region = self.objective, self.region
        is_regular = objective.is_smooth and objective.targets.shape[-1] == objective.model.size
        is_near = self.upper < math.inf and self.gap < 0.02 * self.at.mean
        if is_regular and is_near and isinstance(region, Continuous):
            idle = (part[~self.is_active] for part in self.design)
            if better := slid(objective, region, self.support(), self.gap):
                self.design = Design(*map(np.concatenate, zip(better, idle)))
                self.is_active = np.arange(len(self.design.weights)) < len(better.weights)

    def _extended(self) -> Design:
        """Idle points stay for a while: where the optimum is singular, they are what holds its tangent in place."""
        kept = largest(self.design.weights, int(self.is_active.sum()) + self._idle_kept)
        points, weights = self.design.points[kept], self.design.weights[kept]
        more = np.vstack([self._fresh, self.spanning])
        points, place = np.unique(np.vstack([points, more]) + 0.0, axis=0, return_inverse=True)
        weights = np.bincount(place.ravel(), np.append(weights, np.full(len(more), 1e-14)))
        return Design(points, weights / weights.sum())

    def tidy(self, ceiling: float, doubt: Callable[[Design], float] = lambda _: 0.0) -> tuple[Design, float]:
        """The simplest design near the best one whose criterion, with its `doubt`, is at most `ceiling`."""

        def worth(design: Design) -> float:
            value = self.objective.value(*design) + self.noise
            return value + doubt(design) if value <= ceiling and self._is_sound(design) else math.inf

        wanted, size = max(ceiling - self.upper, self.noise) / 20, self.objective.model.size
        slight = np.full(len(self.spanning), 1e-12)
        spanned = Design(np.vstack([self.best.points, self.spanning]), np.append(self.best.weights, slight))
        forms = tidied(self.objective, self.region, (self.best, spanned), self.goal, wanted, ceiling)
        design, value = self.whole, self.upper
        with suppress(OutOfTime):  # the bracket is worth more than a tidy design
            design, value = next(((form, its) for form in forms if (its := worth(form)) <= ceiling), (design, value))
            for share in (0.3, 0.003) if size * (size + 1) < len(design.points) <= MOST_PRUNED else ():
                fewer = pruned(self.objective, self.region, design, self.goal, value + share * (ceiling - value))
                if (its := worth(fewer)) <= ceiling:
                    return fewer, its
        return design, value

    def _is_sound(self, design: Design) -> bool:
        """Where all parameters count, a design must see each term above the rounding of its greatest size."""
        objective = self.objective
        if objective.targets.shape[-1] < objective.model.size or len(objective.thetas) > 1:
            return True
        root = objective.roots(objective.features(design.points), design.weights)[0]
        with suppress(np.linalg.LinAlgError):
            return bool(np.abs(np.linalg.solve(root.T, objective.features(self.spanning)[0].T)).max() < 1e10)
        return False
