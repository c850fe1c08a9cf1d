"""Best uniform approximation: section 4 of Reemtsen (1991)."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from gmx.arrays import Array
from gmx.driver import Answer, Run
from gmx.errors import SpecError
from gmx.formula.text import to_text
from gmx.formula.tree import call, combination, variable
from gmx.problems.approximation.export import expressions
from gmx.problems.approximation.fit import Fit
from gmx.problems.approximation.statement import Statement
from gmx.result import Bracket
from gmx.solvers.chebyshev import Chebyshev, ChebyshevLoop
from gmx.solvers.cuts import Relaxed
from gmx.solvers.steps import Abandoned
from gmx.space.grids import nested_grids
from gmx.space.mesh import Mesh, build_mesh
from gmx.space.nodes import around_witnesses
from gmx.space.open_edges import OPEN_EDGE, onto_open_edges
from gmx.space.reach import breach_beyond
from gmx.space.shears import sheared_region

WHOLE_GRID = 4_000_000
NEARLY_DEPENDENT = (
    "The terms are so nearly dependent that doubles cannot tell them apart, so no lower bound is known. "
    "Use total_degree, or chebyshev(k, x) in place of high powers."
)


def solve(statement: Statement, run: Run) -> Answer:
    formulas = [formula.node for formula in (statement.function, statement.weight, *statement.terms)]
    if statement.degrees is None:  # else the terms are products along the user's axes
        statement = replace(statement, region=sheared_region(statement.region, formulas))
    space, fit = statement.region, Fit(statement)

    @cache
    def mesh_for(fine: bool) -> Mesh:
        return mesh_for(False) if fine and mesh_for(False).exhaustive else _mesh(statement, run, fine)

    if not len(mesh_for(False).points):
        raise SpecError("no point of the region meets the conditions in 'where'. Loosen them.")
    program = Chebyshev(fit, mesh_for)
    sample = np.vstack([program.spanning, mesh_for(False).points[:: max(1, len(mesh_for(False).points) // 37)]])
    is_spanned = fit.are_spanned_by(program.used, sample)
    loop = ChebyshevLoop(program, run.goal, statement.degrees is not None and len(space.free) <= 1, is_spanned)
    steps = loop.steps()
    if grid := statement.grid:
        most = WHOLE_GRID if space.size <= WHOLE_GRID else 300_000
        steps = loop.on_grids(nested_grids(space, grid.first_grid, grid.refinement, most), grid)
    outcome = run.follow(steps, within=(0.0, np.inf))
    if outcome.step is None or outcome.step.state.x is None or outcome.step.state.relaxed is None:
        raise Abandoned("no first bracket was reached")
    x, relaxed = outcome.step.state.x, outcome.step.state.relaxed
    coefficients, upper = x[:-1] + 0.0, outcome.bracket.upper
    solution = {"terms": [term.text for term in statement.terms], "coefficients": coefficients}
    solution |= _formulas(
        statement, coefficients, 0.05 * run.goal.allowed(upper, upper) / np.abs(fit.target(sample)[:, 1]).max()
    )
    extremal = _extremal_points(program, x, relaxed)
    solution["extremal_points"] = dict(zip(space.names, space.full(extremal).T))
    solution["extremal_errors"] = program.errors(x, extremal)
    evidence = {
        "points": dict(zip(space.names, space.full(relaxed.cuts[:, 1:]).T)),
        "weights": relaxed.cuts[:, 0] * relaxed.weights,
        "spanning": dict(zip(space.names, space.full(program.spanning).T)),
    }
    fields = {"value": outcome.bracket, "error": statement.error, "solution": solution}
    edge = None if any(node.jumps for node in formulas) else onto_open_edges(space, extremal)
    if edge is not None and (error := float(np.fmax.reduce(np.abs(program.errors(x, edge)), initial=0.0))) > upper:
        fields["value"] = bracket = Bracket(outcome.bracket.lower, error * (1 + 1e-9))
        run.withdraw(bracket, OPEN_EDGE)
    if where := _remote_excess(statement, coefficients, upper + 1e-9 * program.height):
        fields["value"] = bracket = Bracket(outcome.bracket.lower, np.inf)
        run.disown(bracket, f"The error of this fit grows {where}")
    elif run.status == "stalled":
        limit = "The error is so small that rounding in doubles hides its last digits. Raise solver.tolerance."
        message = NEARLY_DEPENDENT if not is_spanned else limit if upper < 1e-7 * program.height else run.message
        return Answer(fields, evidence, status="stalled", message=message)
    return Answer(fields, evidence)


def _remote_excess(statement: Statement, coefficients: Array, level: float) -> str:
    values = {f"<{index}>": value for index, value in enumerate(coefficients.tolist())}
    terms = [term.node for term in statement.terms]
    error = (statement.function.node - combination(map(variable, values), terms)) * statement.weight.node
    return breach_beyond(statement.region.reduce(call("abs", error)) - level, statement.region, values)


def _mesh(statement: Statement, run: Run, fine: bool) -> Mesh:
    """The error of a polynomial of degree n ripples n times, and fastest near the ends, as Chebyshev points do."""
    space, own = statement.region, statement.terms if statement.degrees is None else []
    degrees = (
        np.max(statement.degrees, axis=0)
        if statement.degrees
        else [len(own) ** (1 / max(len(space.free), 1))] * len(space.free)
    )
    per_ripple = {1: (8, 29), 2: (4, 11)}.get(len(space.free), (2, 5))[fine]
    extra = around_witnesses(space, run.witnesses)
    for axis, degree in zip(space.free, degrees):
        if axis.bounded and (degree > 3 or fine):
            shares = np.sin(np.linspace(0, np.pi / 2, per_ripple * int(degree + 2))) ** 2
            extra[axis.name] = np.append(extra.get(axis.name, ()), axis.low + (axis.high - axis.low) * shares)
    formulas = [formula.node for formula in (statement.function, statement.weight, *own)]
    return build_mesh(space, formulas, None, fine, extra, WHOLE_GRID)


def _formulas(statement: Statement, coefficients: Array, allowed: float) -> dict[str, str]:
    if statement.degrees is not None:
        return expressions(statement.region.free, statement.degrees, coefficients, allowed)
    texts = [to_text(term.node, python=True) for term in statement.terms]
    parts = [repr(c) if text == "1" else f"{c!r}*({text})" for c, text in zip(coefficients.tolist(), texts) if c]
    return {"formula": " + ".join(parts) or "0.0"}


def _extremal_points(program: Chebyshev, x: Array, relaxed: Relaxed) -> Array:
    """The points that hold the lower bound up, with each close group of one sign as its centre of mass."""
    mesh = program.mesh_for(False)
    cuts, weights = relaxed.cuts[relaxed.weights > 1e-13], relaxed.weights[relaxed.weights > 1e-13]
    if not mesh.exhaustive and cuts.shape[1] > 2:
        reach = np.append(0.5, 0.01 * np.ptp(cuts[:, 1:], axis=0))
        leaders = (np.abs(cuts[:, None] - cuts) <= reach).all(axis=2).argmax(axis=1)
        shares = (leaders == np.unique(leaders)[:, None]) * weights
        merged = mesh.space.snap(shares @ cuts[:, 1:] / shares.sum(axis=1, keepdims=True))
        return np.unique(merged[mesh.space.holds(merged)], axis=0)
    return np.unique(cuts[:, 1:], axis=0)
