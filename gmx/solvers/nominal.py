"""The distribution within given bounds whose worst error is least: Goldman and Meyers (1968), in exact rationals.

Departures from the paper: outcomes are sorted by w M, not by w V as in its (6.8), and one whose bounds meet stays in
the problem with no room, so nothing is rescaled.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq

LONGEST_ERROR = 3000  # bits; with many distinct weights the exact error is longer, and is rounded up for the ranges
ZERO = fmpq(0)


@dataclass(frozen=True)
class Optimum:
    """The optimal set is the distributions that lie from `lows` to `highs`; each of those ends is reached."""

    error: fmpq
    lows: list[fmpq]
    highs: list[fmpq]


def total(values: Sequence[fmpq]) -> fmpq:
    """In pairs, so that long denominators meet only at the end."""
    if len(values) <= 32:
        return sum(values, ZERO)
    return total(values[: len(values) // 2]) + total(values[len(values) // 2 :])


def reachable(lows: Sequence[fmpq], highs: Sequence[fmpq]) -> tuple[list[fmpq], list[fmpq]]:
    """The least and the greatest value of each probability, given that all add up to 1: (3.4) and (3.5)."""
    spare, surplus = 1 - total(lows), total(highs) - 1
    return [max(a, b - surplus) for a, b in zip(lows, highs)], [min(b, a + spare) for a, b in zip(lows, highs)]


def least_error(lows: Sequence[fmpq], highs: Sequence[fmpq], weights: Sequence[fmpq]) -> Optimum:
    lows, highs = reachable(lows, highs)
    rooms = [high - low for low, high in zip(lows, highs)]
    spare = 1 - total(lows)
    costs = [weight * room for weight, room in zip(weights, rooms)]
    order = sorted(np.argsort([float(cost) for cost in costs]).tolist(), key=costs.__getitem__)
    ranked = [[column[index] for index in order] for column in (costs, rooms, [1 / weight for weight in weights])]
    levels = (_level(ranked[0], ranked[1], ranked[2], target) for target in (spare, total(rooms) - spare))
    error = max(ranked[0][-1] / 2, *levels)  # (6.5)
    used = error
    if error.q.bit_length() > LONGEST_ERROR:
        unit = 2 ** (256 + error.q.bit_length() - error.p.bit_length())
        used = fmpq((error * unit).ceil(), unit)
    reaches = [used / weight for weight in weights]
    ends = (
        [max(a, b - reach) for a, b, reach in zip(lows, highs, reaches)],
        [min(b, a + reach) for a, b, reach in zip(lows, highs, reaches)],
    )
    return Optimum(error, *reachable(*ends))


def _level(costs: list[fmpq], rooms: list[fmpq], inverses: list[fmpq], target: fmpq) -> fmpq:
    """The least z with sum(max(0, room - z / weight)) <= target; this is z* or z**. The sum is convex in z, so
    Newton's method ends in a few steps from the place that doubles find."""
    if target == 0:
        return costs[-1]
    tails = [np.cumsum([float(x) for x in reversed(column)])[::-1] for column in (rooms, inverses)]
    first, previous = (
        int(np.nanargmax(np.append((tails[0] - float(target)) / tails[1], -np.inf))) % len(costs),
        None,
    )
    while first != previous:
        level = (total(rooms[first:]) - target) / total(inverses[first:])
        previous, first = first, min(bisect_left(costs, level), len(costs) - 1)
    return level
