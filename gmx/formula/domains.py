"""The conditions under which a formula has a value."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from gmx.formula.calculus import affine_zero, derivative, factors, has_pole, is_affine
from gmx.formula.functions import FUNCTIONS, POSITIVE
from gmx.formula.intervals import Range, enclose
from gmx.formula.numeric import to_float
from gmx.formula.polynomial import magnitude, summands
from gmx.formula.tree import Node, call, fold, walk

BLUR, SMALLEST = 1e-14, 5e-324  # the first is a share of a sum's terms


def domain_of(node: Node) -> tuple[float, float]:
    """Of its first argument."""
    is_root = node.op == "pow" and node.args[1].integer is None and not node.args[1].names
    return POSITIVE if is_root else FUNCTIONS[node.op].domain


def extended(root: Node, names: Collection[str], box: Mapping[str, Range]) -> tuple[Node, list[Node]]:
    """The formula with a value wherever these variables take an argument out of its function's domain, and the
    tests that they do not. Proofs read it too, so it must be the same wherever the tests hold. A formula with cases
    is left to them."""
    tests: list[Node] = []

    def visit(node: Node, args: list[Node]) -> Node:
        if args and not args[0].names.isdisjoint(names):
            (low, high), (least, most), inner = domain_of(node), enclose(args[0], box), args[0]
            if least < low > -math.inf:
                tests.append(call("le", low, inner))
                args[0] = call("max", args[0], low)
            if most > high < math.inf:
                tests.append(call("le", inner, high))
                args[0] = call("min", args[0], high)
        return call(node.op, *args) if args else node

    return root if any(node.op == "if" for node in walk([root])) else fold(root, visit), tests


@dataclass(frozen=True)
class Allowed:
    """What is known of a program's variables, `names`: a box, and formulas that are at most 0 where it is feasible."""

    names: Collection[str]
    box: Mapping[str, Range]
    excesses: Sequence[Node]

    def settled(self, root: Node) -> Node:
        """For plain doubles. An argument that only rounding keeps from a pole or from the end of a domain, as
        0.3 - 0.1*x is at 3, is put there."""
        order = walk([root])
        poles = {part for node in order if has_pole(node) for part in factors(node.args[node.op == "div"])}
        beneath = set(walk([node.args[0] for node in order if node.args and 0 in domain_of(node)]))

        def visit(node: Node, args: list[Node]) -> Node:
            if not node.names:
                return node
            if node.op == "tan":
                below = self._at_zero(call("cos", *node.args), call("cos", *args), call("abs", *args), True)
                return call("sin", *args) / below
            for end in (end for end in (domain_of(node) if args else ()) if 0 < abs(end) < math.inf):
                args[0] = call("settled", args[0], end, BLUR)
            value = call(node.op, *args) if args else node
            if node in poles or (node in beneath and node.op in ("add", "sub")):
                return self._at_zero(node, value, magnitude(node), node in poles)
            return value

        return fold(root, visit)

    def _at_zero(self, node: Node, value: Node, size: Node, is_pole: bool) -> Node:
        """A pole is met from the side that is allowed, and a constraint is never passed to reach the other. If the
        variables can come from both sides, the formula has no value there."""
        blur, (low, high) = BLUR * size + SMALLEST, _beyond_rounding(*enclose(node, self.box))
        if low > 0 or high < 0:
            return value
        if not is_pole:
            return call("settled", value, 0, blur)
        low, high = _beyond_rounding(*enclose(node, self._feasible_box))
        shares = [share for excess in self.excesses if (share := _ratio(node, excess))]
        if sign := 1 if low >= 0 else -1 if high <= 0 else -shares[0] / abs(shares[0]) if shares else 0:
            return sign * call("settled", call("max", sign * value, 0), 0, blur)  # so that 0 has that sign too
        zeroed = call("settled", value, 0, blur)
        return value * (1 + 0 / zeroed) if node.names <= set(self.names) else zeroed

    @cached_property
    def _feasible_box(self) -> dict[str, Range]:
        box = dict(self.box)
        for excess in (each for each in self.excesses if len(each.names) == 1 and is_affine(each, each.names)):
            if (name := min(excess.names)) in self.names and (slope := to_float(derivative(excess, name))):
                (low, high), end = box[name], to_float(affine_zero(excess, name))
                box[name] = (low, max(min(high, end), low)) if slope > 0 else (min(max(low, end), high), high)
        return box


def _beyond_rounding(low: float, high: float) -> tuple[float, float]:
    slight = 1e-12 * min(high - low, 1e6)
    return low if abs(low) > slight else 0.0, high if abs(high) > slight else 0.0


def _ratio(a: Node, b: Node) -> Fraction | None:
    """Of two sums, if it is constant."""
    above, below = ({term: factor for term, factor in summands(node).items() if factor} for node in (a, b))
    shares = {factor / below[term] for term, factor in above.items()} if above.keys() == below.keys() else set()
    return shares.pop() if len(shares) == 1 else None
