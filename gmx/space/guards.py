"""Formulas that keep to a space's slanted and curved edges. A comparison forgives rounding, so a point of y >= x may
lie just outside. There sqrt(y - x) has no value, and far out exp(x - y) is vast. So such a difference is held to the
range that the edges give it."""

import math
from collections.abc import Hashable, Iterator

from gmx.formula.calculus import conjuncts, is_piecewise_linear, polynomial_degree
from gmx.formula.intervals import enclose
from gmx.formula.numeric import to_float
from gmx.formula.polynomial import direction
from gmx.formula.tree import Node, call, fold
from gmx.space.axes import Space


def guarded(space: Space, formula: Node) -> Node:
    """The same function on the space, in its free axes. A plain one is left as it is, since it loses little."""
    formula, names = space.reduce(formula), space.free_names
    edges = [
        edge for test in space.tests for edge in conjuncts(test) if edge.op in ("lt", "le") and len(edge.names) > 1
    ]
    if not edges or is_piecewise_linear(formula) or (space.bounded and polynomial_degree(formula, names) < math.inf):
        return formula

    def visit(node: Node, args: list[Node]) -> Node:
        held = call(node.op, *args) if args else node
        for edge in (edge for edge in edges if edge.names == node.names):
            for op, end in _end_of(node, edge):
                low, high = enclose(node, space.ranges)
                held = call(op, held, end) if low < to_float(end) < high else held
        return held

    return fold(formula, visit)


def _end_of(node: Node, edge: Node) -> Iterator[tuple[str, Node]]:
    """If the formula is constant along the edge: its value there, and whether `max` or `min` holds it to that."""
    (own, scale, rest), (its, its_scale, its_rest) = direction(node), direction(edge.args[0] - edge.args[1])
    if own and own == its:
        yield "min" if scale / its_scale > 0 else "max", rest - scale / its_scale * its_rest


def zero_set(node: Node) -> Hashable:
    """The same for sums that are multiples of each other."""
    terms, scale, rest = direction(node)
    return (terms, rest / scale) if terms else node
