"""Best uniform approximation as a linear semi-infinite program: section 4 of Reemtsen (1991).

x is the coefficients, then the error. A cut's tag is the sign of the error at its point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from gmx.arrays import EPSILON, Array, spread_rows
from gmx.formula.tree import Node, call
from gmx.solvers.cuts import CutLoop, LinearCuts, Relaxed, Solution, Violations
from gmx.solvers.refinement import Settings, solve_on_grids
from gmx.solvers.steps import Goal, Step
from gmx.space.mesh import Mesh
from gmx.space.search import clouds, search


class Fit(Protocol):
    """`target` gives the function and the error's weight, as two columns; `terms` a column for each term."""

    size: int

    def target(self, points: Array) -> Array: ...

    def terms(self, points: Array) -> Array: ...

    def errors_on(self, mesh: Mesh, coefficients: Array) -> Array: ...

    def error_formula(self, coefficients: Array) -> Node: ...

    def exact_errors(self, points: Array, coefficients: Array) -> Array: ...


def independent_rows(table: Array, floor: float = 1e-13) -> Array:
    """Rows that span the others, chosen greedily by what each adds."""
    rest, chosen = table.copy(), list[int]()
    lengths = np.einsum("ij,ij->i", rest, rest)
    least = floor**2 * lengths.max(initial=0.0)
    while len(chosen) < min(table.shape) and lengths.max() > least:
        chosen.append(best := int(lengths.argmax()))
        rest -= np.outer(rest @ rest[best], rest[best] / lengths[best])
        lengths = np.einsum("ij,ij->i", rest, rest)
    return np.array(chosen, int)


