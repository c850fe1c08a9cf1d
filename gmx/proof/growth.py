"""Whether a function grows faster than the conditions, toward an infinite end or a pole."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import pairwise

from flint import arb

from gmx.formula import balls
from gmx.formula.calculus import derivative, is_affine, switches
from gmx.formula.tree import Node, number, variable, walk
from gmx.proof import pieces, ranges
from gmx.proof.ends import FAR, INVERSE_R, toward
from gmx.proof.expansions import UNIT, Expander, constant
from gmx.proof.points import Point, lies_within, sides_of, value_at
from gmx.proof.ranges import Range
from gmx.proof.scales import LEVEL, R, Size, Sum, as_range, of_sizes, product
from gmx.space.axes import Axis, Space

MOST_POLES = 20
Path = dict[Node, Sum]  # the variable, and perhaps a part of the formula, in terms of r
Measure = list[tuple[Sum, Path]]  # a mass on each of some paths


def _tails(axis: Axis, node: Node, expander: Expander) -> Iterator[Measure]:
    """Far out on one side, also at a wave's crests or troughs; or on both sides, so that odd moments cancel."""
    x, whole = variable(axis.name), constant(UNIT)
    sides = [side for side, end in ((UNIT, axis.high), (-UNIT, axis.low)) if math.isinf(end)]
    waves = [part for part in walk([node]) if part.op in ("sin", "cos") and part.names and not part.jumps]
    for side in sides:
        path = {x: toward(None, side)}
        yield [(whole, path)]
        for wave in waves[:MOST_POLES]:
            if crest := _crest(wave.args[0], axis, path, expander):
                yield from ([(whole, path | {wave: constant(size)})] for size in (crest, of_sizes("neg", crest)))
    for side in sides if len(sides) == 2 and (axis.continuous or axis.step is number(1)) else ():
        near = (whole, {x: toward(None, side)})
        yield [near, (whole, {x: toward(None, -side)})]
        for power in (1, 3, 5):
            yield [near, ({product(LEVEL, R, -power): UNIT}, {x: {product(R, R): -side}})]


def _crest(angle: Node, axis: Axis, path: Path, expander: Expander) -> Size | None:
    """What the sine of an angle comes to at ever farther points. Steps of at most 2 cannot skip a third of a turn."""
    parts = (expander.expand(part, path) for part in walk([angle]))
    is_continuous = all(ranges.is_bounded(as_range(size)) for terms in parts for size in terms.values())
    if not is_continuous or not any(
        expander.tends_to_infinity(expander.expand(each, path)) for each in (angle, -angle)
    ):
        return None
    if axis.step is None:
        return UNIT
    stride = derivative(angle, axis.name) * axis.step
    is_short = is_affine(angle, angle.names) and abs(balls.constant(stride)) <= 2
    return Range(arb(0.5), ranges.UNIT) if is_short else None


def _places(axis: Axis, node: Node) -> list[Fraction]:
    ends = [end.rational for end in axis.ends if end.rational is not None]
    places = {*ends, Fraction(0), *pieces.landmarks([node], axis.name)[:MOST_POLES]}
    return sorted(x for x in places if lies_within(axis, x))


def _poles(axis: Axis, node: Node) -> Iterator[Measure]:
    for pole in _places(axis, node) if axis.continuous else ():
        for side in (UNIT, -UNIT):
            if lies_within(axis, pole + side / 2**200):
                yield [(constant(UNIT), {variable(axis.name): toward(pole, side)})]


def _both_ends(axis: Axis) -> Iterator[Measure]:
    """Logarithms at the two ends of an axis can cancel."""
    ends = [None if math.isinf(x) else end.rational for x, end in zip((axis.low, axis.high), axis.ends)]
    if axis.continuous and all(math.isinf(x) or end is not None for x, end in zip((axis.low, axis.high), ends)):
        paths = (toward(end, side if end is not None else -side) for end, side in zip(ends, (UNIT, -UNIT)))
        yield [(constant(UNIT), {variable(axis.name): path}) for path in paths]


def is_infinite_at_a_point(node: Node, others: Sequence[Node], space: Space, near: Sequence[Point]) -> bool:
    """Whether a discrete axis has a point at which the function's limit is infinite, and the others are finite."""
    if len(space.free) != 1 or space.tests or space.free[0].continuous or node.jumps:
        return False
    (axis,), expander = space.free, Expander(FAR)
    places = [*_places(axis, node), *filter(None, (point[axis.name].rational for point in near))]
    for x in (x for x in places if axis.exact(float(x)) is number(x)):
        paths = ({variable(axis.name): toward(x, Fraction(side))} for side in sides_of(axis, x))
        is_spared = all(value_at(other, {axis.name: number(x)}, space).is_finite() for other in others)
        if is_spared and all(expander.tends_to_infinity(expander.expand(node, path)) for path in paths):
            return True
    return False


def _irrational_poles(axis: Axis, node: Node, near: Sequence[Point]) -> Iterator[Measure]:
    """A continuous part that changes its sign between two places takes every small value between them."""
    x = variable(axis.name)
    for switch in [part for part in switches([node]) if not part.jumps][:MOST_POLES] if axis.continuous else ():
        for centre in (balls.fraction(balls.constant(point[axis.name])) for point in near):
            places = [centre + side * (abs(centre) + 1) / 10**k for side, k in ((-1, 3), (-1, 9), (1, 9), (1, 3))]
            for low, high in pairwise(places):
                ends = [value_at(switch, {axis.name: number(end)}) for end in (low, high)]
                between = balls.ball(low).union(balls.ball(high))
                is_continuous = balls.BallProgram(switch)({axis.name: between}).is_finite()
                if is_continuous and ends[0] * ends[1] < 0 and lies_within(axis, low) and lies_within(axis, high):
                    for side in (UNIT, -UNIT):
                        yield [(constant(UNIT), {x: constant(ranges.around(between)), switch: {INVERSE_R: side}})]


def outgrows(
    node: Node, conditions: Sequence[tuple[Node, tuple[float, float]]], space: Space, near: Sequence[Point] = ()
) -> bool:
    """If the conditions grow like g(r) along a path, a point on it can have mass c / g(r). A condition does not count
    where such mass moves it toward an infinite end of its range. Irrational poles are sought `near` these points."""
    if len(space.free) != 1 or space.tests:
        return False
    (axis,), expander = space.free, Expander(FAR)

    def total_of(function: Node, measure: Measure) -> Sum:
        return expander.plus(*(expander.times(mass, expander.expand(function, path)) for mass, path in measure))

    def binds(terms: Sum, low: float, high: float) -> bool:
        reach = expander.bounds(terms)
        return not ((reach.low >= 0 and high == math.inf) or (reach.high <= 0 and low == -math.inf))

    at_ends = (_tails(axis, node, expander), _both_ends(axis))
    for measures in (*at_ends, _poles(axis, node), _irrational_poles(axis, node, near)):
        for measure in measures:
            binding = [terms for g, ends in conditions if binds(terms := total_of(g, measure), *ends)]
            growth = expander.lead([LEVEL, *map(expander.lead, binding)])
            ratio = expander.times(total_of(node, measure), {product(LEVEL, growth, -1): UNIT})
            is_bounded = all(ranges.is_bounded(as_range(expander.in_units(terms, growth))) for terms in binding)
            if is_bounded and expander.tends_to_infinity(ratio):
                return True
    return False
