"""The outer minimum. Each prior's Bayes risk bounds every rule from below, so the pool's upper envelope does too.

A rule is a pair (kind, y), the paper's (k, y). This module searches families whose y is one number or none, with
the elimination of section 4.1: the envelope only grows, so a kind's old bound stands until it is the lowest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gmx.arrays import Array, largest
from gmx.solvers.exchange import Prior
from gmx.solvers.steps import Goal
from gmx.space.refine import zoom

# (kinds (K,), y (K or 1, G, d), atoms (m, t)) -> the risks (K, G, m)
Risks = Callable[[Array, Array, Array], Array]
LEEWAY = 0.5  # of the gap
BLOCK = 60_000  # risks computed at a time
CLOSER = 12  # nodes across a dip
FITTED = np.cos(np.linspace(0, np.pi, 9))
TO_POWERS = np.linalg.inv(np.vander(FITTED, increasing=True))


class Pool:
    """`shares` has a row for each of the distinct `atoms`, and a column of weights for each prior."""

    def __init__(self, priors: list[Prior]) -> None:
        self.priors = priors
        atoms = np.vstack([prior.points for prior in priors])
        first_seen: dict[bytes, int] = {}
        repeats = [first_seen.setdefault(atom.tobytes(), row) for row, atom in enumerate(atoms)]
        distinct = np.array(list(first_seen.values()))
        self.atoms, self._index = atoms[distinct], np.searchsorted(distinct, repeats)
        self._weights = np.concatenate([prior.weights for prior in priors])
        self._starts = np.cumsum([0] + [len(prior.weights) for prior in priors[:-1]])
        self.shares = np.zeros((len(distinct), len(priors)))
        np.add.at(
            self.shares,
            (self._index, np.repeat(np.arange(len(priors)), [len(prior.weights) for prior in priors])),
            self._weights,
        )
        self.penalties = np.array([prior.penalty for prior in priors])

    def __len__(self) -> int:
        return len(self.priors)

    def bayes(self, risks: Risks, kinds: Array, y: Array) -> Array:
        """Each prior's Bayes risk, on a last axis."""
        return np.moveaxis(self._in_blocks(risks, kinds, y, self._means), 0, -1)

    def envelope(self, risks: Risks, kinds: Array, y: Array) -> Array:
        return self._in_blocks(risks, kinds, y, lambda table: np.fmax.reduce(self._means(table), initial=-np.inf))

    def _in_blocks(self, risks: Risks, kinds: Array, y: Array, reduced: Callable[[Array], Array]) -> Array:
        if len(y) == 1:  # what the kinds share at a y is worked out once, so they stay together
            size = max(1, BLOCK // (len(kinds) * len(self.atoms)))
            blocks = (risks(kinds, y[:, at : at + size], self.atoms) for at in range(0, y.shape[1], size))
            return np.concatenate(list(map(reduced, blocks)), axis=-1)
        size = max(1, BLOCK // (y.shape[1] * len(self.atoms)))
        parts = (slice(at, at + size) for at in range(0, len(kinds), size))
        return np.concatenate([reduced(risks(kinds[part], y[part], self.atoms)) for part in parts], axis=-2)

    def _means(self, table: Array) -> Array:
        """The priors come first, since numpy is slow to reduce over a short last axis."""
        table, shape = table.reshape(-1, table.shape[-1]).T, table.shape[:-1]
        with np.errstate(invalid="ignore", over="ignore"):
            means = self.shares.T @ table
            if np.isnan(means).any():  # an infinite risk, times another prior's zero weight
                means = np.add.reduceat(table[self._index] * self._weights[:, None], self._starts)
        means -= self.penalties[:, None]
        return means.reshape(-1, *shape)

    def grain(self, risks: Risks, rule: Rule, low: Array, high: Array, continuous: Array) -> float:
        """How much lower the envelope can be between the doubles around a rule. Its slopes are taken a few doubles
        away, so that a jump does not count."""
        steps = np.multiply.outer([[2, 4], [-2, -4]], np.diag(np.spacing(rule.y) * continuous))
        points = np.clip(rule.y + steps, low, high).reshape(1, -1, len(rule.y))
        values = self.envelope(risks, np.array([rule.kind]), points).reshape(steps.shape[:3])
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num(np.abs(values[:, 1] - values[:, 0]), posinf=0.0)
        return float(np.minimum(slopes.max(axis=0), 1e3 * slopes.min(axis=0)).sum() / 4)


class Rule(NamedTuple):
    kind: int
    y: Array


class Choice(NamedTuple):
    """The rule to try next and its envelope; a lower bound on all rules; and how many kinds may still be best.
    Where one `mixed` prior gives that bound by itself, it is listed in all the coordinates of theta."""

    rule: Rule
    value: float
    lower: float
    left: int
    mixed: Prior | None = None


class RuleSearch(Protocol):
    def best(self, pool: Pool, upper: float, accuracy: float, thorough: bool) -> Choice: ...


@dataclass(frozen=True)
class Line:
    """The values of y to scan: `nodes(kinds)` has a row for each kind, or one for all.

    A thorough search scans `fine_nodes(pool)` instead. `lattice` is the spacing and rounding of a discrete y.
    """

    nodes: Callable[[Array], Array]
    fine_nodes: Callable[[Pool], Callable[[Array], Array]] | None = None
    lattice: tuple[float, Callable[[Array], Array]] | None = None


class Cells(NamedTuple):
    """Intervals of y that may hold a dip: each one's row among the kinds, and its lowest node so far."""

    owner: Array
    left: Array
    right: Array
    y: Array
    values: Array

    @staticmethod
    def around(owner: Array, nodes: Array, table: Array, rows: Array, columns: Array) -> Cells:
        left, right = nodes[rows, np.maximum(columns - 1, 0)], nodes[rows, np.minimum(columns + 1, nodes.shape[1] - 1)]
        return Cells(owner, left, right, nodes[rows, columns], table[rows, columns])


class LineSearch:
    """`floors` are bounds known beforehand. `implied(kinds, pool, accuracy)` may bound other kinds through these.

    Where a thorough search will follow, the ones before it refine their dips on polynomials, which is quicker.
    """

    def __init__(
        self,
        risks: Risks,
        floors: Array,
        line: Line | None,
        goal: Goal,
        implied: Callable[[Array, Pool, float], Array] | None = None,
    ) -> None:
        self.risks, self.floors, self.line, self.goal, self.implied = risks, floors, line, goal, implied
        self._restart(line.nodes if line else None)
        self._last, self._is_rough, self._is_thorough = 0, False, False

    def _restart(self, nodes: Callable[[Array], Array] | None) -> None:
        self.nodes = nodes
        self.bounds = self.floors.astype(float)
        self._seen = np.zeros(len(self.floors), int)
        self._table = np.zeros((len(self.floors), nodes(np.zeros(1, int)).shape[1] if nodes else 1))

    def forget(self, kinds: Array) -> None:
        """Before another pool is used. The bounds still hold."""
        self._seen[kinds] = 0

    def best(self, pool: Pool, upper: float, accuracy: float, thorough: bool) -> Choice:
        if thorough and self.line and self.line.fine_nodes:
            self._restart(self.line.fine_nodes(pool))
        has_two_passes = bool(self.line and self.line.fine_nodes and not self.line.lattice)
        self._is_rough, self._is_thorough = has_two_passes and not thorough, has_two_passes and thorough
        fresh = np.zeros(len(self.bounds), bool)
        value, rule, leeway = np.inf, None, 0.0
        batch, size = np.array([self._last]), 24
        while len(batch):
            self.goal.check_time()
            fresh[batch] = True
            if self.implied and rule is not None:
                self.bounds = np.maximum(self.bounds, self.implied(batch, pool, accuracy))
                batch = batch[self.bounds[batch] < value - accuracy]
            if len(batch):
                values, y = self.minimize(batch, pool, accuracy, min(value, upper) - leeway if rule else np.inf)
                if rule is None or values.min() < value:
                    value, rule = float(values.min()), Rule(int(batch[values.argmin()]), y[values.argmin()])
            # While the gap is wide, a kind that could do only a little better is left at its bound.
            leeway = LEEWAY * (upper - value) if value < upper < np.inf and not thorough else 0.0
            stale = np.flatnonzero(~fresh & (self.bounds < min(value, upper + accuracy) - max(accuracy, leeway)))
            if self.implied:
                batch = stale[np.unique(np.linspace(0, len(stale) - 1, min(len(stale), 12)).round().astype(int))]
            else:
                batch, size = stale[largest(-self.bounds[stale], size)], min(size * 6, 20_000)
        assert rule is not None
        self._last = rule.kind
        lower = float(min(self.bounds.min(), value))
        if self.line and self.nodes and not self.line.lattice:
            ends = self.nodes(np.array([rule.kind]))[0, [0, -1]]
            lower = min(lower, value - pool.grain(self.risks, rule, ends[0], ends[1], np.ones(1)))
        return Choice(rule, value, lower, max(1, int((self.bounds <= upper).sum())))

    def minimize(
        self, kinds: Array, pool: Pool, accuracy: float, cutoff: float, each: bool = False
    ) -> tuple[Array, Array]:
        """The least envelope of each kind, and its y; updates `bounds`. Unless `each`, only the best is exact."""
        nodes = self.nodes(kinds) if self.nodes else np.zeros((1, 1))
        table, optimistic = self._scan(kinds, nodes, pool, cutoff)
        nodes = np.broadcast_to(nodes, table.shape)
        rows, first = np.arange(len(kinds)), table.argmin(axis=1)
        values = np.where(self._seen[kinds] == len(pool), table[rows, first], np.inf)
        y = nodes[rows, first]
        if self.line is None:
            self.bounds[kinds] = np.maximum(self.bounds[kinds], table[:, 0])
            return values, np.empty((len(kinds), 0))
        cutoff = values[:, None] if each else min(cutoff, values.min())  # type: ignore[assignment]
        owner, index = np.nonzero((optimistic <= cutoff) & (optimistic < np.inf) & (values < np.inf)[:, None])
        cells, optimistic[owner, index] = Cells.around(owner, nodes, table, owner, index), np.inf
        bounds = np.minimum(optimistic.min(axis=1), table.min(axis=1))
        for _ in range(2):
            if self._is_thorough and len(cells.owner):
                cells, cutoff = self._closer(pool, kinds, cells, cutoff, bounds)
        owner, left, right = cells[:3]
        fitted = self._fitted(pool, kinds[owner], left, right, accuracy) if self._is_rough and len(owner) else None
        samples = 7 if len(owner) > 8 else 13 if len(owner) > 2 else 25  # a round has a cost of its own
        dips = zoom(
            fitted or (lambda which, x: -pool.envelope(self.risks, kinds[owner[which]], x[:, :, None])),
            left,
            right,
            accuracy,
            -np.inf if each else -float(cutoff),
            start=(cells.y, -cells.values),
            lattice=self.line.lattice,
            samples=33 if fitted else samples,
            only_best=not each,
            past_plateaus=True,
        )
        np.minimum.at(bounds, owner, -dips.values - dips.slack - (accuracy / 4 if fitted else 0.0))
        self.bounds[kinds] = np.maximum(self.bounds[kinds], bounds)
        for dip in np.argsort(dips.values, kind="stable"):
            if -dips.values[dip] <= values[owner[dip]]:
                values[owner[dip]], y[owner[dip]] = -dips.values[dip], dips.points[dip]
        return values, y[:, None]

    def _closer(self, pool: Pool, kinds: Array, cells: Cells, cutoff: float, bounds: Array) -> tuple[Cells, float]:
        """One cell may hold several dips. Gives those that may reach the cutoff; the others go into `bounds`."""
        x = np.sort(np.column_stack([np.linspace(cells.left, cells.right, CLOSER, axis=1), cells.y]), axis=1)
        heights = pool.envelope(self.risks, kinds[cells.owner], x[:, :, None])
        floors, cutoff = _dip_bounds(heights, x), min(cutoff, heights.min())
        np.minimum.at(bounds, cells.owner, np.where(floors <= cutoff, np.inf, floors).min(axis=1))
        rows, columns = np.nonzero(floors <= cutoff)
        return Cells.around(cells.owner[rows], x, heights, rows, columns), cutoff

    def _fitted(
        self, pool: Pool, kinds: Array, left: Array, right: Array, accuracy: float
    ) -> Callable[[Array, Array], Array] | None:
        """Minus the envelope on each interval, from a polynomial through each Bayes risk; None unless those fit."""
        centre, radius = (left + right)[:, None] / 2, (right - left)[:, None] / 2
        bayes = pool.bayes(self.risks, kinds, (centre + radius * FITTED)[:, :, None])
        with np.errstate(all="ignore"):
            powers = TO_POWERS @ bayes
        if not (radius.all() and np.abs(powers[:, -2:]).max() <= 100 * accuracy):
            return None

        def heights(rows: Array, x: Array) -> Array:
            terms = np.vander(((x - centre[rows]) / radius[rows]).ravel(), len(FITTED), True).reshape(*x.shape, -1)
            return -(powers[rows].transpose(0, 2, 1) @ terms.transpose(0, 2, 1)).max(axis=1)

        return heights

    def _scan(self, kinds: Array, nodes: Array, pool: Pool, cutoff: float) -> tuple[Array, Array]:
        """Bring the kinds' envelopes on the nodes up to date, leaving off where one is beaten. Successive priors are
        much alike, so every third comes first, from the newest back."""
        table = np.where(self._seen[kinds, None] > 0, self._table[kinds], -np.inf)
        optimistic = np.empty_like(table)
        rows, count = np.arange(len(kinds)), 2 if table.size > 4000 else len(pool)
        unseen = np.arange(min(int(self._seen[kinds].min()), len(pool) - 1), len(pool))[::-1]
        waiting = [pool.priors[index] for index in unseen[np.argsort(np.arange(len(unseen)) % 3, kind="stable")]]
        while len(rows) and waiting:
            part, waiting, count = Pool(waiting[:count]), waiting[count:], 2 * count
            at = nodes if len(nodes) == 1 else nodes[rows]
            table[rows] = np.maximum(table[rows], part.envelope(self.risks, kinds[rows], at[:, :, None]))
            optimistic[rows] = _dip_bounds(table[rows], at, self._is_thorough)
            if waiting:
                rows = rows[optimistic[rows].min(axis=1) <= cutoff]
        self._table[kinds], self._seen[kinds[rows]] = table, len(pool)
        return table, optimistic


def _dip_bounds(table: Array, nodes: Array, on_slopes: bool = False) -> Array:
    """At each local minimum of a row, how low a convex function could dip beside it; infinite elsewhere. A dip can
    also hide `on_slopes`, where one has suddenly levelled off."""
    if table.shape[1] == 1:
        return table.copy()
    with np.errstate(all="ignore"):
        rises = np.diff(table, axis=1)
        rises[np.isnan(rises)] = 0.0
        edge = np.ones((len(table), 1), bool)
        is_dip = np.hstack([edge, rises < 0]) & np.hstack([rises >= 0, edge])
        is_dip[:, 1:-1] |= (rises[:, :-1] == 0) & (rises[:, 1:] > 0)  # a valley can lie at either edge of a plateau
        gaps = np.diff(nodes, axis=1)
        uneven = np.fmin(np.fmax(gaps[:, 1:] / gaps[:, :-1], 0.25), 4)
        size = np.abs(rises)
        inner = np.maximum(size[:, :-1] * uneven, size[:, 1:] / uneven)
        slack = np.hstack([size[:, :2].sum(axis=1, keepdims=True), inner, size[:, -2:].sum(axis=1, keepdims=True)])
        if on_slopes:
            gentler = np.minimum(size[:, :-1] * uneven, size[:, 1:] / uneven)
            is_dip[:, 1:-1] |= (3 * gentler < inner) & (inner < np.abs(table[:, 1:-1]))
        return np.where(is_dip & (table < np.inf), np.where(np.isfinite(table), table - 1.5 * slack, table), np.inf)
