"""Valleys that run to infinity between the axes, as that of E((y - 2x)^2) does. No mesh can follow one, and doubles
lose y - 2x along it. So that combination becomes an axis of its own, and y follows from it."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import permutations

import numpy as np

from gmx.formula.calculus import derivative, polynomial_degree
from gmx.formula.polynomial import expand
from gmx.formula.tree import Node, call, combination, variable, walk
from gmx.space.axes import HIDDEN, Axis, Space
from gmx.space.conditions import Condition
from gmx.space.power_moments import coefficients_in


def sheared(space: Space, conditions: Sequence[Condition], others: Sequence[Node]) -> Space:
    """The same points. Axes stay as they are where their own moments leave far mass too slight to matter. For the
    sake of the `others` and of `where`, only an axis with no moments of its own is given up."""
    moments = sorted((space.reduce(condition.function.node) for condition in conditions), key=_order, reverse=True)
    owned = {axis.name: sum(node.names == {axis.name} for node in moments) for axis in space.free}
    cost = {name: (count, np.isfinite(space.ranges[name]).sum()) for name, count in owned.items()}
    for node in (*moments, *space.tests, *map(space.reduce, others)):
        if len(node.names) > 1:
            order = _order(node) if node in moments else 1
            loose = [axis for axis in space.free if _own_order(space, conditions, axis) < order]
            for form in _linear_parts(node):
                for gone in sorted(_offset(form, loose), key=cost.__getitem__):
                    found = _along(space, form, gone) if node in moments or not owned[gone] else space
                    if len(found.reduce(node).names) < len(node.names):
                        return sheared(found, conditions, others)
    return space


def _order(node: Node) -> float:
    """The highest power that the formula takes, and at least 1."""
    degrees = (polynomial_degree(part, node.names) for part in walk([node]))
    powers = (part.args[1].rational or 1 for part in walk([node]) if part.op == "pow")
    return float(max(1, *(each for each in (*degrees, *powers) if each < math.inf)))


def _own_order(space: Space, conditions: Sequence[Condition], axis: Axis) -> float:
    """The highest power of the axis whose absolute value has a bounded mean."""
    if axis.bounded:
        return math.inf
    is_signed = math.isinf(axis.low) and math.isinf(axis.high)
    own = [(len(p) - 1, p[-1], c) for c in conditions if (p := coefficients_in(space, c, axis.name))]
    way = 1 if axis.high == math.inf else -1
    held = (k for k, lead, c in own if not (k % 2 and is_signed) and math.isfinite(c.ends[lead * way**k > 0]))
    return max(held, default=0)


def _linear_parts(node: Node) -> Iterator[Node]:
    """Outer ones first. A square that is multiplied out shows its own in its slopes."""
    parts = [part.args[0] - part.args[1] if part.op in ("lt", "le", "eq") else part for part in reversed(walk([node]))]
    slopes = [derivative(node, name) for name in sorted(node.names)] if polynomial_degree(node, node.names) == 2 else []
    return (part for part in (*parts, *slopes) if len(part.names) > 1 and polynomial_degree(part, part.names) == 1)


def _slopes(form: Node) -> dict[str, Fraction]:
    names = sorted(form.names)
    return {names[powers.index(1)]: slope for powers, slope in (expand(form, names) or {}).items() if any(powers)}


def _offset(form: Node, loose: Sequence[Axis]) -> list[str]:
    """The user's continuous axes that another of these can offset without end, so that the form stays level."""
    slopes = _slopes(form)
    ways = {a.name: np.isinf([a.low, a.high])[:: 1 if slopes[a.name] > 0 else -1] for a in loose if a.name in slopes}
    offset = {first for first, second in permutations(ways, 2) if (ways[first] & ways[second][::-1]).any()}
    return [a.name for a in loose if a.name in offset and a.continuous and not a.name.startswith(HIDDEN)]


def _along(space: Space, form: Node, gone: str) -> Space:
    new, slopes = Axis.interval(f"{HIDDEN}{len(space.axes)}", -math.inf, math.inf), _slopes(form)
    own = slopes.pop(gone)
    value = variable(new.name) + combination([-slope / own for slope in slopes.values()], map(variable, slopes))
    return Space((new, *space.axes), (*space.where, call("eq", variable(gone), value)))
