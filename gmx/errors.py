"""The one error that bad input raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import NamedTuple


class Mark(NamedTuple):
    """A place in a file; lines and columns count from 1."""

    file: str
    line: int = 1
    column: int = 1

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"


class SpecError(ValueError):
    """Bad input. Prints as `file:line:column: cause. remedy`."""

    def __init__(self, message: str, mark: Mark | None = None) -> None:
        super().__init__(message, mark)
        self.message = message
        self.mark = mark

    def __str__(self) -> str:
        return f"{self.mark}: {self.message}" if self.mark else self.message

    def at(self, mark: Mark | None) -> SpecError:
        """The same error, placed at `mark` unless it already has a place."""
        return SpecError(self.message, self.mark or mark)


def suggestion(word: str, choices: Iterable[str], noun: str) -> str:
    """A sentence that names the nearest valid choice, and the others where they are few."""
    valid = list(choices)
    if not valid:
        return f"No {noun} are allowed here."
    by_lower_case = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(word.lower()[:80], by_lower_case, n=1, cutoff=0.4)
    guess = f"Did you mean '{by_lower_case[nearest[0]]}'? " if nearest else ""
    listing = ", ".join(valid[:20]) + (", ..." if len(valid) > 20 else "")
    return f"{guess}Valid {noun}: {listing}."


def quoted(text: str) -> str:
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"
