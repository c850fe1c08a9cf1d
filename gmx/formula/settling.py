"""Formulas for plain doubles, in which an argument that only rounding keeps from a pole or from the end of a domain,
as 0.3 - 0.1*x is at 3, is put there."""

import math
from collections.abc import Collection, Mapping, Sequence

from gmx.formula.calculus import divisors, factors, without_tangents
from gmx.formula.domains import domain_of
from gmx.formula.intervals import Range, enclose
from gmx.formula.polynomial import direction, live_summands, magnitude
from gmx.formula.tree import ONE, Node, call, fold, total, walk

BLUR, SMALLEST = 1e-14, 5e-324  # the first is a share of a sum's terms
THROUGH_ZERO = ("sinh", "tanh", "asin", "atan", "erf", "expm1", "log1p")


def settled(root: Node, box: Mapping[str, Range], chosen: Collection[str] = (), excesses: Sequence[Node] = ()) -> Node:
    """A pole is met from the side on which the box lies, or on which the `excesses` are at most 0. If the `chosen`
    variables can come from both sides, the formula has no value there."""
    root = without_tangents(root)
    poles = {part for divisor in divisors([root]) for part in factors(divisor)}
    poles |= {part for node in poles if node.op in THROUGH_ZERO for part in factors(node.args[0])}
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
        for end in (end for end in (domain_of(node) if args else ()) if 0 < abs(end) < math.inf):
            args[0] = call("settled", args[0], end, BLUR)
        value = call(node.op, *args) if args else node
        is_watched = node in poles or (node in beneath and node.op in ("add", "sub"))
        return at_zero(node, value, _size(node), node in poles) if is_watched else value

    return fold(root, visit)


def _uncancelled(node: Node, sizes: list[Node]) -> Node:
    if node.op in ("add", "sub", "neg", "mul"):
        return sizes[0] * sizes[1] if node.op == "mul" else total(sizes)
    return sizes[0] / call("abs", node.args[1]) if node.op == "div" else call("abs", node)


def _size(node: Node) -> Node:
    """To which its rounding error is in proportion. All poles at one place must be settled alike, or the infinity of
    one would outweigh the other."""
    if node.op in ("sin", "cos"):
        return fold(node.args[0], _uncancelled) + int(node.op == "cos")
    return ONE if node.op == "log" and node.args[0].args else magnitude(node)


def _stated_sign(node: Node, excesses: Sequence[Node]) -> int:
    """Of a sum that is a multiple of one of them; else 0."""
    own, scale, rest = direction(node)
    for terms, its_scale, its_rest in map(direction, excesses):
        if own and own == terms and not live_summands(rest - scale / its_scale * its_rest):
            return -1 if scale / its_scale > 0 else 1
    return 0
