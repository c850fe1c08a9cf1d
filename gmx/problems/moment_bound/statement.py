"""A bound on an expectation from moments, as the spec states it."""

from dataclasses import dataclass

from gmx.errors import Mark
from gmx.formula.tree import Node
from gmx.space.axes import Space
from gmx.space.conditions import Condition, Formula
from gmx.spec import schema
from gmx.spec.items import Fields, Item
from gmx.spec.moments import read_expectation, read_moments
from gmx.spec.options import Options, solver_schema
from gmx.spec.reader import Reader, located
from gmx.spec.schema import described, record

SENSES = ("both", "min", "max")
SCHEMA = record(
    ["problem", "theta"],
    theta=described(schema.SPACE, "The random variables and their ranges."),
    where=schema.WHERE,
    moments=schema.MOMENTS,
    bound=described(schema.TEXT, "E(formula) or P(event). Without it, the question is feasibility alone."),
    sense=schema.words(SENSES),
    solver=solver_schema(["exchange", "dual", "principal"]),
)
SIGNS = {"min": -1, "max": 1}


@dataclass(frozen=True)
class Statement:
    theta: Space
    conditions: list[Condition]
    bound: Formula | None
    senses: tuple[str, ...]
    method_mark: Mark | None

    def signed(self, sense: str) -> Node:
        """The function whose greatest expectation gives this side."""
        assert self.bound is not None
        return self.bound.node if sense == "max" else -self.bound.node


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    theta = reader.space(fields["theta"], fields.get("where"))
    conditions = read_moments(reader, fields.get("moments"), theta)
    bound = _bound(reader, fields["bound"], theta) if "bound" in fields else None
    if "sense" in fields:
        fields.require("bound", "'sense' says which side of it to find.")
    sense = fields["sense"].word(SENSES) if "sense" in fields else "both"
    senses = () if bound is None else ("min", "max") if sense == "both" else (sense,)
    return Statement(
        theta, conditions, bound, senses, options.fields["method"].mark if "method" in options.fields else None
    )


def _bound(reader: Reader, item: Item, theta: Space) -> Formula:
    text = item.text("E(formula) or P(event)")
    with located(item):
        found = read_expectation(text, reader.scope(theta.ranges))
    if found is None or found[0] not in ("e", "p"):
        raise item.error(
            "'bound' must be E(formula) or P(event), as in P(x >= 2). For a variance, write E((x - mean)^2)."
        )
    return Formula(found[1][0], text, item.mark)
