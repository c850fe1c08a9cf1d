"""Brackets and results, and their JSON form."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import Any

EXIT_CODES = {"solved": 0, "infeasible": 3, "unbounded": 3, "limit": 4, "stalled": 4}
LONGEST_RATIO = 4000  # digits


def rounded(value: float | Fraction, up: bool) -> float:
    """The nearest double on one side."""
    try:
        near = float(value)
    except OverflowError:
        near = math.inf if value > 0 else -math.inf
    if near < value if up else near > value:
        return math.nextafter(near, math.inf if up else -math.inf)
    return near + 0.0


def to_decimal(value: float | Fraction, digits: int, up: bool) -> Decimal:
    numerator, denominator = value.as_integer_ratio()
    context = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return context.divide(Decimal(numerator), Decimal(denominator))


def order_of(value: Fraction) -> int:
    """About log10 of the size, without overflow."""
    return math.floor(math.log10(abs(value.numerator)) - math.log10(value.denominator))


def ratio_text(value: Fraction) -> str | None:
    is_short = max(value.numerator.bit_length(), value.denominator.bit_length()) < 3.3 * LONGEST_RATIO
    return str(value) if is_short else None


@dataclass(frozen=True)
class Bracket:
    """Holds the true value. `exact` is the value itself where it is a known rational, and `digits` the ends as
    decimal text where they are closer than doubles can show."""

    lower: float
    upper: float
    exact: Fraction | None = None
    digits: tuple[str, str] | None = None

    @staticmethod
    def around(lower: float | Fraction, upper: float | Fraction) -> Bracket:
        ends = rounded(lower, False), rounded(upper, True)
        if not (isinstance(lower, Fraction) and isinstance(upper, Fraction)):
            return Bracket(*ends)
        size = max(abs(lower), abs(upper))
        if upper - lower > size / 10**14 or (lower == upper == ends[0] == ends[1]):
            return Bracket(*ends, exact=lower if lower == upper else None)
        count = 30 if lower == upper else min(order_of(size) - order_of(upper - lower) + 3, 1000)
        digits = str(to_decimal(lower, count, False)), str(to_decimal(upper, count, True))
        return Bracket(*ends, lower if lower == upper and ratio_text(lower) else None, digits)

    @staticmethod
    def from_dict(data: dict[str, Any]) -> Bracket:
        exact = Fraction(data["exact"]) if "exact" in data else None
        return Bracket(float(data["lower"]), float(data["upper"]), exact, tuple(data.get("digits", ())) or None)

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = {"lower": plain(self.lower), "upper": plain(self.upper)}
        if self.exact is not None:
            data["exact"] = str(self.exact)
        return data | ({"digits": list(self.digits)} if self.digits else {})

    @property
    def finest(self) -> tuple[float | Fraction, float | Fraction]:
        """The ends, as closely as they are known."""
        if self.exact is not None:
            return self.exact, self.exact
        return (Fraction(self.digits[0]), Fraction(self.digits[1])) if self.digits else (self.lower, self.upper)

    def __contains__(self, value: float | Fraction) -> bool:
        return self.lower <= value <= self.upper


def plain(value: Any) -> Any:
    """As JSON data: arrays as lists, fractions as doubles, infinities as text."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(float(value))
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [entry if type(entry) is str else plain(entry) for entry in value]
    if isinstance(value, Bracket):
        return value.to_dict()
    if isinstance(value, Fraction):
        return float(value) if abs(value) < 1e308 else plain(rounded(value, value > 0))
    is_ready = value.dtype.kind == "i" or (value.dtype.kind == "f" and abs(value).max(initial=0.0) < math.inf)
    return value.tolist() if is_ready else plain(value.tolist())


def widen_to_hold(row: dict[str, Any], inner: Bracket) -> bool:
    """Make a level's row hold the bracket. Returns whether that changed it."""
    (low, high), (inner_low, inner_high) = Bracket.from_dict(row).finest, inner.finest
    if (
        low <= inner_low
        and inner_high <= high
        and float(row["lower"]) <= inner.lower <= inner.upper <= float(row["upper"])
    ):
        return False
    row.pop("digits", None)
    row.pop("exact", None)
    row["lower"], row["upper"] = (
        plain(min(float(row["lower"]), inner.lower)),
        plain(max(float(row["upper"]), inner.upper)),
    )
    return True


def is_bracket(value: Any) -> bool:
    return isinstance(value, dict) and "lower" in value and "upper" in value


class Result:
    """The fields of the JSON result as attributes, with a Bracket wherever the JSON has one at the top or in `gain`.

    A field that this result lacks, such as `value` in a moment bound, is None.
    """

    _OPTIONAL = frozenset({"value", "min", "max", "gain", "solution", "worst_prior", "message", "title"})

    def __init__(self, data: dict[str, Any]) -> None:
        self._data = data

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or (name not in self._data and name not in self._OPTIONAL):
            raise AttributeError(name)
        value = self._data.get(name)
        if name == "gain" and value:
            return {side: Bracket.from_dict(bracket) for side, bracket in value.items()}
        return Bracket.from_dict(value) if value and name in ("value", "min", "max") else value

    def __repr__(self) -> str:
        brackets = "".join(f", {name}={getattr(self, name)}" for name in ("value", "min", "max") if name in self._data)
        return f"Result({self.problem!r}, {self.status!r}{brackets})"

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON data."""
        return self._data | {"spec": plain(self._data["spec"])}

    def to_json(self, indent: int | None = None) -> str:
        return to_json(self._data, indent)


def to_json(data: dict[str, Any], indent: int | None = None) -> str:
    return json.dumps(data, indent=indent, allow_nan=False, check_circular=False, default=plain)
