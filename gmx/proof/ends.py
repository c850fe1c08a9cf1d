"""A formula in one variable near an infinite end or a singular point, by its expansion there."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from flint import arb

from gmx.formula import balls
from gmx.formula.tree import Node, call, fold, is_test, number, substitute, variable
from gmx.proof import ranges
from gmx.proof.expansions import Expander, constant
from gmx.proof.ranges import INFINITE, Range, down, up
from gmx.proof.scales import LEAST_R, LEVEL, R, Sum, product, total

INVERSE_R = product(LEVEL, R, -1)
FAR = arb(2) ** 700_000  # where even a slight power has overtaken the logarithms


def toward(end: Fraction | None, step: Fraction) -> Sum:
    """The points end + step / r; with no end, step * r."""
    return {R: step} if end is None else total([(LEVEL, end), (INVERSE_R, step)])


class NearEnd:
    """The range on one side of a point, which is itself left out; with no point, the range in that tail."""

    def __init__(self, root: Node, end: Fraction | None, side: int) -> None:
        self.root, self.end, self.side = root, end, side

    def range(self, box: Mapping[str, Range]) -> Range:
        ((name, x),) = box.items()
        near, far = sorted(self._distance(bound) for bound in ranges.flat(x)[:2])
        if self.end is None:
            start, stop = near, far
        else:
            start, stop = (1 / gap if gap > 0 else math.inf for gap in (far, near))
        if near < 0 or not 0 < start < math.inf or stop < start + 2:  # Taylor's form serves a narrow box
            return ranges.EVERYTHING
        stretch = Fraction(max(LEAST_R / start, 1))
        ends = (down(balls.ball(start * stretch)), up(balls.ball(stop * stretch)) if stop < math.inf else INFINITE)
        expander, path = Expander(*ends), toward(self.end, self.side * (1 / stretch if self.end is None else stretch))
        return expander.bounds(expander.expand(self.root, {variable(name): path}))

    def _distance(self, bound: arb) -> Fraction | float:
        """A box's end that was rounded past the point is taken back to it."""
        if not bound.is_finite():
            return self.side * float(bound)
        gap = self.side * (balls.fraction(bound) - (self.end or 0))
        return gap if self.end is None else max(gap, Fraction(0))


def limit(node: Node, name: str, at: Fraction, side: int) -> Range:
    """A range that holds the limit from one side, if there is one; it is a single value where that can be shown."""
    expander = Expander(FAR)
    terms = expander.expand(node, {variable(name): toward(at, Fraction(side))})
    lasting = {
        scale: size
        for scale, size in terms.items()
        if not expander.tends_to_infinity({product(LEVEL, scale, -1): Fraction(1)})
        or not ranges.is_bounded(expander.bounds(constant(size)))
    }
    return expander.bounds(lasting)


def at_singular_point(root: Node, name: str, at: Fraction, sides: Sequence[int]) -> Range:
    """A part that has no value at the point means its limit there, unless it jumps at that very point."""
    around = {name: balls.ball(at) + arb(0, 1e-60)}

    def decided(node: Node, args: list[Node]) -> Node:
        is_steady = is_test(node) and node.names and (value := balls.BallProgram(node)(around)).is_exact()
        return (
            number(balls.fraction(value)) if is_steady and value.is_finite() else call(node.op, *args) if args else node
        )

    def visit(node: Node, args: list[Range]) -> Range:
        if (value := balls.constant(substitute(node, {name: at}))).is_finite():
            return ranges.around(value)
        if node.jumps:
            is_open = node.op in ("mul", "div", "pow") and any(not (arg.low > 0 or arg.high < 0) for arg in args)
            return ranges.EVERYTHING if is_open else ranges.apply(node.op, args)
        lows, highs, _ = zip(*(limit(node, name, at, side) for side in sides))
        return Range(min(lows), max(highs))

    return fold(fold(root, decided), visit)
