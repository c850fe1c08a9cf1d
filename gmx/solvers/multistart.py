"""The least envelope over several continuous variables: many starts, with branching on any that must be whole."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gmx.arrays import Array
from gmx.solvers.descent import descend_maximum, dilate, natural_scales
from gmx.solvers.envelope import Choice, Pool, Risks, Rule
from gmx.solvers.starts import FARTHEST, REACH, along_axes, diverse, reachable, scatter
from gmx.solvers.steps import Goal
from gmx.space.axes import Space
from gmx.space.jumps import NO_JUMPS, Pieces, shortened, unmoved
from gmx.space.valleys import lowest_around

PIECES = 24  # how many of those between jumps a thorough search descends in
LOCAL, GLOBAL, THOROUGH = range(3)


@dataclass(eq=False)
class Basin:
    value: float
    y: Array
    seen: int


@dataclass(eq=False)
class Cell:
    """One kind on one box. `trusted` is its bound from the last global search."""

    kind: int
    low: Array
    high: Array
    trusted: float = -np.inf
    basins: list[Basin] = field(default_factory=list)
    searched: tuple[int, int] = (-1, LOCAL)

    @property
    def lowest(self) -> Basin:
        return min(self.basins, key=lambda basin: basin.value)


class Multistart:
    """`seeds(pool, kind, effort)` gives points worth starting from, beyond those scattered over the box."""

    def __init__(
        self,
        risks: Risks,
        kinds: int,
        space: Space,
        goal: Goal,
        seeds: Callable[[Pool, int, int], Array] | None = None,
        is_kinked: bool = False,
        normal_form: Callable[[Array], Array] = lambda y: y,
        pieces: Pieces = NO_JUMPS,
        units: Array | float = 1.0,
    ) -> None:
        self.risks, self.space, self.goal, self.seeds = risks, space, goal, seeds
        self.kinds, self.is_kinked, self.normal_form, self.pieces = kinds, is_kinked, normal_form, pieces
        self.units = np.broadcast_to(units, len(space.free))
        self._box = reachable(space.low, space.high, REACH * np.maximum(self.units, 1))
        self.cells = [Cell(kind, *self._box) for kind in range(kinds)]
        self._discrete = np.array([not axis.continuous for axis in space.free])
        self._lower, self._searches = -np.inf, 0
        self._proposed: dict[int, list[Array]] = defaultdict(list)
        self._missed, self._random = 0, np.random.default_rng(0)

    def best(self, pool: Pool, upper: float, accuracy: float, thorough: bool) -> Choice:
        """Local descents pick the next rule. Only a global search raises the lower bound, so one is made whenever
        the local gap has fallen far below the one reported."""
        self.is_kinked |= upper == np.inf and self._searches > 0  # far atoms make ravines, which only dilation follows
        effort = THOROUGH if thorough else LOCAL if self._searches else GLOBAL
        least, value, rule = self._lowest(pool, upper, accuracy, effort)
        if effort == LOCAL and upper - least <= max(0.02 * (upper - self._lower), 12 * accuracy) and upper < np.inf:
            effort = GLOBAL
            least, value, rule = self._lowest(pool, upper, accuracy, effort)
        if effort != LOCAL and self._widened(pool, rule, least - accuracy, accuracy):
            least, value, rule = self._lowest(pool, upper, accuracy, effort)
        if thorough and (valley := self._valley_nearby(pool, rule, least - accuracy)):
            self._revisit(valley, pool, accuracy)
            least, value, rule = self._lowest(pool, upper, accuracy, effort)
        least -= pool.grain(self.risks, rule, *self._box, ~self._discrete)
        if effort != LOCAL:
            self._lower, self._searches = least - 2 * accuracy, self._searches + 1
        self._lower = min(self._lower, least - 2 * accuracy)
        self._proposed[rule.kind].append(rule.y)
        left = len({other.kind for other in self.cells if other.trusted <= upper} | {rule.kind})
        return Choice(rule, value, self._lower, left)

    def _lowest(self, pool: Pool, upper: float, accuracy: float, effort: int) -> tuple[float, float, Rule]:
        """The least envelope of any cell, and the best admissible rule with its envelope. Branching stops as soon
        as that rule is promising enough to try."""
        best: tuple[float, Rule] | None = None
        while True:
            self.goal.check_time()
            cell = min(self.cells, key=lambda c: c.lowest.value if effort == LOCAL and c.basins else c.trusted)
            if not cell.basins or (effort != LOCAL and cell.searched < (len(pool), effort)):
                self._explore(cell, pool, accuracy, effort)
            elif cell.lowest.seen < len(pool):
                basin = cell.lowest
                cell.basins.remove(basin)
                self._descend(cell, pool, basin.y, accuracy)
            else:
                least, found = cell.lowest.value, self._rounded(cell, pool)
                best = found if best is None or found[0] < best[0] else best
                if found[0] < least - accuracy:  # a descent has stopped short, so it goes on from this better point
                    self._revisit(found[1], pool, accuracy)
                    continue
                is_promising = (
                    effort != THOROUGH and best[0] - least < 0.7 * (upper - least) and best[0] < upper - 30 * accuracy
                )
                if best[0] - least <= accuracy or is_promising or not self._branch(cell):
                    return least, *best

    def _widened(self, pool: Pool, best: Rule, cutoff: float, accuracy: float) -> bool:
        """Move the cut-off ends out, once, if one of them holds the best rule back."""
        wider = reachable(self.space.low, self.space.high, FARTHEST * np.maximum(self.units, 1))
        end, further = (np.where(best.y > 0, high, low) for low, high in (self._box, wider))
        if not ((further != end) & (np.abs(best.y) > np.abs(end) / 100)).any():
            return False
        self._descend(trial := Cell(best.kind, *wider), pool, best.y, accuracy)
        if trial.lowest.value >= cutoff:
            return False
        for cell in self.cells:
            cell.low, cell.high = (np.where(a == b, c, a) for a, b, c in zip((cell.low, cell.high), self._box, wider))
            cell.trusted, cell.searched = -np.inf, (-1, LOCAL)
        self._box = wider
        return True

    def _valley_nearby(self, pool: Pool, best: Rule, cutoff: float) -> Rule | None:
        """Where the risk is not convex, each prior leaves a ridge through the rule that it was found for. So around
        the best rule there are valleys of every size."""

        def envelope(points: Array) -> Array:
            self.goal.check_time()
            return self._envelope(pool, best.kind, points)

        def admitted(points: Array) -> Array:
            return self.normal_form(self.space.snap(np.clip(points, *self._box)))

        for _ in range(min(1 + 3 * self._missed, 10)):  # where the descents have missed one valley, there are more
            value, y = lowest_around(
                envelope, admitted, best.y, natural_scales(best.y, *self._box, self.units), self._random
            )
            if value < cutoff:
                self._missed += 1
                return Rule(best.kind, y)
        return None

    def visit(self, rule: Rule, pool: Pool, accuracy: float) -> Rule:
        """Descend from a rule. Gives the best one of its cell."""
        return self._rounded(self._revisit(rule, pool, accuracy), pool)[1]

    def _revisit(self, rule: Rule, pool: Pool, accuracy: float) -> Cell:
        cell = min(
            (c for c in self.cells if c.kind == rule.kind),
            key=lambda c: np.abs(np.clip(rule.y, c.low, c.high) - rule.y).max(),
        )
        self._descend(cell, pool, rule.y, accuracy)
        cell.trusted = min(cell.trusted, cell.lowest.value)
        return cell

    def _rounded(self, cell: Cell, pool: Pool) -> tuple[float, Rule]:
        """The cell's best point on the lattice, then moved one step at a time while that helps."""
        y, value = self.space.snap(cell.lowest.y), cell.lowest.value
        steps = np.diag([axis.spacing for axis in self.space.free])[self._discrete]
        pairs = (steps[:, None, None] + np.multiply.outer([-1, 0, 1], steps)).reshape(-1, len(y))
        for _ in range(50 if len(steps) else 0):
            trials = self.space.snap(np.vstack([y, y + pairs, y - pairs]))
            values = self._envelope(pool, cell.kind, trials)
            y, value = trials[values.argmin()], float(values.min())
            if values.argmin() == 0:
                break
        return value, Rule(cell.kind, y)

    def _functions(self, cell: Cell, pool: Pool) -> Callable[[Array], Array]:
        return lambda points: pool.bayes(self.risks, np.array([cell.kind]), points[None])[0]

    def _descend(self, cell: Cell, pool: Pool, start: Array, accuracy: float) -> None:
        self.goal.check_time()
        start = np.clip(start, cell.low, cell.high)
        box, anywhere = self.pieces.box(start, cell.low, cell.high), self._functions(cell, pool)
        onto = self.pieces.face(start, *box)

        def functions(points: Array) -> Array:
            return anywhere(onto(points))

        if self.is_kinked:
            value, y = dilate(lambda points: np.fmax.reduce(functions(points), axis=1), start, *box, accuracy)
        else:
            value, y = descend_maximum(functions, start, *box, accuracy)
        if onto is not unmoved:
            y = onto(shortened(y))
            value = float(anywhere(y[None]).max())
        if ((on := self.pieces.onto_places(y)) != y).any() and (
            there := anywhere(on[None]).max()
        ) <= value + accuracy / 10:
            value, y = float(there), on
        y = self.normal_form(y)
        radius = 1e-3 * natural_scales(y, cell.low, cell.high, self.units)
        same = [b for b in cell.basins if b.seen == len(pool) and (np.abs(b.y - y) <= radius).all()]
        if not any(basin.value <= value for basin in same):
            cell.basins = [basin for basin in cell.basins if all(basin is not other for other in same)]
            cell.basins.append(Basin(value, y, len(pool)))

    def _envelope(self, pool: Pool, kind: int, points: Array) -> Array:
        return pool.envelope(self.risks, np.array([kind]), points[None])[0]

    def _explore(self, cell: Cell, pool: Pool, accuracy: float, effort: int) -> None:
        envelope = partial(self._envelope, pool, cell.kind)
        share = 1 if len(self.cells) > 8 else 4
        count = 100 * share * (5 if effort == THOROUGH else 1)
        points = scatter(cell.low, cell.high, count, 7919 * self._searches, self.units)
        if proposed := self._proposed[cell.kind]:  # so that no rule that was tried lies below the bound
            points = np.vstack([np.clip(proposed, cell.low, cell.high), points])
        if self.seeds:
            points = np.vstack([np.clip(self.seeds(pool, cell.kind, effort), cell.low, cell.high), points])
        points = np.vstack([points, np.clip(self.pieces.pinned(points), cell.low, cell.high)])
        points, known = self.normal_form(points), [basin.y for basin in sorted(cell.basins, key=lambda b: b.value)]
        values = envelope(points)
        radius = 0.05 * natural_scales(points[values.argmin()], cell.low, cell.high, self.units)
        starts = (min(share, 2) if self.is_kinked else share) * (3 if effort == THOROUGH else 1)
        cell.basins = []
        is_offshoot = len(self.cells) > self.kinds and bool(known)  # of branching: a new start must look better at once
        values = np.where(values <= envelope(np.array(known)).min() if is_offshoot else True, values, np.inf)
        is_start = (values < np.inf) | (not known)
        for start in [*known[: 2 * starts], *diverse(points[is_start], values[is_start], starts, radius)]:
            self._descend(cell, pool, start, accuracy)
        for start in self.pieces.leaders(points, values, PIECES if effort == THOROUGH else 3):
            self._descend(cell, pool, start, accuracy)
        for _ in range(2 * len(radius) if effort == THOROUGH and not is_offshoot else 0):  # hop to other valleys
            lowest, points = cell.lowest, self.normal_form(along_axes(cell.lowest.y, cell.low, cell.high, self.units))
            points = points[(np.abs(points - lowest.y) > radius).any(axis=1)]
            self._hop_pieces(cell, pool, accuracy)
            values = envelope(points) if len(points) else np.empty(0)
            for start in diverse(points, values, 1 if self.is_kinked else 2, radius):
                if not self.is_kinked or values.min() < lowest.value:
                    self._descend(cell, pool, start, accuracy)
            if cell.lowest.value >= lowest.value - accuracy:
                break
        if effort == THOROUGH and not self.is_kinked and not is_offshoot:
            self._descend(cell, pool, dilate(envelope, cell.lowest.y, cell.low, cell.high, accuracy)[1], accuracy)
        cell.trusted, cell.searched = cell.lowest.value, (len(pool), effort)

    def _hop_pieces(self, cell: Cell, pool: Pool, accuracy: float) -> None:
        points = np.clip(self.pieces.around(cell.lowest.y), cell.low, cell.high)
        if len(points):
            values = self._envelope(pool, cell.kind, points)
            for start in self.pieces.leaders(points, values, PIECES // 2):
                self._descend(cell, pool, start, accuracy)

    def _branch(self, cell: Cell) -> bool:
        """Split the cell if its best point lies between two values of a discrete variable."""
        y = cell.lowest.y
        spacing = np.array([axis.spacing or 1.0 for axis in self.space.free])
        miss = np.where(self._discrete, np.abs(self.space.snap(y) - y) / spacing, 0.0)
        if miss.max() < 1e-9:
            return False
        index = int(miss.argmax())
        above, below = self.space.free[index].ends_within(y[index], y[index])
        self.cells = [other for other in self.cells if other is not cell]
        for low, high in ((cell.low[index], below), (above, cell.high[index])):
            child = replace(cell, low=cell.low.copy(), high=cell.high.copy(), searched=(-1, LOCAL))
            child.low[index], child.high[index] = low, high
            fixed = np.arange(len(y)) == index
            start = np.clip(y, child.low, child.high)
            start = self.pieces.face(y, np.where(fixed, start, child.low), np.where(fixed, start, child.high))(start)
            child.basins = [Basin(cell.lowest.value, start, 0)]
            self.cells.append(child)
        return True
