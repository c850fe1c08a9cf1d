"""The function, the weight and the terms of an approximation, on arrays."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gmx.arrays import Array, in_chunks, spread_rows
from gmx.errors import SpecError
from gmx.formula.tree import ONE, Node, combination
from gmx.problems.approximation.statement import Statement
from gmx.space.guards import guarded
from gmx.space.mesh import Mesh, build_mesh
from gmx.space.table import Table

MOST_CACHED = 20_000_000  # entries of a table of terms on a mesh


class Fit:
    def __init__(self, statement: Statement) -> None:
        self.statement, self.space, self.size = statement, statement.region, len(statement.terms)
        table = partial(Table, self.space, finite=True, relative=statement.error == "relative")
        table = partial(table, hidden_poles=statement.error == "absolute")  # a weight may cancel one
        self._function = table([statement.function]).first
        self._target = table([statement.function, statement.weight])
        self._degrees = None if statement.degrees is None else np.array(statement.degrees, int).reshape(self.size, -1).T
        self._own = table(statement.terms) if self._degrees is None else None
        self._on_mesh: dict[int, tuple[Mesh, Array, Array | None]] = {}
        self._latest = np.empty(0), np.empty(0)

    def _off_zeros(self, points: Array) -> Array:
        """Where the function and all the terms vanish, the relative error is its limit: the value close by."""
        if self.statement.error != "relative":
            return points
        if not np.array_equal(points, self._latest[0]):  # the terms and the function are wanted at the same points
            self._latest = points.copy(), self._moved_off_zeros(points)
        return self._latest[1]

    def _moved_off_zeros(self, points: Array) -> Array:
        sizes = np.abs(points).max(axis=1, keepdims=True, initial=0.0)
        least = np.where(sizes > 0, np.minimum(1e-40, 1e-11 * sizes), 1e-40)
        step = np.where(points == 0, least, 1e-11 * np.abs(points)) * [axis.continuous for axis in self.space.free]
        moved, values = np.where(points + step <= self.space.high, points + step, points - step), self._function(points)
        is_zero = (np.abs(values) <= 1e-3 * np.abs(self._function(moved))) | (values == 0)
        if not is_zero.any():
            return points
        zeros, beside = points[is_zero], self._inside(points[is_zero], moved[is_zero])
        if self._own is None or (np.abs(self._own(zeros)) > 1e-3 * np.abs(self._own(beside))).any():
            self._refuse_zero(zeros[0])
        moved[~is_zero], moved[is_zero] = points[~is_zero], beside
        return moved

    def _inside(self, points: Array, moved: Array) -> Array:
        """At the tip of a cone the limit depends on the direction, so a move that leaves the region is turned toward
        one of its points. Failing that, the point stays."""
        rows = np.flatnonzero(~self.space.holds(moved) & self.space.holds(points))
        lengths, moved[rows] = np.abs(moved - points).max(axis=1, keepdims=True), points[rows]
        for target in self._landmarks if len(rows) else ():
            ways = (target - points[rows]) * [axis.continuous for axis in self.space.free]
            trial = points[rows] + lengths[rows] * ways / np.abs(ways).max(axis=1, keepdims=True, initial=1e-300)
            is_inside = self.space.holds(trial) & ways.any(axis=1)
            moved[rows[is_inside]], rows = trial[is_inside], rows[~is_inside]
        return moved

    @cached_property
    def _landmarks(self) -> Array:
        points = build_mesh(self.space).points
        return points[spread_rows(12, len(points))]

    def _refuse_zero(self, point: Array) -> None:
        raise SpecError(
            f"the function is 0 near {self.space.describe(point)}, or too small for doubles, so its relative error has "
            "no bound. Use the absolute error, a narrower region, or terms that vanish there too.",
            self.statement.weight.mark,
        )

    def target(self, points: Array) -> Array:
        if self.statement.error != "relative":
            return self._target(points)
        values = self._function(points := self._off_zeros(points))
        if not (np.abs(values) > 1e-300).all():
            return self._target(points)  # raises the error that names the point
        return np.column_stack([values, 1 / np.abs(values)])

    def _chebyshev(self, axis: int, x: Array) -> Array:
        assert self._degrees is not None
        low, high = self.space.low[axis], self.space.high[axis]
        return chebvander((x - (low + high) / 2) / ((high - low) / 2), self._degrees[axis].max())

    def terms(self, points: Array) -> Array:
        if self._own:
            return self._own(self._off_zeros(points))
        assert self._degrees is not None
        table = np.ones((self.size, len(points)))
        for axis, degrees in enumerate(self._degrees):
            table *= self._chebyshev(axis, points[:, axis]).T[degrees]
        return table.T

    def errors_on(self, mesh: Mesh, coefficients: Array) -> Array:
        if id(mesh) not in self._on_mesh:
            self._on_mesh = dict(list(self._on_mesh.items())[-2:])
            is_cached = self._own and len(mesh.points) * self.size <= MOST_CACHED
            self._on_mesh[id(mesh)] = (
                mesh,
                self._checked_target(mesh.points),
                self.terms(mesh.points) if is_cached else None,
            )
        _, target, table = self._on_mesh[id(mesh)]
        if table is not None:
            fitted = table @ coefficients
        elif self._own or not mesh.lines:
            fitted = in_chunks(lambda part: self.terms(part) @ coefficients, mesh.points, 4096)
        else:
            fitted = mesh.gather(self._on_grid(mesh, coefficients), self.terms(mesh.seeds) @ coefficients)
        errors = np.subtract(target[:, 0], fitted, out=fitted)
        return errors if self.statement.weight.node is ONE else errors * target[:, 1]

    def _checked_target(self, points: Array) -> Array:
        target, statement = self.target(points), self.statement
        if statement.error == "weighted":
            weighted = replace(statement.function, node=statement.weight.node * statement.function.node)
            Table(self.space, [weighted], finite=True)(points)  # raises the error that names a pole
        if (
            self.statement.error == "relative"
            and target[:, 0].min() < 0 < target[:, 0].max()
            and self.space.size == np.inf
        ):
            nearest = np.abs(target[:, 0]).argmin()
            sizes = np.abs(self.terms(points)).max(axis=1) if self._own else np.ones(len(points))
            if sizes[nearest] > 0.2 * np.median(sizes):
                self._refuse_zero(points[nearest])
        return target

    def _on_grid(self, mesh: Mesh, coefficients: Array) -> Array:
        """On a product grid, a polynomial is one small matrix product for each axis."""
        assert self._degrees is not None
        values = np.zeros(self._degrees.max(axis=1) + 1)
        values[tuple(self._degrees)] = coefficients
        for axis, line in enumerate(mesh.lines):
            values = np.tensordot(values, self._chebyshev(axis, line.nodes), (0, 1))
        return values.ravel()

    def error_formula(self, coefficients: Array) -> Node:
        fitted = combination(coefficients.tolist(), (term.node for term in self.statement.terms))
        return guarded(self.space, self.statement.weight.node * (self.statement.function.node - fitted))

    def exact_errors(self, points: Array, coefficients: Array) -> Array:
        from gmx.formula import balls

        with balls.precision(200):
            program = balls.BallProgram(self.error_formula(coefficients))
            return np.array([float(program.at(self.space.free_names, x)) for x in points.tolist()])

    def are_spanned_by(self, used: Array, points: Array) -> bool:
        """Whether the other terms truly depend on these, and not just as far as doubles can tell."""
        if len(used) in (self.size, self.space.size):
            return True
        from flint import arb_mat

        from gmx.formula import balls

        rest = np.setdiff1d(np.arange(self.size), used)
        with balls.precision(400):
            programs = [balls.BallProgram(guarded(self.space, term.node)) for term in self.statement.terms]
            at = [
                {axis.name: balls.constant(axis.exact(x)) for axis, x in zip(self.space.free, point)}
                for point in points.tolist()
            ]
            own, others = (arb_mat([[programs[j](x) for j in group] for x in at]) for group in (used, rest))
            if len(used):
                others -= own * (own.transpose() * own).solve(own.transpose() * others, nonstop=True)
            return all(entry.contains(0) and entry.is_finite() for entry in others.entries())
