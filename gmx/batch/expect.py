"""The `expect` block: holding a result against it, and making one from a result."""

from __future__ import annotations

import json
import math
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from gmx.display import Data, bracket_text, number
from gmx.errors import SpecError
from gmx.formula.numeric import to_float
from gmx.formula.polynomial import as_fraction
from gmx.loading import Spec
from gmx.problems import part
from gmx.result import Bracket, is_bracket, order_of, to_decimal
from gmx.spec import schema
from gmx.spec.items import Item, folded
from gmx.spec.reader import Reader

NEAR = schema.record(["near", "within"], near={}, within={})
MISSING = object()
Number = Fraction | float


@dataclass(frozen=True)
class Comparison:
    path: str
    expected: str
    found: str
    holds: bool


def block_of(spec: Spec, index: int, count: int) -> Item | None:
    """The expectations for one point of a sweep: the same mapping for all, or its own entry in a list."""
    block = spec._tree.find("expect")
    if block is None or block.is_empty:
        return None
    if not block.is_list:
        return block
    if len(block.value) != count:
        raise block.key_error(f"'expect' has {len(block.value)} entries for {count} problems. Run gmx check --update.")
    return block.items()[index]


def lookup(result: Data, path: str) -> Any:
    value: Any = result
    for key in path.split("."):
        if isinstance(value, list) and re.fullmatch("-?[0-9]{1,9}", key) and -len(value) <= int(key) < len(value):
            value = value[int(key)]
        else:
            value = value.get(key, value.get(folded(key), MISSING)) if isinstance(value, dict) else MISSING
    return value


def compare(reader: Reader, block: Item | None, result: Data) -> list[Comparison]:
    entries = block.entries("a mapping of paths in the result to values") if block else {}
    comparisons = []
    if "status" not in map(folded, entries):
        comparisons.append(Comparison("status", "solved", result["status"], result["status"] == "solved"))
    for path, item in entries.items():
        found = lookup(result, path)
        if item.is_map:
            fields = item.fields(NEAR)
            reader.real(fields["within"], 0)
            holds = _is_near(found, _numbers(reader, fields["near"]), reader.fraction(fields["within"]))
            expected = f"{_written(fields['near'])} within {fields['within'].value}"
        else:
            holds, expected = _is_equal(reader, found, item), _written(item)
        comparisons.append(Comparison(path, expected, _shown(found), holds))
    return comparisons


def _written(item: Item) -> str:
    return f"[{', '.join(map(_written, item.items(least=0)))}]" if item.is_list else item.text("a value")


def _shown(value: Any) -> str:
    if value is MISSING:
        return "nothing"
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return (
        bracket_text(value)
        if is_bracket(value)
        else json.dumps(value)
        if isinstance(value, dict)
        else number(value, 10)
    )


def _numbers(reader: Reader, item: Item) -> Any:
    if item.is_list:
        return [_numbers(reader, entry) for entry in item.items(least=0)]
    node = reader.number(item, infinite=True)
    return as_fraction(node) if math.isfinite(to_float(node)) else to_float(node)


def _is_near(found: Any, wanted: Any, within: Fraction) -> bool:
    if isinstance(wanted, list):
        is_alike = isinstance(found, list) and len(found) == len(wanted)
        return is_alike and all(_is_near(entry, other, within) for entry, other in zip(found, wanted))
    try:
        low, high = (
            (float(found["lower"]), float(found["upper"]))
            if is_bracket(found)
            else (float(Fraction(found) if isinstance(found, str) and "/" in found else found),) * 2
        )
    except (TypeError, ValueError):
        return False
    if (
        is_bracket(found)
        and "digits" in found
        and within < abs(high) * 1e-16 < math.inf
        and float(wanted) != wanted
        and within
    ):
        low, high = Bracket.from_dict(found).finest  # type: ignore[assignment]
        return bool(low - within <= wanted <= high + within)
    return low - float(within) <= float(wanted) <= high + float(within)


def _is_equal(reader: Reader, found: Any, item: Item) -> bool:
    if item.is_list:
        entries = item.items(least=0)
        is_alike = isinstance(found, list) and len(found) == len(entries)
        return is_alike and all(_is_equal(reader, entry, other) for entry, other in zip(found, entries))
    if isinstance(found, str | bool) and folded(str(found)) == folded(item.text("a value")):
        return True
    try:
        return _is_near(found, _numbers(reader, item), Fraction(0))
    except SpecError:
        return False


def default_paths(result: Data) -> list[str]:
    """What a new block holds: the brackets, and those parts of the solution that do not hang on rounding."""
    if result["status"] != "solved":
        return ["status"]
    paths = []
    for path in ("value", "min", "max", "gain.min", "gain.max", *part(result["problem"], "answer").EXPECTED):
        value = lookup(result, path)
        if isinstance(value, dict) and not is_bracket(value):
            paths += [f"{path}.{key}" for key in value]
        elif value is not MISSING and (not isinstance(value, list) or len(value) <= 40):
            paths.append(path)
    return paths


def expectation(result: Data, path: str, tolerance: float, absolute: float) -> str:
    """YAML for a value. Another machine's bracket holds the same truth, and its optimum lies within about the
    square root of the tolerance, so those are the margins. A gain moves with the optimum."""
    value, looseness = lookup(result, path), 10 * math.sqrt(max(tolerance, 1e-12))
    if path.startswith("gain.") and is_bracket(value):
        ends = [abs(float(end)) for side in result["gain"].values() for end in (side["lower"], side["upper"])]
        absolute = max(absolute, looseness / 2 * max((end for end in ends if math.isfinite(end)), default=0.0))
    if is_bracket(value):
        low, high = float(value["lower"]), float(value["upper"])
        if not math.isfinite(high - low):
            return f"{{near: {high if low == high else 0}, within: 0}}"
        size = max(abs(low), abs(high))
        return _near((low + high) / 2, 2 * max(high - low, tolerance * size, absolute, 1e-15 * size))
    entries = value if isinstance(value, list) else [value]
    if entries and all(isinstance(entry, int | float) for entry in entries) and any(type(x) is float for x in entries):
        return _near(value, looseness * (max(map(abs, entries)) or 1.0))
    is_word = isinstance(value, str) and re.fullmatch(r"[a-z][-a-z]*|-?[0-9]+/[0-9]+", value)
    return value if is_word else json.dumps(value)


def _near(value: Any, margin: float) -> str:
    def short(x: float) -> str:
        kept = round(float(x), 1 - order_of(Fraction(margin))) if margin else float(x)
        return repr(kept + 0.0).removesuffix(".0")

    centre = f"[{', '.join(map(short, value))}]" if isinstance(value, list) else short(value)
    return f"{{near: {centre}, within: {float(to_decimal(margin, 1, True)):g}}}"
