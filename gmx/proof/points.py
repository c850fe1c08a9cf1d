"""The exact points that a result's numbers stand for, and a formula's value at them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import product
from typing import Any

from flint import arb, ctx

from gmx.formula import balls
from gmx.formula.polynomial import as_fraction
from gmx.formula.tree import Node, number, substitute
from gmx.proof import pieces
from gmx.proof.ends import at_singular_point
from gmx.proof.ranges import is_bounded
from gmx.proof.verdicts import Undecided, exact, place
from gmx.space.axes import Axis, Space

Point = dict[str, Node]


def as_floats(point: Mapping[str, Node]) -> dict[str, float]:
    return {name: float(balls.constant(node)) for name, node in point.items()}


def lies_within(axis: Axis, x: Fraction) -> bool:
    """Between the exact ends, which their doubles may miss."""
    sides = zip((x - axis.ends[0], axis.ends[1] - x), (axis.low, axis.high))
    return all(math.isinf(end) or balls.constant(room) >= 0 for room, end in sides)


def member(space: Space, point: Mapping[str, Fraction], marks: Sequence[Node] = ()) -> dict[str, Node]:
    """The exact point of the space that the numbers stand for; a double within rounding of an end, a lattice point
    or a landmark of `marks` means that."""
    found = {}
    for axis in space.free:
        x = point[axis.name]
        nearest = axis.exact(float(x))
        known = [
            *(number(mark) for mark in pieces.landmarks(marks, axis.name) if lies_within(axis, mark)),
            *(end for end, at in zip(axis.ends, (axis.low, axis.high)) if math.isfinite(at)),
        ]
        reach = abs(x) / 2**51 if axis.continuous else abs(x) / 10**15 + Fraction(axis.spacing) / 10**9
        close = (node for node in (known if axis.continuous else [nearest]) if abs(as_fraction(node) - x) <= reach)
        is_inside = axis.continuous and lies_within(axis, x)
        snapped = next(close, None) if Fraction(float(x)) == x or not is_inside else None
        if snapped is None and not is_inside:
            raise Undecided(f"{axis.name} = {float(x):.12g} is not a point of the space.")
        found[axis.name] = snapped or number(x)
    return _within_tests(space, found)


def _within_tests(space: Space, point: dict[str, Node]) -> dict[str, Node]:
    """A point on the boundary of `where` may have been rounded to the outside; then a neighbour stands in for it."""
    movable = [axis for axis in space.free if axis.continuous] if space.tests and len(space.free) <= 6 else []
    for signs in product((0, -1, 1), repeat=len(movable)):
        moved = dict(point)
        for axis, sign in zip(movable, signs):
            x = as_fraction(point[axis.name])
            shifted = x + sign * (abs(x) + Fraction(min(axis.high - axis.low, 1.0))) / 10**14
            moved |= {axis.name: number(shifted)} if sign and lies_within(axis, shifted) else {}
        if all(balls.constant(substitute(test, moved)) == 1 for test in space.tests):
            return moved
    raise Undecided(f"{place(as_floats(point))} does not meet the conditions in 'where'.")


@lru_cache(256)
def _program(node: Node, precision: int) -> balls.BallProgram:
    """The precision is part of the key, since a program holds its constants as balls."""
    return balls.BallProgram(node)


def sides_of(axis: Axis, x: Fraction) -> list[int]:
    """The ways that lead from a point into the axis."""
    return [side for side, end in zip((-1, 1), axis.ends) if end is not number(x)] or [-1, 1]


def value_at(node: Node, point: Point, space: Space | None = None) -> arb:
    """Where the formula has no value, its limit: from within the space, or with none given, from both sides."""
    value = _program(node, ctx.prec)({name: balls.constant(x) for name, x in point.items()})
    value = value if value.is_finite() and not node.jumps else balls.constant(substitute(node, point))
    if value.is_finite() or len(point) != 1:
        return value
    ((name, x),) = point.items()
    if x.rational is None:
        return value
    found = at_singular_point(node, name, x.value, sides_of(space.axis(name), x.value) if space else (-1, 1))
    return (
        found.low.union(found.high)
        if is_bounded(found) and found.high - found.low < 1e-30 * (1 + abs(found.low))
        else value
    )


def has_floor(node: Node, point: Point, space: Space) -> bool:
    """Whether the formula is above minus infinity at a point."""
    if value_at(node, point, space).is_finite():
        return True
    name, x = next(iter(point.items()))
    is_known = len(point) == 1 and x.rational is not None
    return is_known and at_singular_point(node, name, x.value, sides_of(space.axis(name), x.value)).low.is_finite()


def off_singularity(point: Point, node: Node, space: Space, digits: int = 30) -> Point:
    """Where the formula has no finite limit, a point just beside serves as well."""
    if value_at(node, point, space).is_finite() or len(point) != 1 or not space.free[0].continuous or space.tests:
        return point
    axis, x = space.free[0], as_fraction(*point.values())
    return member(
        space, {axis.name: x + Fraction(min(axis.high - axis.low, 1)) / 10**digits * (1 if x < axis.high else -1)}
    )


def lower_end(value: arb) -> Fraction | float:
    return balls.ends(value)[0] if value.is_finite() else -math.inf


def points_in(space: Space, columns: dict[str, Any], marks: Sequence[Node] = ()) -> list[Point]:
    count = len(next(iter(columns.values())))
    return [
        member(space, {name: exact(columns[name][row]) for name in space.free_names}, marks) for row in range(count)
    ]
