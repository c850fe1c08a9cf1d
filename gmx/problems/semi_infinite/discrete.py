"""Programs with discrete variables: by a list of their values where that is short, and else by branch and bound."""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from gmx.arrays import Array
from gmx.formula.intervals import enclose
from gmx.formula.tree import Node
from gmx.problems.semi_infinite.strict import breaks_strictly
from gmx.solvers.cuts import Solution
from gmx.solvers.starts import VAST
from gmx.solvers.steps import Step
from gmx.space.axes import Axis, Space

if TYPE_CHECKING:
    from gmx.problems.semi_infinite.solve import Solver

MOST_LISTED = 2_000_000
MOST_IF_LINEAR = 5_000  # beyond this, relaxations are quicker
DIVE = 40  # boxes
AS_GOOD_AS_WHOLE = 1e11
WINDOWS = (20_000, MOST_LISTED)


def discrete_steps(solver: Solver) -> Iterator[Step[Solution]]:
    """Where the values are too many to list, the best may still lie in a window near 0: most costs rise."""
    space, objective = solver.statement.variables, solver.statement.objective.node
    if space.size <= (MOST_IF_LINEAR if solver.is_linear else MOST_LISTED):
        yield from _listed(solver, space)
        return
    is_listable = not solver.is_linear and len(space.free) <= 6 and not any(axis.continuous for axis in space.free)
    for size in WINDOWS if is_listable else ():
        window = Space(tuple(_near_zero(axis, size ** (1 / len(space.free))) for axis in space.free))
        step = _finished(solver, _listed(solver, window))
        if step.upper < math.inf and step.lower <= _least_outside(objective, space, window):
            yield step
            return
    yield from _branching(solver)


def _listed(solver: Solver, space: Space) -> Iterator[Step[Solution]]:
    from gmx.solvers.listed_programs import ListedLoop
    from gmx.solvers.nonlinear_search import Nonlinear

    constraints = solver.constraints(space.low, space.high)
    program = Nonlinear(constraints, solver.statement.objective.node, space)
    solver.loop = ListedLoop(program, constraints, solver.run.goal, partial(breaks_strictly, solver.statement))
    return solver.loop.steps()


def _branching(solver: Solver) -> Iterator[Step[Solution]]:
    """Branch and bound on programs solved whole: the lowest bound first, after a dive for a first feasible point."""
    space, goal, order = solver.statement.variables, solver.run.goal, count()
    boxes = [(-math.inf, next(order), space.low, space.high)]
    best, closed = Step(math.inf, math.inf, 0, Solution(None, None, "infeasible")), math.inf
    endless: Step[Solution] | None = None
    while boxes:
        newest = max(range(len(boxes)), key=lambda row: boxes[row][1])
        bound, _, low, high = boxes.pop(newest if best.upper == math.inf and boxes[newest][1] < DIVE else 0)
        step = _on_box(solver, low, high, best.upper - 0.3 * goal.allowed(best.upper, best.upper))
        x, is_stalled = step.state.x, step.state.x is None and step.lower < math.inf and not step.state.verdict
        x = np.clip(step.state.relaxed.x if step.state.relaxed else 0.0, low, high) if is_stalled else x
        is_open = np.array([not axis.continuous for axis in space.free]) & (low < high)
        misses = np.zeros(0) if x is None else is_open * (1e-12 + np.abs(space.snap(x) - x))
        if x is not None and not misses.any() and not is_stalled and breaks_strictly(solver.statement, x):
            x, step = None, replace(step, lower=math.inf, state=Solution(None, None))
        if step.state.verdict == "unbounded":
            # A linear program is then unbounded if any whole point is feasible. Another may be so only between them.
            is_whole = x is not None and bool((np.abs(x[is_open]) > AS_GOOD_AS_WHOLE).all())
            endless = step if solver.is_linear or is_whole else endless
            step = replace(step, upper=math.inf if misses.any() else -math.inf)
            if solver.is_linear and misses.any():
                x = _moderate_point(solver, low, high)
                misses = np.zeros(0) if x is None else is_open * (1e-12 + np.abs(space.snap(x) - x))
        if x is not None and misses.any() and step.lower < best.upper:
            index = int(misses.argmax())
            for ends in _split(space.free[index], x[index], low[index], high[index]):
                child = low.copy(), high.copy()
                child[0][index], child[1][index] = ends
                insort(boxes, (max(float(step.lower), bound), next(order), *child))
        else:
            closed = min(closed, max(float(step.lower), bound))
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


