"""The table of levels as they come, and the answer."""

from __future__ import annotations

from typing import Any

from gmx.display import MOST_ROWS, Block, Data, Grid, Text, bracket_text, ends_text, gap_text, plural
from gmx.problems import part
from gmx.report.screen import Screen, aligned, shortened
from gmx.result import Bracket

GUARANTEES = {
    "exact": "exact, in rational arithmetic",
    "proved": "proved in ball arithmetic",
    "searched": "by a global search in floating point",
}


class LevelTable:
    """Prints a line for each level. The first level of each sense decides the columns."""

    def __init__(self, screen: Screen) -> None:
        self.screen = screen
        self.widths: dict[str, int] = {}

    def __call__(self, level: dict[str, Any]) -> None:
        bracket, gap = Bracket.from_dict(level), " " if self.screen.width < 96 else "  "
        lower, upper = ends_text(bracket, 9 if "best" in level and self.screen.width < 96 else 22)
        cells = {
            "sense": level.get("sense"),
            "level": level["level"],
            "points": level["points"],
            "rules": level.get("rules"),
        }
        cells |= {"lower": lower, "upper": upper, "gap": gap_text(bracket), "best": level.get("best")}
        cells |= {"time": f"{level['seconds']:.2f}s"}
        if not self.widths:
            digits = 13 if "best" in level else max(18, len(lower), len(upper))
            least = {"points": 6, "lower": digits, "upper": digits, "gap": 7, "time": 6, "best": 0}
            self.widths = {name: least.get(name, 5) for name, cell in cells.items() if cell is not None}
            if "best" in self.widths:
                used = sum(self.widths.values()) + len(gap) * len(self.widths)
                self.widths["best"] = min(max(self.screen.width - used, 8), 30)
            self._print({name: name for name in cells}, gap, "header")
        self._print(cells, gap)

    def _print(self, cells: dict[str, Any], gap: str, style: str = "") -> None:
        texts = {name: "" if cells[name] is None else str(cells[name]) for name in self.widths}
        if "best" in texts:
            texts["best"] = shortened(texts["best"], self.widths["best"])
        self.screen.line(
            aligned(list(texts.values()), list(self.widths.values()), [n != "best" for n in texts], gap), style
        )


def print_answer(screen: Screen, result: Data) -> None:
    blocks: list[Block] = [Text(result["title"], "headline")] if "title" in result else []
    if result["status"] != "solved":
        blocks.append(Text(f"{result['status'].capitalize()}. {result['message']}", "warning"))
    if "solution" in result and result["status"] not in ("infeasible", "unbounded"):
        blocks += part(result["problem"], "answer").explain(result)
    elif result["status"] in ("limit", "stalled"):
        blocks += [Text(f"{name}: {bracket_text(result[name])}") for name in ("value", "min", "max") if name in result]
    if result.get("proof", {}).get("outcome", "proved") != "proved":
        blocks.append(Text(f"Not proved. {result['proof']['reason']}", "warning"))
    blocks.append(Text(_footer(result), "note"))
    for index, block in enumerate(blocks):
        follows_closely = isinstance(block, Text) and block.style == "note" and index < len(blocks) - 1
        if index and not follows_closely and not (isinstance(block, Grid) and not block.title):
            screen.line()
        _print_block(screen, block)


def _footer(result: Data) -> str:
    effort = f"{result['seconds']:.2f} s" + (
        f" and {plural(len(result['levels']), 'level')}" if result["levels"] else ""
    )
    verb = "Solved in" if result["status"] == "solved" else "Stopped after"
    return f"{verb} {effort}, {GUARANTEES[result['guarantee']]}."


def _print_block(screen: Screen, block: Block) -> None:
    if isinstance(block, Text):
        (screen.line if block.style == "code" else screen.paragraph)(block.text, block.style)
        return
    if block.title:
        screen.paragraph(block.title)
    screen.table(block.columns, lambda: block.rows[:MOST_ROWS])
    if len(block.rows) > MOST_ROWS:
        screen.line(f"  ... and {len(block.rows) - MOST_ROWS:,} more; --json has them all.", "note")
