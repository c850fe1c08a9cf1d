"""The values of users' formulas on a space: mended where doubles fail, and refused where they are undefined."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gmx.arrays import Array, in_chunks, median_size, spread_rows
from gmx.errors import SpecError, quoted
from gmx.formula.calculus import is_affine
from gmx.formula.numeric import Program
from gmx.formula.polynomial import magnitude
from gmx.formula.rounding import SHAKY, rounding_errors
from gmx.formula.tree import Node, walk
from gmx.space.axes import Space
from gmx.space.conditions import Formula
from gmx.space.cusps import hidden_roots, rational_cusps, vanishing_rows
from gmx.space.face_limits import FaceLimits
from gmx.space.guards import guarded
from gmx.space.poles import HiddenPoles, shared_zeros

if TYPE_CHECKING:
    from gmx.space.mending import Mender

MOST_MENDED = 200_000
MOST_SAMPLED = 1000
CANCELS, INFINITE = "loses its digits to cancellation", "is infinite"
LONG = 60  # parts of a formula
SATURATING = ("exp", "expm1", "logistic", "tanh", "atan", "erf", "norm_cdf", "cosh")


class InfiniteValue(SpecError):
    """A formula that must be finite has a pole."""


class Table:
    """Maps points to a column for each formula. At a removable singularity the value is the limit.

    Infinite values are kept unless `finite` is set. Points outside the space's conditions may give NaN. Values are
    accurate beside the formula's usual size, or with `relative` beside their own. Without `hidden_poles`, a pole
    between two doubles is only a very large value.
    """

    def __init__(
        self,
        space: Space,
        formulas: Sequence[Formula],
        finite: bool = False,
        relative: bool = False,
        hidden_poles: bool = True,
    ) -> None:
        self.space, self.formulas, self.finite, self._relative = space, formulas, finite, relative
        self.nodes = [guarded(space, formula.node) for formula in formulas]
        self.program = Program(self.nodes, space.free_names, keeps_nan=True)
        self._cusps = rational_cusps(space, self.nodes)
        self._roots = hidden_roots(space, self.nodes)
        self._poles = HiddenPoles(space, self.nodes if hidden_poles else [])
        self._shared = [shared_zeros(node, space) for node in self.nodes]
        self._vanishing = {
            inner: Program([inner / magnitude(inner) if inner.op in ("add", "sub") else inner], space.free_names)
            for inners in self._shared
            for inner in inners
        }
        self._found = [dict[bytes, float]() for _ in formulas]
        self._examined, self._typical = 0, np.zeros(len(formulas))
        self.is_shaky = False

    def __call__(self, points: Array) -> Array:
        if not self.space.deep or not (is_deep := self.space.is_deep(points)).any():
            return self._at_doubles(points)
        names, table = self.space.free_names, np.empty((len(points), len(self.nodes)))
        table[~is_deep] = self._at_doubles(points[~is_deep]) if not is_deep.all() else 0.0
        for end in self.space.deep:
            rows = end.depths(points[:, names.index(end.name)]) > 0
            table[rows] = np.column_stack([end.values(node, names, points[rows]) for node in self.nodes])
        return table

    def _at_doubles(self, points: Array) -> Array:
        table = self.program.table(points)
        if not self.is_shaky and len(points) > 2 * self._examined:
            self._examine(points, table)
        roots = [(rows, at_zero) for base, at_zero in self._roots if len(rows := vanishing_rows(base, points))]
        if self.is_shaky:
            self._steady(points, table, [rows for rows, _ in roots])
        for axis, place, program in self._cusps:
            if (there := points[:, axis] == place).any():
                table[there] = program.table(points[there])
        for rows, at_zero in roots:
            table[rows] = at_zero.table(points[rows])
        poles = list(self._poles.among(points))
        for rows, column, _ in poles:  # rounding may have carried a point just past the pole
            table[rows[np.isnan(table[rows, column])], column] = 0.0
        if self._vanishing or not np.isfinite(table).all():
            self._mend(points, table)
        for rows, column, value in poles:
            rows = rows[np.isfinite(table[rows, column])]
            if self.finite and self.space.holds(points[rows]).any():
                self._refuse(column, points[rows[0]], INFINITE)
            table[rows, column] = value
        return table

    @property
    def has_shared_zeros(self) -> bool:
        """Then an infinity in plain doubles may stand for 0/0."""
        return any(self._shared)

    def first(self, points: Array) -> Array:
        return self(points)[:, 0]

    def examine(self, points: Array) -> None:
        self._examine(points, self.program.table(points))

    def _examine(self, points: Array, table: Array) -> None:
        """Look for cancellation in each set of points that is much larger than the last: those are the meshes."""
        self._examined = len(points)
        rows = np.arange(len(points))
        if len(rows) > MOST_SAMPLED:
            rows = spread_rows(MOST_SAMPLED, len(rows))
        reach = np.abs(points[rows]).max(axis=1, initial=0.0)
        is_near = reach < max(1e15, reach.max(initial=0.0) / 1e6)  # nodes can crowd at the end of a tail
        for column, values in enumerate(table[rows[is_near] if is_near.any() else rows].T):
            self._typical[column] = 0.0 if self._relative else median_size(values)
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

    def _mender(self, column: int) -> Mender:
        from gmx.space.mending import Mender

        return Mender(self.space, self.nodes[column], self._typical[column])

    def _steady(self, points: Array, table: Array, spared: Sequence[Array] = ()) -> None:
        errors = in_chunks(lambda part: rounding_errors(self.nodes, self.space.free_names, part), points)
        doubts = self._mattering(errors, table)
        for rows in spared:
            doubts[rows] = 0.0
        for column in np.flatnonzero(doubts.any(axis=0)).tolist():
            rows = np.flatnonzero(doubts[:, column])
            if len(rows) > MOST_MENDED:
                self._refuse(column, points[rows[0]], CANCELS)
            values, wide = self._mender(column).steadied(points[rows], table[rows, column], doubts[rows, column])
            table[rows, column] = values
            if wide and not self.nodes[column].jumps:
                self._refuse(column, points[rows[wide[0]]], CANCELS)

    def _mend(self, points: Array, table: Array) -> None:
        inside = self.space.holds(points)
        for column in np.flatnonzero((np.isinf(table) & inside[:, None]).any(axis=0)).tolist():
            rows = self._true_poles(column, np.flatnonzero(np.isinf(table[:, column]) & inside), points, table)
            if self.finite and len(rows):
                self._refuse(column, points[rows[0]], INFINITE)
            table[rows, column] = self._signed(column, points[rows], table[rows, column])
        doubtful = np.isnan(table) & inside[:, None]
        for row in np.flatnonzero(doubtful.any(axis=1))[:20]:
            self._note_vanishing(points[row], points)
        for nearness in self._vanishing.values():  # next to 0/0, doubles may lose their digits
            rows = np.flatnonzero((np.abs(nearness(points)) < 1e-3) & inside)
            if not len(rows):
                continue
            errors = rounding_errors(self.nodes, self.space.free_names, points[rows])
            doubtful[rows] |= ~(errors <= 1e-13 * np.abs(table[rows])) & ~np.isinf(table[rows])
        for column in np.flatnonzero(doubtful.any(axis=0)).tolist():
            rows = np.flatnonzero(doubtful[:, column])
            table[rows, column] = found = self._faces[column](points[rows])
            table[rows[np.isnan(found)], column] = self._known_limits(column, points[rows[np.isnan(found)]])

    @cached_property
    def _faces(self) -> list[FaceLimits]:
        return [FaceLimits(self.space, node) for node in self.nodes]

    def _signed(self, column: int, points: Array, infinities: Array) -> Array:
        """Doubles give 1/0 a sign at random. So it is that of the way in which the values go toward the point, where
        they do so ever faster. A faint pole keeps its own."""
        far, near, nearer = (self.program.table(self.space.inward(points, h))[:, column] for h in (1e-7, 1e-10, 1e-13))
        with np.errstate(invalid="ignore"):
            is_steep = np.abs(nearer - near) > 1.1 * np.abs(near - far) + 1e-13 * np.abs(near)
            return np.where(np.isinf(near), near, np.where(is_steep, np.copysign(np.inf, nearer - near), infinities))

    def _true_poles(self, column: int, rows: Array, points: Array, table: Array) -> Array:
        """Rows that are infinite only by cancellation get their value; the others are returned."""
        if not self._may_cancel[column]:
            return rows
        mender, nearest = self._mender(column), rows[np.argsort(np.abs(points[rows]).sum(axis=1), kind="stable")]
        if not mender.off_poles(points[np.union1d(nearest[:3], nearest[:: len(rows) // 3 + 1])])[0].any():
            return rows
        is_finite, here = mender.off_poles(points[rows[:MOST_MENDED]])
        if len(rows) > MOST_MENDED or np.isnan(here).any():
            self._refuse(column, points[rows[np.isnan(here).argmax()]], CANCELS)
        table[rows[is_finite], column] = here[is_finite]
        return rows[~is_finite]

    @cached_property
    def _may_cancel(self) -> list[bool]:
        def is_doubtful(part: Node) -> bool:
            inner = part.args[part.op == "div"] if part.op in ("div", "log", "pow") else None
            return inner is not None and not is_affine(inner, inner.names)

        return [any(map(is_doubtful, walk([node]))) or bool(own) for node, own in zip(self.nodes, self._shared)]

    def _note_vanishing(self, point: Array, others: Array) -> None:
        for node in walk(self.nodes):
            if node.op == "div" and node.args[1] not in self._vanishing and node.args[1].names:
                denominator = Program([node.args[1]], self.space.free_names)
                if denominator(point[None])[0] == 0:
                    sizes = np.abs(denominator(others))
                    usual = min(float(np.nanmax(sizes)), 1.0) or 1.0
                    self._vanishing[node.args[1]] = Program([node.args[1] / usual], self.space.free_names)

    def _known_limits(self, column: int, points: Array) -> list[float]:
        """A search comes back to the same points many times."""
        known, keys = self._found[column], [point.tobytes() for point in points]
        if len(known) > MOST_MENDED:
            known.clear()
        fresh = {key: row for row, key in enumerate(keys) if key not in known}
        known.update(zip(fresh, self._limits(column, points[list(fresh.values())]) if fresh else ()))
        return [known[key] for key in keys]

    def _limits(self, column: int, points: Array) -> list[float]:
        if len(points) > MOST_MENDED and self.program.overflows(points[0]):
            self._refuse(column, points[0], "overflows")
        values = self._mender(column).limits(points, self.finite)
        if len(values) < len(points):
            is_lost = self.program.overflows(point := points[len(values)])
            self._refuse(column, point, "loses its digits to overflow" if is_lost else "is undefined")
        return values

    def _refuse(self, column: int, point: Array, fault: str) -> None:
        formula = self.formulas[column]
        remedy = (
            "write it in another form" if "digits" in fault else "give the formula a value there with if(test, a, b)"
        )
        place = self.space.describe(point)
        error = InfiniteValue if fault == INFINITE else SpecError
        raise error(f"{quoted(formula.text)} {fault} at {place}. Narrow the range, or {remedy}.", formula.mark)
