"""Optimal designs: Wu (1978), joined to the worst priors of Noubiap and Seidel (2001)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gmx.arrays import Array, largest, spread_out
from gmx.driver import UNKNOWN, Answer, Run
from gmx.errors import SpecError
from gmx.formula.tree import call, substitute
from gmx.problems import worst_case
from gmx.problems.design.endless import endless_factor, endless_ridge
from gmx.problems.design.methods import Found, Newton, by_wu
from gmx.problems.design.minimax import AllDesigns
from gmx.problems.design.model import DesignModel
from gmx.problems.design.prior import Quadrature
from gmx.problems.design.singular import inner_pole, is_only_rounding, spread_design
from gmx.problems.design.statement import Statement
from gmx.problems.distributions import distribution
from gmx.result import Bracket
from gmx.solvers.candidates import Continuous, Finite, Region
from gmx.solvers.designs import Design, EfficiencyGoal
from gmx.solvers.exchange import Risk
from gmx.solvers.priors import Hints, PriorClass
from gmx.solvers.rounding import exchanged
from gmx.solvers.steps import Abandoned
from gmx.space.guards import guarded
from gmx.space.hulls import trimmed
from gmx.space.mesh import build_mesh
from gmx.space.nodes import around_witnesses
from gmx.space.open_edges import OPEN_EDGE, onto_open_edges
from gmx.space.poles import HiddenPoles
from gmx.space.shears import sheared_region
from gmx.space.table import InfiniteValue

REMEDY = "Bound theta away from values at which the model cannot be identified, such as a slope of 0."
CHECKED = 12  # values of theta
RIDGE = "grows without end as {} and {} offset each other. Give them finite ranges."


def region_of(statement: Statement, thetas: Array, witnesses: Any = ()) -> Region:
    space = statement.region
    if statement.candidates is not None:
        return Finite.of_table(statement.candidates)
    settings = [dict(zip(statement.theta.free_names, theta)) for theta in thetas.tolist()]
    nodes = [statement.theta.reduce(node) for node in (*statement.gradient, statement.variance, 1 / statement.variance)]
    formulas = [substitute(node, setting) for node in nodes for setting in settings]
    size, extra = len(statement.gradient), around_witnesses(space, witnesses)
    density = 1 + size / 12 if len(space.free) == 1 else 1.0
    region: Region = (
        Finite.of_space(space)
        if space.size < math.inf
        else Continuous(
            space, lambda fine: build_mesh(space, formulas, None, fine, extra, density=density), min(10 + 4 * size, 200)
        )
    )
    if not len(region.sample(2000)):
        raise SpecError("no point of the region meets the conditions in 'where'. Loosen them.")
    if isinstance(region, Continuous):
        _refuse_poles(statement, settings[0], region.mesh_for(False).points)
    return region


def _refuse_poles(statement: Statement, setting: dict[str, float], points: Array) -> None:
    """A pole between two doubles, as that of tan, would pass for a point of very high information."""
    space, scale = statement.region, call("sqrt", statement.variance)
    nodes = [substitute(statement.theta.reduce(guarded(space, node / scale)), setting) for node in statement.gradient]
    for rows, _, _ in HiddenPoles(space, nodes).among(points):
        if len(rows):
            message = f"the model's gradient is infinite at {space.describe(points[rows[0]])}. Narrow the region."
            raise SpecError(message, statement.model.mark)


def model_of(statement: Statement, thetas: Array, weights: Array, witnesses: Any = ()) -> DesignModel:
    typical = thetas[largest(weights, 3)]
    if pair := endless_ridge(statement, typical[0]):
        raise SpecError(f"the information {RIDGE.format(*pair)}", statement.model.mark)
    return DesignModel(statement, region_of(statement, typical, witnesses), typical, _spread(statement, thetas))


def _spread(statement: Statement, thetas: Array) -> tuple[Array, Array]:
    """Listed values of theta can all be fitted. Where it is continuous, those that check a fit must be fresh."""
    theta = statement.theta
    is_listed = not statement.is_minimax and not any(marginal.law for marginal in statement.prior)
    if is_listed and len(thetas) <= 2 * CHECKED:
        return thetas, thetas
    ends = np.array([thetas.min(axis=0), thetas.max(axis=0)])
    low, high = np.where(np.isfinite([theta.low, theta.high]) & statement.is_minimax, [theta.low, theta.high], ends)
    fresh = theta.snap(low + (high - low) * spread_out(CHECKED, len(low)))
    checked = np.vstack([thetas[:1], low, high, fresh])
    checked = checked[theta.holds(checked)]
    return checked[: (len(checked) + 1) // 2], checked


def solve(statement: Statement, run: Run) -> Answer:
    if not (statement.given or statement.existing):
        region = sheared_region(statement.region, [*statement.gradient, statement.variance])
        statement = replace(statement, region=trimmed(region))
    aim = statement.aim
    degree = {"D": len(statement.gradient), "Ds": len(aim.subset)}.get(aim.name, float(aim.power))
    run.goal = goal = EfficiencyGoal(
        run.goal.tolerance, run.goal.absolute_tolerance, run.goal.deadline, degree, aim.name in ("D", "Ds")
    )
    if statement.is_minimax:
        return _minimax(statement, run, goal)
    if aim.name == "D" and not statement.theta.free and (pair := endless_ridge(statement, np.empty(0))):
        return Answer({}, status="unbounded", message=f"The information {RIDGE.format(*pair)}")
    quadrature = Quadrature(statement)
    model = model_of(statement, *quadrature.rule(quadrature.counts), run.witnesses)
    quadrature = quadrature.with_logarithms(model, spread_design(model, 100))
    steps = by_wu(model, quadrature, statement.wu, goal) if statement.wu else Newton(model, quadrature, goal).steps()
    outcome = run.follow(steps, within=(-math.inf if model.criterion.is_logarithm else 0.0, math.inf))
    if outcome.step is None:
        raise Abandoned("no first bracket was reached")
    found = outcome.step.state
    quadrature = found.quadrature or quadrature
    _accept_efficiency(run, goal, outcome.bracket)
    if run.status == "stalled" and quadrature.pole:
        run.message = (
            f"The criterion is infinite at {quadrature.pole}, and has no mean. Use a prior that keeps clear of it."
        )
    if name := endless_factor(model.region, found.objective, found.design):
        message = f"The information grows without end as {name} does. Give it a finite range."
        return Answer({}, status="unbounded", message=message)

    if _is_blurred(statement, found, goal.allowed(outcome.bracket.lower, outcome.bracket.upper)):
        run.stop("stalled", "The best design lies too far along an edge for doubles to write it. Give finite ranges.")

    if (gain := _gain_on_edge(statement, found)) > 0:
        is_slight = gain < 1e-6 * max(abs(outcome.bracket.upper), model.criterion.is_logarithm)
        bracket = Bracket(outcome.bracket.lower - 1.5 * gain if is_slight else -math.inf, outcome.bracket.upper)
        outcome = replace(outcome, bracket=bracket)
        run.withdraw(bracket, OPEN_EDGE)

    def score(design: Design) -> float:
        value, error = quadrature.settled(
            model, design, 0.1 * goal.allowed(outcome.bracket.lower, outcome.bracket.upper)
        )
        return value + error + (model.doubt + 1e-14) * abs(value) if value < math.inf else value

    fields: dict[str, Any] = {"value": outcome.bracket} | _fields(statement, model, found, goal, outcome.bracket, score)
    if (given := fields["solution"].get("criterion", math.inf)) < outcome.bracket.lower and _is_in_region(statement):
        fields["value"] = Bracket(-math.inf, given)
        run.retract(fields["value"])
        run.stop("stalled", "The given design is better than any that the search found. Narrow the region.")
    return Answer(fields, {"design": _shown(statement, found.proof)})


def _is_blurred(statement: Statement, found: Found, allowed: float) -> bool:
    """Whether the design is worse as written in the user's own factors."""
    space, (points, weights), value = statement.region, found.design, found.objective.value
    written = space.free_part(space.full(points)) if space.is_sheared else points
    is_kept = np.abs(written - points) <= 1e-9 * np.abs(points).max(axis=0)
    written = np.where(is_kept, points, space.snap(written))
    return not is_kept.all() and not value(written, weights) <= value(points, weights) + allowed


