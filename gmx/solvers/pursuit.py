"""The outer minimum against priors that follow the rule. A rule is a row here: its listed variables, and then y."""

from __future__ import annotations

import numpy as np

from gmx.arrays import Array, largest
from gmx.solvers.audit import Audit
from gmx.solvers.envelope import Choice, Pool, Rule
from gmx.solvers.exchange import Prior
from gmx.solvers.following import Costs, Following
from gmx.solvers.starts import diverse, scatter
from gmx.space.axes import Space
from gmx.space.boxes import Region
from gmx.space.branching import Branching
from gmx.space.evolution import evolved
from gmx.space.floors import HUGE, Enclosure, Sums
from gmx.space.jumps import Pieces

CANDIDATES, FEWEST, STARTS, MOST_WITNESSES = 600, 12, 4, 1000
SEARCHED = 6  # one level in so many has descents at least


class Pursuit:
    """A `RuleSearch`. Candidates keep the bounds that they have been given, and descents start from the lowest."""

    def __init__(self, following: Following, region: Region, pieces: Pieces, first: Rule) -> None:
        self.following, self.region, self.pieces, self._best = following, region, pieces, first
        self._kinds, self._points, self._bounds = np.empty(0, int), np.empty((0, len(first.y))), np.empty(0)
        self._space = Space(tuple(region.axes))
        self._scatter(1)
        self._is_thorough, self._calls, self._lower = False, 0, -np.inf

    def _scatter(self, effort: int) -> None:
        region, y = self.region, self._best.y
        count = max(effort * CANDIDATES * len(y) // len(region.kinds), FEWEST)
        spread = scatter(region.low, region.high, count, effort * count, region.units)
        centres = self.following.priors.rows.centre[:, None] + 0 * y
        ends = np.where(np.abs([region.low, region.high]) < 1e9 * region.units, [region.low, region.high], 0.0)
        more = [self.pieces.pinned(spread[: count // 2]), self.pieces.around(y)[:count], centres, ends, 0 * y, y]
        points = np.unique(self._snapped(np.vstack([spread, *more])), axis=0)
        self._add(np.repeat(np.arange(len(region.kinds)), len(points)), np.tile(points, (len(region.kinds), 1)))

    def _add(self, kinds: Array, points: Array) -> None:
        self._kinds, self._points = np.append(self._kinds, kinds), np.vstack([self._points, points])
        self._bounds = np.append(self._bounds, np.full(len(kinds), -np.inf))

    def _snapped(self, y: Array) -> Array:
        return self._space.snap(np.clip(y, self.region.low, self.region.high))

    def values(self, kinds: Array, y: Array) -> Array:
        return self.following.values(np.hstack([self.region.kinds[kinds], y]))

    def learn(self, pool: list[Prior]) -> None:
        self.following.learn(pool, np.append(self.region.kinds[self._best.kind], self._best.y))

    def best(self, pool: Pool, upper: float, accuracy: float, thorough: bool) -> Choice:
        self.learn(pool.priors)
        accuracy = min(accuracy, 1e-4 * self.following.unit)
        if thorough and not self._is_thorough:
            self._is_thorough = True
            self._scatter(4)
        is_stale = self._bounds < upper
        is_stale[largest(-self._bounds, 100)] = True
        self._bounds[is_stale] = self.values(self._kinds[is_stale], self._points[is_stale])
        left = len(np.unique(np.append(self._kinds[self._bounds <= upper], self._best.kind)))
        lowest, self._calls = self._bounds.min(), self._calls + 1
        if self._calls % SEARCHED != 1 and not thorough and lowest < upper - 10 * accuracy:
            row = self._bounds.argmin()  # scoring it costs less than a descent
            return Choice(Rule(int(self._kinds[row]), self._points[row]), lowest, min(self._lower, lowest), left)
        kinds, starts = self._starts(STARTS * (3 if thorough else 1))
        kinds, points, values = self._descended(kinds, starts, accuracy)
        self._best, value = self._rounded(Rule(int(kinds[values.argmin()]), points[values.argmin()]), accuracy)
        self._add(np.append(kinds, self._best.kind), np.vstack([points, self._best.y]))
        self._lower = value - 5 * accuracy
        return Choice(self._best, value, self._lower, left)

    def _rounded(self, rule: Rule, accuracy: float) -> tuple[Rule, float]:
        """With as few digits as do as well, and the least value met. A valley may be just such a point."""
        rounded = [[float(f"{x:.{digits}g}") for x in rule.y] for digits in (*range(1, 12), 17)]
        points = self._snapped(np.vstack([rule.y * (np.abs(rule.y) > 1e-5 * self.region.units), rounded]))
        points = points[np.argsort([len(str(y)) for y in points.tolist()], kind="stable")]
        values = self.values(np.full(len(points), rule.kind), points)
        return Rule(rule.kind, points[np.argmax(values <= values.min() + accuracy)]), float(values.min())

    def _lengths(self, y: Array) -> Array:
        return np.minimum(self.region.high - self.region.low, 4 * np.maximum(np.abs(y), self.region.units))

    def _starts(self, count: int) -> tuple[Array, Array]:
        rows = largest(-self._bounds, 2000)
        labelled = np.column_stack([self._kinds[rows], self._points[rows]])
        radius = np.append(0.5, 0.03 * self._lengths(self._points[rows[0]]))
        chosen = np.array(diverse(labelled, self._bounds[rows], count, radius))
        return chosen[:, 0].astype(int), chosen[:, 1:]

    def _evolved(self, kinds: Array, starts: Array, radii: Array, accuracy: float) -> tuple[Array, Array]:
        def admitted(rows: Array) -> Array:
            return np.concatenate([rows[..., :1], self._snapped(rows[..., 1:])], axis=-1)

        points, values = evolved(
            lambda rows: self.values(rows[:, 0].astype(int), rows[:, 1:]),
            admitted,
            np.column_stack([kinds, starts]),
            self.values(kinds, starts),
            np.column_stack([0 * kinds, radii]),
            accuracy,
        )
        return points[:, 1:], values

    def _descended(self, kinds: Array, starts: Array, accuracy: float) -> tuple[Array, Array, Array]:
        """A descent settles on one value of a whole variable. So those beside the best are held in turn."""
        spacing = np.array([axis.spacing for axis in self.region.axes])
        points, values = self._evolved(kinds, starts, np.maximum(0.01 * self._lengths(starts), spacing), accuracy)
        steps, before = np.diag(spacing)[spacing > 0], np.inf
        while len(steps) and values.min() < before - accuracy:
            before, row = values.min(), values.argmin()
            starts = self._snapped(points[row] + np.vstack([0 * spacing, steps, -steps]))
            own = np.full(len(starts), kinds[row])
            radii = 0.01 * self._lengths(starts) * [axis.continuous for axis in self.region.axes]
            found, heights = self._evolved(own, starts, radii, accuracy)
            kinds, points, values = np.append(kinds, own), np.vstack([points, found]), np.append(values, heights)
        return kinds, points, values

    def visit(self, rule: Rule, pool: Pool, accuracy: float) -> Rule:
        kinds, points, values = self._descended(np.array([rule.kind]), rule.y[None], accuracy)
        self._add(kinds, points)
        return Rule(rule.kind, points[values.argmin()])


class Followed(Sums):
    """For branch and bound: one function, with the values and floors that priors give if they follow the rule."""

    def __init__(self, plain: Sums, following: Following, on_boxes: Costs, branching: Branching) -> None:
        self.formula, self.has_waves, self.shares = plain.formula, plain.has_waves, np.ones((1, 1))
        self.parts = 10 * plain.parts
        self.work = following.size * (plain.parts + 10) // (3 if following.is_whole else 1)
        self.following, self.on_boxes, self.branching = following, on_boxes, branching

    def enclose(self, low: Array, high: Array, centres: Array) -> Enclosure:
        cutoff = self.branching.cutoff
        floors = self.following.floors(np.hstack([low, high]), self.on_boxes, cutoff)
        values, is_open = floors.copy(), floors < cutoff
        if is_open.any():
            values[is_open] = self.following.values(centres[is_open])
        slopes = np.full((len(low), 1, len(self.branching.region.axes)), HUGE**1.3)
        return Enclosure(floors[:, None].clip(-HUGE), values[:, None].clip(-HUGE), -slopes, slopes)


class PursuitAudit(Audit):
    """The same branch and bound, against priors that follow."""

    def __init__(self, plain: Audit, pursuit: Pursuit, on_boxes: Costs) -> None:
        super().__init__(plain.branching, plain.risks, plain.sums, pursuit.visit)
        self.pursuit, self.on_boxes = pursuit, on_boxes

    def evidence(self) -> list[Prior]:
        witnesses = list(self.pursuit.following.witnesses.values())
        return witnesses if len(witnesses) <= MOST_WITNESSES else []

    def bayes(self, priors: list[Prior], rule: Rule) -> Array:
        return self.pursuit.values(np.array([rule.kind]), rule.y[None])

    def _take_leading(self, priors: list[Prior], best: Rule) -> Array:
        self.pursuit.learn(priors)
        plain = self.sums(Pool(priors[-1:]))
        self.branching.objectives = [Followed(plain, self.pursuit.following, self.on_boxes, self.branching)]
        return np.zeros(1, int)
