"""The one wrapper around HiGHS: a warm-started LP that grows by columns."""

from typing import NamedTuple

import highspy
import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.solvers.steps import RESCALE, Abandoned

MAGNIFY = 1e3  # HiGHS's feasibility tolerance stops at 1e-10, so it gets a larger right-hand side
COST_CLIP = 1e7
_STATUS = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    "simplex_iteration_limit": 50_000,
    "ipm_iteration_limit": 300,
}
PRIMAL, DUAL = 4, 1


class LPFailure(Abandoned):
    """HiGHS gave no optimum. That says nothing about the problem itself."""


class Optimum(NamedTuple):
    """`residual` is how far the rows miss their ranges at `weights`, recomputed here."""

    weights: Array
    duals: Array
    residual: Array


class ColumnLP:
    """Maximize costs @ x subject to low <= columns.T @ x <= high and 0 <= x <= cap. Entries should be about 1.

    HiGHS is given the costs reduced by the duals already known, and scaled up. It so solves for a correction, and
    its tolerances never limit the accuracy.
    """

    def __init__(self, low: Array, high: Array, cap: float = np.inf, strategy: int = PRIMAL) -> None:
        self.low, self.high, self.cap, self.strategy = low, high, cap, strategy
        self.columns = np.empty((0, len(low)))
        self.duals = np.zeros(len(low))
        self._ranged = np.flatnonzero(low < high)
        self._support = np.empty(0, int)
        self._load()

    def _load(self, **options: object) -> None:
        self._highs = highspy.Highs()
        for name, value in {**_OPTIONS, "simplex_strategy": self.strategy, **options}.items():
            self._check(self._highs.setOptionValue(name, value))
        # A range becomes an equation with a slack column, so that the slack can carry a reduced cost.
        sides = np.where(self.low < self.high, 0.0, self.low) * MAGNIFY
        nothing = np.empty(0, np.int32)
        self._check(self._highs.addRows(len(sides), sides, sides, 0, nothing, nothing, np.empty(0)))
        self._append(-np.eye(len(sides))[self._ranged], self.low[self._ranged], self.high[self._ranged])
        self._append(self.columns, np.zeros(len(self.columns)), np.full(len(self.columns), self.cap))

    @staticmethod
    def _check(status: object) -> None:
        if status == highspy.HighsStatus.kError:
            raise LPFailure("the LP solver refused its data")

    def _append(self, columns: Array, low: Array, high: Array) -> None:
        if len(columns):
            kept = np.abs(columns) > 1e-12
            starts = np.append(0, np.cumsum(kept.sum(axis=1))[:-1]).astype(np.int32)
            rows = np.nonzero(kept)[1].astype(np.int32)
            bounds = low * MAGNIFY, high * MAGNIFY
            costs = np.zeros(len(columns))
            self._check(self._highs.addCols(len(columns), costs, *bounds, len(rows), starts, rows, columns[kept]))

    def add(self, columns: Array) -> None:
        if not np.isfinite(columns).all():
            raise LPFailure("the LP's data are not finite", RESCALE)
        self._append(columns, np.zeros(len(columns)), np.full(len(columns), self.cap))
        self.columns = np.vstack([self.columns, columns])

    def basis(self) -> tuple[list[int], list[int]]:
        """The basic columns, and the rows whose own slack is basic."""
        basis, basic = self._highs.getBasis(), highspy.HighsBasisStatus.kBasic  # getBasicVariables can crash
        parts = (basis.col_status[len(self._ranged) :], basis.row_status) if basis.valid else ([], [])
        columns, rows = ([index for index, status in enumerate(part) if status == basic] for part in parts)
        return columns, rows

    def keep(self, wanted: Array) -> Array:
        """Drop the columns that are neither wanted nor basic. Returns the mask of those that stay."""
        wanted = wanted.copy()
        wanted[self.basis()[0]] = True
        wanted[self._support] = True
        dropped = (np.flatnonzero(~wanted) + len(self._ranged)).astype(np.int32)
        self._check(self._highs.deleteCols(len(dropped), dropped))
        self._support = (np.cumsum(wanted) - 1)[self._support]
        self.columns = self.columns[wanted]
        return wanted

    def solve(self, costs: Array, accuracy: float = 0.0) -> Optimum:
        """Solve until no reduced cost exceeds `accuracy` or its own rounding error."""
        costs = np.clip(costs, -1e300, 1e300)
        weights = slack_state = None
        for _ in range(5):
            reduced = costs - self.columns @ self.duals
            noise = 4 * EPSILON * (np.abs(costs) + np.abs(self.columns) @ np.abs(self.duals))
            reduced[np.abs(reduced) <= noise] = 0.0
            prices = self.duals[self._ranged]
            if weights is None or slack_state is None:
                wrong_prices = np.abs(prices).max(initial=0) * (len(self._support) == 0)
                movable = reduced
            else:
                wrong_prices = np.where(slack_state * prices > 0, 0.0, np.abs(prices)).max(initial=0)
                movable = np.where(weights < self.cap, reduced, -reduced)
            inner = self._support if weights is None else self._support[weights[self._support] < self.cap]
            error = max(movable.max(initial=0), np.abs(reduced[inner]).max(initial=0), wrong_prices)
            if weights is not None and error <= max(accuracy, 4 * EPSILON * np.abs(self.duals).max() * 1e-3):
                break
            scale = error or max(np.abs(reduced).min(initial=1.0), accuracy, 1e-300)
            with np.errstate(over="ignore"):
                scaled = np.clip(np.append(prices, reduced) / scale, -COST_CLIP, COST_CLIP)
            values, corrections = self._run(scaled)
            self.duals = self.duals + scale * corrections
            slacks, weights = values[: len(prices)], np.maximum(values[len(prices) :], 0.0)
            slack_state = 1.0 * (slacks >= self.high[self._ranged] * MAGNIFY)
            slack_state -= slacks <= self.low[self._ranged] * MAGNIFY
            weights = weights / MAGNIFY
            self._support = np.flatnonzero(weights)
        assert weights is not None
        self.duals[np.isinf(np.where(self.duals > 0, self.high, self.low))] = 0.0
        return Optimum(*self._polished(weights))

    def _run(self, costs: Array) -> tuple[Array, Array]:
        other = PRIMAL + DUAL - self.strategy
        for options in (None, {"simplex_strategy": other}, {"simplex_scale_strategy": 2}, {"solver": "ipm"}):
            if options is not None:
                self._load(**options)
            self._check(self._highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), -costs))
            self._highs.run()
            if self._highs.getModelStatus() == _STATUS.kOptimal:
                break
        else:
            self._load()
            raise LPFailure("the LP solver found no optimum")
        solution = self._highs.getSolution()
        for name in options or ():
            self._highs.setOptionValue(name, {**_OPTIONS, "simplex_strategy": self.strategy}[name])
        return np.array(solution.col_value), -np.array(solution.row_dual)

    def _polished(self, weights: Array) -> tuple[Array, Array, Array]:
        """Undo the entries that HiGHS dropped and the infeasibility that it tolerates."""
        columns, support = self.columns[self._support], weights[self._support]

        def miss(x: Array) -> Array:
            rows = x @ columns
            return np.clip(rows, self.low, self.high) - rows

        residual = miss(support)
        if np.abs(residual).max() > 4 * EPSILON:
            rows = support @ columns
            binding = (rows <= self.low + 1e-9) | (rows >= self.high - 1e-9)
            shares = np.linalg.lstsq((columns * support[:, None]).T[binding], residual[binding], rcond=1e-13)[0]
            better = support * np.maximum(1 + shares, 0)
            if np.abs(miss(better)).max() < np.abs(residual).max():
                weights[self._support], residual = better, miss(better)
        return weights, self.duals.copy(), residual
