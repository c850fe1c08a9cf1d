"""Small linear semi-infinite programs with their finite problems solved in rationals.

Where terms range over many powers of ten, no one set of units suits every cut, and an LP in doubles fails or misses a
direction of descent. Rationals need no units, and a margin here is a share of a cut's own terms.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import count
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq, fmpq_mat

from gmx.arrays import EPSILON, Array
from gmx.formula.balls import rational
from gmx.solvers.chebyshev import independent_rows
from gmx.solvers.cuts import Relaxed, Solution, Violations
from gmx.solvers.indexed import HUGE, LAST_PROBE
from gmx.solvers.linear_programs import REACHES, FeasibleLoop, Linear, LinearLoop
from gmx.solvers.steps import RESCALE, Abandoned, Step

WIDENING, WIDEST = 1e6, 1e120  # of the artificial box
ROUNDED, NOISE = Fraction(1, 2**180), 1e-45  # what 200 bits may lose of a term, and leave of a multiplier
Row = list[fmpq]  # (b, a) of the cut b + a @ x <= 0


class Vertex(NamedTuple):
    """The rows that meet at x, and their multipliers. Without an x, the multipliers show that there is none."""

    x: Array | None
    rows: list[int]
    weights: Array


def _doubles(entries: Sequence[fmpq]) -> Array:
    return np.array([float(arb(entry)) for entry in entries])


def _column(entries: Sequence[fmpq]) -> fmpq_mat:
    return fmpq_mat(len(entries), 1, entries)


def least(rows: list[Row], sizes: Array, slopes: Sequence[fmpq], basis: Sequence[int]) -> Vertex:
    """Minimize slopes @ x under the cuts, by the dual simplex method. The multipliers of `basis` must not be
    negative. `sizes` are the rows' entries as positive doubles."""
    table, basis = fmpq_mat(rows), list(basis)
    for pivots in count():
        corner = fmpq_mat([rows[row][1:] for row in basis])
        x = corner.solve(-_column([rows[row][0] for row in basis])).entries()
        weights, excess = corner.transpose().solve(-_column(slopes)).entries(), (table * _column([1, *x])).entries()
        broken = [row for row, value in enumerate(excess) if value > 0]
        if not broken:
            return Vertex(_doubles(x), basis, _doubles(weights))
        shares = _doubles([excess[row] for row in broken]) / (sizes[broken] @ np.append(1, np.abs(_doubles(x))))
        entering = broken[int(np.nan_to_num(shares).argmax()) if pivots < 50 + 10 * len(basis) else 0]  # Bland's rule
        falls = corner.transpose().solve(_column(rows[entering][1:])).entries()
        ratios = [(weights[place] / fall, basis[place], place) for place, fall in enumerate(falls) if fall > 0]
        if not ratios:
            break
        basis[min(ratios)[2]] = entering
    return Vertex(None, [*basis, entering], np.append(-_doubles(falls), 1.0))


def _corner(slopes: Sequence[fmpq]) -> list[int]:
    """The box's cuts come first, each variable's low end before its high one."""
    return [2 * index + int(slope < 0) for index, slope in enumerate(slopes)]


