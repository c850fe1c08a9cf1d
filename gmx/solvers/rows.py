"""Moment conditions as well-scaled LP rows, whatever the user's units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from gmx.arrays import EPSILON, Array, median_size, product_grid, spread_out
from gmx.formula.calculus import derivative, switches
from gmx.formula.intervals import enclose
from gmx.formula.polynomial import Polynomial, as_formula, as_fraction, degree, expand, plus
from gmx.formula.tree import ONE, ZERO, Node, is_test, replaced, substitute, variable
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Condition, Formula
from gmx.space.depths import may_be_slow
from gmx.space.foci import by_neighbours, foci_of
from gmx.space.mesh import build_mesh
from gmx.space.nodes import Focus, lively_parts
from gmx.space.power_moments import coefficients_in, mean_of, orthogonal, power_moments, times
from gmx.space.table import Table

LARGEST_ENTRY = 1e150
TRACE = 1e-100  # what is left of 0 where a root is known to 150 digits
INNER = "<inner>"
ORTHOGONAL_FROM = 6  # power moments


def focus_of(space: Space, conditions: Sequence[Condition], axis: Axis, fallback: Focus) -> Focus:
    """Centre an axis on its mean and scale it by its standard deviation, as far as the conditions tell them."""
    rows = [(p, c) for c in conditions if (p := coefficients_in(space, c, axis.name))]
    low, high, centre = axis.low, axis.high, None
    for polynomial, condition in rows:
        if len(polynomial) == 2:
            ends = sorted((end - float(polynomial[0])) / float(polynomial[1]) for end in condition.ends)
            low, high = max(low, ends[0]), min(high, ends[1])
            known = [end for end in (low, high) if math.isfinite(end)]
            centre = sum(known) / len(known) if known else None
    spreads = []
    for polynomial, condition in rows:
        order, upward = len(polynomial) - 1, polynomial[-1] > 0
        if order >= 2 and math.isfinite(condition.ends[upward]) and (order <= 8 or _is_a_power(polynomial)):
            middle = Fraction(centre) if centre is not None else -polynomial[-2] / polynomial[-1] / order
            at_middle = sum(c * middle**k for k, c in enumerate(polynomial))
            room = abs((as_fraction(condition.high if upward else condition.low) - at_middle) / polynomial[-1])
            if 1e-300 < room < 1e300 and (order % 2 == 0 or math.isfinite(axis.low) or math.isfinite(axis.high)):
                spreads.append((order, float(room) ** (1 / order), float(middle)))
    spreads = [each for each in spreads if each[1] > EPSILON * abs(each[2])]  # else it is the centre's own rounding
    if spreads:
        _, scale, centre = min(spreads)
        scale = (
            max(scale, (high - low) / 2) if (low, high) != (axis.low, axis.high) and high - low < math.inf else scale
        )
    elif centre is None:
        return fallback
    else:
        scale = min(centre - axis.low, axis.high - centre)
        scale = scale if 0 < scale < math.inf else max(fallback.scale, abs(centre - fallback.centre))
    spacing = float(np.sort(np.abs(axis.points() - centre))[1]) if axis.values else axis.spacing
    return Focus(min(max(centre, axis.low), axis.high), max(min(scale, axis.high - axis.low), spacing))


def _through_shears(
    space: Space, conditions: Sequence[Condition], own: Mapping[str, Focus], fallbacks: Mapping[str, Focus]
) -> dict[str, Focus]:
    """An axis that has taken the place of y, and has no moments of its own, is focused where those of y put it."""
    found, plain = dict(own), Space(tuple(axis for axis in space.axes if axis.name in space.names))
    for axis in (a for a in space.free if a.name not in space.names and own[a.name] is fallbacks[a.name]):
        for name, value in space.following.items():
            if (way := derivative(value, axis.name).integer) and name in plain.free_names:
                blank = Focus(0.0, 1.0)
                if (target := focus_of(plain, conditions, plain.axis(name), blank)) is not blank:
                    centre, scale = np.array(list((found | {axis.name: Focus(0.0, 0.0)}).values())).T
                    here, *beside = space.program([value])(np.vstack([centre, centre + np.diag(scale)]))
                    middle = float(np.clip(way * (target.centre - here), axis.low, axis.high))
                    spread = target.scale + float(np.abs(np.array(beside) - here).sum())
                    found[axis.name] = Focus(middle, min(spread, min(middle - axis.low, axis.high - middle) or spread))
    return found


def _is_a_power(polynomial: Sequence[Fraction]) -> bool:
    """Of x - c, as far as its three highest terms show."""
    order, (third, second, first) = len(polynomial) - 1, polynomial[-3:]
    return 2 * order * first * third == (order - 1) * second**2


def _room(values: Array, gaps: Array, offset: float, ends: tuple[float, float]) -> float:
    """A cap on a row's unit. An exponential is vast on most of an axis, but there its own mean allows little mass."""
    rooms = [ends[1] - values.min(initial=np.inf), values.max(initial=-np.inf) - ends[0]]
    if len(gaps) and np.quantile(gaps, 0.3) > 1e3 * np.quantile(gaps, 0.2):
        rooms.append(max(abs(offset), float(np.quantile(gaps, 0.03))))
    return 1e3 * min((room for room in rooms if room > 1e-9 * abs(offset)), default=np.inf)


