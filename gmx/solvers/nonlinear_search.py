"""The finite problem of a nonlinear semi-infinite program: local descents, and a global search made of many."""

from __future__ import annotations

from bisect import insort
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from gmx.arrays import EPSILON, Array, Field, median_size, usual_size
from gmx.formula.convexity import is_convex
from gmx.formula.numeric import Program, to_float
from gmx.formula.removable import divides_by_zero, with_limits
from gmx.formula.rounding import SHAKY, rounding_errors
from gmx.formula.settling import settled
from gmx.formula.tree import Node
from gmx.formula.units import natural_units
from gmx.solvers.constraints import Constraints
from gmx.solvers.descent import descend, dilate, fitted_scales, natural_scales, tamed, with_slopes
from gmx.solvers.linear_programs import FeasibleLoop
from gmx.solvers.linear_variables import LinearVariables
from gmx.solvers.multistart import PIECES
from gmx.solvers.starts import FARTHEST, REACH, along_axes, diverse, reachable, scatter
from gmx.solvers.steps import Goal
from gmx.space.axes import Space
from gmx.space.boxes import Region
from gmx.space.branching import Branching
from gmx.space.floors import Sums
from gmx.space.hulls import trimmed
from gmx.space.jumps import Pieces, unmoved
from gmx.space.nodes import default_focus
from gmx.space.poles import singular_arguments

MET = 1e-9  # the excess, in units of x's scale, at which a local solver's point counts as meeting a cut
SHORT = 0.1  # of the tolerance: how far short of its optimum a descent may stop


class Nonlinear:
    def __init__(self, constraints: Constraints, formula: Node, space: Space) -> None:
        self.formula, self.space, self.names = formula, space, space.free_names
        excesses = [each.formula.node for each in constraints.indexed]
        self._program = Program([settled(formula, trimmed(space, excesses).ranges, self.names, excesses)], self.names)
        self._may_cancel = bool(singular_arguments([formula], space))
        self.excess, self.violations = constraints.excess, constraints.violations
        self.pieces = Pieces([formula, *(each.node for each in constraints.indexed)], space.free)
        parts = [(formula, {}), *((each.node, each.space.ranges) for each in constraints.indexed)]
        self.is_convex = all(is_convex(part, self.names, space.ranges | ranges) for part, ranges in parts)

    def objectives(self, xs: Array) -> Array:
        """Beside 0 / 0 doubles give any value at all, and a descent would seek out the lowest."""
        values = self._program(xs)
        if self._may_cancel:
            errors = rounding_errors([self.formula], self.names, xs)[:, 0]
            if len(rows := np.flatnonzero(~(errors <= SHAKY * np.abs(values)) & ~np.isnan(values) | np.isinf(values))):
                from gmx.space.mending import Mender

                values[rows] = Mender(self.space, self.formula, 0.0).steadied(xs[rows], values[rows], errors[rows])[0]
        return values

    def exactly(self, xs: Array) -> list[float]:
        """At points where doubles give no finite value. A pole keeps theirs."""
        nodes = (with_limits(self.formula, self.space.meant(x)) for x in xs)
        return [old if divides_by_zero(node) else to_float(node) for node, old in zip(nodes, self._program(xs))]

    def objective(self, x: Array) -> float:
        return float(self.objectives(x[None])[0])

    def rounding(self, x: Array) -> float:
        """Of the objective, with that of a grid's point as a double."""
        shifted = self.objectives(x * (1 + EPSILON * np.array([[0], [2], [-2]])))
        error = rounding_errors([self.formula], self.names, x[None])[0, 0]
        return float(np.nan_to_num(4 * error + np.abs(shifted[1:] - shifted[0]).min(), posinf=0.0))


def _typical(region: Space) -> dict[str, Array]:
    foci = zip(region.free, map(default_focus, region.free))
    return {axis.name: axis.snap(centre + scale * np.linspace(-0.95, 0.95, 8)) for axis, (centre, scale) in foci}


class Local(NamedTuple):
    """A local optimum of the finite problem. These sort with the best first, and those that miss a cut last."""

    miss: float
    value: float
    x: Array

    @property
    def rank(self) -> tuple[float, float]:
        return self.miss if self.miss > MET else 0.0, self.value


