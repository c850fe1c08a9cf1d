"""The places toward which a function that is to be minimized may fall without bound."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gmx.arrays import Array
from gmx.formula.numeric import Program
from gmx.formula.tree import Node, call, replaced, variable
from gmx.space.axes import Space
from gmx.space.mesh import build_mesh
from gmx.space.poles import (
    CLOSING_IN,
    H,
    around,
    closing_in,
    falls_for_ever,
    singular_arguments,
    surely_falls,
    vanishes,
    with_plain_poles,
)
from gmx.space.search import search

MOST_POINTS, MOST_AXES = 200, 6


@dataclass(frozen=True)
class Approach:
    """`formula` is in h and the variables. `points` are where h is 0, or for a tail, far out in it."""

    formula: Node
    points: Array

    def falling(self, space: Space) -> Iterator[int]:
        """The points toward which the formula falls for ever."""
        highest = closing_in(self.formula, around(space.free_names, self.points), (len(self.points),))[1]
        rows = np.flatnonzero(falls_for_ever(highest)).tolist()
        return (row for row in rows if surely_falls(self.formula, space.free_names, self.points[row]))

    def describe(self, space: Space, row: int) -> str:
        return space.describe(np.where(np.abs(point := self.points[row]) < 1 / CLOSING_IN[-1], point, point * np.inf))


def approaches(formula: Node, space: Space, base: Array, on_lattices: bool = True) -> Iterator[Approach]:
    """Along each tail, and toward the zeros of each singular argument. Other variables stay as in `base`.
    A zero on a discrete axis cannot be approached, but may stand for the limit `on_lattices`."""
    for index, axis in enumerate(space.free):
        for side in (side for side, end in ((-1, axis.low), (1, axis.high)) if np.isinf(end)):
            far = np.where(np.arange(len(base)) == index, side / CLOSING_IN[-1], base)
            yield Approach(replaced(formula, variable(axis.name), side / H), far[None])
    formula = with_plain_poles(formula)
    for inner in singular_arguments([formula], space):
        own = np.array([name in inner.names for name in space.free_names])
        part = Space(tuple(axis for axis in space.free if axis.name in inner.names))
        for side, zeros in (
            _zeros(inner, part)
            if own.sum() <= MOST_AXES and (on_lattices or all(axis.continuous for axis in part.free))
            else ()
        ):
            points = np.tile(base, (len(zeros), 1))
            points[:, own] = zeros
            yield Approach(replaced(formula, inner, side * H), points)


def _zeros(inner: Node, space: Space) -> Iterator[tuple[int, Array]]:
    """Zeros of a formula, for each sign that it takes on the space."""
    mesh, program = build_mesh(space, [call("abs", inner)]), Program([inner], space.free_names)
    points = np.vstack([search(lambda at: -np.abs(program(at)), mesh).points, mesh.points])
    points, values = points[np.abs(points).max(axis=1) < 1e25], program(mesh.points)
    values[vanishes(inner, space, mesh.points)] = 0.0  # whichever sign rounding gives them
    zeros = points[vanishes(inner, space, points)]
    if not len(zeros):  # where a formula only touches zero, a search finds the place to half the digits
        zeros = points[vanishes(inner, space, points, 1e-7)]
    if len(space.free) > 1 and zeros.any():  # at 0 a box has no width, and would hide terms that move with this one
        zeros = zeros[zeros.any(axis=1)]
    for side in (1, -1):
        if len(zeros) and (side * values > 0).any():
            yield side, zeros[:: len(zeros) // MOST_POINTS + 1]
