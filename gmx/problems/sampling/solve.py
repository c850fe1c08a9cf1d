"""Gamma-minimax sampling plans: sections 3 and 9 of Noubiap and Seidel (2001)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gmx.driver import Answer, Run
from gmx.formula.numeric import to_float
from gmx.formula.special import norm_cdf, norm_ppf
from gmx.formula.tree import call
from gmx.problems import worst_case
from gmx.problems.sampling.plans import Inspection, Plans, quality_nodes
from gmx.problems.sampling.statement import Plan, Statement
from gmx.solvers.priors import Hints, PriorClass
from gmx.space.nodes import Focus, zeros
from gmx.space.refine import zoom

REMEDY = "Use bounded losses, or narrow theta."
CHANCES_SHOWN = np.array([0.99, 0.95, 0.5, 0.1, 0.01])


def solve(statement: Statement, run: Run) -> Answer:
    hints = _hints(statement)
    priors = worst_case.priors_for(run, statement.theta, statement.conditions, hints)
    if isinstance(priors, Answer):
        return priors
    inspection = Inspection(statement, priors.space)
    more: dict[str, Any] = {}
    if statement.given:
        plan = statement.given.n, to_float(statement.given.y)
        solved = worst_case.score(run, priors, inspection.risk(*plan))
    else:
        solved, plan, more["largest_n"] = _best_plan(statement, run, priors, recorded=True)
    other = (statement.compare.n, to_float(statement.compare.y)) if isinstance(statement.compare, Plan) else None
    if statement.compare == "minimax":
        everything = worst_case.priors_for(run, statement.theta, [], hints)
        assert isinstance(everything, PriorClass)
        other = _best_plan(statement, run, everything, recorded=False)[1]
    more["acceptance"] = _acceptance(inspection, *plan)
    answer = solved.answer(_solution(statement, *plan), REMEDY, **more)
    if other is None:
        return answer
    answer = replace(answer, fields=answer.fields | {"compared": _solution(statement, *other)})
    return worst_case.with_gain(run, answer, priors, solved.risk, inspection.risk(*other))


def _best_plan(
    statement: Statement, run: Run, priors: PriorClass, recorded: bool
) -> tuple[worst_case.Solved, tuple[int, float], int]:
    plans = Plans(statement, priors)
    solved = worst_case.minimize(run, priors, plans.family(), recorded=recorded)
    assert solved.rule is not None
    return solved, plans.plan(solved.rule), int(plans.sizes.max())


def _hints(statement: Statement) -> Hints:
    losses = statement.accept_loss.node, statement.reject_loss.node
    axis, nodes = statement.theta.axes[0], [quality_nodes(statement)]
    for plan in (statement.given, statement.compare):
        if isinstance(plan, Plan) and plan.n and math.isfinite(y := to_float(plan.y)):
            turn = y / math.sqrt(plan.n) if statement.by_variables else (y + 1) / plan.n
            error = math.sqrt((1 + turn**2 / 2 if statement.by_variables else abs(turn) + 1 / plan.n) / plan.n)
            nodes.append(turn + error * np.linspace(-6, 6, 49))
    focus = {"theta": Focus(min(max(-1.5, axis.low), axis.high), 1.0)} if axis.high - axis.low > 12 else {}
    return Hints([*losses, call("min", *losses)], focus, {axis.name: np.concatenate(nodes)}, statement.by_variables)


def _solution(statement: Statement, n: int, y: float) -> dict[str, Any]:
    if math.isinf(y):
        return {"action": "accept" if y > 0 else "reject", "n": n}
    if statement.by_variables:
        return {"action": "sample", "n": n, "threshold": y, "k": -y / math.sqrt(n)}
    return {"action": "sample", "n": n, "accept_number": math.floor(y), "randomization": y % 1}


def _acceptance(inspection: Inspection, n: int, y: float) -> dict[str, Any]:
    """The chance of acceptance near the quality levels that standards name, and at the break-even point."""
    statement = inspection.statement
    low, high = (-9.0, 9.0) if statement.by_variables else (0.0, 1.0)

    def chance(parameter: Any) -> Any:
        return inspection.chances(np.array(n), np.array(y), parameter)[0]

    ends = np.full(len(CHANCES_SHOWN), low), np.full(len(CHANCES_SHOWN), high)
    tilt = 1e-9 * np.sign(CHANCES_SHOWN - 0.5)
    found = zoom(
        lambda rows, x: -np.abs(chance(x) - CHANCES_SHOWN[rows, None]) + tilt[rows, None] * x, *ends, 1e-4, samples=65
    )
    levels = found.points[
        found.values > -0.3 * np.minimum(CHANCES_SHOWN, 1 - CHANCES_SHOWN) - 1 / (statement.lot_size or math.inf)
    ]
    levels = norm_cdf(levels) if statement.by_variables else levels
    p = np.array([float(f"{level:.2g}" if n < 2000 else f"{level:.3g}") for level in levels] + _break_even(statement))
    p = np.unique(np.rint(p * statement.lot_size) / statement.lot_size if statement.lot_size else p)
    return {"p": p, "chance": chance(norm_ppf(p) if statement.by_variables else p)}


def _break_even(statement: Statement) -> list[float]:
    axis = statement.theta.axes[0]
    nodes = np.unique(np.clip(np.append(quality_nodes(statement), [-9.0, 9.0]), axis.low, axis.high))
    found = zeros(statement.accept_loss.node - statement.reject_loss.node, axis.name, nodes)
    found = found[(found >= axis.low) & (found <= axis.high)][:1]
    return [float(f"{p:.6g}") for p in (norm_cdf(found) if statement.by_variables else found)]
