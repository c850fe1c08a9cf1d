"""The boxes of a branch and bound, and how they are halved."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmx.arrays import Array
from gmx.space.axes import Axis


class Boxes(NamedTuple):
    """A row for each. `urgencies` says, in halvings, how much each side wants halving; -inf where it cannot be."""

    kinds: Array
    low: Array
    high: Array
    depths: Array
    urgencies: Array

    @property
    def are_points(self) -> Array:
        return np.asarray((self.urgencies == -np.inf).all(axis=1))

    def take(self, rows: Array) -> Boxes:
        return Boxes(*(part[rows] for part in self))


class Region:
    """For each row of `kinds`, the `axes` between finite ends. Vast ranges are divided by magnitude."""

    def __init__(self, kinds: Array, axes: Sequence[Axis], low: Array, high: Array, units: Array) -> None:
        self.kinds, self.axes, self.low, self.high, self.units = kinds, axes, low, high, units
        self._anchor, widths = np.clip(0, low, high), high - low
        self._stretch = np.where(widths > 1e6 * units, units, 1e3 * widths) + 1e-300
        self._spans = self._warped(high) - self._warped(low) + 1e-300

    def whole(self) -> Boxes:
        low, high = (np.tile(end, (len(self.kinds), 1)) for end in (self.low, self.high))
        return Boxes(np.arange(len(low)), low, high, np.zeros(len(low), int), np.zeros(low.shape))

    def _warped(self, x: Array) -> Array:
        return np.arcsinh((x - self._anchor) / self._stretch)

    def _middles(self, low: Array, high: Array) -> Array:
        first, last = self._warped(low), self._warped(high)
        return np.where(
            last - first > 0.1, self._anchor + self._stretch * np.sinh((first + last) / 2), (low + high) / 2
        )

    def sizes(self, boxes: Boxes) -> Array:
        """Each side's share of its axis; 0 where doubles cannot divide it."""
        widths, middles = boxes.high - boxes.low, self._middles(boxes.low, boxes.high)
        is_spent = widths <= 2 * np.spacing(np.maximum(np.abs(middles), 1e-30 * self._stretch))
        shares = widths / np.hypot(self._stretch, middles - self._anchor) / self._spans
        return np.where(is_spent, 0.0, np.minimum(shares, 1.0))

    def centres(self, boxes: Boxes, is_round: bool) -> Array:
        """Between jumps a valley may be a single point, and then it is often a round one."""
        low, high = boxes.low, boxes.high
        centres = self._middles(low, high)
        places = np.clip(-np.floor(np.log10(high - low + 1e-300)), -19, 22)
        for scale in [10.0 ** (places - fewer) for fewer in (0, 1, 3) if is_round]:
            rounded = np.rint(centres * scale) / scale
            centres = np.where((low <= rounded) & (rounded <= high), rounded, centres)
        return np.column_stack([axis.snap(x) for axis, x in zip(self.axes, centres.T)])

    def halved(self, boxes: Boxes, times: int) -> Boxes:
        for _ in range(times):
            rows, sides = np.arange(len(boxes.low)), boxes.urgencies.argmax(axis=1)
            middles = self._middles(boxes.low, boxes.high)[rows, sides]
            boxes = boxes.take(np.tile(rows, 2))
            boxes.high[rows, sides] = boxes.low[rows + len(rows), sides] = middles
            boxes.urgencies[np.arange(len(boxes.low)), np.tile(sides, 2)] -= 1
        for low, high, axis in zip(boxes.low.T, boxes.high.T, self.axes):
            if not axis.continuous:
                low[:], high[:] = axis.ends_within(low, high)
        return boxes._replace(depths=boxes.depths + times).take(np.flatnonzero((boxes.low <= boxes.high).all(axis=1)))