def _least_unit(values: Array, offset: float, ends: tuple[float, float]) -> float:
    """A chance such as (1 - p)^1000 is all but 0 on most of an axis, yet it binds at the size of its stated end."""
    least, most = values.min(initial=offset), values.max(initial=offset)
    binding = [abs(end - offset) for end, can in zip(ends, (ends[0] > least, ends[1] < most)) if can]
    return 1e-3 * min(binding, default=min(most - least, 1.0))


def _noise(table: Table, points: Array) -> float:
    """On a few listed points, the most by which the rounding of those points changes a smooth function."""
    if table.space.size > 1000 or table.nodes[0].jumps or any(axis.step is ONE for axis in table.space.free):
        return 0.0
    changes = np.abs(table.program(points * (1 + 8 * EPSILON)) - table.program(points))
    return float(changes[np.isfinite(changes)].max(initial=0.0))


class Rows:
    """Row 0 is the total mass; row i + 1 is `combination[i] @ functions` plus a constant.

    Polynomials are multiplied out about the focus in exact arithmetic, and the fixed ones of lower degree are
    subtracted, so that E(x) = 1e6, E(x^2) = 1e12 + 1 is as well conditioned as E(x) = 0, E(x^2) = 1.
    """

    def __init__(
        self, space: Space, conditions: Sequence[Condition], others: Sequence[Node], hints: Mapping[str, Focus]
    ) -> None:
        self.space, self.conditions = space, conditions
        self.functions = [condition.function.node for condition in conditions]
        fallbacks = dict(zip(space.free_names, foci_of(space, [*self.functions, *others]))) | dict(hints)
        own = {axis.name: focus_of(space, conditions, axis, fallbacks[axis.name]) for axis in space.free}
        own |= _through_shears(space, conditions, own, fallbacks)
        blank = [axis for axis in space.free if own[axis.name] is fallbacks[axis.name] and axis.name not in hints]
        self.focus = by_neighbours(space, blank, own, conditions, others)
        self.centre, self.scale = np.array(list(self.focus.values())).reshape(-1, 2).T
        self.combination = [[Fraction(i == j) for j in range(len(conditions))] for i in range(len(conditions))]
        self.low, self.high = np.ones(len(conditions) + 1), np.ones(len(conditions) + 1)
        self._formulas = [Formula(ONE), *(condition.function for condition in conditions)]
        others_left = self._standardize_polynomials()
        if len(space.free) == 1 and len(conditions) >= ORTHOGONAL_FROM:
            done = self._orthogonalize(space.free[0])
            others_left = [index for index in others_left if not any(conditions[index] is each for each in done)]
        others_left = self._standardize_in_inner(others_left) if len(others_left) > 1 else others_left
        if others_left:
            core = build_mesh(space, self.functions, self.focus).points
            core = core[self.distance(core) <= max(4.0, np.quantile(self.distance(core), 0.3))] if len(core) else core
            for index in others_left:
                self._standardize_by_values(index, core)
        self._table = Table(space, self._formulas)

    def __call__(self, points: Array) -> Array:
        return self._table(points)

    @cached_property
    def stated(self) -> Table:
        """The conditions' functions as they were written."""
        return Table(self.space, [condition.function for condition in self.conditions])

    def are_missed(self, points: Array, weights: Array, typical: Array) -> bool:
        """Whether a prior plainly misses the conditions as they were written, whatever the rows say."""
        if not self.conditions:
            return False
        values, (low, high) = self.stated(points), np.array([condition.ends for condition in self.conditions]).T
        is_event = np.array(list(map(is_test, self.functions)))
        with np.errstate(invalid="ignore", over="ignore"):
            means, sizes = weights @ values, weights @ np.abs(values) + list(map(median_size, self.stated(typical).T))
            return bool((np.maximum(low - means, means - high) > 1e-5 * sizes + 1e-12 * is_event).any())

    def distance(self, points: Array) -> Array:
        """How many scales each point lies from the focus."""
        return np.abs((np.asfortranarray(points) - self.centre) / self.scale).max(axis=1, initial=0.0)

    @cached_property
    def blur(self) -> float:
        """The share of a scale by which doubles can misplace a point."""
        is_whole = [axis.step is ONE for axis in self.space.free]
        return EPSILON * float(np.where(is_whole, 0.0, np.abs(self.centre) / self.scale).max(initial=0.0))

    @cached_property
    def slow(self) -> list[int]:
        """The rows that may grow too slowly for doubles to follow."""
        continuous = {axis.name for axis in self.space.free if axis.continuous}
        nodes = enumerate(map(self.space.reduce, self.functions), 1)
        return [row for row, node in nodes if node.names & continuous and may_be_slow(node)]

    @property
    def nodes(self) -> list[Node]:
        return [formula.node for formula in self._formulas]

    def multipliers(self, duals: Array) -> list[Fraction]:
        """The rows' duals as multipliers of the user's own conditions."""
        exact = [Fraction(float(dual)) for dual in duals[1:]]
        return [sum(map(Fraction.__mul__, exact, column), Fraction(0)) for column in zip(*self.combination)]

    def _set(self, index: int, node: Node, offset: Fraction, size: Fraction) -> None:
        """Make the row `node`, whose expectation is (the condition's - offset) / size."""
        condition = self.conditions[index]
        self._formulas[index + 1] = Formula(node, condition.label, condition.function.mark)
        self.combination[index] = [share / size for share in self.combination[index]]
        for sides, end, value in zip((self.low, self.high), (condition.low, condition.high), condition.ends):
            scaled = (as_fraction(end) - offset) / size if math.isfinite(value) else value
            sides[index + 1] = float(min(max(scaled, -1e300), 1e300)) if math.isfinite(value) else value
        self.low[index + 1] = -np.inf if self.low[index + 1] < -1e15 < self.high[index + 1] else self.low[index + 1]
        self.high[index + 1] = np.inf if self.high[index + 1] > 1e15 > self.low[index + 1] else self.high[index + 1]

    def _standardize_polynomials(self) -> list[int]:
        names = self.space.free_names
        focus = {name: tuple(map(Fraction, at)) for name, at in self.focus.items()}
        outward = {name: centre + scale * variable(name) for name, (centre, scale) in focus.items()}
        inward = {name: (variable(name) - centre) / scale for name, (centre, scale) in focus.items()}
        expanded = [expand(substitute(self.space.reduce(node), outward), names, True) for node in self.functions]
        polynomials = {
            i: p for i, p in enumerate(expanded) if p is not None and not self._cancels(p, self.functions[i])
        }
        origin = (0,) * len(names)
        pivots: list[tuple[tuple[int, ...], Polynomial, Fraction, list[Fraction]]] = []
        for index in sorted(polynomials, key=lambda i: (not self.conditions[i].fixed, degree(polynomials[i]))):
            polynomial = dict(polynomials[index])
            offset, whole = polynomial.pop(origin, Fraction(0)), max(map(abs, polynomial.values()), default=0)
            for lead, pivot, expectation, shares in reversed(pivots):
                if factor := polynomial.get(lead, 0) / pivot[lead]:
                    polynomial, offset = plus(polynomial, pivot, -factor), offset + factor * expectation
                    self.combination[index] = [a - factor * b for a, b in zip(self.combination[index], shares)]
            polynomial = {powers: c for powers, c in polynomial.items() if abs(c) * 10**200 > whole}
            condition = self.conditions[index]
            is_trace = abs(offset) < TRACE and (0 in condition.ends or not offset)
            size = max(map(abs, polynomial.values()), default=Fraction(1) if is_trace else abs(offset))
            if condition.fixed and polynomial:
                expectation = as_fraction(condition.low) - offset
                lead = max(polynomial, key=lambda powers: (sum(powers), powers))
                pivots.append((lead, polynomial, expectation, self.combination[index]))
                size = max(size, abs(expectation))
            self._set(index, substitute(as_formula(plus({}, polynomial, 1 / size), names), inward), offset, size)
        return [index for index in range(len(expanded)) if index not in polynomials]

    def _cancels(self, polynomial: Polynomial, function: Node) -> bool:
        """Whether its terms dwarf its values, as those of (1 - p)^50 do."""
        if degree(polynomial) < 8:
            return False
        ends, near = np.array([self.space.low, self.space.high]), self.centre + np.outer([-4, 4], self.scale)
        ends = np.where(np.isfinite(ends), ends, near)
        reach = np.abs((ends - self.centre) / self.scale).max(axis=0).clip(1)
        points = np.vstack([product_grid(list(ends.T)), ends[0] + (ends[1] - ends[0]) * spread_out(40, len(reach))])
        terms = sum(abs(c) * math.prod(map(pow, map(Fraction, reach.tolist()), k)) for k, c in polynomial.items())
        return bool(terms > 1e5 * float(np.fmax.reduce(np.abs(self.space.program([function])(points)))))

    def _standardize_in_inner(self, left: list[int]) -> list[int]:
        """Powers of one bounded function, as those of p are of norm_cdf(theta), are treated as a variable's."""
        nodes, stand_in = [self.space.reduce(self.functions[index]) for index in left], variable(INNER)
        for inner in lively_parts(nodes)[:8]:
            if switches([inner]) or not np.abs(ends := enclose(inner, self.space.ranges)).max() < 1e30:
                continue
            forms = {index: replaced(node, inner, stand_in) for index, node in zip(left, nodes)}
            if len(own := [index for index in left if expand(forms[index], [INNER], True)]) < 2:
                continue
            restated = [replace(self.conditions[index], function=Formula(forms[index])) for index in own]
            rows = Rows(Space((Axis.interval(INNER, *map(float, ends)),)), restated, (), {})
            for place, index in enumerate(own, 1):
                node = substitute(rows.nodes[place], {INNER: inner})
                self._formulas[index + 1] = replace(self.conditions[index].function, node=node)
                self.low[index + 1], self.high[index + 1] = rows.low[place], rows.high[place]
                for other, share in zip(own, rows.combination[place - 1]):
                    self.combination[index][other] = share
            return [index for index in left if index not in own]
        return left

    def _orthogonalize(self, axis: Axis) -> Sequence[Condition]:
        """Many powers are nearly dependent however they are scaled. The products p_i p_j of the moments' own
        orthonormal polynomials, with j = i or i + 1, are not. Returns the conditions that they replace."""
        known = power_moments(self.space, self.conditions, axis)
        monic, norms = orthogonal(known.values)
        count = len(known.sources)
        if count < ORTHOGONAL_FROM or min(norms) <= 0:
            return ()
        x, nodes, exact = variable(axis.name), [ZERO, ONE], [[], [Fraction(1)]]
        step = Fraction(0)
        for k in range((count + 1) // 2):
            shift = Fraction(float((monic[k][k - 1] if k else 0) - monic[k + 1][k]))
            below, step = step, Fraction(math.sqrt(norms[k + 1] / norms[k])) if k + 1 < len(norms) else step
            nodes.append(((x - shift) * nodes[-1] - below * nodes[-2] if k else x - shift) / step)
            raised = times(exact[-1], [-shift, Fraction(1)])
            exact.append([(a - below * b) / step for a, b in zip(raised, [*exact[-2], Fraction(0), Fraction(0)])])
        for order, source in enumerate(known.sources, 1):
            index, first, second = (
                [c is source for c in self.conditions].index(True),
                order // 2 + 1,
                (order + 3) // 2,
            )
            product = times(exact[first], exact[second])
            self._formulas[index + 1] = replace(source.function, node=nodes[first] * nodes[second])
            self.combination[index] = known.in_conditions(product, self.conditions)
            self.low[index + 1] = self.high[index + 1] = float(mean_of(product, known.values))
        return known.sources

    def _standardize_by_values(self, index: int, points: Array) -> None:
        condition = self.conditions[index]
        values = (table := Table(self.space, [condition.function])).first(points)
        values = np.append(values[np.abs(values) < LARGEST_ENTRY], [] if np.isfinite(values).any() else [0.0])
        offset = float(np.clip(np.median(values) if len(values) else 0.0, *condition.ends))
        gaps = np.abs(values - offset)
        gaps = gaps[gaps > 0]
        if is_test(condition.function.node):
            size = min((p for end in condition.ends for p in (end, 1 - end) if 0 < p < 1), default=1.0)
        elif 0 < gaps.max(initial=0.0) < (noise := _noise(table, points)):  # as with sin(x) at multiples of pi
            size = noise / EPSILON
        else:
            size = max(float(np.quantile(gaps, 0.3)), 1e-3 * min(abs(offset), gaps.max())) if len(gaps) else 1.0
            size = max(size, 1e-9 * float(np.quantile(gaps, 0.9)) if len(gaps) and not offset else 0.0)
            size = max(
                min(size, _room(values, gaps, offset, condition.ends)), _least_unit(values, offset, condition.ends)
            )
        self._set(index, (condition.function.node - offset) / size, Fraction(offset), Fraction(size))
