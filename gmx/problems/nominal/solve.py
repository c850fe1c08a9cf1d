"""A nominal distribution from bounds: Goldman and Meyers (1968)."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq

from gmx.driver import Answer, Run
from gmx.formula.balls import fraction, rational
from gmx.problems.nominal.statement import Statement
from gmx.result import ratio_text
from gmx.solvers import vertices
from gmx.solvers.nominal import Optimum, doubles, least_error, total
from gmx.solvers.steps import OutOfTime, Step

VERTICES_SHOWN = 100
QUICKLY_LISTED = 11  # outcomes, which have at most 2,772 vertices
MOST_LISTED = 150_000
ROUNDED = Fraction(1, 10**250)  # how far irrational bounds may have moved


def solve(statement: Statement, run: Run) -> Answer:
    lows, highs = list(statement.lows), list(statement.highs)
    guarantee, slop = ("exact", 0) if statement.rational else ("proved", ROUNDED)
    least, most = fraction(total(lows)), fraction(total(highs))
    if least > 1 + slop or most < 1 - slop:
        advice = "Reduce a lower bound" if least > 1 else "Raise an upper bound, or add an outcome"
        sums = f"the lower bounds add up to {float(least):.15g} and the upper bounds to {float(most):.15g}"
        return Answer({}, {}, guarantee, "infeasible", f"The probabilities cannot add up to 1: {sums}. {advice}.")
    lows[0], highs[0] = lows[0] - rational(max(least - 1, Fraction(0))), highs[0] + rational(max(1 - most, Fraction(0)))
    optimum = least_error(lows, highs, statement.weights)
    error = fraction(optimum.error)
    margin = slop and max(error / 10**20, slop * 10**20)
    outcome = run.follow(
        iter([Step(max(error - margin, Fraction(0)), error + margin, len(lows), optimum, noise=1e-200)])
    )
    point, details = _chosen(optimum, statement.select == "centroid", run)
    solution: dict[str, Any] = {"outcomes": statement.names, "probabilities": doubles(point)}
    if statement.rational and len(point) <= 1000 and error.denominator < 10**100:
        solution["exact"] = [ratio_text(fraction(x)) for x in point]
    ranges = np.column_stack([doubles(optimum.lows), doubles(optimum.highs)])
    return Answer({"value": outcome.bracket, "solution": solution | {"ranges": ranges} | details}, {}, guarantee)


def _chosen(optimum: Optimum, wants_centroid: bool, run: Run) -> tuple[list[fmpq], dict[str, Any]]:
    lows, widths = optimum.lows, [high - low for low, high in zip(optimum.lows, optimum.highs)]
    free, spare = [index for index, width in enumerate(widths) if width], 1 - total(lows)
    share = spare / total(widths) if free else fmpq(0)
    proportional = [low + share * width for low, width in zip(lows, widths)]
    is_symmetric = all(widths[index] == widths[free[0]] for index in free)
    details: dict[str, Any] = {"selected": "centroid" if wants_centroid and is_symmetric else "proportional"}
    unit = int(spare.q)
    for index in free if wants_centroid or len(free) <= VERTICES_SHOWN else ():
        unit = math.lcm(unit, int(widths[index].q)) if unit < 10**600 else unit
    if unit >= 10**600 or len(free) > (5000 if wants_centroid else VERTICES_SHOWN):
        return proportional, details | _apology(wants_centroid and not is_symmetric)

    def point_at(offsets: Any) -> list[fmpq]:
        point = list(lows)
        for index, offset in zip(free, offsets):
            point[index] += rational(Fraction(offset, unit))
        return point

    whole, target = [int(widths[index] * unit) for index in free], int(spare * unit)
    corners = vertices.listed(whole, target, VERTICES_SHOWN) if len(free) <= VERTICES_SHOWN else None
    if corners is not None:
        details["n_vertices"] = len(corners)
        details |= {"vertices": [list(map(float, point_at(corner))) for corner in corners]} if len(lows) <= 1000 else {}
    if not wants_centroid or is_symmetric:
        return proportional, details
    try:
        found = None if corners or len(free) <= QUICKLY_LISTED else vertices.counted(whole, target, run.goal)
    except OutOfTime:
        found = None
    if not found and (corners := corners or (vertices.listed(whole, target, MOST_LISTED) if len(free) <= 30 else None)):
        found = [Fraction(sum(column), len(corners)) for column in zip(*corners)], len(corners)
    if not found:
        return proportional, details | _apology(True)
    return point_at(found[0]), details | {"selected": "centroid"} | (
        {"n_vertices": found[1]} if found[1] < 10**300 else {}
    )


def _apology(is_due: bool) -> dict[str, str]:
    note = (
        "The optimal set has too many vertices to list or count, so this is not their centroid: it is the optimal "
        "point that takes the same share of each range. Bounds with fewer digits would allow the count."
    )
    return {"note": note} if is_due else {}