class ExactLoop(FeasibleLoop):
    """Goes on from the cuts, and the best point, of a loop in doubles."""

    program: Linear

    def __init__(self, earlier: LinearLoop, slopes: Sequence[Fraction]) -> None:
        super().__init__(earlier.program, earlier.constraints, earlier.goal)
        self.best, self.upper, self.thorough, self.noise = earlier.best, earlier.upper, earlier.thorough, earlier.noise
        self._forgiven = 0.0
        self._slopes = list(map(rational, slopes))
        self._basis, self._rows = _corner(self._slopes), list[Row]()
        self._reach = (
            REACHES[0] + 2 * np.abs(0 * earlier.x if self.best is None else self.best) / self.constraints.scales
        )
        self.constraints.confine(self._reach)
        self.cuts = self.constraints.box_cuts
        self._add(earlier.finite.cuts)
        if self.best is not None and self.constraints.breaks_by_rounding(self.best, self.cuts):
            self.upper += self.aim / 2  # so that a point with a margin takes its place, if there is one

    @property
    def count(self) -> int:
        return len(self._rows)

    def step(self, note: str = "") -> Step[Solution]:
        """The search forgives a point its rounding errors, and large multipliers make those worth something."""
        step = super().step(note)
        return replace(step, upper=step.upper + self._forgiven)

    def _add(self, cuts: Array) -> bool:
        known = {cut.tobytes() for cut in self.cuts}
        cuts = np.unique(cuts[[cut.tobytes() not in known for cut in cuts]], axis=0)
        cuts = cuts[np.abs(self.constraints.terms(0 * self._reach, cuts)).max(axis=1, initial=0.0) < HUGE / 2]
        cuts = cuts[~(np.abs(cuts[:, 1:]) == LAST_PROBE).any(axis=1)]
        self.cuts = np.vstack([self.cuts, cuts])
        for rows, each, points in self.constraints.groups(cuts):
            ease = ROUNDED * self.constraints.rigid[int(cuts[rows[0], 0])].item()  # so that it breaks no equality
            for rest, *slopes in each.precise_parts(points):
                self._rows.append(list(map(rational, (rest - ease * max(map(abs, (rest, *slopes))), *slopes))))
        return len(cuts) > 0

    def _least(self, table: Array, slopes: Sequence[fmpq], basis: list[int], margins: Array | None = None) -> Vertex:
        rows = [list(map(rational, row)) for row in table[: 2 * len(slopes)].tolist()] + self._rows
        if margins is not None:
            rows = [[row[0] + rational(margin), *row[1:]] for row, margin in zip(rows, margins.tolist())]
        return least(rows, np.abs(table), slopes, basis)

    def recheck(self) -> None:
        with self.constraints.in_units_of(self._reach if self.best is None else self.best):
            cuts = self.refuted()
        self._add(cuts)

    def offer(self, x: Array, accuracy: float, counts: bool = True) -> Violations:
        """The farthest cut stands for infinity, which can leave a trace of the wrong sign where a 0 belongs."""
        for point in (self.constraints.without_traces(x), x) if counts else (x,):
            with self.constraints.in_units_of(point):
                found = super().offer(point, accuracy, counts)
            is_as_good = self.program.slopes @ (point - x) <= 0.1 * self.aim
            if (is_as_good and not len(found.cuts)) or (point == x).all():
                break
        return found

    def _relaxed(self, found: Vertex, lower: float) -> Relaxed:
        x, cuts = 0 * self._reach if found.x is None else found.x, self.cuts[found.rows][found.weights > 0]
        return Relaxed(x, lower, cuts, found.weights[found.weights > 0] * self.constraints.table(x, cuts)[1])

    def _boxed(self, table: Array, found: Vertex, slopes: Array) -> Array:
        """The variables whose artificial ends have a multiplier that is more than rounding."""
        pulls = np.abs(table[found.rows, 1:]) * found.weights[:, None]
        is_artificial = self.constraints.is_artificial(self.cuts[found.rows])
        return pulls[is_artificial].sum(axis=0) > NOISE * (pulls.sum(axis=0) + np.abs(slopes))

    def _widen(self, which: Array) -> bool:
        if (self._reach * self.constraints.scales)[which].max() > WIDEST:
            return False
        self._reach[which] *= WIDENING
        self.constraints.confine(self._reach)
        return True

    def advance(self) -> bool:
        slopes = self.program.slopes
        while True:
            table = self.constraints.terms(0 * slopes, self.cuts)
            found = self._least(table, self._slopes, self._basis)
            boxed = self._boxed(table, found, slopes * (found.x is not None))
            if found.x is not None:
                break
            if not boxed.any():
                sides = table[found.rows, 0] * found.weights
                if self.best is None and sides.sum() > 1e-11 * np.abs(sides).sum():
                    self.verdict, self.lower, self.relaxed = "infeasible", math.inf, self._relaxed(found, math.inf)
                return False
            if not self._widen(boxed):
                raise Abandoned(f"no variables of a size below {WIDEST:g} meet the constraints", RESCALE)
        self._basis, value = found.rows, self.program.objective(found.x)
        sizes = np.abs(table) @ np.append(1, np.abs(found.x))
        rounding = 8 * EPSILON * (found.weights @ sizes[found.rows] + np.abs(slopes) @ np.abs(found.x) + abs(value))
        sizes *= ~self.constraints.rigid[self.cuts[:, 0].astype(int)]
        self.noise = self.program.noise(self._relaxed(found, value))
        aim, price = self.goal.aim(value, self.noise), float(found.weights @ sizes[found.rows])
        self.price = max(price, 1e3 * aim, 1e-300)
        relaxed = self._relaxed(found, value - rounding - 0.01 * aim)
        self.active, upper = (relaxed.cuts, found.weights[found.weights > 0]), self.upper
        if not boxed.any():
            self.bound_below(relaxed)
            self._forgiven = rounding
        if self.upper + rounding - self.lower <= 0.45 * aim:
            return True
        share = max(0.2 * aim / self.price, 32 * EPSILON)
        violated = self.offer(found.x, share / 20, counts=False)
        cuts = [violated.cuts]
        for margin in sorted({min(max(2 * violated.ceiling, share), 0.1) if len(violated.cuts) else share, share}):
            cuts.append(self.offer(self._inside(table, found, margin * sizes), margin / 50).cuts)
        is_open = self._add(np.vstack(cuts)) or self.upper < upper
        if boxed.any() and (self.upper - value <= 0.1 * abs(value) or not is_open):
            return self._leave_box(boxed, found.x, value)
        return is_open

    def _inside(self, table: Array, found: Vertex, margins: Array) -> Array:
        """The optimum with these margins, less those of the cuts that leave no room for one."""
        while (inside := self._least(table, self._slopes, found.rows, margins)).x is None:
            margins[np.array(inside.rows)[inside.weights > 0]] = 0.0
        return inside.x

    def _leave_box(self, boxed: Array, x: Array, value: float) -> bool:
        """The problem is about solved within the box. If the widest one still holds the objective up, nothing does."""
        self._reach[boxed] *= np.sqrt(self._reach[boxed]).clip(max=1e10)
        if self._widen(boxed):
            return True
        self.recheck()
        # A fall that is slight beside the point's own size may be all that the search's last digits leave.
        size = np.abs(self.program.gradient).max() * np.abs(x / self.constraints.scales).max()
        if self.upper <= value / 2 < -1e-14 * size:
            self.verdict, self.lower, self.upper = "unbounded", -math.inf, -math.inf
        return False

    def certificate(self, relaxed: Relaxed) -> tuple[Array, Array]:
        """Cuts and multipliers for a proof. A little weight on cuts that span all directions absorbs rounding."""
        if self.relaxed is None or self.verdict:
            return relaxed.cuts, relaxed.weights
        slopes = self.program.slopes
        table = self.constraints.terms(0 * slopes, self.cuts)
        real = np.flatnonzero(~self.constraints.is_artificial(self.cuts))
        sizes = (np.abs(table) @ np.append(1, np.abs(relaxed.x) + 1e-9 * self.constraints.scales))[real] + 1e-300
        spanning = independent_rows(table[real, 1:] * self.constraints.scales / sizes[:, None])
        for share in (1e-3, 1e-6):
            weights = np.zeros(len(table))
            weights[real[spanning]] = share * self.aim / sizes[spanning]
            tilted = [a + rational(b) for a, b in zip(self._slopes, (weights @ table[:, 1:]).tolist())]
            found = self._least(table, tilted, _corner(tilted))
            if found.x is not None and not self._boxed(table, found, slopes).any():
                weights[found.rows] += found.weights
                if weights @ table[:, 0] + self.program.constant >= self.lower:
                    relaxed = self._relaxed(Vertex(relaxed.x, list(range(len(table))), weights), self.lower)
                    break
        return relaxed.cuts, relaxed.weights
