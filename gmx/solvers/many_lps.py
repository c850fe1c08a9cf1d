"""Thousands of small LPs at once, by the simplex method on arrays. They share their rows and most of their columns.

Each value is that of weights whose miss of the rows is paid for, so it is a lower bound however the pivots went.
"""

from __future__ import annotations

import numpy as np

from gmx.arrays import EPSILON, Array

ELASTIC = 1e8  # the cost of missing a row by 1, where costs are near 1
MOST_PIVOTS = 60


class ManyLPs:
    """Maximize costs @ w over w >= 0 with low <= w @ columns <= high."""

    def __init__(self, columns: Array, low: Array, high: Array) -> None:
        capped, floored = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & (low < high))
        self._rows, self._sides = np.append(capped, floored), np.append(high[capped], low[floored])
        unit, is_open = np.eye(len(self._rows)), (low < high)[self._rows]
        slacks = (unit * np.append(np.ones(len(capped)), -np.ones(len(floored))))[is_open]
        self._columns = np.vstack([unit * np.where(self._sides < 0, -1, 1), slacks, columns[:, self._rows]])
        self._costs = np.append(np.full(len(unit), -ELASTIC), np.zeros(len(slacks)))
        self._start = np.arange(len(unit))

    def start_from(self, costs: Array) -> None:
        """The best basis for these costs of the shared columns is where all later problems begin."""
        own = np.empty((1, 0, len(self._rows)))
        self._start = self._pivoted(np.append(self._costs, costs)[None], own, np.inf, 5 * MOST_PIVOTS)[0][0]

    def solve(self, costs: Array, own: Array, enough: float) -> tuple[Array, Array, Array]:
        """A row of `costs` for each problem: of the shared columns, and then of its `own`. A problem is left once
        its value is `enough`. Gives the values, and the indices and weights of the columns that reach them."""
        costs, own = np.hstack([np.tile(self._costs, (len(costs), 1)), costs]), own[..., self._rows]
        basis, inverse = self._pivoted(costs, own, enough, MOST_PIVOTS)
        columns, paid = self._chosen(own, np.arange(len(costs))[:, None], basis), np.take_along_axis(costs, basis, 1)
        weights = inverse @ self._sides
        weights += np.einsum("nij,nj->ni", inverse, self._sides - np.einsum("ni,nij->nj", weights, columns))
        weights = np.where(basis < len(self._rows), 0.0, weights.clip(0))
        misses = np.abs(self._sides - np.einsum("ni,nij->nj", weights, columns))
        duals = np.abs(np.einsum("ni,nij->nj", paid, inverse)).clip(1)
        found = (weights * (paid - 8 * EPSILON * np.abs(paid))).sum(axis=1) - 4 * (duals * misses).sum(axis=1)
        values, used = np.where(misses.max(axis=1) < 1e-6, np.fmax(found, -np.inf), -np.inf), basis - len(self._costs)
        return values, used.clip(0), np.where(used < 0, 0.0, weights)

    def _chosen(self, own: Array, problems: Array, indices: Array) -> Array:
        shared = len(self._columns)
        columns = self._columns[np.minimum(indices, shared - 1)]
        if own.shape[1]:
            columns = np.where(indices[..., None] < shared, columns, own[problems, np.maximum(indices - shared, 0)])
        return np.asarray(columns)

    def _pivoted(self, costs: Array, own: Array, enough: float, most: int) -> tuple[Array, Array]:
        """Each problem's basis, and the inverse of its columns."""
        basis, shared = np.tile(self._start, (len(costs), 1)), len(self._columns)
        inverse = np.tile(np.linalg.pinv(self._columns[self._start].T, 1e-17), (len(costs), 1, 1))
        live = np.arange(len(costs))
        for _ in range(most):
            each, paid, inverses = np.arange(len(live)), costs[live[:, None], basis[live]], inverse[live]
            duals, gains = np.einsum("ni,nij->nj", paid, inverses), costs[live]
            gains[:, :shared] -= duals @ self._columns.T
            gains[:, shared:] -= np.einsum("nkj,nj->nk", own[live], duals)
            gains[each[:, None], basis[live]] = 0.0
            entering = gains.argmax(axis=1)
            falls = np.einsum("nij,nj->ni", inverses, self._chosen(own, live, entering))
            room = np.where(falls > 1e-10, ((inverses @ self._sides).clip(0) + 1e-15) / falls, np.inf)
            leaving = room.argmin(axis=1)
            goes_on = (gains[each, entering] > 1e-13 * np.abs(duals).max(axis=1)) & (room[each, leaving] < np.inf)
            goes_on &= duals @ self._sides < enough
            if not goes_on.any():
                break
            pivot_rows = inverses[each, leaving] / falls[each, leaving, None]
            inverses -= falls[..., None] * pivot_rows[:, None]
            inverses[each, leaving] = pivot_rows
            live = live[goes_on]
            inverse[live], basis[live, leaving[goes_on]] = inverses[goes_on], entering[goes_on]
        return basis, inverse
