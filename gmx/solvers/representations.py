"""Principal and canonical representations of power moments: section 3 of Prekopa and Alexe (2003).

They are Gauss, Radau and Lobatto rules. Their nodes are the zeros of a polynomial with rational coefficients, and
are enclosed in balls at the precision in force. An end that is None is infinite.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

from flint import arb, arb_poly, fmpq, fmpq_poly

from gmx.formula import balls
from gmx.formula.polynomial import expand
from gmx.formula.tree import Node
from gmx.space.power_moments import End, end_weight, orthogonal, weighted

MOST_PIECES = 6000


def polynomial(coefficients: Sequence[Fraction]) -> fmpq_poly:
    return fmpq_poly([balls.rational(c) for c in coefficients])


def as_polynomial(node: Node, name: str) -> fmpq_poly | None:
    terms = expand(node, [name])
    return (
        None
        if terms is None
        else polynomial([terms.get((k,), Fraction(0)) for k in range(max(terms, default=(0,))[0] + 1)])
    )


def zeros_of(poly: fmpq_poly) -> list[Any]:
    """The distinct real zeros: an fmpq where one is rational, and otherwise a ball."""
    found = []
    for factor, _ in poly.factor()[1]:
        if factor.degree() == 1:
            found.append(-factor[0] / factor[1])
        else:
            found += [root.real for root, _ in factor.complex_roots() if root.imag.is_zero()]
    return sorted(found, key=balls.fraction)


def quadrature(support: fmpq_poly, moments: Sequence[fmpq]) -> tuple[fmpq_poly, fmpq_poly]:
    """Two polynomials whose ratio at a zero of `support` is the mass that the moments put there."""
    count = support.degree()
    return (support * fmpq_poly(list(moments[:count])[::-1])).right_shift(count), support.derivative()


@dataclass(frozen=True)
class Representation:
    """The dual polynomial crosses the function at the zeros of `crossing`, and touches it at those of `touching`."""

    moments: tuple[Fraction, ...]
    crossing: fmpq_poly
    touching: fmpq_poly

    @cached_property
    def support(self) -> fmpq_poly:
        whole = self.crossing * self.touching
        return whole // whole.gcd(whole.derivative())

    @cached_property
    def _moments(self) -> list[fmpq]:
        return [balls.rational(moment) for moment in self.moments]

    def mean(self, poly: fmpq_poly) -> fmpq:
        """The expectation of a polynomial, exactly."""
        return sum((c * moment for c, moment in zip((poly % self.support).coeffs(), self._moments)), fmpq(0))

    @property
    def is_whole(self) -> bool:
        """Whether it has all the moments. If not, the rest lies in vanishing mass at an infinite end."""
        return all(
            self.mean(fmpq_poly([0] * k + [1])) == self._moments[k]
            for k in range(self.support.degree(), len(self.moments))
        )

    def atoms(self) -> list[tuple[Any, Any]]:
        """Each node with its mass."""
        above, below = quadrature(self.support, self._moments)
        in_balls = arb_poly(above), arb_poly(below)
        return [
            (x, above(x) / below(x) if isinstance(x, fmpq) else in_balls[0](x) / in_balls[1](x))
            for x in zeros_of(self.support)
        ]


def principal(moments: Sequence[Fraction], low: End, high: End, upper: bool) -> Representation | None:
    """The upper one includes the upper end. None where that needs an end that is infinite."""
    with_low = (len(moments) - upper) % 2 == 1
    if (with_low and low is None) or (upper and high is None):
        return None
    weight = end_weight(low if with_low else None, high if upper else None)
    touching = orthogonal(weighted(moments, weight))[0][(len(moments) + 1 - len(weight)) // 2]
    return Representation(tuple(moments), polynomial(weight), polynomial(touching))


def canonical(moments: Sequence[Fraction], low: End, high: End, seed: Fraction) -> Representation | None:
    """The one with an atom at `seed`: the greatest mass that any distribution with these moments has there."""
    point, candidates = balls.rational(seed), []
    for ends in ((), (0,), (1,), (0, 1)):
        known = moments[: len(moments) - sum((low, high)[end] is None for end in ends)]
        if (len(moments) - 1 - len(ends)) % 2 == 0 and len(ends) < len(moments):
            weight = end_weight(low if 0 in ends else None, high if 1 in ends else None)
            terms = [(polynomial(p), balls.rational(norm)) for p, norm in zip(*orthogonal(weighted(known, weight)))]
            kernel = sum((p * (p(point) / norm) for p, norm in terms), fmpq_poly([]))
            crossing = polynomial(weight) * fmpq_poly([-point, 1])
            candidates.append(
                (polynomial(weight)(point) * kernel(point), Representation(tuple(moments), crossing, kernel))
            )
    best = max(size for size, _ in candidates)
    for size, found in candidates:
        nodes = [balls.fraction(x) for x in zeros_of(found.touching)] if size == best else None
        if nodes is not None and all((low is None or x >= low) and (high is None or x <= high) for x in nodes):
            return found
    return None


def derivative_signs(
    node: Node, name: str, orders: Sequence[int], low: End, high: End
) -> tuple[list[int], bool] | None:
    """For each order, 1 or -1 if that derivative keeps this sign on the interval, or 0 if it vanishes; and whether
    that was proved. It is not proved on a sliver at an end where the function is singular. None if a sign changes.
    """
    if (poly := as_polynomial(node, name)) is not None:
        signs = [_polynomial_sign(poly, order, low, high) for order in orders]
        return None if None in signs else (signs, True)  # type: ignore[return-value]
    if low is None or high is None or node.jumps:
        return None
    signs, proved = [0] * len(orders), True
    for is_at_end, coefficients in _pieces(balls.BallProgram(node), name, orders, low, high):
        if coefficients is None and not is_at_end:
            return None
        proved &= coefficients is not None
        for index, value in enumerate(coefficients or ()):
            sign = 0 if value.is_zero() else 1 if value >= 0 else -1
            if sign * signs[index] < 0:  # type: ignore[operator]
                return None
            signs[index] = sign or signs[index]
    return signs, proved  # type: ignore[return-value]


def _polynomial_sign(poly: fmpq_poly, order: int, low: End, high: End) -> int | None:
    for _ in range(order):
        poly = poly.derivative()
    if poly.is_zero():
        return 0
    inner = [balls.fraction(x) for x in zeros_of(poly)]
    inner = [x for x in inner if (low is None or x > low) and (high is None or x < high)]
    first = low if low is not None else min([*inner, high or 0]) - 1
    cuts = [first, *inner, high if high is not None else max([*inner, first]) + 1]
    signs = {poly(balls.rational((a + b) / 2)) > 0 for a, b in zip(cuts, cuts[1:])}
    return None if len(signs) > 1 else 1 if signs.pop() else -1


def _pieces(
    program: balls.BallProgram, name: str, orders: Sequence[int], low: Fraction, high: Fraction
) -> Iterator[tuple[bool, list[arb] | None]]:
    """Pieces of the interval, widest first, with Taylor coefficients of known sign; None for one that resists."""
    queue = [(low, high)]
    for a, b in queue:
        series = program.taylor({name: balls.ball(a).union(balls.ball(b))}, {name: 1}, max(orders) + 1)
        wanted = [series[order] for order in orders]
        if all(value >= 0 or value <= 0 for value in wanted):
            yield False, wanted
        elif len(queue) > MOST_PIECES or (b - a) * 2**40 < high - low:
            yield len(queue) <= MOST_PIECES and min(a - low, high - b) * 2**30 < high - low, None
        else:
            queue += [(a, (a + b) / 2), ((a + b) / 2, b)]
