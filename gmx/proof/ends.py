"""Other enclosures of a formula in one variable, for the boxes that reach a singular or an infinite end."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction

from flint import arb

from gmx.formula import balls
from gmx.formula.tree import ONE, Node, call, fold, number, substitute, variable, walk
from gmx.proof import pieces, ranges
from gmx.proof.enclosures import Enclosure
from gmx.proof.ranges import Range
from gmx.space.axes import Axis

LOOSENED = ("log", "xlogx", "floor")


def for_ends(piece: Node, whole: Node, axis: Axis, low: Fraction | float, high: Fraction | float) -> list[Enclosure]:
    """`piece` is what the formula `whole` comes to from `low` to `high`."""
    found: list[Enclosure] = [_Loosened(piece)] if any(part.op in LOOSENED for part in walk([piece])) else []
    for x in {low, high, Fraction(0)} if axis.continuous else ():
        if not isinstance(x, Fraction) or not low <= x <= high:
            continue
        if (limit := pieces.by_mean_values(piece, {axis.name: number(x)})) is not piece:
            found.append(_Beside(limit, x))
        elif not balls.constant(substitute(piece, {axis.name: x})).is_finite():
            found += [_Beside(whole, x), *[_TowardZero(piece)] * (x == 0 and not piece.jumps)]
    return found


def is_low_around(whole: Node, axis: Axis, point: Node) -> bool:
    """Whether a formula with no finite value at a point, such as a logarithm at 0, is at most 0 all around it."""
    x = ranges.around(balls.constant(point) + arb(0, 1e-60))
    x = Range(max(x.low, ranges.NOUGHT), x.high) if axis.low >= 0 else x
    return Enclosure(whole).range({axis.name: x}).high <= 0


class _Beside(Enclosure):
    """A formula's range for the boxes that reach one point."""

    def __init__(self, root: Node, at: Fraction) -> None:
        super().__init__(root)
        self.at = balls.ball(at)

    def range(self, box: Mapping[str, Range]) -> Range:
        (x,) = box.values()
        is_apart = x.growth or x.low > self.at or x.high < self.at
        return ranges.EVERYTHING if is_apart else super().range(box)


class _TowardZero(Enclosure):
    """The points between 0 and h are h / r, for r >= 1, so poles and logarithms at 0 compare as tails do.
    That leaves out 0 itself, where a formula without jumps means its limit."""

    def range(self, box: Mapping[str, Range]) -> Range:
        ((name, x),) = box.items()
        end = x.high if x.low == 0 else x.low
        is_apart = x.growth or not (x.low == 0 or x.high == 0) or not 0 < abs(end) < math.inf
        return ranges.EVERYTHING if is_apart else ranges.flat(super().range({name: Range(end, end, -1)}))


class _Loosened(Enclosure):
    """For half-lines: each logarithm and floor as its trend, plus a variable of its own that does not grow. The
    powers beside them can then be compared."""

    def __init__(self, root: Node) -> None:
        self._rests: dict[str, Enclosure | None] = {}
        loose = fold(root, self._loosen)
        super().__init__(pieces.collected(loose, sorted(loose.names)))

    def _rest(self, node: Node | None) -> Node:
        """None is a share from 0 to 1."""
        name = f"#{len(self._rests)}"
        self._rests[name] = Enclosure(node) if node else None
        return variable(name)

    def _loosen(self, node: Node, args: list[Node]) -> Node:
        if node.op not in LOOSENED or not node.names:
            return call(node.op, *args) if args else node
        if node.op == "floor":
            return args[0] - self._rest(None)
        if node.op == "xlogx":
            return args[0] * self._rest(call("log", node.args[0]))
        inner = node.args[0]
        if inner.op == "logistic":
            return -self._softplus(-inner.args[0])
        if inner.op == "cosh":
            return self._softplus(2 * inner.args[0]) - inner.args[0] - call("log", 2)
        rising = [arg for arg in inner.args if arg.op == "exp"]
        if inner.op == "add" and ONE in inner.args and rising:
            return self._softplus(rising[0].args[0])
        return self._rest(node)

    def _softplus(self, a: Node) -> Node:
        """log(1 + exp(a))."""
        return call("max", a, 0) + self._rest(call("log1p", call("exp", -call("abs", a))))

    def range(self, box: Mapping[str, Range]) -> Range:
        flat = {name: ranges.flat(x) for name, x in box.items()}
        rests = {name: rest.range(flat) if rest else ranges.EITHER for name, rest in self._rests.items()}
        return super().range({**box, **rests})
