"""Where a root's argument vanishes between two doubles, the nearest double stands for that place."""

from collections.abc import Sequence

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.formula.calculus import factors, switches
from gmx.formula.numeric import Program, to_float
from gmx.formula.tree import ZERO, Node, replaced, substitute, walk
from gmx.space.axes import Space
from gmx.space.nodes import linear_zero


def rational_cusps(space: Space, nodes: Sequence[Node]) -> list[tuple[int, float, Program]]:
    """Under a root, a rounding error of 1e-16 grows to 1e-8. So where a root's argument vanishes at a rational
    place that doubles miss, the formulas are worked out there exactly. Gives (axis, place, those formulas)."""
    arguments = [
        node.args[0]
        for node in walk(nodes)
        if node.op in ("sqrt", "log") or (node.op == "pow" and node.args[1].integer is None)
    ]
    arguments += [1 - node.args[0] ** 2 for node in walk(nodes) if node.op in ("asin", "acos")]
    found = []
    for index, axis in enumerate(space.free if arguments else ()):
        own = [node for node in (*arguments, *switches(arguments)) if node.names == {axis.name}]
        places = [*axis.ends, *(linear_zero(node, axis.name) for node in own)] if own else []
        for place in dict.fromkeys(place for place in places if place is not None and place.rational is not None):
            sizes = np.abs(Program(own, [axis.name]).table(np.array([[to_float(place)]])))
            if ((sizes > 0) & (sizes < 1e-7)).any():
                found.append(
                    (
                        index,
                        to_float(place),
                        Program([substitute(node, {axis.name: place}) for node in nodes], space.free_names),
                    )
                )
    return found


def hidden_roots(space: Space, nodes: Sequence[Node]) -> list[tuple[Program, Program]]:
    """The same for roots whose zeros are not rational: each argument, and the formulas with 0 in its place."""
    return [
        (Program([base], space.free_names), Program([replaced(node, base, ZERO) for node in nodes], space.free_names))
        for base in root_bases(nodes)
    ]


def root_bases(nodes: Sequence[Node]) -> list[Node]:
    roots = (n for n in walk(nodes) if n.op == "sqrt" or (n.op == "pow" and _is_root(n.args[1])))
    bases = dict.fromkeys(base for root in roots for base in factors(root.args[0]))
    return [base for base in bases if base.args and base.names][:8]


def _is_root(exponent: Node) -> bool:
    return (exponent.rational or 0) > 0 and exponent.integer is None


def vanishing_rows(base: Program, points: Array) -> Array:
    """The points at which a formula is smaller than its change over the nearest few doubles. Below 0, that is as
    many as a comparison in `where` forgives."""
    sizes = np.abs(values := base(points))
    is_slight = sizes < 1e-9 * max(1.0, np.fmin.reduce([sizes.max(initial=0.0), 1e12]))
    if not len(rows := np.flatnonzero(is_slight | (values < 0))):
        return rows
    steps = 1 + 4 * EPSILON * np.vstack([np.eye(points.shape[1]), -np.eye(points.shape[1])])
    change = np.fmax.reduce(np.abs([base(points[rows] * step) - values[rows] for step in steps]))
    return rows[sizes[rows] < np.where(values[rows] < 0, 4, 1) * change]
