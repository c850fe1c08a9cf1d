"""A sampling plan as an instruction, and its curves."""

import math
from typing import Any

import numpy as np

from gmx.display import Block, Curve, Data, Grid, Panel, Text, bracket_text, number, plural
from gmx.formula.special import norm_cdf, norm_ppf
from gmx.problems.prior_views import atoms_of, explain_gain, explain_prior
from gmx.problems.sampling.plans import Inspection
from gmx.problems.sampling.statement import Statement

EXPECTED = ("solution.action", "solution.n", "solution.accept_number", "solution.k")


def _short(plan: Data) -> str:
    if plan["action"] != "sample":
        return f"{plan['action']} unseen"
    if "k" in plan:
        return f"n = {plan['n']}, k = {number(plan['k'], 4)}"
    return f"n = {plan['n']}, c = {plan['accept_number']}" + f", r = {plan['randomization']:.3g}" * bool(
        plan["randomization"]
    )


def summary(result: Data) -> str:
    return _short(result["solution"])


def _instruction(plan: Data, model: str) -> str:
    if plan["action"] != "sample":
        return f"{plan['action'].capitalize()} the lot without sampling."
    if "k" in plan:
        spread = "s" if "unknown" in model else "sigma"
        test = f"(U - mean) / {spread} >= {number(plan['k'], 5)}"
        return f"Measure {plural(plan['n'], 'item')}. Accept the lot if {test}, where U is the upper limit."
    c, share = plan["accept_number"], plan["randomization"]
    if plan["n"] == 0:
        return f"Do not sample. Accept the lot with probability {number(min(c + 1 + share, 1), 4)}."
    most = "none is" if c == 0 else f"at most {c:,} {'is' if c == 1 else 'are'}"
    rule = f"Accept the lot if {most} nonconforming." if c >= 0 else "Reject the lot, as a rule."
    if share:
        exactly = "none is nonconforming" if c < 0 else f"exactly {c + 1:,} {'are' if c else 'is'}"
        rule += f" If {exactly}, accept it with probability {share:.4g}."
    return f"Inspect {plural(plan['n'], 'item')}. {rule}"


def explain(result: Data) -> list[Block]:
    risk = next(value for key, value in result["spec"].items() if key.lower() == "risk")
    model = next(str(value) for key, value in risk.items() if key.lower() == "model").lower()
    blocks: list[Block] = [Text(_instruction(result["solution"], model), "headline")]
    if result["solution"]["action"] == "sample" and result["acceptance"]["p"]:
        rows = [[f"{100 * p:.4g}%", f"{chance:.1%}"] for p, chance in zip(*result["acceptance"].values())]
        blocks.append(Grid("", ["nonconforming", "chance of acceptance"], rows))
    blocks.append(Text(f"Worst-case expected cost: {bracket_text(result['value'])}", "headline"))
    gain = explain_gain(result, f"the plan '{_short(result['compared'])}'") if "compared" in result else []
    return blocks + gain + explain_prior(result)


def _threshold(plan: Data) -> float:
    if plan["action"] != "sample":
        return math.inf if plan["action"] == "accept" else -math.inf
    return float(plan["threshold"] if "k" in plan else plan["accept_number"] + plan["randomization"])


def picture(result: Data, statement: Statement) -> list[Panel]:
    space, inspection = statement.theta, Inspection(statement, statement.theta)
    atoms, weights = atoms_of(space, result["worst_prior"])
    as_p = norm_cdf if statement.by_variables else np.asarray
    atom_p = as_p(space.full(atoms)[:, 0])
    p = np.linspace(0, min(1.25 * max([*result["acceptance"]["p"], *atom_p[weights > 0.02], 0.01]), 1), 400)[1:-1]
    parameter = np.unique(space.axes[0].snap(norm_ppf(p) if statement.by_variables else p))
    x, points = as_p(parameter), space.free_part(parameter[:, None])
    chances, risks = [], []
    styles: dict[str, Any] = {"solution": "line", "compared": "dashed"}
    for plan, style in ((result.get(key), style) for key, style in styles.items()):
        if plan:
            n, y = plan["n"], _threshold(plan)
            chances.append(Curve(_short(plan), x, inspection.chances(np.array(n), np.array(y), parameter)[0], style))
            risks.append(Curve(_short(plan), x, inspection.risk(n, y).values(points), style))
    seen = atom_p <= x[-1]
    own = inspection.risk(result["solution"]["n"], _threshold(result["solution"])).values(atoms[seen])
    risks.append(Curve("worst prior (area: weight)", atom_p[seen], own, "dots", weights[seen]))
    across = "fraction nonconforming"
    return [
        Panel("Operating characteristic", across, "chance of acceptance", chances),
        Panel("Risk", across, "expected cost", risks),
    ]
