"""Programs with discrete variables: by a list of their values where that is short, and else by branch and bound."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from gmx.formula.intervals import enclose
from gmx.formula.tree import Node
from gmx.solvers.cuts import Solution
from gmx.solvers.steps import Step
from gmx.space.axes import Axis, Space

if TYPE_CHECKING:
    from gmx.problems.semi_infinite.solve import Solver

MOST_LISTED, WINDOW = 2_000_000, 100_000


def discrete_steps(solver: Solver) -> Iterator[Step[Solution]]:
    """Where the values are too many to list, the best may still lie in a window near 0: most costs rise."""
    space, objective = solver.statement.variables, solver.statement.objective.node
    if not solver.is_linear and space.size <= MOST_LISTED:
        yield from solver.steps(space.low, space.high, space)
        return
    if not solver.is_linear and len(space.free) <= 6 and not any(axis.continuous for axis in space.free):
        window = Space(tuple(_near_zero(axis, WINDOW ** (1 / len(space.free))) for axis in space.free))
        step = _finished(solver, solver.steps(window.low, window.high, window))
        if step.upper < math.inf and step.lower <= _least_outside(objective, space, window):
            yield step
            return
    yield from _branching(solver)


def _branching(solver: Solver) -> Iterator[Step[Solution]]:
    """With discrete variables: branch and bound, lowest bound first, on programs solved whole."""
    space, goal, order = solver.statement.variables, solver.run.goal, count()
    boxes = [(-math.inf, next(order), space.low, space.high)]
    best, closed = Step(math.inf, math.inf, 0, Solution(None, None, "infeasible")), math.inf
    endless: Step[Solution] | None = None
    while boxes:
        _, _, low, high = heapq.heappop(boxes)
        step = _finished(solver, solver.steps(low, high))
        x, is_stalled = step.state.x, step.state.x is None and step.lower < math.inf
        x = np.clip(step.state.relaxed.x if step.state.relaxed else 0.0, low, high) if is_stalled else x
        is_open = np.array([not axis.continuous for axis in space.free]) & (low < high)
        misses = np.zeros(0) if x is None else is_open * (1e-12 + np.abs(space.snap(x) - x))
        if step.state.verdict == "unbounded":  # and so is the program, if any whole point is feasible
            endless, step = step, replace(step, upper=math.inf if misses.any() else -math.inf)
        if x is not None and misses.any() and step.lower < best.upper:
            index = int(misses.argmax())
            for ends in _split(space.free[index], x[index], low[index], high[index]):
                child = low.copy(), high.copy()
                child[0][index], child[1][index] = ends
                heapq.heappush(boxes, (float(step.lower), next(order), *child))
        else:
            closed = min(closed, float(step.lower))
            best = step if x is not None and not misses.any() and step.upper < best.upper else best
            if closed < math.inf == best.upper:  # a box that did not close may hold a feasible point
                best = replace(best, state=Solution(None, None))
        if endless and best.upper < math.inf:
            yield endless
            return
        lower = min(closed, boxes[0][0] if boxes else math.inf, best.upper)
        if best.upper < math.inf or not boxes:
            yield replace(best, lower=lower, points=step.points, confirm=None, state=replace(best.state, relaxed=None))
        goal.check_time()


def _finished(solver: Solver, steps: Iterator[Step[Solution]]) -> Step[Solution]:
    for step in steps:
        step = step.confirm() if step.confirm and solver.run.goal.met(step) else step
        if solver.run.goal.met(step):
            break
    return step


def _near_zero(axis: Axis, count: float) -> Axis:
    if axis.size <= count or axis.values:
        return axis
    centre, reach = float(axis.snap(np.zeros(1))[0]), count * axis.spacing
    return replace(axis, ends=(axis.exact(centre - reach / 2), axis.exact(centre + reach / 2)))


def _least_outside(objective: Node, space: Space, window: Space) -> float:
    slabs = (
        space.ranges | {axis.name: ends}
        for axis, inner in zip(space.free, window.free)
        for ends in ((axis.low, inner.low - axis.spacing), (inner.high + axis.spacing, axis.high))
        if ends[0] <= ends[1] and inner is not axis
    )
    return min((float(np.nan_to_num(enclose(objective, slab)[0], nan=-np.inf)) for slab in slabs), default=math.inf)


def _split(axis: Axis, x: float, low: float, high: float) -> list[tuple[float, float]]:
    """The nearest value of a discrete axis alone, and what lies on each side of it."""
    nearest = float(axis.snap(np.array(x)))
    others = axis.points() if axis.values else axis.snap(nearest + axis.spacing * np.array([-1.0, 1.0]))
    parts = [
        (low, others[others < nearest].max(initial=-np.inf)),
        (nearest, nearest),
        (others[others > nearest].min(initial=np.inf), high),
    ]
    return [(a, b) for a, b in parts if a <= b and a < np.inf and b > -np.inf]
