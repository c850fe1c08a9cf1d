"""The conditions under which a formula has a value."""

import math
from collections.abc import Collection, Mapping

from gmx.formula.functions import FUNCTIONS, POSITIVE
from gmx.formula.intervals import Range, enclose
from gmx.formula.tree import Node, call, fold, walk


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
