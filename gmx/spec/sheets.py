"""CSV files as spreadsheets save them: any common separator, decimal commas, a title above, empty rows between."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

from gmx import limits
from gmx.errors import Mark, SpecError, quoted, suggestion
from gmx.formula.tokens import PLAIN_NUMBER, canonical, plain
from gmx.spec.files import read_text

SEPARATORS = ("\t", ";", "|", ",")
_GROUPED = r"[-+]?[1-9][0-9]{{0,2}}(?:[{}][0-9]{{3}})+(?:[{}][0-9]+)?%?"
_NUMBER = re.compile(rf"{PLAIN_NUMBER.pattern}(?:%|/0*[1-9][0-9]*)?")
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt|mean):?")
_NUMERAL = re.compile(r"[-+−]?[0-9.,' ]*[0-9][0-9.,]*(?:[eE][-+]?[0-9]+|/[0-9]+)? ?%?")


@dataclass
class Sheet:
    """`lines[i]` is the line of the file on which `rows[i]` starts. A sheet of numbers alone has no header."""

    file: str
    separator: str
    header: list[str] | None
    header_line: int
    rows: list[list[str]]
    lines: list[int]

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def error(self, message: str, row: int | None = None) -> SpecError:
        return SpecError(message, Mark(self.file, self.header_line if row is None else self.lines[row]))

    def index_of(self, name: str, named_at: Mark) -> int:
        header = self.header or []
        for form in (canonical, lambda text: canonical(text).lower()):
            found = [index for index, written in enumerate(header) if form(written) == form(name)]
            if len(found) > 1:
                raise self.error(f"two columns are named {quoted(name)}. Rename one.")
            if found:
                return found[0]
        advice = suggestion(name, header, "columns") if header else "Give the file a header row."
        raise SpecError(f"{self.file} has no column {quoted(name)}. {advice}", named_at)

    def is_numeric(self, column: int) -> bool:
        return any(_NUMERAL.fullmatch(row[column]) for row in self.rows[:50])

    def numbers(self, column: int) -> list[str]:
        """A column's cells as numbers with a decimal point, all their digits kept."""
        cells = [row[column] for row in self.rows]
        if all(map(PLAIN_NUMBER.fullmatch, cells)) and self._decimal_mark == ".":
            return cells
        found = []
        for index, row in enumerate(self.rows):
            cell = row[column]
            if not PLAIN_NUMBER.fullmatch(cell) or ("." in cell and self._decimal_mark != "."):
                cell = self._respelled(cell, index, column)
            found.append(cell)
        return found

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the cells show to be decimal; None if each could as well separate thousands."""
        if not re.search(r",|\.[0-9]*\.", "\n".join(chain.from_iterable(self.rows))):
            return "."
        marks, doubtful = set(), set()
        for cell in (cell for row in self.rows for cell in row if ("," in cell or "." in cell)):
            if _NUMERAL.fullmatch(cell):
                last = max(".,", key=cell.rfind)
                if cell.count(last) > 1:
                    marks.add(".,".replace(last, ""))
                elif re.fullmatch(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
                    doubtful.add(last)
                else:
                    marks.add(last)
        if len(marks) > 1:
            return "mixed"
        return marks.pop() if marks else None if "," in doubtful else "."

    def _respelled(self, cell: str, row: int, column: int) -> str:
        name = quoted(self.header[column]) if self.header else f"{column + 1}"
        if not cell:
            raise self.error(f"column {name} has an empty cell. Fill it in, or delete the row.", row)
        text, mark = plain(cell).replace(" %", "%"), self._decimal_mark
        if ("," in text or "." in text) and _NUMERAL.fullmatch(text):
            if mark is None:
                message = f"in {quoted(cell)}, the comma could mark decimals or thousands."
                raise self.error(f"{message} Save the file with decimal points and no thousands separators.", row)
            if mark == "mixed" and re.search("[.,][0-9]{3}(?![0-9])", text) and not re.match("[-+]?0", text):
                raise self.error(f"{quoted(cell)} is unclear in a file with both decimal points and commas.", row)
        mark = mark if mark in (".", ",") else max(".,", key=text.rfind)
        grouping = ".,".replace(mark, "") + "' "
        if re.fullmatch(_GROUPED.format(grouping, mark), text):
            text = re.sub(f"[{grouping}]", "", text)
        text = text.replace(mark, ".")
        if not _NUMBER.fullmatch(text):
            raise self.error(f"{quoted(cell)} in column {name} is not a number. Correct it, or delete the row.", row)
        return text


def read_sheet(path: Path, named_at: Mark) -> Sheet:
    text = read_text(path, limits.DATA_BYTES, named_at)
    declared = re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE)
    text = text[declared.end() - 1 :] if declared else text
    separator = declared[1] if declared else _separator(text[:200_000], str(path))
    records = list(_records(text, separator, str(path)))
    used = [
        column for column in range(max((len(cells) for _, cells in records), default=0)) if _is_used(records, column)
    ]
    first = next((i for width in (len(used), 0) for i, row in enumerate(records) if _is_data(row[1], width)), None)
    if first is None:
        raise SpecError("no row of numbers was found. Give the file a header row and then the data.", Mark(str(path)))
    first, top = _header_position(records, first)
    if top is not None:
        _check_widths(records[top:], str(path))
    used = [column for column in used if _is_used(records[first if top is None else top :], column)]
    is_full = used == list(range(len(used)))
    table = [
        cells if is_full and len(cells) == len(used) else [cells[i] if i < len(cells) else "" for i in used]
        for _, cells in records
    ]
    header, header_line = (None, records[first][0]) if top is None else (table[top], records[top][0])
    kept = [index for index in range(first, len(table)) if table[index] != header]
    for index in kept[1:][-3:]:
        if _TOTAL.fullmatch(label := next(filter(None, table[index]))):
            raise SpecError(
                f"this row, {quoted(label)}, looks like a summary of the others. Delete it.",
                Mark(str(path), records[index][0]),
            )
    return Sheet(str(path), separator, header, header_line, [table[i] for i in kept], [records[i][0] for i in kept])


def _is_used(records: list[tuple[int, list[str]]], column: int) -> bool:
    return any(column < len(cells) and cells[column] for _, cells in records)


def _is_data(cells: list[str], width: int) -> bool:
    """A title may hold a number, such as a year, but it does not fill the table's width."""
    filled = [cell for cell in cells if cell]
    numerals = sum(bool(_NUMERAL.fullmatch(cell)) for cell in filled)
    return numerals > 0 and (2 * len(filled) > width or numerals == len(filled) > 1)


