"""Distributions and long numbers in the form that results hold them."""

from collections.abc import Sequence, Sized
from fractions import Fraction
from typing import Any

import numpy as np

from gmx.arrays import Array
from gmx.result import to_decimal


def distribution(names: Sequence[str], points: Array, weights: Array) -> dict[str, Any]:
    """Sorted, with repeated points merged and zero weights dropped."""
    points, group = np.unique(points[weights > 0] + 0.0, axis=0, return_inverse=True)
    merged = np.bincount(group.ravel(), weights[weights > 0])
    return {"points": dict(zip(names, points.T)), "weights": merged}


def digits_for(conditions: Sized) -> int:
    """Enough for the evidence to survive the cancellation among moments of this order."""
    return 50 + 9 * len(conditions)


def precise(value: Fraction, digits: int) -> float | str:
    """A number for the evidence: a double where that loses nothing, and otherwise text."""
    if abs(value) < 1e300 and Fraction(float(value)) == value:
        return float(value)
    is_short = value.numerator.bit_length() + value.denominator.bit_length() < 3 * digits
    return str(value) if is_short else str(to_decimal(value, digits, True))
