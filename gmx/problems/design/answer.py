"""An optimal design in words, as a run sheet, and in pictures."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gmx.display import Block, Curve, Data, Panel, Text, bracket_text, distribution_grid, number, plural
from gmx.problems.design.prior import Quadrature
from gmx.problems.design.solve import model_of
from gmx.problems.design.statement import Statement
from gmx.problems.prior_views import atoms_of, explain_prior, risk_panel
from gmx.solvers.objective import Objective

EXPECTED = ()
MEANING = "Efficiency is the share of this design's runs with which the best design would do as well."
OUTSIDE = "It beats every design on the region, because it has points outside it."
NOT_CONVEX = "With L and a power above 1 the criterion need not be convex, so the lower bound rests on several starts."


def summary(result: Data) -> str:
    design = result["solution"]
    return f"{plural(len(design['weights']), 'point')}, efficiency {_percent(design['efficiency'])}"


def _percent(share: float) -> str:
    """Rounded down, to the digits that show its distance from 100%."""
    places = min(max(1, math.ceil(-math.log10(max(1 - share, 1e-12))) - 1), 8)
    return f"{math.floor(share * 10 ** (places + 2)) / 10**places:.{places}f}%"


def _design_blocks(design: Data, headline: str) -> list[Block]:
    counts = {"runs": design["counts"]} if "counts" in design else {}
    text = f"Efficiency: at least {_percent(design['efficiency'])}"
    if "rounded_efficiency" in design:
        runs = plural(sum(design["counts"]), "run")
        text += f" with these weights, and {_percent(design['rounded_efficiency'])} with these {runs}"
    return [Text(headline, "headline"), distribution_grid("", design, **counts), Text(text + ".", "headline")]


def explain(result: Data) -> list[Block]:
    best = result["optimum" if "optimum" in result else "solution"]
    blocks = []
    if "optimum" in result:
        blocks = _design_blocks(
            result["solution"], f"The given design has the criterion {number(result['solution']['criterion'], 8)}."
        )
        blocks += [Text(OUTSIDE, "warning")] * (
            float(result["solution"]["criterion"]) < float(result["value"]["lower"])
        )
    is_added = any(key.lower() == "existing" for key in result["spec"])
    lead = "The best design has" if blocks else "Add runs at" if is_added else "Use"
    blocks += _design_blocks(best, f"{lead} {plural(len(best['weights']), 'point')}.")
    blocks += [
        Text(MEANING, "note"),
        Text(
            f"Least {'worst-case ' * ('worst_prior' in result)}criterion: {bracket_text(result['value'])}", "headline"
        ),
    ]
    blocks += [Text(NOT_CONVEX, "warning")] * ("convex" in result)
    return blocks + (explain_prior(result) if "worst_prior" in result else [])


def sheet(result: Data) -> tuple[Sequence[str], Iterable[Sequence[Any]]]:
    """A row for each run if there are counts; otherwise one for each point, with its weight."""
    solution = result["solution"]
    points = list(zip(*solution["points"].values()))
    if "counts" not in solution:
        return [*solution["points"], "weight"], ((*point, weight) for point, weight in zip(points, solution["weights"]))
    runs = (point for point, count in zip(points, solution["counts"]) for _ in range(count))
    return ["run", *solution["points"]], ((run, *point) for run, point in enumerate(runs, 1))


def picture(result: Data, statement: Statement) -> list[Panel]:
    space, design = statement.region, result["optimum" if "optimum" in result else "solution"]
    if statement.is_minimax:
        thetas, shares = atoms_of(statement.theta, result["evidence"].get("mixed_prior") or result["worst_prior"])
    else:
        quadrature = Quadrature(statement)
        thetas, shares = quadrature.rule(
            {index: 24 if len(quadrature.counts) <= 2 else 5 for index in quadrature.counts}
        )
    objective = Objective.of(model_of(statement, thetas, shares), thetas, shares[None] / shares.sum())
    points, weights = atoms_of(space, result["evidence"].get("design", design))
    at = objective.evaluate(objective.features(points), weights, 1e-7 * abs(float(result["value"]["upper"])))
    field = objective.sensitivity(at)
    title, label, marks = "Sensitivity: at most 1 if optimal", "d(x) / d#", "design (area: weight)"
    panel = risk_panel(space, design, lambda x: field(x) / at.mean, title, label, marks, whole=True)
    if statement.candidates is not None and len(space.free) == 2 and len(statement.candidates) <= 2000:
        panel = replace(
            panel,
            curves=[
                *panel.curves,
                Curve(
                    "candidates",
                    statement.candidates[:, 0],
                    statement.candidates[:, 1],
                    "dots",
                    np.zeros(len(statement.candidates)),
                ),
            ],
        )
    return [panel]
