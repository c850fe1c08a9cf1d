"""Equations solved for a variable that they name once, by undoing each step."""

from collections.abc import Mapping

from gmx.formula.intervals import Range, enclose
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node, call


def isolated(formula: Node, level: Node, name: str, box: Mapping[str, Range]) -> Node | None:
    """The one value of the variable at which the formula has this level, in terms of the others."""
    while formula.args:
        own = [name in arg.names for arg in formula.args]
        if sum(own) != 1 or not (undone := _undone(formula, own[0], level, box)):
            return None
        formula, level = formula.args[own.index(True)], undone
    return level


def _undone(node: Node, is_first: bool, level: Node, box: Mapping[str, Range]) -> Node | None:
    other, is_positive = node.args[-1 if is_first else 0], not level.names and to_float(level) > 0
    is_scaled = not other.names and to_float(other) != 0
    match node.op:
        case "add":
            return level - other
        case "sub":
            return level + other if is_first else other - level
        case "neg":
            return -level
        case "log":
            return call("exp", level)
        case "mul" if is_scaled:
            return level / other
        case "div" if is_scaled and (is_first or is_positive):
            return level * other if is_first else other / level
        case "pow" if not is_first and is_positive and not other.names and 0 < to_float(other) != 1:
            return call("log", level) / call("log", other)
        case "exp" if is_positive:
            return call("log", level)
        case "sqrt" if is_positive:
            return level**2
        case "pow" if is_first and is_scaled and is_positive and enclose(node.args[0], box)[0] >= 0:
            return level ** (1 / other)
    return None
