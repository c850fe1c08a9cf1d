"""Conditions on the edge of the feasible set. There the dual has no optimum, so the space is cut down to fit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gmx.arrays import Array
from gmx.formula.calculus import is_affine
from gmx.formula.intervals import is_positive
from gmx.formula.inverses import isolated
from gmx.formula.polynomial import as_fraction, degree, expand
from gmx.formula.tree import ONE, ZERO, Node, call, combination, number, substitute, variable
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Condition, without_null_events
from gmx.space.power_moments import PowerMoments, Verdict, examine_axis, mean_of, power_moments


class Edge(NamedTuple):
    """Conditions that are only approached. These multipliers force all mass onto these points, where it cannot meet
    the conditions."""

    multipliers: Sequence[Fraction]
    points: Array


@dataclass(frozen=True)
class Conflict:
    """Conditions that no distribution meets together. Given the others, the last must lie in `allowed`.

    `multipliers`, one for each condition of the problem, prove it where they are known.
    """

    conditions: tuple[Condition, ...]
    allowed: tuple[float | Fraction, float | Fraction] | None = None
    multipliers: tuple[float | Fraction, ...] | None = None
    exact: bool = False
    edge: Edge | None = None


def conflict_from(known: PowerMoments, verdict: Verdict) -> Conflict:
    """A verdict on power moments, in terms of the conditions that the user wrote."""
    entries = [*zip(known.sources, known.polynomials), *([known.following] if known.following else [])]
    polynomial = entries[verdict.order - 1][1]
    rest, lead = mean_of(polynomial[:-1], known.values), polynomial[-1]
    ends = [
        (sign if lead > 0 else -sign) * float("inf") if end is None else rest + lead * end
        for end, sign in ((verdict.least, -1), (verdict.most, 1))
    ]
    involved = tuple(condition for condition, _ in entries[: verdict.order])
    return Conflict(involved, (min(ends), max(ends)), exact=known.rational)


def real_roots(coefficients: Sequence[Fraction]) -> list[Node]:
    """Exact where they are rational, and otherwise to about 150 digits."""
    if len(coefficients) == 2:
        return [number(-coefficients[0] / coefficients[1])]
    from flint import fmpq_poly

    from gmx.formula import balls

    roots = []
    with balls.precision(512):
        for factor, _ in fmpq_poly([balls.rational(c) for c in coefficients]).factor()[1]:
            found = [-factor[0] / factor[1]] if factor.degree() == 1 else [r.real for r, _ in factor.complex_roots()]
            roots += [number(balls.fraction(root)) for root in found]
    return roots


def cut_to_fit(space: Space, conditions: Sequence[Condition]) -> tuple[Space, bool] | Conflict:
    """The part of the space that can carry mass, and whether the conditions were found to be on the edge."""
    space = without_null_events(space, conditions)
    axes, known = list(space.axes), {}
    for axis in space.free:
        known[axis.name] = power_moments(space, conditions, axis)
        verdict = examine_axis(known[axis.name], axis)
        if verdict.kind == "infeasible" and axis.continuous:
            return conflict_from(known[axis.name], verdict)
        if verdict.support and axis.continuous:
            axes[space.axes.index(axis)] = Axis.listed(axis.name, real_roots(verdict.support))
    equalities = [*_vanishing(space, conditions), *_perfect_correlations(space, conditions, known)]
    equalities = equalities or _without_variance(space, conditions, known)
    cut = Space(tuple(axes), (*space.where, *equalities))
    return cut, cut != space


def never_reached(space: Space, conditions: Sequence[Condition]) -> Conflict | None:
    """E(exp(-x)) = 0 is met to any number of digits by mass far out, and yet by no distribution."""
    for condition in conditions:
        node = space.reduce(condition.function.node)
        slacks = [node] * (condition.high is ZERO) + [1 - node] * (condition.low is ONE)
        if any(is_positive(slack, space.ranges) for slack in slacks):
            return Conflict((condition,))
    return None


def without_spread(conditions: Sequence[Condition]) -> Iterator[tuple[Node, Node]]:
    """Formulas with the one value that they can have. E(abs(f)) = 0 or E(f^2) = 0 leaves f only 0; and E(f) = m with
    E(f^2) = m^2 leaves it m."""
    means = {condition.function.node: condition.low for condition in conditions if condition.fixed}
    for condition in conditions:
        node = condition.function.node
        if node.op == "abs" or (node.op == "pow" and node.args[1].integer in (2, 4)):
            level = means.get(node.args[0], ZERO) if node.op == "pow" and condition.high is not ZERO else ZERO
            if condition.high is call(node.op, level, *node.args[1:]):
                yield node.args[0], level


def _vanishing(space: Space, conditions: Sequence[Condition]) -> list[Node]:
    """Those as equalities, where they are linear or can be solved for a variable."""
    equalities = []
    for inner, level in without_spread(conditions):
        if is_affine(inner, space.names):
            equalities += [call("eq", inner, 0)] * (level is ZERO)
            continue
        names = (axis.name for axis in reversed(space.free) if axis.continuous and axis.name in inner.names)
        values = ((name, isolated(inner, level, name, space.ranges)) for name in names)
        equalities += [call("eq", variable(name), value) for name, value in values if value][:1]
    return equalities


def _without_variance(space: Space, conditions: Sequence[Condition], known: dict[str, PowerMoments]) -> list[Node]:
    """A combination of variables that the second moments leave no variance is equal to its mean."""
    means = {name: moments.values[1] for name, moments in known.items() if len(moments.values) > 1}
    names, size = list(means), len(means)
    shifted, covariance = {name: variable(name) + mean for name, mean in means.items()}, np.full((size, size), None)
    directions = []
    for condition in conditions if size > 1 else ():
        polynomial = expand(substitute(space.reduce(condition.function.node), shifted), names) or {}
        if degree(polynomial) != 2 or condition.high.rational is None:
            continue
        form, room = np.full((size, size), Fraction(0)), condition.high.rational - polynomial.get((0,) * size, 0)
        squares = [(np.repeat(range(size), powers), c) for powers, c in polynomial.items() if sum(powers) == 2]
        for (i, j), coefficient in squares:
            form[i, j] = form[j, i] = coefficient if i == j else coefficient / 2
            if len(squares) == 1 and condition.fixed:
                covariance[i, j] = covariance[j, i] = room / coefficient
        if room == 0 and np.linalg.eigvalsh(form.astype(float))[0] >= -1e-15 * np.abs(form).max():
            directions += list(form)
    if size == 3 and None not in covariance:
        minors = np.cross(covariance[[1, 2, 0]], covariance[[2, 0, 1]])
        directions += list(minors) if minors[0] @ covariance[0] == 0 else []
    centred = [variable(name) - mean for name, mean in means.items()]
    return [call("eq", combination(row, centred), 0) for row in directions if any(row)]


def _perfect_correlations(space: Space, conditions: Sequence[Condition], known: dict[str, PowerMoments]) -> list[Node]:
    equalities = []
    for x, y in combinations([name for name, moments in known.items() if len(moments.values) > 2], 2):
        (_, mean_x, square_x, *_), (_, mean_y, square_y, *_) = known[x].values, known[y].values
        for condition in conditions:
            polynomial = expand(space.reduce(condition.function.node), [x, y]) or {}
            if (1, 1) not in polynomial or max(map(sum, polynomial)) > 2:
                continue
            rest = sum(c * known[x].values[i] * known[y].values[j] for (i, j), c in polynomial.items())
            for end, side in ((condition.low, 1), (condition.high, -1)):
                if end.rational is not None:
                    covariance = (as_fraction(end) - rest) / polynomial[1, 1]
                    variance = square_x - mean_x**2
                    forced = side * polynomial[1, 1] * covariance > 0
                    if forced and covariance**2 == variance * (square_y - mean_y**2):
                        line = mean_y + covariance / variance * (variable(x) - mean_x)
                        equalities.append(call("eq", variable(y), line))
    return equalities
