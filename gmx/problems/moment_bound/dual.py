"""Prekopa's dual method for a moment bound: exact on a finite space, and by cutting planes on an interval."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gmx.formula import balls
from gmx.formula.polynomial import as_fraction
from gmx.formula.tree import Node
from gmx.problems.moment_bound.methods import Principal, Problem, Side, Steps
from gmx.solvers.edges import Conflict
from gmx.solvers.paired_bases import Basis, difference_sign, paired_basis
from gmx.solvers.precise import FinitePoints, IntervalPoints, PreciseClass, Vertex
from gmx.solvers.steps import Goal, Step
from gmx.space.conditions import Condition
from gmx.space.nodes import around_witnesses
from gmx.space.power_moments import power_moments


class Dual:
    """`conflict` is set if the conditions are infeasible. Raises Abandoned where the data do not suit the method."""

    def __init__(
        self, problem: Problem, conditions: Sequence[Condition], goal: Goal, principal: Principal | None = None
    ) -> None:
        self.problem, self.conditions, self.goal, self.principal = problem, conditions, goal, principal
        space = problem.space
        self.points: Any = (
            FinitePoints(space, conditions)
            if space.size < math.inf
            else IntervalPoints(space, conditions, self._witnesses())
        )
        self.solver = PreciseClass(self.points, conditions, goal)
        known = power_moments(space, conditions, space.free[0]) if len(space.free) == 1 else None
        is_paired = (
            known
            and isinstance(self.points, FinitePoints)
            and len(self.points.points) > len(known.values) == len(conditions) + 1
        )
        self.known = known if is_paired else None
        self.refutation = self._start()
        with balls.precision(self.points.bits):
            self.first = self.solver.vertex()

    def _witnesses(self) -> Any:
        return next(iter(around_witnesses(self.problem.space, self.problem.run.witnesses).values()), np.empty(0))

    def _paired(self, upper: bool) -> Basis:
        assert self.known is not None
        return paired_basis(self.points.first, self.known.values, upper, self.goal)

    def _enter(self, basis: Basis) -> None:
        self.solver.offer(basis.indices)
        self.solver.lp.start_from(basis.indices)

    def _start(self) -> list[Fraction] | None:
        if not self.known:
            anchor = self.principal.forms.anchor() if self.principal else []
            return self.solver.refutation([x for x, _ in anchor])
        basis = self._paired(upper=False)
        if basis.refuted is not None:
            return self.known.in_conditions(list(map(balls.fraction, basis.refuted.coeffs())), self.conditions)
        self._enter(basis)
        return None

    def conflict(self) -> Conflict:
        """The first condition that fails, with the range that those before it allow."""
        assert self.refutation is not None
        ordered = self.known.sources if self.known else list(self.conditions)
        feasible, infeasible = 0, len(ordered)
        while infeasible - feasible > 1:
            middle = (feasible + infeasible) // 2
            if Dual(self.problem, ordered[:middle], self.goal).refutation is None:
                feasible = middle
            else:
                infeasible = middle
        if not ordered or (self.points.exact and not self.points.points):
            return Conflict((), exact=True)
        rest, last = (
            Dual(self.problem, ordered[:feasible], replace(self.goal, tolerance=1e-17)),
            ordered[feasible].function.node,
        )
        low, high = ([*rest._brackets(node)][-1].upper for node in (-last, last))
        return Conflict(tuple(ordered[:infeasible]), (-low, high), tuple(self.refutation), self.points.exact)

    @property
    def is_interior(self) -> bool | None:
        """On a finite set, power moments lie on the boundary just if they fix the next one. None if not known."""
        if self.known:
            lower, upper = ({i: m for i, m in zip(b.indices, b.masses) if m} for b in map(self._paired, (False, True)))
            return lower != upper
        return None if self.first.degenerate else True

    def _brackets(self, node: Node) -> Any:
        if self.known:
            values = list(map(self.points.values(node)[0], range(len(self.points.points))))
            if sign := difference_sign(self.points.first, values, len(self.known.values)):
                self._enter(self._paired(upper=sign > 0))
        for step in self.solver.steps(node):
            yield step
            if self.goal.met(step) and self.goal is not self.problem.run.goal:
                return

    def steps(self, sense: str) -> Steps:
        node, problem = self.problem.statement.signed(sense), self.problem

        def side(step: Step[Vertex]) -> Side:
            atoms, is_limit = step.state.atoms, False
            if self.points.exact:
                guarantee, shown = "exact" if self.points.values(node)[1] == 0 else "proved", atoms
            else:
                guarantee, (shown, is_limit) = "searched", self._tidied(atoms)
            shared = self.principal.shared if self.principal else {"anchor": problem.recorded(self.first.atoms)}
            return Side(
                problem.shown(shown, not is_limit),
                "dual",
                guarantee,
                problem.evidence(atoms, step.state.multipliers),
                shared,
            )

        return (replace(step, state=lambda step=step: side(step)) for step in self._brackets(node))

    def _tidied(self, atoms: list[Any]) -> tuple[list[Any], bool]:
        """Atoms that only a jump tells apart from a landmark stay visibly beside it; very close pairs merge."""
        axis, merged, is_limit = self.problem.space.free[0], list[Any](), False
        width = as_fraction(axis.ends[1]) - as_fraction(axis.ends[0])
        has_jumps = any(node.jumps for node in [self.problem.statement.signed("max"), *self.points.nodes])
        for (x,), mass in sorted(atoms):
            landmark = x.limit_denominator(10**18)
            if 0 < abs(x - landmark) < width / 2**140:
                is_limit |= has_jumps
                x = landmark + has_jumps * (1 if x > landmark else -1) * (abs(landmark) + width) / 10**14
            elif merged and x - merged[-1][0][0] < width / 10**7 and not has_jumps:
                (before,), weight = merged.pop()
                x, mass = (before * weight + x * mass) / (weight + mass), weight + mass
            merged.append(((x,), mass))
        return merged, is_limit
