"""A semi-infinite program's solution in words and pictures."""

from dataclasses import replace

from gmx.display import Block, Data, Grid, Panel, Text, bracket_text, number
from gmx.formula.tree import substitute
from gmx.problems.prior_views import risk_panel
from gmx.problems.semi_infinite.statement import Statement
from gmx.space.table import Table

EXPECTED = ()
NOT_EXHAUSTIVE = (
    "The point is feasible and gives one end of the bracket. The other end rests on a search that has not ruled out "
    "every other valley."
)


def summary(result: Data) -> str:
    return ", ".join(f"{name} = {number(value, 4)}" for name, value in result["solution"]["variables"].items())


def explain(result: Data) -> list[Block]:
    solution = result["solution"]
    blocks: list[Block] = [
        Text(f"Optimal value: {bracket_text(result['value'])}", "headline"),
        Grid("A feasible point", ["variable", "value"], [[name, repr(x)] for name, x in solution["variables"].items()]),
    ]
    if solution["active"]:
        places = [
            ", ".join(f"{name} = {number(x, 5)}" for name, x in row["point"].items()) for row in solution["active"]
        ]
        rows = [[row["constraint"], at, number(row["multiplier"], 4)] for row, at in zip(solution["active"], places)]
        blocks.append(Grid("Where the constraints bind", ["constraint", "at", "price"], rows))
    return blocks + [Text(NOT_EXHAUSTIVE)] * (result.get("exhaustive") is False)


def picture(result: Data, statement: Statement) -> list[Panel]:
    panels = []
    for constraint in [c for c in statement.constraints if c.space.free][:3]:
        space, text = constraint.space, constraint.excess.text
        slack = Table(
            space,
            [replace(constraint.excess, node=-substitute(constraint.excess.node, result["solution"]["variables"]))],
        )
        points = [row["point"] for row in result["solution"]["active"] if row["constraint"] == text]
        shown = points or [{axis.name: min(max(0.0, axis.low), axis.high) for axis in space.axes}]
        marks = {
            "points": {name: [point[name] for point in shown] for name in space.names},
            "weights": [0.15] * len(shown),
        }
        panel = risk_panel(space, marks, slack.first, text, "slack", "where it binds", whole=True)
        panels.append(panel if points else replace(panel, curves=panel.curves[:-1]))
    return panels
