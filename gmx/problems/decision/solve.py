"""Any Gamma-minimax decision, by the loop of Noubiap and Seidel (2001)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from gmx.arrays import as_written, simple_ratio
from gmx.driver import Answer, Run
from gmx.formula.calculus import switches
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node, call, combination, number, substitute
from gmx.problems import worst_case
from gmx.problems.decision.losses import Losses
from gmx.problems.decision.rules import Rules
from gmx.problems.decision.statement import Statement
from gmx.result import Bracket
from gmx.solvers.exchange import Risk
from gmx.solvers.priors import Hints, PriorClass
from gmx.solvers.steps import OutOfTime
from gmx.space.conditions import Formula
from gmx.space.pits import approaches
from gmx.space.poles import CLOSING_IN, H, falls_for_ever

REMEDY = "Bound theta, or bound a moment that grows as fast as the risk."
FAR = 1e11
FURTHER, REMOTE = (1.5, 1e3, 1e6), 1e60


def solve(statement: Statement, run: Run) -> Answer:
    kinks = switches([statement.risk.node]) if isinstance(statement.risk, Formula) else []
    hints = Hints([call("abs", kink) for kink in kinks if kink.names <= set(statement.theta.names)])
    priors = worst_case.priors_for(run, statement.theta, statement.conditions, hints)
    if isinstance(priors, Answer):
        return priors
    losses, notes = Losses(statement, priors.space), dict[str, bool]()
    if statement.given:
        solved, values = worst_case.score(run, priors, losses.risk(statement.given)), statement.given
    else:
        solved, values, notes = _best_rule(statement, run, priors, recorded=True)
    answer = solved.answer(_shown(statement, values), REMEDY, **notes)
    try:
        is_open = not statement.given and not answer.status
        endless = is_open and (_falls_far_out(statement, solved, losses, values) or _pit(statement, solved, values))
    except OutOfTime as cause:
        run.stop_for(cause)
        return answer
    if endless:
        run.retract(endless.fields["value"])
        return replace(endless, fields=answer.fields | endless.fields)
    other = statement.compare
    if isinstance(other, str):
        everything = worst_case.priors_for(run, statement.theta, [], hints)
        assert isinstance(everything, PriorClass)
        other = _best_rule(statement, run, everything, recorded=False)[1]
    if other is None:
        return answer
    answer = replace(answer, fields=answer.fields | {"compared": _shown(statement, other)})
    return worst_case.with_gain(run, answer, priors, solved.risk, losses.risk(other))


def _best_rule(
    statement: Statement, run: Run, priors: PriorClass, recorded: bool
) -> tuple[worst_case.Solved, dict[str, Node], dict[str, bool]]:
    rules = Rules(statement, priors, run.witnesses)
    family, notes = rules.family(), {"exhaustive": rules.has_one_valley}
    solved = worst_case.minimize(run, priors, family, rules.steps, recorded)
    rule = solved.rule
    assert rule is not None
    values = rules.values(rule)
    if rules.audit and recorded and math.isfinite(claim := solved.value.lower):
        is_closed = run.status == "solved"
        try:
            lower, notes = rules.audit.upheld(list(solved.pool), rule, claim, solved.value.upper, is_closed)
        except OutOfTime as cause:
            run.stop_for(cause)
            lower, notes = -math.inf, {}
        if not is_closed and not notes.get("exhaustive") and rules.losses.is_beside_pole(values):
            lower, notes = -math.inf, {}  # the descents may have stuck on their way down into it
        if notes.get("exhaustive"):
            solved = replace(solved, pool=[*solved.pool, *rules.audit.evidence()])
        if lower < claim:
            solved = replace(solved, value=Bracket.around(lower, solved.value.upper))
            run.withdraw(solved.value)
    if recorded:
        solved = _beside_pole(run, solved, rules.losses, values)
    return solved, values, notes


def _beside_pole(run: Run, solved: worst_case.Solved, losses: Losses, values: dict[str, Node]) -> worst_case.Solved:
    """There a rule may only stand for the end of its range, and the risk's size is no measure of rounding."""
    lower, upper = solved.value.lower, solved.value.upper
    if 0 < lower < 1e-25 and losses.is_beside_pole(values, 1e-50):
        run.retract(value := Bracket.around(0.0, upper))
        return replace(solved, value=value)
    if lower <= 0 <= upper and losses.is_beside_pole(values):
        allowed = run.goal.allowed(lower, upper, 1e6 * losses.rounding(values, solved.priors.scan.usual))
        if upper - lower > max(allowed, 1e-25):
            run.stop("stalled", "The best rule lies beside a pole, where rounding hides the risk. Narrow its range.")
    return solved


