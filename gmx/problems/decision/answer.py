"""A decision in words and pictures."""

from gmx.display import Block, Data, Panel, Text, bracket_text, number
from gmx.formula import tree
from gmx.problems.decision.rules import Losses
from gmx.problems.decision.statement import Statement
from gmx.problems.prior_views import explain_gain, explain_prior, risk_panel

EXPECTED = ("solution.rule",)


def _setting(shown: Data, digits: int = 6) -> str:
    ratios = shown.get("ratios", {})
    return ", ".join(f"{name} = {ratios.get(name) or number(value, digits)}" for name, value in shown["rule"].items())


def summary(result: Data) -> str:
    return _setting(result["solution"], 4)


def explain(result: Data) -> list[Block]:
    verb = "Choose" if any("rules" in level for level in result["levels"]) else "The rule is"
    blocks: list[Block] = [
        Text(f"{verb} {_setting(result['solution'])}.", "headline"),
        Text(f"Worst-case expected risk: {bracket_text(result['value'])}", "headline"),
    ]
    gain = explain_gain(result, _setting(result["compared"])) if "compared" in result else []
    return blocks + gain + explain_prior(result)


def picture(result: Data, statement: Statement) -> list[Panel]:
    values = {name: tree.number(value) for name, value in result["solution"]["rule"].items()}
    risk = Losses(statement, statement.theta).risk(values)
    return [risk_panel(statement.theta, result["worst_prior"], risk.values, f"The risk of {summary(result)}")]
