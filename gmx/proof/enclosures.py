"""An upper bound on a formula over a box, from its range and from its Taylor expansion about the centre."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, Protocol

from flint import arb, arb_poly, arb_series

from gmx.formula import balls
from gmx.formula.tree import Node, walk
from gmx.proof import ranges
from gmx.proof.ranges import INFINITE, Range, up

HIGHEST_DEGREE = 260
Values = Mapping[str, arb]


class Function(Protocol):
    terms: int  # of its Taylor expansion in one variable

    def range(self, box: Mapping[str, Range]) -> Range: ...

    def series(self, centre: Values, offsets: Values, direction: Values, terms: int) -> list[arb]:
        """The Taylor coefficients of t -> f(centre + offsets + t * direction), where the offsets are balls about 0."""


def polynomial_parts(root: Node) -> dict[Node, arb_poly]:
    """The parts of a formula that are polynomials in at most one variable."""
    found: dict[Node, arb_poly] = {}
    for node in walk([root]):
        args = [found.get(arg) for arg in node.args]
        if not node.names:
            value = balls.apply(node.op, [arg[0] for arg in args]) if args else balls.leaf_ball(node)  # type: ignore[index]
            found[node] = arb_poly([value])
        elif (
            len(node.names) == 1
            and all(arg is not None for arg in args)
            and (poly := _combined(node, args)) is not None
        ):
            found[node] = poly
    return found


def _combined(node: Node, args: list[Any]) -> arb_poly | None:
    if node.op == "variable":
        return arb_poly([0, 1])
    a, b = args[0], args[-1]
    if node.op in ("add", "sub", "neg") or (node.op == "mul" and a.degree() + b.degree() <= HIGHEST_DEGREE):
        return balls.RULES[node.op](*args)
    if node.op == "div" and not node.args[1].names:
        return a * (1 / b[0])
    count = node.args[node.op == "pow"].integer if node.op in ("pow", "chebyshev") else None
    if count is not None and 0 < count * max(a.degree(), b.degree()) <= HIGHEST_DEGREE:
        return balls.power(a, count) if node.op == "pow" else balls.RULES["chebyshev"](arb(count), b)
    return None


class Enclosure:
    """A formula at the precision in force. A sum that is a polynomial of some degree is multiplied out and shifted to
    each box's centre, so that its terms cancel exactly and not as intervals. `shared` parts remember their values,
    for other formulas that have them too."""

    def __init__(self, root: Node, shared: Mapping[Node, Remembering] | None = None) -> None:
        shared = shared or {}
        parts = polynomial_parts(root)
        self.root = root
        is_sum = ("add", "sub", "chebyshev")
        polynomials = {
            node: poly
            for node, poly in parts.items()
            if node.names and node.op in is_sum and (poly.degree() > 1 or all(arg.names for arg in node.args))
        }
        needed = {root}
        for node in reversed(order := walk([root])):
            needed.update(
                node.args if node in needed and node not in polynomials and node not in shared and node.names else ()
            )
        slots = {node: slot for slot, node in enumerate(node for node in order if node in needed)}
        self._constants = [None if node.names else parts[node][0] for node in slots]
        self._constant_ranges = [value if value is None else ranges.around(value) for value in self._constants]
        leaves = [node for node in slots if node.names and (node in polynomials or not node.args)]
        self._leaves = [(slots[node], next(iter(node.names)), polynomials.get(node)) for node in leaves]
        self._steps = [
            (slots[n], n.op, [slots[arg] for arg in n.args])
            for n in slots
            if n.names and n.args and n not in polynomials and n not in shared
        ]
        self._shared = [(slots[node], shared[node]) for node in slots if node in shared]
        self.terms = min(4 + max((poly.degree() for _, _, poly in self._leaves if poly is not None), default=1), 20)

    def range(self, box: Mapping[str, Range]) -> Range:
        values: list[Any] = self._constant_ranges.copy()
        for slot, name, poly in self._leaves:
            values[slot] = box[name] if poly is None else _polynomial_range(poly, box[name])
        key = self._shared and tuple((name, _key(x.low), _key(x.high), x.growth) for name, x in box.items())
        for slot, part in self._shared:
            values[slot] = part.recall(key, part.range, box)
        for slot, op, arguments in self._steps:
            values[slot] = ranges.apply(op, [values[argument] for argument in arguments])
        return values[-1]

    def series(self, centre: Values, offsets: Values, direction: Values, terms: int) -> list[arb]:
        return balls.coefficients(self.expansion(centre, offsets, direction, terms), terms)

    def expansion(self, centre: Values, offsets: Values, direction: Values, terms: int) -> Any:
        values: list[Any] = self._constants.copy()
        key = self._shared and (
            terms,
            *(tuple((name, _key(x)) for name, x in group.items()) for group in (centre, offsets, direction)),
        )
        for slot, part in self._shared:
            values[slot] = part.recall(key, part.expansion, centre, offsets, direction, terms)
        for slot, name, poly in self._leaves:
            offset, step = offsets.get(name, ranges.NOUGHT), direction.get(name)
            if poly is None:
                values[slot] = (
                    centre[name] + offset if step is None else arb_series([centre[name] + offset, step], prec=terms)
                )
            else:
                shifted = poly(arb_poly([centre[name], 1]))
                values[slot] = (
                    shifted(offset)
                    if step is None
                    else arb_series(shifted(arb_poly([offset, step])).coeffs()[:terms], prec=terms)
                )
        for slot, op, arguments in self._steps:
            values[slot] = balls.apply(op, [values[argument] for argument in arguments])
        return values[-1]


class Remembering(Enclosure):
    def __init__(self, root: Node) -> None:
        super().__init__(root)
        self._known: dict[Any, Any] = {}

    def recall(self, key: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        found = self._known.get(key)
        if found is None:
            self._known = self._known if len(self._known) < 30_000 else {}
            found = self._known[key] = compute(*arguments)
        return found


def _key(x: arb) -> Any:
    return tuple(map(int, (*x.mid().man_exp(), *x.rad().man_exp()))) if x.is_finite() else str(x)


def _polynomial_range(poly: arb_poly, x: Range) -> Range:
    if x.growth or not (x.low.is_finite() and x.high.is_finite()):
        return ranges.of_polynomial(poly.coeffs(), x)
    centre = ((x.low + x.high) / 2).mid()
    shifted, radius = poly(arb_poly([centre, 1])).coeffs(), max(up(x.high - centre), up(centre - x.low))
    scaled = [c * radius**k for k, c in enumerate(shifted)]
    return Range(-_polynomial_top([-c for c in scaled]), _polynomial_top(scaled))


def _parabola_top(slope: arb, bend: arb) -> arb:
    """The greatest of slope * h + bend * h^2 for |h| <= 1."""
    slope, bend = up(abs(slope)), up(bend)
    return up(slope * slope / (-4 * bend)) if slope < -2 * bend else up(slope + bend) if slope >= -2 * bend else slope


def _polynomial_top(coefficients: Sequence[arb]) -> arb:
    """On [-1, 1]: the quadratic part exactly, and the higher terms as part of its curvature."""
    padded = [*coefficients, *[ranges.NOUGHT] * 3]
    higher = sum(
        (max(up(c), ranges.NOUGHT) if k % 2 == 0 else up(abs(c)) for k, c in enumerate(padded[3:], 3)), ranges.NOUGHT
    )
    return up(padded[0] + _parabola_top(padded[1], padded[2] + higher))


def _quadratic_top(slopes: list[arb], bends: list[list[arb]]) -> arb:
    """The greatest of slopes . h + h' bends h on the unit cube: term by term, or with one square completed."""
    size = range(len(slopes))
    best = up(
        sum(
            (_parabola_top(slopes[i], bends[i][i]) for i in size),
            sum(2 * abs(bends[i][j]) for i, j in combinations(size, 2)),
        )
    )
    for pivot in size if len(slopes) > 1 else ():
        if (bend := up(bends[pivot][pivot])) < 0 and abs(slopes[pivot]) < -8 * bend:
            rest, cross = [i for i in size if i != pivot], bends[pivot]
            reduced = [[bends[i][j] - cross[i] * cross[j] / bend for j in rest] for i in rest]
            top = _quadratic_top([slopes[i] - slopes[pivot] * cross[i] / bend for i in rest], reduced)
            best = min(best, up(top - slopes[pivot] * slopes[pivot] / (4 * bend)))
    return best


