"""Whether a function grows faster than the conditions, toward an infinite end or a pole."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from flint import arb

from gmx.formula import balls
from gmx.formula.calculus import derivative, has_kinks
from gmx.formula.polynomial import Polynomial, as_formula, degree, expand, plus
from gmx.formula.tree import ZERO, Node, call, fold, number, substitute, variable
from gmx.proof import pieces
from gmx.proof.enclosures import Enclosure
from gmx.proof.ranges import Range
from gmx.space.axes import Axis, Space

R = variable("r")
MOST_POLES = 20


def spanning(functions: Sequence[Node], names: Sequence[str]) -> list[Node]:
    """The functions, less each polynomial that is a combination of earlier ones."""
    kept, pivots = list[Node](), dict[tuple[int, ...], Polynomial]()
    for function in functions:
        rest = expand(function, names)
        for powers, row in pivots.items():
            rest = rest and plus(rest, row, -rest.get(powers, 0) / row[powers])
        pivots |= {next(iter(rest)): rest} if rest else {}
        kept += [function] * (rest != {})
    return kept


def _paths(axis: Axis, node: Node) -> Iterator[tuple[Node, Node]]:
    """Each is (origin, offset): the points origin + offset(r), r >= 1, lie on the axis."""
    poles = {*axis.ends, ZERO, *map(number, pieces.landmarks([node], axis.name)[:MOST_POLES])}
    for sign, end in ((1, axis.high), (-1, axis.low)):
        for size in (2**20, 2**200):
            if math.isinf(end):
                yield ZERO, sign * size * R
            for pole in poles if axis.continuous else ():
                if pole.rational is not None and _holds(axis, pole) and _holds(axis, pole + number(sign) / size):
                    yield pole, number(sign) / size / R


def _holds(axis: Axis, point: Node) -> bool:
    sides = zip((point - axis.ends[0], axis.ends[1] - point), (axis.low, axis.high))
    return all(math.isinf(end) or balls.constant(room) >= 0 for room, end in sides)


def _along(root: Node, name: str, origin: Node, offset: Node) -> Node:
    """Polynomial parts are multiplied out about the origin, so that what vanishes there does so exactly."""

    def visit(node: Node, args: list[Node]) -> Node:
        polynomial = expand(node, [name]) if node.names and node.op in ("add", "sub") else None
        if polynomial is not None and degree(polynomial) <= 12:
            return as_formula(polynomial, [name])
        return call(node.op, *args) if args else node

    return substitute(fold(substitute(root, {name: origin + variable(name)}), visit), {name: offset})


def _range(node: Node) -> Range:
    return Enclosure(node).range({"r": Range(arb(1), arb(1), 1)})


def _is_bounded(found: Range) -> bool:
    return found.low.is_finite() and found.high.is_finite()


def _beats_power(node: Node, power: int) -> bool:
    """Whether node / r^power has no bound, because its derivative of order power + 1 is at least c / r."""
    if node.jumps or power > 8 or (power and has_kinks([node], R.names)):
        return False
    for _ in range(power + 1):
        node = derivative(node, "r")
    slope = _range(node)
    return slope.low > 0 and slope.growth >= -1 and _is_bounded(slope)


def outgrows(node: Node, conditions: Sequence[tuple[Node, tuple[float, float]]], space: Space) -> bool:
    """If the conditions grow like r^k along a path, a point on it can have mass c / r^k. A condition does not count
    where such mass moves it toward an infinite end of its range."""
    if len(space.free) != 1 or space.tests:
        return False
    (axis,) = space.free
    for path in _paths(axis, node):
        others = [(_range(_along(function, axis.name, *path)), ends) for function, ends in conditions]
        binding = [
            g
            for g, (low, high) in others
            if not ((g.low >= 0 and high == math.inf) or (g.high <= 0 and low == -math.inf))
        ]
        if all(map(_is_bounded, binding)):
            own, power = _along(node, axis.name, *path), max(g.growth for g in binding)
            reached = _range(own)
            if (reached.low > 0 and reached.growth > power) or _beats_power(own, math.ceil(power)):
                return True
    return False