class NonlinearSearch(FeasibleLoop):
    """`locals` are the optima that descents have reached under the `cuts`, the best first."""

    program: Nonlinear

    def __init__(self, program: Nonlinear, constraints: Constraints, goal: Goal, is_kinked: bool) -> None:
        super().__init__(program, constraints, goal)
        self.is_kinked = is_kinked
        formulas = [(program.formula, {}), *((each.node, _typical(each.space)) for each in constraints.indexed)]
        self.units = natural_units(formulas, program.names, constraints.true_low, constraints.true_high)
        self._linear = LinearVariables(program.formula, program.names, constraints, self.units)
        self._confine(REACH)
        self.cuts, self.locals = constraints.first_cuts, list[Local]()
        self._searches, self._grouped = 0, (self.cuts, list(constraints.groups(self.cuts)))
        self._onto: Field = unmoved

    def _confine(self, reach: float) -> None:
        self.reach, ends = reach, (self.constraints.true_low, self.constraints.true_high)
        self.low, self.high = reachable(*ends, reach * np.maximum(self.units, 1))
        axes = [axis.hull for axis in self.program.space.free]
        self.branching = Branching(Region(np.empty((1, 0)), axes, self.low, self.high, self.units))
        self._audited = -np.inf

    def _natural(self, x: Array) -> Array:
        return natural_scales(x, self.low, self.high, self.units)

    def _table(self, xs: Array) -> Array:
        """The objective and each cut's constraint, a row for each x. Where a formula is undefined, x is infeasible."""
        table, xs = np.empty((len(xs), 1 + len(self.cuts))), self._onto(xs)
        table[:, 0] = self.program.objectives(xs)
        if self._grouped[0] is not self.cuts:
            self._grouped = self.cuts, list(self.constraints.groups(self.cuts))
        for rows, each, points in self._grouped[1]:
            table[:, 1 + rows] = each.plain.run([*xs.T[:, :, None], *points.T])[0]
        return tamed(table)

    def _nearest_bound(self, xs: Array) -> Array:
        return self._table(xs)[:, 1:].max(axis=1, initial=-1e100)

    def _reach_of_cuts(self, x: Array, excesses: Array, default: Array) -> Array:
        spread = float(np.abs(excesses).max(initial=0.0))
        return fitted_scales(self._nearest_bound, x, self.low, self.high, 0.3 * spread) if spread else default

    def _scales(self, x: Array) -> Array:
        row = self._table(x[None])[0]
        by_objective = fitted_scales(
            lambda xs: self.program.objectives(self._onto(xs)),
            x,
            self.low,
            self.high,
            max(0.3 * abs(row[0]), 100 * self.aim, 1e-300),
        )
        by_cuts = self._reach_of_cuts(x, row[1:], by_objective)
        is_priced = [name in self.program.formula.names for name in self.program.names]
        by_objective = np.where(is_priced, by_objective, np.maximum(by_cuts, np.abs(x) / 3))
        return np.clip(self._natural(x), np.minimum(by_objective, by_cuts) / 10, np.maximum(by_objective, by_cuts) * 3)

    def _least_noise(self, x: Array) -> float:
        """At an optimum of 0 the objective has no size of its own, so it is taken from where the constraints are."""
        reach = self._reach_of_cuts(x, self._table(x[None])[0, 1:], np.full(len(x), np.inf))
        steps = np.diag(np.minimum(reach, self._natural(x)))
        changes = self.program.objectives(np.clip(x + np.vstack([steps, -steps]), self.low, self.high))
        return 5e-10 * median_size(changes - self.program.objective(x))

    def _judged(self, x: Array, scales: Array, margins: Array | float = 0.0) -> Local:
        """A miss is the distance to a cut, by its slope. Beside a pole that is far too short, so the step is tried."""
        scales = np.minimum(scales, 100 * self._natural(x))  # a descent may have come from far larger values
        values, slopes = with_slopes(self._table, x, self.low, self.high, scales)
        slopes = np.where(np.abs(slopes[1:]) < 1e90, slopes[1:], 0.0)
        lengths = np.abs(slopes).max(axis=1, initial=0.0)
        misses = (values[1:] + margins) / (lengths + 1e-6 * usual_size(lengths) + 1e-300)
        if len(rows := np.flatnonzero((values[1:] > 0) & (lengths > 0))) and misses.max() <= 1e3 * MET:
            moved = np.clip(x - 1e4 * MET * scales * slopes[rows] / lengths[rows, None], self.low, self.high)
            left = self._table(moved)[np.arange(len(rows)), 1 + rows] / values[1 + rows]
            misses[rows[(left > 0) & (left < 0.5) & (misses[rows] < 1e2 * MET)]] = 1.0
        misses = np.minimum(misses, 1e6 + np.log1p(np.abs(values[1:])))  # on a step there is no slope to measure by
        return Local(max(float(misses.max(initial=0.0)), 1e7 * (values.max() >= 1e100)), float(values[0]), x)

    @contextmanager
    def _confined(self, low: Array, high: Array) -> Iterator[None]:
        box, (self.low, self.high) = (self.low, self.high), (low, high)
        try:
            yield
        finally:
            self.low, self.high = box

    @contextmanager
    def _in_piece(self, x: Array) -> Iterator[None]:
        with self._confined(*self.program.pieces.box(x, self.low, self.high)):
            before, self._onto = self._onto, self.program.pieces.face(x, self.low, self.high)
            try:
                yield
            finally:
                self._onto = before

    def _descend(self, x: Array, accuracy: float, margins: Array | float = 0.0) -> Local:
        with self._in_piece(x):
            return self._descend_in_box(x, accuracy, margins)

    def _descend_in_box(self, x: Array, accuracy: float, margins: Array | float) -> Local:
        shift = np.append(0.0, np.broadcast_to(margins, len(self.cuts)))
        best, share = None, 1.0
        for _ in range(12):
            self.goal.check_time()
            scales = np.maximum(share * self._scales(x), 1e-7 * np.abs(x))
            best = best or self._judged(x, scales, margins)
            x = self._onto(descend(lambda xs: self._table(xs) + shift, x, self.low, self.high, scales, accuracy))
            found = self._judged(x, scales, margins)
            gains = found.rank[0] < 0.5 * best.rank[0] or (found.rank[0] == 0 and found.value < best.value - accuracy)
            best = min(best, found, key=lambda local: local.rank)
            if found.miss > max(1e3 * MET, 10 * best.miss) and share > 1e-5:  # it has leapt off a small feasible part
                x, share = best.x, share / 100
            elif not gains:
                break
        assert best is not None
        return best

    def _inside(self, x: Array, accuracy: float, margins: Array) -> Array:
        """The optimum with these margins on the cuts. SQP can stray to another feasible part, so x is tried too."""
        with self._in_piece(x):
            found = [self._pushed(start, margins) for start in (self._descend(x, accuracy, margins).x, x)]
        return min((y for y, is_inside in found if is_inside), key=self.program.objective, default=found[0][0])

    def _pushed(self, x: Array, margins: Array) -> tuple[Array, bool]:
        """Least-norm steps make up what SQP's tolerance leaves of the margins."""
        scales = self.constraints.scales
        for _ in range(6):
            values, slopes = with_slopes(self._table, x, self.low, self.high, scales)
            misses = values[1:] + margins
            if not (misses > margins / 4).any():
                return x, True
            move = np.linalg.lstsq(slopes[1:][misses > 0], -misses[misses > 0], rcond=1e-4)[0]
            x = self._onto(np.clip(x + scales * move, self.low, self.high))
        return x, False

    def _search(self, thorough: bool) -> None:
        self._searches += 1
        count = 6000 if thorough else 1500
        points = scatter(self.low, self.high, count, 7919 * self._searches, self.units)
        if (self.units != 1).any():  # which are only a guess
            points = np.vstack([points, scatter(self.low, self.high, count // 3, 7919 * self._searches)])
        self.noise = self.noise or self._least_noise(np.clip(0.0, self.low, self.high))
        if self.locals:  # and at every distance from the best so far
            x = self.locals[0].x
            offsets = (2 * scatter(0 * x, 0 * x + 1, count // 2, count) - 1) * np.geomspace(0.03, 30, count // 2)[
                :, None
            ]
            points = np.vstack([points, np.clip(x + offsets * self._scales(x), self.low, self.high)])
        pieces = self.program.pieces
        points = np.vstack([points, np.clip(pieces.pinned(points), self.low, self.high)])
        box = self.low, self.high
        points = np.vstack([points, self._linear.fitted(points[::3], self.cuts, *box)])
        table = self._table(points := self._linear.leveled(points, self._table, *box))
        sizes = np.quantile(np.abs(table[:, 1:]), 0.1, axis=0) + 1e-300
        misses = (table[:, 1:] / sizes).max(axis=1, initial=0.0)
        radius, each = 0.1 * self._natural(points[misses.argmin()]), 8 if thorough else 3
        starts = [local.x for local in self.locals[:each]] + [self.best] * (self.best is not None)
        for allowed in np.quantile(misses, [0.0, 0.05, 0.3]):
            starts += diverse(points[misses <= allowed], table[misses <= allowed, 0], each, radius)
        starts += diverse(points, misses + 1e-9 * np.abs(points / self.units).max(axis=1), each, radius)
        ranks = np.argsort(np.lexsort((table[:, 0], misses)))
        starts += pieces.leaders(points, ranks, PIECES if thorough else 4)
        self._descend_from(starts, 4 if thorough else 2)  # type: ignore[arg-type]
        for _ in range(2 * len(radius) if thorough else 0):  # hop to other valleys
            best = self.locals[0]
            points = self._linear.leveled(along_axes(best.x, *box, self.units), self._table, *box)
            table = self._table(points)
            values = np.where((table[:, 1:] <= 0).all(axis=1), table[:, 0], np.inf)
            if not values.min() < best.value - self.aim / 50:
                break
            self._add_descent(points[values.argmin()])
        if thorough or self.is_kinked:
            self._add_descent(self._past_kinks(self.locals[0].x))
        if thorough:
            self._branch_and_bound()

    def _descend_from(self, starts: list[Array], quorum: int) -> None:
        """A convex program has one valley, so it is enough that a few descents agree on its floor."""
        self.locals = [self._descended(starts[0])]  # the earlier ones stay, should time run out
        for start in starts[1:]:
            self._add_descent(start)
            if self.program.is_convex and len(self.locals) >= quorum:
                first, last = self.locals[0], self.locals[quorum - 1]
                if last.miss <= MET and last.value - first.value <= self.goal.aim(first.value, self.noise) / 30:
                    return

    def _add_descent(self, start: Array) -> None:
        insort(self.locals, self._descended(start), key=lambda local: local.rank)

    def _descended(self, start: Array) -> Local:
        """Far out, a cut that is missed by a mere share of x can still be worth all that the objective has gained."""
        found = self._descend(start, self.aim / 50)
        if self.best is not None and found.miss <= MET and found.value < self.upper - self.aim:
            worth = (self._table(found.x[None])[0, 1:] * self._prices(self.best)).max(initial=0.0)
            found = found._replace(miss=1.0) if worth > (self.upper - found.value) / 3 else found
        return found

    def _prices(self, x: Array) -> Array:
        """Roughly what each cut's excess is worth to the objective."""
        return self.price / self.constraints.table(x, self.cuts)[1]

    def _branch_and_bound(self) -> None:
        """For a valley of the objective, or an island of feasible points, that no start has led to."""

        def cutoff(share: float) -> float:
            miss, value, _ = self.locals[0]
            return min(self.upper, value if miss <= MET else np.inf) - share * self.goal.aim(value, self.noise)

        if self.program.is_convex or self._audited >= cutoff(SHORT):
            return
        for _, start in self._on_cuts(self.branching).starts(cutoff(SHORT / 2), self.goal.check_time):
            self._add_descent(start)
            self.branching.found(cutoff(SHORT / 2), self.aim)
        self._audited = cutoff(SHORT / 2) if self.upper < np.inf else -np.inf

    def _on_cuts(self, branching: Branching, forgiven: float = 0.0) -> Branching:
        """Each cut may be missed by so many of its rounding errors."""
        names, x = self.program.names, self.locals[0].x
        prices = self._prices(x)
        branching.objectives, branching.constraints = [Sums.of(self.program.formula, names)], []
        for rows, each, points in self.constraints.groups(self.cuts):
            offsets = np.nan_to_num(forgiven * prices[rows] * each.errors(x, points), nan=np.inf) if forgiven else 0.0
            places = dict(zip(each.space.free_names, points.T))
            branching.constraints.append(Sums(each.node, names, names, places, np.diag(prices[rows]), offsets))
        return branching

    def upheld(self, claim: float, upper: float, is_closed: bool) -> tuple[float, dict[str, bool]]:
        """What stands of the searched end, and whether every other valley has been ruled out."""
        if self.program.is_convex:
            return claim, {"exhaustive": True}
        return self._on_cuts(self.branching).upheld(claim, upper, is_closed)

    def rules_out(self, low: Array, high: Array, cutoff: float) -> bool:
        """Whether intervals soon show that no point of a box meets the cuts and is below the cutoff. Descents are
        slow to give up on such a box."""
        if not self.locals:
            return False
        box = reachable(low, high, FARTHEST * np.maximum(self.units, 1))
        search = self._on_cuts(Branching(Region(np.empty((1, 0)), self.program.space.free, *box, self.units)), 1e8)
        return next(search.starts(cutoff, self.goal.check_time, is_brief=True), None) is None

    def _past_kinks(self, x: Array) -> Array:
        with self._in_piece(x):
            return self._onto(self._by_penalty(x))

    def _by_penalty(self, x: Array) -> Array:
        """The r-algorithm on an exact penalty, which a kink cannot stop as it can SQP."""
        scales = self._scales(x)
        lengths = np.abs(with_slopes(self._table, x, self.low, self.high, scales)[1]).max(axis=1)
        prices = 30 * max(self.price, lengths[0]) / (lengths[1:] + 1e-6 * usual_size(lengths[1:]) + 1e-300)

        def penalized(xs: Array) -> Array:
            table = self._table(xs)
            return table[:, 0] + (table[:, 1:] * prices).max(axis=1, initial=0.0)

        return dilate(penalized, x, self.low, self.high, self.goal.aim(self.program.objective(x), self.noise) / 50)[1]
