"""What interval arithmetic says of some functions on many boxes at once, for branch and bound."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.formula.calculus import derivative
from gmx.formula.functions import FUNCTIONS, UNKNOWN
from gmx.formula.intervals import enclose_all
from gmx.formula.numeric import Program
from gmx.formula.stable import without_overflow
from gmx.formula.tree import Node, walk

HUGE = 1e120  # stands for infinity, so that a weight or a width of 0 cancels it
VAST = 1e100  # what may have come from it


class Enclosure(NamedTuple):
    """A row for each box and a column for each function. The slopes have a last axis for the variables."""

    floors: Array
    at_centres: Array
    least_slopes: Array
    greatest_slopes: Array

    @staticmethod
    def joined(parts: Sequence[Enclosure]) -> Enclosure:
        return Enclosure(*(np.concatenate(columns, axis=1) for columns in zip(*parts)))

    def take(self, rows: Array) -> Enclosure:
        return Enclosure(*(part[rows] for part in self))

    def _by_slopes(self, back: Array, forth: Array) -> Array:
        falls = np.minimum(self.least_slopes * forth[:, None], -self.greatest_slopes * back[:, None])
        return self.at_centres + falls.sum(axis=2)

    def tightened(self, back: Array, forth: Array) -> Enclosure:
        """By the mean value theorem, for boxes that reach so far back and forth from their centres."""
        return self._replace(floors=np.fmax(self.floors, self._by_slopes(back, forth)))

    def lagrangian(self, levels: Array, back: Array, forth: Array, is_at_end: Array) -> tuple[Array, Array]:
        """Where several functions bind, each alone falls across a box, but a mixture of their excesses over the
        levels does not. Gives its floor and its weights. Toward an end of the region it may well fall."""
        excesses, widths = self.at_centres - levels, (back + forth) * np.where(is_at_end, 1e-3, 0.5)
        weights = _multipliers(excesses, (self.least_slopes + self.greatest_slopes) / 2 * widths[:, None])
        mixed = (np.einsum("nk,nk...->n...", weights, part)[:, None] for part in self._replace(at_centres=excesses))
        return Enclosure(*mixed)._by_slopes(back, forth)[:, 0], weights

    def narrowed(self, levels: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """A function that rises along a side passes its level within a known distance of that side's start."""
        floors = np.where(self.floors > -VAST, self.floors, -np.inf)
        room = (levels - floors + 1e3 * EPSILON * np.abs(floors))[..., None] + 1e-200
        up, down = ((room / np.maximum(rise, 0)).min(axis=1) for rise in (self.least_slopes, -self.greatest_slopes))
        return np.fmax(low, high - down - 4 * EPSILON * abs(high)), np.fmin(high, low + up + 4 * EPSILON * abs(low))

    def doubts(self, levels: Array, widths: Array) -> Array:
        """How much each side adds to the doubt whether the functions pass their levels; 1 for the most."""
        least, greatest = self.least_slopes, self.greatest_slopes
        is_endless = greatest - least > VAST
        doubts = ~is_endless * (greatest - least + 0.02 * np.abs(greatest + least)) * widths[:, None]
        doubts = doubts / (doubts.sum(axis=2) + np.maximum(levels - self.at_centres, 0) + 1e-300)[..., None]
        doubts = np.where(is_endless, 1.0, doubts / np.where(is_endless.any(axis=2, keepdims=True), 10, 1)).max(axis=1)
        return doubts / doubts.max(axis=1, keepdims=True)


