"""A whole kind in one module: the least value of a formula on a region. test_api.py adds it to a copy of gmx."""

from dataclasses import dataclass

from gmx.display import Curve, Panel, Text, bracket_text
from gmx.driver import Answer
from gmx.solvers.steps import Step
from gmx.space.axes import Space
from gmx.space.conditions import Formula
from gmx.space.mesh import build_mesh
from gmx.space.search import search
from gmx.space.table import Table
from gmx.spec import schema
from gmx.spec.options import solver_schema

SCHEMA = schema.record(["region", "function"], region=schema.SPACE, function=schema.FORMULA, solver=solver_schema())
STARTER = "problem: least\nregion: {x: [0, 3]}\nfunction: exp(x) - 2*x\n"
EXPECTED = ("solution.point",)


@dataclass(frozen=True)
class Statement:
    region: Space
    function: Formula


def read(reader, fields, options):
    region = reader.space(fields["region"], None)
    return Statement(region, reader.formula(fields["function"], reader.scope(region.ranges)))


def solve(statement, run):
    values = Table(statement.region, [statement.function], finite=True).first

    def steps():
        mesh = build_mesh(statement.region, [statement.function.node], fine=True)
        peaks = search(lambda points: -values(points), mesh)
        yield Step(-peaks.ceiling, -peaks.values[0], len(mesh.points), peaks.points[0])

    outcome = run.follow(steps())
    return Answer({"value": outcome.bracket, "solution": {"point": outcome.step.state}})


def summary(result):
    return str(result["solution"]["point"])


def explain(result):
    return [Text(f"Least value: {bracket_text(result['value'])}", "headline")]


def picture(result, statement):
    least = Curve("least", result["solution"]["point"][:1], [result["value"]["upper"]], "dots")
    return [Panel("The least value", statement.region.names[0], "", [least])]
