"""Linear semi-infinite programs: section 3 of Reemtsen (1991), with the box of his Theorem 2.2.

The finite problem gives the lower bound. Solved again with a margin on its cuts, it gives a point that the search
finds feasible on the whole region, and so the upper bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.solvers.chebyshev import independent_rows
from gmx.solvers.constraints import Constraints
from gmx.solvers.cuts import CutLoop, LinearCuts, Relaxed, Solution, Violations
from gmx.solvers.lp import ColumnLP, LPFailure
from gmx.solvers.refinement import Settings, solve_on_grids
from gmx.solvers.steps import Goal, Step
from gmx.space.mesh import Mesh

REACHES = (1e3, 1e6, 1e9, 1e12)  # of the artificial box, in the variables' scales
UNSEEN = 1e-5  # entries so small that a variable must leave the first box to matter
HEAVIEST = 1e7  # cap on a multiplier, which keeps the LP bounded while its cuts are infeasible


class Linear:
    def __init__(self, constraints: Constraints, slopes: Array, constant: float) -> None:
        self.constraints, self.slopes, self.constant = constraints, slopes, constant
        origin = np.zeros(len(slopes))
        tables = [each.table(origin, sample) for each, sample in zip(constraints.indexed, constraints.samples)]
        sizes = np.array([np.abs(table).max(axis=0, initial=0.0) for table in tables]).reshape(-1, len(slopes) + 1)
        self.rescale(_balanced_scales(sizes, constraints.true_low, constraints.true_high))
        self.excess, self.rounding, self.violations = (constraints.excess, constraints.rounding, constraints.violations)

    def rescale(self, scales: Array) -> None:
        self.constraints.rescale(np.zeros(len(scales)), scales)
        self.steps, self.gradient = np.diag(scales), self.slopes * scales

    def objective(self, x: Array) -> float:
        return float(self.slopes @ x + self.constant)

    def noise(self, relaxed: Relaxed | None = None) -> float:
        """The rounding level of the data. Terms that are vast where no cut binds have no part in it."""
        overall = 1e-12 * (np.abs(self.gradient).sum() + abs(self.constant))
        if relaxed is None:
            return overall
        own = abs(self.constant) + np.abs(self.slopes) @ np.abs(relaxed.x)
        return (
            min(overall, 1e-11 * (own + self.constraints.size_near(relaxed.x, relaxed.cuts, relaxed.weights)))
            or overall
        )

    def leeway(self, x: Array) -> Array:
        return np.abs(x) / self.constraints.scales

    def rows(self, cuts: Array) -> Array:
        return -self.constraints.table(np.zeros(len(self.slopes)), cuts)[0][:, 1:] * self.constraints.scales


def _balanced_scales(sizes: Array, low: Array, high: Array) -> Array:
    """Units in which each constraint's terms, and its right-hand side, are of one size, by geometric means."""
    known, logs = (sizes > 0) & np.isfinite(sizes), np.log(np.where(sizes > 0, sizes, 1.0).clip(max=1e300))
    columns = np.zeros(sizes.shape[1])
    for _ in range(20):
        rows = ((logs + columns) * known).sum(axis=1) / known.sum(axis=1).clip(1)
        columns = -((logs - rows[:, None]) * known).sum(axis=0) / known.sum(axis=0).clip(1)
    scales = np.exp(columns[1:] - columns[0] * known[:, 0].any())
    return np.maximum(
        np.where(high > low, np.minimum(scales, high - low), scales), np.maximum(low, -high).clip(0) * 1e-3
    )


class FeasibleLoop(CutLoop):
    """What linear and nonlinear programs share: a point counts only once the search finds no violation."""

    constraints: Constraints

    def __init__(self, program: Any, constraints: Constraints, goal: Goal) -> None:
        super().__init__(program, goal)
        self.constraints, self.price = constraints, 1.0
        self.active = constraints.box_cuts[:0], np.empty(0)
        self._earlier: list[tuple[Array, float]] = []

    @property
    def least_margin(self) -> float:
        """The excess that is worth a fifth of the tolerance."""
        return 0.2 * self.aim / self.price

    def _violations(self, x: Array, accuracy: float, thorough: bool) -> Violations:
        found = self.constraints.violations(x, accuracy, thorough, *self.active)
        is_open = found.ceiling > 0 and not len(found.cuts)  # a point with no margin needs every digit
        return self.constraints.violations(x, 0.0, thorough, *self.active) if is_open else found

    def offer(self, x: Array, accuracy: float, counts: bool = True) -> Violations:
        """A point that only just meets its constraints should not count while one with a margin can be had."""
        x = np.clip(x, self.constraints.true_low, self.constraints.true_high)
        found = self._violations(x, accuracy, self.thorough)
        value = self.program.objective(x)
        terms = np.abs(self.program.slopes) @ np.abs(x) if isinstance(self.program, Linear) else 0.0
        if counts and found.ceiling <= 0 and (upper := value + 4 * EPSILON * max(abs(value), terms)) < self.upper:
            self._earlier += [(self.best, self.upper)] if self.best is not None else []
            self.best, self.upper = x, upper
        return found

    def refuted(self) -> Array:
        """Check the best point by the finer search. While it fails, fall back on earlier ones; returns their cuts."""
        cuts = [self.active[0][:0]]
        while self.best is not None:
            found = self._violations(self.best, self.least_margin / 20, True)
            if not len(found.cuts):
                break
            cuts.append(found.cuts)
            self.thorough, self.verdict = True, ""
            self.best, self.upper = self._earlier.pop() if self._earlier and len(cuts) < 4 else (None, math.inf)
        return np.vstack(cuts)


