"""Interval branch and bound: is there a point at which the objectives are below a cutoff and the constraints hold?

Descents from many starts can miss a valley. This drops the boxes that cannot hold one, until none is left or a fixed
amount of work is done. Work is counted and not timed, so that the same problem gives the same result.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gmx.arrays import Array, largest
from gmx.space.boxes import Boxes, Region
from gmx.space.floors import VAST, Enclosure, Sums

WORK = 8e6  # parts of formulas, times the boxes and points at which they are enclosed
OVERHEAD = 800  # of one part, in boxes
ROUNDS = 50  # that the work should allow
MORE, MORE_AFTER_A_MISS = 4, 15
MOST_STARTS = 30
NEARLY = 1e-3  # a floor this near a claim comes from the boxes around the best point


class Open(NamedTuple):
    """Boxes that may hold a point, with the objectives' floor on each and the greatest excess at its centre."""

    boxes: Boxes
    centres: Array
    floors: Array
    excesses: Array

    def take(self, rows: Array) -> Open:
        return Open(self.boxes.take(rows), *(part[rows] for part in self[1:]))  # type: ignore[index]

    def joined(self, other: Open) -> Open:
        boxes = Boxes(*map(np.concatenate, zip(self.boxes, other.boxes)))
        return Open(boxes, *map(np.concatenate, zip(self[1:], other[1:])))

    def start(self, row: int) -> tuple[int, Array]:
        return int(self.boxes.kinds[row]), self.centres[row]