def _header_position(records: list[tuple[int, list[str]]], first: int) -> tuple[int, int | None]:
    """Where the data start, and the header: the fullest row above them. Rows below it are data, good or bad."""
    for index in range(first, min(first + 5, len(records) - 1)):  # a line such as "Exported, 2024" above the header
        cells = records[index][1]
        if all(_NUMERAL.fullmatch(cell) for cell in cells if cell):
            break
        is_text = not any(map(_NUMERAL.fullmatch, cells))
        if is_text and sum(map(bool, cells)) > sum(map(bool, records[first][1])):
            first = index + 1
    if first == 0:
        return first, None
    missing = re.compile(r"(?i)#?n/?a|nan|null|none|-+|\?|#[a-z/0]+[!?]")
    rows = [i for i in range(first) if not any(map(missing.fullmatch, records[i][1]))] or [0]
    top = max(reversed(rows), key=lambda index: sum(map(bool, records[index][1])))
    return top + 1, top


def _check_widths(records: list[tuple[int, list[str]]], file: str) -> None:
    width = len(records[0][1])
    for line, cells in records[1:]:
        if len(cells) > width and any(cells[width:]):
            raise SpecError(
                f"this row has {len(cells)} cells and the header {width}. "
                "If a decimal comma split a number, quote it or separate the cells with semicolons.",
                Mark(file, line),
            )


def _records(text: str, separator: str, file: str) -> Iterator[tuple[int, list[str]]]:
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells) and (cells[0][:2] != "# " or any(map(_NUMERAL.fullmatch, cells))):  # not a comment
                yield line, cells
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        raise SpecError(f"this is not valid CSV: {error}. Close any open quotes.", Mark(file, line)) from None


def _separator(sample: str, file: str) -> str:
    """The first that splits most rows alike. A lone column of decimal commas shows in a header that has no comma."""
    for separator in SEPARATORS:
        rows = [cells for _, cells in islice(_records(sample, separator, file), 200)]
        widths = Counter(len(cells) > 1 for cells in rows)
        if separator == ",":
            names = [cells for cells in rows if not any(map(_NUMERAL.fullmatch, cells))]
            if names and len(names[-1]) == 1 and all(len(cells) <= 2 for cells in rows[len(names) :]):
                return ";"
        elif widths[True] >= max(widths[False], 1) or (rows and len(rows[-1]) > 1):
            return separator
    return ","
