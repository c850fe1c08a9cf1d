"""Comparisons whose sides lose digits, as in abs(x - 25) <= 0.05 or 1 - (1 - p)^100 >= 1e-10.

A double stands for the decimals around it, so two sides are tied if they meet within a few doubles of the point. Where
rounding can move their meeting farther than that, the margin between them is worked out in ball arithmetic.
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.formula.calculus import derivative, is_piecewise_linear
from gmx.formula.functions import FUNCTIONS
from gmx.formula.numeric import Program, to_float
from gmx.formula.rounding import SHAKY, rounding_errors
from gmx.formula.tree import ZERO, Node, variable, walk

BITS = (256, 2500)
FORGIVEN = 4 * EPSILON  # of each coordinate


def _as_written(x: float) -> Fraction | float:
    return Fraction(text) if float(text := f"{x:.14g}") == x else x


class Margin:
    """`left - right`, at points whose coordinates are in the order of `names`.

    No tie is wider than `widest`, which is slight beside the constant terms: x - y >= 1 fails at x = y = 1e30.
    """

    def __init__(self, left: Node, right: Node = ZERO) -> None:
        self.difference = left - right
        self.names = sorted(self.difference.names)
        sums = (node for node in walk([self.difference]) if node.op in ("add", "sub") and node.names)
        terms = [abs(to_float(arg)) for node in sums for arg in node.args if not arg.names]
        self.widest = max(3e-10 * min(terms), 4 * FORGIVEN * max(terms)) if terms else np.inf
        self._trusts_slopes = bool(terms) or is_piecewise_linear(self.difference)  # beside a pole they are vast

    @cached_property
    def _levers(self) -> Program:
        return Program([variable(name) * derivative(self.difference, name) for name in self.names], self.names)

    def judged(self, points: Array, margins: Array, sizes: Any = 0.0) -> tuple[Array, Array]:
        """Which margins in doubles are ties, and which could have the wrong sign. `sizes` are those of the sides."""
        widths = FORGIVEN * np.abs(self._levers.table(points)).sum(axis=1)
        is_tie = (np.abs(margins) <= widths) & (widths < self.widest) & self._trusts_slopes
        if self.difference.jumps:
            return is_tie, np.zeros(len(points), bool)
        errors = rounding_errors([self.difference], self.names, points)[:, 0] + FORGIVEN * sizes
        is_near = (np.abs(margins) <= 2 * errors + widths) & (errors + widths < np.inf) & (widths > 0)
        return is_tie, is_near & ((errors > SHAKY / FORGIVEN * widths) | (widths >= self.widest))

    def sharpened(self, points: Array, levels: Any = 0.0) -> Array:
        """The true margins less `levels`: 0 at a tie, and NaN where balls give no value."""
        from gmx.formula import balls

        rows, repeats = np.unique(np.column_stack([points, levels + 0 * points[:, 0]]), axis=0, return_inverse=True)
        found = np.full(len(rows), np.nan)
        factors = 1 + FORGIVEN * np.vstack([np.eye(len(self.names)), -np.eye(len(self.names))])
        for bits in BITS:
            with balls.precision(bits):
                program = balls.BallProgram(self.difference)
                for row in np.flatnonzero(np.isnan(found)):
                    point, level = rows[row, :-1], float(rows[row, -1])
                    here = program.at(self.names, list(map(_as_written, point.tolist()))) - level
                    if here.is_finite() and here.rel_accuracy_bits() > 40 and not here.is_zero():
                        moved = (program.at(self.names, beside) - level for beside in (point * factors).tolist())
                        is_tie = abs(here) <= self.widest and any(abs(value - here) >= abs(here) for value in moved)
                        found[row] = 0.0 if is_tie else float(here) or (5e-324 if here > 0 else -5e-324)
                    elif here.is_zero() or (bits == BITS[-1] and abs(here) < 1e-300):
                        found[row] = 0.0
        return found[repeats.ravel()]

    def corrections(self, points: Array, margins: Array, sizes: Any = 0.0, levels: Any = 0.0) -> Array:
        """What to put in the place of each margin; NaN where it stands."""
        is_tie, is_doubtful = self.judged(points, margins, sizes)
        found = np.where(is_tie, 0.0, np.nan)
        if is_doubtful.any():
            found[is_doubtful] = self.sharpened(points[is_doubtful], np.broadcast_to(levels, len(found))[is_doubtful])
        return found

    def __call__(self, points: Array) -> Array:
        margins = Program([self.difference], self.names)(points)
        better = self.corrections(points, margins)
        return np.where(np.isnan(better), margins, better)


@lru_cache(512)
def careful_step(node: Node) -> Callable[..., Any]:
    """A comparison, `sign` or `floor` from its arguments and then its variables, which come in alphabetical order."""
    margin, plain, arity = Margin(*node.args), FUNCTIONS[node.op].numeric, len(node.args)

    def step(*operands: Any) -> Array:
        table = np.array(np.broadcast_arrays(*operands), float)
        columns = table.reshape(len(table), -1)
        sides, points = columns[:arity], columns[arity:].T
        levels = np.rint(sides[0]) if node.op == "floor" else np.zeros(len(points))
        values, margins = plain(*sides), sides[0] - (sides[1] if arity == 2 else levels)
        better = margin.corrections(points, margins, np.abs(sides[0]), levels)
        if len(rows := np.flatnonzero(~np.isnan(better))):
            values[rows] = levels[rows] + plain(better[rows], *[0.0] * (arity - 1))
        return values.reshape(table.shape[1:])

    return step
