"""Thresholds that differ from another place on their axis by less than doubles can show."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from gmx.errors import SpecError, quoted
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node, substitute, walk
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Formula
from gmx.space.nodes import linear_zero

TIED = Fraction(1, 4 * 10**14)  # a few times what comparisons forgive


def check_ties(space: Space, formulas: Sequence[Formula]) -> None:
    """Refuse a test that fails at such a place where it holds at its own threshold, or the other way round."""
    for axis in space.free:
        found = [(formula, *pair) for formula in formulas for pair in _thresholds(space.reduce(formula.node), axis)]
        shared = [node.rational for node in (*axis.ends, *(zero for _, _, zero in found))]
        for formula, test, zero in found:
            own = zero.value
            nearest = [] if axis.continuous else [axis.exact(to_float(zero)).rational]
            for place in (x for x in (*shared, *nearest) if x is not None and 0 < abs(x - own) <= TIED * abs(own)):
                if substitute(test, {axis.name: place}) is not substitute(test, {axis.name: own}):
                    raise SpecError(
                        f"{quoted(formula.text)} has a threshold within {float(abs(place - own)):.1g} of "
                        f"{axis.name} = {float(place):.12g}, which doubles cannot resolve. Make the two equal, or "
                        f"measure {axis.name} from there.",
                        formula.mark,
                    )


def _thresholds(root: Node, axis: Axis) -> Iterator[tuple[Node, Node]]:
    for node in walk([root]):
        if node.op in ("lt", "le", "eq") and node.names == {axis.name}:
            zero = linear_zero(node.args[0] - node.args[1], axis.name)
            if zero and zero.rational is not None and abs(zero.rational) < 1e300:
                yield node, zero
