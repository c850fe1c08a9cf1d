"""Panels drawn with matplotlib."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterable, Sequence
from fractions import Fraction
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from gmx.display import Curve, Data, Map, Panel, bracket_text
from gmx.errors import SpecError
from gmx.report.files import check_writable, whole_file
from gmx.report.screen import printable, shortened
from gmx.result import Bracket

FORMATS = (".png", ".svg", ".pdf")
COLOURS = ("#1f5fa8", "#d1495b", "#2a9d8f", "#e9a13b", "#7b5ea7", "#5c677d", "#8c564b", "#17becf")
STYLE = {
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "axes.formatter.limits": (-4, 6),
    "svg.hashsalt": "gmx",
}


def check_plottable(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise SpecError(f"{path}: a picture's name must end in {', '.join(FORMATS)}.")
    if find_spec("matplotlib") is None:
        raise SpecError("--plot needs the extra [plot]. Add it with: pip install matplotlib")
    check_writable(path)


def levels_panel(result: Data) -> list[Panel]:
    curves = []
    for sense in dict.fromkeys(row.get("sense") for row in result["levels"]):
        ends = {row["level"]: Bracket.from_dict(row).finest for row in result["levels"] if row.get("sense") == sense}
        gaps = {level: float(high - low) for level, (low, high) in ends.items() if 0 < high - low < np.inf}
        if len(gaps) > 1:
            curves.append(Curve(sense or "", list(gaps), list(gaps.values())))
    return [Panel("The bracket closing", "level", "upper - lower", curves, log_y=True)] if curves else []


def result_title(result: Data) -> str:
    brackets = [f"{name} {bracket_text(result[name], 10)}" for name in ("value", "min", "max") if name in result]
    return f"{result.get('title', result['problem'])}: {', '.join(brackets) or result['status']}"


def _as_number(value: Any) -> float | None:
    try:
        return float(Fraction(str(value).removesuffix("%"))) / (100 if str(value).endswith("%") else 1)
    except (ValueError, ArithmeticError):
        return None


def sweep_panels(rows: Iterable[dict[str, Any]], swept: Sequence[str]) -> list[Panel]:
    """Each bracket's middle against the last swept path; the other paths, and the files, tell the curves apart."""
    across, others = (swept[-1], ["file", *swept[:-1]]) if swept else ("file", [])
    names = {"": "value", "min.": "min", "max.": "max", "gain.min.": "least gain", "gain.max.": "greatest gain"}
    choices = ("solution.n", "solution.n_doses", "solution.spacing")
    kept = [{key: row[key] for key in row if not key.startswith("solution.") or key in choices} for row in rows]
    others = [name for name in others if len({str(row.get(name)) for row in kept}) > 1]
    numeric = bool(swept) and all(_as_number(row.get(across)) is not None for row in kept)
    ticks = [] if numeric else list(dict.fromkeys(str(row.get(across)) for row in kept))
    series: dict[tuple[str, str], dict[str, list[tuple[float, float]]]] = {}
    groups = [", ".join(f"{name} = {row.get(name)}" for name in others) for row in kept]
    for row, group in zip(kept, groups):
        x: Any = _as_number(row[across]) if numeric else ticks.index(str(row.get(across)))
        middles = {
            n: (float(row[p + "lower"]) + float(row[p + "upper"])) / 2 for p, n in names.items() if p + "lower" in row
        }
        for name, y in middles.items():
            if len(middles) > 1 and len(set(groups)) <= 3:  # several brackets each: a panel for each group
                title, label = group, name
            else:
                title, label = "", ", ".join(filter(None, [name * (len(middles) > 1), group]))
            series.setdefault(("value", title), {}).setdefault(label, []).append((x, y))
        for key in filter(row.__contains__, choices):
            series.setdefault((key.removeprefix("solution."), ""), {}).setdefault(group, []).append((x, row[key]))
    style: Any = "line" if numeric else "dots"
    return [
        Panel(
            title,
            across,
            name,
            [Curve(label, sorted(x for x, _ in xy), [y for _, y in sorted(xy)], style) for label, xy in curves.items()],
            ticks=ticks,
        )
        for (name, title), curves in sorted(series.items(), key=lambda entry: entry[0][0] != "value")
    ]


def draw(path: Path, title: str, panels: Sequence[Panel]) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a letter that the font lacks
        figure = Figure(figsize=(4.9 * max(len(panels), 1), 4.6), layout="constrained")
        figure.suptitle(textwrap.fill(printable(title), 48 * max(len(panels), 1), max_lines=2), fontsize=12)
        for index, panel in enumerate(panels):
            _draw_panel(figure.add_subplot(1, len(panels), index + 1), panel)
        with whole_file(path, binary=True) as stream:
            figure.savefig(stream, format=path.suffix[1:].lower(), dpi=110)


def _label(text: str) -> str:
    return shortened(printable(text), 50)


def _draw_panel(axes: Any, panel: Panel) -> None:
    axes.set(title=_label(panel.title), xlabel=_label(panel.x_label), ylabel=_label(panel.y_label))
    if panel.map:
        _draw_map(axes, panel.map)
    for index, curve in enumerate(panel.curves):
        _draw_curve(axes, curve, COLOURS[(index + bool(panel.map)) % len(COLOURS)])
    if panel.log_y:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:.0e}")
        axes.yaxis.set_minor_formatter("")
        axes.xaxis.get_major_locator().set_params(integer=True)
    if 0 < len(panel.ticks) <= 40:
        slant = {"rotation": 45, "ha": "right"} if sum(map(len, panel.ticks)) > 40 else {}
        axes.set_xticks(range(len(panel.ticks)), [shortened(printable(tick), 24) for tick in panel.ticks], **slant)
    if any(curve.label for curve in panel.curves):
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "ncols": 2, "frameon": False}
        for handle in axes.legend(**({} if panel.ticks else below)).legend_handles:
            getattr(handle, "set_sizes", len)([40])


def _draw_map(axes: Any, surface: Map) -> None:
    from matplotlib.ticker import MaxNLocator

    values = np.ma.masked_invalid(surface.values.T)
    if min(values.shape) > 1 and values.count():
        top = np.abs(values).max() or 1.0
        levels = np.linspace(-top, top, 22) if surface.signed else 16
        filled = axes.contourf(
            surface.x, surface.y, values, levels=levels, cmap="RdBu_r" if surface.signed else "YlGnBu"
        )
        axes.figure.colorbar(filled, ax=axes, label=_label(surface.label), format="{x:.3g}", ticks=MaxNLocator(7))


def _draw_curve(axes: Any, curve: Curve, colour: str) -> None:
    x, y, look = (
        np.asarray(curve.x, float),
        np.asarray(curve.y, float),
        {"color": colour, "label": _label(curve.label)},
    )
    if curve.style == "dots":
        sizes = 30 if curve.sizes is None else 14 + 220 * np.asarray(curve.sizes, float)
        axes.scatter(x, y, sizes, edgecolors="white", linewidths=0.7, zorder=5, clip_on=False, **look)
    elif curve.style == "stems":
        axes.vlines(x, 0, y, linewidth=2.5, **look)
        axes.plot(x, y, "o", color=colour)
    elif curve.style == "ranges":
        axes.vlines(x, y, np.asarray(curve.sizes, float), linewidth=min(9, 250 / len(x)), alpha=0.45, **look)
    else:
        dashes = {"linestyle": "--", "linewidth": 1.1} if curve.style == "dashed" else {"linewidth": 1.7}
        axes.plot(x, y, marker="." if 2 < len(x) <= 60 else None, **dashes, **look)
