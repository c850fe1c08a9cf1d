"""Branch and bound: prove that some function is at most 0 at every point of a box."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

from flint import arb, ctx

from gmx.formula import balls
from gmx.formula.tree import ZERO, Node, number, total
from gmx.proof import pieces, ranges
from gmx.proof.enclosures import Enclosure, Function, taylor_top
from gmx.proof.ends import NearEnd
from gmx.proof.points import as_floats
from gmx.proof.ranges import INFINITE, Range, down, up
from gmx.proof.verdicts import Context, Undecided, Violated, place
from gmx.space.axes import Axis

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
