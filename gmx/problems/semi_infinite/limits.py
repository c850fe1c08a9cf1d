"""What makes a program infeasible or unbounded only in a limit, where no finite set of cuts shows it."""

from __future__ import annotations

import numpy as np

from gmx.arrays import Array
from gmx.driver import Answer
from gmx.errors import SpecError, quoted
from gmx.problems.semi_infinite.statement import Statement
from gmx.solvers.constraints import Constraints
from gmx.space.hulls import trimmed
from gmx.space.nodes import default_focus
from gmx.space.pits import approaches
from gmx.space.reach import breach_beyond


def hopeless_end(statement: Statement) -> Answer | None:
    """A linear constraint cannot be met if it asks for ever larger variables toward some place."""
    for index, constraint in enumerate(statement.constraints):
        space = constraint.space
        base = space.snap(np.array([default_focus(axis).centre for axis in space.free]))
        for approach in (
            approaches(-statement.shortfall(constraint), space, base, on_lattices=False) if not space.tests else ()
        ):
            for row in approach.falling(space):
                message = (
                    f"No values of the variables meet '{constraint.excess.text}': it asks ever more of them toward "
                    f"{approach.describe(space, row)}. Loosen it, or narrow the region."
                )
                toward = statement.address(index) | {"point": dict(zip(space.free_names, approach.points[row]))}
                return Answer({}, {"toward": toward}, status="infeasible", message=message)
    return None


def remote_breach(statement: Statement, x: Array) -> str:
    """Why a point that the search accepts is not feasible after all."""
    values = dict(zip(statement.variables.free_names, x.tolist()))
    for constraint in statement.constraints:
        if where := breach_beyond(constraint.space.reduce(constraint.excess.node), constraint.space, values):
            return f"The best point that was found breaks {quoted(constraint.excess.text)} {where}"
    return ""


def _is_feasible(constraints: Constraints, x: Array) -> bool:
    try:
        none = constraints.box_cuts[:0]
        is_met = constraints.violations(x, 0.0, False, none, np.empty(0)).ceiling <= 0
        return is_met and not constraints.breaks_by_rounding(x, none)
    except SpecError:  # a constraint is undefined there
        return False


def feasible_pit(statement: Statement, constraints: Constraints, best: Array) -> str:
    """Why the objective has no bound, if it falls for ever toward a feasible point."""
    space = trimmed(statement.variables, [each.excess.node for each in statement.constraints])
    for approach in approaches(statement.objective.node, space, best):
        for row in approach.falling(space):
            if _is_feasible(constraints, approach.points[row]):
                return (
                    f"The objective improves without end toward {approach.describe(space, row)}. "
                    "Narrow the ranges, or add a constraint."
                )
    return ""
