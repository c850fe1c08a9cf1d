"""A class of distributions given by moment conditions, and the worst case of any risk over it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gmx.arrays import Array
from gmx.formula.calculus import switches
from gmx.formula.tree import Node
from gmx.solvers import tails
from gmx.solvers.exchange import Exchange, Prior, Risk, Scan, Worst
from gmx.solvers.faces import eroded, leaks
from gmx.solvers.feasibility import Feasible, deepest_prior, phase_one, starting_points
from gmx.solvers.lp import LPFailure
from gmx.solvers.steps import RESCALE, Abandoned, Goal, OutOfTime, Step
from gmx.space.mesh import Mesh, build_mesh
from gmx.space.nodes import Focus, lively_parts


@dataclass(frozen=True)
class Hints:
    """What a model knows of its risks before any rule is chosen: their kinks, their scale, and nodes to include.

    With `holds_infinity`, the infinite ends of the space are points of it.
    """

    formulas: Sequence[Node] = ()
    focus: Mapping[str, Focus] = field(default_factory=dict)
    nodes: Mapping[str, Array] = field(default_factory=dict)
    holds_infinity: bool = False


def _unfounded(found: Worst) -> Worst:
    return replace(found, lower=-math.inf, prior=replace(found.prior, penalty=math.inf))


class PriorClass:
    def __init__(self, scan: Scan, feasible: Feasible, hints: Hints, goal: Goal, on_edge: bool = False) -> None:
        self.rows, self.space, self.scan = scan.rows, scan.mesh.space, scan
        self.feasible, self.hints, self.goal, self.on_edge = feasible, hints, goal, on_edge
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
    def deepest(self) -> Prior | Array | None:
        """An interior prior; or on the edge, the duals of a function that vanishes wherever there is mass."""
        try:
            return deepest_prior(self.scan, self.feasible, Goal())
        except Abandoned:
            return None

    @property
    def anchor(self) -> Prior | None:
        """A prior that is interior on what is left of the space, if there is one."""
        return self.deepest if isinstance(self.deepest, Prior) else None

    @property
    def interior(self) -> bool:
        return not self.on_edge and self.anchor is not None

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
        scan = self._scans[key]
        return Scan(self.rows, mesh) if fine and (mesh := scan.mesh.refined(risk.ripples())) is not scan.mesh else scan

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
        prior = tails.mass_on_poles(risk, scan, on_mesh, self.new_exchange, goal, lambda: self.anchor is not None)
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
                found.lower > 1e8 * typical and tails.gains_by_depth(risk, scan, found.prior, typical, ratios)
            )
            if escapes or (thorough and tails.has_atom_on_pole(risk, scan, found.prior)):
                yield replace(found, lower=math.inf, upper=math.inf, infinite=True)
                return
            if thorough and self.rows.are_missed(found.prior.points, found.prior.weights, scan.usual):
                found = _unfounded(found)
            if thorough and risk.formula and risk.formula.jumps and not scan.mesh.exhaustive:
                found = self._checked_at_jumps(found, risk, scan, goal)
            yield self._checked_far_out(found, risk, typical) if self._may_leak else found

    def _checked_at_jumps(self, found: Worst, risk: Risk, scan: Scan, goal: Goal) -> Worst:
        """On the edge of the feasible set, a prior beside a jump counts only if one clear of it does as well."""
        if not isinstance(self.deepest, np.ndarray) or not math.isfinite(found.lower):
            return found
        safe, slight = eroded(risk, self.rows), 1e-2 * abs(found.lower) + 1e9 * found.noise
        if found.prior.weights @ safe.values(found.prior.points) >= found.lower - slight:
            return found
        for clear in self.new_exchange(self.exchange.points).rounds(safe, scan, safe.values(scan.mesh.points), goal):
            if clear.lower >= found.lower - slight:
                return found
        return replace(found, lower=clear.lower, prior=clear.prior)

    def _checked_far_out(self, found: Worst, risk: Risk, typical: float) -> Worst:
        prior, is_blurred = found.prior, tails.is_blurred(self.rows, found.prior)
        is_void = is_blurred or tails.is_misread(self.rows, risk, prior)
        if is_void or (isinstance(self.deepest, np.ndarray) and leaks(self.rows, self.deepest, prior)):
            found = _unfounded(found)
        is_open = is_blurred or tails.ends_at_reach(self.rows, risk, prior, typical)
        return replace(found, upper=math.inf) if is_open else found

    def worst(
        self,
        risk: Risk,
        enough: Callable[[Worst], bool],
        thorough: bool = False,
        goal: Goal | None = None,
        will_do: Callable[[Worst], bool] | None = None,
    ) -> Worst:
        """An LP that fails among the near-equal columns of very many risks is begun afresh. What a second search
        has found by the time that it is cut short still corrects the first."""
        forgiven = (OutOfTime,) if thorough else ()
        try:
            return self._first_that(enough, self.brackets(risk, thorough, goal, will_do), forgiven)
        except LPFailure:
            self.exchange = self.new_exchange(starting_points(self.scan))
            return self._first_that(enough, self.brackets(risk, thorough, goal, will_do), (*forgiven, LPFailure))

    @staticmethod
    def _first_that(
        enough: Callable[[Worst], bool], brackets: Iterator[Worst], forgiven: tuple[type[Abandoned], ...]
    ) -> Worst:
        found: Worst | None = None
        try:
            for found in brackets:
                if enough(found):
                    break
        except forgiven:
            if found is None:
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
            goal = replace(self.goal, deadline=self.goal.deadline + 1)
            return as_step(self.worst(risk, lambda found: self.is_tight(found, 0.95), True, goal), None)

        shown = math.inf
        with suppress(LPFailure):  # the second search begins the LP afresh
            for count, found in enumerate(self.brackets(risk)):
                if not count or found.upper - found.lower < 0.7 * shown or self.is_tight(found, 0.99):
                    shown = found.upper - found.lower
                    yield as_step(found, confirm)
        yield confirm()
