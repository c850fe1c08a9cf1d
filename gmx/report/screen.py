"""A stream to print on: styled on a terminal and plain in a pipe. Users' text stays text on both."""

from __future__ import annotations

import os
import re
import shutil
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, TextIO

_STYLES = {
    "headline": "bold",
    "note": "dim",
    "warning": "yellow",
    "error": "red",
    "good": "green",
    "header": "bold cyan",
}
_UNSAFE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_NUMERIC = re.compile(r"[-+]?([0-9.,]+(e[-+]?[0-9]+)?%?|inf)( s)?|")


def printable(text: str) -> str:
    """Control characters written out, so that no text can steer a terminal or break a file."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def aligned(cells: Sequence[str], widths: Sequence[int], numeric: Sequence[bool], gap: str = "  ") -> str:
    pads = (" " * (width - _width(cell)) for cell, width in zip(cells, widths))
    return gap.join(pad + cell if right else cell + pad for cell, pad, right in zip(cells, pads, numeric)).rstrip()


def shortened(text: str, width: int) -> str:
    return text if len(text) <= width else text[: max(width - 3, 0)] + "..."


class Screen:
    def __init__(self, stream: TextIO) -> None:
        self.stream = stream
        self.is_terminal = stream.isatty() and os.environ.get("TERM") != "dumb"
        self.console: Any = None
        if self.is_terminal:
            from rich.console import Console

            self.console = Console(file=stream, markup=False, highlight=False, emoji=False)
        self.width: int = self.console.width if self.console else shutil.get_terminal_size((100, 0)).columns

    def line(self, text: str = "", style: str = "") -> None:
        text = printable(text)
        if self.console and not os.environ.get("NO_COLOR"):
            self.console.print(text, style=_STYLES.get(style), soft_wrap=True)
        elif self.console:
            self.console.print(text, soft_wrap=True)
        else:
            self.stream.write(text + "\n")
            self.stream.flush()

    def paragraph(self, text: str, style: str = "") -> None:
        for line in text.split("\n"):
            pieces = textwrap.wrap(line, min(self.width, 100), break_long_words=False, break_on_hyphens=False)
            self.line("\n".join(pieces), style)

    def table(
        self, columns: Sequence[str], rows: Callable[[], Iterable[Sequence[Any]]], indent: str = "  ", fit: bool = False
    ) -> None:
        """The rows are asked for twice, to measure and to print, so a long table need not be in memory.
        With `fit`, the cells that a terminal has no room for go on a line of their own."""

        def cells_of(row: Sequence[Any]) -> list[str]:
            return [printable(str(cell)).replace("\n", " ") for cell in row]

        widths, numeric = list(map(_width, cells_of(columns))), [True] * len(columns)
        for cells in map(cells_of, rows()):
            widths = [max(width, _width(cell)) for width, cell in zip(widths, cells)]
            numeric = [right and bool(_NUMERIC.fullmatch(cell)) for right, cell in zip(numeric, cells)]
        for index, cells in enumerate(map(cells_of, chain([columns], rows()))):
            kept = len(cells)
            while (
                fit
                and self.console
                and kept > 1
                and _width(indent + aligned(cells[:kept], widths, numeric)) > self.width
            ):
                kept -= 1
            self.line(indent + aligned(cells[:kept], widths, numeric), "" if index else "header")
            if index and any(cells[kept:]):
                self.line(f"{indent}    {'  '.join(cells[kept:])}".rstrip())

    @contextmanager
    def progress(self, description: str, has_bar: bool = True) -> Iterator[Callable[[str, float], None]]:
        """A live line below whatever else is printed, on a terminal only. It takes a text and the share done."""
        if not self.console:
            yield lambda text, share: None
            return
        from rich import progress

        columns: list[Any] = [progress.SpinnerColumn(), progress.TextColumn("{task.description}", markup=False)]
        columns += [progress.BarColumn(), progress.TaskProgressColumn()] * has_bar + [progress.TimeElapsedColumn()]
        with progress.Progress(
            *columns, console=self.console, transient=True, redirect_stdout=False, redirect_stderr=False
        ) as live:
            task = live.add_task(description, total=1)
            yield lambda text, share: live.update(task, description=printable(text), completed=share)