class Chebyshev:
    """Moves are in a basis that is orthonormal on a sample of the region. `used` are the terms that doubles can
    tell apart there."""

    def __init__(self, fit: Fit, mesh_for: Callable[[bool], Mesh]) -> None:
        self.fit, self.mesh_for = fit, mesh_for
        everywhere = mesh_for(False).points
        rows = spread_rows(max(8 * fit.size, 400), len(everywhere))
        sample = everywhere[np.unique(rows)] if len(everywhere) > len(rows) else everywhere
        values, weights = fit.target(sample).T
        table = fit.terms(sample) * weights[:, None]
        if len(sample) < len(everywhere) and len(independent_rows(table.T / _lengths(table)[:, None], 1e-6)) < fit.size:
            sample = everywhere[:: max(1, len(everywhere) * fit.size // 3_000_000)]  # some term is local, or dependent
            values, weights = fit.target(sample).T
            table = fit.terms(sample) * weights[:, None]
        lengths = _lengths(table)
        self.used = np.sort(independent_rows(table.T / lengths[:, None]))
        basis, triangle = np.linalg.qr(table[:, self.used] / lengths[self.used])
        self.condition = float(np.linalg.cond(triangle)) if len(self.used) else 1.0
        scale = np.abs(basis).max(initial=0.0) or 1.0
        self.steps = np.zeros((fit.size + 1, len(self.used) + 1))
        self.steps[self.used, :-1], self.steps[-1, -1] = (
            np.linalg.inv(triangle) / lengths[self.used, None] / scale,
            1.0,
        )
        self.gradient = np.eye(len(self.used) + 1)[-1]
        self.spanning = sample[independent_rows(basis)]
        self.start = self.steps @ np.append(scale * basis.T @ (values * weights), 0.0)
        heights = np.abs(values * weights)
        is_endless = not mesh_for(False).space.bounded  # then the far tail is no measure of rounding
        near = 1e3 * float(np.quantile(heights, 0.25)) if is_endless else 0.0
        self.height = min(float(heights.max()), near or np.inf)
        first = self.spanning if len(self.spanning) else sample[:1]
        self.first_cuts = np.vstack([np.column_stack([np.full(len(first), sign), first]) for sign in (1.0, -1.0)])

    def objective(self, x: Array) -> float:
        return float(x[-1])

    def errors(self, x: Array, points: Array) -> Array:
        values, weights = self.fit.target(points).T
        return weights * (values - self.fit.terms(points) @ x[:-1])

    def excess(self, x: Array, cuts: Array) -> Array:
        return cuts[:, 0] * self.errors(x, cuts[:, 1:]) - x[-1]

    def rows(self, cuts: Array) -> Array:
        weights = cuts[:, 0] * self.fit.target(cuts[:, 1:])[:, 1]
        return np.column_stack([self.fit.terms(cuts[:, 1:]) * weights[:, None], np.ones(len(cuts))]) @ self.steps

    def rounding(self, x: Array, cuts: Array) -> Array:
        values, weights = self.fit.target(cuts[:, 1:]).T
        sums = np.abs(values) + np.abs(self.fit.terms(cuts[:, 1:])) @ np.abs(x[:-1])
        return 1.5 * EPSILON * (np.abs(weights) * sums + self.condition * abs(x[-1]))

    def leeway(self, x: Array) -> Array:
        return np.full(len(self.gradient), abs(x[-1]))

    def violations(self, x: Array, accuracy: float, thorough: bool, active: Array, weights: Array) -> Violations:
        mesh = self.mesh_for(thorough)
        sizes = np.abs(self.fit.errors_on(mesh, x[:-1]))
        most = (6 if thorough else 2) * len(x) + 30
        peaks = search(
            lambda at: np.abs(self.errors(x, at)),
            mesh,
            sizes,
            accuracy,
            x[-1],
            most,
            active[:, 1:] if thorough else None,
            thorough,
            lambda: call("abs", self.fit.error_formula(x[:-1])),
        )
        points = peaks.points[(peaks.values > x[-1]) | (np.arange(len(peaks.values)) == 0)]
        if len(mesh.space.free) > 1 and len(points) < len(x) and peaks.ceiling < 1.01 * x[-1]:
            spans = np.minimum(mesh.space.high - mesh.space.low, 1 + np.abs(points)) / 8
            points = np.vstack([points, clouds(mesh, active[:, 1:], weights, points, spans)])
        return Violations(
            np.column_stack([np.where(self.errors(x, points) < 0, -1.0, 1.0), points]), peaks.ceiling - x[-1]
        )

    def on_grid(self, x: Array, grid: Mesh, floor: float) -> tuple[Array, Array]:
        errors = self.fit.errors_on(grid, x[:-1])
        rows = np.flatnonzero(np.abs(errors) - x[-1] >= floor)
        return np.column_stack([np.where(errors[rows] < 0, -1.0, 1.0), grid.points[rows]]), np.abs(errors[rows]) - x[-1]


def _lengths(table: Array) -> Array:
    return np.abs(table).max(axis=0, initial=0.0).clip(1e-300)


class ChebyshevLoop(CutLoop):
    """Any coefficients are feasible once the error is raised to their true maximum. Where the optimum may not be
    unique, the next point is the one nearest the last, since a vertex would leap about the optimal set."""

    program: Chebyshev

    def __init__(self, program: Chebyshev, goal: Goal, is_unique: bool, is_spanned: bool) -> None:
        super().__init__(program, goal)
        self.finite, self.x = LinearCuts(program, program.first_cuts), program.start
        self.lower, self.noise = 0.0, 200 * EPSILON * program.height
        self._is_unique, self._is_spanned = is_unique, is_spanned
        self._active = program.first_cuts[:0], np.empty(0)
        self._rounds, self._margin = 0, 0.0

    @property
    def count(self) -> int:
        return len(self.finite.cuts)

    def offer(self, x: Array, thorough: bool) -> Violations:
        gap = min(self.upper - self.lower, self.upper if self.upper < np.inf else self.program.height)
        accuracy = max(
            0.05 * self.aim,
            0.0 if thorough else 1e-4 * gap * gap / max(self.upper, 1e-300) if self.upper < np.inf else 1e-9 * gap,
        )
        found = self.program.violations(x, accuracy, thorough, *self._active)
        upper = x[-1] + found.ceiling + max(self.program.rounding(x, found.cuts).max(initial=0.0), self._margin)
        if upper < self.upper or x is self.best:
            self.best, self.upper = x, upper
        return found

    def advance(self) -> bool:
        if self.best is None:
            self.finite.add(self.offer(self.x, False).cuts)
        relaxed = self.finite.solve(self.x, 1e-3 * self.aim)
        self._active, self._rounds = (relaxed.cuts, relaxed.weights), self._rounds + 1
        self._raise_lower(relaxed)
        x = relaxed.x
        if not self._is_unique or self._rounds > 12:
            level = x[-1] + max(0.3 * self.aim, 0.003 * min(self.upper - x[-1], x[-1]))
            near = self.finite.nearest(np.append(self.x[:-1], level), level)
            x = x if near is None else near
        self.x = x
        self.finite.prune(x, 0)
        is_open = self.finite.add(self.offer(x, self.thorough).cuts) > 0 or x[-1] > relaxed.x[-1] + 0.31 * self.aim
        if self.upper <= self.noise:
            self.lower = 0.0
        return is_open

    def _raise_lower(self, relaxed: Relaxed) -> None:
        lower = relaxed.lower - self._margin if self._is_spanned else 0.0
        self.bound_below(replace(relaxed, lower=max(lower, 0.0)))

    def recheck(self) -> None:
        assert self.best is not None
        before = self.upper
        self._measure_rounding(self.best)
        self.finite.add(self.offer(self.best, True).cuts)
        self.thorough |= self.upper > before + 0.5 * self.aim

    def _measure_rounding(self, x: Array) -> None:
        """A formula can lose more digits than its size suggests. Where that could matter, compare with balls."""
        if self._margin or self.relaxed is None:
            return
        self._margin = 0.01 * self.goal.allowed(self.upper, self.upper)
        space = self.program.mesh_for(False).space
        if self._margin < 1e-11 * self.program.height * np.nan_to_num(
            np.abs(space.high) / (space.high - space.low), nan=1.0
        ).max(initial=1.0):
            points = self.relaxed.cuts[:: max(1, len(self.relaxed.cuts) // 24), 1:]
            misses = np.abs(self.program.fit.exact_errors(points, x[:-1]) - self.program.errors(x, points))
            self._margin = 2 * float(np.nan_to_num(misses).max(initial=0.0)) or 1e-300
        self._margin = min(self._margin, self.upper)
        counted = float(self.relaxed.weights @ self.program.rounding(x, self.relaxed.cuts))
        self.lower = max(self.lower - max(self._margin - counted, 0.0), 0.0)

    def on_grids(self, grids: Iterable[Mesh], settings: Settings) -> Iterator[Step[Solution]]:
        """Algorithm 4.1. If the finest grid leaves a gap, the exchange closes it."""
        kept = self.program.first_cuts
        for grid, relaxed, x in solve_on_grids(self, self.finite, self.x, grids, self.program.on_grid, settings, kept):
            self._active, self.x = (relaxed.cuts, relaxed.weights), x
            self._raise_lower(relaxed)
            self.offer(x, False)
            yield self.step("grid " + " x ".join(map(str, grid.shape)))
        yield from self.steps()
