"""A nominal distribution in words and pictures."""

from typing import Any

from gmx.display import Block, Curve, Data, Grid, Panel, Text, bracket_text, number, plural
from gmx.problems.nominal.statement import Statement

EXPECTED = ("solution.probabilities",)
MOST_DRAWN = 300


def summary(result: Data) -> str:
    return number(result["solution"]["probabilities"][:12], 3)


def explain(result: Data) -> list[Block]:
    solution = result["solution"]
    exact = solution.get("exact", [])
    columns: dict[str, Any] = {
        "outcome": solution["outcomes"],
        "probability": map(number, solution["probabilities"][:1000]),
    }
    columns |= {"exactly": exact} if exact and all(text and len(text) <= 21 for text in exact) else {}
    is_unique = all(low == high for low, high in solution["ranges"])
    columns |= {} if is_unique else {"optimal range": (f"[{number(pair)}]" for pair in solution["ranges"])}
    if is_unique:
        which = "No other distribution does as well."
    elif solution["selected"] == "centroid":
        count = solution.get("n_vertices", 0)
        which = f"This is the centroid of the optimal set's {f'{count:,} ' * (0 < count < 10**15)}vertices."
    else:
        which = solution.get("note", "This optimal point takes the same share of each optimal range.")
    rows = list(zip(*columns.values()))
    return [
        Text(f"Use these probabilities for the {plural(len(solution['outcomes']), 'outcome')}.", "headline"),
        Grid("", list(columns), rows + [()] * (len(solution["outcomes"]) - len(rows))),
        Text(which, "warning" if "note" in solution else "note"),
        Text(f"Worst-case error: {bracket_text(result['value'])}", "headline"),
    ]


def picture(result: Data, statement: Statement) -> list[Panel]:
    solution, shown = result["solution"], slice(MOST_DRAWN)
    places = range(len(statement.names[shown]))
    least, most = zip(*solution["ranges"][shown])
    curves = [
        Curve(
            "bounds",
            places,
            list(map(float, statement.lows[shown])),
            "ranges",
            list(map(float, statement.highs[shown])),
        ),
        Curve("chosen", places, solution["probabilities"][shown], "dots"),
        Curve("optimal range", places, least, "ranges", most),
    ]
    return [Panel("The bounds and the chosen probabilities", "", "probability", curves, ticks=statement.names[shown])]
