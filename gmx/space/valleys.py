"""Narrow valleys in several variables, which points scattered over the whole box step over."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from gmx.arrays import Array, Field, largest, product_grid
from gmx.formula.calculus import first_jumps
from gmx.formula.tree import Node
from gmx.space.nodes import lively_parts

# (tags (n,), low (n, d), high (n, d)) -> for each box, a value that the tagged function is nowhere below
Floors = Callable[[Array, Array, Array], Array]
BEAM = 24
HALVINGS, HALVINGS_AT_ONCE = 52, 4
RADII = np.geomspace(1, 1e-6, 13)
WALKERS, TRIALS, WALKS = 4, 12, 20


def may_hide_valleys(formulas: Sequence[Node], names: Collection[str]) -> bool:
    """False for a polynomial of low degree in these variables."""
    return any(not node.names.isdisjoint(names) for node in (*lively_parts(formulas), *first_jumps(formulas)))


def lowest_around(
    field: Field, admitted: Field, centre: Array, scales: Array, random: np.random.Generator
) -> tuple[float, Array]:
    """Many small random searches at once, from starts at every distance from the centre."""
    radii = np.repeat(RADII, WALKERS)[:, None] * scales
    points, values, rows = np.tile(centre, (len(radii), 1)), np.full(len(radii), np.inf), np.arange(len(radii))
    for round_number in range(WALKS):
        trials = admitted(points[:, None] + radii[:, None] * random.uniform(-1, 1, (len(radii), TRIALS, len(centre))))
        found = np.fmin(field(trials.reshape(-1, len(centre))), np.inf).reshape(trials.shape[:2])
        best = found.argmin(axis=1)
        better = found[rows, best] < values
        points[better], values[better] = trials[better, best[better]], found[better, best[better]]
        radii *= np.where(better & (round_number > 0), 0.9, 0.3)[:, None]
    return float(values.min()), points[values.argmin()]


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
