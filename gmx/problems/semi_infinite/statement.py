"""A semi-infinite program, as the spec states it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gmx import limits
from gmx.errors import SpecError
from gmx.formula.branches import branches
from gmx.formula.calculus import affine_parts, conjuncts, is_affine
from gmx.formula.domains import extended
from gmx.formula.intervals import enclose
from gmx.formula.text import to_text
from gmx.formula.tree import ONE, ZERO, Node, call, number, total
from gmx.space.axes import Space
from gmx.space.conditions import Formula
from gmx.spec import schema
from gmx.spec.items import Fields
from gmx.spec.options import GRID_SOLVER, GridOptions, Options, read_grid_options
from gmx.spec.reader import Reader, by_name
from gmx.spec.schema import FORMULA, described, record

SCHEMA = record(
    ["problem", "variables", "subject_to"],
    variables=described(schema.SPACE, "The variables to choose, and their ranges."),
    region=described(schema.SPACE, "The index set: the constraints hold at each of its points."),
    where=schema.WHERE,
    minimize=FORMULA,
    maximize=FORMULA,
    subject_to=described(schema.either(schema.TEXT, schema.listing(schema.TEXT)), "Relations, such as a + b*t >= t^2."),
    solver=GRID_SOLVER,
)


@dataclass(frozen=True)
class Constraint:
    """`excess` is at most 0 at every point of `space`. An equality is two of these, which leave no room.

    A strict relation stands for its closure, unless all its variables are discrete: then `strict` is its test.
    """

    excess: Formula
    space: Space
    is_equality: bool = False
    strict: Node | None = None
    source: tuple[int, int] | None = None  # of a branch: its constraint's number, and its own


@dataclass(frozen=True)
class Statement:
    """`objective` is to be minimized; `sign` is -1 where the user's is its negative."""

    variables: Space
    region: Space
    objective: Formula
    sign: int
    constraints: list[Constraint]
    grid: GridOptions | None

    @property
    def is_linear(self) -> bool:
        nodes = [self.objective.node, *(constraint.excess.node for constraint in self.constraints)]
        return all(is_affine(node, self.variables.free_names) for node in nodes)

    def branches(self, index: int) -> list[Node]:
        """Formulas whose greatest is a constraint's excess, as u - z and -u - z for abs(u) <= z."""
        constraint, box = self.constraints[index], self.variables.ranges | self.region.ranges
        if constraint.is_equality and enclose(constraint.excess.node, box)[1] <= 0:  # as half of abs(u) + abs(v) == 0
            return [-ONE]
        node = constraint.excess.node
        return [node] if constraint.strict else branches(node, self.variables.free_names, box)

    @property
    def split(self) -> Statement:
        """The same program with a constraint for each branch. It has fewer kinks, and may be linear."""
        constraints = [
            replace(constraint, excess=replace(constraint.excess, node=node), source=(index, own))
            for index, constraint in enumerate(self.constraints)
            for own, node in enumerate(self.branches(index))
        ]
        return replace(self, constraints=constraints) if len(constraints) > len(self.constraints) else self

    def address(self, index: int) -> dict[str, int]:
        """How evidence names a constraint, whether or not it is a branch."""
        return dict(zip(("constraint", "branch"), self.constraints[index].source or (index,)))

    def at(self, address: Mapping[str, Any]) -> Constraint:
        whole = self.constraints[address["constraint"]]
        node = self.branches(address["constraint"])[address["branch"]] if "branch" in address else whole.excess.node
        return replace(whole, excess=replace(whole.excess, node=node))

    def shortfall(self, constraint: Constraint) -> Node:
        """How large the unbounded variables must be to meet a linear constraint at a point. If that has no bound,
        nothing meets the constraint, though no finite set of its points need be in conflict."""
        slopes, rest = affine_parts(constraint.space.reduce(constraint.excess.node), self.variables.free_names)
        pairs = [(slope, axis) for slope, axis in zip(slopes, self.variables.free) if slope is not ZERO]
        least = total(call("min", *(slope * end for end in axis.ends)) for slope, axis in pairs if axis.bounded)
        return (rest + least) / total([call("abs", slope) for slope, axis in pairs if not axis.bounded] or [ONE])


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    variables = Space(tuple(reader.axis(name, item) for name, item in by_name(fields["variables"]).items()))
    if not 0 < len(variables.free) <= limits.TERMS:
        raise fields["variables"].error(f"there must be from 1 to the limit of {limits.TERMS} variables with a range.")
    region = (
        reader.space(fields["region"], fields.get("where"))
        if "region" in fields or "where" in fields and fields.require("region")
        else Space(())
    )
    for name in set(variables.names) & set(region.names):
        raise by_name(fields["region"])[name].key_error(f"'{name}' is among the variables too. Rename one.")
    scope = reader.scope(variables.ranges | region.ranges)
    key = str(fields.one_of("minimize", "maximize"))
    objective, sign = reader.formula(fields[key], scope), 1 if key == "minimize" else -1
    if indices := sorted(objective.node.names & set(region.names)):
        raise fields[key].error(
            f"the objective cannot depend on the index {indices[0]}. For a worst case, minimize a new variable z, "
            "subject to z >= the formula."
        )
    entries = fields["subject_to"].one_or_more()
    if len(entries) > limits.TERMS:
        raise fields["subject_to"].error(f"there are more relations than the limit of {limits.TERMS}. Use an index.")
    formulas, implied = [objective, *(reader.formula(item, scope) for item in entries)], dict[Node, Formula]()
    for index, formula in enumerate(formulas):  # no descent can follow the edge of a domain unless it is stated
        node, tests = extended(formula.node, variables.free_names, variables.ranges | region.ranges)
        formulas[index] = replace(formula, node=node)
        implied |= {test: replace(formula, node=test, text=to_text(test)) for test in tests}
    objective, *relations = *formulas, *implied.values()
    constraints = [found for formula in relations for found in _relations(formula, variables, region)]
    node = variables.reduce(objective.node if sign > 0 else -objective.node)
    return Statement(
        variables, region, replace(objective, node=node), sign, constraints, read_grid_options(reader, options)
    )


def _relations(formula: Formula, variables: Space, region: Space) -> list[Constraint]:
    found = []
    for test in conjuncts(formula.node):
        if test.op not in ("le", "lt", "eq") and test not in (ZERO, ONE):
            message = "each entry of 'subject_to' must be a relation with <=, >= or ==, as in a + b*t >= t^2."
            raise SpecError(message, formula.mark)
        excess: Node = variables.reduce(test.args[0] - test.args[1]) if test.args else number(1 - 2 * test.value)
        while test.op == "eq" and excess.op == "pow" and excess.args[1].integer == 2:
            excess = excess.args[0]  # which has the same zeros, and crosses them
        space = _named_part(region, excess.names)
        sides = (excess, -excess) if test.op == "eq" else (excess,)
        own = [axis for axis in variables.free if axis.name in excess.names]
        strict = variables.reduce(test) if test.op == "lt" and own and not any(a.continuous for a in own) else None
        found += [Constraint(replace(formula, node=side), space, test.op == "eq", strict) for side in sides]
    return found


def _named_part(region: Space, names: frozenset[str]) -> Space:
    """The axes that a relation names, and those that the conditions tie to them."""
    wanted = set(names) & set(region.names)
    for _ in region.axes:
        wanted = wanted.union(*(test.names for test in region.where if test.names & wanted))
    return Space(tuple(a for a in region.axes if a.name in wanted), tuple(t for t in region.where if t.names & wanted))
