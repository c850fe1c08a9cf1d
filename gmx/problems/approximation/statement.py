"""A best uniform approximation, as the spec states it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from itertools import product

from gmx import limits
from gmx.formula import macros
from gmx.formula.polynomial import exponents
from gmx.formula.text import to_text
from gmx.formula.tree import ONE, Node, call, number, variable
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Formula
from gmx.spec import schema
from gmx.spec.items import Fields, Item
from gmx.spec.options import GRID_SOLVER, GridOptions, Options, read_grid_options
from gmx.spec.reader import Reader
from gmx.spec.schema import FORMULA, NUMBER, described, record

BASIS = record(total_degree=NUMBER, tensor_degree=schema.either(NUMBER, schema.NUMBERS), terms=schema.listing(FORMULA))
WEIGHT = record(["weight"], weight=FORMULA)
ERRORS = ("absolute", "relative")
SCHEMA = record(
    ["problem", "region", "function", "basis"],
    region=described(schema.SPACE, "The variables and their ranges."),
    where=schema.WHERE,
    function=described(FORMULA, "The formula to approximate."),
    basis=described(BASIS, "As in {total_degree: 5} or {terms: [1, x^2]}."),
    error=schema.either(schema.words(ERRORS), WEIGHT),
    solver=GRID_SOLVER,
)


@dataclass(frozen=True)
class Statement:
    """`degrees` gives each term's Chebyshev degree on the free axes; it is None for the user's own terms."""

    region: Space
    function: Formula
    weight: Formula
    terms: list[Formula]
    degrees: list[tuple[int, ...]] | None
    error: str
    grid: GridOptions | None


def unit_coordinate(axis: Axis) -> Node:
    """The axis mapped to [-1, 1]."""
    low, high = axis.ends
    centre = (low + high) / 2
    shifted = variable(axis.name) + -centre if (centre.rational or 0) < 0 else variable(axis.name) - centre
    return shifted / ((high - low) / 2)


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    basis = fields["basis"].fields(BASIS)
    form = basis.one_of("total_degree", "tensor_degree", "terms")
    region = reader.space(fields["region"], fields.get("where"), bounded=form != "terms")
    scope = reader.scope(region.ranges)
    function = reader.formula(fields["function"], scope)
    degrees = None if form == "terms" else _degrees(reader, basis[str(form)], len(region.free), form == "total_degree")
    if degrees is None:
        entries = basis["terms"].items("a list of formulas")
        _check_count(len(entries), basis["terms"])
        terms = [reader.formula(entry, scope) for entry in entries]
    else:
        units = [unit_coordinate(axis) for axis in region.free]
        terms = [_chebyshev_term(powers, units) for powers in degrees]
    item = fields.get("error")
    if item and item.is_map:
        error, weight = "weighted", reader.formula(item.fields(WEIGHT)["weight"], scope)
    elif item and item.word(ERRORS) == "relative":
        error, weight = "relative", Formula(1 / call("abs", function.node), "the relative error", item.mark)
    else:
        error, weight = "absolute", Formula(ONE)
    return Statement(region, function, weight, terms, degrees, error, read_grid_options(reader, options))


def _check_count(count: int, item: Item) -> None:
    if count > limits.TERMS:
        raise item.error(f"this basis has {count:,} terms, beyond the limit of {limits.TERMS}. Use fewer.")


def _degrees(reader: Reader, item: Item, dimension: int, is_total: bool) -> list[tuple[int, ...]]:
    entries = [item] if is_total else item.one_or_more()
    if len(entries) not in (1, dimension):
        raise item.error(f"'tensor_degree' must be one number, or {dimension}: one for each variable.")
    highest = [reader.integer(entry, 0, 10**6) for entry in entries] * (dimension if len(entries) == 1 else 1)
    if is_total or not highest:
        _check_count(math.comb(sum(highest[:1]) + dimension, dimension), item)
        return exponents(dimension, sum(highest[:1]))
    _check_count(math.prod(degree + 1 for degree in highest), item)
    return sorted(
        product(*(range(degree + 1) for degree in highest)), key=lambda powers: (sum(powers), [-k for k in powers])
    )


def _chebyshev_term(powers: tuple[int, ...], units: list[Node]) -> Formula:
    node = reduce(Node.__mul__, (macros.apply("chebyshev", [number(k), u]) for k, u in zip(powers, units)), ONE)
    return Formula(node, "*".join(f"chebyshev({k}, {to_text(u)})" for k, u in zip(powers, units) if k) or "1")
