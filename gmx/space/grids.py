"""Nested grids, for the papers' own methods: each holds all the points of the one before."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from gmx.arrays import Array
from gmx.space.axes import Axis, Space
from gmx.space.mesh import Line, Mesh
from gmx.space.nodes import CORE, Focus, default_focus


def even_nodes(axis: Axis, cells: int, focus: Focus | None = None) -> Array:
    """About `cells` + 1 nodes: evenly spaced on a bounded axis, and in arcsinh about the focus on another."""
    shares = np.arange(cells + 1) / cells
    if axis.size <= cells + 1:
        return axis.points()
    if axis.values:
        return axis.points()[np.unique(np.rint(shares * (axis.size - 1)).astype(int))]
    if axis.bounded:
        return np.unique(axis.snap(axis.low + (axis.high - axis.low) * shares))
    centre, scale = focus or default_focus(axis)
    low, high = np.arcsinh(np.clip((np.array([axis.low, axis.high]) - centre) / scale, -8 * CORE, 8 * CORE))
    return np.unique(axis.snap(centre + scale * np.sinh(low + (high - low) * shares)))


def nested_grids(
    space: Space, first: int, refinement: int = 2, most: int = 300_000, focus: Mapping[str, Focus] | None = None
) -> Iterator[Mesh]:
    """Grids of `first` points an axis, then ever finer, until the space is exhausted or `most` points are passed."""
    cells, nowhere = first - 1, np.empty((0 if space.free else 1, len(space.free)))
    while True:
        nodes = [even_nodes(axis, cells, (focus or {}).get(axis.name)) for axis in space.free]
        size = math.prod(map(len, nodes))
        if size > most and cells >= first:
            return
        yield Mesh(space, tuple(map(Line, nodes)), nowhere, nowhere, exhaustive=True)
        if size >= space.size:
            return
        cells *= refinement
