"""What the kinds with moment conditions share: the class of priors, the two ways to solve, and the way back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from gmx.arrays import Array
from gmx.driver import Answer, Run
from gmx.problems.conflicts import infeasible
from gmx.problems.distributions import digits_for, distribution, precise
from gmx.result import Bracket, plain
from gmx.solvers.atoms import presentable
from gmx.solvers.edges import Conflict
from gmx.solvers.envelope import Rule
from gmx.solvers.exchange import Prior, Risk, Worst
from gmx.solvers.minimax import Best, Family, Minimax
from gmx.solvers.narrowing import prior_class
from gmx.solvers.priors import Hints, PriorClass
from gmx.solvers.steps import Abandoned, Step
from gmx.space.axes import Space
from gmx.space.conditions import Condition
from gmx.space.nodes import around_witnesses


def priors_for(run: Run, space: Space, conditions: Sequence[Condition], hints: Hints) -> PriorClass | Answer:
    nodes = dict(hints.nodes)
    for name, more in around_witnesses(space, run.witnesses).items():
        nodes[name] = np.append(nodes.get(name, ()), more)
    found = prior_class(space, conditions, run.goal, replace(hints, nodes=nodes))
    return infeasible(found, conditions) if isinstance(found, Conflict) else found


@dataclass(frozen=True)
class Solved:
    """A rule's worst case. `rule` is None where the rule was given."""

    priors: PriorClass
    value: Bracket
    risk: Risk
    worst: Worst
    rule: Rule | None = None
    pool: Sequence[Prior] = ()
    mixed: Prior | None = None

    def answer(self, solution: dict[str, Any], remedy: str, **more: Any) -> Answer:
        """`remedy` says what to do about an infinite risk."""
        shown = shown_prior(self.priors, self.risk, self.worst, self.value.lower)
        fields = {"value": self.value, "solution": solution, **more, "worst_prior": shown}
        if self.value.lower == math.inf:
            which = "this rule" if self.rule is None else "every rule that was tried"
            where = self.priors.space.describe(_heaviest(self.risk, self.worst.prior))
            message = f"The worst-case risk is infinite for {which}: priors can put mass at or toward {where}. {remedy}"
            return Answer(fields, status="unbounded", message=message)
        if self.priors.rows.conditions:
            fields |= {"conditions": prices(self.priors, self.worst), "interior": self.priors.interior}
        evidence = evidence_of(self.priors, self.worst) | anchor_of(self.priors)
        if self.pool:
            evidence["pool"] = [raw(self.priors, prior) for prior in self.pool]
        return Answer(fields, evidence)


def _heaviest(risk: Risk, prior: Prior) -> Array:
    return prior.points[np.argmax(np.nan_to_num(prior.weights * risk.values(prior.points)))]


def score(run: Run, priors: PriorClass, risk: Risk) -> Solved:
    outcome = run.follow(priors.steps(risk))
    if outcome.step is None:
        raise Abandoned("no first bracket was reached")
    return Solved(priors, outcome.bracket, risk, outcome.step.state)


def minimize(
    run: Run,
    priors: PriorClass,
    family: Family,
    steps: Callable[[Minimax], Iterator[Step[Best]]] = Minimax.steps,
    recorded: bool = True,
) -> Solved:
    outcome = run.follow(steps(Minimax(priors, family)), recorded=recorded)
    if outcome.step is None:
        raise Abandoned("no first bracket was reached")
    best = outcome.step.state
    return Solved(priors, outcome.bracket, family.risk(best.rule), best.worst, best.rule, best.pool, best.mixed)


def with_gain(run: Run, answer: Answer, priors: PriorClass, own: Risk, other: Risk) -> Answer:
    """Adds the least and the greatest expected saving from using our rule in place of the other."""
    if answer.status:
        return answer
    gain, evidence = {}, {}
    for side, (first, second) in {"min": (own, other), "max": (other, own)}.items():
        outcome = run.follow(priors.steps(_difference(first, second)), negated=side == "min", recorded=False)
        gain[side] = outcome.bracket
        if outcome.step:
            evidence[side] = evidence_of(priors, outcome.step.state)
    return replace(answer, fields=answer.fields | {"gain": gain}, evidence=answer.evidence | {"gain": evidence})


def _difference(first: Risk, second: Risk) -> Risk:
    formula = first.formula - second.formula if first.formula and second.formula else None
    return Risk(lambda points: first.values(points) - second.values(points), formula)


def shown_prior(priors: PriorClass, risk: Risk, worst: Worst, floor: float) -> dict[str, Any]:
    try:
        prior, attained = presentable(priors, risk, worst, floor)
    except (Abandoned, KeyboardInterrupt):
        prior, attained = worst.prior, True
    shown = distribution(priors.space.names, priors.space.full(prior.points), prior.weights)
    return shown if attained else shown | {"attained": False}


def prices(priors: PriorClass, worst: Worst, sign: int = 1) -> list[dict[str, Any]]:
    """For each condition: its value under the worst prior, and how fast the answer moves with its binding end."""
    conditions, weights = priors.rows.conditions, worst.prior.weights
    values = priors.rows.stated(worst.prior.points)
    means = weights @ values
    spreads = np.maximum(weights @ np.abs(values - means), 1e-3 * np.abs(means))
    negligible = 30 * min(worst.upper - worst.lower, 1e-5 * abs(worst.lower)) + worst.noise
    rows = []
    for condition, mean, spread, exact in zip(conditions, means, spreads, priors.rows.multipliers(worst.duals)):
        price = float(plain(exact))
        low, high = condition.ends
        binds = abs(price) * spread > negligible
        value = condition.as_stated((high if price > 0 else low) if binds else min(max(mean, low), high))
        rows.append(
            {"condition": condition.label, "low": condition.as_stated(low), "high": condition.as_stated(high)}
            | {"value": value, "binds": ("high" if price > 0 else "low") if binds else "no"}
            | {"price": sign * price * (2 * value if condition.root else 1) if binds else 0.0}
        )
    return rows


def raw(priors: PriorClass, prior: Prior) -> dict[str, Any]:
    return {"points": dict(zip(priors.space.names, priors.space.full(prior.points).T)), "weights": prior.weights}


def evidence_of(priors: PriorClass, worst: Worst) -> dict[str, Any]:
    """The LP's own prior, and multipliers of the conditions whose dual function lies above the risk."""
    multipliers: list[Fraction] = priors.rows.multipliers(worst.duals)
    size = max(abs(worst.lower), abs(worst.upper)) if math.isfinite(worst.upper - worst.lower) else 0.0
    terms = [
        abs(float(plain(y))) * max((abs(e) for e in c.ends if math.isfinite(e)), default=0)
        for y, c in zip(multipliers, priors.rows.conditions)
    ]
    cancels = sum(terms) > 1e3 * size
    return {
        "prior": raw(priors, worst.prior),
        "multipliers": [precise(y, digits_for(multipliers)) if cancels else y for y in multipliers],
    }


def anchor_of(priors: PriorClass) -> dict[str, Any]:
    """What lets a proof absorb rounding: a prior well inside the class, and multipliers that grow in the tails."""
    if not priors.rows.conditions:
        return {}
    gauge = [
        precise(y, digits_for(priors.rows.conditions))
        for y in priors.rows.multipliers(priors.scan.gauge / priors.scan.gauge_mean)
    ]
    return {"gauge": gauge} | ({"anchor": raw(priors, priors.anchor)} if priors.anchor else {})
