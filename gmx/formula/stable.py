"""Formulas in forms that keep their digits where a variable is small, as with a rare failure in 1 - (1 - p)^n."""

import math
from collections.abc import Iterator, Mapping

from gmx.formula.intervals import Range, enclose, is_positive
from gmx.formula.tree import ONE, ZERO, Node, call, fold, walk
from gmx.formula.wide import STEEP


def stabilized(root: Node, box: Mapping[str, Range]) -> Node:
    """The same function on the box."""

    def visit(node: Node, args: list[Node]) -> Node:
        if not node.names or not args:
            return node
        if node.op == "sub" and ONE in args and (rest := _less_one(args[args[0] is ONE], box)):
            return -rest if args[0] is ONE else rest
        if node.op == "log" and (small := _beside_one(args[0])):
            return call("log1p", small)
        is_steep = node.op == "pow" and not -100 <= (args[1].rational or 1000) <= 100
        exponent = _exponent(call(node.op, *args), box) if is_steep else None
        return call("exp", exponent) if exponent else call(node.op, *args)

    return fold(root, visit)


def in_logarithms(excess: Node, box: Mapping[str, Range]) -> tuple[Node, Node]:
    """If both sides of a - b can decay past the range of doubles and read 0 - 0, the difference of their logarithms.
    Near its zeros, the formula that is returned is a - b over the second one."""
    if excess.op != "sub" or not all(0 <= enclose(side, box)[0] < 1e-250 for side in excess.args):
        return excess, ONE
    decays = [math.prod((p for p in _multiplied(side) if is_positive(p, box)), start=ONE) for side in excess.args]
    if ONE in decays:
        return excess, ONE
    floor = decays[1] / 10**100 if not any(is_positive(side, box) for side in excess.args) else ZERO  # for log(0)
    return call("log", excess.args[0] + floor) - call("log", excess.args[1] + floor), excess.args[1]


def _multiplied(node: Node) -> Iterator[Node]:
    """The factors that have an exponential in them."""
    stack = [node]
    while stack:
        if (node := stack.pop()).op in ("mul", "div", "neg"):
            stack += node.args[: 2 if node.op == "mul" else 1]
        elif any(part.op in STEEP for part in walk([node])):
            yield node


def _beside_one(node: Node) -> Node | None:
    """u, if the formula is 1 + u."""
    if node.op == "add" and ONE in node.args:
        return node.args[node.args[0] is ONE]
    return -node.args[1] if node.op == "sub" and node.args[0] is ONE else None


def _exponent(node: Node, box: Mapping[str, Range]) -> Node | None:
    """w, if the formula is exp(w) or a power of 1 + u."""
    if node.op != "pow":
        return node.args[0] if node.op == "exp" else None
    if (small := _beside_one(node.args[0])) is None or (least := enclose(small, box)[0]) < -1:
        return None
    logarithm, may_be_zero = call("log1p", small), least == -1 and not enclose(node.args[1], box)[0] > 0
    return node.args[1] * (call("max", logarithm, -(10**20)) if may_be_zero else logarithm)  # so that 0^0 is 1


def _less_one(node: Node, box: Mapping[str, Range]) -> Node | None:
    if node.op == "cos":
        return -2 * call("sin", node.args[0] / 2) ** 2
    return call("expm1", exponent) if (exponent := _exponent(node, box)) else None
