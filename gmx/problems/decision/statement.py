"""Any Gamma-minimax problem whose risk is a formula, or from Python a function."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmx import limits
from gmx.errors import Mark, suggestion
from gmx.formula.numeric import to_float
from gmx.formula.removable import divides_by_zero, with_limits
from gmx.formula.tree import Node, substitute
from gmx.space.axes import Space
from gmx.space.conditions import Condition, Formula
from gmx.spec import schema
from gmx.spec.items import CALLABLE, Fields, Item
from gmx.spec.moments import read_moments
from gmx.spec.options import Options, solver_schema
from gmx.spec.reader import Reader, by_name
from gmx.spec.schema import described, record

VALUES = schema.named(schema.NUMBER)
SCHEMA = record(
    ["problem", "theta", "risk"],
    theta=described(schema.SPACE, "The unknown quantities and their ranges."),
    where=schema.WHERE,
    moments=schema.MOMENTS,
    rule=described(schema.SPACE, "The variables to choose, and their ranges."),
    risk=described(schema.FORMULA, "The loss, as a formula in the variables of rule and theta."),
    given=described(VALUES, "A rule to score: a value for each of its variables."),
    compare=described(schema.either(VALUES, schema.words(["minimax"])), "Another rule, or minimax."),
    solver=solver_schema(),
)
Values = dict[str, Node]


@dataclass(frozen=True)
class Statement:
    """A function as `risk` takes one array for each variable, by name; the arrays have one shape."""

    theta: Space
    conditions: list[Condition]
    rule: Space
    risk: Formula | Callable[..., Any]
    mark: Mark
    given: Values | None
    compare: Values | str | None


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    theta = reader.space(fields["theta"], fields.get("where"))
    source = fields["given"] if "given" in fields and "rule" not in fields else fields.require("rule")
    rule = reader.space(source, most=limits.RULE_VARIABLES)
    for name in set(rule.names) & set(theta.names):
        raise by_name(source)[name].key_error(f"'{name}' is in theta too. Give the rule's variable another name.")
    item = fields["risk"]
    if item.value == CALLABLE:
        raise item.error("this risk was a Python function, which a saved spec cannot hold. Write it as a formula.")
    risk = item.value if callable(item.value) else reader.formula(item, reader.scope(rule.ranges | theta.ranges))
    if callable(risk):
        try:
            inspect.signature(risk).bind(**dict.fromkeys([*rule.names, *theta.names]))
        except (TypeError, ValueError):
            raise item.error(f"the risk function must take {', '.join([*rule.names, *theta.names])} by name.") from None
    elif divides_by_zero(substitute(risk.node, fixed := rule.fixed | theta.fixed)):
        risk = replace(risk, node=with_limits(risk.node, fixed))
    is_ranged = "rule" in fields
    compare: Values | str | None = None
    if other := fields.get("compare"):
        compare = _values(reader, other, rule, False) if other.is_map else other.word(["minimax"])
        if compare == "minimax":
            fields.require("rule", "The minimax rule is chosen from it.")
    given = _values(reader, fields["given"], rule, is_ranged) if "given" in fields else None
    return Statement(theta, read_moments(reader, fields.get("moments"), theta), rule, risk, item.mark, given, compare)


def _values(reader: Reader, item: Item, rule: Space, in_range: bool) -> Values:
    values = rule.fixed
    for name, entry in by_name(item, "a mapping of the rule's variables to values").items():
        if name not in rule.names:
            raise entry.key_error(f"the rule has no variable '{name}'. {suggestion(name, rule.names, 'names')}")
        values[name] = reader.number(entry)
        value = to_float(values[name])
        if in_range and not math.isclose(rule.axis(name).snap(np.array([value]))[0], value, rel_tol=1e-12):
            raise entry.error(f"{name} = {value:g} is not among the values that 'rule' allows. Change either.")
    if missing := [name for name in rule.names if name not in values]:
        raise item.key_error(f"'{item.name}' lacks a value for {', '.join(missing)}. Add it.")
    return {name: values[name] for name in rule.names}
