"""Comparisons that doubles cannot decide, because a side cancels or saturates, as in 1 - (1 - p)^100 >= 1e-10.

A comparison in doubles is good enough if it is right for a point a few doubles away. Where rounding can move its edge
farther than that, the margin between the sides is worked out in ball arithmetic.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.formula.calculus import derivative, is_affine
from gmx.formula.functions import FUNCTIONS
from gmx.formula.numeric import Program
from gmx.formula.rounding import SHAKY, rounding_errors
from gmx.formula.tree import ZERO, Node, variable

BITS = (256, 2500)
FORGIVEN = 4 * EPSILON  # of each coordinate


class Margin:
    """`left - right`, at points whose coordinates are in the order of `names`."""

    def __init__(self, left: Node, right: Node = ZERO) -> None:
        self.sides, self.difference = (left, right), left - right
        self.names = sorted(self.difference.names)

    @cached_property
    def _levers(self) -> Program:
        return Program([variable(name) * derivative(self.difference, name) for name in self.names], self.names)

    def doubts(self, points: Array, margins: Array, sizes: Any = 0.0) -> Array:
        """The rows whose margins in doubles could have the wrong sign. `sizes` are those of the sides."""
        errors = rounding_errors([self.difference], self.names, points)[:, 0] + FORGIVEN * sizes
        rows = np.flatnonzero((np.abs(margins) <= 2 * errors) & (errors < np.inf))
        if not len(rows):
            return rows
        leverage = np.abs(self._levers.table(points[rows])).sum(axis=1)
        return rows[(leverage > 0) & (errors[rows] > SHAKY * leverage)]

    def sharpened(self, points: Array, levels: Any = 0.0) -> Array:
        """The true margins less `levels`: 0 within a few doubles of the edge, and NaN where balls cannot tell."""
        rows, repeats = np.unique(np.column_stack([points, levels + 0 * points[:, 0]]), axis=0, return_inverse=True)
        from gmx.formula import balls

        found = np.full(len(rows), np.nan)
        factors = 1 + FORGIVEN * np.vstack([np.eye(len(self.names)), -np.eye(len(self.names))])
        for bits in BITS:
            with balls.precision(bits):
                program = balls.BallProgram(self.difference)
                for row in np.flatnonzero(np.isnan(found)):
                    point, level = rows[row, :-1], float(rows[row, -1])
                    here = program.at(self.names, point.tolist()) - level
                    if here.is_finite() and here.rel_accuracy_bits() > 40:
                        moved = (program.at(self.names, beside) - level for beside in (point * factors).tolist())
                        is_tie = here.is_zero() or any(abs(value - here) >= abs(here) for value in moved)
                        found[row] = 0.0 if is_tie else float(here) or (5e-324 if here > 0 else -5e-324)
        return found[repeats.ravel()]

    def __call__(self, points: Array) -> Array:
        margins = Program([self.difference], self.names)(points)
        if len(rows := self.doubts(points, margins)):
            sharp = self.sharpened(points[rows])
            margins[rows] = np.where(np.isnan(sharp), margins[rows], sharp)
        return margins

    @cached_property
    def is_plain(self) -> bool:
        """Whether the sides are linear, with constants that do not cancel."""
        if not is_affine(self.difference, self.names):
            return False
        left, right = np.abs(Program([self.sides[0], self.difference], self.names).table(self._origin)[0])
        error = rounding_errors([self.difference], self.names, self._origin)[0, 0] + FORGIVEN * left
        return bool(error <= SHAKY * right)

    @property
    def _origin(self) -> Array:
        return np.zeros((1, len(self.names)))


@lru_cache(512)
def careful_step(node: Node) -> Callable[..., Any] | None:
    """For a comparison, `sign` or `floor` that needs care: its value from its arguments and then its variables, which
    come in alphabetical order."""
    margin, plain, arity = Margin(*node.args), FUNCTIONS[node.op].numeric, len(node.args)
    if margin.difference.jumps or margin.is_plain:
        return None

    def step(*operands: Any) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, operands))
        columns = [np.broadcast_to(operand, shape).ravel() for operand in operands]
        sides, points = columns[:arity], np.column_stack(columns[arity:]).astype(float)
        values, levels = plain(*sides), np.rint(sides[0]) * (node.op == "floor")
        margins = sides[0] - (sides[1] if arity == 2 else levels)
        if len(rows := margin.doubts(points, margins, np.abs(sides[0]))):
            sharp = margin.sharpened(points[rows], levels[rows])
            decided = levels[rows] + plain(sharp, *[0.0] * (arity - 1))
            values[rows] = np.where(np.isnan(sharp), values[rows], decided)
        return values.reshape(shape)

    return step
