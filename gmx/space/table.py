"""The values of users' formulas on a space: mended where doubles fail, and refused where they are undefined."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from gmx.arrays import EPSILON, Array, in_chunks, median_size
from gmx.errors import SpecError, quoted
from gmx.formula.calculus import is_affine, switches
from gmx.formula.numeric import Program, to_float
from gmx.formula.polynomial import as_fraction
from gmx.formula.rounding import SHAKY, rounding_errors
from gmx.formula.tree import Node, walk
from gmx.space.axes import Space
from gmx.space.conditions import Formula
from gmx.space.cusps import hidden_roots, rational_cusps, vanishing_rows
from gmx.space.nodes import linear_zero

MOST_MENDED = 200_000
MOST_SAMPLED = 1000
STEADY_BITS = (320, 1500, 6000)
LONG = 60  # parts of a formula
SATURATING = ("exp", "expm1", "logistic", "tanh", "atan", "erf", "norm_cdf", "cosh")


class Table:
    """Maps points to a column for each formula. At a removable singularity the value is the limit.

    Infinite values are kept unless `finite` is set. Points outside the space's conditions may give NaN.
    """

    def __init__(self, space: Space, formulas: Sequence[Formula], finite: bool = False) -> None:
        self.space, self.formulas, self.finite = space, formulas, finite
        self.nodes = [space.reduce(formula.node) for formula in formulas]
        self.program = Program(self.nodes, space.free_names, keeps_nan=True)
        self._cusps = rational_cusps(space, self.nodes)
        self._roots = hidden_roots(space, self.nodes)
        self._vanishing: dict[Node, tuple[Program, float]] = {}
        self._examined, self._typical = 0, np.zeros(len(formulas))
        self.is_shaky = False

    def __call__(self, points: Array) -> Array:
        table = self.program.table(points)
        if not self.is_shaky and len(points) > 2 * self._examined:
            self._examine(points, table)
        if self.is_shaky:
            self._steady(points, table)
        for axis, place, program in self._cusps:
            if (there := points[:, axis] == place).any():
                table[there] = program.table(points[there])
        for base, at_zero in self._roots:
            if len(rows := vanishing_rows(base, points)):
                table[rows] = at_zero.table(points[rows])
        if self._vanishing or not np.isfinite(table).all():
            self._mend(points, table)
        return table

    def first(self, points: Array) -> Array:
        return self(points)[:, 0]

    def _examine(self, points: Array, table: Array) -> None:
        """Look for cancellation in each set of points that is much larger than the last: those are the meshes."""
        self._examined = len(points)
        rows = np.arange(len(points))
        if len(rows) > MOST_SAMPLED:  # an uneven stride meets every row and column of a grid
            rows = (np.arange(MOST_SAMPLED) * 0.6180339887 % 1 * len(rows)).astype(int)
        reach = np.abs(points[rows]).max(axis=1, initial=0.0)
        is_near = reach < max(1e15, reach.max(initial=0.0) / 1e6)  # nodes can crowd at the end of a tail
        for column, values in enumerate(table[rows[is_near] if is_near.any() else rows].T):
            self._typical[column] = median_size(values)
        rows = np.concatenate([rows, table.argmax(axis=0), table.argmin(axis=0)])
        # A blurred argument can spoil a peak that lies between all of these points.
        arguments = [node.args[0] for node in walk(self.nodes) if node.op in SATURATING and node.names]
        errors = rounding_errors([*self.nodes, *arguments], self.space.free_names, points[rows])
        own, inner = np.hsplit(errors, [len(self.nodes)])
        self.is_shaky = bool(((inner > SHAKY).mean(axis=0) > 0.5).any())
        doubts = self._mattering(own, table[rows])
        if len(walk(self.nodes)) < LONG:
            self.is_shaky |= bool(doubts.any())
        elif doubts.any() and not self.is_shaky:  # the bound is far too high for a stable recurrence: try some points
            severity = (doubts / np.maximum(np.abs(table[rows]), self._typical)).max(axis=1)
            ranked = np.argsort(-severity, kind="stable")[: np.count_nonzero(severity)]
            tried = rows[ranked[np.unique(np.geomspace(1, len(ranked), 12).astype(int)) - 1]]
            steadied = table[tried]
            self._steady(points[tried], steadied)
            self.is_shaky = bool(self._mattering(10 * np.abs(steadied - table[tried]), steadied).any())

    def _mattering(self, errors: Array, table: Array) -> Array:
        return np.where(errors > SHAKY * np.maximum(np.abs(table), self._typical), errors, 0.0)

    @cached_property
    def _landmarks(self) -> dict[tuple[str, float], Fraction]:
        """The double nearest a kink or an end stands for that place itself."""
        kinks = switches(self.nodes)
        places = [
            (axis.name, place)
            for axis in self.space.free
            for place in (*axis.ends, *(linear_zero(kink, axis.name) for kink in kinks if kink.names == {axis.name}))
        ]
        return {(name, to_float(x)): as_fraction(x) for name, x in places if x and np.isfinite(to_float(x))}

    def _steady(self, points: Array, table: Array) -> None:
        errors = in_chunks(lambda part: rounding_errors(self.nodes, self.space.free_names, part), points)
        doubts = self._mattering(errors, table)
        for column in np.flatnonzero(doubts.any(axis=0)):
            from gmx.formula import balls

            rows = np.flatnonzero(doubts[:, column])
            if len(rows) > MOST_MENDED:
                self._refuse(int(column), points[rows[0]], "loses its digits to cancellation")
            for bits in STEADY_BITS:
                with balls.precision(bits):
                    rows = self._rework(int(column), rows, points, table, doubts[:, column]) if len(rows) else rows
            if len(rows) and not self.nodes[column].jumps:
                self._refuse(int(column), points[rows[0]], "loses its digits to cancellation")

    def _rework(self, column: int, rows: Array, points: Array, table: Array, doubts: Array) -> Array:
        """In balls at the precision in force. Returns the rows for which that is too little."""
        from gmx.formula import balls

        node, wide = self.nodes[column], []
        program = balls.BallProgram(node)
        for row, point in zip(rows, points[rows].tolist()):
            places = zip(self.space.free_names, point)
            value = program({name: balls.ball(self._landmarks.get((name, x), x)) for name, x in places})
            if not value.is_finite():
                continue
            if float(value.rad()) > 1e-14 * max(abs(float(value)), self._typical[column], 1e-280):
                wide.append(row)
            # A larger change than the bound allows is the other side of a jump, where doubles decide.
            elif not node.jumps or abs(float(value) - table[row, column]) <= 8 * doubts[row]:
                table[row, column] = 0.0 if value.contains(0) else float(value)
        return np.array(wide, int)

    def _mend(self, points: Array, table: Array) -> None:
        inside = self.space.holds(points)
        for column in np.flatnonzero((np.isinf(table) & inside[:, None]).any(axis=0)):
            rows = self._true_poles(int(column), np.flatnonzero(np.isinf(table[:, column]) & inside), points, table)
            if self.finite and len(rows):
                self._refuse(int(column), points[rows[0]], "is infinite")
            beside = self.program.table(self._inward(points[rows], 1e-9))[:, column]
            table[rows, column] = np.where(beside < 0, -np.inf, np.where(beside > 0, np.inf, table[rows, column]))
        doubtful = np.isnan(table) & inside[:, None]
        for row in np.flatnonzero(doubtful.any(axis=1))[:20]:
            self._note_vanishing(points[row], points)
        for denominator, typical in self._vanishing.values():  # next to 0/0, doubles lose their digits
            doubtful |= ((np.abs(denominator(points)) < 1e-3 * typical) & inside)[:, None] & ~np.isinf(table)
        for column in np.flatnonzero(doubtful.any(axis=0)):
            rows = np.flatnonzero(doubtful[:, column])
            for row, value in zip(rows, self._in_balls(int(column), points[rows])):
                table[row, column] = value

    def _true_poles(self, column: int, rows: Array, points: Array, table: Array) -> Array:
        """A denominator or a logarithm's argument can cancel to 0 in doubles where it is only small. Such rows get
        their value, which unlike that beside a pole is the same a few doubles away; the others are returned."""
        if not self._may_cancel[column]:
            return rows
        from gmx.formula import balls

        def values_at(group: Array) -> Array:
            with balls.precision(1024):
                program, names = balls.BallProgram(self.nodes[column]), self.space.free_names
                found = (program.at(names, point) for point in group.tolist())
                return np.array([float(x) if x.rel_accuracy_bits() > 50 else np.nan for x in found])

        def are_finite(chosen: Array) -> tuple[Array, Array]:
            here, beside = values_at(points[chosen]), values_at(self._inward(points[chosen], 8 * EPSILON))
            is_finite = np.abs(here - beside) < 1e-3 * np.abs(here)
            return is_finite, np.where(is_finite, here, beside)  # NaN only where nothing is known

        nearest = rows[np.argsort(np.abs(points[rows]).sum(axis=1), kind="stable")]
        if not are_finite(np.union1d(nearest[:3], nearest[:: len(rows) // 3 + 1]))[0].any():
            return rows
        is_finite, here = are_finite(rows[:MOST_MENDED])
        if len(rows) > MOST_MENDED or np.isnan(here).any():
            self._refuse(column, points[rows[np.isnan(here).argmax()]], "loses its digits to cancellation")
        table[rows[is_finite], column] = here[is_finite]
        return rows[~is_finite]

    @cached_property
    def _may_cancel(self) -> list[bool]:
        def is_doubtful(part: Node) -> bool:
            inner = part.args[part.op == "div"] if part.op in ("div", "log", "pow") else None
            return inner is not None and not is_affine(inner, inner.names)

        return [any(map(is_doubtful, walk([node]))) for node in self.nodes]

    def _inward(self, points: Array, share: float) -> Array:
        step = share * np.maximum(np.abs(points), np.minimum(self.space.high - self.space.low, 1))
        return np.where(points + step <= self.space.high, points + step, points - step)

    def _note_vanishing(self, point: Array, others: Array) -> None:
        for node in walk(self.nodes):
            if node.op == "div" and node.args[1] not in self._vanishing and node.args[1].names:
                denominator = Program([node.args[1]], self.space.free_names)
                if denominator(point[None])[0] == 0:
                    sizes = np.abs(denominator(others))
                    self._vanishing[node.args[1]] = denominator, min(float(np.nanmax(sizes)), 1.0) or 1.0

    def _in_balls(self, column: int, points: Array) -> list[float]:
        from gmx.formula import balls

        if len(points) > MOST_MENDED and self.program.overflows(points[0]):
            self._refuse(column, points[0], "overflows")
        names = self.space.free_names
        with balls.precision(1024):
            program = balls.BallProgram(self.nodes[column])

            def at(point: Array, offsets: Array) -> float:
                value = program({n: balls.ball(x) + float(h) for n, x, h in zip(names, point.tolist(), offsets)})
                is_sharp = value.is_finite() and value.rad() <= 1e-14 * max(
                    abs(float(value)), self._typical[column], 1e-50
                )
                return float(value) if is_sharp else np.nan

            def value_at(point: Array) -> float:
                value = at(point, 0 * point)
                if not np.isnan(value):
                    return value
                # First the limit; then a rounding error's distance, for an edge that doubles have just crossed.
                for reach in (2.0**-200, 64 * EPSILON * max(np.abs(point).max(initial=0), EPSILON)):
                    for_limit = [at(point, reach * way) for way in self._ways(point)]
                    values = [value for value in for_limit if not np.isnan(value)]
                    if values and np.ptp(values) <= 1e-6 * max(1, abs(values[0])):
                        return min(values, key=abs)
                    if values and min(map(abs, values)) > 1e30 and not self.finite:
                        return values[0] * np.inf
                is_lost = self.program.overflows(point)
                return self._refuse(column, point, "loses its digits to overflow" if is_lost else "is undefined")

            return [value_at(point) for point in points]

    def _ways(self, point: Array) -> list[Array]:
        slant = 1 + np.arange(len(point)) / 7
        ways = [slant, -slant, *np.eye(len(point)), *-np.eye(len(point))]
        return [np.where(point <= self.space.low, abs(w), np.where(point >= self.space.high, -abs(w), w)) for w in ways]

    def _refuse(self, column: int, point: Array, fault: str) -> float:
        formula = self.formulas[column]
        remedy = (
            "write it in another form" if "digits" in fault else "give the formula a value there with if(test, a, b)"
        )
        place = self.space.describe(point)
        raise SpecError(f"{quoted(formula.text)} {fault} at {place}. Narrow the range, or {remedy}.", formula.mark)
