"""Lines through a Bayesian design's prior, along which to seek the poles of its criterion."""

import math
from collections.abc import Iterator
from itertools import combinations, islice, product

import numpy as np

from gmx.arrays import Array, first_of_each, largest, product_grid
from gmx.formula.special import norm_ppf
from gmx.models.quadrature import Rule

MOST_RAYS, MOST_LISTED = 200, 12


def rays(laws: list[Rule], listed: list[Rule]) -> Array:
    """(rays, corners, parameters), with the laws' parameters first. Each ray has one of the listed values, and runs
    through the laws' medians as far as they reach: along each law in turn, and then along the diagonals of two or
    more. A diagonal ends where the laws together are as unlikely as one alone is at its end."""
    scores = [_normal_scores(weights) for _, weights in laws]
    steps = np.linspace(-1, 1, max(map(len, scores)) | 1) * max(np.abs(own).max() for own in scores)
    ways = np.array(list(islice(_directions(len(laws)), MOST_RAYS)))
    moving = np.stack(
        [np.interp(np.outer(way, steps), own, nodes) for way, own, (nodes, _) in zip(ways.T, scores, laws)], axis=-1
    )
    options = [_telling_rows(*rule) for rule in listed]
    picks = product_grid([np.arange(len(rows)) for rows in [moving, *options]]).astype(int)
    picks = picks[np.argsort(np.count_nonzero(picks[:, 1:], axis=1), kind="stable")[: 2 * MOST_RAYS]].T
    held = [np.repeat(rows[chosen, None], len(steps), axis=1) for rows, chosen in zip(options, picks[1:])]
    return np.concatenate([moving[picks[0]], *held], axis=-1)


def _normal_scores(weights: Array) -> Array:
    below, above = np.cumsum(weights) - weights / 2, np.cumsum(weights[::-1])[::-1] - weights / 2
    return np.asarray(np.where(below < above, 1, -1) * norm_ppf(np.minimum(below, above)))


def _directions(count: int) -> Iterator[Array]:
    for size in range(1, count + 1):
        for axes, signs in product(combinations(range(count), size), product((1, -1), repeat=size - 1)):
            yield np.array([1, *signs]) @ np.eye(count)[list(axes)] / math.sqrt(size)


def _telling_rows(values: Array, weights: Array) -> Array:
    """The heaviest, and the ends of each parameter's values."""
    values = values.reshape(len(weights), -1)[weights > 1e-9 * weights.max()]
    heaviest = largest(weights[weights > 1e-9 * weights.max()], MOST_LISTED)
    rows = np.concatenate([heaviest, values.argmin(axis=0), values.argmax(axis=0)])
    return values[rows[first_of_each(rows)]]
