"""Narrow valleys in several variables, which scattered points step over but interval arithmetic sees."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from gmx.arrays import Array, largest, product_grid
from gmx.formula.tree import Node, walk
from gmx.space.nodes import lively_parts

# (tags (n,), low (n, d), high (n, d)) -> for each box, a value that the tagged function is nowhere below
Floors = Callable[[Array, Array, Array], Array]
BEAM = 24
HALVINGS, HALVINGS_AT_ONCE = 52, 4


def may_hide_valleys(formulas: Sequence[Node], names: Collection[str]) -> bool:
    """False for a polynomial of low degree in these variables."""
    jumps = [node for node in walk(formulas) if node.jumps and not any(arg.jumps for arg in node.args)]
    return any(not node.names.isdisjoint(names) for node in (*lively_parts(formulas), *jumps))


def lowest_valley(
    floors: Floors, tags: int, low: Array, high: Array, cutoff: float, accuracy: float
) -> tuple[int, Array] | None:
    """Halve the boxes again and again, keeping those with the lowest floors. Gives the tag and centre of the best
    one, or None if no floor stays below `cutoff`. Since boxes are dropped, this is a search and not a bound."""
    anchor, is_wide = np.clip(0, low, high), high - low > 20
    ends = [np.where(is_wide, np.arcsinh(end - anchor), end) for end in (low, high)]

    def place(shares: Array) -> Array:
        """Wide ranges are divided by magnitude."""
        x = ends[0] + (ends[1] - ends[0]) * shares
        return np.clip(np.where(is_wide, anchor + np.sinh(x * is_wide), x), low, high)

    owners, corners, size = np.arange(tags), np.zeros((tags, len(low))), np.ones(len(low))
    axes = np.tile(np.flatnonzero(high > low), HALVINGS)
    halves = product_grid([np.arange(2.0)] * HALVINGS_AT_ONCE)
    best: tuple[int, Array] | None = None
    centres = place(corners + size / 2)
    for group in axes.reshape(-1, HALVINGS_AT_ONCE):
        moves = np.zeros((len(group), len(low)))
        for move, axis in zip(moves, group):
            size[axis] = move[axis] = size[axis] / 2
        corners = (corners[:, None] + halves @ moves).reshape(-1, len(low))
        owners = np.repeat(owners, len(halves))
        bounds = floors(owners, place(corners), place(corners + size))
        open_boxes = np.flatnonzero(bounds < cutoff)
        if not len(open_boxes):
            return best
        kept = open_boxes[largest(-bounds[open_boxes], BEAM)]
        owners, corners = owners[kept], corners[kept]
        centres = place(corners + size / 2)
        values = np.fmin(floors(owners, centres, centres), np.inf)
        if values.min() < cutoff:
            best, cutoff = (int(owners[values.argmin()]), centres[values.argmin()]), values.min() - accuracy
    return best or (int(owners[0]), centres[0])
