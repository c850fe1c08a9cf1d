"""Rules at the brink of a jump. Comparisons in doubles forgive rounding, so a search that presses against a jump ends
a few doubles on the wrong side of it. Such a double stands for the place of the jump itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.formula.calculus import switches
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node, number, walk
from gmx.space.axes import Axis
from gmx.space.nodes import linear_zero

DIGITS = 12
WITHIN = 24 * EPSILON


@dataclass(frozen=True)
class Brinks:
    """`places` are the jumps that the formula names. Others move with theta, and are taken to be at short decimals."""

    axis: Axis
    places: dict[float, Node]

    def settled(self, y: Array) -> Array:
        unit = 10.0 ** np.clip(DIGITS - 1 - np.floor(np.log10(np.abs(y) + 1e-300)), 0, 22)
        for place in (np.rint(y * unit) / unit, *self.places):
            y = np.where(np.abs(y - place) <= WITHIN * np.abs(y), place, y)
        return np.clip(y, self.axis.low, self.axis.high)

    def exact(self, y: float) -> Node:
        y = float(self.settled(np.array(y)))
        is_short = self.axis.low < y < self.axis.high and float(text := f"{y:.{DIGITS}g}") == y
        return self.places.get(y) or (number(Fraction(text)) if is_short else self.axis.exact(y))


def brinks_of(risk: Node, axes: Sequence[Axis]) -> dict[str, Brinks]:
    """For each continuous axis along which the risk may jump."""
    steps = [node for node in walk([risk]) if node.jumps and not any(arg.jumps for arg in node.args)]
    found = {}
    for axis in axes:
        if axis.continuous and any(axis.name in node.names for node in steps):
            zeros = (linear_zero(switch, axis.name) for switch in switches([risk]) if switch.names == {axis.name})
            places = {to_float(zero): zero for zero in zeros if zero}
            found[axis.name] = Brinks(axis, {x: zero for x, zero in places.items() if axis.low < x < axis.high})
    return found
