"""Gamma-minimax dose designs: sections 2 and 8 of Noubiap and Seidel (2001)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gmx.arrays import Array
from gmx.driver import Answer, Run
from gmx.formula.special import norm_ppf
from gmx.models.logistic import Logistic, symmetric_counts
from gmx.problems import worst_case
from gmx.problems.logistic import families
from gmx.problems.logistic.statement import Statement
from gmx.solvers.minimax import Minimax
from gmx.solvers.priors import Hints, PriorClass
from gmx.space.grids import nested_grids
from gmx.space.nodes import Focus, default_focus
from gmx.space.power_moments import coefficients_in
from gmx.spec.moments import mean_range

REMEDY = "Bound theta: keep beta away from 0 and infinity, and mu within a finite range, as in beta: [0.5, 2]."


def model_of(statement: Statement) -> Logistic:
    center = statement.center if statement.family else (statement.doses[0] + statement.doses[-1]) / 2
    contrast = statement.contrast and (float(statement.contrast[0]), float(statement.contrast[1]))
    return Logistic(float(center), contrast)


def solve(statement: Statement, run: Run) -> Answer:
    model = model_of(statement)
    priors = worst_case.priors_for(run, statement.theta, statement.conditions, _hints(statement, model))
    if isinstance(priors, Answer):
        return priors
    if statement.family is None:
        doses, counts = np.array(statement.doses, float), np.array(statement.counts, float)
        solved = worst_case.score(run, priors, families.risk_of(priors, model, (doses - model.center, counts)))
        shown = [int(count) if count.denominator == 1 else count for count in statement.counts]
        return solved.answer(_solution(doses, shown, doses - model.center), REMEDY)
    if statement.family == "symmetric":
        designs = families.symmetric(priors, model, statement.size)
    else:
        balanced = [(1,) * doses for doses in range(2, statement.size + 1)]
        kinds = balanced if statement.family == "balanced" else list(symmetric_counts(statement.size))
        designs = families.equally_spaced(priors, model, kinds)
    steps = (lambda loop: loop.on_grids(_grids(priors, model))) if run.options.method == "grid" else Minimax.steps
    solved = worst_case.minimize(run, priors, designs.family, steps)
    assert solved.rule is not None
    offsets, counts = designs.design(solved.rule)
    notes = {"exhaustive": False} if statement.family == "symmetric" and len(solved.rule.y) > 1 else {}
    return solved.answer(_solution(model.center + offsets, counts, offsets) | {"center": model.center}, REMEDY, **notes)


def _solution(doses: Array, counts: Any, offsets: Array) -> dict[str, Any]:
    gaps = np.diff(offsets)
    spacing = {"spacing": gaps.mean()} if len(gaps) and np.ptp(gaps) <= 1e-12 * np.abs(doses).max() else {}
    return {"doses": doses, "counts": counts, "n_doses": len(doses), **spacing}


def _hints(statement: Statement, model: Logistic) -> Hints:
    """Where the moments do not give an axis its scale, the other axis or the given doses do."""
    mu, beta = statement.theta.axes
    known = [abs(float(end)) for end in mean_range(statement.conditions, statement.theta, "beta") if end]
    span = float(statement.doses[-1] - statement.doses[0]) if statement.doses else 0.0
    slope = sum(known) / len(known) if known else 3 / span if span else 1.0
    focus = {"mu": Focus(model.center, 1 / slope), "beta": Focus(slope if beta.high > 0 else -slope, slope)}
    for axis in (mu, beta):
        centre, scale = focus[axis.name]
        wide = axis.high - axis.low > 12 * scale
        focus[axis.name] = Focus(min(max(centre, axis.low), axis.high), scale) if wide else default_focus(axis)
    return Hints(focus=focus)


def _grids(priors: PriorClass, model: Logistic) -> Iterator[Array]:
    """Section 8.1.2: lognormal quantiles of beta, and logistic ones of mu given beta. Halving each gap nests them."""
    space, conditions = priors.space, priors.rows.conditions
    has_variance = any(len(coefficients_in(space, c, "beta") or ()) == 3 and c.ends[1] < math.inf for c in conditions)
    if not has_variance or len(space.free) < 2 or (space.low[1], space.high[1]) != (0, math.inf):
        yield from (grid.points for grid in nested_grids(space, 9, most=70_000, focus=priors.rows.focus))
        return
    mean, sd = priors.rows.focus["beta"]
    variance = math.log1p((sd / mean) ** 2)
    for level in range(4, 9):
        shares = np.arange(1, 2**level) / 2**level
        beta = np.repeat(mean * np.exp(math.sqrt(variance) * norm_ppf(shares) - variance / 2), len(shares))
        points = np.column_stack([model.center - np.tile(np.log(shares / (1 - shares)), len(shares)) / beta, beta])
        yield points[(space.snap(points) == points).all(axis=1) & space.holds(points)]
