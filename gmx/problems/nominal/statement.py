"""Bounds on the probabilities of outcomes, as the spec states them."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flint import fmpq

from gmx.errors import Mark, quoted, suggestion
from gmx.spec import schema
from gmx.spec.items import Fields, Item, folded, plain_text, repeated
from gmx.spec.options import Options, solver_schema
from gmx.spec.reader import Reader
from gmx.spec.schema import described, record
from gmx.spec.sheets import Sheet

SELECTIONS = ("centroid", "any")
SCHEMA = record(
    ["problem", "outcomes"],
    outcomes=described(
        schema.either(schema.named(schema.RANGE), schema.TEXT), "Names with [low, high], or a CSV file."
    ),
    weights=described(
        schema.either(schema.named(schema.NUMBER), schema.NUMBERS), "How much each outcome's error counts."
    ),
    select=schema.words(SELECTIONS),
    solver=solver_schema(),
)
HEADINGS = {
    "name": ("name", "outcome", "label", "event"),
    "low": ("low", "lower", "min", "minimum", "lower_bound", "l"),
    "high": ("high", "upper", "max", "maximum", "upper_bound", "u"),
    "weight": ("weight", "weights", "w"),
}


@dataclass(frozen=True)
class Statement:
    names: list[str]
    lows: list[fmpq]
    highs: list[fmpq]
    weights: list[fmpq] | None
    select: str
    rational: bool


def _are_short(cells: list[str]) -> bool:
    return max(map(len, cells)) <= 16 and not re.search("[^0-9.]", "".join(cells))


@dataclass(frozen=True)
class Listing:
    """The rows of a CSV file, which take the place of its name in the spec so that the result holds them.
    An item for each cell would be too slow for a long file."""

    file: str
    lines: list[int]
    names: list[str]
    columns: list[list[str]]

    def plain(self) -> dict[str, Any]:
        columns = [list(map(float if _are_short(cells) else plain_text, cells)) for cells in self.columns]
        return dict(zip(self.names, columns[0] if len(columns) == 1 else map(list, zip(*columns))))

    def item(self, row: int, column: int = 0) -> Item:
        return Item(self.columns[column][row], Mark(self.file, self.lines[row]), self.names[row])

    def ratios(self, reader: Reader, column: int) -> list[fmpq]:
        cells = self.columns[column]
        if _are_short(cells):
            values = np.array(cells, float)
            if values.max() <= 1:  # fifteen decimals at most, which a double keeps
                return [fmpq(whole, 10**15) for whole in np.rint(values * 1e15).astype(int).tolist()]
        return [fmpq(*reader.ratio(self.item(row, column))) for row in range(len(cells))]


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    block = fields["outcomes"]
    if block.is_text:
        _inline(reader.sheet(block), fields)
    if isinstance(listing := block.value, Listing):
        names, lows, highs, item_at = listing.names, listing.ratios(reader, 0), listing.ratios(reader, 1), listing.item
    else:
        entries = block.entries("a mapping of names to [low, high], or the name of a CSV file")
        if not entries:
            raise block.error("'outcomes' is empty. Name each outcome with the bounds on its probability.")
        names, item_at = list(entries), list(entries.values()).__getitem__  # type: ignore[assignment]
        lows, highs = map(list, zip(*(_ends(reader, item) for item in entries.values())))
    near_lows, near_highs = (np.fromiter(map(float, column), float) for column in (lows, highs))
    for row in np.flatnonzero((near_lows < 0) | (near_lows >= near_highs) | (near_highs >= 1)).tolist():
        name = quoted(names[row])
        if lows[row] < 0 or highs[row] > 1:
            raise item_at(row).error(f"the bounds for {name} must lie from 0 to 1. Write 20% as 0.2 or as 20%.")
        if lows[row] > highs[row]:
            raise item_at(row).error(f"the interval for {name} runs backward. Write the lower end first.")
    is_weighted = "weights" in fields and not fields["weights"].is_empty
    weights = _weights(reader, fields["weights"], names) if is_weighted else None
    select = fields["select"].word(SELECTIONS) if "select" in fields else "centroid"
    return Statement(names, lows, highs, weights, select, not reader.has_rounded)


def _ends(reader: Reader, item: Item) -> tuple[fmpq, fmpq]:
    ends = item.items("[low, high]") if item.is_list else [item, item]
    if len(ends) != 2 or item.is_map:
        reader.interval(item)
    return fmpq(*reader.ratio(ends[0])), fmpq(*reader.ratio(ends[1]))


def _weights(reader: Reader, block: Item, names: list[str]) -> list[fmpq]:
    if isinstance(listing := block.value, Listing):
        return _positive(listing.ratios(reader, 0), listing.item)
    if block.is_list and len(block.value) != len(names):
        raise block.error(f"there are {len(names)} outcomes but {len(block.value)} weights. Give one for each.")
    entries, known = dict(zip(names, block.items())) if block.is_list else block.entries(), set(names)
    for name in entries.keys() - known:
        raise entries[name].key_error(
            f"there is no outcome {quoted(name)}. {suggestion(name, names[:1000], 'outcomes')}"
        )
    if missing := [name for name in names if name not in entries]:
        raise block.key_error(f"'weights' lacks {quoted(missing[0])}. Give every outcome a weight.")
    return _positive([fmpq(*reader.ratio(entries[name])) for name in names], lambda row: entries[names[row]])


def _positive(weights: list[fmpq], item_at: Callable[[int], Item]) -> list[fmpq]:
    if (least := min(weights)) <= 0:
        raise item_at(weights.index(least)).error("a weight must be above 0. Correct it, or remove its outcome.")
    return weights


def _columns(sheet: Sheet) -> dict[str, int]:
    """By their headings where those are known words, and otherwise in the order name, low, high, weight."""
    header = [folded(heading) for heading in sheet.header or ()]
    found = {key: header.index(word) for key, words in HEADINGS.items() for word in reversed(words) if word in header}
    if "low" in found and "high" in found:
        spare = [index for index in range(sheet.width) if index not in found.values()]
        if "name" not in found and spare:
            found["name"] = spare.pop(0)
        for index in (index for index in spare if "weight" not in found and sheet.is_numeric(index)):
            raise sheet.error(f"unknown column {quoted(header[index])}. Name it 'weight', or remove it.")
    elif sheet.width in (3, 4) and all(found[key] == position for position, key in enumerate(HEADINGS) if key in found):
        found = dict(zip(HEADINGS, range(sheet.width)))
    if not {"name", "low", "high"} <= found.keys():
        raise sheet.error("the columns must be name, low, high and, if you like, weight. Head them so.")
    return found


def _inline(sheet: Sheet, fields: Fields) -> None:
    columns = _columns(sheet)
    cells = {key: sheet.numbers(index) for key, index in columns.items() if key != "name"}
    names, seen = [row[columns["name"]] for row in sheet.rows], dict[str, int]()
    for row, name in enumerate(names):
        if not name:
            raise sheet.error("this row has no name. Give it one, or delete the row.", row)
        if seen.setdefault(name, row) != row:
            raise repeated(name, Mark(sheet.file, sheet.lines[row]), Mark(sheet.file, sheet.lines[seen[name]]))
    block = fields["outcomes"]
    block.value = Listing(sheet.file, sheet.lines, names, [cells["low"], cells["high"]])
    if "weight" in cells:
        fields.refuse(["weights"], "is given in the CSV file too")
        weights = replace(block.value, columns=[cells["weight"]])
        fields["weights"] = fields.parent.value["weights"] = Item(weights, block.mark, "weights")
