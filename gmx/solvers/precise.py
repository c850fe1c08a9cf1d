"""The exchange beyond doubles: exact pivoting on a finite space, and the cutting planes of Prekopa and Alexe (2003,
section 6) on an interval, at the precision that the order needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from itertools import product
from typing import Any, Protocol

import numpy as np
from flint import arb, arb_poly, fmpq, fmpq_poly

from gmx.arrays import Array
from gmx.formula import balls
from gmx.formula.calculus import switches
from gmx.formula.exact import close_values, rational_values
from gmx.formula.polynomial import as_fraction
from gmx.formula.tree import ZERO, Node, number, substitute
from gmx.solvers.pivoting import Key, Number, PivotLP, as_float
from gmx.solvers.representations import polynomial
from gmx.solvers.steps import RESCALE, WIDEN, Abandoned, Goal, Step
from gmx.solvers.warm_starts import start_from_doubles
from gmx.space.axes import Space
from gmx.space.conditions import Condition
from gmx.space.mesh import Line, Mesh, build_mesh
from gmx.space.nodes import linear_zero
from gmx.space.power_moments import coefficients_in
from gmx.space.search import search

Point = tuple[Fraction, ...]
VALUE_BITS = 256
MANY = 12  # conditions
OVERFLOW = "the function overflows double precision"


@dataclass(frozen=True)
class Vertex:
    """A distribution on free coordinates, and multipliers of the conditions."""

    atoms: list[tuple[Point, Fraction]]
    multipliers: list[Fraction]
    degenerate: bool = False


class Points(Protocol):
    """Where the LP's columns come from."""

    exact: bool
    bits: int

    def point(self, key: Key) -> Point: ...

    def functions(self, key: Key) -> list[Number]: ...

    def values(self, node: Node) -> tuple[Callable[[Key], Number], Fraction]:
        """A formula's value at each key, and a bound on its error."""

    def violations(
        self, node: Node, duals: Sequence[Number], basis: Sequence[Key], accuracy: float, fine: bool
    ) -> tuple[list[Key], Fraction]:
        """Points at which the formula exceeds duals . (1, functions), and its greatest excess."""


class _Functions:
    """The conditions' functions. Those that are polynomials in one variable add up to one polynomial, which makes
    the dual function cheap."""

    def __init__(self, space: Space, conditions: Sequence[Condition], rounding: bool) -> None:
        self.space, self.nodes = space, [space.reduce(condition.function.node) for condition in conditions]
        found = [
            coefficients_in(space, c, space.free_names[0], rounding) if len(space.free) == 1 else None
            for c in conditions
        ]
        self.polynomials = {index: polynomial(terms) for index, terms in enumerate(found) if terms}
        self.others = [index for index, terms in enumerate(found) if not terms]


class FinitePoints(_Functions):
    """Every point of a finite space, as its index. Raises Abandoned unless the conditions' data are rational."""

    exact, bits = True, VALUE_BITS

    def __init__(self, space: Space, conditions: Sequence[Condition]) -> None:
        super().__init__(space, conditions, rounding=False)
        axes = [[node.rational for node in axis.exact_points()] for axis in space.free]
        ends = [end for c in conditions for end, value in zip((c.low, c.high), c.ends) if math.isfinite(value)]
        self._require(*axes, [end.rational for end in ends])
        self.points: list[Any] = list(product(*axes))
        for test in space.tests:
            holds = self._require(rational_values(test, self._columns()))
            self.points = [point for point, inside in zip(self.points, holds) if inside]
        self.first = [balls.rational(point[0]) for point in self.points if point]
        tables = {index: self._require(rational_values(self.nodes[index], self._columns())) for index in self.others}
        self._tables = {index: list(map(balls.rational, values)) for index, values in tables.items()}
        self._values: dict[Node, tuple[list[fmpq], Fraction]] = {}

    @staticmethod
    def _require(*columns: Sequence[Any]) -> Sequence[Any]:
        if any(value is None for column in columns for value in column):
            raise Abandoned("the conditions or the points are not rational")
        return columns[0]

    def _columns(self) -> dict[str, list[Fraction]]:
        return {name: [point[index] for point in self.points] for index, name in enumerate(self.space.free_names)}

    def point(self, key: Any) -> Point:
        return self.points[key]

    def functions(self, key: Any) -> list[Number]:
        return [
            self._tables[i][key] if i in self._tables else self.polynomials[i](self.first[key])
            for i in range(len(self.nodes))
        ]

    def values(self, node: Node) -> tuple[Callable[[Any], Number], Fraction]:
        if node not in self._values:
            found = close_values(self.space.reduce(node), self._columns(), VALUE_BITS)
            if found is None:
                raise Abandoned("the function is not finite at every point")
            if node.jumps and found[1] * 10**20 > max(map(abs, found[0]), default=1):
                raise Abandoned("the two sides of a comparison are equal at some point, which balls cannot show")
            self._values[node] = list(map(balls.rational, found[0])), found[1]
        return self._values[node][0].__getitem__, self._values[node][1]

    def violations(
        self, node: Node, duals: Sequence[Number], basis: Sequence[Key], accuracy: float, fine: bool
    ) -> tuple[list[Key], Fraction]:
        self.values(node)
        dual = sum((poly * duals[index + 1] for index, poly in self.polynomials.items()), fmpq_poly([duals[0]]))
        values = self._values[node][0]
        excess = (
            [f - dual(x) for f, x in zip(values, self.first)] if self.polynomials else [f - duals[0] for f in values]
        )
        for index, table in self._tables.items():
            excess = [rest - duals[index + 1] * g for rest, g in zip(excess, table)] if duals[index + 1] else excess
        padded = [fmpq(0), *excess, fmpq(0)]
        peaks = [key for key, value in enumerate(excess) if value > 0 and padded[key] < value >= padded[key + 2]]
        peaks = sorted(peaks, key=excess.__getitem__, reverse=True)[: 3 * len(duals)]
        near = {key + step for key in basis for step in (-9, -3, -1, 1, 3, 9)}  # type: ignore[operator]
        return [*peaks, *(key for key in sorted(near) if 0 <= key < len(excess) and excess[key] > 0)], balls.fraction(
            excess[peaks[0]]
        ) if peaks else Fraction(0)


