"""A spec as a tree of text, in which every value remembers where it was written."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from os import PathLike
from typing import Any

from gmx import limits
from gmx.errors import Mark, SpecError, quoted, suggestion

Schema = dict[str, Any]
_JSON_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]{1,25})?([eE][-+]?[0-9]{1,2})?")
CALLABLE = "<a Python function>"


def folded(word: str) -> str:
    """Keys and fixed words ignore letter case, and take - for _."""
    return word.strip().strip("“”‘’").lower().replace("-", "_").replace("–", "_").replace(" ", "_")


class Item:
    """`value` is text, a list of items, a dict of items, a file's data, or (from Python) an array or a function."""

    __slots__ = ("key_mark", "mark", "name", "value")

    def __init__(self, value: Any, mark: Mark, name: str = "the spec", key_mark: Mark | None = None) -> None:
        self.value, self.mark, self.name, self.key_mark = value, mark, name, key_mark or mark

    def error(self, message: str) -> SpecError:
        return SpecError(message, self.mark)

    def key_error(self, message: str) -> SpecError:
        return SpecError(message, self.key_mark)

    def holding(self, value: Any) -> Item:
        """Another value in this item's place."""
        return Item(value, self.mark, self.name, self.key_mark)

    @property
    def is_text(self) -> bool:
        return isinstance(self.value, str)

    @property
    def is_map(self) -> bool:
        return isinstance(self.value, dict)

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list) or hasattr(self.value, "shape")

    @property
    def is_empty(self) -> bool:
        return self.is_text and self.value in ("", "~", "null")

    def _wrong(self, wanted: str) -> SpecError:
        if self.is_empty:
            return self.key_error(f"{quoted(self.name)} has no value. Give it {wanted}, or remove it.")
        found = quoted(self.value) if self.is_text else "a mapping" if self.is_map else "a list"
        found = "a function" if callable(self.value) else found
        hint = " Put a space after each colon." if self.is_text and re.search(r":\S", self.value) else ""
        return self.error(f"{quoted(self.name)} must be {wanted}, not {found}.{hint}")

    def text(self, wanted: str = "one value") -> str:
        if not self.is_text or not self.value.strip():
            raise self._wrong(wanted)
        return str(self.value).strip()

    def items(self, wanted: str = "a list, such as [1, 2]", least: int = 1) -> list[Item]:
        if not self.is_list:
            raise self._wrong(wanted)
        if len(self.value) < least:
            raise self.error(f"{quoted(self.name)} is empty. It must be {wanted}.")
        if isinstance(self.value, list):
            return self.value
        return [from_python(entry, self.mark, self.name) for entry in self.value.tolist()]

    def one_or_more(self) -> list[Item]:
        return self.items(least=0) if self.is_list else [self]

    def entries(self, wanted: str = "a mapping of names to values") -> dict[str, Item]:
        if not self.is_map:
            raise self._wrong(wanted)
        return self.value

    def word(self, choices: Iterable[str]) -> str:
        valid = {folded(choice): choice for choice in choices}
        written = self.text(f"one of {', '.join(valid.values())}")
        if folded(written) not in valid:
            raise self.error(f"unknown {self.name} {quoted(written)}. {suggestion(written, valid.values(), 'values')}")
        return valid[folded(written)]

    def flag(self) -> bool:
        words = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
        if folded(self.text("true or false")) not in words:
            raise self._wrong("true or false")
        return words[folded(self.value)]

    def find(self, key: str) -> Item | None:
        return next((item for written, item in self.entries().items() if folded(written) == folded(key)), None)

    def fields(self, schema: Schema) -> Fields:
        """The entries under the names that the schema gives them. Unknown, repeated and missing keys are errors."""
        valid = {folded(key): key for key in schema["properties"]}
        found = Fields(self)
        for written, item in self.entries(f"a mapping with the keys {', '.join(valid.values())}").items():
            key = valid.get(folded(written))
            if key is None:
                hint = "Put a space after the colon. " if ":" in written else ""
                is_moment = "moments" in valid and re.match(r"(?i)(e|p|var|sd|cov) ?[(\[]", written)
                advice = "Indent it under 'moments'." if is_moment else suggestion(written, valid.values(), "keys")
                raise item.key_error(f"unknown key {quoted(written)} in {self.name}. {hint}{advice}")
            if key in found:
                raise repeated(written, item.key_mark, found[key].key_mark)
            found[key] = item
        for key in schema.get("required", ()):
            found.require(key, schema["properties"][key].get("description", ""))
        return found

    def copy(self) -> Item:
        if isinstance(self.value, list):
            return self.holding([item.copy() for item in self.value])
        return self.holding({key: item.copy() for key, item in self.value.items()} if self.is_map else self.value)

    def plain(self) -> Any:
        """As JSON data that reads back the same: a number stays text where a double would lose digits."""
        value = self.value
        if isinstance(value, str):
            return value if self.name.lower() == "title" else plain_text(value)
        if isinstance(value, dict):
            return {key: item.plain() for key, item in value.items()}
        if isinstance(value, list):
            return [item.plain() for item in value]
        return CALLABLE if callable(value) else value.plain() if hasattr(value, "plain") else value


