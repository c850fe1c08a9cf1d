"""Moment bounds in words and pictures."""

from fractions import Fraction

import numpy as np

from gmx.arrays import Field
from gmx.display import Block, Curve, Data, Grid, Panel, Text, bracket_text, distribution_grid, number
from gmx.formula.calculus import switches
from gmx.formula.numeric import to_float
from gmx.formula.tree import combination
from gmx.problems.moment_bound.statement import SIGNS, Statement
from gmx.problems.prior_views import NOT_ATTAINED, ON_EDGE, atoms_of, risk_panel, window
from gmx.space.nodes import linear_zero
from gmx.space.table import Table

EXPECTED = ("feasibility",)
WORDS = {"min": ("Least", "below"), "max": ("Greatest", "above")}
METHODS = {
    "principal": "principal and canonical representations",
    "dual": "Prekopa's dual method",
    "exchange": "the exchange",
}


def summary(result: Data) -> str:
    return "" if "example" not in result["solution"] else result.get("feasibility", "feasible")


def explain(result: Data) -> list[Block]:
    quantity = next((value for key, value in result["spec"].items() if key.lower() == "bound"), "")
    blocks: list[Block] = []
    for sense, (word, side) in WORDS.items():
        if sense in result and result[sense]["lower"] == result[sense]["upper"] in ("inf", "-inf"):
            blocks.append(Text(f"{quantity} has no finite bound from {side}.", "headline"))
        elif sense in result:
            blocks.append(Text(f"{word} {quantity}: {bracket_text(result[sense])}", "headline"))
            if found := result["solution"].get(sense):
                blocks += [distribution_grid("", found), *[Text(NOT_ATTAINED, "note")] * ("attained" in found)]
    if "example" in result["solution"]:
        where = {"interior": ", inside the feasible set", "boundary": ", on its boundary"}.get(
            result.get("feasibility", ""), ""
        )
        blocks += [Text(f"The moments are feasible{where}. This distribution has them:", "headline")]
        blocks += [distribution_grid("", result["solution"]["example"])]
        if moments := result.get("moments"):
            rows = [
                [k, number(a, 12), number(b, 12)]
                for k, (a, b) in enumerate(zip(moments["power"], moments["binomial"]), 1)
            ]
            blocks.append(Grid("The moments both ways", ["order", "power", "binomial"], rows))
    if result.get("feasibility") == "boundary":
        blocks.append(Text(ON_EDGE + " Only one distribution has these moments." * ("moments" in result), "warning"))
    methods = " and ".join(METHODS[name] for name in result["method"].split(" and ") if name)
    return blocks + [Text(f"Method: {methods}.")] * bool(methods)


def picture(result: Data, statement: Statement) -> list[Panel]:
    space = statement.theta
    if statement.bound is None:
        return [
            risk_panel(
                space,
                result["solution"]["example"],
                lambda points: 0 * points.sum(axis=1),
                "A feasible distribution",
                "",
            )
        ]
    function = Table(space, [statement.bound]).first
    sides = {sense: result["solution"][sense] for sense in statement.senses if sense in result["solution"]}
    if len(space.free) != 1:
        return [
            risk_panel(space, found, function, f"The {sense}", statement.bound.text) for sense, found in sides.items()
        ]
    return [_with_dual(result, statement, sense, function) for sense in sides]


def _with_dual(result: Data, statement: Statement, sense: str, function: Field) -> Panel:
    space, axis = statement.theta, statement.theta.free[0]
    atoms, weights = atoms_of(space, result["solution"][sense])
    everything = np.concatenate([atoms_of(space, found)[0][:, 0] for found in result["solution"].values()])
    masses = np.concatenate([found["weights"] for found in result["solution"].values()])
    kinks = (linear_zero(kink, axis.name) for kink in switches([space.reduce(statement.signed(sense))]))
    x = window(axis, everything, masses, 500, [to_float(place) for place in kinks if place])
    values, seen = function(x[:, None]), (atoms[:, 0] >= x[0]) & (atoms[:, 0] <= x[-1])
    curves = [Curve("the function", x, values)]
    if multipliers := result["evidence"].get(sense, {}).get("multipliers"):
        from gmx.formula import balls

        node = combination(
            (SIGNS[sense] * Fraction(y) for y in multipliers), (c.function.node for c in statement.conditions)
        )
        with balls.precision(200 + 20 * len(multipliers)):  # the terms cancel far beyond what doubles hold
            program, heaviest = balls.BallProgram(space.reduce(node)), atoms[weights.argmax()]
            dual = np.array(
                [float(program({axis.name: balls.ball(t)}) - program({axis.name: balls.ball(heaviest[0])})) for t in x]
            )
        dual += function(heaviest[None])[0]
        finite = values[np.isfinite(values)]
        margin = 0.6 * (np.ptp(finite) or 1.0)
        curves.append(
            Curve(
                "its dual bound",
                x,
                np.where((dual > finite.min() - margin) & (dual < finite.max() + margin), dual, np.nan),
                "dashed",
            )
        )
    curves.append(Curve("atoms (area: weight)", atoms[seen, 0], function(atoms[seen]), "dots", weights[seen]))
    assert statement.bound is not None
    return Panel(f"{WORDS[sense][0]} {statement.bound.text}", axis.name, "", curves)
