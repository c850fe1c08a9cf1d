"""Bounds on the probabilities of outcomes, as the spec states them."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

from gmx.errors import Mark, quoted, suggestion
from gmx.spec import schema
from gmx.spec.items import Fields, Item, folded, repeated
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
    lows: list[Fraction]
    highs: list[Fraction]
    weights: list[Fraction] | None
    select: str
    rational: bool


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    block = fields["outcomes"]
    if block.is_text:
        _inline(reader.sheet(block), fields)
    entries = block.entries("a mapping of names to [low, high], or the name of a CSV file")
    if not entries:
        raise block.error("'outcomes' is empty. Name each outcome with the bounds on its probability.")
    lows, highs = [], []
    for item in entries.values():
        ends = item.items("[low, high]") if item.is_list else [item, item]
        if len(ends) != 2 or item.is_map:
            reader.interval(item)
        low, high = reader.fraction(ends[0]), reader.fraction(ends[1])
        if low.numerator < 0 or high.numerator > high.denominator:
            raise item.error(f"the bounds for {quoted(item.name)} must lie from 0 to 1. Write 20% as 0.2 or as 20%.")
        if low > high:
            raise item.error(f"the interval for {quoted(item.name)} runs backward. Write the lower end first.")
        lows.append(low)
        highs.append(high)
    weights = (
        _weights(reader, fields["weights"], list(entries))
        if "weights" in fields and not fields["weights"].is_empty
        else None
    )
    select = fields["select"].word(SELECTIONS) if "select" in fields else "centroid"
    return Statement(list(entries), lows, highs, weights, select, not reader.has_rounded)


def _weights(reader: Reader, block: Item, names: list[str]) -> list[Fraction]:
    if block.is_list and len(block.value) != len(names):
        raise block.error(f"there are {len(names)} outcomes but {len(block.value)} weights. Give one for each.")
    entries, known = dict(zip(names, block.items())) if block.is_list else block.entries(), set(names)
    for name in entries.keys() - known:
        raise entries[name].key_error(
            f"there is no outcome {quoted(name)}. {suggestion(name, names[:1000], 'outcomes')}"
        )
    if missing := [name for name in names if name not in entries]:
        raise block.key_error(f"'weights' lacks {quoted(missing[0])}. Give every outcome a weight.")
    weights = [reader.fraction(entries[name]) for name in names]
    for name in (name for name, weight in zip(names, weights) if weight.numerator <= 0):
        raise entries[name].error(f"the weight of {quoted(name)} must be above 0.")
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
    """The file's rows take the place of its name in the spec, so that the result holds them."""
    columns, outcomes, weights = _columns(sheet), dict[str, Item](), {}
    cells = {key: sheet.numbers(index) for key, index in columns.items() if key != "name"}
    if "weight" in cells:
        fields.refuse(["weights"], "is given in the CSV file too")
    for row, (values, line) in enumerate(zip(sheet.rows, sheet.lines)):
        name, mark = values[columns["name"]], Mark(sheet.file, line)
        if not name:
            raise sheet.error("this row has no name. Give it one, or delete the row.", row)
        if name in outcomes:
            raise repeated(name, mark, outcomes[name].mark)
        outcomes[name] = Item([Item(cells["low"][row], mark, name), Item(cells["high"][row], mark, name)], mark, name)
        if "weight" in cells:
            weights[name] = Item(cells["weight"][row], mark, name)
    fields["outcomes"].value = outcomes
    if weights:
        fields["weights"] = fields.parent.value["weights"] = Item(weights, fields["outcomes"].mark, "weights")
