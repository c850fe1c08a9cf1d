"""Close nodes along one axis at a time, for spaces of too many dimensions for a close grid."""

from collections.abc import Sequence

import numpy as np

from gmx.arrays import Array, first_of_each


def through(points: Array, sweeps: Sequence[Array]) -> Array:
    """Each point moved along one axis at a time, over the sweeps."""
    star = np.repeat(points[:, None], sum(map(len, sweeps)), axis=1)
    for axis, (nodes, end) in enumerate(zip(sweeps, np.cumsum([len(nodes) for nodes in sweeps]))):
        star[:, end - len(nodes) : end, axis] = nodes
    return star.reshape(-1, len(sweeps))


def apart(points: Array, heights: Array, lines: Sequence[Array], count: int) -> Array:
    """The highest points, but only one in each cell of the lines' nodes."""
    points = points[np.argsort(-heights, kind="stable")]
    cells = np.column_stack([np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x) for x, nodes in zip(points.T, lines)])
    return points[first_of_each(cells)[:count]]


def local_steps(points: Array, sweeps: Sequence[Array]) -> Array:
    return np.column_stack([np.interp(x, nodes, np.gradient(nodes)) for x, nodes in zip(points.T, sweeps)])
