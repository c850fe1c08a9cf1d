"""Names for array types, and small array helpers that several layers share."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Field = Callable[[Array], Array]  # points, one a row -> a value for each

EPSILON = float(np.finfo(float).eps)
DIGITS = 12  # of a short decimal

# Once glibc has freed a block this large, it keeps freed arrays for reuse, which spares a page fault for every page.
np.empty(24_000_000, np.uint8)


def product_grid(axes: list[Array]) -> Array:
    """Every combination of the axes' values, one a row, the last axis varying fastest."""
    shape = [len(axis) for axis in axes]
    points = np.empty((len(axes), *shape))
    for index, axis in enumerate(axes):
        points[index] = axis.reshape([-1 if other == index else 1 for other in range(len(axes))])
    return points.reshape(len(axes), int(np.prod(shape))).T


def in_chunks(function: Field, rows: Array, size: int = 32_768) -> Array:
    """`function(rows)`, computed a cache-sized piece at a time."""
    if len(rows) <= size:
        return function(rows)
    return np.concatenate([function(rows[start : start + size]) for start in range(0, len(rows), size)])


def first_of_each(labels: Array) -> Array:
    """The indices of the rows that differ from all before them, in order."""
    return np.sort(np.unique(labels, axis=0, return_index=True)[1])


def largest(values: Array, count: int) -> Array:
    """The indices of the `count` largest values, largest first."""
    if len(values) > 4 * count:
        chosen = np.argpartition(-values, count)[:count]
        return chosen[np.lexsort((chosen, -values[chosen]))]
    return np.argsort(-values, kind="stable")[:count]


def spread_out(count: int, dimension: int, start: int = 0) -> Array:
    """Points of a low-discrepancy (Kronecker) sequence in the unit cube."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(start, start + count), ratio ** -np.arange(1.0, dimension + 1))) % 1


def spread_rows(count: int, total: int) -> Array:
    """Indices below `total`, spread so that they follow no row or column of a grid. Some may repeat."""
    return (spread_out(count, 1)[:, 0] * total).astype(int)


def median_size(values: Array) -> float:
    """Of the values that are finite and not 0; 0 if there are none."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) if len(sizes) else 0.0


def usual_size(values: Array) -> float:
    """The greatest, unless the values range over so many powers of ten that it would swamp the small ones."""
    sizes = np.sort(np.abs(values[np.isfinite(values) & (values != 0)]))
    return float(min(sizes[-1], 1e3 * sizes[0])) if len(sizes) else 0.0


def on_decimals(x: Array, within: float) -> Array:
    """With each number that is within this share of a short decimal replaced by it."""
    unit = 10.0 ** np.clip(DIGITS - 1 - np.floor(np.log10(np.abs(x) + 1e-300)), 0, 22)
    short = np.rint(x * unit) / unit
    return np.where(np.abs(x - short) <= within * np.abs(x), short, x)


def as_written(x: float) -> Fraction | None:
    """The short decimal that a double stands for, if there is one."""
    return Fraction(text) if float(text := f"{x:.{DIGITS}g}") == x and math.isfinite(x) else None


def simple_ratio(x: float, within: float = 0.0) -> Fraction | None:
    """One of small whole numbers, such as 1/7, whose double is this close."""
    ratios = (Fraction(x).limit_denominator(most) for most in (12, 100, 1000) if math.isfinite(x))
    return next((ratio for ratio in ratios if abs(float(ratio) - x) <= within), None)


def triangle(rows: Array) -> Array:
    """R of the QR factorization, for each matrix in a batch."""
    factor: Any = np.linalg.qr(rows, mode="r")
    return factor
