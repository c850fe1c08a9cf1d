"""Formulas for plain doubles, in which an argument that only rounding keeps from a pole or from the end of a domain,
as 0.3 - 0.1*x is at 3, is put there."""

import math
from collections.abc import Collection, Mapping, Sequence

from gmx.formula.calculus import divisors, factors
from gmx.formula.domains import domain_of
from gmx.formula.intervals import Range, enclose
from gmx.formula.polynomial import live_summands, magnitude
from gmx.formula.tree import Node, call, fold, walk

BLUR, SMALLEST = 1e-14, 5e-324  # the first is a share of a sum's terms


def settled(root: Node, box: Mapping[str, Range], chosen: Collection[str] = (), excesses: Sequence[Node] = ()) -> Node:
    """A pole is met from the side on which the box lies, or on which the `excesses` are at most 0. If the `chosen`
    variables can come from both sides, the formula has no value there."""
    poles = {part for divisor in divisors([root]) for part in factors(divisor)}
    beneath = set(walk([node.args[0] for node in walk([root]) if node.args and 0 in domain_of(node)]))

    def at_zero(node: Node, value: Node, size: Node, is_pole: bool) -> Node:
        (low, high), slight, blur = enclose(node, box), BLUR * enclose(size, box)[0], BLUR * size + SMALLEST
        if low > slight or high < -slight:
            return value
        if not is_pole:
            return call("settled", value, 0, blur)
        if sign := 1 if low >= -slight else -1 if high <= slight else _stated_sign(node, excesses):
            return sign * call("settled", call("max", sign * value, 0), 0, blur)  # so that 0 has that sign too
        zeroed = call("settled", value, 0, blur)
        return value * (1 + 0 / zeroed) if node.names <= set(chosen) else zeroed

    def visit(node: Node, args: list[Node]) -> Node:
        if not node.names:
            return node
        if node.op == "tan":
            below = at_zero(call("cos", *node.args), call("cos", *args), 1 + call("abs", *node.args), True)
            return call("sin", *args) / below
        for end in (end for end in (domain_of(node) if args else ()) if 0 < abs(end) < math.inf):
            args[0] = call("settled", args[0], end, BLUR)
        value = call(node.op, *args) if args else node
        is_watched = node in poles or (node in beneath and node.op in ("add", "sub"))
        return at_zero(node, value, magnitude(node), node in poles) if is_watched else value

    return fold(root, visit)


def _stated_sign(node: Node, excesses: Sequence[Node]) -> int:
    """Of a sum that is a multiple of one of them; else 0."""
    own = live_summands(node)
    for terms in (live_summands(excess) for excess in excesses if excess.names == node.names):
        if terms.keys() == own.keys() and len(shares := {own[term] / terms[term] for term in own}) == 1:
            return -1 if shares.pop() > 0 else 1
    return 0