class Branching:
    """The caller sets the functions, descends from each of the `starts`, and says what it has `found`.

    The functions take a kind's row and then the axes. They may only grow from one search to the next, since `floor`
    keeps the best bound on the objectives that any has shown.
    """

    def __init__(self, region: Region) -> None:
        self.region, self.objectives, self.constraints = region, list[Sums](), list[Sums]()
        self.floor, self.cutoff, self._work = -np.inf, np.inf, 0.0
        self.has_missed = self._has_seen_below = False
        self._boxes_left: int | None = None  # by the last search; None unless it ran to its end

    def found(self, cutoff: float, aim: float) -> None:
        """Where the descents have missed one valley there may be more, so the search is given more work."""
        self.has_missed |= cutoff < self.cutoff - 10 * aim < VAST / 2
        self.cutoff = min(self.cutoff, cutoff)

    def starts(
        self, cutoff: float, check_time: Callable[[], None] = lambda: None, is_brief: bool = False
    ) -> Iterator[tuple[int, Array]]:
        """A kind's number and a point."""
        self.cutoff, self._work, self._boxes_left, given = min(cutoff, VAST), 0.0, None, 0
        left = new = self._assessed(self.region.whole())
        at_points = np.inf
        while len(left.floors) and self._work < (WORK if is_brief else self._allowed(left)):
            check_time()
            is_below, is_point = new.excesses < 0, new.boxes.are_points
            self._has_seen_below |= bool(is_below.any())
            at_points = min(at_points, new.floors[is_below & is_point].min(initial=np.inf))
            if given < MOST_STARTS and len(rows := np.flatnonzero(is_below | is_point & (given < MOST_STARTS / 6))):
                given += 1
                yield new.start(rows[new.excesses[rows].argmin()])
            left = left.take((left.floors < self.cutoff) & ~left.boxes.are_points)
            if count := (is_chosen := self._chosen(left)).sum():
                times = int(np.clip(np.log2(min(self._batch, 512) / count), 2, 8))
                new = self._assessed(self.region.halved(left.boxes.take(is_chosen), times))
                left = left.take(~is_chosen).joined(new)
        self.floor = max(self.floor, float(left.floors.min(initial=min(self.cutoff, at_points))))
        self._boxes_left = len(left.floors)
        for values in (left.floors, left.excesses):
            yield from map(left.start, largest(-values, 1))

    def upheld(self, claim: float, upper: float, is_closed: bool) -> tuple[float, dict[str, bool]]:
        """What stands of a searched bound; and if all does, whether the boxes show it. Descents are believed only if
        they have nearly closed the gap, and if they were caught out on the way, only where the boxes nearly agree."""
        if self.floor < claim and self._boxes_left is None and (self.has_missed or not is_closed):
            deque(self.starts(claim, is_brief=not is_closed), 0)
        least = claim - NEARLY * abs(claim)
        if self._boxes_left == 0 and self.floor >= least:
            return min(claim, self.floor), {"exhaustive": True}
        is_believed = is_closed or (upper - claim <= claim - least and not self._has_seen_below)
        if self.floor >= claim or (is_believed and (not self.has_missed or self.floor >= least)):
            return claim, {"exhaustive": bool(self.floor >= claim)}
        return self.floor if self.floor > -VAST / 2 else -np.inf, {}

    def _allowed(self, left: Open) -> float:
        """More for waves, which have many valleys, and where the floor has come within sight of the cutoff."""
        gap = (self.cutoff - left.floors.min()) / (abs(self.cutoff) + 1e-300)
        is_worth_more = gap > NEARLY and (gap < 1 or any(sums.has_waves for sums in self.objectives + self.constraints))
        return WORK * (MORE_AFTER_A_MISS if self.has_missed else MORE if is_worth_more else 1)

    @property
    def _batch(self) -> int:
        each = sum(sums.work for sums in (*self.objectives, *self.constraints))
        return int(np.clip(max(WORK, self._work) / ROUNDS / each, 128, 8192))

    def _chosen(self, left: Open) -> Array:
        """The lowest floors. Vast boxes can have those for ever, so the best few of each depth are taken too."""
        count, is_chosen = self._batch // 4, np.zeros(len(left.floors), bool)
        is_chosen[largest(-left.floors, count // 2)] = True
        for values in (left.floors, left.excesses):
            order = np.lexsort((values, left.boxes.depths))
            depths = left.boxes.depths[order]
            ranks = np.arange(len(order)) - np.searchsorted(depths, depths)
            is_chosen[order[largest(depths / (depths.max(initial=0) + 1) - ranks, count // 4)]] = True
        self._work += 10 * len(is_chosen)
        return is_chosen

    def _assessed(self, boxes: Boxes) -> Open:
        """Those of the boxes that may hold a point, cut down to where it can be."""
        every, region = [*self.objectives, *self.constraints], self.region
        centres = region.centres(boxes, any(sums.formula.jumps for sums in every))
        ends = [np.hstack([region.kinds[boxes.kinds], x]) for x in (boxes.low, boxes.high, centres)]
        found = Enclosure.joined([sums.enclose(*ends) for sums in every])
        self._work += sum(sums.work * len(centres) + sums.parts * OVERHEAD for sums in every)
        is_objective = np.arange(found.floors.shape[1]) < sum(sums.shares.shape[1] for sums in self.objectives)
        levels = np.where(is_objective, self.cutoff, 0.0)
        with np.errstate(all="ignore"):
            found = found.tightened(centres - boxes.low, boxes.high - centres)
            rows = np.flatnonzero((found.floors <= levels).all(axis=1))
            found, boxes, centres = found.take(rows), boxes.take(rows), centres[rows]
            floors = found.floors[:, is_objective].max(axis=1)
            if len(levels) > 1:
                is_at_end = (boxes.low == region.low) != (boxes.high == region.high)
                least, weights = found.lagrangian(levels, centres - boxes.low, boxes.high - centres, is_at_end)
                floors = np.fmax(floors, self.cutoff + least / (weights @ is_objective * (self.cutoff < VAST / 2)))
            low, high = found.narrowed(levels, boxes.low, boxes.high)
            boxes = boxes._replace(low=low, high=high)
            # The sides with the least certain slopes come first, but none is left whole for ever.
            doubts = np.fmax(found.doubts(levels, high - low), 1e-4)
            boxes = boxes._replace(urgencies=(np.log2(doubts) + np.log2(region.sizes(boxes)) / 2) / 1.5)
        is_left = (floors < self.cutoff) & (low <= high).all(axis=1)
        return Open(boxes, centres, floors, (found.at_centres - levels).max(axis=1)).take(is_left)