def _on_box(solver: Solver, low: Array, high: Array, cutoff: float) -> Step[Solution]:
    """The relaxation's bracket, or just the cutoff as a lower end where intervals show that much."""
    if (low == high).all():
        return _finished(solver, _listed(solver, _only(solver.statement.variables, low)))
    if solver.is_linear:
        return _finished(solver, solver.steps(low, high))
    from gmx.solvers.nonlinear_search import NonlinearSearch

    if isinstance(solver.loop, NonlinearSearch) and solver.loop.rules_out(low, high, cutoff):
        return Step(cutoff, math.inf, solver.loop.count, Solution(None, None, "infeasible"))
    step = _finished(solver, solver.steps(low, high))
    if step.state.verdict == "unbounded":
        return step
    lower, notes = solver.loop.upheld(
        claim := min(float(step.lower), VAST), float(step.upper), solver.run.goal.met(step)
    )
    solver.is_exhaustive &= notes.get("exhaustive", True)
    return replace(step, lower=lower) if lower < claim else step


def _finished(solver: Solver, steps: Iterator[Step[Solution]]) -> Step[Solution]:
    for step in steps:
        step = step.confirm() if step.confirm and solver.run.goal.met(step) else step
        if solver.run.goal.met(step):
            break
    return step


def _moderate_point(solver: Solver, low: Array, high: Array) -> Array | None:
    """Far out every double is whole, so a whole point that is feasible must be sought nearer in."""
    reaches = [reach for reach in (1e3, 1e7) if (np.abs(np.clip(0, low, high)) <= reach).all()]
    boxes = ((np.maximum(low, -reach), np.minimum(high, reach)) for reach in reaches)
    return next((x for box in boxes if (x := _finished(solver, solver.steps(*box)).state.x) is not None), None)


def _only(space: Space, x: Array) -> Space:
    """A relaxation can stall on a box without room, where a list of one needs none."""
    return Space(tuple(Axis(axis.name, axis.ends, values=(axis.exact(at),) * 2) for axis, at in zip(space.free, x)))


def _near_zero(axis: Axis, count: float) -> Axis:
    if axis.size <= count or axis.values:
        return axis
    width = count * axis.spacing
    low = max(min(-width / 2, axis.high - width), axis.low)
    return replace(axis, ends=(axis.exact(low), axis.exact(low + width)))


def _least_outside(objective: Node, space: Space, window: Space) -> float:
    slabs = (
        space.ranges | {axis.name: ends}
        for axis, inner in zip(space.free, window.free)
        for ends in ((axis.low, inner.low - axis.spacing), (inner.high + axis.spacing, axis.high))
        if ends[0] <= ends[1] and inner is not axis
    )
    return min((float(np.nan_to_num(enclose(objective, slab)[0], nan=-np.inf)) for slab in slabs), default=math.inf)


def _split(axis: Axis, x: float, low: float, high: float) -> list[tuple[float, float]]:
    """What lies on each side of the nearest value of a discrete axis, and last that value alone."""
    nearest = float(axis.snap(np.array(x)))
    others = axis.points() if axis.values else axis.snap(nearest + axis.spacing * np.array([-1.0, 1.0]))
    parts = [
        (low, others[others < nearest].max(initial=-np.inf)),
        (others[others > nearest].min(initial=np.inf), high),
        (nearest, nearest),
    ]
    return [(a, b) for a, b in parts if a <= b and a < np.inf and b > -np.inf]
