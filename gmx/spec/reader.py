"""Items as numbers, formulas and spaces, with the spec's `let` names in scope."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np

from gmx import limits
from gmx.arrays import Array
from gmx.errors import SpecError, quoted
from gmx.formula.calculus import conjuncts, is_affine
from gmx.formula.numeric import to_float
from gmx.formula.parameters import at_parameters
from gmx.formula.parse import Scope, parse
from gmx.formula.polynomial import as_fraction
from gmx.formula.squares import without_cancelling_quadratics
from gmx.formula.tokens import canonical, is_name
from gmx.formula.tree import INFINITY, ONE, ZERO, Node, call, is_test, number
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Formula
from gmx.space.hulls import closed_in
from gmx.spec import schema
from gmx.spec.items import Item, repeated
from gmx.spec.sheets import Sheet, read_sheet

_SHORT_DECIMAL = re.compile(r"(-?[0-9]{1,20})(?:\.([0-9]{1,30}))?(?:[eE]([-+]?[0-9]{1,2}))?")
_SPAN = re.compile(r"(([0-9]+(?:\.[0-9]+)?)%?) ?[-–] ?(([0-9]+(?:\.[0-9]+)?)%?)")


@contextmanager
def located(item: Item) -> Iterator[None]:
    try:
        yield
    except SpecError as error:
        raise error.at(item.mark) from None


def _parsed(text: str, scope: Scope) -> Node:
    return at_parameters(parse(text, scope), partial(parse, text), scope)


def by_name(item: Item, wanted: str = "a mapping of names to values") -> dict[str, Item]:
    """A mapping whose keys are names that formulas can use."""
    found: dict[str, Item] = {}
    for written, entry in item.entries(wanted).items():
        name = canonical(written)
        if not is_name(name):
            raise entry.key_error(f"{quoted(written)} cannot be a name. Use letters, digits and _, a letter first.")
        if name in found:
            raise repeated(written, entry.key_mark, found[name].key_mark)
        found[name] = entry
    return found


class Reader:
    """`folder` is where named files are found; None forbids files, as in a saved result. Searches want a space in a
    close box, but a proof takes it `as_written`, since that box is found in doubles."""

    def __init__(self, lets: Item | None, folder: Path | None, as_written: bool = False) -> None:
        self.folder, self.as_written = folder, as_written
        self.has_rounded = False  # whether `fraction` has met an irrational number
        self._lets = by_name(lets) if lets and not lets.is_empty else {}
        self._texts = {name: (item.text("a number or a formula"), item.mark) for name, item in self._lets.items()}
        self._scopes: list[Scope] = []
        self._constants = self.scope({})

    def scope(self, ranges: Mapping[str, tuple[float, float]], known: Mapping[str, Node] | None = None) -> Scope:
        for name in self._lets.keys() & {*ranges, *(known or ())}:
            raise self._lets[name].key_error(f"'{name}' is a variable of this problem. Choose another name.")
        self._scopes.append(Scope(ranges, dict(known or {}), self._texts))
        return self._scopes[-1]

    def uses(self, name: str) -> bool:
        return any(name in scope.known for scope in self._scopes)

    def formula(self, item: Item, scope: Scope) -> Formula:
        text = item.text("a formula")
        with located(item):
            return Formula(without_cancelling_quadratics(_parsed(text, scope)), text, item.mark)

    def number(self, item: Item, infinite: bool = False) -> Node:
        text = item.text("a number")
        if _SHORT_DECIMAL.fullmatch(text):
            return number(self.fraction(item))
        with located(item):
            node = _parsed(text, self._constants)
        value = to_float(node)
        if math.isnan(value):
            raise item.error(f"{quoted(text)} is undefined. Write a number.")
        if node in (INFINITY, -INFINITY):
            if not infinite:
                raise item.error(f"{quoted(item.name)} must be finite here. Write a number.")
        elif abs(value) > limits.LARGEST_NUMBER:
            raise item.error(
                f"{quoted(text)} is infinite or beyond the limit of 1e300. Change the units, or write inf."
            )
        elif abs(value) < 1 / limits.LARGEST_NUMBER and node.rational:
            raise item.error(f"{quoted(text)} is below the limit of 1e-300. Change the units, or write 0.")
        return node

    def fraction(self, item: Item) -> Fraction:
        return Fraction(*self.ratio(item))

    def ratio(self, item: Item) -> tuple[int, int]:
        if isinstance(item.value, str) and (short := _SHORT_DECIMAL.fullmatch(item.value)):  # most data: keep it quick
            places = len(short[2] or "") - int(short[3] or 0)
            digits = int(short[1] + (short[2] or ""))
            return (digits, 10**places) if places >= 0 else (digits * 10**-places, 1)
        node = self.number(item)
        self.has_rounded |= node.rational is None
        return as_fraction(node).as_integer_ratio()

    def real(self, item: Item, low: float = -math.inf, high: float = math.inf, open_ends: bool = False) -> float:
        value = to_float(self.number(item))
        if not (low < value < high if open_ends else low <= value <= high):
            above, below = ("above", "below") if open_ends else ("at least", "at most")
            parts = [f"{word} {end:g}" for word, end in ((above, low), (below, high)) if math.isfinite(end)]
            hint = f" For a percentage, write {value:g}%." if high == 1 < value <= 100 else ""
            raise item.error(f"{quoted(item.name)} must be {' and '.join(parts)}, not {value:g}.{hint}")
        return value

    def integer(self, item: Item, least: int, most: int) -> int:
        value = self.number(item).integer
        if value is None or value < least:
            raise item.error(f"{quoted(item.name)} must be a whole number, at least {least}, not {quoted(item.value)}.")
        if value > most:
            raise item.error(f"{quoted(item.name)} is beyond the limit of {most:,}. Use a smaller value.")
        return value

    def reals(self, item: Item) -> Array:
        if isinstance(item.value, np.ndarray) and item.value.ndim == 1:
            return item.value.astype(float)
        return np.array([float(self.fraction(entry)) for entry in item.items("a list of numbers")])

    def interval(self, item: Item) -> tuple[Node, Node]:
        """A number, or [low, high]."""
        if not item.is_list:
            span = _SPAN.fullmatch(item.text("a number or [low, high]"))
            if span and float(span[2]) < float(span[4]):
                raise item.error(f"{quoted(item.value)} would be a subtraction. Write [{span[1]}, {span[3]}].")
            return (self.number(item),) * 2
        ends = item.items("[low, high]")
        if len(ends) != 2:
            hint = " A decimal takes a point, not a comma." if len(ends) > 2 else ""
            raise item.error(f"{quoted(item.name)} must be [low, high], but has {len(ends)} entries.{hint}")
        low, high = (self.number(end, infinite=True) for end in ends)
        if low is INFINITY or high is -INFINITY:
            raise item.error(f"{quoted(item.name)} holds no finite number. Write [low, high].")
        width = math.inf if math.isinf(to_float(high) - to_float(low)) else as_fraction(high) - as_fraction(low)
        if width < 0:
            raise item.error(f"the interval for {quoted(item.name)} runs backward. Write the lower end first.")
        return low, high if width else low

    def axis(self, name: str, item: Item) -> Axis:
        if not item.is_map:
            return self._resolvable(Axis(name, self.interval(item)), item)
        fields = item.fields(schema.AXIS_FORMS)
        form = fields.one_of("integers", "values", "grid")
        if form != "grid":
            fields.refuse(["points"], "belongs with 'grid'")
        if form == "values":
            for entry in fields["values"].items("a list of numbers"):
                if (
                    entry.is_text
                    and entry.value.isascii()
                    and is_name(entry.value)
                    and canonical(entry.value) not in (*self._lets, "pi", "e", "inf")
                ):
                    raise entry.error(
                        f"{quoted(entry.value)} is not a number. Code each category as one, such as 0 and 1."
                    )
            return Axis.listed(name, [self.number(entry) for entry in fields["values"].items("a list of numbers")])
        low, high = self.interval(fields[str(form)])
        if form == "integers":
            low = low if low is -INFINITY else number(math.ceil(as_fraction(low)))
            high = high if high is INFINITY else number(math.floor(as_fraction(high)))
            if to_float(low) > to_float(high):
                raise item.error(f"the range of {name} holds no integer. Widen it.")
            if any(2**53 < abs(to_float(end)) < math.inf for end in (low, high)):
                raise item.error("these integers are beyond the limit of 2^53. Write inf, or use an interval.")
            return Axis(name, (low, high), ONE)
        count = self.integer(fields.require("points"), 1 if low is high else 2, limits.GRID_POINTS)
        if math.isinf(to_float(high) - to_float(low)):
            raise item.error("a grid needs finite ends. Give them, or use 'integers'.")
        return self._resolvable(Axis(name, (low, high), None if low is high else (high - low) / (count - 1)), item)

    @staticmethod
    def _resolvable(axis: Axis, item: Item) -> Axis:
        if axis.size > 1 and axis.bounded and (axis.spacing or (axis.high - axis.low) / 1e3) < 1e-15 * abs(axis.low):
            raise item.error(f"the range of {axis.name} is narrower than the limit of double precision. Shift it to 0.")
        return axis

    def space(
        self, item: Item, where: Item | None = None, most: int = limits.SEARCH_AXES, bounded: bool = False
    ) -> Space:
        entries = by_name(item, "a mapping of names to ranges, such as x: [0, 1]")
        if not entries:
            raise item.error(f"{quoted(item.name)} is empty. Name a variable and its range, as in x: [0, 1].")
        space = Space(tuple(self.axis(name, entry) for name, entry in entries.items()))
        for axis in space.axes if bounded else ():
            if not axis.bounded:
                raise entries[axis.name].error(f"the range of {axis.name} must be bounded here. Give finite ends.")
        space = self.cut(space, where)
        space = space if self.as_written or bounded else closed_in(space)
        if len(space.free) > most and (space.size > 1_000_000 or len(space.free) > limits.DESIGN_FACTORS):
            raise item.key_error(f"{quoted(item.name)} is beyond the limit of {most} free variables. Fix some.")
        return space

    def cut(self, space: Space, where: Item | None, scope: Scope | None = None) -> Space:
        if where is None or where.is_empty:
            return space
        scope, tests = scope or self.scope(space.ranges), []
        for entry in where.one_or_more():
            condition = self.formula(entry, scope).node
            if not is_test(condition):
                raise entry.error(f"{quoted(entry.value)} is not a condition. Write a comparison, such as x + y <= 1.")
            for test in conjuncts(condition):
                curved = test.op == "eq" and not is_affine(call("sub", *test.args), space.names)
                if curved and any(space.axis(name).continuous for name in test.names):
                    raise entry.error("an equality in 'where' must be linear. Solve it for one variable under 'let'.")
                tests.append(test)
        result = Space(space.axes, tuple(tests))
        if ZERO in result.tests:
            raise where.error("no point meets these conditions. Loosen them.")
        return result

    def sheet(self, item: Item) -> Sheet:
        name = item.text("the name of a CSV file")
        if self.folder is None:
            raise item.error("a saved result must hold its data, not the name of a file. Solve the spec again.")
        return read_sheet(self.folder / name, item.mark)
