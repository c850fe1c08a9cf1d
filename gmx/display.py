"""What an answer is made of, whatever draws it: text, tables and panels of curves. And numbers as text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal

from gmx.result import Bracket, order_of, to_decimal

Data = dict[str, Any]  # a result, as JSON data
MOST_ROWS = 40


@dataclass(frozen=True)
class Text:
    text: str
    style: Literal["", "headline", "note", "warning", "code"] = ""


@dataclass(frozen=True)
class Grid:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]


Block = Text | Grid


@dataclass(frozen=True)
class Curve:
    """`sizes` are the weights of `dots`, or the upper ends of `ranges`."""

    label: str
    x: Any
    y: Any
    style: Literal["line", "dashed", "dots", "stems", "ranges"] = "line"
    sizes: Any = None


@dataclass(frozen=True)
class Map:
    """`values[i, j]` belongs to `x[i]` and `y[j]`."""

    label: str
    x: Any
    y: Any
    values: Any
    signed: bool = False


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    map: Map | None = None
    ticks: Sequence[str] = ()
    log_y: bool = False


def number(value: Any, digits: int = 6) -> str:
    if isinstance(value, str | bool | int):
        return str(value)
    if isinstance(value, list | tuple):
        return ", ".join(number(entry, digits) for entry in value)
    return "" if value is None else f"{float(value) + 0.0:.{digits}g}"


def column_digits(values: Sequence[Any], least: int = 5) -> int:
    """Enough digits to show how the values differ, such as 1000001.2 beside 999998.7."""
    finite = [float(value) for value in values if math.isfinite(float(value))]
    spread = max(finite, default=0.0) - min(finite, default=0.0)
    return min(least + int(math.log10(max(max(map(abs, finite)) / spread, 1))), 17) if spread else least + 1


def _decimal_text(value: Decimal) -> str:
    if not value:
        return "0"
    return f"{value:f}" if -6 < value.adjusted() < max(len(value.as_tuple().digits), 7) else f"{value:e}"


def ends_text(bracket: Bracket, most: int = 1000, extra: int = 2) -> tuple[str, str]:
    """The ends, rounded outward to the digits that the gap supports."""
    low, high = bracket.finest
    digits = 6 if low != high else 16
    if low != high and abs(low) != math.inf != abs(high):
        low, high = Fraction(low), Fraction(high)
        digits = max(order_of(max(abs(low), abs(high))) - order_of(high - low) + extra, 2)
    texts = [
        str(end) if abs(end) == math.inf else _decimal_text(to_decimal(end, min(digits, most), up))
        for end, up in ((low, False), (high, True))
    ]
    return texts[0], texts[1]


def bracket_text(data: Data, most: int = 1000) -> str:
    bracket = Bracket.from_dict(data)
    low, high = ends_text(bracket, most)
    if bracket.exact is not None and low != high and len(str(bracket.exact)) <= 40:
        return f"{bracket.exact} = {float(bracket.exact):.{min(most, 12)}g}"
    return low if low == high else f"[{low}, {high}]"


def gap_text(bracket: Bracket) -> str:
    low, high = bracket.finest
    if low == high:
        return "0"
    return "inf" if math.inf in (abs(low), abs(high)) else f"{to_decimal(Fraction(high) - Fraction(low), 2, True):.1e}"


def distribution_grid(title: str, distribution: Data, weight: str = "weight", **more: Sequence[Any]) -> Grid:
    columns = [[number(x, column_digits(values)) for x in values] for values in distribution["points"].values()]
    columns += [[number(w, 5) for w in distribution["weights"]], *map(list, more.values())]
    return Grid(title, [*distribution["points"], weight, *more], list(zip(*columns)))


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
