"""The cuts that hold an answer up, in the user's terms."""

from __future__ import annotations

import math
from typing import Any

from gmx.arrays import Array
from gmx.formula.numeric import to_float
from gmx.formula.tree import substitute
from gmx.problems.semi_infinite.statement import Statement
from gmx.solvers.constraints import Constraints


def described(
    statement: Statement, constraints: Constraints, x: Array, cuts: Array, weights: Array
) -> list[dict[str, Any]]:
    """Cuts in the user's terms: a constraint's number with a point, or an end of a variable's range."""
    found, names = [], statement.variables.free_names
    for cut, weight in zip(cuts, weights / constraints.table(x, cuts)[1]):
        index, side = divmod(int(cut[0]) - len(statement.constraints), 2)
        if index >= 0:
            found.append(
                {"variable": statement.variables.free_names[index], "end": ("low", "high")[side], "multiplier": weight}
            )
        else:
            space = statement.constraints[int(cut[0])].space
            point = (
                dict(zip(space.names, space.full(cut[None, 1 : 1 + len(space.free)])[0].tolist())) if space.axes else {}
            )
            divisor = substitute(constraints.indexed[int(cut[0])].divisor, point | dict(zip(names, x.tolist())))
            weight /= max(to_float(divisor), 1e-200)
            found.append({"constraint": int(cut[0]), "point": point, "multiplier": weight})
    return found


def merged(statement: Statement, cuts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The binding constraints, with points that lie close together as one."""
    rows: list[dict[str, Any]] = []
    for cut in sorted(
        (cut for cut in cuts if "point" in cut), key=lambda cut: (cut["constraint"], *cut["point"].values())
    ):
        constraint = statement.constraints[cut["constraint"]]
        reach = {
            a.name: 0.01 * min(a.high - a.low, 1 + abs(cut["point"][a.name])) * a.continuous
            for a in map(constraint.space.axis, cut["point"])
        }
        same = (
            row for row in rows if row["constraint"] == constraint.excess.text and row["point"].keys() == reach.keys()
        )
        if row := next(
            (r for r in same if all(abs(r["point"][n] - x) <= reach[n] for n, x in cut["point"].items())), None
        ):
            row["multiplier"] += cut["multiplier"]
            row["point"] = {
                n: x + (cut["point"][n] - x) * cut["multiplier"] / row["multiplier"] for n, x in row["point"].items()
            }
        else:
            rows.append(cut | {"constraint": constraint.excess.text})
    return rows


def conflict(statement: Statement, cuts: list[dict[str, Any]], is_linear: bool) -> str:
    if not is_linear or not cuts:
        return "A global search found no values that meet the constraints. Loosen them, or widen the ranges."
    parts = []
    for cut in (cut for cut in cuts if "variable" in cut):
        name, end = cut["variable"], cut["end"]
        is_real = math.isfinite(getattr(statement.variables.axis(name), end))
        parts.append(f"the {end} end of {name}" if is_real else f"a moderate size of {name}")
    for row in merged(statement, cuts):
        at = ", ".join(f"{name} = {x:.6g}" for name, x in row["point"].items())
        parts.append(f"'{row['constraint']}'" + f" at {at}" * bool(at))
    listed = "; ".join(parts[:8] + ["..."] * (len(parts) > 8))
    return f"No values of the variables meet these together: {listed}. Loosen one."