def plain_text(text: str) -> str | int | float:
    if not _JSON_NUMBER.fullmatch(text):
        return text
    if "." not in text and text.lstrip("-").isdigit():
        return int(text)
    is_short = len(text) <= 15 and "e" not in text and "E" not in text
    return float(text) if is_short or Decimal(repr(float(text))) == Decimal(text) else text


class Fields(dict[str, Item]):
    def __init__(self, parent: Item) -> None:
        super().__init__()
        self.parent = parent

    def require(self, key: str, hint: str = "") -> Item:
        if key not in self:
            raise self.parent.key_error(f"{self.parent.name} lacks the key '{key}'. Add it. {hint}".strip())
        return self[key]

    def one_of(self, *keys: str, optional: bool = False) -> str | None:
        present = [key for key in self if key in keys]
        if len(present) > 1:
            raise self[present[1]].key_error(f"'{present[0]}' and '{present[1]}' exclude each other. Remove one.")
        if not present and not optional:
            raise self.parent.key_error(f"{self.parent.name} needs one of the keys {', '.join(keys)}. Add one.")
        return present[0] if present else None

    def refuse(self, keys: Iterable[str], reason: str) -> None:
        for key in keys:
            if key in self:
                raise self[key].key_error(f"'{key}' {reason}. Remove it.")


def repeated(key: str, mark: Mark, first: Mark) -> SpecError:
    return SpecError(f"{quoted(key)} is given twice, here and on line {first.line}. Keep one.", mark)


def from_python(value: Any, mark: Mark, name: str = "the spec", depth: int = 0) -> Item:
    """A mapping from a program, read like a file. A float means the decimal that Python prints for it."""
    if depth > limits.NESTING:
        raise SpecError(f"the spec is beyond the nesting limit of {limits.NESTING}. Flatten it.", mark)
    if isinstance(value, Mapping):
        entries = {str(key): from_python(entry, mark, str(key), depth + 1) for key, entry in value.items()}
        return Item(entries, mark, name)
    if hasattr(value, "__array__"):
        array = value.__array__()
        if array.ndim and array.size > 100 and array.dtype.kind in "fiu" and abs(array).max() < math.inf:
            return Item(array, mark, name)
        value = array.tolist()
    if isinstance(value, list | tuple | range):
        return Item([from_python(entry, mark, name, depth + 1) for entry in value], mark, name)
    if isinstance(value, int | Fraction) and max(abs(value.numerator), value.denominator).bit_length() > 13_000:
        raise SpecError(f"{quoted(name)} is beyond the limit of {limits.NUMBER_DIGITS} digits. Shorten it.", mark)
    if value is None or isinstance(value, str | int | float | Fraction | Decimal | PathLike):
        return Item("" if value is None else str(value), mark, name)
    if callable(value):
        return Item(value, mark, name)
    raise SpecError(f"{quoted(name)} is a {type(value).__name__}. Use numbers, text, lists and mappings.", mark)
