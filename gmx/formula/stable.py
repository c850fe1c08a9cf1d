"""Formulas in forms that keep their digits where a variable is small, as with a rare failure in 1 - (1 - p)^n."""

import math
from collections.abc import Iterator, Mapping

from gmx.formula.calculus import derivative
from gmx.formula.intervals import Range, enclose, is_positive
from gmx.formula.polynomial import live_summands
from gmx.formula.tree import ONE, ZERO, Node, call, fold, substitute, variable, walk
from gmx.formula.wide import STEEP

SIGMOIDS = ("norm_cdf", "logistic", "tanh", "erf")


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


def without_overflow(root: Node) -> Node:
    """The same function to rounding, with the commonest exponentials that a logarithm or a ratio undoes kept small."""

    def visit(node: Node, args: list[Node]) -> Node:
        if not node.names or not args:
            return node
        inner = _beside_one(args[-1]) if node.op in ("log", "div") else args[0] if node.op == "log1p" else None
        if inner and inner.op == "exp" and node.op != "div":
            return call("log1p", call("exp", call("min", inner.args[0], 40))) + call("max", inner.args[0] - 40, 0)
        if inner and inner.op == "exp":
            return call("logistic", inner.args[0]) if args[0] is inner else args[0] * call("logistic", -inner.args[0])
        if node.op == "log" and args[0].op == "cosh":
            size = call("abs", args[0].args[0])
            return call("log", call("cosh", call("min", size, 40))) + call("max", size - 40, 0)
        return call(node.op, *args)

    return fold(root, visit)


def outgrow(excess: Node, box: Mapping[str, Range], size: float = 1e250) -> bool:
    """Whether both sides of a - b have exponentials that can pass this size, or its inverse."""
    if excess.op != "sub" or not all(map(_is_exponential, excess.args)):
        return False
    ranges = (enclose(side, box) for side in excess.args)
    return all(0 <= low < 1 / size or max(-low, high) > size for low, high in ranges)


def in_logarithms(excess: Node, box: Mapping[str, Range]) -> tuple[Node, Node]:
    """Such sides read 0 - 0 or inf - inf, or make a descent creep. So the difference of their logarithms, if they are
    never negative. Near its zeros, the formula that is returned is a - b over the second one."""
    if not outgrow(excess, box, 1e40) or any(enclose(side, box)[0] < 0 for side in excess.args):
        return excess, ONE
    left, right = excess.args
    floor = ZERO
    if not (is_positive(left, box) or is_positive(right, box)):  # both may be 0
        floor = math.prod((part for part in _multiplied(right) if is_positive(part, box)), start=ONE) / 10**100
    return (
        (call("log", left + floor) - call("log", right + floor), right)
        if floor.rational in (None, 0)
        else (excess, ONE)
    )


def without_plateau(excess: Node, box: Mapping[str, Range]) -> tuple[Node, Node] | None:
    """Two sides that level off at one height, as two probabilities do at 1, differ by 0 in doubles far out. So a
    formula with the same sign that does not, and what it has been divided by near its zeros."""
    terms = live_summands(excess)
    if len(terms) != 2 or ONE in terms or math.prod(terms.values()) > 0:
        return None
    (right, fall), (left, rise) = sorted(terms.items(), key=lambda pair: pair[1])
    if left.op == right.op in SIGMOIDS and rise == -fall:
        slope = substitute(derivative(call(right.op, variable("u")), "u"), {"u": right.args[0]})
        return left.args[0] - right.args[0], rise * slope
    found = in_logarithms(rise * left - -fall * right, box) if left.op == right.op == "exp" else None
    return found if found and found[1] is not ONE else None


def _is_exponential(node: Node) -> bool:
    return any(part.names and (part.op in STEEP or part.op == "pow" and part.args[1].names) for part in walk([node]))


def _multiplied(node: Node) -> Iterator[Node]:
    """The factors that have an exponential in them."""
    stack = [node]
    while stack:
        if (node := stack.pop()).op in ("mul", "div"):
            stack += node.args[: 2 if node.op == "mul" else 1]
        elif _is_exponential(node):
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
