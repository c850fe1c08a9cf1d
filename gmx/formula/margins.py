"""Comparisons whose sides lose digits, as in abs(x - 25) <= 0.05 or 1 - (1 - p)^100 >= 1e-10.

A double stands for the decimals around it, so two sides are tied if they meet within a few doubles of the point. Where
rounding can move their meeting farther than that, the margin between them is worked out in ball arithmetic.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array, as_written, on_decimals
from gmx.formula.calculus import derivative, is_piecewise_linear
from gmx.formula.functions import FUNCTIONS
from gmx.formula.numeric import Program, to_float
from gmx.formula.removable import limit
from gmx.formula.rounding import SHAKY, rounding_errors
from gmx.formula.tree import ZERO, Node, number, variable, walk

BITS = (256, 2500)
SUMS = ("add", "sub")
CANCELLED = 1e-5  # a sum that is this share of a term has lost digits
FORGIVEN = 4 * EPSILON  # of each coordinate


class Margin:
    """`left - right`, at points whose coordinates are in the order of `names`.

    Where that is linear in pieces, no tie is wider than `widest`, which is slight beside the constant terms. So
    x - y >= 1 fails at x = y = 1e30.
    """

    def __init__(self, left: Node, right: Node = ZERO) -> None:
        self.difference = left - right
        self.names, self._is_linear = sorted(self.difference.names), is_piecewise_linear(self.difference)
        sums = (node for node in walk([self.difference]) if node.op in SUMS and node.names)
        terms = [abs(to_float(arg)) for node in sums for arg in node.args if not arg.names]
        self._greatest = max(terms, default=0.0)
        has_waves = any(node.op in ("sin", "cos", "tan") for node in walk([self.difference]))
        self._usual = max(self._greatest, 1e-6 * has_waves)  # so that cos(x) > 0 fails at pi/2
        ratios = (node for node in walk([self.difference]) if node.op == "div" and node.args[1].names)
        self.denominators = [node.args[1] for node in ratios]
        self.widest = max(3e-10 * min(terms), 4 * FORGIVEN * self._greatest) if terms and self._is_linear else np.inf

    @cached_property
    def _in_doubles(self) -> Program:
        return Program([self.difference], self.names)

    @cached_property
    def _levers(self) -> Program:
        levers = [variable(name) * derivative(self.difference, name) for name in self.names]
        return Program(levers, self.names, plain=True)  # else each kink's slope would ask for levers of its own

    def judged(self, points: Array, margins: Array, sizes: Any = 0.0) -> tuple[Array, Array]:
        """The margins with 0 at each tie, and which could have the wrong sign. `sizes` are those of the sides."""
        widths, distances = FORGIVEN * np.abs(self._levers.table(points)).max(axis=1), np.abs(margins)
        widest = self.widest if self._is_linear else 1e-6 * np.maximum(sizes, self._usual)  # as beside a pole
        is_tie = (distances <= np.minimum(np.fmax(widths, FORGIVEN * sizes), widest)) & (distances < np.inf)
        found = np.where(is_tie, 0.0, margins)
        is_far, sensitive = widths >= self.widest, SHAKY / FORGIVEN * widths
        is_plain = self._is_linear and not (is_far | (FORGIVEN * (sizes + self._greatest) > sensitive)).any()
        if is_plain or (self.difference.jumps and not self.denominators):
            return found, np.zeros(len(points), bool)
        errors = rounding_errors([self.difference], self.names, points)[:, 0]
        is_blurred = (errors + FORGIVEN * sizes > sensitive) & (widths > 0)
        reach = 2 * errors + np.where(is_blurred, 2 * FORGIVEN * sizes, 0.0)
        reach += np.where(is_blurred | (on_decimals(points, 1.0) == points).all(axis=1), widths, 0.0)
        is_lost = ~(errors < 1e-6 * (distances + sizes + self._greatest)) & bool(self.denominators)  # as beside 0/0
        return found, (is_blurred | is_far) & (distances <= reach) & (reach < np.inf) | is_lost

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
                    here = program.at(self.names, meant := [as_written(x) or x for x in point.tolist()]) - level
                    if not here.is_finite() and self.denominators and bits == BITS[0] and np.isfinite(level):
                        value = limit(self.difference - level, dict(zip(self.names, map(number, meant))))
                        found[row] = to_float(value) if value else np.nan
                    elif here.is_finite() and here.rel_accuracy_bits() > 40 and not here.is_zero():
                        moved = (program.at(self.names, beside) - level for beside in (point * factors).tolist())
                        is_tie = abs(here) <= self.widest and any(abs(value - here) >= abs(here) for value in moved)
                        found[row] = 0.0 if is_tie else float(here) or (5e-324 if here > 0 else -5e-324)
                    elif here.is_zero() or (bits == BITS[-1] and abs(here) < 1e-300):
                        found[row] = 0.0
        return found[repeats.ravel()]

    def corrected(self, points: Array, margins: Array, sizes: Any = 0.0, levels: Any = 0.0) -> Array:
        found, is_doubtful = self.judged(points, margins, sizes)
        if len(rows := np.flatnonzero(is_doubtful)):
            sharp = self.sharpened(points[rows], np.broadcast_to(levels, len(found))[rows])
            found[rows] = np.where(np.isnan(sharp), found[rows], sharp)
        return found

    def __call__(self, points: Array) -> Array:
        return self.corrected(points, self._in_doubles(points))


@lru_cache(512)
def careful_step(node: Node) -> tuple[Callable[..., Any], list[Node]]:
    """A comparison, `sign` or `floor` as a function, with the parts that it takes. Only the points at which one of
    those parts has lost digits get a closer look."""
    margin, plain, arity = Margin(*node.args), FUNCTIONS[node.op].numeric, len(node.args)
    inner = (part for part in walk(node.args) if part.names and part.op in (*SUMS, "log", "sin", "cos", "tan"))
    watched = [each for part in inner for each in (part, part.args[0])]
    count, zeros = arity + len(margin.names), [0.0] * (arity - 1)
    last = count + len(watched)

    def step(*operands: Any) -> Array:
        sides, columns = operands[:arity], operands[arity:count]
        levels = np.rint(sides[0]) if node.op == "floor" else 0.0
        values, margins = plain(*sides), sides[0] - (sides[1] if arity == 2 else levels)
        is_cancelled: Any = False
        for part, whole in zip(operands[count:last:2], operands[count + 1 : last : 2]):
            is_cancelled = is_cancelled | (np.abs(part) < CANCELLED * np.abs(whole))
        is_close = (np.abs(margins) <= CANCELLED * np.abs(sides[0])) | is_cancelled
        is_close = is_close & np.isfinite(margins) & (np.abs(levels) < 1 / CANCELLED)
        for below in operands[last:]:
            is_close = is_close | ((below == 0) & (is_cancelled | np.isnan(margins)))
        if not is_close.any():
            return values
        margins, sizes, levels, *coordinates = (
            (each if np.shape(each) == is_close.shape else np.broadcast_to(each, is_close.shape))[is_close]
            for each in map(np.asarray, (margins, sides[0], levels, *columns))
        )
        margins, values = margin.corrected(np.array(coordinates).T, margins, np.abs(sizes), levels), np.array(values)
        values[is_close] = np.where(np.isfinite(margins), levels + plain(margins, *zeros), values[is_close])
        return values

    return step, [*node.args, *map(variable, margin.names), *watched, *margin.denominators]
