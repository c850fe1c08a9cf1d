"""Minimax and Gamma-minimax designs: all designs on the region as a family for the minimax loop."""

from __future__ import annotations

import math

import numpy as np

from gmx.arrays import Array, in_chunks
from gmx.problems.design.model import DesignModel
from gmx.problems.design.singular import criterion_on, spread_design
from gmx.solvers.designs import Design, WorkingSet
from gmx.solvers.envelope import Choice, Pool, Rule
from gmx.solvers.exchange import Prior, Risk
from gmx.solvers.minimax import Family
from gmx.solvers.objective import Objective
from gmx.solvers.priors import PriorClass


class AllDesigns:
    """Every design on the region as a rule for the minimax loop: y holds the points and the weights."""

    def __init__(self, model: DesignModel, priors: PriorClass) -> None:
        self.model, self.priors = model, priors
        self.set: WorkingSet | None = None
        self._everywhere = self._proposed = spread_design(model, 300)

    def design(self, rule: Rule) -> Design:
        table = rule.y.reshape(-1, len(self.model.region.lengths) + 1)
        return Design(table[:, :-1], table[:, -1])

    def _values(self, design: Design, points: Array) -> Array:
        return criterion_on(self.priors.space, self.model, design)(points) if len(points) else np.empty(0)

    def _distances(self, points: Array) -> Array:
        """In scales from the focus, toward the infinite ends of theta."""
        offsets = (points - self.priors.rows.centre) / self.priors.rows.scale
        return np.abs(offsets) * np.isinf(np.where(offsets > 0, self.priors.space.high, self.priors.space.low))

    def risk(self, design: Design) -> Risk:
        def values(points: Array) -> Array:
            """Far out, the information underflows although its logarithm grows only as a power. That is continued."""
            found, distances, centre = (self._values(design, points), self._distances(points), self.priors.rows.centre)
            for reach in (100.0, 30.0, 10.0) if self.model.criterion.is_logarithm else ():
                ratios = distances.max(axis=1, initial=0.0) / reach
                if len(rows := np.flatnonzero((ratios > 1) & ((found == np.inf) | (reach == 100)))):
                    pulled = (
                        np.where(
                            distances[rows] > 0,
                            centre + (points[rows] - centre) / (k * ratios[rows, None]),
                            points[rows],
                        )
                        for k in (1, 2, 4)
                    )
                    far, middle, near = (self._values(design, self.priors.space.snap(at)) for at in pulled)
                    growth = np.log2(np.clip((far - middle) / (middle - near), 2, 64))
                    rise = np.maximum(far - middle, 0) * (ratios[rows] ** growth - 1) / (1 - 0.5**growth)
                    found[rows] = np.where(far < np.inf, far + np.nan_to_num(rise), np.inf)
            return found

        return Risk(lambda points: in_chunks(values, points, 4096))

    def objective(self, pool: Pool) -> Objective:
        atoms, shares = pool.atoms, pool.shares.T
        # Leaving out an atom so far away that its information underflows only lowers the bound.
        kept = (self._distances(atoms).max(axis=1, initial=0.0) <= 10) | (
            self._values(self._everywhere, atoms) < 300 * self.model.size
        )
        kept |= not self.model.criterion.is_logarithm
        return Objective.of(
            self.model, self.model.statement.theta.free_part(self.priors.space.full(atoms[kept])), shares[:, kept]
        )

    def _relevant(self, pool: Pool) -> Pool:
        """The priors that are nearly worst for the last design; the others would only slow the weights down."""
        if self.set is None or len(pool) <= 12:
            return pool
        objective = self.objective(pool)
        values = objective.priors @ np.nan_to_num(objective.values(*self.set.design), posinf=1e300)
        most = 12 + 3 * len(self.set.best.points)
        return Pool([pool.priors[index] for index in np.sort(np.argsort(-values, kind="stable")[:most])])

    def best(self, pool: Pool, upper: float, accuracy: float, thorough: bool) -> Choice:
        if self.objective(Pool(pool.priors[-1:] if self.set else pool.priors)).value(*self._everywhere) == math.inf:
            return Choice(Rule(0, np.column_stack(self._everywhere).ravel()), math.inf, math.inf, 1)
        pool = self._relevant(pool)
        objective = self.objective(pool)
        if self.set is None:
            self.set = WorkingSet(objective, self.model.region, self.priors.goal)
        elif not thorough:
            self.set.restart(
                objective, max(objective.value(*self._proposed) - self.set.upper, accuracy), self._proposed
            )
        work, spare = self.set, max(accuracy - 0.03 * self.priors.goal.aim(min(upper, 1e300), 0.0), 0.0)
        most = 0.03 * self.model.size * (1 if self.model.criterion.is_logarithm else upper)
        accuracy = min(3 * accuracy + 10 * spare, most)  # while the gap is wide, rough designs do
        if upper == math.inf:  # there is no gap yet to measure by
            work.advance()
            accuracy = 1e-3 * (1 if self.model.criterion.is_logarithm else work.upper)
        for _ in range(30):
            if work.upper - work.lower <= 3 * accuracy or not work.advance(accuracy):
                break
        if thorough:
            work.recheck(accuracy / 30)
        design, value = work.tidy(work.upper + 3 * accuracy)
        self._proposed = design
        # A prior found for a very bad design carries that design's rounding, which does not apply to this one.
        size = 100 * (abs(value) + self.model.size * self.model.criterion.is_logarithm)
        penalty = max(p.penalty * (size / p.risk if p.risk > size else 1.0) for p in pool.priors)
        penalty += self.model.doubt * abs(value)
        thetas = self.model.statement.theta.full(work.objective.thetas)
        mixed = Prior(thetas, work.proving.mixture) if work.lower > -math.inf else None
        return Choice(Rule(0, np.column_stack(design).ravel()), value, work.lower - penalty, 1, mixed)

    def family(self) -> Family:
        return Family(
            self, lambda rule: self.risk(self.design(rule)), lambda rule: f"{len(self.design(rule).points)} points"
        )
