"""The revised simplex method beyond doubles: in exact rationals, or in floating point of any precision."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from flint import arb, arb_mat, ctx, fmpq, fmpq_mat

from gmx.solvers.steps import Abandoned, Goal

Number = Any  # an fmpq or an arb
Key = Hashable


def as_float(value: Number) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


class PivotLP:
    """Maximize costs @ x subject to columns @ x = sides and x >= 0. The basis starts with artificial columns (None)."""

    def __init__(self, sides: Sequence[Number], exact: bool, goal: Goal) -> None:
        self.exact, self.goal, self.size = exact, goal, len(sides)
        self.number = fmpq if exact else arb
        self.tiny = fmpq(0) if exact else arb(2) ** (-ctx.prec * 2 // 3)
        self.sides = self._matrix([[side] for side in sides])
        self.columns: dict[Key, list[Number]] = {}
        self.basis: list[Key | None] = [None] * self.size
        self._runners_up: list[Key] = []
        signs = [-1 if side < 0 else 1 for side in sides]
        self.inverse = self._matrix([[sign * (i == j) for j in range(self.size)] for i, sign in enumerate(signs)])

    def _matrix(self, rows: list[list[Number]]) -> Any:
        return fmpq_mat(rows) if self.exact else arb_mat(rows).mid()

    def _rounded(self, value: Any) -> Any:
        return value if self.exact else value.mid()

    def start_from(self, basis: Sequence[Key]) -> None:
        self.basis = list(basis)
        self.inverse = self._rounded(self._matrix([self.columns[key] for key in basis]).transpose().inv())

    def try_basis(self, columns: Mapping[Key, list[Number]], artificial_rows: Sequence[int]) -> None:
        """Start from it if it is exactly feasible."""
        units = [[int(index == row) for index in range(self.size)] for row in artificial_rows]
        if len(columns) + len(units) != self.size or not (matrix := self._matrix([*columns.values(), *units])).det():
            return
        masses = ((inverse := matrix.transpose().inv()) * self.sides).entries()
        if all(mass >= 0 for mass in masses) and not any(masses[len(columns) :]):
            self.basis, self.inverse = [*columns, *[None] * len(units)], inverse
            self.columns |= columns

    def masses(self) -> list[Number]:
        return list(self._rounded(self.inverse * self.sides).entries())

    @property
    def is_feasible(self) -> bool:
        return all(key is not None or mass <= self.tiny for key, mass in zip(self.basis, self.masses()))

    def duals(self, cost: Callable[[Key | None], Number]) -> Any:
        return self._rounded(self._matrix([[cost(key) for key in self.basis]]) * self.inverse)

    def keep(self, wanted: Mapping[Key, list[Number]]) -> None:
        """Make these the columns, beside the basic ones and those that nearly were."""
        self.columns = {key: self.columns[key] for key in (*self.basis, *self._runners_up) if key is not None} | dict(
            wanted
        )

    def improve(self, cost: Callable[[Key | None], Number], in_phase_one: bool) -> int:
        """Pivot to the optimum over the columns in hand, by steepest edge as measured at the start. Bland's rule
        takes over while the pivots make no progress. Returns their number."""
        keys = list(self.columns)
        table, costs = (
            self._matrix([self.columns[key] for key in keys]).transpose(),
            self._matrix([[cost(key) for key in keys]]),
        )
        floor = self.tiny * max(map(abs, costs.entries()))
        lengths, idle = [1.0] * len(keys), 0
        for pivots in range(200 * (self.size + len(keys))):
            self.goal.check_time()
            if pivots % max(self.size // 2, 4) == 0:
                rows = self._rounded(self.inverse * table).transpose().tolist()
                lengths = [min(math.hypot(1.0, *map(as_float, row)), 1e300) for row in rows]
            gains = self._rounded(costs - self.duals(cost) * table).entries()
            rising = [j for j, gain in enumerate(gains) if gain > floor + self.tiny and keys[j] not in self.basis]
            if not rising:
                ranked = sorted(range(len(keys)), key=lambda j: -as_float(gains[j]))
                self._runners_up = [] if self.exact else [keys[j] for j in ranked[: 3 * self.size]]
                return pivots
            entering = rising[0] if idle > 2 * self.size else max(rising, key=lambda j: as_float(gains[j]) / lengths[j])
            idle = 0 if self._pivot(keys[entering], keys, in_phase_one) else idle + 1
        raise Abandoned("the pivots do not end")

    def _pivot(self, entering: Key, order: list[Key], in_phase_one: bool) -> bool:
        direction = self._rounded(self.inverse * self._matrix([[entry] for entry in self.columns[entering]])).entries()
        least = self.tiny * max(map(abs, direction))
        ratios = []
        for row, (key, mass, rate) in enumerate(zip(self.basis, self.masses(), direction)):
            if key is None and not in_phase_one and abs(rate) > least:  # an artificial column must stay at zero
                ratios.append((self.number(0), -1, row))
            elif rate > least:
                ratios.append(
                    (self._rounded(max(mass, self.number(0)) / rate), -1 if key is None else order.index(key), row)
                )
        if not ratios:
            raise Abandoned("the precision in use does not suffice")
        step, _, row = min(ratios)
        shares = self._matrix([[(rate - int(index == row)) / direction[row]] for index, rate in enumerate(direction)])
        pivot_row = self._matrix([[self.inverse[row, j] for j in range(self.size)]])
        self.inverse = self._rounded(self.inverse - shares * pivot_row)
        self.basis[row] = entering
        return bool(step > 0)
