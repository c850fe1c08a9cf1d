"""Thousands of small LPs at once, by the simplex method on arrays. They share their rows and most of their columns.

Each value is that of weights whose miss of the rows is paid for, so it is a lower bound however the pivots went.
"""

from __future__ import annotations

import numpy as np

from gmx.arrays import EPSILON, Array

MOST_PIVOTS = 60
LEAST_PIVOT, LARGEST_INVERSE = 1e-10, 1e10


class ManyLPs:
    """Maximize costs @ w over w >= 0 with low <= w @ columns <= high. Each row has an artificial column, and each
    inequality a slack; those come first. All problems begin at the best basis for the `usual` costs."""

    def __init__(self, columns: Array, low: Array, high: Array, usual: Array) -> None:
        capped, floored = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & (low < high))
        self._rows, self._sides = np.append(capped, floored), np.append(high[capped], low[floored])
        unit, is_open = np.eye(len(self._rows)), (low < high)[self._rows]
        slacks = (unit * np.append(np.ones(len(capped)), -np.ones(len(floored))))[is_open]
        self._columns = np.vstack([unit * np.where(self._sides < 0, -1, 1), slacks, columns[:, self._rows]])
        self._added, self._start, none = len(unit) + len(slacks), np.arange(len(unit)), np.empty((1, 0, len(unit)))
        for costs in (-1.0 * (np.arange(len(self._columns)) < len(unit)), np.pad(usual, (self._added, 0))):
            self._start = self._pivoted(costs[None], none, np.inf, 5 * MOST_PIVOTS)[0][0]

    def solve(self, costs: Array, own: Array, enough: float) -> tuple[Array, Array, Array]:
        """A row of `costs` for each problem: of the shared columns, and then of its `own`. A problem is left once
        its value is `enough`. Gives the values, and the indices and weights of the columns that reach them."""
        costs, own = np.pad(costs, ((0, 0), (self._added, 0))), own[..., self._rows]
        basis, inverse = self._pivoted(costs, own, enough, MOST_PIVOTS)
        columns, paid = self._chosen(own, np.arange(len(costs))[:, None], basis), np.take_along_axis(costs, basis, 1)
        weights = inverse @ self._sides
        for _ in range(2):
            weights += np.einsum("nij,nj->ni", inverse, self._sides - np.einsum("ni,nij->nj", weights, columns))
        weights = np.where(basis < len(self._rows), 0.0, weights.clip(0))
        misses = np.abs(self._sides - np.einsum("ni,nij->nj", weights, columns))
        duals = np.abs(np.einsum("ni,nij->nj", paid, inverse)).clip(1)
        found = (weights * (paid - 8 * EPSILON * np.abs(paid))).sum(axis=1) - 4 * (duals * misses).sum(axis=1)
        values, used = np.where(misses.max(axis=1) < 1e-4, np.fmax(found, -np.inf), -np.inf), basis - self._added
        return values, used.clip(0), np.where(used < 0, 0.0, weights)

    def _chosen(self, own: Array, problems: Array, indices: Array) -> Array:
        shared = len(self._columns)
        columns = self._columns[np.minimum(indices, shared - 1)]
        if own.shape[1]:
            columns = np.where(indices[..., None] < shared, columns, own[problems, np.maximum(indices - shared, 0)])
        return np.asarray(columns)

    def _pivoted(self, costs: Array, own: Array, enough: float, most: int) -> tuple[Array, Array]:
        """Each problem's basis, and the inverse of its columns. A column that would spoil that inverse is barred, and
        an artificial one that has lost its weight gets none again."""
        basis, shared = np.tile(self._start, (len(costs), 1)), len(self._columns)
        inverse = np.tile(np.linalg.pinv(self._columns[self._start].T, 1e-17), (len(costs), 1, 1))
        live, offered = np.arange(len(costs)), costs.copy()
        offered[:, : len(self._rows)] = -np.inf
        for _ in range(most):
            each, paid, inverses = np.arange(len(live)), costs[live[:, None], basis[live]], inverse[live]
            duals, gains, weights = np.einsum("ni,nij->nj", paid, inverses), offered[live], inverses @ self._sides
            gains[:, :shared] -= duals @ self._columns.T
            gains[:, shared:] -= np.einsum("nkj,nj->nk", own[live], duals)
            gains[each[:, None], basis[live]] = 0.0
            column = self._chosen(own, live, entering := gains.argmax(axis=1))
            falls = np.einsum("nij,nj->ni", inverses, column)
            blocks = np.where((basis[live] < len(self._rows)) & (weights < 1e-9), np.abs(falls), falls)
            room = np.where(blocks > LEAST_PIVOT, (weights.clip(0) + 1e-15) / blocks, np.inf)
            leaving = room.argmin(axis=1)
            goes_on = (gains[each, entering] > 1e-13 * np.abs(duals * column).sum(axis=1) + 1e-15) & (
                duals @ self._sides < enough
            )
            if not goes_on.any():
                break
            pivot_rows = inverses[each, leaving] / falls[each, leaving, None]
            inverses -= falls[..., None] * pivot_rows[:, None]
            inverses[each, leaving] = pivot_rows
            is_sound = (room[each, leaving] < np.inf) & (np.abs(inverses).max(axis=(1, 2)) < LARGEST_INVERSE)
            offered[live[~is_sound], entering[~is_sound]], moves = -np.inf, goes_on & is_sound
            inverse[live[moves]], basis[live[moves], leaving[moves]] = inverses[moves], entering[moves]
            live = live[goes_on]
        return basis, inverse
