"""Edges that a strict `where` leaves out. A search comes only within rounding of one, and under a root or a logarithm
that is not near."""

import numpy as np

from gmx.arrays import Array
from gmx.formula.calculus import conjuncts
from gmx.formula.numeric import Program, to_float
from gmx.space.axes import Space
from gmx.space.nodes import linear_zero
from gmx.space.surfaces import Surfaces

OPEN_EDGE = "The answer is decided on an edge that 'where' leaves out. Write <= or >= there."


def onto_open_edges(space: Space, points: Array) -> Array | None:
    """With each point that presses against such an edge put on it. None if none does."""
    moved, continuous = points.copy(), {axis.name for axis in space.free if axis.continuous}
    parts = (part for test in space.tests for part in conjuncts(test))
    for test in (part for part in parts if part.op == "lt" and part.names & continuous):
        excess = Program([node := test.args[0] - test.args[1]], space.free_names)
        rows = np.flatnonzero((gaps := np.abs(excess(moved))) <= 1e-9 * gaps.max(initial=0.0))
        if len(test.names) == 1 and (end := linear_zero(node, min(test.names))):
            moved[rows, space.free_names.index(min(test.names))] = to_float(end)
        elif len(rows):
            scales = np.abs(points).max(axis=0).clip(1e-300)
            sides = Surfaces(space, [node], scales).project((0,), moved[rows], np.tile(scales, (len(rows), 1)), 4)
            onto = sides[:, -1 if len(test.names) > 1 else 0]  # just past an edge that `guarded` holds formulas to
            is_near = (np.abs(onto - moved[rows]) <= 1e-9 * scales).all(axis=1)
            moved[rows[is_near]] = onto[is_near]
    return None if (moved == points).all() else moved
