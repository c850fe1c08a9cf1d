"""From moment conditions to a class of priors on the part of the space that can carry mass, or to a conflict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmx.arrays import Array
from gmx.formula.calculus import is_piecewise_linear, switches
from gmx.formula.numeric import to_float
from gmx.formula.tree import call
from gmx.solvers.edges import Conflict, cut_to_fit, never_reached, without_spread
from gmx.solvers.exchange import Risk, Scan
from gmx.solvers.faces import barred_gaps, forced_region, forced_support, involved, only_approached
from gmx.solvers.feasibility import Feasible, phase_one
from gmx.solvers.priors import Hints, PriorClass
from gmx.solvers.rows import Rows
from gmx.solvers.steps import Abandoned, Goal
from gmx.space.axes import Space
from gmx.space.conditions import Condition
from gmx.space.hulls import trimmed
from gmx.space.mesh import build_mesh
from gmx.space.shears import sheared

MOST_CUTS = 3  # of a space to its face, and of that to its own


def prior_class(
    space: Space, conditions: Sequence[Condition], goal: Goal, hints: Hints | None = None
) -> PriorClass | Conflict:
    space, hints = trimmed(space), hints or Hints()
    curves = [call("abs", inner - level) for inner, level in without_spread(conditions)]  # for the search to follow
    hints = replace(hints, formulas=[*hints.formulas, *(c for c in curves if not is_piecewise_linear(c))])
    found = _attempt(space, conditions, goal, hints)
    if isinstance(found, Conflict):
        return _explained(space, found, goal, hints) if found.allowed is None and found.conditions else found
    conflict = None if hints.holds_infinity else never_reached(space, conditions)
    return only_approached(found.scan, found.feasible) or conflict or _on_its_face(found)


def _attempt(space: Space, conditions: Sequence[Condition], goal: Goal, hints: Hints) -> PriorClass | Conflict:
    fitted = cut_to_fit(space, conditions)
    if isinstance(fitted, Conflict):
        return fitted
    space = sheared(fitted[0], conditions, hints.formulas).deepened(
        [condition.function.node for condition in conditions]
    )
    rows = Rows(space, conditions, hints.formulas, hints.focus)
    for fine in (False, True):  # infeasibility is a claim about the whole space too, so it gets the second search
        scan = Scan(rows, build_mesh(space, [*rows.functions, *hints.formulas], rows.focus, fine, hints.nodes))
        feasible = phase_one(scan, Goal(), fine) if scan.usable.any() else None
        if isinstance(feasible, Feasible):
            return PriorClass(scan, feasible, hints, goal, fitted[1])
    return Conflict(
        tuple(conditions), multipliers=tuple(rows.multipliers(feasible)) if isinstance(feasible, np.ndarray) else None
    )


def _explained(space: Space, conflict: Conflict, goal: Goal, hints: Hints) -> Conflict:
    """Drop every condition that the conflict does not need, and find the range that the last one would need."""
    needed = list(conflict.conditions)
    try:
        for condition in reversed(conflict.conditions):
            others = [other for other in needed if other is not condition]
            if isinstance(_attempt(space, others, goal, hints), Conflict):
                needed = others
        allowed = None
        if needed and isinstance(rest := _attempt(space, needed[:-1], Goal(1e-9), hints), PriorClass):
            last = needed[-1].function
            ends = []
            for sign in (-1, 1):
                risk = Risk.of(rest.space, replace(last, node=sign * last.node))
                found = rest.worst(risk, rest.is_tight, True)
                ends.append(sign * (0.0 if abs(found.upper) <= found.noise else found.upper))
            is_clear = ends[1] < needed[-1].ends[0] or needed[-1].ends[1] < ends[0]  # not so if it is only approached
            allowed = (ends[0] + 0.0, ends[1] + 0.0) if is_clear else None
    except Abandoned:
        allowed = None
    return Conflict(tuple(needed), allowed, conflict.multipliers)


def _on_its_face(priors: PriorClass, cuts_left: int = MOST_CUTS) -> PriorClass | Conflict:
    """On the edge of the feasible set, the least slack lets mass far out, or just past a jump, spoil a bound.
    So the space is cut down to where it can carry mass, if that still meets the conditions to the last digit."""
    space, scan, formulas = priors.space, priors.scan, [*priors.rows.functions, *priors.hints.formulas]
    if not cuts_left or scan.mesh.exhaustive or (space.bounded and not switches(formulas)):
        return priors
    if not isinstance(duals := priors.deepest, np.ndarray):
        return priors
    is_line = len(space.free) == 1
    if isinstance(face := _within(priors, _listed(priors) if is_line else _by_margin(priors, duals)), PriorClass):
        return _on_its_face(face, cuts_left - 1)
    gaps = barred_gaps(scan, duals, formulas) if is_line and space.free[0].continuous else []
    if (region := forced_region(scan, duals)) and region not in space.where:
        is_curved = len(region.names) == 1 and not all(map(is_piecewise_linear, region.args))
        is_thin = is_curved and space.axis(min(region.names)).continuous
        face = _within(priors, Space(space.axes, (*space.where, region, *gaps * is_thin)))
        if isinstance(face, PriorClass):
            return only_approached(face.scan, face.feasible) or _on_its_face(face, cuts_left - 1)
        if face and not is_thin:
            return face if face.edge else Conflict(tuple(priors.rows.conditions))
    face = _within(priors, Space(space.axes, (*space.where, *gaps))) if gaps else None
    return face if isinstance(face, PriorClass) else priors


def _listed(priors: PriorClass) -> Space | None:
    """The few points of one variable's range that can carry mass."""
    if len(priors.space.free) != 1 or not isinstance(priors.deepest, np.ndarray):
        return None
    (axis,), support = priors.space.free, forced_support(priors.scan, priors.deepest) or []
    is_admitted = all(axis.snap(np.array(to_float(x))) == to_float(x) for x in support)
    return priors.space.listing(axis.name, support) if support and is_admitted else None


def _by_margin(priors: PriorClass, duals: Array) -> Space | None:
    """The same for one of several variables, whose own conditions are on the edge."""
    conditions = [condition for _, condition in involved(priors.rows, duals)]
    names = {name for condition in conditions for name in condition.function.node.names}
    if len(names) != 1 or not (axis := priors.space.axis(min(names))).continuous:
        return None
    own = _attempt(Space((axis,)), conditions, priors.goal, Hints())
    listed = _listed(own) if isinstance(own, PriorClass) and not own.scan.mesh.exhaustive else None
    return listed and priors.space.listing(axis.name, listed.axes[0].values)


def _within(priors: PriorClass, narrower: Space | None) -> PriorClass | Conflict | None:
    try:
        face = _attempt(narrower, priors.rows.conditions, priors.goal, priors.hints) if narrower else None
    except Abandoned:
        return None
    if not isinstance(face, PriorClass):
        return face
    face.on_edge = True
    is_met = np.abs(face.feasible.give).max() <= 16 * face.rows.blur * face.scan.mesh.exhaustive
    return face if is_met else only_approached(face.scan, face.feasible)
