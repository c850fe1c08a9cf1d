"""Formulas in forms that keep their digits where a variable is small, as with a rare failure in 1 - (1 - p)^n."""

from collections.abc import Mapping

from gmx.formula.intervals import Range, enclose
from gmx.formula.tree import ONE, Node, call, fold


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
    return node.args[1] * call("log1p", small) if least > -1 or enclose(node.args[1], box)[0] > 0 else None


def _less_one(node: Node, box: Mapping[str, Range]) -> Node | None:
    if node.op == "cos":
        return -2 * call("sin", node.args[0] / 2) ** 2
    return call("expm1", exponent) if (exponent := _exponent(node, box)) else None
