"""One row for each result: the summary table of a batch, and CSV."""

from __future__ import annotations

import csv
import json
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, TextIO

from gmx.display import Data, bracket_text, number
from gmx.problems import part
from gmx.report.screen import Screen, printable, shortened

LONGEST_CELL = 200  # numbers in a list; a spreadsheet's cell holds about that many


def write_csv(stream: TextIO, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows(map(_inert, row) for row in rows)
    stream.flush()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, so that gets a leading apostrophe."""
    if isinstance(cell, list):
        return _inert("; ".join(map(str, cell)))
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    is_formula = re.match(r"\s*[-+=@]", text) and not re.fullmatch(r"([-+]?(inf|[0-9.]+(e[-+]?[0-9]+)?)(; |$))+", text)
    return "'" + text if is_formula else text


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from _flattened(f"{name}.{key}" if name else key, entry)
    elif not isinstance(value, list) or (
        len(value) <= LONGEST_CELL and not any(isinstance(x, list | dict) for x in value)
    ):
        yield name, value


def row_of(file: str, result: Data) -> dict[str, Any]:
    row = {"file": file, "title": result.get("title", ""), "problem": result.get("problem", "")}
    row |= {
        path: value if isinstance(value, str | int | float) else json.dumps(value)
        for path, value in result.get("sweep", {}).items()
    }
    row |= {"status": result["status"], "guarantee": result.get("guarantee", "")}
    for name in ("value", "min", "max", "gain", "solution"):
        row |= dict(_flattened("" if name == "value" else name, result[name])) if name in result else {}
    return row | {"seconds": result.get("seconds", ""), "message": result.get("message", "")}


def _brief(bracket: Data) -> str:
    return number(Fraction(bracket["exact"]), 8) if "exact" in bracket else bracket_text(bracket, 8)


class Summary:
    """Rows wait in a temporary file until the batch ends, since only then are all the columns known."""

    def __init__(self) -> None:
        self._spool = tempfile.SpooledTemporaryFile(200_000, "w+", encoding="ascii")  # noqa: SIM115
        self.columns: list[str] = []
        self.swept: dict[str, None] = {}
        self._files: set[str] = set()
        self._folder = ""

    def add(self, file: str, result: Data) -> None:
        row, position = row_of(file, result), 0
        for column in row:
            if column not in self.columns:
                self.columns.insert(position, column)
            position = self.columns.index(column) + 1
        self.swept |= dict.fromkeys(result.get("sweep", ()))
        self._folder = os.path.commonprefix([self._folder if self._files else file, file])
        if len(self._files) < 2:
            self._files.add(file)
        brackets = [
            f"{name} ".removeprefix("value ") + _brief(result[name])
            for name in ("value", "min", "max")
            if name in result
        ]
        is_answered = "solution" in result and result["status"] not in ("infeasible", "unbounded")
        short = part(result["problem"], "answer").summary(result) if is_answered else ""
        self._spool.write(json.dumps([row, ", ".join(brackets), short]) + "\n")

    def _entries(self) -> Iterator[Any]:
        self._spool.seek(0)
        return map(json.loads, self._spool)

    def rows(self) -> Iterator[dict[str, Any]]:
        return (row for row, *_ in self._entries())

    def write_csv(self, stream: TextIO) -> None:
        write_csv(stream, self.columns, ([row.get(column, "") for column in self.columns] for row in self.rows()))

    def print(self, screen: Screen) -> None:
        names = ["file"] * (len(self._files) > 1 or not self.swept) + list(self.swept)

        def lines() -> Iterator[list[str]]:
            for row, brackets, short in self._entries():
                row["file"] = row["file"][self._folder.rfind(os.sep) + 1 :] if screen.is_terminal else row["file"]
                labels = [number(row.get(name)) for name in names]
                yield [*labels, row["status"], brackets, shortened(short, 40)]

        screen.table([*names, "status", "bracket", "answer"], lines, indent="", fit=True)
