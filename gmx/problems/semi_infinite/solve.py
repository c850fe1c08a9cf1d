"""Semi-infinite programs: sections 2 and 3 of Reemtsen (1991)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from gmx.arrays import Array
from gmx.driver import Answer, Run
from gmx.errors import SpecError
from gmx.formula.calculus import affine_parts, divisors, has_kinks
from gmx.formula.numeric import to_float
from gmx.formula.polynomial import as_fraction
from gmx.formula.tree import Node, substitute
from gmx.problems.semi_infinite.active import conflict, described, merged
from gmx.problems.semi_infinite.discrete import discrete_steps
from gmx.problems.semi_infinite.limits import feasible_pit, hopeless_end, remote_breach
from gmx.problems.semi_infinite.statement import Statement
from gmx.result import Bracket
from gmx.solvers.constraints import Constraints
from gmx.solvers.cuts import Solution
from gmx.solvers.indexed import Indexed
from gmx.solvers.linear_programs import Linear, LinearLoop
from gmx.solvers.lp import LPFailure
from gmx.solvers.steps import Abandoned, Step
from gmx.space.axes import Space
from gmx.space.grids import nested_grids
from gmx.space.hulls import trimmed
from gmx.space.mesh import Mesh
from gmx.space.nodes import linear_zero
from gmx.space.poles import singular_arguments
from gmx.space.shears import sheared_region

MOST_EXACT = 16  # variables for which rationals are quick
PATIENCE = 15  # levels
UNBOUNDED = (
    "The objective improves without end on points that meet every constraint. Bound the variables, or add a constraint."
)


class Solver:
    def __init__(self, statement: Statement, run: Run) -> None:
        self.statement, self.run, self.is_linear = statement, run, statement.is_linear
        self.names = statement.variables.free_names
        excesses = [c.excess.node for c in statement.constraints]
        self.indexed = [
            Indexed(c.excess, c.space, statement.variables, self.is_linear, run.witnesses, excesses)
            for c in statement.constraints
        ]
        self.loop: Any = None
        self.is_exhaustive = True  # on every box of the discrete variables so far

    def constraints(self, low: Array, high: Array) -> Constraints:
        start = np.clip(0.0 if self.is_linear else self._ordinary_point, low, high)
        return Constraints(self.indexed, [c.is_equality for c in self.statement.constraints], low, high, start)

    @cached_property
    def _ordinary_point(self) -> Array:
        """Within the bounds that are written as constraints, since the others may be undefined outside them."""
        x = np.full(len(self.names), 0.7)
        for node in (each.node for each in self.indexed):
            for index, name in enumerate(self.names):
                if node.names == {name} and (bound := linear_zero(node, name)):
                    x[index] = to_float(bound) if to_float(substitute(node, {name: x[index]})) > 0 else x[index]
        return x

    def steps(self, low: Array, high: Array) -> Iterator[Step[Solution]]:
        """The program with its variables in this box, all continuous."""
        statement, constraints = self.statement, self.constraints(low, high)
        if self.is_linear:
            slopes, rest = affine_parts(statement.objective.node, self.names)
            if not np.isfinite(numbers := np.array([to_float(node) for node in (*slopes, rest)])).all():
                raise SpecError(
                    "the objective has a coefficient that is not finite. Correct it.", statement.objective.mark
                )
            self.loop = LinearLoop(Linear(constraints, numbers[:-1], numbers[-1]), self.run.goal)
        else:
            from gmx.solvers.nonlinear_programs import NonlinearLoop
            from gmx.solvers.nonlinear_search import Nonlinear

            program = Nonlinear(constraints, statement.objective.node, statement.variables)
            is_kinked = has_kinks([statement.objective.node, *(each.node for each in self.indexed)], self.names)
            self.loop = NonlinearLoop(program, constraints, self.run.goal, is_kinked)
        steps = self.loop.on_grids(self._grids(), statement.grid) if statement.grid else self.loop.steps()
        # An identity on a whole region holds only to rounding, which rationals would not forgive.
        has_identity = any(c.is_equality and c.space.free for c in statement.constraints)
        is_exact = self.is_linear and len(slopes) <= MOST_EXACT and not has_identity
        return self._then_exactly(steps, slopes) if is_exact else steps

    def _then_exactly(self, steps: Iterator[Step[Solution]], slopes: list[Node]) -> Iterator[Step[Solution]]:
        """Doubles find the cuts. Rationals have the last word on the lower end, and go on where doubles stall."""
        from gmx.solvers.exact_programs import ExactLoop

        gaps, note = list[float](), ""
        with suppress(LPFailure):
            for step in steps:
                note = step.note
                if self.run.goal.met(step):
                    break
                yield step
                gaps.append(float(step.upper - step.lower))
                if len(gaps) > PATIENCE and not gaps[-1] < 0.9 * gaps[-PATIENCE] and not self.statement.grid:
                    break
        self.loop.withdraw()
        self.loop = ExactLoop(self.loop, list(map(as_fraction, slopes)))
        yield from self.loop.steps(note)

    def _grids(self) -> Iterator[list[Mesh]]:
        assert self.statement.grid is not None
        settings = self.statement.grid
        latest: list[Any] = [None] * len(self.indexed)
        for grids in zip_longest(
            *(nested_grids(each.space, settings.first_grid, settings.refinement, 70_000) for each in self.indexed)
        ):
            latest = [new or old for new, old in zip(grids, latest)]
            yield latest


def _clear_of_poles(statement: Statement) -> Space:
    """The variables' box. Descents leap over a pole, so a bound that keeps a variable on one side of it is an end."""
    excesses, space = [each.excess.node for each in statement.constraints], statement.variables
    below = divisors([statement.objective.node, *excesses])
    names = {name for inner in singular_arguments([1 / each for each in below], space) for name in inner.names}
    return trimmed(space, [excess for excess in excesses if excess.names <= names])


