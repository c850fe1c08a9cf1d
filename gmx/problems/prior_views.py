"""The worst prior and its conditions, in words, tables and pictures."""

from collections.abc import Callable, Sequence

import numpy as np

from gmx.arrays import Array, product_grid
from gmx.display import Block, Curve, Data, Grid, Map, Panel, Text, bracket_text, distribution_grid, number
from gmx.space.axes import Axis, Space

NOT_ATTAINED = "No distribution attains this; the one shown comes as close as the bracket says."
NOT_EXHAUSTIVE = "The lower end rests on a search that has not ruled out every other valley of the risk."
ON_EDGE = "The conditions lie on the edge of the feasible set: a small change could make them infeasible."


def explain_prior(result: Data) -> list[Block]:
    prior = result["worst_prior"]
    blocks: list[Block] = [Text(NOT_EXHAUSTIVE, "note")] if result.get("exhaustive") is False else []
    blocks.append(distribution_grid("Worst prior", prior))
    if prior.get("attained") is False:
        blocks.append(Text(NOT_ATTAINED, "note"))
    if "conditions" in result:
        blocks += price_blocks(result["conditions"], "the worst-case risk")
    return blocks + [Text(ON_EDGE, "note")] * (result.get("interior") is False)


def price_blocks(conditions: Sequence[Data], quantity: str) -> list[Block]:
    rows = []
    for row in conditions:
        fixed = row["low"] == row["high"]
        stated = number(row["low"]) if fixed else f"[{number(row['low'])}, {number(row['high'])}]"
        binds = "no" if row["binds"] == "no" else "yes" if fixed else f"{row['binds']} end"
        rows.append([row["condition"], stated, number(row["value"]), binds, number(row["price"], 3)])
    return [
        Grid("Conditions", ["condition", "stated", "reached", "binds", "price"], rows),
        Text(f"A price is the change in {quantity} per unit that the binding value rises.", "note"),
    ]


def explain_gain(result: Data, other: str) -> list[Block]:
    if "gain" not in result:
        return []
    least, most = (bracket_text(result["gain"][side]) for side in ("min", "max"))
    return [Text(f"Gain over {other}, as the expected saving\n  at least  {least}\n  at most   {most}")]


def window(axis: Axis, values: Array, weights: Array, count: int, include: Sequence[float] = ()) -> Array:
    """Nodes over the part of an axis where the mass lies."""
    seen = np.append(values[weights > 2e-3 * weights.max()], include)
    margin = 0.35 * (np.ptp(seen) or abs(seen[0]) or 1.0)
    low, high = max(seen.min() - margin, axis.low), min(seen.max() + margin, axis.high)
    if axis.bounded and axis.high - axis.low < 3 * (high - low):
        low, high = axis.low, axis.high
    return np.unique(axis.snap(np.append(np.linspace(low, high, count), seen)))


def atoms_of(space: Space, distribution: Data) -> tuple[Array, Array]:
    points = np.array([distribution["points"][name] for name in space.names], float).T
    return space.free_part(points), np.array(distribution["weights"], float)


def risk_panel(
    space: Space,
    prior: Data,
    risk: Callable[[Array], Array],
    title: str,
    label: str = "risk",
    marks: str = "atoms (area: weight)",
    whole: bool = False,
) -> Panel:
    """A function of the free coordinates with the atoms on it; with three or more, a slice through the heaviest."""
    atoms, weights = atoms_of(space, prior)
    if not space.free:
        return Panel(title, "", label, [Curve(label, [0], risk(atoms), "dots")], ticks=[space.describe(atoms[0])])
    nodes = [
        window(
            axis, x, weights, 1500 if len(space.free) == 1 else 110, [axis.low, axis.high] * (whole and axis.bounded)
        )
        for axis, x in zip(space.free[:2], atoms.T)
    ]
    points = product_grid([*nodes, *atoms[weights.argmax(), 2:, None]])
    inside = space.holds(points)
    values = np.full(len(points), np.nan)
    values[inside] = risk(points[inside])
    seen = np.all([(x >= line[0]) & (x <= line[-1]) for x, line in zip(atoms.T, nodes)], axis=0)
    atoms, weights, names = atoms[seen], weights[seen], space.free_names
    legend = marks + (f"; {(~seen).sum()} beyond the edge" if not seen.all() else "")
    if len(nodes) == 1:
        curves = [Curve(label, nodes[0], values), Curve(legend, atoms[:, 0], risk(atoms), "dots", weights)]
        return Panel(title, names[0], label, curves)
    rest = ", ".join(f"{name} = {x:.4g}" for name, x in zip(names[2:], points[0, 2:]))
    title += f" (at {rest})" * bool(rest)
    surface = Map(label, nodes[0], nodes[1], values.reshape(len(nodes[0]), -1))
    return Panel(title, names[0], names[1], [Curve(legend, atoms[:, 0], atoms[:, 1], "dots", weights)], surface)
