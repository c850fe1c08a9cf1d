"""That a formula is at most a bound on a whole space: piece by piece, between its kinks and singular points."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import product

from flint import ctx

from gmx.errors import SpecError
from gmx.formula import balls
from gmx.formula.polynomial import expand
from gmx.formula.tree import ZERO, Node, substitute
from gmx.proof import pieces
from gmx.proof.boxes import PLAIN_BITS, Box, Formula, Inequality, Side
from gmx.proof.enclosures import Enclosure, Function
from gmx.proof.ends import NearEnd, at_singular_point
from gmx.proof.points import sides_of, value_at
from gmx.proof.verdicts import Context
from gmx.space.axes import Axis, Space


def _cut(side: Side, marks: list[Fraction]) -> Iterator[tuple[Side, Fraction | None]]:
    """The side's parts between the marks, each with a point inside it, and then the marks themselves."""
    axis = side.axis
    if not axis.continuous:
        origin, step = side.node(0).rational, axis.step and axis.step.rational
        if origin is None or not isinstance(step, Fraction):
            yield side, None
            return
    else:
        origin, step = Fraction(0), Fraction(1)
    inside = [at for mark in marks if side.low <= (at := (mark - origin) / step) <= side.high]
    for low, high in zip([side.low, *inside], [*inside, side.high]):
        if not axis.continuous:
            low = low if low not in inside else Fraction(math.floor(low) + 1)
            high = high if high not in inside else Fraction(math.ceil(high) - 1)
        if low < high or (low == high and not axis.continuous):
            part = Side(axis, low, high)
            yield part, origin + step * part.middle
    yield from ((Side(axis, at, at), None) for at in inside if axis.continuous or at.denominator == 1)


def prove_at_most(node: Node, bound: Fraction, space: Space, context: Context, rough: Sequence[Node] = ()) -> None:
    """`rough` are formulas nowhere below `node`. Raises Violated with a point above the bound, or Undecided."""
    positive = [axis.name for axis in space.free if axis.low >= 0]
    formulas = [pieces.without_logs_of_zero(space.reduce(each), positive) - bound for each in (node, *rough)]
    formulas += space.tests
    landmarks = {name: pieces.landmarks(formulas, name)[:200] for name in space.free_names}
    if len(space.free) == 1 and (axis := space.free[0]).continuous:
        # An expansion at a singular end leaves that end out.
        ends = [x for x in (Side.whole(axis).low, Fraction(0), Side.whole(axis).high) if isinstance(x, Fraction)]
        singular = [x for x in ends if _is_singular(formulas[0], axis, x)]
        landmarks[axis.name] = sorted({*landmarks[axis.name], *singular})
    cuts = [list(_cut(Side.whole(axis), landmarks[axis.name])) for axis in space.free]
    parts = list(product(*cuts))
    is_covered = not formulas[0].jumps and not space.tests
    for index, part in enumerate(parts):
        box = tuple(side for side, _ in part)
        points = {side.axis.name: side.node(side.low) for side in box if side.low == side.high}
        marks = {
            side.axis.name: (inner, set(landmarks[side.axis.name]))
            for side, inner in part
            if inner is not None and side.low < side.high
        }
        local = [pieces.on_piece(substitute(formula, points), marks) for formula in formulas]
        if len(box) == len(points) == 1 and _is_settled_singularity(formulas[0], space, *points.values()):
            continue
        tests = local[1 + len(rough) :]
        if ZERO not in tests:
            names = [side.axis.name for side in box if side.low < side.high]
            with balls.precision(PLAIN_BITS if len(names) > 1 else ctx.prec):
                own = Formula(pieces.collected(local[0], names))
                others: list[Function] = [Formula(pieces.collected(each, names)) for each in local[1 : 1 + len(rough)]]
                checks = [Formula(test) for test in tests]
                exact, side = _exact_test(own, checks, space), box[0] if len(box) == len(names) == 1 else None
                near = _near_ends(own.root, side) if side else []
                soft = pieces.softened(own.root)
                forms = [own] if soft is own.root else [own, Formula(soft)]
                inequality = Inequality(_unless_singular(forms, is_covered), exact, checks, others, near)
                inequality.prove(box, context, (index / len(parts), 1 / len(parts)))


def _unless_singular(forms: list[Formula], is_covered: bool) -> Callable[[Box], Sequence[Function]]:
    """Ranges take 0 / 0 for 0, which does no harm on a face that `is_covered` by the boxes beside it."""

    def functions(box: Box) -> Sequence[Function]:
        if not any(side.low == side.high and not (is_covered and side.axis.continuous) for side in box):
            return forms
        centre = {side.axis.name: side.ball(side.middle) for side in box}
        return forms if forms[0].series(centre, {}, {}, 1)[0].is_finite() else []

    return functions


def _near_ends(piece: Node, side: Side) -> list[NearEnd]:
    """A tail's terms cancel short of its end too, so a bounded piece has its use for that expansion."""
    ends = [(1, side.low), (-1, side.high)] if side.axis.continuous else []
    found = [
        NearEnd(piece, end, way)
        for way, end in ends
        if isinstance(end, Fraction) and _is_singular(piece, side.axis, end)
    ]
    is_polynomial = expand(piece, [side.axis.name], rounding=True) is not None
    return found if is_polynomial else [NearEnd(piece, None, way) for way in (-1, 1)] + found


def _is_singular(piece: Node, axis: Axis, end: Fraction) -> bool:
    """A tie counts too: no box that reaches it has room for Taylor's form."""
    value = balls.BallProgram(piece)({axis.name: balls.ball(end)})
    return piece.jumps or not (value > 0 or value < 0)


def _is_settled_singularity(formula: Node, space: Space, point: Node) -> bool:
    """Without jumps a formula means its limit where it has no value, and the pieces beside the point bound that."""
    (axis,) = space.free
    if balls.constant(substitute(formula, {axis.name: point})).is_finite():
        return False
    if axis.continuous and not formula.jumps and not space.tests:
        return True
    x = point.rational
    return x is not None and at_singular_point(formula, axis.name, x, sides_of(axis, x)).high <= 0


def _exact_test(
    function: Enclosure, tests: Sequence[Enclosure], space: Space
) -> Callable[[dict[str, Node]], bool | None]:
    def fails_at(point: dict[str, Node]) -> bool | None:
        """None if that cannot be told."""
        at = {name: balls.constant(node) for name, node in point.items()}
        value, *holds = (each.series(at, {}, {}, 1)[0] for each in (function, *tests))
        if not (value > 0 or value <= 0) or not all(held.is_exact() for held in holds):  # a tie, which rationals decide
            with suppress(SpecError):  # unless they are too long
                value, *holds = (balls.constant(substitute(each.root, point)) for each in (function, *tests))
        value = value if value.is_finite() else value_at(function.root, point, space)
        if value <= 0 or any(held == 0 for held in holds):
            return False
        return True if value > 0 and all(held == 1 for held in holds) else None

    return fails_at