def _shown(statement: Statement, values: Mapping[str, Node]) -> dict[str, Any]:
    is_whole = {
        axis.name: not axis.continuous and values[axis.name].integer is not None for axis in statement.rule.axes
    }
    rule = {name: value.integer if is_whole[name] else to_float(value) for name, value in values.items()}
    ratios = {
        name: str(ratio)
        for name, value in values.items()
        if (ratio := simple_ratio(x := to_float(value))) and ratio == value.rational and as_written(x) is None
    }
    return {"rule": rule} | ({"ratios": ratios} if ratios else {})


def _falls_far_out(
    statement: Statement, solved: worst_case.Solved, losses: Losses, values: dict[str, Node]
) -> Answer | None:
    """The search stops far out on an unbounded axis. If the risk is still falling there, its bound is not one."""
    at = {name: to_float(value) for name, value in values.items()}
    far = [a.name for a in statement.rule.axes if abs(at[a.name]) > FAR and math.isinf((a.low, a.high)[at[a.name] > 0])]
    if not far:
        return None
    priors, value = solved.priors, solved.value.upper
    scaled = [values | {name: number(round(at[name] * factor)) for name in far} for factor in FURTHER]
    beside, farther, farthest = (priors.worst(losses.risk(rule), priors.is_tight).upper for rule in scaled)
    if value - min(beside, farther, farthest) <= priors.goal.aim(value, solved.worst.noise):
        return None
    falling = f"The risk keeps falling with the size of {' and '.join(far)}"
    remote = values | {name: number(round(at[name] * REMOTE)) for name in far}
    prior = solved.worst.prior
    if (
        farther - farthest >= 0.7 * (value - farther) > 0
        and not prior.weights @ losses.risk(remote).values(prior.points) > value
    ):
        message = f"{falling}, without bound. Give it a finite range."
        return Answer({"value": Bracket(-math.inf, -math.inf)}, status="unbounded", message=message)
    message = f"{falling}, beyond the search's reach. Give it a finite range, or larger units."
    return Answer({"value": Bracket(-math.inf, value)}, status="stalled", message=message)


def _pit(statement: Statement, solved: worst_case.Solved, values: dict[str, Node]) -> Answer | None:
    """A pole or a tail too faint for the search. The worst case can fall only where the worst prior's risk does."""
    if not isinstance(risk := statement.risk, Formula):
        return None
    priors, rules, prior = solved.priors, statement.rule, solved.worst.prior
    formula, best = rules.reduce(risk.node), [to_float(values[name]) for name in rules.free_names]

    def worst_at(node: Node, h: float) -> float:
        at_h = replace(risk, node=substitute(node, {H.value: h}))
        return priors.worst(Risk.of(priors.space, at_h), priors.is_tight).upper

    for approach in approaches(priors.space.reduce(formula), rules, np.array(best)):
        at_atoms = (substitute(approach.formula, dict(zip(priors.space.free_names, x))) for x in prior.points.tolist())
        bayes = replace(approach, formula=combination(prior.weights.tolist(), at_atoms))
        for row in islice(bayes.falling(rules), 1):
            node = substitute(approach.formula, dict(zip(rules.free_names, approach.points[row].tolist())))
            if falls_for_ever([worst_at(node, h) for h in CLOSING_IN.tolist()]):
                message = (
                    f"The risk falls without bound toward {approach.describe(rules, row)}. Narrow the rule's range."
                )
                return Answer({"value": Bracket(-math.inf, -math.inf)}, status="unbounded", message=message)
    return None
