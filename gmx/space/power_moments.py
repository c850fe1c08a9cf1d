"""Power moments of one axis, and the exact test of whether a distribution on an interval has them.

The test is Theorem 4 of Prekopa and Alexe (2003), run through orthogonal polynomials so that it names the first
moment that fails. Polynomials are lists of coefficients, constant first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, Literal

from gmx.formula.polynomial import as_fraction, expand
from gmx.formula.tree import INFINITY
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Condition

Coefficients = list[Fraction]
End = Fraction | None  # None is an infinite end
NEGLIGIBLE = Fraction(1, 10**200)  # of a moment's size, where irrational constants were rounded


def times(a: Sequence[Fraction], b: Sequence[Fraction]) -> Coefficients:
    product = [Fraction(0)] * (len(a) + len(b) - 1)
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            product[i + j] += x * y
    return product


def mean_of(polynomial: Sequence[Fraction], moments: Sequence[Fraction], shift: int = 0) -> Fraction:
    """E[x^shift * polynomial(x)]."""
    return sum((c * m for c, m in zip(polynomial, moments[shift:])), Fraction(0))


def weighted(moments: Sequence[Fraction], weight: Sequence[Fraction]) -> list[Fraction]:
    return [mean_of(weight, moments, shift) for shift in range(len(moments) - len(weight) + 1)]


def orthogonal(moments: Sequence[Fraction]) -> tuple[list[Coefficients], list[Fraction]]:
    """The monic orthogonal polynomials and their squared norms, as far as the moments determine them."""
    return _orthogonal(tuple(moments))


@lru_cache(16)
def _orthogonal(moments: tuple[Fraction, ...]) -> tuple[list[Coefficients], list[Fraction]]:
    if len(moments) <= 12:
        return _by_recurrence(moments, Fraction(1))
    from gmx.formula.balls import fraction, rational  # flint's rationals are far quicker once numbers are long

    polynomials, norms = _by_recurrence(list(map(rational, moments)), rational(1))
    return [list(map(fraction, polynomial)) for polynomial in polynomials], list(map(fraction, norms))


def _by_recurrence(moments: Sequence[Any], one: Any) -> tuple[list[list[Any]], list[Any]]:
    polynomials, norms = [[one]], []
    for k in range((len(moments) + 1) // 2):
        current = polynomials[k]
        norms.append(sum(c * m for c, m in zip(current, moments[k:])))
        if norms[k] <= 0 or 2 * k + 1 >= len(moments):
            break
        shift = sum(c * m for c, m in zip(current, moments[k + 1 :])) / norms[k] + (current[k - 1] if k else 0)
        ratio, before = (norms[k] / norms[k - 1], polynomials[k - 1]) if k else (0, [])
        polynomials.append(
            [a - shift * b - ratio * c for a, b, c in zip([0, *current], [*current, 0], [*before, 0, 0])]
        )
    return polynomials, norms


def end_weight(low: End, high: End) -> Coefficients:
    """(x - low)(high - x), less the factor of an end that is not given."""
    one = Fraction(1)
    return times([one] if low is None else [-low, one], [one] if high is None else [high, -one])


def exact_ends(axis: Axis) -> tuple[End, End]:
    low, high = (as_fraction(end) if math.isfinite(x) else None for end, x in zip(axis.ends, (axis.low, axis.high)))
    return low, high


@dataclass(frozen=True)
class PowerMoments:
    """E(x^0), E(x^1), ... as far as the conditions fix them. `sources[k - 1]` gave the k-th, through `polynomials`.

    `following` is a condition of the next degree that is a range.
    """

    values: list[Fraction]
    sources: list[Condition]
    polynomials: list[Coefficients]
    rational: bool
    following: tuple[Condition, Coefficients] | None

    def in_conditions(self, polynomial: Sequence[Fraction], conditions: Sequence[Condition]) -> list[Fraction]:
        """The multipliers with which the conditions' functions add up to the polynomial, but for a constant."""
        rest, found = list(polynomial), {}
        for order in range(len(rest) - 1, 0, -1):
            source = self.polynomials[order - 1]
            found[id(self.sources[order - 1])] = factor = rest[order] / source[-1]
            rest = [a - factor * b if b else a for a, b in zip(rest, source)]
        return [found.get(id(condition), Fraction(0)) for condition in conditions]

    def moment_for(self, polynomial: Coefficients, expectation: Fraction) -> Fraction:
        """The moment of the polynomial's degree that gives it this expectation."""
        return (expectation - mean_of(polynomial[:-1], self.values)) / polynomial[-1]