def _gain_on_edge(statement: Statement, found: Found) -> float:
    """How much better the points that press against a strict edge would do on it."""
    edge, value = onto_open_edges(statement.region, found.design.points), found.objective.value
    if edge is None or any(node.jumps for node in (*statement.gradient, statement.variance)):
        return 0.0
    try:
        return value(*found.design) - value(edge, found.design.weights)
    except InfiniteValue:
        return math.inf
    except SpecError:  # the model may have no value there, which is why the edge was left out
        return 0.0


def _is_in_region(statement: Statement) -> bool:
    """A given design that has points elsewhere may well beat the best one."""
    assert statement.given is not None
    space, points = statement.region, statement.region.free_part(statement.given.points)
    if statement.candidates is not None:
        return all((statement.candidates == point).all(axis=1).any() for point in points)
    return bool(
        np.allclose(space.full(space.snap(points)), statement.given.points, 1e-12, 0) and space.holds(points).all()
    )


def _accept_efficiency(run: Run, goal: EfficiencyGoal, bracket: Bracket) -> None:
    """With many parameters the goal asks for more than the tolerance does, and falling short of that is no failure."""
    if run.status == "stalled" and 1 - goal.efficiency(bracket.lower, bracket.upper) <= goal.tolerance:
        run.status, run.message = "solved", ""


