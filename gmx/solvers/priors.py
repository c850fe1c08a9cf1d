"""A class of distributions given by moment conditions, and the worst case of any risk over it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gmx.arrays import Array
from gmx.formula.calculus import is_piecewise_linear, switches
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node
from gmx.solvers import tails
from gmx.solvers.edges import Conflict, cut_to_fit, never_reached
from gmx.solvers.exchange import Exchange, Prior, Risk, Scan, Worst
from gmx.solvers.faces import barred_gaps, forced_region, forced_support, involved, leaks, only_approached
from gmx.solvers.feasibility import Feasible, deepest_prior, phase_one, starting_points
from gmx.solvers.lp import LPFailure
from gmx.solvers.rows import Rows
from gmx.solvers.steps import RESCALE, Abandoned, Goal, OutOfTime, Step
from gmx.space.axes import Space
from gmx.space.conditions import Condition
from gmx.space.mesh import Mesh, build_mesh
from gmx.space.nodes import Focus, lively_parts

MOST_CUTS = 3  # of a space to its face, and of that to its own


@dataclass(frozen=True)
class Hints:
    """What a model knows of its risks before any rule is chosen: their kinks, their scale, and nodes to include.

    With `holds_infinity`, the infinite ends of the space are points of it.
    """

    formulas: Sequence[Node] = ()
    focus: Mapping[str, Focus] = field(default_factory=dict)
    nodes: Mapping[str, Array] = field(default_factory=dict)
    holds_infinity: bool = False


class PriorClass:
    def __init__(self, scan: Scan, feasible: Feasible, hints: Hints, goal: Goal, on_edge: bool = False) -> None:
        self.rows, self.space, self.scan = scan.rows, scan.mesh.space, scan
        self.feasible, self.hints, self.goal, self._on_edge = feasible, hints, goal, on_edge
        self.exchange = self.new_exchange(starting_points(scan))
        self._scans: dict[tuple[frozenset[Node], bool], Scan] = {(frozenset(), False): scan}
        self._shared_features = self._features([*self.rows.functions, *hints.formulas])

    @staticmethod
    def _features(formulas: Sequence[Node]) -> frozenset[Node]:
        """The parts of formulas that shape a mesh."""
        return frozenset([*switches(formulas), *lively_parts(formulas)])

    def new_exchange(self, points: Array) -> Exchange:
        return Exchange(self.rows, np.vstack([self.feasible.prior.points, points]), give=self.feasible.give)

    @cached_property
    def _deepest(self) -> Prior | Array | None:
        try:
            return deepest_prior(self.scan, self.feasible, Goal())
        except Abandoned:
            return None

    @property
    def anchor(self) -> Prior | None:
        """A prior that is interior on what is left of the space, if there is one."""
        return self._deepest if isinstance(self._deepest, Prior) else None

    def on_its_face(self, cuts_left: int = MOST_CUTS) -> PriorClass | Conflict:
        """On the edge of the feasible set, the least slack lets mass far out, or just past a jump, spoil a bound.
        So the space is cut down to where it can carry mass, if that still meets the conditions to the last digit."""
        space, formulas = self.space, [*self.rows.functions, *self.hints.formulas]
        if not space.free or (space.bounded and not switches(formulas)):
            return self
        if not isinstance(duals := self._deepest, np.ndarray):
            return self
        if not cuts_left or self.scan.mesh.exhaustive:
            return self
        listed = self._listed(duals) if len(space.free) == 1 else self._by_margin(duals)
        if isinstance(face := self._within(listed), PriorClass):
            return face.on_its_face(cuts_left - 1) if len(space.free) > 1 else face
        gaps = barred_gaps(self.scan, duals, formulas) if len(space.free) == 1 and space.free[0].continuous else []
        if (region := forced_region(self.scan, duals)) and region not in space.where:
            is_curved = len(region.names) == 1 and not all(map(is_piecewise_linear, region.args))
            is_thin = is_curved and space.axis(min(region.names)).continuous
            found = self._within(Space(space.axes, (*space.where, region, *gaps * is_thin)))
            if isinstance(found, PriorClass):
                return only_approached(found.scan, found.feasible) or found.on_its_face(cuts_left - 1)
            if found and not is_thin:
                return found if found.edge else Conflict(tuple(self.rows.conditions))
        found = self._within(Space(space.axes, (*space.where, *gaps))) if gaps else None
        return found if isinstance(found, PriorClass) else self

    def _listed(self, duals: Array) -> Space | None:
        (axis,), support = self.space.free, forced_support(self.scan, duals) or []
        is_admitted = all(axis.snap(np.array(to_float(x))) == to_float(x) for x in support)
        return self.space.listing(axis.name, support) if support and is_admitted else None

    def _by_margin(self, duals: Array) -> Space | None:
        """Where the conditions on one of several variables are on the edge by themselves, its points."""
        conditions = [condition for _, condition in involved(self.rows, duals)]
        names = {name for condition in conditions for name in condition.function.node.names}
        if len(names) != 1 or not (axis := self.space.axis(min(names))).continuous:
            return None
        own = _attempt(Space((axis,)), conditions, self.goal, Hints())
        if not isinstance(own, PriorClass) or not isinstance(own._deepest, np.ndarray) or not own.space.free:
            return None
        listed = own._listed(own._deepest)
        return listed and self.space.listing(axis.name, listed.axes[0].values)

    def _within(self, narrower: Space | None) -> PriorClass | Conflict | None:
        if narrower is None:
            return None
        with suppress(Abandoned):
            face = _attempt(narrower, self.rows.conditions, self.goal, self.hints)
            if isinstance(face, Conflict):
                return face
            face._on_edge = True
            is_met = np.abs(face.feasible.give).max() <= 16 * face.rows.blur * face.scan.mesh.exhaustive
            return face if is_met else only_approached(face.scan, face.feasible)
        return None

    @property
    def interior(self) -> bool:
        return not self._on_edge and self.anchor is not None

    @property
    def _may_leak(self) -> bool:
        return not (self.space.bounded or self.scan.mesh.exhaustive)

    def restricted_to(self, points: Array) -> PriorClass | None:
        """The priors of the class that sit on these points; None if there are none."""
        scan = Scan(self.rows, Mesh.of_points(self.space, points))
        try:
            feasible = phase_one(scan, Goal()) if scan.usable.any() else None
        except Abandoned:
            return None
        return PriorClass(scan, feasible, self.hints, self.goal) if isinstance(feasible, Feasible) else None

    def scan_for(self, risk: Risk, fine: bool = False) -> Scan:
        if self.scan.mesh.exhaustive:
            return self.scan
        own = [risk.formula] if risk.formula else []
        key = (self._features(own) - self._shared_features, fine)
        if key not in self._scans:
            if len(self._scans) > 6:
                self._scans = {(frozenset(), False): self.scan}
            formulas = [*self.rows.functions, *self.hints.formulas, *own]
            mesh = build_mesh(self.space, formulas, self.rows.focus, fine, self.hints.nodes)
            self._scans[key] = Scan(self.rows, mesh)
        return self._scans[key]

    def brackets(
        self,
        risk: Risk,
        thorough: bool = False,
        goal: Goal | None = None,
        will_do: Callable[[Worst], bool] | None = None,
    ) -> Iterator[Worst]:
        """Ever narrower brackets on the greatest expected risk. The last is `infinite` if that is so."""
        goal = goal or self.goal
        scan = self.scan_for(risk, thorough)
        on_mesh = risk.values(scan.mesh.points)
        typical = scan.typical(risk, on_mesh) or 1.0
        prior = tails.mass_on_poles(risk, scan, on_mesh, self.new_exchange, goal)
        ratios = np.where(scan.usable & (on_mesh < np.inf), on_mesh / scan.gauges, 0.0)
        if prior is None and (
            ratios.max() > 10 * typical or self.rows.distance(scan.mesh.points[[ratios.argmax()]]) > 1e9
        ):
            prior = tails.runaway_mass(risk, scan, on_mesh, self.new_exchange, goal, typical)
        if prior is not None:
            yield Worst(math.inf, math.inf, prior, np.zeros(len(self.rows.low)), len(prior.points), 0.0, infinite=True)
            return
        if self.space.bounded and scan.sizes[ratios.argmax()] > 1e120 and not (self.space.deep or scan.usable.all()):
            raise Abandoned("the worst case lies where the conditions overflow double precision", RESCALE)
        base = self.feasible.prior.points[self.feasible.prior.weights.argmax()]
        escapes = thorough and tails.outgrows(risk, scan, base) and self.anchor is not None
        for found in self.exchange.rounds(risk, scan, on_mesh, goal, thorough=thorough, will_do=will_do):
            escapes = escapes or (
                found.lower > 1e8 * typical and tails.gains_by_depth(risk, scan, found.prior, typical)
            )
            if escapes or (thorough and tails.has_atom_on_pole(risk, scan, found.prior)):
                yield replace(found, lower=math.inf, upper=math.inf, infinite=True)
                return
            if (
                self._may_leak
                and isinstance(self._deepest, np.ndarray)
                and leaks(self.rows, self._deepest, found.prior)
            ):
                found = replace(found, lower=-math.inf, prior=replace(found.prior, penalty=math.inf))
            yield found

    def worst(
        self,
        risk: Risk,
        enough: Callable[[Worst], bool],
        thorough: bool = False,
        goal: Goal | None = None,
        will_do: Callable[[Worst], bool] | None = None,
    ) -> Worst:
        """An LP that fails among the near-equal columns of very many risks is begun afresh."""
        try:
            return self._first_that(enough, self.brackets(risk, thorough, goal, will_do), thorough)
        except LPFailure:
            self.exchange = self.new_exchange(starting_points(self.scan))
            return self._first_that(enough, self.brackets(risk, thorough, goal, will_do), thorough)

    @staticmethod
    def _first_that(enough: Callable[[Worst], bool], brackets: Iterator[Worst], thorough: bool) -> Worst:
        found: Worst | None = None
        try:
            for found in brackets:
                if enough(found):
                    break
        except OutOfTime:
            if found is None or not thorough:  # what a second search has found by then still corrects the first
                raise
        assert found is not None
        return found

    def is_tight(self, found: Worst, share: float = 0.3) -> bool:
        return found.upper - found.lower <= share * self.goal.aim(found.lower, found.noise)

    def steps(self, risk: Risk) -> Iterator[Step[Worst]]:
        """The worst case of one risk, level by level."""

        def as_step(found: Worst, confirm: Callable[[], Step[Worst]] | None) -> Step[Worst]:
            return Step(found.lower, found.upper, found.points, found, found.noise, confirm=confirm)

        def confirm() -> Step[Worst]:
            return as_step(
                self.worst(risk, self.is_tight, True, replace(self.goal, deadline=self.goal.deadline + 1)), None
            )

        shown = math.inf
        for count, found in enumerate(self.brackets(risk)):
            if not count or found.upper - found.lower < 0.7 * shown or self.is_tight(found, 0.99):
                shown = found.upper - found.lower
                yield as_step(found, confirm)
        yield confirm()


def prior_class(
    space: Space, conditions: Sequence[Condition], goal: Goal, hints: Hints | None = None
) -> PriorClass | Conflict:
    hints = hints or Hints()
    found = _attempt(space, conditions, goal, hints)
    if isinstance(found, Conflict):
        return _explained(space, found, goal, hints) if found.allowed is None and found.conditions else found
    conflict = None if hints.holds_infinity else never_reached(space, conditions)
    return only_approached(found.scan, found.feasible) or conflict or found.on_its_face()


def _attempt(space: Space, conditions: Sequence[Condition], goal: Goal, hints: Hints) -> PriorClass | Conflict:
    fitted = cut_to_fit(space, conditions)
    if isinstance(fitted, Conflict):
        return fitted
    space = fitted[0].deepened([condition.function.node for condition in conditions])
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