class IntervalPoints(_Functions):
    """Points of a bounded interval, as fractions. The search runs on doubles, but its field is computed in balls."""

    exact = False

    def __init__(self, space: Space, conditions: Sequence[Condition], nodes: Array) -> None:
        super().__init__(space, conditions, rounding=True)
        self.axis, self.extra = space.free[0], nodes
        size = max(abs(self.axis.low), abs(self.axis.high), 2.0) * max(1 / (self.axis.high - self.axis.low), 1.0)
        self.bits = 320 + int(len(conditions) * (12 + 3 * math.log2(size)))
        self._programs: dict[Node, balls.BallProgram] = {}
        self._meshes: dict[tuple[Node, bool], tuple[Line, dict[float, Fraction]]] = {}

    def point(self, key: Any) -> Point:
        return (key,)

    def _at(self, node: Node, x: Fraction) -> arb:
        if node not in self._programs:
            self._programs[node] = balls.BallProgram(node)
        value = self._programs[node]({self.axis.name: balls.ball(x)})
        if not value.is_finite() or (node.jumps and value.rel_accuracy_bits() < 60):  # on a jump, or at a root's end
            value = balls.constant(substitute(node, {self.axis.name: number(x)}))
        return (value if value.is_finite() else self._limit(node, x)).mid()

    def _limit(self, node: Node, x: Fraction) -> arb:
        inward = Fraction(self.axis.high - self.axis.low) * (1 if x < (self.axis.low + self.axis.high) / 2 else -1)
        near, nearer = (balls.constant(substitute(node, {self.axis.name: x + inward / 2**k})) for k in (100, 110))
        if not abs(near - nearer) < 1e-25 * max(abs(nearer), arb(1e-25)):
            raise Abandoned(f"a formula has no finite value at {self.axis.name} = {float(x):.6g}")
        return nearer

    def functions(self, key: Any) -> list[Number]:
        x = balls.ball(key)
        return [
            arb_poly(self.polynomials[i])(x) if i in self.polynomials else self._at(n, key)
            for i, n in enumerate(self.nodes)
        ]

    def values(self, node: Node) -> tuple[Callable[[Any], Number], Fraction]:
        reduced = self.space.reduce(node)
        return (lambda key: self._at(reduced, key)), Fraction(0)

    def _line(self, node: Node, fine: bool) -> tuple[Line, dict[float, Fraction]]:
        """The mesh, and the exact points that its ends, its landmarks and their neighbours stand for."""
        if (node, fine) not in self._meshes:
            name, formulas = self.axis.name, [node, *self.nodes]
            line = build_mesh(self.space, formulas, fine=fine, extra={name: self.extra}, density=0.5).lines[0]
            exact: dict[float, Fraction] = {}
            for zero in filter(None, (linear_zero(switch, name) for switch in switches(formulas))):
                x = as_fraction(zero)
                index = int(np.argmin(np.abs(line.nodes - float(x))))
                if zero.rational is not None and self.axis.low < x < self.axis.high and 0 < index < len(line.nodes) - 1:
                    step = Fraction(self.axis.high - self.axis.low) / 2**150
                    exact |= {float(line.nodes[index + k]): x + k * step for k in (-1, 0, 1)}
            ends = {self.axis.low: as_fraction(self.axis.ends[0]), self.axis.high: as_fraction(self.axis.ends[1])}
            self._meshes[node, fine] = line, exact | ends
        return self._meshes[node, fine]

    def violations(
        self, node: Node, duals: Sequence[Number], basis: Sequence[Any], accuracy: float, fine: bool
    ) -> tuple[list[Key], Fraction]:
        node = self.space.reduce(node)
        line, exact = self._line(node, fine)
        dual = sum(
            (arb_poly(poly) * duals[index + 1] for index, poly in self.polynomials.items()), arb_poly([duals[0]])
        )

        def key_of(x: float) -> Fraction:
            return exact[x] if x in exact else Fraction(x)

        def excess(x: float) -> float:
            key = key_of(x)
            others = sum(duals[index + 1] * self._at(self.nodes[index], key) for index in self.others)
            return as_float(self._at(node, key) - dual(balls.ball(key)) - others)

        atoms = np.unique([self.axis.low, *map(float, basis), self.axis.high])
        between = (atoms[:-1, None] + np.diff(atoms)[:, None] * np.linspace(0, 1, 13 if fine else 5)[:-1]).ravel()
        clear = np.abs(between[:, None] - line.landmarks).min(axis=1, initial=np.inf) > 1e-13 * (
            atoms[-1] - atoms[0] + np.abs(between)
        )
        none = np.empty((0, 1))
        mesh = Mesh(self.space, (Line(np.union1d(line.nodes, between[clear]), line.landmarks),), none, none)
        peaks = search(
            lambda points: np.array([excess(x) for x in points[:, 0].tolist()]),
            mesh,
            None,
            accuracy,
            0.0,
            12 + 2 * len(duals),
        )
        rising, ceiling = peaks.points[peaks.values > 0, 0], max(peaks.ceiling, 0.0)
        if not any(each.jumps for each in (node, *self.nodes)):  # a top can lie between two doubles
            for x, value in zip(peaks.points[:, 0].tolist(), peaks.values):
                if x not in exact:
                    ceiling = max(ceiling, 2 * value - min(excess(math.nextafter(x, end)) for end in atoms[[0, -1]]))
        if ceiling == math.inf:
            raise Abandoned(OVERFLOW, RESCALE)
        return [key_of(x) for x in rising.tolist()], Fraction(ceiling)

    def between(self, atoms: list[tuple[Point, Fraction]]) -> list[Key]:
        """Neighbouring atoms often stand for one. Points about their centre of mass close the gap much sooner."""
        ordered, found = sorted(atoms), []
        for ((a,), u), ((b,), v) in zip(ordered, ordered[1:]):
            centre, radius = float((a * u + b * v) / (u + v)), float(b - a) / 14
            found += [Fraction(x) for x in (centre - radius, centre + radius) if self.axis.low < x < self.axis.high]
        return list(found)