def solve(statement: Statement, run: Run) -> Answer:
    linear, statement = {"linear": statement.is_linear}, statement.split
    sheared = [replace(each, space=sheared_region(each.space, [each.excess.node])) for each in statement.constraints]
    statement = replace(statement, constraints=sheared)
    solver, space = Solver(statement, run), statement.variables
    is_continuous = all(axis.continuous for axis in space.free)
    if solver.is_linear and (hopeless := hopeless_end(statement)):
        return replace(hopeless, fields=linear)
    box = _clear_of_poles(statement)
    outcome = run.follow(
        solver.steps(box.low, box.high) if is_continuous else discrete_steps(solver), negated=statement.sign < 0
    )
    if outcome.step is None:
        raise Abandoned("no first bracket was reached")
    state, constraints = outcome.step.state, solver.loop.constraints
    fields: dict[str, Any] = {"value": outcome.bracket} | linear
    step, cuts, evidence = outcome.step, [], {}
    if not solver.is_linear and not state.verdict:
        lower, notes = float(step.lower), {"exhaustive": solver.is_exhaustive}
        if is_continuous:
            lower, notes = solver.loop.upheld(lower, float(step.upper), run.status == "solved")
        fields |= notes
        if lower < step.lower:
            fields["value"] = Bracket.around(*sorted(statement.sign * end for end in (lower, step.upper)))
            run.withdraw(fields["value"])
    if state.relaxed is not None:
        cuts = described(statement, constraints, state.relaxed.x, state.relaxed.cuts, state.relaxed.weights)
        x, proving = state.relaxed.x, solver.loop.certificate(state.relaxed) if solver.is_linear else None
        evidence["cuts"] = [
            cut | statement.address(cut["constraint"]) if "constraint" in cut else cut
            for cut in (described(statement, constraints, x, *proving) if proving else cuts)
        ]
    if state.x is not None and (breach := remote_breach(statement, state.x)):
        ends = (fields["value"].lower, math.inf) if statement.sign > 0 else (-math.inf, fields["value"].upper)
        run.disown(bracket := Bracket(*ends), breach)
        return Answer({"value": bracket} | linear, evidence)
    if state.verdict == "unbounded":
        return Answer(fields, status="unbounded", message=UNBOUNDED)
    if not solver.is_linear and state.x is not None and (pit := feasible_pit(statement, constraints, state.x)):
        run.retract(endless := Bracket(-statement.sign * math.inf, -statement.sign * math.inf))
        return Answer(fields | {"value": endless}, status="unbounded", message=pit)
    if state.verdict == "infeasible":
        return Answer(linear, evidence, status="infeasible", message=conflict(statement, cuts, solver.is_linear))
    if state.x is not None:
        values = zip(space.axes, space.full(state.x[None])[0].tolist())
        variables = {axis.name: int(x) if not axis.continuous and x % 1 == 0 else x for axis, x in values}
        fields["solution"] = {"variables": variables, "active": merged(statement, cuts)}
    return Answer(fields, evidence)
