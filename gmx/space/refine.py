"""Peaks, and their refinement by zooming on a line, many at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gmx.arrays import EPSILON, Array

SLACK_SHARE = 0.003  # peaks need be known no better than this share of the highest one's rise above the floor


class Peaks(NamedTuple):
    """Each peak's true height is estimated to lie between its value and its value plus its slack."""

    points: Array
    values: Array
    slack: Array

    @property
    def ceiling(self) -> float:
        with np.errstate(invalid="ignore"):
            return float(np.fmax(self.values + self.slack, self.values).max(initial=-np.inf))

    def joined(self, *others: Peaks) -> Peaks:
        return Peaks(*map(np.concatenate, zip(self, *others)))

    def take(self, rows: Array) -> Peaks:
        return Peaks(self.points[rows], self.values[rows], self.slack[rows])


def concave_slack(values: Array, best: Array) -> Array:
    """How far a concave function can rise above its highest sample, for rows of equally spaced samples."""
    rows, middle = np.arange(len(values)), np.clip(best, 1, values.shape[1] - 2)
    top, left, centre, right = (values[rows, index] for index in (best, middle - 1, middle, middle + 1))
    with np.errstate(invalid="ignore"):
        beside = np.where(np.isfinite(left) & np.isfinite(right), np.minimum(left, right), np.maximum(left, right))
        slack = np.where(best == middle, top - beside, np.abs(2 * centre - left - right))
    return np.where(np.isfinite(slack), slack, np.where(np.isfinite(top), np.abs(top), 0.0))


def zoom(
    values_at: Callable[[Array, Array], Array],
    left: Array,
    right: Array,
    accuracy: float,
    floor: float = -np.inf,
    start: tuple[Array, Array] | None = None,
    lattice: tuple[float, Callable[[Array], Array]] | None = None,
    samples: int = 17,
    only_best: bool = False,
    past_plateaus: bool = False,
) -> Peaks:
    """Maximize on each interval. `values_at(rows, x)` evaluates the rows' functions at a row of points each.

    A row ends when its slack is within `accuracy`, or when it cannot reach `floor` (with `only_best`, the best row).
    `start` gives points and values already known; `lattice` the spacing and rounding of a discrete line.
    `past_plateaus` looks for a peak at the far edge of a level stretch at the start of an interval.
    """
    left, right = left.astype(float), right.astype(float)
    points, values = (start[0].copy(), start[1].copy()) if start else (left.copy(), np.full(len(left), -np.inf))
    slack, shares = np.zeros(len(left)), np.linspace(0, 1, samples)
    spacing, snap = lattice or (0.0, lambda x: x)
    rows = np.arange(len(left))
    for round_number in range(36):
        if not len(rows):
            break
        low, high = left[rows], right[rows]
        step = (high - low) / (samples - 1)
        x = snap(np.minimum(low[:, None] + (high - low)[:, None] * shares, high[:, None]))
        sampled = values_at(rows, x)
        sampled[np.isnan(sampled)] = -np.inf
        best = sampled.argmax(axis=1)
        top = sampled[np.arange(len(rows)), best]
        better = top > values[rows]
        points[rows[better]], values[rows[better]] = x[better, best[better]], top[better]
        centre = points[rows]
        if past_plateaus and (is_level := (sampled[:, 1] == top) & (best == 0) & (top == values[rows])).any():
            edge = (sampled == top[:, None]).argmin(axis=1) - 1
            best = np.where(is_level & (edge > 0), edge, best)
            centre = np.where(is_level, x[np.arange(len(rows)), best], centre)
        with np.errstate(invalid="ignore"):  # a known point far above all the samples is on a peak that they miss
            unseen = np.nan_to_num(values[rows] - top, posinf=0.0)
        slack[rows] = np.where(step <= spacing, 0.0, np.maximum(concave_slack(sampled, best), unseen))
        left[rows] = np.maximum(centre - step - spacing, low)
        right[rows] = np.minimum(centre + step + spacing, high)
        floor = max(floor, values.max()) if only_best else floor
        margin = slack[rows] * (4 if round_number == 0 else 1)
        going = (margin > accuracy) & (values[rows] + margin > floor)
        resolved = step <= 2 * EPSILON * np.abs(centre)
        slack[rows[resolved]] = 0.0
        rows = rows[going & ~resolved]
    slack[rows] = 0.0
    return Peaks(points, values, slack)
