"""An approximation in words and pictures."""

from dataclasses import replace

import numpy as np

from gmx.display import Block, Data, Grid, Panel, Text, bracket_text, number, plural
from gmx.problems.approximation.fit import Fit
from gmx.problems.approximation.statement import Statement
from gmx.problems.prior_views import risk_panel

EXPECTED = ()
LONGEST_SHOWN = 2500


def summary(result: Data) -> str:
    return plural(len(result["solution"]["terms"]), "term")


def explain(result: Data) -> list[Block]:
    solution = result["solution"]
    formula = (
        solution["formula"] if len(solution["formula"]) <= LONGEST_SHOWN else "It is too long to show; see --json."
    )
    points, errors = solution["extremal_points"], solution["extremal_errors"]
    rows = [[*map(number, point), number(error)] for *point, error in zip(*points.values(), errors)]
    return [
        Text(f"Least maximum {result['error']} error: {bracket_text(result['value'])}", "headline"),
        Grid(
            "Coefficients", ["coefficient", "term"], list(zip(map(repr, solution["coefficients"]), solution["terms"]))
        ),
        Text(f"As a formula:\n{formula}", "code"),
        Grid("Where the error is greatest", [*points, "error"], rows)
        if len(rows) <= 16
        else Text(f"The error is greatest at {len(rows)} points."),
    ]


def picture(result: Data, statement: Statement) -> list[Panel]:
    fit, solution = Fit(statement), result["solution"]
    coefficients = np.array(solution["coefficients"], float)

    def errors(points: np.ndarray) -> np.ndarray:
        values, weights = fit.target(points).T
        return weights * (values - fit.terms(points) @ coefficients)

    marks = {"points": solution["extremal_points"], "weights": [0.08] * len(solution["extremal_errors"])}
    panel = risk_panel(
        statement.region, marks, errors, "The error", f"{result['error']} error", "extremal points", whole=True
    )
    return [replace(panel, map=panel.map and replace(panel.map, signed=True))]
