"""Close ends for the axes that the conditions bound, as those of a disc or a simplex."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from gmx.arrays import Array
from gmx.formula.calculus import derivative
from gmx.formula.intervals import Range, enclose
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node, number
from gmx.space.axes import Axis, Space
from gmx.space.nodes import linear_zero

RUNGS = np.sort(np.outer([-3, -1, 1, 3], 10.0 ** np.arange(-60, 61)), axis=None)
PASSES = 30
ROOMY = 10  # a range this many times too wide is replaced


def closed_in(space: Space) -> Space:
    """The same points in a box that is not much larger, as far as intervals show where they end."""
    axes = [axis for axis in space.free if axis.continuous]
    if not space.tests or not axes:
        return space
    box = space.ranges
    for _ in range(PASSES):
        before = dict(box)
        for axis in axes:
            box[axis.name] = _narrowed(space, axis, box)
        if box == before:
            return Space(tuple(_within(axis, *box[axis.name]) for axis in space.axes), space.where)
    return space  # it is empty, or has no width


def trimmed(space: Space, excesses: Sequence[Node] = ()) -> Space:
    """With each bound on one variable made the end of its axis. Those are in `where`, or among these formulas, which
    are at most 0."""
    axes = {axis.name: axis for axis in space.free if not axis.values}
    own = (test.args[0] - test.args[1] for test in space.tests if test.op in ("lt", "le"))
    for excess in (each for each in (*own, *excesses) if len(each.names) == 1 and each.names <= axes.keys()):
        axis = axes[min(excess.names)]
        if (end := linear_zero(excess, axis.name)) and axis.low < to_float(end) < axis.high:
            ends = list(axis.ends)
            ends[_is_rising(excess)] = end if axis.continuous else axis.exact(to_float(end))
            axes[axis.name] = axis if ends[0] is ends[1] else replace(axis, ends=(ends[0], ends[1]))
    if all(axes.get(axis.name, axis) is axis for axis in space.axes):
        return space
    box = Space(tuple(axes.get(axis.name, axis) for axis in space.axes))
    return Space(box.axes, tuple(test for test in space.where if not _is_an_end(test, box)))


def _is_rising(excess: Node) -> bool:
    return to_float(derivative(excess, min(excess.names))) > 0


def _is_an_end(test: Node, box: Space) -> bool:
    if test.op != "le" or len(test.names) != 1:
        return False
    axis, excess = box.axis(min(test.names)), test.args[0] - test.args[1]
    return bool(end := linear_zero(excess, axis.name)) and end is axis.ends[_is_rising(excess)]


def _narrowed(space: Space, axis: Axis, box: Mapping[str, Range]) -> Range:
    """Each end stays one cut beyond the first that is ruled out, so that rounding loses no point."""
    low, high = box[axis.name]
    cuts = RUNGS
    if 1e-9 * abs(low) < high - low < math.inf:
        step = 10.0 ** math.floor(math.log10((high - low) / 20))
        cuts = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
    cuts = cuts[(cuts > low) & (cuts < high)]
    below, above = (cuts[_is_empty(space, {**box, axis.name: ends})] for ends in ((low, cuts), (cuts, high)))
    return (
        float(below[-2]) if len(below) > 1 and below[-2] < above.min(initial=high) else low,
        float(above[1]) if len(above) > 1 and above[1] > below.max(initial=low) else high,
    )


def _is_empty(space: Space, boxes: Mapping[str, Range]) -> Array:
    found = np.zeros(max(np.size(end) for ends in boxes.values() for end in ends if np.ndim(end)), bool)
    for test in space.tests:
        if test.op in ("lt", "le"):
            found |= enclose(test.args[0], boxes)[0] > enclose(test.args[1], boxes)[1]
    return found


def _within(axis: Axis, low: float, high: float) -> Axis:
    """An axis that stays unbounded keeps its ends, since a new one would be taken for its scale."""
    if not ROOMY * (high - low) < axis.high - axis.low:
        return axis
    first, last = (
        end if x == was else number(Fraction(f"{x:.14g}"))
        for end, was, x in zip(axis.ends, (axis.low, axis.high), (low, high))
    )
    return Axis(axis.name, (first, last))
