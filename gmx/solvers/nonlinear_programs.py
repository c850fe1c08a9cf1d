"""Nonlinear semi-infinite programs: Algorithm 2.1 of Reemtsen (1991), with a global search for each finite problem."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gmx.arrays import Array, largest
from gmx.solvers.cuts import Relaxed, Solution, Violations
from gmx.solvers.descent import with_slopes
from gmx.solvers.nonlinear_search import MET, SHORT, Local, NonlinearSearch
from gmx.solvers.starts import FARTHEST, REACH, VAST
from gmx.solvers.steps import RESCALE, Abandoned, Step
from gmx.space.mesh import Mesh

MOST_CUTS = 150


class NonlinearLoop(NonlinearSearch):
    """Local descents follow the optimum from round to round. Only a global search raises the lower bound."""

    _checked = math.nan  # the upper end that has had its thorough search

    @property
    def count(self) -> int:
        return len(self.cuts)

    def offer(self, x: Array, accuracy: float, counts: bool = True) -> Violations:
        """A point that is infeasible only by rounding does not count, but a round one beside it may."""
        if counts and self.constraints.breaks_by_rounding(x, self.cuts):
            counts = False
            self._offer_rounded(x, accuracy)
        return super().offer(x, accuracy, counts)

    def _offer_rounded(self, x: Array, accuracy: float) -> None:
        places = -np.floor(np.log10(self.constraints.scales))
        for digits in (12, 6):
            near = np.array([round(value, int(k) + digits) for value, k in zip(x.tolist(), places)])
            if not self.constraints.breaks_by_rounding(near, self.cuts):
                super().offer(near, accuracy)

    def _take_global(self, thorough: bool) -> None:
        self._search(thorough)
        if self.locals[0].miss > MET and not thorough:
            self._search(True)
        if self.locals[0].miss > 1e3 * MET and self.best is None and self.reach < FARTHEST:
            self._confine(FARTHEST)
            self._search(True)
        miss, value, x = self.locals[0]
        active = self._nearly_active(x)
        if miss > 1e3 * MET and self.best is None:
            self.verdict, self.lower = "infeasible", math.inf
        elif miss <= MET and not self._is_at_reach(x):
            self.lower = value - SHORT * self.goal.aim(value, self.noise) - self.constraints.blur(x, *active)
        self.relaxed = Relaxed(x, self.lower, *active)

    def _far(self, x: Array) -> Array:
        """Which variables are near where an infinite range is cut off, or still where it was cut off at first."""
        ends = np.where(x > 0, self.constraints.true_high, self.constraints.true_low)
        sizes = np.abs(x) / np.maximum(self.units, 1)
        return ((sizes > self.reach / 100) | np.isclose(sizes, REACH, 0.5)) & (np.abs(ends) >= VAST)

    def _within(self, x: Array, factor: float) -> float:
        """The least value near x once its far variables are held to this share of their size."""
        reach = np.where(self._far(x), abs(x) * factor, np.inf)
        with self._confined(np.maximum(self.low, -reach), np.minimum(self.high, reach)):
            found = self._descend(np.clip(x, self.low, self.high), self.aim / 50)
        return found.value if found.miss <= 1e3 * MET else math.inf

    def _is_at_reach(self, x: Array) -> bool:
        return bool(self._far(x).any() and self._within(x, 1e-3) - self.program.objective(x) > self.aim)

    def _nearly_active(self, x: Array) -> tuple[Array, Array]:
        """The cuts that bind at x, with least-squares multipliers."""
        from scipy.optimize import nnls

        table = self.constraints.table(x, self.cuts)[0]
        near = np.flatnonzero(table[:, 0] > -1e3 * MET)
        low, high = self.program.pieces.box(x, self.low, self.high)
        slopes = with_slopes(lambda xs: self.program.objectives(xs)[:, None], x, low, high, self.constraints.scales)[1][
            0
        ]
        free = (x > low) & (x < high)
        if not len(near) or not free.any() or not np.isfinite(table[near]).all():
            return self.cuts[:0], np.empty(0)
        weights = nnls((table[near, 1:] * self.constraints.scales).T[free], -slopes[free], maxiter=100 * len(near))[0]
        return self.cuts[near[weights > 0]], weights[weights > 0]

    def _add(self, cuts: Array, x: Array) -> bool:
        before = len(self.cuts)
        self.cuts = np.unique(np.vstack([self.cuts, cuts]), axis=0)
        is_more = len(self.cuts) > before
        if len(self.cuts) > MOST_CUTS + 10 * len(x):
            wanted = [largest(self.constraints.excess(local.x, self.cuts), 4 * len(x)) for local in self.locals[:8]]
            wanted.append(largest(self.constraints.excess(x, self.cuts), MOST_CUTS // 2))
            self.cuts = np.unique(np.vstack([self.cuts[np.concatenate(wanted)], self.constraints.first_cuts]), axis=0)
        return is_more

    def _follow(self) -> Local:
        """Bring the lowest local optimum up to date, until the lowest is one that is."""
        fresh: list[Local] = []
        while (
            self.locals and (not fresh or self.locals[0].rank < min(local.rank for local in fresh)) and len(fresh) < 4
        ):
            x = self.locals[0].x  # it stays listed, should time run out
            found = self._descend(self._past_kinks(x), self.aim / 50) if self.is_kinked else None
            if found is None or found.miss > MET:  # the penalty can lead off a small feasible part
                found = min(filter(None, [found, self._descend(x, self.aim / 50)]), key=lambda local: local.rank)
            fresh.append(found)
            del self.locals[0]
        self.locals = sorted(fresh, key=lambda local: local.rank) + self.locals
        return self.locals[0]

    def advance(self, adds: bool = True) -> bool:
        if not self.locals or self._follow().miss > MET:
            self._take_global(False)
        if self.verdict:
            return False
        miss, value, x = self.locals[0]
        if miss <= MET and value < self.lower:  # a descent has found a valley that the global search missed
            self.lower = -math.inf
        with self._in_piece(x):
            self.constraints.rescale(x, self._scales(x))
        self.active = self._nearly_active(x)
        with self._in_piece(x):
            typical = np.abs(with_slopes(self._table, x, self.low, self.high, self.constraints.scales)[1][0]).sum()
        self.noise = min(1e-10 * (typical + abs(value)), self.noise / 100 or math.inf) or 1e-14
        self.noise = max(self.noise, self._least_noise(x))
        self.price = max(self.active[1].sum(), 1e-3 * typical, self.noise)
        least = 0.2 * self.goal.aim(value, self.noise) / self.price
        found = self.offer(x, least / 20, counts=False)
        is_open = adds and self._add(found.cuts, x)
        table, lengths = self.constraints.table(x, self.cuts)
        flexible = ~self.constraints.rigid[self.cuts[:, 0].astype(int)] * np.abs(
            table[:, 1:] * self.constraints.scales
        ).max(axis=1)
        margin = min(max(2 * found.ceiling, least), 1.0)
        restricted = self.offer(self._inside(x, least * self.price / 10, margin * flexible * lengths), margin / 50)
        is_open |= adds and self._add(restricted.cuts, x)
        is_held_up = restricted.ceiling > 0 or found.ceiling < least
        if self.best is not None and is_held_up and (gap := self.upper - value) > self.aim:
            self.offer(x + 0.6 * self.aim / gap * (self.best - x), least / 50)  # a share of the best point's margin
        if found.ceiling <= 0 and self.upper - value > 0.8 * self.goal.aim(value, self.noise):
            self.offer(x, least / 20)
        if found.ceiling < least and self.upper - value > self.aim:  # under a root, the least margin is costly
            self._offer_rounded(x, least / 20)
        if self.best is not None and self._is_at_reach(self.best):
            self._judge_growth(self.best)
            is_open = True
        elif (
            self.upper - value <= max(0.01 * (self.upper - self.lower), 0.8 * self.aim)
            and self.upper - self.lower > self.aim
        ):
            self._take_global(False)
            is_open |= abs(self.locals[0].value - value) > 0.1 * self.aim  # higher, if x only seemed feasible
        return is_open

    def _judge_growth(self, x: Array) -> None:
        if self.reach < FARTHEST:  # the user's units may simply be large
            return self._confine(FARTHEST)
        near, middle, end = self._within(x, 1e-6), self._within(x, 1e-3), self.program.objective(x)
        units = np.maximum(self.units, 1)
        is_steady = (np.abs(x) / units).max() > 100 * REACH and middle - end >= 0.7 * (near - middle)
        if is_steady and self.program.objective(np.where(np.abs(x) > 1e6 * units, x * 1e60, x)) > end:
            raise Abandoned(f"the objective is still falling at {FARTHEST:g}, but rises again beyond", RESCALE)
        if is_steady and not len(self.refuted()):
            self.verdict, self.lower, self.upper = "unbounded", -math.inf, -math.inf

    def recheck(self) -> None:
        self._add(self.refuted(), self.locals[0].x)
        if self.best is not None and self._checked != self.upper and self.upper - self.lower <= 2 * self.aim:
            self._take_global(True)
            self._checked = self.upper if self.upper - self.lower <= self.aim else math.nan

    def on_grids(self, grids: Iterable[Sequence[Mesh]], _: object) -> Iterator[Step[Solution]]:
        """Each finite problem gains the most violated point of the next grid. The exchange closes what gap is left."""
        self._take_global(False)
        for grid in grids:
            for _ in range(30):
                x = self._follow().x
                cuts, excess = self.constraints.on_grid(x, grid, MET)
                if not len(cuts) or not self._add(cuts[[excess.argmax()]], x):
                    break
            self.advance(adds=False)
            yield self.step(f"grid of {sum(len(mesh.points) for mesh in grid):,}")
            if self.verdict:
                return
        yield from self.steps()
