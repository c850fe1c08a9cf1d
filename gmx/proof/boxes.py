"""Branch and bound: prove that a formula is at most a bound at every point of a space."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import count, product
from typing import Any, NamedTuple

from flint import arb, ctx

from gmx.errors import SpecError
from gmx.formula import balls
from gmx.formula.polynomial import expand
from gmx.formula.tree import ZERO, Node, number, substitute, total
from gmx.proof import pieces, ranges
from gmx.proof.enclosures import Enclosure, Function, taylor_top
from gmx.proof.ends import NearEnd, at_singular_point
from gmx.proof.points import as_floats, sides_of, value_at
from gmx.proof.ranges import INFINITE, Range, down, up
from gmx.proof.verdicts import Context, Undecided, Violated, place
from gmx.space.axes import Axis, Space

MOST_BOXES = 400_000
DEEPEST = 700
PLAIN_BITS = 120  # enough where there are no moments of high order
End = Any  # a Fraction, or an infinite float


@dataclass(frozen=True)
class Side:
    """A part of one axis. On a discrete axis the ends are indices of its points."""

    axis: Axis
    low: End
    high: End

    @staticmethod
    def whole(axis: Axis) -> Side:
        if not axis.continuous:
            start = -math.inf if axis.low == -math.inf else Fraction(0)
            origin = axis.low if start == 0 else 0.0
            end = (
                math.inf
                if axis.high == math.inf
                else Fraction(int(axis.size) - 1 if start == 0 else round((axis.high - origin) / axis.spacing))
            )
            return Side(axis, start, end)
        ends = [
            x if math.isinf(x) else end.rational if end.rational is not None else balls.ends(balls.constant(end))[k]
            for k, (end, x) in enumerate(zip(axis.ends, (axis.low, axis.high)))
        ]
        return Side(axis, ends[0], ends[1])

    def node(self, at: End) -> Node:
        if self.axis.continuous or math.isinf(at):
            return number(at)
        if self.axis.step is None:
            return self.axis.values[int(at)]
        return (self.axis.ends[0] if self.axis.low > -math.inf else ZERO) + at * self.axis.step

    def ball(self, at: End) -> arb:
        return balls.ball(at) if self.axis.continuous or math.isinf(at) else balls.constant(self.node(at))

    @property
    def is_bounded(self) -> bool:
        return not (isinstance(self.low, float) or isinstance(self.high, float))

    @cached_property
    def middle(self) -> Fraction:
        """By magnitude where the ends differ much in size, so that a far tail takes few steps."""
        low, high = self.low, self.high
        near, far = sorted((abs(low), abs(high)))
        if low < 0 < high and not self.is_bounded:
            middle: End = Fraction(0)
        elif far == math.inf:
            middle = (2 * near + 1 if near < 1000 else near * min(near, 10**50)) * (1 if high > 0 else -1)
        elif low * high > 0 and far > 16 * near:
            product = near * far
            middle = Fraction(2) ** round((math.log2(product.numerator) - math.log2(product.denominator)) / 2)
            middle *= 1 if high > 0 else -1
        else:
            middle = (low + high) / 2
        return Fraction(middle if self.axis.continuous else min(math.floor(middle), high - 1) if low < high else low)

    def halves(self) -> list[Side]:
        return [replace(self, high=self.middle), replace(self, low=self.middle + (not self.axis.continuous))]

    def range(self, growing: bool) -> Range:
        low, high = down(self.ball(self.low)), up(self.ball(self.high))
        if growing and (low > 0 or high < 0):
            return Range(low, low, 1) if low > 0 else Range(high, high, 1)
        return Range(low, high)


Box = tuple[Side, ...]


class Formula(Enclosure):
    """Where several sides are infinite, each group of summands is followed along its own half-line."""

    def __init__(self, root: Node) -> None:
        super().__init__(root)
        self._groups: dict[frozenset[str], list[Enclosure]] = {}

    def groups(self, endless: frozenset[str]) -> list[Enclosure]:
        if endless not in self._groups:
            by_names: dict[frozenset[str], list[Node]] = {}
            for term in pieces.summands(self.root):
                by_names.setdefault(term.names & endless, []).append(term)
            self._groups[endless] = [Enclosure(total(terms)) for terms in by_names.values()]
        return self._groups[endless]


def range_on(function: Function, box: Box) -> Range:
    endless = frozenset(side.axis.name for side in box if not side.is_bounded)
    plain = ranges.flat(function.range({side.axis.name: side.range(False) for side in box}))
    if not endless:
        return plain
    found = ranges.NO
    for part in function.groups(endless) if len(endless) > 1 and isinstance(function, Formula) else [function]:
        own = endless & part.root.names if isinstance(part, Enclosure) else endless
        sides = {side.axis.name: side.range(own == {side.axis.name}) for side in box}
        found = ranges.plus(found, ranges.flat(part.range(sides)))
    return Range(max(plain.low, found.low), min(plain.high, found.high))


def point_of(box: Box) -> dict[str, Node]:
    return {side.axis.name: side.node(side.middle) for side in box}


class Estimate(NamedTuple):
    """An upper bound on a box, and how much each axis adds to it."""

    top: arb
    shares: dict[str, float] = {}
    is_small: bool = False


@dataclass
class Inequality:
    """`functions(box)` are alternatives: any one that is at most 0 on a box settles it. `fails_at` says whether all
    are surely above 0 at a point. Boxes on which a test is surely false lie outside the space."""

    functions: Callable[[Box], Sequence[Function]]
    fails_at: Callable[[dict[str, Node]], bool | None]
    tests: Sequence[Function] = ()
    rough: Sequence[Function] = ()  # further alternatives, tried by their range alone
    ends: Sequence[NearEnd] = ()  # the last resort, since they are slow

    def top(self, box: Box, before: Estimate) -> Estimate:
        """Once a box is small enough for Taylor's form to be far the better, its parts go without the range."""
        if any(range_on(test, box).high <= 0 for test in self.tests) or any(
            range_on(f, box).high <= 0 for f in self.rough
        ):
            return Estimate(ranges.NOUGHT)
        moving = [side for side in box if side.low < side.high]
        if not moving and self.fails_at(point_of(box)) is False:
            return Estimate(ranges.NOUGHT)
        best = Estimate(INFINITE)
        for function in self.functions(box):
            rough = INFINITE if before.is_small and moving else range_on(function, box).high
            is_expandable = rough > 0 and moving and all(side.is_bounded for side in box)
            top, shares = self._by_taylor(function, box, moving) if is_expandable else (INFINITE, {})
            if min(top, rough) <= best.top:
                best = Estimate(
                    min(top, rough),
                    shares if top < 1000 * rough else {},
                    top < rough
                    and (before.is_small or 2 * top < rough)
                    and not (before.is_small and 1.5 * top > before.top),
                )
            if best.top <= 0:
                return best
        spans = {side.axis.name: side.range(False) for side in box}
        return Estimate(ranges.NOUGHT) if any(end.range(spans).high <= 0 for end in self.ends) else best

    def _by_taylor(self, function: Function, box: Box, moving: list[Side]) -> tuple[arb, dict[str, float]]:
        spans = {side.axis.name: side.range(False) for side in moving}
        centre = {side.axis.name: side.ball(side.low) for side in box} | {
            name: ((span.low + span.high) / 2).mid() for name, span in spans.items()
        }
        radii = {name: max(up(span.high - centre[name]), up(centre[name] - span.low)) for name, span in spans.items()}
        top, shares, slope = taylor_top(function, centre, radii)
        if top > 0 and slope:  # monotone, so one end decides
            end = moving[0].high if slope > 0 else moving[0].low
            top = min(top, up(function.series(centre | {moving[0].axis.name: moving[0].ball(end)}, {}, {}, 1)[0]))
        return top, shares

    def prove(self, start: Box, context: Context, span: tuple[float, float] = (0.0, 1.0)) -> None:
        """The highest box first, so that a violation is found early."""
        order, done = count(), 0.0
        queue: list[tuple[float, int, int, Box, Estimate]] = []
        boxes, depth, parent = [start], 0, Estimate(INFINITE)
        while True:
            for box in boxes:
                found = self.top(box, parent)
                if found.top <= 0:
                    done += 0.5**depth
                else:
                    heapq.heappush(queue, (-min(float(found.top), 1e300), next(order), depth, box, found))
            if not queue:
                return
            _, number_made, depth, box, parent = heapq.heappop(queue)
            point, moving = point_of(box), [side for side in box if side.low < side.high]
            is_last = not moving or depth > DEEPEST or number_made > MOST_BOXES or self._is_extreme(moving)
            if (is_last or depth % 3 == 0) and self.fails_at(point):
                raise Violated(f"the evidence's inequality fails at {place(as_floats(point))}.", as_floats(point))
            if is_last:
                raise Undecided(f"{context.stage} could not be settled near {place(as_floats(point))}.")
            context.report(span[0] + span[1] * done)
            side = max(
                moving,
                key=lambda side: parent.shares.get(side.axis.name, 0.0) if parent.shares else _openness(side, start),
            )
            boxes, depth = (
                [tuple(half if other is side else other for other in box) for half in side.halves()],
                depth + 1,
            )

    @staticmethod
    def _is_extreme(moving: list[Side]) -> bool:
        """Too far out, or too small for the precision."""
        return any(max(s.low, -s.high) > 1e100 for s in moving) or all(
            s.is_bounded
            and s.axis.continuous
            and (s.high - s.low) * 2 ** (ctx.prec - 20) < max(abs(s.low), abs(s.high))
            for s in moving
        )


def _openness(side: Side, start: Box) -> float:
    """Which side to split when nothing better is known: the widest for its place, and of half-lines the nearest."""
    near = float(min(max(side.low, -side.high, 0), 1e300))
    if not side.is_bounded:
        return 0.3 + 3 / math.log2(2 + near)
    first = next(other for other in start if other.axis is side.axis)
    return float(
        min((side.high - side.low) / (first.high - first.low if first.is_bounded else 2 + Fraction(near) * 2), 1e300)
    )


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
    if (
        len(space.free) == 1 and (axis := space.free[0]).continuous
    ):  # an expansion at a singular end leaves that end out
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
