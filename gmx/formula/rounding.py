"""How far evaluation in doubles can be from a formula's true value: a running error bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.formula.functions import FUNCTIONS
from gmx.formula.numeric import Program, leaf_value
from gmx.formula.tree import Node, walk
from gmx.formula.wide import exposed_parts

SHAKY = 1e-11  # the relative rounding error beyond which a value is worked out again in ball arithmetic


def rounding_errors(roots: Sequence[Node], names: Sequence[str], points: Array) -> Array:
    """A row for each point and a column for each formula. Which side of a jump a point lies on is taken as right."""
    found: dict[Node, tuple[Any, Any]] = {}
    order = walk(roots)
    exposed = set(exposed_parts(order))
    with np.errstate(all="ignore"):
        for node in order:
            if node.op == "variable":
                found[node] = points[:, names.index(node.value)], 0.0
            elif not node.args:
                value = leaf_value(node)
                found[node] = value, 0.0 if node.rational == float(value) else EPSILON / 2 * abs(value)
            else:
                values, errors = zip(*(found[arg] for arg in node.args))
                value = FUNCTIONS[node.op].numeric(*values)
                found[node] = value, _inherited(node.op, value, values, errors)
                if node.op in ("log", "log1p") and node.args[0] in exposed:
                    found[node] = _past_overflow(node, names, points, *found[node])
    table = np.column_stack([np.broadcast_to(found[root][1], len(points)) for root in roots])
    return np.where(np.isnan(table), np.inf, table) if exposed else table


def _past_overflow(
    logarithm: Node, names: Sequence[str], points: Array, values: Array, errors: Array
) -> tuple[Array, Array]:
    """A logarithm whose argument is beyond doubles is as accurate as that argument's exponent."""
    if (lost := ~np.isfinite(values + errors)).any():
        values[lost] = Program([logarithm], names)(points[lost])
        errors[lost] = 4 * EPSILON * np.abs(values[lost])
    return values, errors


def _inherited(op: str, value: Any, values: Sequence[Any], errors: Sequence[Any]) -> Any:
    function = FUNCTIONS[op]
    if op == "if":
        return np.where(values[0] != 0, errors[1], errors[2])
    if function.jumps:
        return 0.0
    if op in ("neg", "abs"):
        return errors[0]
    total = EPSILON / 2 * np.abs(value)
    if op in ("add", "sub"):
        return total + errors[0] + errors[1]
    if op == "mul":
        return total + errors[0] * (np.abs(values[1]) + errors[1]) + errors[1] * np.abs(values[0])
    for index, error in enumerate(errors):
        if np.any(error):
            moved = (
                function.numeric(*values[:index], values[index] + e, *values[index + 1 :])
                for e in (2 * error, -2 * error)
            )
            total = total + np.fmax(*(np.abs(other - value) for other in moved)) / 2
    return total
