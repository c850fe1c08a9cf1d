"""The constraints of a semi-infinite program as cuts. A cut's tag is its constraint's number; past the last
constraint, tags stand for the ends of the variables' box."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from gmx.arrays import EPSILON, Array, median_size, spread_rows
from gmx.clock import keep_time
from gmx.solvers.cuts import Violations
from gmx.solvers.indexed import Indexed
from gmx.space.mesh import Mesh
from gmx.space.search import clouds, search

ROUNDING = 4 * EPSILON


class Constraints:
    """All of them, with the box. `scales` are the variables' units; `reach` is where an infinite end is cut off."""

    def __init__(self, indexed: Sequence[Indexed], rigid: Sequence[bool], low: Array, high: Array, x: Array) -> None:
        self.indexed, self.true_low, self.true_high = indexed, low, high
        self.width = 1 + max((len(each.space.free) for each in indexed), default=0)
        self.rigid = np.array([*rigid, *[True] * (2 * len(low))])
        self.samples = [self._sample(each, x) for each in indexed]
        self.rescale(x, np.ones(len(x)))
        self.confine(np.inf)

    @staticmethod
    def _sample(each: Indexed, x: Array) -> Array:
        points = each.mesh(x, False).points
        reach = np.abs(points).max(axis=1, initial=0.0)
        moderate = points[reach <= 100 * np.quantile(reach, 0.4)] if len(points) else points
        count = max(2 * len(x) + 5, 5 ** points.shape[1])
        rows = np.append(spread_rows(count, len(moderate)), [0, len(moderate) - 1])
        if each.is_linear and len(moderate):  # the units come from the sample, so it has each term's greatest size
            rows = np.append(rows, np.nan_to_num(np.abs(each.table(0 * x, moderate)), posinf=0.0).argmax(axis=0))
        return each.trusted(x, moderate[np.unique(rows)]) if len(moderate) else moderate

    def rescale(self, x: Array, scales: Array) -> None:
        self.scales = scales
        for each, sample in zip(self.indexed, self.samples):
            each.floor, table = 0.0, each.table(x, sample)
            lengths = each.lengths(table, x, scales)
            floor = 1e-100 * min(median_size(lengths), 1e50) if each.is_linear else 1e-9 * lengths.max(initial=0.0)
            each.floor = floor or np.abs(table[:, 0]).max(initial=0.0) or 1.0

    @contextmanager
    def in_units_of(self, x: Array) -> Iterator[None]:
        """Meanwhile a cut's excess is a share of its own terms at x."""
        scales = self.scales
        self.rescale(x, np.abs(x) + 1e-200 * scales)
        try:
            yield
        finally:
            self.rescale(0 * x, scales)

    def without_traces(self, x: Array) -> Array:
        """With 0 for each variable that matters only far out on an unbounded region."""
        if all(each.space.bounded for each in self.indexed):
            return x.copy()
        is_slight = (self.true_low <= 0) & (self.true_high >= 0)
        for each, sample in zip(self.indexed, self.samples):
            terms = np.abs(each.table(0 * x, sample) * np.append(1, x))
            is_slight &= (terms[:, 1:] <= 1e-20 * terms.sum(axis=1, keepdims=True)).all(axis=0)
        return np.where(is_slight, 0.0, x)

    def confine(self, reach: Array | float) -> None:
        centre = np.clip(0, self.true_low, self.true_high)
        self.low = np.maximum(self.true_low, centre - reach * self.scales)
        self.high = np.minimum(self.true_high, centre + reach * self.scales)

    def cuts_at(self, tag: int, points: Array) -> Array:
        return np.column_stack(
            [np.full(len(points), float(tag)), points, np.zeros((len(points), self.width - 1 - points.shape[1]))]
        )

    @property
    def box_cuts(self) -> Array:
        return np.vstack([self.cuts_at(tag, np.empty((1, 0))) for tag in range(len(self.indexed), len(self.rigid))])

    @property
    def first_cuts(self) -> Array:
        return np.vstack([self.box_cuts[:0], *(self.cuts_at(tag, sample) for tag, sample in enumerate(self.samples))])

    def groups(self, cuts: Array) -> Iterator[tuple[Array, Indexed, Array]]:
        for tag in np.unique(cuts[cuts[:, 0] < len(self.indexed), 0]):
            rows, each = np.flatnonzero(cuts[:, 0] == tag), self.indexed[int(tag)]
            yield rows, each, cuts[rows, 1 : 1 + len(each.space.free)]

    def terms(self, x: Array, cuts: Array) -> Array:
        """Each cut's constraint at x, and its gradient in x."""
        table = np.zeros((len(cuts), 1 + len(x)))
        for rows, each, points in self.groups(cuts):
            table[rows] = each.table(x, points)
        rows = np.flatnonzero(cuts[:, 0] >= len(self.indexed))
        index, is_high = np.divmod(cuts[rows, 0].astype(int) - len(self.indexed), 2)
        table[rows, 0] = np.where(is_high, x[index] - self.high[index], self.low[index] - x[index])
        table[rows, 1 + index] = 2 * is_high - 1
        return table

    def table(self, x: Array, cuts: Array) -> tuple[Array, Array]:
        """Each cut's excess and its gradient in x, and the length by which its constraint was divided."""
        table = self.terms(x, cuts)
        lengths = np.abs(table[:, 1:]) @ self.scales
        for rows, each, _ in self.groups(cuts):
            lengths[rows] = each.lengths(table[rows], x, self.scales)
        return table / lengths[:, None], lengths

    def size_near(self, x: Array, cuts: Array, weights: Array) -> float:
        """What the terms of these cuts, and of the points around them, are worth to the objective."""
        sizes, spans = np.zeros(len(cuts)), np.append(1, np.abs(x))
        for rows, each, points in self.groups(cuts):
            step = 0.01 * np.minimum(each.space.high - each.space.low, 1 + np.abs(points))
            around = (each.table(0 * x, each.space.snap(points + way * step)) for way in (0, 1, -1))
            here, *beside = (np.abs(table) @ spans for table in around)
            sample = self.samples[int(cuts[rows[0], 0])]
            terms, excess = np.abs(each.table(0 * x, sample)) @ spans, each.table(x, sample)[:, 0]
            here = np.fmax(here, terms[np.abs(excess) <= 1e-9 * terms].max(initial=0.0))  # an exact fit binds all over
            sizes[rows] = np.fmax(here, np.fmin(np.fmax(*beside), 1e3 * np.fmin(*beside)))
        return float(np.nan_to_num(weights / self.table(x, cuts)[1] @ sizes))

    def blur(self, x: Array, cuts: Array, weights: Array) -> float:
        """What the rounding errors of these cuts are worth to the objective."""
        prices = weights / self.table(x, cuts)[1]
        return float(np.nan_to_num(sum(prices[rows] @ each.errors(x, at) for rows, each, at in self.groups(cuts))))

    def is_artificial(self, cuts: Array) -> Array:
        ends = np.column_stack([self.low > self.true_low, self.high < self.true_high]).ravel()
        return np.append(np.zeros(len(self.indexed), bool), ends)[cuts[:, 0].astype(int)]

    def excess(self, x: Array, cuts: Array) -> Array:
        return self.table(x, cuts)[0][:, 0]

    def breaks_by_rounding(self, x: Array, cuts: Array) -> bool:
        """Whether x breaks an inequality by less than the search can see."""
        return any(
            each.is_broken(x, cuts[cuts[:, 0] == tag, 1 : 1 + len(each.space.free)])
            for tag, each in enumerate(self.indexed)
            if not self.rigid[tag]
        )

    def rounding(self, x: Array, cuts: Array) -> Array:
        table = self.table(x, cuts)[0]
        return ROUNDING * (np.abs(table[:, 0]) + 2 * np.abs(table[:, 1:]) @ np.abs(x))

    def _beyond_rounding(self, each: Indexed, x: Array, size: float, rigid: bool, points: Array) -> Array:
        keep_time()
        table = each.table(x, points)
        own = 2 * np.abs(table[:, 1:]) @ np.abs(x)
        forgiven = ROUNDING * (own + size)
        if not each.is_linear and len(rows := np.flatnonzero(np.abs(table[:, 0]) < 1e6 * ROUNDING * size)):
            # The terms may be vast elsewhere on the region, which forgives nothing here.
            forgiven[rows] = np.fmin(
                forgiven[rows], 1e3**rigid * (ROUNDING * own[rows] + 4 * each.errors(x, points[rows]))
            )
        return np.nan_to_num((table[:, 0] - forgiven) / each.lengths(table, x, self.scales), nan=-np.inf, posinf=1e300)

    def violations(self, x: Array, accuracy: float, thorough: bool, active: Array, weights: Array) -> Violations:
        found, ceiling = [self.box_cuts[:0]], -np.inf
        for tag, (each, sample) in enumerate(zip(self.indexed, self.samples)):
            mesh, own = each.mesh(x, thorough), active[:, 0] == tag
            terms = np.abs(each.table(x, sample)[:, 1:]) @ np.abs(x)
            size = terms.max(initial=0.0) * (1e3 if self.rigid[tag] else not each.is_linear)
            atoms = active[own, 1 : 1 + len(each.space.free)]
            peaks = search(
                partial(self._beyond_rounding, each, x, size, self.rigid[tag]),
                mesh,
                None,
                accuracy,
                0.0,
                3 * len(x) + (100 if thorough else 12),
                atoms if thorough else None,
                thorough,
                partial(each.excess_formula, x, sample, self.scales),
            )
            rising, ceiling = peaks.points[peaks.values > 0], max(ceiling, peaks.ceiling)
            if thorough and len(probes := each.beside_zero()):
                rising = np.vstack([rising, probes[self._beyond_rounding(each, x, size, self.rigid[tag], probes) > 0]])
            spans = np.minimum(mesh.space.high - mesh.space.low, 1 + np.abs(rising)) / 3
            points = np.vstack([rising, clouds(mesh, atoms, weights[own], rising, spans)])
            found.append(self.cuts_at(tag, each.trusted(x, points)))
        return Violations(np.vstack(found), ceiling)

    def on_grid(self, x: Array, grids: Sequence[Mesh], floor: float) -> tuple[Array, Array]:
        pairs = enumerate(zip(self.indexed, grids))
        cuts = np.vstack([self.cuts_at(tag, each.trusted(x, grid.points)) for tag, (each, grid) in pairs])
        excess = self.excess(x, cuts)
        return cuts[excess >= floor], excess[excess >= floor]