def _minimax(statement: Statement, run: Run, goal: EfficiencyGoal) -> Answer:
    priors = worst_case.priors_for(run, statement.theta, statement.conditions, Hints())
    if not isinstance(priors, PriorClass):
        return priors
    centre = np.vstack([priors.space.snap(priors.rows.centre[None]), priors.feasible.prior.points])
    model = model_of(
        statement,
        statement.theta.free_part(priors.space.full(centre)),
        np.append(1, priors.feasible.prior.weights),
        run.witnesses,
    )
    if (pole := inner_pole(model, priors)) is not None:
        return _infinite_at(pole, priors)
    designs = AllDesigns(model, priors)
    solved = worst_case.minimize(run, priors, designs.family())
    if solved.value.lower == math.inf:
        thetas = statement.theta.free_part(
            priors.space.full(np.vstack([solved.worst.prior.points, priors.scan.mesh.points]))
        )
        if priors.space.deep or (priors.space.bounded and is_only_rounding(model, thetas)):
            run.disown(UNKNOWN, "At some values of theta the information is too slight for doubles. Narrow theta.")
            return Answer({"value": UNKNOWN})
        return solved.answer({}, REMEDY)
    assert solved.rule is not None and designs.set is not None
    found = Found(designs.design(solved.rule), designs.set.proof, designs.set.objective, designs.set.iterations)

    def score(design: Design) -> float:
        run.goal.deadline += 10
        if inner_pole(model, priors, design) is not None:
            return math.inf
        return priors.worst(designs.risk(design), priors.is_tight, True).upper

    fields = _fields(statement, model, found, goal, solved.value, score)
    answer = solved.answer(fields.pop("solution"), REMEDY, **fields)
    evidence = {key: value for key, value in answer.evidence.items() if key != "pool"}
    if mixed := solved.mixed:
        used = mixed.weights > 1e-12
        evidence["mixed_prior"] = distribution(statement.theta.names, mixed.points[used], mixed.weights[used])
    return replace(answer, evidence=evidence)


def _infinite_at(pole: Array, priors: PriorClass) -> Answer:
    space, points = priors.space, np.vstack([pole, *(priors.anchor.points if priors.anchor else ())])
    near = priors.restricted_to(points) or priors
    prior = near.worst(Risk(lambda at: 1.0 * (at == pole).all(axis=1)), near.is_tight).prior
    fields = {"value": Bracket(math.inf, math.inf), "solution": {}}
    fields["worst_prior"] = distribution(space.names, space.full(prior.points), prior.weights)
    where = space.describe(np.where(np.abs(pole) > 1e-12 * priors.rows.scale, pole, 0.0))
    return Answer(fields, status="unbounded", message=f"The criterion is infinite at {where} for any design. {REMEDY}")


def _shown(statement: Statement, design: Design) -> dict[str, Any]:
    return distribution(statement.region.names, statement.region.full(design.points), design.weights)


def _fields(
    statement: Statement,
    model: DesignModel,
    found: Found,
    goal: EfficiencyGoal,
    bracket: Bracket,
    score: Callable[[Design], float],
) -> dict[str, Any]:
    space, fields = statement.region, {"parameters": statement.parameters}
    shown = _shown(statement, found.design)
    solution = shown | {"iterations": found.iterations, "efficiency": goal.efficiency(bracket.lower, bracket.upper)}
    if statement.runs:
        design = Design(space.snap(space.free_part(np.column_stack(list(shown["points"].values())))), shown["weights"])
        counts = exchanged(found.objective, design, statement.runs)
        rounded = score(Design(design.points[counts > 0], counts[counts > 0] / statement.runs))
        solution |= {"counts": counts, "rounded_efficiency": goal.efficiency(bracket.lower, rounded)}
    notes = {} if model.criterion.is_convex else {"convex": False}
    if (given := statement.given) is None:
        return {"solution": solution} | fields | notes
    value = score(Design(space.free_part(given.points), given.weights / given.weights.sum()))
    own = distribution(space.names, given.points, given.weights)
    own |= {"counts": np.rint(own["weights"]).astype(int)} if given.are_counts else {}
    own |= {"weights": own["weights"] / given.weights.sum(), "iterations": found.iterations, "criterion": value}
    return (
        {"solution": own | {"efficiency": goal.efficiency(bracket.lower, value)}, "optimum": solution} | fields | notes
    )
