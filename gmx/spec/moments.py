"""The `moments` block: every way to say what is known of a distribution, as conditions on expectations."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import partial

from gmx import limits
from gmx.errors import SpecError, quoted, suggestion
from gmx.formula import macros
from gmx.formula.numeric import to_float
from gmx.formula.parameters import at_parameters
from gmx.formula.parse import Scope, parse, parse_call
from gmx.formula.polynomial import as_fraction, degree, expand, exponents, monomial
from gmx.formula.squares import without_cancelling_quadratics
from gmx.formula.tokens import canonical
from gmx.formula.tree import INFINITY, ZERO, Node, is_test, number, total, variable
from gmx.space.axes import Space
from gmx.space.conditions import Condition, Formula
from gmx.spec import schema
from gmx.spec.items import Fields, Item, folded, repeated
from gmx.spec.laws import read_law
from gmx.spec.reader import Reader, by_name, located

_ARITY = {"e": 1, "p": 1, "var": 1, "sd": 1, "cov": 2}
_ALIASES = {"pr": "p", "prob": "p", "mean": "e", "variance": "var", "std": "sd"}


def read_expectation(text: str, scope: Scope) -> tuple[str, list[Node]] | None:
    """The head and arguments of E(f), P(event), Var(f), SD(f) or Cov(f, g); None for any other text."""
    found = parse_call(text, scope)
    head = _ALIASES.get(found[0].lower(), found[0].lower()) if found else ""
    if not found or head not in _ARITY:
        return None
    if len(found[1]) != _ARITY[head]:
        advice = "Join events with 'and', and write decimals with a point, not a comma."
        raise SpecError(f"{found[0]}(...) takes {'two formulas' if head == 'cov' else 'one formula'}. {advice}")
    if head == "p" and not is_test(found[1][0]):
        raise SpecError(f"{quoted(text)} needs an event, as in P(x <= 1). For a mean, write E(...).")
    nodes = (at_parameters(node, partial(_argument, text, index), scope) for index, node in enumerate(found[1]))
    return head, [without_cancelling_quadratics(node) for node in nodes]


def _argument(text: str, index: int, scope: Scope) -> Node:
    found = parse_call(text, scope)
    assert found is not None
    return found[1][index]


def read_moments(reader: Reader, item: Item | None, space: Space, scope: Scope | None = None) -> list[Condition]:
    if item is None or item.is_empty:
        return []
    return _Moments(reader, space, scope or reader.scope(space.ranges)).read(item)


class _Moments:
    def __init__(self, reader: Reader, space: Space, scope: Scope) -> None:
        self.reader, self.space, self.scope = reader, space, scope
        self.conditions: list[Condition] = []

    def read(self, block: Item) -> list[Condition]:
        central = []
        seen: dict[object, Item] = {}
        for key, item in block.entries("a mapping, such as E(x): 1").items():
            form: object = folded(key)
            if form in ("power", "binomial"):
                self.conditions += self.sequence(item, form == "binomial")
            elif form == "like":
                self.conditions += [condition for entry in item.one_or_more() for condition in self.like(entry)]
            else:
                head, arguments = self.key(key, item)
                form = (head, *arguments)
                if head in ("e", "p"):
                    self.conditions.append(self.condition(arguments[0], key, item, head == "p"))
                else:
                    central.append((head, arguments, item))
            if form in seen:
                raise repeated(key, item.key_mark, seen[form].key_mark)
            seen[form] = item
            if len(self.conditions) + len(central) > limits.MOMENTS:
                raise item.key_error(f"there are more conditions than the limit of {limits.MOMENTS}. Use fewer.")
        return self.conditions + [self.central(*entry) for entry in central]

    def key(self, key: str, item: Item) -> tuple[str, list[Node]]:
        try:
            found = read_expectation(key, self.scope)
        except SpecError as error:
            raise error.at(item.key_mark) from None
        if found is None:
            forms = ["E(...)", "P(...)", "Var(...)", "SD(...)", "Cov(..., ...)", "power", "binomial", "like"]
            raise item.key_error(f"unknown key {quoted(key)} in moments. {suggestion(key, forms, 'keys')}")
        return found

    def condition(self, function: Node, label: str, item: Item, is_probability: bool = False) -> Condition:
        low, high = self.reader.interval(item)
        if is_probability and (to_float(low) > 1 or to_float(high) < 0 or 1 < to_float(high) < math.inf):
            raise item.error(f"{quoted(label)} must lie from 0 to 1. Write 80% as 0.8 or as 80%.")
        return Condition(Formula(function, label, item.key_mark), low, high)

    def subject(self, item: Item) -> str:
        names = self.space.free_names if len(self.space.axes) > 1 else self.space.names
        if len(names) != 1:
            advice = "Add 'of: NAME'." if folded(item.name) == "like" else "Write E(...) for each moment."
            raise item.key_error(f"{quoted(item.name)} does not say which variable it is about. {advice}")
        return names[0]

    def sequence(self, item: Item, is_binomial: bool) -> Iterator[Condition]:
        name, entries = self.subject(item), item.items("a list of moments, the first moment first")
        if len(entries) > limits.MOMENTS:
            raise item.error(f"there are more moments than the limit of {limits.MOMENTS}. Use fewer.")
        for order, entry in enumerate(entries, 1):
            function = (
                macros.apply("choose", [variable(name), number(order)]) if is_binomial else variable(name) ** order
            )
            label = f"E(choose({name}, {order}))" if is_binomial else _label([name], [order])
            yield self.condition(function, label, Item(entry.value, entry.mark, label))

    def like(self, item: Item) -> Iterator[Condition]:
        fields = item.fields(schema.LIKE)
        source = str(fields.one_of(*schema.LAW_NAMES, "data"))
        order = self.reader.integer(fields["order"], 1, limits.MOMENTS)
        names, law, data = [], None, {}
        if source == "data":
            data = self.observations(fields)
            names = list(data)
        else:
            fields.refuse(["column"], "belongs with 'data'")
            names, law = [self.named(fields) or self.subject(item)], read_law(self.reader, source, fields[source])
        if math.comb(order + len(names), order) - 1 > limits.MOMENTS:
            raise fields["order"].error(f"this gives more moments than the limit of {limits.MOMENTS}. Lower it.")
        with located(fields["order"]):
            bases = [parse(name, self.scope) for name in names]
            for powers in exponents(len(names), order)[1:]:
                value = law.moment(powers[0]) if law else number(_average(list(data.values()), powers))
                if not abs(to_float(value)) <= limits.LARGEST_NUMBER:
                    raise SpecError("a moment of this order is beyond the limit of 1e300. Lower it, or rescale.")
                yield Condition(Formula(monomial(powers, bases), _label(names, powers), item.key_mark), value, value)

    def named(self, fields: Fields) -> str | None:
        if "of" not in fields:
            return None
        self.reader.formula(fields["of"], self.scope)
        return canonical(fields["of"].text())

    def observations(self, fields: Fields) -> dict[str, list[Fraction]]:
        """The data by variable. A file's numbers replace its name in the spec, so that the result holds them."""
        item, column = fields["data"], fields.get("column")
        heading = column.text() if column else None
        variables = {*self.space.names, *self.scope.known} - set(self.scope.lets)
        name = self.named(fields) or (canonical(heading) if heading and canonical(heading) in variables else None)
        names = [name] if name else self.space.free_names if not heading and not item.is_list else []
        names = names or [self.subject(fields.parent)]
        if item.is_text:
            sheet = self.reader.sheet(item)
            lone = sheet.width == 1 and len(names) == 1 and not (heading and sheet.header)
            indices = [0] if lone else [sheet.index_of(heading or each, (column or item).mark) for each in names]
            marks = [item.mark._replace(file=sheet.file, line=line, column=1) for line in sheet.lines]
            columns = [[Item(*cell, each) for cell in zip(sheet.numbers(i), marks)] for i, each in zip(indices, names)]
            item.value = columns[0] if len(names) == 1 else dict(zip(names, map(item.holding, columns)))
        lists = [item]
        if item.is_map:
            given = by_name(item)
            lists = [given.get(canonical(heading or each)) or item.holding("") for each in names]
        cells = [entry.items("a list of observations") for entry in lists]
        if len({len(entries) for entries in cells}) > 1:
            raise item.error("the columns of data differ in length. Give each observation a value in each.")
        data = {each: self.within_range(each, entries) for each, entries in zip(names, cells)}
        could_be_p = not name and "p" in variables and names == ["theta"] and all(0 < x < 1 for x in data["theta"])
        if could_be_p and folded(heading or "") != "theta":
            raise item.error(
                "these data look like fractions, but here 'like' refers to theta. Add 'of: p' or 'of: theta'."
            )
        return data

    def within_range(self, name: str, cells: list[Item]) -> list[Fraction]:
        values = [self.reader.fraction(cell) for cell in cells]
        low, high = self.space.ranges.get(name, (-math.inf, math.inf))
        for value, cell in zip(values, cells):
            if not low <= float(value) <= high:
                raise cell.error(
                    f"the observation {cell.value} lies outside the range of {name}, [{low:g}, {high:g}]. "
                    + ("Write percentages with %." if high <= 1 < value <= 100 else "Correct it, or widen the range.")
                )
        return values

    def central(self, head: str, arguments: list[Node], item: Item) -> Condition:
        deviations = [argument - self.mean(argument, item) for argument in arguments]
        function = deviations[0] * deviations[1] if head == "cov" else deviations[0] ** 2
        condition = self.condition(function, item.name, item)
        if head != "sd":
            return condition
        if condition.ends[1] < 0:
            raise item.error(f"{quoted(item.name)} cannot be negative. Correct it.")
        low, high = ZERO if condition.ends[0] < 0 else condition.low, condition.high
        return replace(condition, low=low**2, high=high if high is INFINITY else high**2, root=True)

    def mean(self, function: Node, item: Item) -> Node:
        """The expectation that the conditions fix, directly or term by term."""
        fixed = {c.function.node: c.low for c in self.conditions if c.fixed}
        fixed |= {variable(axis.name): axis.ends[0] for axis in self.space.axes if axis.size == 1}
        if function in fixed:
            return fixed[function]
        names = self.space.names
        means: dict[tuple[int, ...], Node] = {(0,) * len(names): number(1)}
        for polynomial, value in sorted(
            ((expand(f, names) or {}, v) for f, v in fixed.items()), key=lambda p: degree(p[0])
        ):
            if len(unknown := polynomial.keys() - means.keys()) == 1:
                rest = total(c * means[powers] for powers, c in polynomial.items() if powers in means)
                means[min(unknown)] = (value - rest) / polynomial[min(unknown)]
        terms = expand(function, names)
        if terms is None or not terms.keys() <= means.keys():
            raise item.key_error(
                f"{quoted(item.name)} needs the mean fixed. Give E(...) as one number, "
                "or bound a moment about a point, such as E((x - 1)^2)."
            )
        return total(coefficient * means[powers] for powers, coefficient in terms.items())


