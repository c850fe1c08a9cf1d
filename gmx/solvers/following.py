"""Priors that follow the rule. Where the risk jumps at a place that moves with the rule, a rule can slip past the
atoms of any pool. So each rule gets an LP of its own: on shared points, and on points beside its own jumps. That
value is below the rule's worst case, and all but equal to it near the rules that have been tried."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmx.arrays import Array, in_chunks, median_size, spread_rows
from gmx.solvers.exchange import Prior
from gmx.solvers.many_lps import ManyLPs
from gmx.solvers.priors import PriorClass
from gmx.solvers.rows import LARGEST_ENTRY

# (n rules or boxes of them, one a row; points of theta (n or 1, m, t)) -> what broadcasts to (n, m)
Paired = Callable[[Array, Array], Array]
MOST_SHARED, MOST_JUMPS, MOST_ROUNDS, PRIORS = 400, 10, 14, 150
AROUND = np.sort(np.append(0, np.outer([-1, 1], np.geomspace(3e-5, 3, 12))))  # scales from an atom
ACROSS = np.array([-3, -0.1, -0.003, 0.003, 0.1, 3])
SHARES = np.linspace(0, 1, 17)
CHUNK = 256


class Costs(NamedTuple):
    """The `risks` of rules, or their floors on boxes; and `sides`, which change where those jump."""

    risks: Paired
    sides: Paired


def _table(function: Paired, rules: Array, points: Array) -> Array:
    return np.broadcast_to(function(rules, points) if points.shape[1] else 0.0, (len(rules), points.shape[1]))


class Following:
    def __init__(self, priors: PriorClass, at_rules: Costs) -> None:
        self.priors, self.at_rules, self.size, self.unit = priors, at_rules, 0, 1.0
        self._known: Prior | None = None
        self.witnesses: dict[frozenset[bytes], Prior] = {}

    def learn(self, pool: list[Prior], rule: Array) -> None:
        """Share the atoms of the pool, and points around the newest. `rule` is one that later ones will resemble."""
        if pool[-1] is self._known:
            return
        priors, space, self._known = self.priors, self.priors.space, pool[-1]
        mesh = priors.scan.mesh.points[priors.scan.usable]
        mesh = mesh if len(mesh) <= MOST_SHARED else mesh[np.unique(spread_rows(MOST_SHARED // 2, len(mesh)))]
        lines = self._through(pool[-2:], AROUND)
        points = np.vstack([mesh, *(prior.points for prior in (pool[0], *pool[-PRIORS:])), *lines])
        points = np.unique(points[space.holds(points)], axis=0)
        columns, sizes = self._columns(points)
        self._points, self._sizes = points[sizes < np.inf], sizes[sizes < np.inf]
        self._lines = self._points[None] if len(space.free) == 1 else self._through(pool[-PRIORS // 4 :], ACROSS)
        with np.errstate(all="ignore"):
            risks = _table(self.at_rules.risks, rule[None], self._points[None])[0]
            self.size, self.unit = len(risks), median_size(risks[priors.rows.distance(self._points) < 4]) or 1.0
            usual = self._scaled(risks, self._sizes)
            self._lps = ManyLPs(columns[sizes < np.inf], priors.rows.low, priors.rows.high, usual)

    def _through(self, pool: list[Prior], offsets: Array) -> Array:
        """(lines, points, t): along each axis through each atom."""
        space, rows = self.priors.space, self.priors.rows
        atoms = np.unique(np.vstack([prior.points for prior in pool]), axis=0)
        moves = np.eye(len(space.free))[:, None] * (rows.scale + np.abs(atoms - rows.centre))
        return space.snap((atoms[:, None] + offsets[:, None] * moves[:, :, None]).reshape(-1, len(offsets), len(moves)))

    @property
    def is_whole(self) -> bool:
        """Whether the shared points are all that there are."""
        return self.priors.space.size <= self.size

    def _columns(self, points: Array) -> tuple[Array, Array]:
        """Scaled to entries of at most 1. The size is infinite where a point is of no use."""
        is_inside, values = self.priors.space.holds(points), np.zeros((len(points), len(self.priors.rows.low)))
        if is_inside.any():
            values[is_inside] = self.priors.rows(points[is_inside])
        sizes = np.abs(values).max(axis=1)
        sizes = np.where(is_inside & (sizes < LARGEST_ENTRY), sizes, np.inf)
        return np.where(sizes[:, None] < np.inf, values, 0.0) / sizes[:, None], sizes

    def _scaled(self, risks: Array, sizes: Array) -> Array:
        return np.fmax(risks / (self.unit * sizes), -1e30).clip(None, 1e30)

    def values(self, rules: Array) -> Array:
        """A bound under each rule's worst case."""
        return in_chunks(lambda part: self._solved(part, self.at_rules, np.inf)[0], rules, CHUNK)

    def floors(self, boxes: Array, costs: Costs, cutoff: float) -> Array:
        """The same for all the rules in each box, as far as the cutoff. The priors that reach it are `witnesses`."""

        def of_part(part: Array) -> Array:
            values, atoms, weights = self._solved(part, costs, cutoff + 1e-9 * abs(cutoff))
            for row in np.flatnonzero(values >= cutoff):
                prior = Prior(atoms[row, weights[row] > 0], weights[row, weights[row] > 0])
                self.witnesses.setdefault(frozenset(atom.tobytes() for atom in prior.points), prior)
            return values

        return in_chunks(of_part, boxes, CHUNK)

    @np.errstate(all="ignore")
    def _solved(self, rules: Array, costs: Costs, enough: float) -> tuple[Array, Array, Array]:
        """For each rule: the value, and its prior's atoms and weights."""
        self.priors.goal.check_time()
        beside, shared = self._beside_jumps(rules, costs.sides), len(self._points)
        own, sizes = self._columns(beside.reshape(-1, beside.shape[2]))
        sizes = np.hstack([np.broadcast_to(self._sizes, (len(rules), shared)), sizes.reshape(beside.shape[:2])])
        beside = np.where(sizes[:, shared:, None] < np.inf, beside, self._points[0])
        risks = np.hstack([_table(costs.risks, rules, points) for points in (self._points[None], beside)])
        own = own.reshape(*beside.shape[:2], own.shape[1])
        values, used, weights = self._lps.solve(self._scaled(risks, sizes), own, enough / self.unit)
        points = np.vstack([self._points, beside.reshape(-1, beside.shape[2])])
        atoms = points[used + (used >= shared) * beside.shape[1] * np.arange(len(rules))[:, None]]
        return self.unit * values, atoms, weights / np.take_along_axis(sizes, used, 1)

    def _remoteness(self, firsts: Array, lasts: Array) -> Array:
        """Of segments: from the focus on one line, and else from their own atoms."""
        rows = self.priors.rows
        return (
            (1 + rows.distance(lasts)) ** 4 if len(self._lines) == 1 else ((lasts - firsts) / rows.scale).sum(1) + 1e-9
        )

    def _beside_jumps(self, rules: Array, sides: Paired) -> Array:
        """(rules, points, t): a pair of points for each of the jumps that cross the lines, the nearest ones first."""
        space, rows, lines = self.priors.space, self.priors.rows, self._lines
        if self.is_whole:
            return np.empty((len(rules), 0, len(space.free)))
        firsts, lasts = (part.reshape(-1, lines.shape[2]) for part in (lines[:, :-1], lines[:, 1:]))
        heights = _table(sides, rules, lines.reshape(1, -1, lines.shape[2])).reshape(len(rules), len(lines), -1)
        changes = np.fmax(np.abs(np.diff(heights)).reshape(len(rules), -1), 0) / self._remoteness(firsts, lasts)
        if not (count := min(int(np.count_nonzero(changes, axis=1).max()), MOST_JUMPS)):
            return np.empty((len(rules), 0, len(space.free)))
        chosen = np.argpartition(-changes, count - 1, axis=1)[:, :count]
        first, last = firsts[chosen], lasts[chosen]
        least = (first != last) * 1e-11 * np.minimum(rows.scale, last - first)
        for _ in range(MOST_ROUNDS):
            points = first[:, :, None] + SHARES[:, None] * (last - first)[:, :, None]
            points[:, :, -1] = last
            points, width = space.snap(points), last - first
            sampled = _table(sides, rules, points.reshape(len(rules), -1, lines.shape[2])).reshape(points.shape[:3])
            steepest = np.fmax(np.abs(np.diff(sampled)), 0).argmax(axis=2)[..., None, None]
            ends = np.take_along_axis(points, steepest + np.arange(2)[:, None], 2)
            first, last = ends[:, :, 0], ends[:, :, 1]
            clear = least + (least > 0) * 1e-13 * np.abs(first)
            if ((last - first <= clear) | (last - first == width)).all():
                break
        return space.snap(np.hstack([first - clear, last + clear]))
