"""Sharp bounds in closed form, where a representation gives them: Markov's theorem for a function whose derivative
of order m + 1 keeps its sign, and the Chebyshev-Markov inequalities (Theorem 8 of Prekopa and Alexe, 2003)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from flint import arb, arb_poly, fmpq

from gmx.formula import balls
from gmx.formula.polynomial import as_fraction
from gmx.formula.tree import ONE, ZERO, Node, number, substitute
from gmx.solvers import representations as rules
from gmx.solvers.representations import Representation
from gmx.space.nodes import linear_zero
from gmx.space.power_moments import End, examine

Atoms = list[tuple[Fraction, Fraction]]
WANTED_BITS = 230
MOST_BITS = 40_000


@dataclass(frozen=True)
class Bound:
    """`atoms` attain it, or come close; `dual` holds the coefficients of the polynomial that certifies it."""

    lower: Fraction
    upper: Fraction
    atoms: Atoms
    attained: bool
    dual: list[Fraction]
    proved: bool


@dataclass(frozen=True)
class Cut:
    """The function `factor` on one side of `seed` (0: at the seed alone), and 0 elsewhere."""

    factor: Node
    seed: Fraction
    side: int
    closed: bool
    rational: bool


def as_cut(node: Node, name: str) -> Cut | None:
    test, factor, negated = node, ONE, False
    if node.op == "if" and ZERO in node.args[1:]:
        test, negated = node.args[0], node.args[1] is ZERO
        factor = node.args[1 + negated]
    elif node.op == "mul":
        factor, test = sorted(node.args, key=lambda arg: arg.jumps)
    if test.op == "not":
        test, negated = test.args[0], not negated
    if test.op not in ("lt", "le", "eq") or factor.jumps or (test.op == "eq" and (negated or factor is not ONE)):
        return None
    difference = test.args[0] - test.args[1]
    if (seed := linear_zero(difference, name)) is None:
        return None
    is_rising = as_fraction(substitute(difference, {name: seed + 1})) > 0
    side = 0 if test.op == "eq" else 1 if is_rising == negated else -1
    return Cut(factor, as_fraction(seed), side, (test.op != "lt") != negated, seed.rational is not None)


class ClosedForms:
    """For moments that are interior on the interval. Each method gives None where no theorem applies."""

    def __init__(self, name: str, moments: Sequence[Fraction], low: End, high: End) -> None:
        self.name, self.moments, self.low, self.high = name, list(moments), low, high
        self.order = len(moments) - 1
        self.bits = 2 * WANTED_BITS + 40 * self.order
        variance = moments[2] - moments[1] ** 2 if self.order > 1 else 0
        ends = [abs(end - moments[1]) for end in (low, high) if end is not None and self.order]
        self.centre = Fraction(float(moments[1])) if self.order else Fraction(0)
        self.scale = Fraction(float(variance) ** 0.5 or float(min(ends, default=1)))

    def bound(self, node: Node, greatest: bool) -> Bound | None:
        with balls.precision(self.bits):
            cut = as_cut(node, self.name) if node.jumps else None
            return self._of_cut(cut, greatest) if cut else self._of_smooth(node, greatest)

    def on_boundary(self, node: Node, support: Sequence[Fraction]) -> Bound | None:
        """The expectation under the one distribution that there is."""
        only = Representation(tuple(self.moments), rules.polynomial(support), rules.polynomial([Fraction(1)]))
        value = self._expectation(only, lambda _: node)
        return value and Bound(*value, self.atoms(only), True, [], True)

    def atoms(self, representation: Representation) -> Atoms:
        bits = self.bits
        while True:
            with balls.precision(bits):
                atoms = representation.atoms()
            if bits > MOST_BITS or all(
                isinstance(w, fmpq) or w.rel_accuracy_bits() > self.bits or w.contains(0) and abs(w) < arb(2) ** -bits
                for _, w in atoms
            ):
                return [(balls.fraction(x), balls.fraction(w)) for x, w in atoms]
            bits *= 2

    def finite_ends(self, reach: int) -> tuple[Fraction, Fraction] | None:
        """The interval cut off at `reach` scales, if the moments are interior on what is left."""
        low = self.centre - reach * self.scale if self.low is None else self.low
        high = self.centre + reach * self.scale if self.high is None else self.high
        return (low, high) if low < high and examine(self.moments, low, high).kind == "interior" else None

    def anchor(self) -> Atoms:
        """An interior distribution: the mean of the two principal ones."""
        ends = next(filter(None, map(self.finite_ends, (16, 10**3, 10**6, 10**15, 10**60))), None)
        both = [rules.principal(self.moments, *ends, upper) for upper in (False, True)] if ends else []
        return [(x, weight / 2) for found in both if found for x, weight in self.atoms(found)]

    def _of_smooth(self, node: Node, greatest: bool) -> Bound | None:
        found = rules.derivative_signs(node, self.name, [self.order + 1], self.low, self.high)
        if found is None:
            return None
        (sign,), proved = found
        ends = (
            (self.low, self.high)
            if sign
            else next(filter(None, map(self.finite_ends, (16, 10**6, 10**60))), (None, None))
        )
        representation = rules.principal(self.moments, *ends, upper=greatest == (sign > 0) and sign != 0)
        value = representation and self._expectation(representation, lambda _: node)
        if not (representation and value):
            return None
        return Bound(*value, self.atoms(representation), True, self._dual(representation, lambda _: node), proved)

    def _of_cut(self, cut: Cut, greatest: bool) -> Bound | None:
        is_inside = (self.low is None or cut.seed > self.low) and (self.high is None or cut.seed < self.high)
        if not is_inside or self.order == 0 or (cut.factor.names and None in (self.low, self.high)):
            return None
        found = rules.derivative_signs(cut.factor, self.name, range(self.order + 2), self.low, self.high)
        if found is None or any(sign * (-cut.side) ** k < 0 for k, sign in enumerate(found[0])):
            return None

        def piece(counts_seed: bool, seed: Fraction = cut.seed) -> Callable[[Fraction], Node]:
            return lambda x: cut.factor if (x - seed) * cut.side > 0 or (x == seed and counts_seed) else ZERO

        representation = rules.canonical(self.moments, self.low, self.high, cut.seed)
        value = representation and self._expectation(representation, piece(greatest))
        if not (representation and value):
            return None
        shown, attained = representation, representation.is_whole and greatest == cut.closed
        if not attained:  # step off the seed, well clear of it if that costs nothing, and bring in what is at infinity
            ends = (self.low, self.high) if representation.is_whole else self.finite_ends(10**15)
            away = (cut.side or 1) * (1 if greatest else -1) * (greatest != cut.closed)
            may_attain = representation.is_whole and value[0] == value[1]
            for step in [self.scale / 2, self.scale / 64] * may_attain + [(abs(cut.seed) + self.scale) / 10**14]:
                near = ends and self._whole_through(cut.seed + away * Fraction(float(step)), *ends)
                if near and (attained := may_attain and self._expectation(near, piece(cut.closed)) == value):
                    break
            if not near:
                return None
            shown = near
        dual = self._dual(representation, piece(greatest))
        return Bound(*value, self.atoms(shown), attained, dual, found[1] and cut.rational)

    def _whole_through(self, seed: Fraction, low: End, high: End) -> Representation | None:
        is_inside = (low is None or low < seed) and (high is None or seed < high)
        found = rules.canonical(self.moments, low, high, seed) if is_inside else None
        return found if found and found.is_whole else None

    def _expectation(
        self, representation: Representation, piece: Callable[[Fraction], Node]
    ) -> tuple[Fraction, Fraction] | None:
        """`piece(x)` is the formula that holds at x. Exact where that can be had, and otherwise a narrow ball."""
        bits = self.bits
        while bits <= MOST_BITS:
            with balls.precision(bits):
                atoms = [(x, weight, piece(balls.fraction(x))) for x, weight in representation.atoms()]
                if (exact := self._exactly(representation, atoms)) is not None:
                    return exact, exact
                total = sum((arb(weight) * self._at(node, x) for x, weight, node in atoms), arb(0))
                if total.is_finite() and (total.rel_accuracy_bits() >= WANTED_BITS or abs(total) < arb(2) ** -1500):
                    return balls.ends(total) if abs(total) < 1e300 else None
            bits *= 3
        return None

    def _at(self, node: Node, x: Any) -> arb:
        if isinstance(x, fmpq):  # exactly, since it may be a kink or a root at an end
            return balls.constant(substitute(node, {self.name: number(balls.fraction(x))}))
        return balls.BallProgram(node)({self.name: x})

    def _exactly(self, representation: Representation, atoms: list[tuple[Any, Any, Node]]) -> Fraction | None:
        """If one polynomial holds at all the irrational nodes, the moments give its mean; rational nodes correct it."""
        shared = {node for x, _, node in atoms if not isinstance(x, fmpq)} or {ZERO}
        poly = rules.as_polynomial(shared.pop(), self.name)
        if shared or poly is None:
            return None
        total = representation.mean(poly)
        for x, weight, node in atoms:
            if isinstance(x, fmpq):
                value = substitute(node, {self.name: number(balls.fraction(x))}).rational
                if value is None:
                    return None
                total += weight * (balls.rational(value) - poly(x))
        return balls.fraction(total)

    def _dual(self, representation: Representation, piece: Callable[[Fraction], Node]) -> list[Fraction]:
        """Hermite's interpolant, with each double node as two that are very close."""
        nudge = self.scale / 2 ** (self.bits // 2)
        with balls.precision(4 * self.bits):
            nodes = [(balls.fraction(x),) * 2 for x in rules.zeros_of(representation.crossing)]
            for x in map(balls.fraction, rules.zeros_of(representation.touching)):
                nodes += [(x + k * nudge * (1 if x < self.centre else -1), x) for k in (1, 2)]
            values = [balls.BallProgram(piece(near))({self.name: balls.ball(x)}) for x, near in nodes]
            values = [
                v if v.is_finite() else self._at(piece(near), balls.rational(x)) for v, (x, near) in zip(values, nodes)
            ]
            fitted = arb_poly.interpolate([balls.ball(x).mid() for x, _ in nodes], [value.mid() for value in values])
            return [balls.fraction(c) if c.is_finite() else Fraction(0) for c in fitted.coeffs()]