class Sums:
    """Functions of `names`. Each is a formula's sum over some `points` of its other variables, weighted by a column
    of `shares`, less an offset. Slopes are taken in the `moving` names."""

    def __init__(
        self,
        formula: Node,
        names: Sequence[str],
        moving: Sequence[str],
        points: Mapping[str, Array],
        shares: Array,
        offsets: Array | float = 0.0,
    ) -> None:
        formula = without_overflow(formula)
        self.formula, self.names, self.points, self.shares, self.offsets = formula, names, points, shares, offsets
        self._slopes = [derivative(formula, name) for name in moving]
        self._steps = [_without_slope(formula, name) for name in moving]
        self._program = Program([formula], [*names, *points], plain=True)
        parts = [node for node in walk([formula, *self._slopes]) if node.args and node.names]
        self.has_waves = any(node.op in ("sin", "cos") and not node.names.isdisjoint(moving) for node in parts)
        self.parts = len(parts) + 2 * len(moving)
        self.work = sum(1 if node.names.isdisjoint(points) else len(shares) for node in parts)
        self.work += (10 + 4 * shares.shape[1]) * len(moving)

    @staticmethod
    def of(formula: Node, names: Sequence[str]) -> Sums:
        """The formula itself."""
        return Sums(formula, names, names, {}, np.ones((1, 1)))

    def _summed(self, values: Array, rows: int, unknown: float) -> Array:
        """Where a sum has no value, or a term too large for one, it is `unknown` or HUGE."""
        values = np.broadcast_to(values, (rows, len(self.shares)))
        with np.errstate(all="ignore"):
            sums = values @ self.shares
            if not np.isfinite(sums).all():
                sums, is_used = np.where(np.isfinite(values), values, 0.0) @ self.shares, 1.0 * (self.shares > 0)
                for end in (np.inf, -np.inf, np.nan):
                    sums += np.where((np.isnan(values) if end != end else values == end) @ is_used > 0, end, 0.0)
        return np.clip(np.where(np.isnan(sums), unknown, sums), -HUGE, HUGE)

    def values(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self._program.run([*points.T[:, :, None], *self.points.values()])[0]
        return self._summed(values, len(points), HUGE) - self.offsets

    def enclose(self, low: Array, high: Array, centres: Array) -> Enclosure:
        box = dict(zip(self.names, zip(low.T[:, :, None], high.T[:, :, None])))
        ranges = enclose_all([self.formula, *self._slopes], box | {name: (x, x) for name, x in self.points.items()})
        values, least, greatest = self.values(centres), [], []
        is_unknown = (np.abs(values) > VAST)[..., None]
        for slope, steps in zip(self._slopes, self._steps):
            jumps = np.asarray(sum((ranges[step][0] != ranges[step][1] for step in steps), 0)) > 0
            least.append(self._summed(np.where(jumps, -HUGE, ranges[slope][0]), len(low), -HUGE))
            greatest.append(self._summed(np.where(jumps, HUGE, ranges[slope][1]), len(low), HUGE))
        return Enclosure(
            self._summed(ranges[self.formula][0], len(low), -HUGE) - self.offsets,
            values,
            np.where(is_unknown, -(HUGE**1.3), np.stack(least, axis=2)),
            np.where(is_unknown, HUGE**1.3, np.stack(greatest, axis=2)),
        )


def _without_slope(formula: Node, name: str) -> list[Node]:
    """The parts whose change with this variable no derivative shows."""

    return [
        node
        for node in walk([formula])
        if node.args and node.op != "if"  # whose test is such a part itself
        if any(
            name in arg.names and slope in ("0", UNKNOWN) for slope, arg in zip(FUNCTIONS[node.op].slopes, node.args)
        )
    ]


def _multipliers(excesses: Array, changes: Array) -> Array:
    """For each box, weights of the functions under which their `changes` across it nearly cancel, and that favour
    those of greatest excess. These are Lagrange multipliers by least squares; any others would be valid too."""
    sizes = np.abs(changes).sum(axis=2) + 1e-9 * np.abs(excesses) + 1e-100
    count = min(excesses.shape[1], 2 * changes.shape[2] + 2)
    boxes, kept = np.arange(len(sizes))[:, None], np.argpartition(-excesses / sizes, count - 1, axis=1)[:, :count]
    heights, changes = (excesses / sizes)[boxes, kept], (changes / sizes[..., None])[boxes, kept]
    products, costs = changes @ changes.transpose(0, 2, 1), np.minimum(heights, 0) ** 2 / 10 + 1e-11
    for _ in range(3):
        weights = np.linalg.solve(products + costs[..., None] * np.eye(count), np.ones((*costs.shape, 1)))[..., 0]
        costs = np.where(weights < 0, 1e9, costs)
    found = np.zeros(sizes.shape)
    found[boxes, kept] = np.maximum(weights, 0) / sizes[boxes, kept]
    return found / (found.sum(axis=1, keepdims=True) + 1e-300)
