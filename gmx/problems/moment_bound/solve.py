"""Sharp bounds from moments, after Prekopa and Alexe (2003): the choice of method, and the two sides."""

from __future__ import annotations

import math
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

from gmx.driver import UNKNOWN, Answer, Run
from gmx.errors import SpecError
from gmx.formula.intervals import is_never_negative
from gmx.formula.tree import ZERO, is_test, walk
from gmx.problems import worst_case
from gmx.problems.conflicts import infeasible
from gmx.problems.distributions import distribution
from gmx.problems.moment_bound.methods import (
    Atoms,
    Principal,
    Problem,
    Side,
    Steps,
    by_exchange,
    check_defined,
    has_slow_pole,
)
from gmx.problems.moment_bound.statement import Statement
from gmx.result import ratio_text
from gmx.solvers.edges import conflict_from
from gmx.solvers.priors import PriorClass
from gmx.solvers.steps import Abandoned, OutOfTime
from gmx.space.power_moments import Verdict, examine_axis, power_moments

if TYPE_CHECKING:
    from gmx.problems.moment_bound.dual import Dual

GUARANTEES = ("searched", "proved", "exact")
EXACT_EFFORT = 400_000  # rational operations that `auto` will spend to list a finite space
HIGH_ORDER = 6
FINEST_IN_DOUBLES = 1e-12


def solve(statement: Statement, run: Run) -> Answer:
    methods = Methods(statement, run)
    if refusal := methods.refusal():
        return refusal
    fields: dict[str, Any] = {}
    sides: dict[str, Side] = {}
    for sense in statement.senses:
        outcome = run.follow(methods.steps(sense), sense, negated=sense == "min", within=_evident_range(statement))
        fields[sense] = outcome.bracket if outcome.step else UNKNOWN
        if outcome.step:
            sides[sense] = outcome.step.state()
    if not statement.senses:
        sides["example"] = methods.example()
    fields["solution"] = {sense: side.distribution for sense, side in sides.items()}
    fields["method"] = " and ".join(dict.fromkeys(side.method for side in sides.values()))
    fields |= methods.feasibility() | _conversions(methods)
    evidence = {sense: side.evidence for sense, side in sides.items()}
    for side in sides.values():
        evidence = side.shared | evidence
    return Answer(
        fields, evidence, min((side.guarantee for side in sides.values()), key=GUARANTEES.index, default="searched")
    )


def _evident_range(statement: Statement) -> tuple[float, float]:
    """What the form of the bound says alone, so that rounding never shows a negative probability or premium."""
    node = statement.bound.node if statement.bound else ZERO
    if is_test(node):
        return 0.0, 1.0
    return 0.0 if is_never_negative(node, statement.theta.ranges) else -math.inf, math.inf