def taylor_top(function: Function, centre: Values, radii: Values) -> tuple[arb, dict[str, float], int]:
    """An upper bound on the box, by Lagrange's form of the remainder; how much each axis adds to it; and in one
    variable, the sign of the slope if it has one throughout."""
    offsets, names = {name: arb(0, radius) for name, radius in radii.items()}, list(radii)
    if len(names) == 1:
        at_centre, on_box = (
            function.series(centre, {}, radii, function.terms - 1),
            function.series(centre, offsets, radii, function.terms),
        )
        if not all(c.is_finite() for c in (*at_centre, on_box[-1])):
            return INFINITE, {}, 0
        coefficients = [*at_centre, on_box[-1]]
        rest = sum(k * abs(c) for k, c in enumerate(coefficients[2:], 2))
        return _polynomial_top(coefficients), {}, int(coefficients[1] > rest) - int(coefficients[1] < -rest)
    firsts = [function.series(centre, {}, {name: radii[name]}, 2) for name in names]
    bends = [[function.series(centre, offsets, {name: radii[name]}, 3)[2]] * len(names) for name in names]
    for i, j in combinations(range(len(names)), 2):
        both = function.series(centre, offsets, {name: radii[name] for name in (names[i], names[j])}, 3)[2]
        bends[i][j] = bends[j][i] = (both - bends[i][i] - bends[j][j]) / 2
    slopes = [first[1] for first in firsts]
    if not all(x.is_finite() for x in (firsts[0][0], *slopes, *(bend for row in bends for bend in row))):
        return INFINITE, {}, 0
    shares = {
        name: float(up(abs(slopes[i]) + 2 * abs(bends[i][i]) + 4 * bends[i][i].rad())) for i, name in enumerate(names)
    }
    return (
        up(firsts[0][0] + _quadratic_top(slopes, bends)),
        shares if all(map(math.isfinite, shares.values())) else {},
        0,
    )
