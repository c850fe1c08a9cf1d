"""Where a search in several variables starts its descents."""

from __future__ import annotations

import numpy as np

from gmx.arrays import Array, spread_out

REACH, FARTHEST = 1e12, 1e24  # where an unbounded variable is cut off, in its units: at first, and if that binds
VAST = 1e100  # an end beyond this is as good as none


def reachable(low: Array, high: Array, reach: Array | float) -> tuple[Array, Array]:
    """The box with each infinite end cut off."""
    return (
        np.where(low > -VAST, low, np.minimum(-reach, 2 * high)),
        np.where(high < VAST, high, np.maximum(reach, 2 * low)),
    )


def scatter(low: Array, high: Array, count: int, start: int = 0, units: Array | float = 1.0) -> Array:
    """Points all over a box. In a wide one, every second is spread by magnitude, since answers tend to be of the
    size of their units. Every eighth is spread by powers of ten, in case they are not."""
    shares, rows, box = spread_out(count, len(low), start), np.arange(count)[:, None], (low, high)
    low, high = reachable(low / units, high / units, REACH)
    reach = np.where(rows % 4 == 1, 3.0, np.where(rows % 4 == 3, 9.0, np.inf))
    anchor = np.clip(0, low, high)
    ends = np.maximum(np.arcsinh(low - anchor), -reach), np.minimum(np.arcsinh(high - anchor), reach)
    points = anchor + np.sinh(ends[0] + (ends[1] - ends[0]) * shares)
    points = np.where((high - low <= 20) | (rows % 2 == 0) & (high - low < REACH), low + (high - low) * shares, points)
    farthest = np.maximum(high, -low).clip(1e-300)
    nearest = np.where(anchor == 0, 1e-9 * np.minimum(farthest, 1), np.abs(anchor))
    signs = np.where((low >= 0) | ((high > 0) & (shares * 1009 % 1 < 0.5)), 1, -1)
    points = np.where(rows % 8 == 6, signs * nearest * (farthest / nearest) ** shares, points)
    return np.clip(points * units, *box)


def along_axes(x: Array, low: Array, high: Array, units: Array, count: int = 600) -> Array:
    """Points that differ from x in one variable, over that variable's whole range."""
    points = np.tile(x, (len(x), count, 1))
    for axis in range(len(x)):
        points[axis, :, axis] = scatter(low[axis, None], high[axis, None], count, 0, units[axis])[:, 0]
    return points.reshape(-1, len(x))


def diverse(points: Array, values: Array, count: int, radius: Array) -> list[Array]:
    """The lowest points, but none within `radius` of a lower one."""
    rest, chosen = np.argsort(values, kind="stable"), list[Array]()
    while len(rest) and len(chosen) < count:
        chosen.append(points[rest[0]])
        rest = rest[(np.abs(points[rest] - chosen[-1]) > radius).any(axis=1)]
    return chosen