class Methods(Problem):
    """`auto` takes a closed form where a theorem gives one, exact pivots on a finite space that is small or has
    moments of high order, and otherwise the exchange, with cutting planes behind it where doubles give out."""

    @property
    def is_interval(self) -> bool:
        return len(self.space.free) == 1 and self.space.free[0].continuous and not self.space.tests

    @cached_property
    def verdict(self) -> Verdict | None:
        axis = self.space.free[0] if self.is_interval else None
        return examine_axis(power_moments(self.space, self.conditions, axis), axis) if axis else None

    @cached_property
    def principal(self) -> Principal | None:
        if not (self.verdict and self.powers and self.conditions) or self.verdict.kind == "infeasible":
            return None
        check_defined(self.space, self.statement)
        return Principal(self, self.powers, self.verdict.support)

    @cached_property
    def dual(self) -> Dual | None:
        is_bounded = (
            self.is_interval and self.space.free[0].bounded and self.verdict and self.verdict.kind == "interior"
        )
        if not ((is_bounded and not has_slow_pole(self.space, self.conditions)) or self.space.size <= 2_000_000):
            return None
        from gmx.problems.moment_bound.dual import Dual

        check_defined(self.space, self.statement)
        try:
            found = Dual(self, self.conditions, self.run.goal, self.principal)
            if self.statement.bound and self.space.size < math.inf:
                for sense in self.statement.senses:
                    found.points.values(self.statement.signed(sense))
        except OutOfTime:
            raise
        except Abandoned:
            return None
        return found

    @property
    def prefers_dual(self) -> bool:
        method, goal = self.run.options.method, self.run.goal
        if method != "auto":
            return method == "dual"
        is_beyond_doubles = goal.tolerance < FINEST_IN_DOUBLES and not goal.absolute_tolerance
        if self.space.size == math.inf:
            return is_beyond_doubles or (len(self.conditions) >= 2 * HIGH_ORDER and not self.powers)
        nodes = [c.function.node for c in self.conditions if not self.powers] + [
            self.statement.signed(s) for s in self.statement.senses
        ]
        effort = self.space.size * (len(walk([*nodes, *self.space.tests])) + 3 * len(self.conditions) + 5)
        return effort <= EXACT_EFFORT * (
            100
            if len(self.conditions) >= 3 * HIGH_ORDER or is_beyond_doubles
            else 4
            if len(self.conditions) >= HIGH_ORDER
            else 1
        )

    def has_closed_form(self, sense: str) -> bool:
        is_forced = self.run.options.method == "dual" and self.verdict and self.verdict.kind == "boundary"
        is_allowed = self.run.options.method in ("auto", "principal") or is_forced
        return bool(is_allowed and self.principal and self.principal.bounds[sense])

    def refusal(self) -> Answer | None:
        """The answer if the conditions are infeasible. Raises if the method that was asked for does not apply."""
        if self.verdict and self.verdict.kind == "infeasible":
            known = power_moments(self.space, self.conditions, self.space.free[0])
            return infeasible(conflict_from(known, self.verdict), self.conditions)
        if all(map(self.has_closed_form, self.statement.senses)) and self.principal:
            return None
        if self.run.options.method == "principal":
            raise SpecError(
                "principal representations need fixed power moments of one variable on an interval, and a function "
                "whose next derivative keeps its sign, or a one-sided event. Use method: auto.",
                self.statement.method_mark,
            )
        if self.prefers_dual and self.dual:
            return self._refusal_by_dual()
        if self.run.options.method == "dual":
            raise SpecError(
                "the dual method needs a finite space with rational data, or one variable on a bounded interval, "
                "with finite conditions and moments inside the feasible set. Use method: auto.",
                self.statement.method_mark,
            )
        try:
            priors = self.priors
        except OutOfTime:
            raise
        except Abandoned:
            if self.run.options.method == "auto" and self.dual:
                return self._refusal_by_dual()
            raise
        return priors if isinstance(priors, Answer) else None

    def _refusal_by_dual(self) -> Answer | None:
        assert self.dual is not None
        return None if self.dual.refutation is None else infeasible(self.dual.conflict(), self.conditions)

    def steps(self, sense: str) -> Steps:
        if self.has_closed_form(sense):
            assert self.principal is not None
            return self.principal.steps(sense)
        priors = self.__dict__.get("priors")
        if isinstance(priors, PriorClass):
            return self._exchange_then_dual(priors, sense)
        assert self.dual is not None
        return self.dual.steps(sense)

    def _exchange_then_dual(self, priors: PriorClass, sense: str) -> Steps:
        is_auto, last = self.run.options.method == "auto", None
        try:
            for last in by_exchange(self, priors, sense):  # noqa: UP028
                yield last
        except OutOfTime:
            raise
        except Abandoned:
            if not is_auto or not self.dual:
                raise
        if is_auto and self.dual and self.dual.refutation is None:
            yield from (
                step for step in self.dual.steps(sense) if not last or step.upper - step.lower < last.upper - last.lower
            )

    def example(self) -> Side:
        """A distribution that meets the conditions."""
        atoms: Atoms
        if self.principal:
            forms, support = self.principal.forms, self.principal.support
            found = forms.on_boundary(ZERO, support) if support else forms.bound(ZERO, False)
            if found:
                atoms, is_exact = [((x,), mass) for x, mass in found.atoms], self.principal.known.rational
                return Side(
                    self.shown(atoms),
                    "principal",
                    "exact" if is_exact else "searched",
                    {"prior": self.recorded(atoms)},
                    self.principal.shared,
                )
        if "priors" not in self.__dict__ and self.dual:
            atoms = self.dual.first.atoms
            return Side(
                self.shown(atoms),
                "dual",
                "exact" if self.dual.points.exact else "searched",
                {"prior": self.recorded(atoms)},
            )
        assert isinstance(self.priors, PriorClass)
        space, prior = self.priors.space, self.priors.feasible.prior
        shown = distribution(space.names, space.full(prior.points), prior.weights)
        return Side(
            shown,
            "exchange",
            "searched",
            {"prior": worst_case.raw(self.priors, prior)},
            worst_case.anchor_of(self.priors),
        )

    def feasibility(self) -> dict[str, str]:
        is_interior = self.verdict.kind == "interior" if self.verdict and self.powers else None
        if is_interior is None and self.__dict__.get("dual"):
            is_interior = self.dual.is_interior if self.dual else None
        if is_interior is None and not self.run.interrupted:
            try:
                is_interior = self.priors.interior if isinstance(self.priors, PriorClass) else None
            except Abandoned:
                is_interior = None
        return {} if is_interior is None else {"feasibility": "interior" if is_interior else "boundary"}


def _conversions(problem: Problem) -> dict[str, Any]:
    """The same moments as power and as binomial moments, through Stirling numbers of the first kind."""
    if not problem.powers or not problem.conditions:
        return {}
    power, binomial, falling = problem.powers.values, [], [Fraction(1)]
    for k in range(1, len(power)):
        falling = [
            (lower - (k - 1) * same) / k for lower, same in zip([Fraction(0), *falling], [*falling, Fraction(0)])
        ]
        binomial.append(sum(c * moment for c, moment in zip(falling, power)))
    both: dict[str, list[Any]] = {"power": power[1:], "binomial": binomial}
    exact = (
        {"exact": {name: list(map(ratio_text, values)) for name, values in both.items()}}
        if problem.powers.rational
        else {}
    )
    return {"moments": both | exact}
