"""The three methods for a moment bound, each as steps toward one side and a report of where they ended."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from gmx.driver import Answer, Run
from gmx.formula.tree import Node
from gmx.problems import worst_case
from gmx.problems.distributions import digits_for, distribution, precise
from gmx.problems.moment_bound.statement import SIGNS, Statement
from gmx.solvers.exchange import Risk
from gmx.solvers.priors import Hints, PriorClass
from gmx.solvers.steps import Step
from gmx.space.axes import Space
from gmx.space.conditions import Condition
from gmx.space.depths import may_be_slow
from gmx.space.mesh import build_mesh
from gmx.space.power_moments import PowerMoments, power_moments
from gmx.space.table import Table
from gmx.space.ties import check_ties

Atoms = Sequence[tuple[tuple[Fraction, ...], Fraction]]


@dataclass(frozen=True)
class Side:
    """What stands behind one side's bracket. `shared` is evidence that serves both sides."""

    distribution: dict[str, Any]
    method: str
    guarantee: str
    evidence: dict[str, Any] = field(default_factory=dict)
    shared: dict[str, Any] = field(default_factory=dict)


# A step's state makes its Side on request, since only the last one is reported.
Steps = Iterator[Step[Callable[[], Side]]]


class Problem:
    """A statement with what its methods share."""

    def __init__(self, statement: Statement, run: Run) -> None:
        self.statement, self.run = statement, run
        self.space, self.conditions = statement.theta, statement.conditions
        self.digits = digits_for(self.conditions)

    @cached_property
    def powers(self) -> PowerMoments | None:
        """The power moments, if there is one variable and the conditions say nothing else."""
        if len(self.space.free) != 1:
            return None
        known = power_moments(self.space, self.conditions, self.space.free[0])
        return known if len(known.sources) == len(self.conditions) else None

    @cached_property
    def priors(self) -> PriorClass | Answer:
        check_ties(self.space, [*(c.function for c in self.conditions), *filter(None, [self.statement.bound])])
        hints = Hints([self.statement.bound.node] if self.statement.bound else [])
        return worst_case.priors_for(self.run, self.space, self.conditions, hints)

    def shown(self, atoms: Atoms, attained: bool = True) -> dict[str, Any]:
        points = np.array([point for point, _ in atoms], float).reshape(len(atoms), -1)
        found = distribution(self.space.names, self.space.full(points), np.array([mass for _, mass in atoms], float))
        return found if attained else found | {"attained": False}

    def recorded(self, atoms: Atoms) -> dict[str, Any]:
        points = {
            name: [precise(point[i], self.digits) for point, _ in atoms] for i, name in enumerate(self.space.free_names)
        }
        return {"points": points, "weights": [precise(mass, self.digits) for _, mass in atoms]}

    def evidence(self, atoms: Atoms, multipliers: Sequence[Fraction]) -> dict[str, Any]:
        return {"prior": self.recorded(atoms), "multipliers": [precise(y, self.digits) for y in multipliers]}


def by_exchange(problem: Problem, priors: PriorClass, sense: str) -> Steps:
    assert problem.statement.bound is not None
    risk = Risk.of(priors.space, replace(problem.statement.bound, node=problem.statement.signed(sense)))

    def reported(step: Step[Any]) -> Step[Callable[[], Side]]:
        def side() -> Side:
            shown = worst_case.shown_prior(priors, risk, step.state, float(step.lower))
            return Side(
                shown, "exchange", "searched", worst_case.evidence_of(priors, step.state), worst_case.anchor_of(priors)
            )

        confirm = step.confirm
        return replace(step, state=side, confirm=confirm and (lambda: reported(confirm())))

    return map(reported, priors.steps(risk))


def check_defined(space: Space, statement: Statement) -> None:
    """The closed forms look at a few points only, so this is where a formula with a hole is refused."""
    if statement.bound:
        Table(space, [statement.bound])(build_mesh(space, [statement.bound.node]).points)


def has_slow_pole(space: Space, conditions: Sequence[Condition]) -> bool:
    """Only the exchange follows a condition to a logarithmic pole."""
    slow = [condition.function for condition in conditions if may_be_slow(condition.function.node)]
    return bool(slow) and bool(np.isinf(Table(space, slow)(build_mesh(space, [f.node for f in slow]).points)).any())


class Principal:
    """Closed forms, for power moments on an interval."""

    def __init__(self, problem: Problem, known: PowerMoments, support: Sequence[Fraction] | None) -> None:
        from gmx.solvers.closed_bounds import ClosedForms
        from gmx.space.power_moments import exact_ends

        self.problem, self.known, self.support = problem, known, support
        self.forms = ClosedForms(problem.space.free_names[0], known.values, *exact_ends(problem.space.free[0]))
        bound = problem.statement.bound
        self.bounds = {
            sense: self._bound(problem.space.reduce(bound.node), sense) for sense in problem.statement.senses if bound
        }

    def _bound(self, node: Node, sense: str) -> Any:
        return self.forms.on_boundary(node, self.support) if self.support else self.forms.bound(node, sense == "max")

    def steps(self, sense: str) -> Steps:
        bound, sign, problem = self.bounds[sense], SIGNS[sense], self.problem
        atoms = [((x,), mass) for x, mass in bound.atoms]
        is_sure = bound.proved and self.known.rational
        margin = 0 if bound.lower == bound.upper and is_sure else self._margin(bound.upper)

        def side() -> Side:
            multipliers = self.known.in_conditions([sign * c for c in bound.dual] or [Fraction(0)], problem.conditions)
            guarantee = "searched" if not is_sure else "proved" if margin else "exact"
            return Side(
                problem.shown(atoms, bound.attained),
                "principal",
                guarantee,
                problem.evidence(atoms, multipliers),
                self.shared,
            )

        lower, upper = sorted((sign * bound.lower, sign * bound.upper))
        yield Step(lower - margin, upper + margin, len(atoms), side, noise=1e-100)

    def _margin(self, value: Fraction) -> Fraction:
        """Digits are cheap here; keep those that the tolerance asks for, or that tell the two sides apart."""
        sides = [bound.upper for bound in self.bounds.values() if bound]
        apart = (max(sides) - min(sides)) / 1000
        asked = Fraction(self.problem.run.goal.allowed(value, value)) / 100
        return max(
            min(abs(value) / 10**20, apart or abs(value), asked or abs(value)),
            abs(value) / 10**65,
            Fraction(1, 10**150) * (not value),
        )

    @cached_property
    def shared(self) -> dict[str, Any]:
        if self.support:
            return {}
        forms, order = self.forms, self.forms.order
        order -= order % 2 if forms.low is forms.high is None else 0
        start = forms.low if forms.low is not None else forms.high if forms.high is not None else forms.centre
        side = -1 if forms.low is None else 1
        growth = [math.comb(order, k) * side**order * (-start) ** (order - k) for k in range(order + 1)]
        mean = sum(c * moment for c, moment in zip(growth, forms.moments))
        gauge = self.known.in_conditions([c / mean for c in growth], self.problem.conditions)
        anchor = self.problem.recorded([((x,), mass) for x, mass in forms.anchor()])
        return {"gauge": [precise(y, self.problem.digits) for y in gauge], "anchor": anchor}