def coefficients_in(space: Space, condition: Condition, name: str, rounding: bool = True) -> Coefficients | None:
    node = space.reduce(condition.function.node)
    polynomial = expand(node, [name], rounding) if node.names == {name} else None
    if not polynomial or max(polynomial) == (0,):
        return None
    return [polynomial.get((k,), Fraction(0)) for k in range(max(polynomial)[0] + 1)]


def power_moments(space: Space, conditions: Sequence[Condition], axis: Axis) -> PowerMoments:
    by_degree: dict[int, tuple[Condition, Coefficients]] = {}
    for condition in sorted(conditions, key=lambda condition: not condition.fixed):
        if polynomial := coefficients_in(space, condition, axis.name):
            by_degree.setdefault(len(polynomial) - 1, (condition, polynomial))
    known = PowerMoments([Fraction(1)], [], [], True, None)
    while (entry := by_degree.get(len(known.values))) and entry[0].fixed:
        known.values.append(known.moment_for(entry[1], as_fraction(entry[0].low)))
        known.sources.append(entry[0])
        known.polynomials.append(entry[1])
    used = [*known.sources, *([entry[0]] if entry else [])]
    constants = [*axis.ends, *(end for condition in used for end in (condition.low, condition.high))]
    rational = all(end.rational is not None or end in (INFINITY, -INFINITY) for end in constants)
    rational &= all(coefficients_in(space, condition, axis.name, rounding=False) for condition in used)
    return PowerMoments(known.values, known.sources, known.polynomials, rational, entry)


@dataclass(frozen=True)
class Verdict:
    """The moments before `order` allow the moment of that order to lie from `least` to `most`.

    On the boundary, the one distribution sits on the zeros of `support`.
    """

    kind: Literal["interior", "boundary", "infeasible"]
    order: int = 0
    least: End = None
    most: End = None
    support: Coefficients | None = None


def examine(moments: Sequence[Fraction], low: End, high: End, rational: bool = True) -> Verdict:
    # Each weight bounds every second moment on one side: (weight, first order that it bounds, bounds from below)
    weights = [(end_weight(None, None), 2, True)]
    weights += [(end_weight(low, None), 1, True)] * (low is not None)
    weights += [(end_weight(None, high), 1, False)] * (high is not None)
    weights += [(end_weight(low, high), 2, False)] * (low is not None and high is not None)
    systems = [orthogonal(weighted(moments, weight)) for weight, _, _ in weights]
    for order, moment in list(enumerate(moments))[1:]:
        rooms = {}
        for (weight, first, from_below), (polynomials, norms) in zip(weights, systems):
            if order >= first and (order - first) % 2 == 0:
                degree = (order - len(weight) + 1) // 2
                rooms[from_below] = norms[degree], weight, polynomials[degree]
        least = moment - rooms[True][0] if True in rooms else None
        most = moment + rooms[False][0] if False in rooms else None
        slop = 0 if rational else NEGLIGIBLE * abs(moment)
        for room, weight, polynomial in rooms.values():
            if room < -slop:
                return Verdict("infeasible", order, least, most)
            if room <= slop:
                return _on_boundary(
                    moments, times(weight, polynomial), Verdict("boundary", order, least, most), rational
                )
    return Verdict("interior")


def _on_boundary(moments: Sequence[Fraction], support: Coefficients, found: Verdict, rational: bool) -> Verdict:
    for order in range(found.order + 1, len(moments)):
        only = moments[order] - mean_of(support, moments, order - len(support) + 1) / support[-1]
        if abs(only - moments[order]) > (0 if rational else NEGLIGIBLE * abs(only) * 10**100):
            return Verdict("infeasible", order, only, only)
    return Verdict("boundary", found.order, found.least, found.most, support)


def examine_axis(known: PowerMoments, axis: Axis) -> Verdict:
    """The verdict on the fixed moments, and then on the range that follows them."""
    low, high = exact_ends(axis)
    verdict = examine(known.values, low, high, known.rational)
    if verdict.kind != "interior" or known.following is None:
        return verdict
    condition, polynomial = known.following
    for end, value, is_high in zip((condition.low, condition.high), condition.ends, (False, True)):
        if math.isfinite(value):
            moment = known.moment_for(polynomial, as_fraction(end))
            verdict = examine([*known.values, moment], low, high, known.rational)
            slop = 0 if known.rational else NEGLIGIBLE * abs(moment)
            if is_high == (polynomial[-1] > 0):
                squeezed = verdict.least is not None and moment <= verdict.least + slop
            else:
                squeezed = verdict.most is not None and moment >= verdict.most - slop
            if squeezed:
                return verdict
    return Verdict("interior")
