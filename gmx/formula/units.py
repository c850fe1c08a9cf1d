"""The size at which each variable matters, by dimensional analysis.

Terms that are added or compared should be of one size, and the argument of a function such as exp should be near 1.
In logarithms these are linear equations for the variables' sizes. So the answer follows any change of units.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gmx.arrays import Array
from gmx.formula.numeric import Program
from gmx.formula.tree import Node, walk

ALIKE = ("add", "sub", "min", "max", "lt", "le", "eq")
FREE = ("log", "sign", "not", "and", "or", "floor")  # whose arguments may have any size
HABIT = 1e-3  # the weight of the guess, which decides where the formulas say nothing
ORDINARY = 1.5  # powers of ten within which a unit is taken as 1


def natural_units(
    formulas: Sequence[tuple[Node, Mapping[str, Array]]],
    names: Sequence[str],
    low: Array,
    high: Array,
    guess: Array | float = 1.0,
) -> Array:
    """A power of ten for each variable. Each formula comes with typical values of its other variables."""
    habits = HABIT * np.column_stack([np.eye(len(names)), -np.log10(np.full(len(names), guess))])
    system = np.vstack([habits, *(row for pair in formulas for row in _equations(*pair, names))])
    logs = np.linalg.lstsq(system[:, :-1], -system[:, -1], rcond=None)[0]
    nearest, farthest = np.maximum(low, -high).clip(1e-300), np.maximum(high, -low).clip(1e-100, 1e100)
    logs = np.clip(logs, np.log10(nearest), np.log10(farthest))
    return 10.0 ** np.where(np.abs(logs) > ORDINARY, np.round(logs), 0.0)


def _equations(root: Node, others: Mapping[str, Array], names: Sequence[str]) -> list[Array]:
    """A size is a row: the factor on each variable's logarithm, and then a constant. Each equation sets one to 0."""
    order = [node for node in walk([root]) if not node.names.isdisjoint(names)]
    known = list(dict.fromkeys(arg for node in order for arg in node.args if arg.names.isdisjoint(names)))
    with np.errstate(all="ignore"):
        values = dict(zip(known, Program(known, list(others)).run(list(others.values()))))
    basis, equations = np.eye(len(names) + 1), list[Array]()
    sizes = {node: basis[-1] * _log_size(value) for node, value in values.items()}
    for node in order:
        args = [sizes[arg] for arg in node.args[node.op == "if" :]]
        if node.op == "variable":
            size = basis[names.index(node.value)]
        elif node.op in (*ALIKE, "if"):
            equations.append(args[0] - args[1])
            usable = sorted((a for a in args if np.isfinite(a).all()), key=lambda a: bool(a[:-1].any()))
            size = 0 * basis[0] if node.op in ("lt", "le", "eq") or not usable else usable[0]
        elif node.op in ("mul", "div"):
            size = args[0] + args[1] * (1 if node.op == "mul" else -1)
        elif node.op in ("abs", "neg", "sqrt", "expm1", "log1p"):
            size = args[0] / (2 if node.op == "sqrt" else 1)
        elif node.op == "pow" and node.args[1] in values:
            size = args[0] * np.clip(np.median(values[node.args[1]]), -8, 8)
        else:
            equations += [] if node.op in FREE else args[-1:]
            size = 0 * basis[0]
        sizes[node] = size
    return [row for row in equations if np.isfinite(row).all() and row[:-1].any()]


def _log_size(values: Array) -> float:
    sizes = np.abs(np.ravel(values))
    sizes = np.sort(sizes[(sizes > 0) & (sizes < np.inf)])
    return math.log10(sizes[3 * len(sizes) // 4]) if len(sizes) else math.nan
