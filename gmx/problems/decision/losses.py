"""A decision's risk on arrays."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from gmx.arrays import Array, median_size
from gmx.errors import SpecError
from gmx.formula.calculus import breaks, divisors
from gmx.formula.intervals import Range, enclose
from gmx.formula.numeric import Program, to_float
from gmx.formula.removable import divides_by_zero, with_limits
from gmx.formula.rounding import rounding_errors
from gmx.formula.settling import settled
from gmx.formula.tree import ONE, ZERO, Node, call, combination, fold, substitute, walk
from gmx.problems.decision.statement import Statement
from gmx.solvers.exchange import Risk
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Formula
from gmx.space.depths import DeepEnd, S
from gmx.space.mesh import build_mesh
from gmx.space.nodes import default_focus
from gmx.space.poles import singular_arguments, with_plain_poles
from gmx.space.table import Table

INSIDE = Fraction(1, 10**60)


def _is_singular(node: Node) -> bool:
    return divides_by_zero(node) or call("log", ZERO) in walk([node])


class Losses:
    """The risk at one rule over theta, or at many rules over a few atoms."""

    def __init__(self, statement: Statement, theta: Space) -> None:
        self.statement, self.theta = statement, theta
        self.names, self.coordinates = [*statement.rule.names, *theta.names], theta.full
        self._latest: Table | None = None
        self.may_be_zero = False  # then the value is wanted only to rounding, however small the best rule's risk gets
        self.node: Node | None = None
        if isinstance(risk := statement.risk, Formula):
            if theta.fixed and divisors([risk.node]):  # so that d/q is 0 at q = 0, if the conditions force d = 0
                risk = replace(risk, node=with_limits(risk.node, theta.fixed))
                self.statement = replace(statement, risk=risk)
            if theta.is_sheared:  # only its own axes keep the digits of a difference far out
                risk, theta = replace(risk, node=theta.reduce(risk.node)), Space(theta.free)
                self.names, self.coordinates = [*statement.rule.names, *theta.free_names], theta.snap
            in_doubles = settled(risk.node, statement.rule.ranges | theta.ranges, statement.rule.names)
            self.node, self._program = risk.node, Program([in_doubles], self.names)
            box = (
                Axis.interval(a.name, a.low, a.high) if a.size > 1 else Axis.interval(a.name, -math.inf, math.inf)
                for a in (*statement.rule.axes, *theta.axes)
            )
            self._mended = Table(Space(tuple(box)), [risk])
            if len(statement.rule.free) <= 3 and (inner := singular_arguments([risk.node], statement.rule)):
                self._look_for_cancellation([call("abs", part) for part in inner])

    def _look_for_cancellation(self, kinks: list[Node]) -> None:
        """Beside 0 / 0 in a rule variable doubles give any value at all, and the search would seek out the lowest."""
        rules, centre = self.statement.rule, [default_focus(axis).centre for axis in self.theta.free]
        points = rules.full(build_mesh(rules, kinks).points)
        self._mended.examine(np.column_stack([points, np.tile(self.coordinates(np.array([centre])), (len(points), 1))]))

    def columns(self, atoms: Array) -> Array:
        """For each of theta's names, its values at atoms that lie along any axes."""
        table = self.coordinates(atoms.reshape(math.prod(atoms.shape[:-1]), atoms.shape[-1]))
        return table.T.reshape(-1, *atoms.shape[:-1])

    def at(self, rule: list[Array], atoms: Array) -> Array:
        """The rule's variables, in their own order, broadcast against the atoms' leading axes."""
        values = self._in_doubles([*rule, *self.columns(atoms)])
        for end, program in self._deep_risks:
            if (depths := end.depths(atoms[..., self.theta.free_names.index(end.name)])).any():
                values = np.where(depths > 0, program.run([*rule, *np.moveaxis(atoms, -1, 0), depths])[0], values)
        return values

    @cached_property
    def _deep_risks(self) -> list[tuple[DeepEnd, Program]]:
        space, names = self.theta, [*self.statement.rule.names, *self.theta.free_names, S.value]
        return [(end, Program([end.along(space.reduce(self.node))], names)) for end in space.deep if self.node]

    def ranges(self, node: Node, rules: Mapping[str, Range], atoms: Array) -> Range:
        at_atoms = zip(self.names[len(self.statement.rule.names) :], self.columns(atoms))
        return enclose(node, {**rules, **{name: (x, x) for name, x in at_atoms}})

    def floors(self, rules: Mapping[str, Range], atoms: Array) -> Array:
        assert self.node is not None
        is_deep = self.theta.is_deep(atoms.reshape(-1, atoms.shape[-1])).reshape(atoms.shape[:-1])
        return np.where(is_deep, -np.inf, self.ranges(self.node, rules, atoms)[0])

    def _in_doubles(self, columns: list[Array]) -> Array:
        shape = np.broadcast_shapes(*(np.shape(column) for column in columns))
        if not isinstance(self.statement.risk, Formula):
            return self._called([np.broadcast_to(column, shape).ravel() for column in columns]).reshape(shape)
        values = np.broadcast_to(self._program.run(columns)[0], shape)
        doubtful = ~np.isfinite(values) if self._mended.has_shared_zeros else np.isnan(values)
        is_shaky = self._mended.is_shaky or bool(self._latest and self._latest.is_shaky and not self.may_be_zero)
        for index, end, _ in self.singular_ends if doubtful.any() else ():
            doubtful = doubtful & ~((columns[index] == end) & (values == np.inf))
        if (doubtful := doubtful | is_shaky).any():
            values = values.copy()
            points = np.column_stack([np.broadcast_to(c, shape)[doubtful] for c in columns])
            for index, end, inside in self.singular_ends:  # d/q has no limit at (0, 0), but it has one in the rule
                points[(points[:, index] == end) & np.isnan(values[doubtful]), index] = inside
            values[doubtful] = self._mended.first(points)
        return values

    @cached_property
    def singular_ends(self) -> list[tuple[int, float, float]]:
        """The ends of the rule's ranges that are poles: each one's variable, the end, and a double just inside."""
        return [
            (index, x, x + way * max(float(INSIDE), np.spacing(abs(x))))
            for index, axis in enumerate(self.statement.rule.axes)
            for end, x, way in zip(axis.ends, (axis.low, axis.high), (1, -1))
            if self.node and axis.continuous and math.isfinite(x)
            if _is_singular(with_limits(self.node, {axis.name: end}))
        ]

    def is_beside_pole(self, values: Mapping[str, Node], within: float = 1e-8) -> bool:
        rule = [to_float(values[name]) for name in self.statement.rule.names]
        return any(abs(rule[index] - end) < within * max(abs(end), 1) for index, end, _ in self.singular_ends)

    def rounding(self, values: Mapping[str, Node], atoms: Array) -> float:
        """The usual rounding error of a rule's risk, which cancelling terms can make as large as the risk itself.
        Beside a pole it is vast, so that of an ordinary rule caps it."""
        if self.node is None:
            return 0.0
        rules, columns = self.statement.rule, self.coordinates(atoms)
        own, ordinary = (
            [to_float(values[name]) for name in rules.names],
            [a.snap(np.array([a.ordinary]))[0] for a in rules.axes],
        )
        tables = (np.column_stack([np.tile(rule, (len(atoms), 1)), columns]) for rule in (own, ordinary))
        return min(median_size(rounding_errors([self.node], self.names, points)) for points in tables)

    def _called(self, columns: list[Array]) -> Array:
        assert callable(self.statement.risk)
        values = np.asarray(self.statement.risk(**dict(zip(self.names, columns))), float)
        if values.shape not in ((), columns[0].shape):
            raise SpecError(
                "the risk function must return one value for each entry of its arrays.", self.statement.mark
            )
        values = np.broadcast_to(values, columns[0].shape)
        for row in np.flatnonzero(np.isnan(values))[:1]:
            point = ", ".join(f"{name} = {column[row]:.6g}" for name, column in zip(self.names, columns))
            raise SpecError(f"the risk function gives NaN at {point}. Narrow the ranges.", self.statement.mark)
        return values

    def defined(self, values: dict[str, Node]) -> dict[str, Node]:
        """An end of the rule's range can leave the risk without a value, as q = 0 does p*log(p/q) at p = 0. Then a rule
        just inside stands for it: less near, if its risk would swamp every other."""
        axes = [axis for axis in self.statement.rule.axes if axis.continuous and values[axis.name] in axis.ends]
        if not (self.node and axes and _is_singular(substitute(self.node, values))):
            return values
        points = build_mesh(self.theta).points
        try:
            self.risk(values).values(points)
        except SpecError:
            ways = {axis.name: 1 if values[axis.name] is axis.ends[0] else -1 for axis in axes}
            inside = values | {name: values[name] + way * INSIDE for name, way in ways.items()}
            if median_size(self.risk(inside).values(points)) * INSIDE < 1e-30:
                return inside
            steps = {axis.name: Fraction(min(axis.high - axis.low, 1)) / 1000 for axis in axes}
            return values | {name: values[name] + way * steps[name] for name, way in ways.items()}
        return values

    def _with_rule(self, root: Node, values: Mapping[str, Node]) -> Node:
        """A pole at an end of the rule's range has the sign that it has just inside, where 1/0 would be positive."""
        rules, node = self.statement.rule, with_limits(root, values)
        if not (rules.free and divides_by_zero(node)):
            return node
        inside = rules.inward(np.array([[to_float(values[name]) for name in rules.free_names]]), 1e-9)

        def visit(part: Node, args: list[Node]) -> Node:
            found = call(part.op, *args) if args else part
            below = rules.reduce(part.args[1]) if part.op == "div" else ONE
            is_own = below.names and below.names <= set(values) and divides_by_zero(substitute(1 / below, values))
            return -(args[0] / -args[1]) if is_own and rules.program([below])(inside)[0] < 0 else found

        return with_limits(fold(with_plain_poles(root), visit), values)

    def risk(self, values: Mapping[str, Node]) -> Risk:
        formula, rule = (self.statement.risk, [np.array(to_float(values[name])) for name in self.statement.rule.names])
        node = self._with_rule(formula.node, values) if isinstance(formula, Formula) else None
        if node is None or len(self.theta.names) == 0:
            return Risk(lambda points: self._in_doubles([*rule, *self.coordinates(points).T]))
        assert isinstance(formula, Formula)
        setting = ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.statement.rule.names, rule))
        table = Table(self.theta, [replace(formula, node=node, text=f"risk, with {setting},")])
        self._latest = self._latest if self._latest and self._latest.is_shaky else table
        return Risk(table.first, node)


class Sides:
    """A function that changes only where the risk has a jump or a kink that moves with the `searched` variables.
    Without a formula, the risk itself must show its jumps."""

    def __init__(self, losses: Losses, searched: Collection[str]) -> None:
        kinks, rule = breaks([losses.node] if losses.node else []), set(losses.statement.rule.names)
        signs = [call("sign", kink) for kink in kinks if not (kink.names.isdisjoint(searched) or kink.names <= rule)]
        self.losses, self.node = losses, combination(np.sqrt(np.arange(2.0, len(signs) + 2)).tolist(), signs)
        self._program = Program([self.node], losses.names, plain=True)

    def at(self, rule: list[Array], atoms: Array) -> Array:
        if self.losses.node is None:
            return self.losses.at(rule, atoms)
        return np.asarray(self._program.run([*rule, *self.losses.columns(atoms)])[0])

    def on(self, rules: Mapping[str, Range], atoms: Array) -> Array:
        return np.add(*self.losses.ranges(self.node, rules, atoms))