class LinearLoop(FeasibleLoop):
    program: Linear

    def __init__(self, program: Linear, goal: Goal) -> None:
        super().__init__(program, program.constraints, goal)
        self._reach, self._falls = 0, list[float]()
        self.constraints.confine(REACHES[0])
        self.kept = self.constraints.box_cuts
        self.finite = LinearCuts(program, np.vstack([self.kept, self.constraints.first_cuts]), HEAVIEST)
        self.x = np.clip(0.0, self.constraints.low, self.constraints.high)
        self.noise, self._rounds = program.noise(), 0

    @property
    def count(self) -> int:
        return len(self.finite.cuts) - len(self.kept)

    def recheck(self) -> None:
        self.finite.add(self.refuted())

    def withdraw(self) -> None:
        """Claim no more than a feasible point, if a step already yielded is asked to confirm itself."""
        if self.verdict == "unbounded":
            self.best, self.upper = None, math.inf
        self.lower, self.verdict = -math.inf, ""

    def advance(self) -> bool:
        relaxed = self.finite.solve(self.x, 1e-3 * self.aim)
        if (
            relaxed.weights.max(initial=0.0) > 0.99 * HEAVIEST * self.finite.size
            and self.best is None
            and self._is_infeasible()
        ):
            return not self.verdict
        return self._advance_from(relaxed)

    def _advance_from(self, relaxed: Relaxed, adds: bool = True) -> bool:
        self._rounds += 1
        if self._enlarge_unseen(
            relaxed.cuts, relaxed.weights / self.finite.size, self.program.gradient / self.finite.size
        ):
            return True
        self.active, self.price = (
            (relaxed.cuts, relaxed.weights),
            max(
                relaxed.weights[~self.constraints.rigid[relaxed.cuts[:, 0].astype(int)]].sum(), self.finite.size * 1e-3
            ),
        )
        self.noise = self.program.noise(relaxed)
        aim = self.goal.aim(relaxed.lower, self.noise)
        boxed = relaxed.weights[self.constraints.is_artificial(relaxed.cuts)].sum() * REACHES[self._reach]
        if boxed <= 0.01 * aim:
            self.bound_below(replace(relaxed, lower=relaxed.lower - 10 * boxed - 0.01 * aim))
        least, upper = 0.2 * aim / self.price, self.upper
        self.x = relaxed.x
        found = self.offer(
            self.x, max(least / 20, min((self.upper - relaxed.lower) / self.price, 1.0) * 1e-4), counts=False
        )
        added = self.finite.add(found.cuts) if adds else 0
        added += self._restrict(relaxed, max(2 * found.ceiling * bool(len(found.cuts)), least), least, adds)
        if found.ceiling <= 0 and self.upper - relaxed.lower > 0.9 * aim and (not added or self._rounds > 12):
            self.offer(self.x, least / 20)
        self.finite.prune(self.x, len(self.kept))
        if boxed > 0.01 * aim and self.upper - relaxed.lower <= max(aim, 0.01 * boxed):
            return self._widen(relaxed.lower)
        return added > 0 or self.upper < upper

    def _enlarge_unseen(self, cuts: Array, weights: Array, gradient: Array) -> bool:
        """A term that is huge somewhere gets a tiny unit, and the LP cannot see it on the cuts that bind. Multipliers
        that leave its slope uncancelled bound nothing, so its unit is raised to suit those cuts."""
        constraints, is_real = self.constraints, ~self.constraints.is_artificial(cuts)
        rows, weights = self.program.rows(cuts[is_real]), weights[is_real]
        seen = np.maximum(
            np.abs(gradient), np.abs(rows * weights[:, None] / weights.max(initial=1e-300)).max(axis=0, initial=0.0)
        )
        largest_entry = np.maximum(
            seen, np.abs(rows[weights > 1e-9 * weights.max(initial=0.0)]).max(axis=0, initial=0.0)
        )
        room = (constraints.true_high - constraints.true_low) / constraints.scales
        is_unseen = (np.abs(gradient - weights @ rows) > 1e-6 * seen) & (largest_entry < UNSEEN) & (room > 10)
        is_unseen &= (largest_entry > 1e-250) & (constraints.scales < 1e250 * largest_entry)
        if is_unseen.any():
            self.program.rescale(constraints.scales * np.where(is_unseen, np.minimum(1 / largest_entry, room), 1.0))
            constraints.confine(REACHES[min(self._reach, len(REACHES) - 1)])
            self.finite.replace(self.finite.cuts)
            self.lower, self.relaxed = -math.inf, None
        return bool(is_unseen.any())

    def _restrict(self, relaxed: Relaxed, margin: float, least: float, adds: bool) -> int:
        flexible = ~self.constraints.rigid[self.finite.cuts[:, 0].astype(int)] * np.abs(self.finite.lp.columns).max(
            axis=1
        )
        x = (
            self.finite.solve(self.x, least * self.price / 100, margin * flexible).x
            if margin < 1e3 or self.best is None
            else None
        )
        if (
            self._rounds > 6 and self.best is not None
        ):  # slow progress: the optimum is a set, and vertices leap about it
            gap = self.upper - relaxed.lower
            near = self.finite.nearest(
                self.best,
                relaxed.lower + max(0.3 * gap, 3 * least * self.price),
                max(0.1 * gap / self.price, least) * flexible,
            )
            x = x if near is None or (x is not None and margin * self.price < 0.2 * gap) else near
        if x is None:
            return 0
        found = self.offer(x, min(margin, max((self.upper - relaxed.lower) / self.price, least)) / 50)
        return self.finite.add(found.cuts) if adds else 0

    def _widen(self, value: float) -> bool:
        """The problem is solved within the box, and the box binds. If each larger one gains more, it is unbounded."""
        self._falls.append(value)
        if len(self._falls) >= 3 and self._falls[-2] - self._falls[-1] > 10 * (self._falls[-3] - self._falls[-2]) > 0:
            self.recheck()
            if self.best is not None and self.upper <= self._falls[-2]:
                self.verdict, self.lower, self.upper = "unbounded", -math.inf, -math.inf
            return not self.verdict
        self._reach += 1
        self.constraints.confine(REACHES[min(self._reach, len(REACHES) - 1)])
        return self._reach < len(REACHES)

    def _is_infeasible(self) -> bool:
        """Maximize the cuts' combined excess over multipliers that cancel x. If the box is needed, widen it."""
        zero = np.zeros(len(self.x))
        sides = np.append(zero, 1.0)
        lp = ColumnLP(sides, sides)
        lp.add(np.column_stack([self.finite.lp.columns, np.ones(len(self.finite.cuts))]))
        excess = self.constraints.excess(zero, self.finite.cuts)
        weights = lp.solve(excess).weights
        if weights @ excess <= 1e-11 * (weights @ np.abs(excess) + 1e-3):
            return False
        if self._enlarge_unseen(self.finite.cuts[weights > 0], weights[weights > 0], zero):
            return True
        if weights[self.constraints.is_artificial(self.finite.cuts)].sum() > 1e-14 and self._reach < len(REACHES) - 1:
            self._reach += 1
            self.constraints.confine(REACHES[self._reach])
        else:
            self.relaxed = Relaxed(zero, math.inf, self.finite.cuts[weights > 0], weights[weights > 0])
            self.verdict, self.lower = "infeasible", math.inf
        return True

    def certificate(self, relaxed: Relaxed) -> tuple[Array, Array]:
        """Cuts and multipliers for a proof. A little weight on cuts that span all directions absorbs rounding."""
        real = np.unique(np.vstack([self.finite.cuts, relaxed.cuts]), axis=0)
        real = real[~self.constraints.is_artificial(real)]
        carrying = (relaxed.weights > 1e-11 * relaxed.weights.max(initial=0.0)).sum()
        if self.verdict or not math.isfinite(self.lower) or carrying >= len(self.x):
            return relaxed.cuts, relaxed.weights
        rows, excess = self.program.rows(real), self.constraints.excess(relaxed.x, real)
        spanning = independent_rows(rows / (1 + np.abs(excess))[:, None])
        shares = np.zeros(len(real))
        shares[spanning] = min(1e-9, 0.01 * self.aim / self.finite.size) / (1 + np.abs(excess[spanning]))
        sides = self.program.gradient / self.finite.size - shares @ rows
        lp = ColumnLP(sides, sides, HEAVIEST)
        lp.add(rows)
        try:
            weights = lp.solve(excess).weights + shares
        except LPFailure:
            return relaxed.cuts, relaxed.weights
        return real[weights > 0], weights[weights > 0] * self.finite.size

    def on_grids(self, grids: Iterable[Sequence[Mesh]], settings: Settings) -> Iterator[Step[Solution]]:
        """Algorithm 3.1. If the finest grid leaves a gap, the exchange closes it."""
        for grid, relaxed, _ in solve_on_grids(
            self, self.finite, self.x, grids, self.constraints.on_grid, settings, self.kept
        ):
            if relaxed.weights.max(initial=0.0) > 0.99 * HEAVIEST * self.finite.size:
                break
            self._advance_from(relaxed, adds=False)
            yield self.step(f"grid of {sum(len(mesh.points) for mesh in grid):,}")
            if self.verdict or self._reach == len(REACHES):
                return
            if self._reach:  # the box binds, and the exchange is what tells why
                break
        yield from self.steps()
