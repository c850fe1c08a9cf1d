"""The vertices of {x: 0 <= x <= widths, sum(x) = target} in whole numbers, and their centroid.

A vertex has at most one coordinate strictly inside its range.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate

import numpy as np

from gmx.arrays import Array
from gmx.solvers.steps import Goal

MOST_COUNTED = 40_000_000  # coordinates times lattice points


def listed(widths: Sequence[int], target: int, most: int) -> list[tuple[int, ...]] | None:
    """All the vertices, or None if there are more than `most`. Every branch of the search ends in one."""
    order = sorted(range(len(widths)), key=lambda index: -widths[index])
    ranked = [widths[index] for index in order]
    remaining = [*accumulate(reversed(ranked), initial=0)][::-1]
    found: list[tuple[int, ...]] = []
    stack: list[tuple[tuple[int, ...], int, int | None]] = [((), target, None)]  # (values, what is left, the inner one)
    for _ in range(8 * most * len(widths) + 100):
        if not stack or len(found) > most:
            break
        values, left, inner = stack.pop()
        depth = len(values)
        if not (0 <= left <= remaining[depth] if inner is None else 0 < left < remaining[depth] + ranked[inner]):
            continue
        if depth == len(ranked):
            found.append(values if inner is None else (*values[:inner], left, *values[inner + 1 :]))
            continue
        stack += [((*values, 0), left, inner), ((*values, ranked[depth]), left - ranked[depth], inner)]
        stack += [((*values, 0), left, depth)] * (inner is None)
    if stack or len(found) > most:
        return None
    places = np.argsort(order).tolist()
    return sorted(tuple(vertex[place] for place in places) for vertex in found)


def counted(widths: Sequence[int], target: int, goal: Goal) -> tuple[list[Fraction], int] | None:
    """The centroid and the number of vertices, without listing them; None if the lattice is too fine.

    `corners[s]` counts the points of sum s with every coordinate at an end, and `edges[s]` those with just one
    inside. Both are products over the coordinates, so each coordinate can be divided out again.
    """
    if 2 * target > sum(widths):
        mirrored = counted(widths, sum(widths) - target, goal)
        return mirrored and ([width - x for width, x in zip(widths, mirrored[0])], mirrored[1])
    if len(widths) * (target + 1) * (1 + len(widths) / 400) > MOST_COUNTED:
        return None
    corners, edges = np.zeros(target + 1, object), np.zeros(target + 1, object)
    corners[0] = 1
    for width in widths:
        goal.check_time()
        corners, edges = (corners + _shifted(corners, width), edges + _shifted(edges, width) + _inside(corners, width))
    count, means = corners[target] + edges[target], {}
    for width in Counter(widths):
        goal.check_time()
        other_corners = _divided(corners, width)
        others = other_corners + _divided(edges - _inside(other_corners, width), width)
        inner = np.arange(1, min(width - 1, target) + 1).astype(object)
        at_top = others[target - width] if width <= target else 0
        means[width] = Fraction(width * at_top + int((inner * other_corners[::-1][1 : len(inner) + 1]).sum()), count)
    return [means[width] for width in widths], count


def _shifted(counts: Array, by: int) -> Array:
    return np.concatenate([np.zeros(min(by, len(counts)), object), counts[: max(len(counts) - by, 0)]])


def _inside(counts: Array, width: int) -> Array:
    """The counts with one more coordinate, strictly between 0 and `width`."""
    sums = np.cumsum(counts)
    return _shifted(sums, 1) - _shifted(sums, width)


def _divided(counts: Array, width: int) -> Array:
    """Undo the addition of a coordinate that is 0 or `width`."""
    if width >= len(counts):
        return counts
    blocks = np.append(counts, np.zeros(-len(counts) % width, object)).reshape(-1, width)
    blocks[1::2] *= -1
    blocks = np.cumsum(blocks, axis=0)
    blocks[1::2] *= -1
    return blocks.ravel()[: len(counts)]
