"""The distribution within given bounds whose worst error is least: Goldman and Meyers (1968), in exact rationals.

Departures from the paper: outcomes are ranked by w M, not by w V as in its (6.8), and one whose bounds meet stays in
the problem with no room, so nothing is rescaled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from operator import mul, sub

import numpy as np
from flint import fmpq

from gmx.arrays import Array

LONGEST_ERROR = 3000  # bits; with many distinct weights the exact error is longer, and is rounded up for the ranges
ZERO = fmpq(0)


@dataclass(frozen=True)
class Optimum:
    """The optimal set is the distributions that lie from `lows` to `highs`; each of those ends is reached."""

    error: fmpq
    lows: list[fmpq]
    highs: list[fmpq]


def total(values: Sequence[fmpq]) -> fmpq:
    """In groups, so that long denominators meet only at the end."""
    while len(values) > 32:
        values = [sum(values[start : start + 32], ZERO) for start in range(0, len(values), 32)]
    return sum(values, ZERO)


def doubles(values: Sequence[fmpq]) -> Array:
    return np.fromiter(map(float, values), float)


class Column:
    """Rationals with their doubles, which settle all but the closest comparisons quickly."""

    def __init__(self, values: Sequence[fmpq]) -> None:
        self.values, self.near = values, doubles(values)

    def at_least(self, level: fmpq) -> list[bool]:
        found = self.near >= float(level)
        for index in np.flatnonzero(np.abs(self.near - float(level)) <= 1e-15 * self.near).tolist():
            found[index] = self.values[index] >= level
        return found.tolist()

    @property
    def greatest(self) -> fmpq:
        return max(compress(self.values, (self.near >= self.near.max() * (1 - 1e-15)).tolist()))


def reachable(lows: list[fmpq], highs: list[fmpq]) -> tuple[list[fmpq], list[fmpq]]:
    """The least and the greatest value of each probability, given that all add up to 1: (3.4) and (3.5)."""
    spare, surplus = 1 - total(lows), total(highs) - 1
    if (doubles(highs) - doubles(lows)).max() + 1e-15 < float(min(spare, surplus)):
        return lows, highs
    return [max(a, b - surplus) for a, b in zip(lows, highs)], [min(b, a + spare) for a, b in zip(lows, highs)]


def least_error(lows: list[fmpq], highs: list[fmpq], weights: list[fmpq] | None) -> Optimum:
    lows, highs = reachable(lows, highs)
    rooms, spare = list(map(sub, highs, lows)), 1 - total(lows)
    costs = Column(list(map(mul, weights, rooms)) if weights else rooms)
    inverses = [1 / weight for weight in weights] if weights else [fmpq(1)] * len(rooms)
    # (6.5) takes the greater of z* and z**, and that is the one with the smaller target.
    error = max(costs.greatest / 2, _level(costs, rooms, inverses, min(spare, total(rooms) - spare)))
    used = error
    if error.q.bit_length() > LONGEST_ERROR:
        unit = 2 ** (256 + error.q.bit_length() - error.p.bit_length())
        used = fmpq((error * unit).ceil(), unit)
    least, most = list(lows), list(highs)
    for index in compress(range(len(lows)), costs.at_least(used)):
        reach = used * inverses[index]
        least[index], most[index] = highs[index] - reach, lows[index] + reach
    return Optimum(error, *reachable(least, most))


def _level(costs: Column, rooms: list[fmpq], inverses: list[fmpq], target: fmpq) -> fmpq:
    """The least z with sum(max(0, room - z / weight)) <= target. The sum is convex in z, so Newton's method ends
    in a few steps from the place that doubles find."""
    if target == 0:
        return costs.greatest
    order = np.argsort(-costs.near)
    sums = [np.cumsum(doubles(column)[order]) for column in (rooms, inverses)]
    guess = np.nan_to_num(np.nanmax(np.append((sums[0] - float(target)) / sums[1], 0.0)))
    counted, previous = (costs.near >= min(guess, costs.near.max())).tolist(), None
    while counted != previous:
        level = (total(list(compress(rooms, counted))) - target) / total(list(compress(inverses, counted)))
        previous, counted = counted, costs.at_least(level)
    return level