def _label(names: list[str], powers: tuple[int, ...] | list[int]) -> str:
    bases = [name if name.isidentifier() else f"({name})" for name in names]
    return f"E({'*'.join(base if k == 1 else f'{base}^{k}' for base, k in zip(bases, powers) if k)})"


def _average(columns: list[list[Fraction]], powers: tuple[int, ...]) -> Fraction:
    """In integers over a common denominator, which is far quicker than adding fractions."""
    products, scale = [1] * len(columns[0]), 1
    for column, power in zip(columns, powers):
        common = math.lcm(*{x.denominator for x in column})
        if common.bit_length() * power > 200_000:
            raise SpecError("the data's exact moments are beyond the limit on digits. Round the data to decimals.")
        products = [p * (x.numerator * (common // x.denominator)) ** power for p, x in zip(products, column)]
        scale *= common**power
    return Fraction(sum(products), scale * len(products))


def mean_range(conditions: list[Condition], space: Space, name: str) -> tuple[Fraction | None, Fraction | None]:
    """What the linear conditions and the axis itself say of a variable's mean; None is an infinite end."""
    axis = space.axis(name)
    bounds = [(Fraction(0), Fraction(1), *axis.ends)]
    for condition in conditions:
        polynomial = expand(condition.function.node, [name], rounding=True)
        if polynomial and degree(polynomial) == 1:
            bounds.append((polynomial.get((0,), Fraction(0)), polynomial[1,], condition.low, condition.high))
    lows, highs = list[Fraction](), list[Fraction]()
    for offset, slope, low, high in bounds:
        for end, is_low in ((low, slope > 0), (high, slope < 0)):
            if math.isfinite(to_float(end)):
                (lows if is_low else highs).append((as_fraction(end) - offset) / slope)
    return max(lows, default=None), min(highs, default=None)
