"""Convexity that a formula's form shows, by the composition rules of disciplined convex programming."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from gmx.formula.intervals import Range, enclose_all
from gmx.formula.tree import Node, fold


class Shape(NamedTuple):
    convex: bool
    concave: bool

    def times(self, factor: Range) -> "Shape":
        is_affine = self.convex and self.concave
        return self if factor[0] >= 0 else Shape(*self[::-1]) if factor[1] <= 0 else Shape(is_affine, is_affine)


AFFINE, CONVEX, CONCAVE, NEITHER = Shape(True, True), Shape(True, False), Shape(False, True), Shape(False, False)
FALLING = (-1, -1)
RISING_FUNCTIONS = {"exp": CONVEX, "expm1": CONVEX, "log": CONCAVE, "log1p": CONCAVE, "sqrt": CONCAVE}


def _both(a: Shape, b: Shape) -> Shape:
    return Shape(a.convex and b.convex, a.concave and b.concave)


def _power(base: Shape, values: Range, exponent: Node, exponents: Range) -> Shape:
    if (whole := exponent.integer) is not None and whole > 0 and whole % 2 == 0:
        return _both(CONVEX, base.times(values))
    if not values[0] >= 0:
        return NEITHER
    if exponents[0] >= 0:
        return _both(base, Shape(bool(exponents[0] >= 1), bool(exponents[1] <= 1)))
    return _both(CONVEX, base.times(FALLING)) if exponents[1] <= 0 else NEITHER


def is_convex(root: Node, names: Collection[str], box: Mapping[str, Range]) -> bool:
    """In these variables, whatever values the others take in the box."""
    ranges = enclose_all([root], box)
    norms: set[Node] = set()  # sums of squares of convex sizes, whose root is convex

    def visit(node: Node, shapes: list[Shape]) -> Shape:
        is_fixed = [arg.names.isdisjoint(names) for arg in node.args]
        if all(is_fixed):
            norms.update([node] if node.op != "variable" and ranges[node][0] >= 0 else [])
            return AFFINE
        op, first, last = node.op, node.args[0], node.args[-1]
        if op == "add":
            norms.update([node] if first in norms and last in norms else [])
            return _both(*shapes)
        if op in ("sub", "neg"):
            return _both(shapes[0] if op == "sub" else AFFINE, shapes[-1].times(FALLING))
        if op in ("mul", "div") and is_fixed[1] or op == "mul" and is_fixed[0]:
            norms.update([node] if first in norms and last in norms else [])
            return shapes[is_fixed[0]].times(ranges[node.args[is_fixed[1]]])
        if op == "div" and is_fixed[0] and ranges[last][0] >= 0:
            return _both(CONVEX, shapes[1].times(FALLING)).times(ranges[first])
        if op in ("abs", "cosh") or (op == "mul" and first is last) or (op == "pow" and last.integer == 2):
            shape = _both(CONVEX, shapes[0].times(ranges[first]))
            norms.update([node] if shape.convex and op in ("mul", "pow") else [])
            return shape
        if op == "pow" and is_fixed[1]:
            return _power(shapes[0], ranges[first], last, ranges[last])
        if op == "pow" and is_fixed[0] and ranges[first][0] > 0:
            return _both(CONVEX, shapes[1].times((ranges[first][0] - 1, ranges[first][1] - 1)))
        if op == "sqrt" and first in norms:
            return CONVEX
        if op in RISING_FUNCTIONS:
            return _both(RISING_FUNCTIONS[op], shapes[0])
        if op in ("max", "min"):
            return _both(CONVEX if op == "max" else CONCAVE, _both(*shapes))
        return _both(*shapes[1:]) if op == "if" and is_fixed[0] else NEITHER

    return fold(root, visit).convex
