"""A formula as the greatest of several with fewer kinks."""

from collections.abc import Collection, Mapping
from itertools import product

from gmx.formula.intervals import Range, enclose_all
from gmx.formula.tree import Node, call, fold

MOST = 8
Forms = tuple[list[Node], list[Node]]  # those whose greatest is the formula, and those whose least is


def branches(root: Node, names: Collection[str], box: Mapping[str, Range]) -> list[Node]:
    """Only kinks in these variables are taken apart."""
    ranges = enclose_all([root], box)

    def forms(node: Node, args: list[Forms]) -> Forms:
        if node.op == "neg":
            return [-a for a in args[0][1]], [-a for a in args[0][0]]
        if node.op == "abs":
            return [*args[0][0], *(-a for a in args[0][1])], [node]
        if node.op in ("max", "min"):
            return (args[0][0] + args[1][0], [node]) if node.op == "max" else ([node], args[0][1] + args[1][1])
        if node.op in ("add", "sub"):
            args = [args[0], args[1] if node.op == "add" else args[1][::-1]]
        elif node.op in ("mul", "div"):
            factors = (factor for factor in node.args[node.op == "div" :] if factor.names.isdisjoint(names))
            signs = {1 if ranges[f][0] >= 0 else -1 if ranges[f][1] <= 0 else 0 for f in factors}
            if signs - {-1, 1} or not signs:
                return [node], [node]
            args = args if signs == {1} else [each[::-1] for each in args]
        else:
            return [node], [node]
        highs, lows = ([call(node.op, *pair) for pair in product(*side)] for side in zip(*args))
        return highs, lows

    def visit(node: Node, args: list[Forms]) -> Forms:
        highs, lows = ([node], [node]) if node.names.isdisjoint(names) else forms(node, args)
        return highs if 1 < len(highs) <= MOST else [node], lows if 1 < len(lows) <= MOST else [node]

    return list(dict.fromkeys(fold(root, visit)[0]))
