"""Prekopa's dual method for power moments on a finite set: section 5 of Prekopa and Alexe (2003).

Where the divided differences of order m + 1 keep their sign, the dual feasible bases are those of Theorem 15: pairs
of neighbours, with or without the ends. A pivot then needs no ratio test, since only one point restores the pattern.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import prod

from flint import fmpq, fmpq_poly

from gmx.formula import balls
from gmx.solvers import representations
from gmx.solvers.steps import Goal
from gmx.space.power_moments import examine


@dataclass(frozen=True)
class Basis:
    """Indices of points with their masses. If `refuted` is given, the moments are infeasible: that polynomial is
    nowhere negative on the points, yet has a negative mean."""

    indices: list[int]
    masses: list[fmpq]
    pivots: int
    refuted: fmpq_poly | None = None


def difference_sign(points: Sequence[fmpq], values: Sequence[fmpq], order: int) -> int | None:
    """1 or -1 if all divided differences of this order have that sign or vanish; otherwise None."""
    is_even = len({b - a for a, b in zip(points, points[1:])}) == 1
    for k in range(1, order + 1):
        values = [b - a for a, b in zip(values, values[1:])]
        values = values if is_even else [value / (b - a) for value, a, b in zip(values, points, points[k:])]
    signs = {value > 0 for value in values if value != 0}
    return None if len(signs) > 1 else -1 if False in signs else 1


def paired_basis(points: Sequence[fmpq], moments: Sequence[Fraction], upper: bool, goal: Goal) -> Basis:
    """The feasible basis that maximizes (`upper`) or minimizes the next moment. Needs more points than moments."""
    exact = [balls.rational(moment) for moment in moments]
    basis, pivots = _first_basis(points, moments, upper), 0
    support = prod((fmpq_poly([-points[index], 1]) for index in basis), start=fmpq_poly([1]))
    while True:
        goal.check_time()
        above, below = representations.quadrature(support, exact)
        masses = {index: above(points[index]) / below(points[index]) for index in basis}
        leaving = min(masses, key=masses.__getitem__)
        if masses[leaving] >= 0:
            return Basis(sorted(basis), [masses[index] for index in sorted(basis)], pivots)
        support = support // fmpq_poly([-points[leaving], 1])
        direction = -1 if sum(index > leaving for index in basis) % 2 == upper else 1
        entering = leaving
        while entering in basis:
            entering += direction
        if not 0 <= entering < len(points):
            return Basis(sorted(basis), [], pivots, support / support(points[leaving]))
        basis = basis - {leaving} | {entering}
        support, pivots = support * fmpq_poly([-points[entering], 1]), pivots + 1


def _first_basis(points: Sequence[fmpq], moments: Sequence[Fraction], upper: bool) -> set[int]:
    """Pairs about the nodes of the principal representation on the whole interval, which are close to the answer."""
    with_low = (len(moments) - upper) % 2
    count, first, last = (len(moments) - upper) // 2, with_low, len(points) - 1 - upper
    starts = [first + (last - first) * (pair + 1) // (count + 1) for pair in range(count)]
    ends = balls.fraction(points[0]), balls.fraction(points[-1])
    if len(points) > 3 * len(moments) and examine(moments, *ends).kind == "interior":
        found = representations.principal(moments, *ends, upper)
        assert found is not None
        with balls.precision(64):
            nodes = [balls.rational(balls.fraction(x)) for x in representations.zeros_of(found.touching)]
        starts = [bisect(points, x) - 1 for x in nodes]
    basis = {0} if with_low else set()
    for pair, start in enumerate(starts):
        first = min(max(start, first), last + 1 - 2 * (count - pair))
        basis |= {first, first + 1}
        first += 2
    return basis | ({len(points) - 1} if upper else set())