class PreciseClass:
    """Rows: the total mass, then a row for each fixed condition and for each finite end of a range."""

    def __init__(self, points: Points, conditions: Sequence[Condition], goal: Goal) -> None:
        self.points, self.conditions, self.goal = points, conditions, goal
        self.rows: list[tuple[int, int]] = []  # (condition, sign of its slack)
        sides = [Fraction(1)]
        for index, condition in enumerate(conditions):
            for end, value, slack in zip(
                (condition.low, condition.high), condition.ends, (0, None) if condition.fixed else (-1, 1)
            ):
                if slack is not None and math.isfinite(value):
                    self.rows.append((index, slack))
                    sides.append(as_fraction(end))
        with balls.precision(points.bits):
            self.lp = PivotLP(
                [balls.rational(side) if points.exact else balls.ball(side) for side in sides], points.exact, goal
            )
        units = np.eye(len(sides), dtype=int)
        self._slacks = {
            ("slack", row): (slack * units[row]).tolist() for row, (_, slack) in enumerate(self.rows, 1) if slack
        }

    def offer(self, keys: Sequence[Key]) -> None:
        self.lp.keep(self._columns(keys))

    def _guess_basis(self, cost: Callable[[Key], Number]) -> None:
        """Doubles cannot tell high powers of one variable apart."""
        points, count = self.points, len(self.conditions)
        if isinstance(points, FinitePoints) and len(points.others) >= MANY and 0 < len(points.points) * count < 2e6:
            start_from_doubles(self.lp, self._columns(range(len(points.points))), cost)

    def _columns(self, keys: Sequence[Key]) -> dict[Key, list[Number]]:
        columns: dict[Key, list[Number]] = dict(self._slacks)  # type: ignore[arg-type]
        for key in keys:
            values = self.points.functions(key)
            columns[key] = [1, *(values[index] for index, _ in self.rows)]
        return columns

    def _by_condition(self, duals: Sequence[Number]) -> list[Number]:
        totals = [duals[0], *[self.lp.number(0)] * len(self.conditions)]
        for (index, _), dual in zip(self.rows, duals[1:]):
            totals[index + 1] += dual
        return totals

    def vertex(self, duals: Sequence[Number] = ()) -> Vertex:
        masses = list(zip(self.lp.basis, self.lp.masses()))
        atoms = [
            (self.points.point(k), balls.fraction(m))
            for k, m in masses
            if k is not None and k not in self._slacks and m > self.lp.tiny
        ]
        return Vertex(
            atoms, list(map(balls.fraction, duals[1:])), any(k is None or m <= self.lp.tiny for k, m in masses)
        )

    def _round(
        self,
        node: Node,
        cost: Callable[[Any], Number],
        in_phase_one: bool,
        accuracy: Callable[[Fraction], float],
        fine: bool,
    ) -> tuple[Fraction, Fraction, Vertex, bool]:
        """Optimize over the columns in hand, and fetch those that are missing. Gives the value, the greatest
        violation, the vertex, and whether there are new columns."""
        with balls.precision(self.points.bits):
            if self.lp.columns:
                self.lp.improve(cost, in_phase_one)
            row = self.lp.duals(cost)
            value, duals = balls.fraction((row * self.lp.sides)[0, 0]), self._by_condition(row.entries())
            basic = [key for key in self.lp.basis if key is not None and key not in self._slacks]
            keys, excess = self.points.violations(node, duals, basic, accuracy(value), fine)
            vertex, fresh = self.vertex(duals), [key for key in keys if key not in self.lp.columns]
            self.offer([*keys, *(self.points.between(vertex.atoms) if isinstance(self.points, IntervalPoints) else ())])
        return value, excess, vertex, bool(fresh)

    def refutation(self, first: Sequence[Key] = ()) -> list[Fraction] | None:
        """Phase 1. None if the conditions can be met; otherwise multipliers that show that they cannot."""
        with balls.precision(self.points.bits):
            self.offer(first)
        self._guess_basis(lambda key: 0)
        for _ in range(60 + 10 * self.lp.size):
            with balls.precision(self.points.bits):
                if self.lp.is_feasible:
                    return None
            value, excess, vertex, more = self._round(
                ZERO, lambda key: -int(key is None), True, lambda v: abs(float(v)) / 100, True
            )
            with balls.precision(self.points.bits):
                if value + excess < value / 2 and not self.lp.is_feasible:
                    return vertex.multipliers
        raise Abandoned("the moments are too near the edge of the feasible set to decide", WIDEN)

    def _accuracy(self, noise: float, value: Fraction) -> float:
        return self.goal.aim(value, noise) / 50

    def steps(self, node: Node) -> Iterator[Step[Vertex]]:
        """Brackets on the greatest expectation. In rationals, they go on until it is known exactly."""
        with balls.precision(self.points.bits):
            value_at, error = self.points.values(node)
        costs: dict[Any, Number] = dict.fromkeys([None, *self._slacks], 0)

        def cost(key: Any) -> Number:
            if key not in costs:
                costs[key] = value_at(key)
            return costs[key]

        self._guess_basis(cost)
        upper: Any = math.inf
        shown_gap, fine, multipliers = upper, False, []
        while True:
            size = max((abs(as_float(value)) for value in costs.values()), default=0.0)
            noise = 0.0 if self.points.exact else 1e-24 * size
            if noise == math.inf:
                raise Abandoned(OVERFLOW, RESCALE)
            lower, excess, vertex, more = self._round(node, cost, False, partial(self._accuracy, noise), fine)
            if lower + excess <= upper or lower > upper:
                upper, multipliers = lower + excess, vertex.multipliers
            margin = error if self.points.exact else abs(lower) / 10**30 + Fraction(noise) / 10**6
            state = Vertex(vertex.atoms, multipliers, vertex.degenerate)
            allowed = 0.0 if self.points.exact and more else None
            step = Step(
                lower - margin, upper + margin, len(self.lp.columns), state, noise + 4 * float(error), allowed=allowed
            )
            if not self.points.exact and not fine and (self.goal.met(step) or not more):
                fine, upper = True, math.inf  # the last word is the finer search's
                continue
            if not more or upper - lower < shown_gap / 2 or self.goal.met(step):
                shown_gap = upper - lower
                yield step
            if not more:
                return
