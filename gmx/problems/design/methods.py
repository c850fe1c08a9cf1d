"""The two ways to a local or Bayesian design, each as steps: a working set, or one of Wu's methods."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gmx.errors import SpecError
from gmx.problems.design.model import DesignModel
from gmx.problems.design.prior import Quadrature
from gmx.problems.design.statement import WuOptions
from gmx.solvers.candidates import Finite
from gmx.solvers.designs import Design, EfficiencyGoal, WorkingSet, spanning_points
from gmx.solvers.objective import Objective
from gmx.solvers.steps import Abandoned, Step
from gmx.solvers.wu import Iterate, Wu

MOST_FOR_WU = 2_000_000
RESTARTS = 8


@dataclass(frozen=True)
class Found:
    """`proof` is the design whose sensitivity function gave the lower bound."""

    design: Design
    proof: Design
    objective: Objective
    iterations: int
    quadrature: Quadrature | None = None


def _margin(model: DesignModel, errors: dict[int, float], value: float) -> float:
    return sum(errors.values()) + model.doubt * abs(value)


class Newton:
    """The default for local and Bayesian designs."""

    def __init__(self, model: DesignModel, quadrature: Quadrature, goal: EfficiencyGoal) -> None:
        self.model, self.quadrature, self.goal = model, quadrature, goal
        self.set = WorkingSet(quadrature.objective(model), model.region, goal)
        self.errors: dict[int, float] = {}
        self._falls: dict[int, float] = {}
        self._restarts = 0 if model.criterion.is_convex else RESTARTS

    @property
    def aim(self) -> float:
        return self.goal.aim(self.set.upper, self.set.noise)

    def _step(self, design: Design, upper: float, is_final: bool) -> Step[Found]:
        work, margin = self.set, _margin(self.model, self.errors, upper)
        found = Found(design, work.proof, work.objective, work.iterations, self.quadrature)
        lower = min(work.lower, work.upper - work.noise) - margin
        is_final |= lower <= 0 and not self.model.criterion.is_logarithm  # no search can bring a variance lower
        return Step(lower, upper + margin, len(design.points), found, confirm=None if is_final else self.confirm)

    def _untidy_step(self) -> Step[Found]:
        """A run may end here, so its design must have the upper end's value. Points that seem idle can matter."""
        work = self.set
        value = work.objective.value(*work.best) + work.noise
        is_as_good = value <= work.upper + 0.01 * min(work.upper - work.lower, work.at.mean)
        return self._step(*((work.best, max(value, work.upper)) if is_as_good else (work.whole, work.upper)), False)

    def confirm(self) -> Step[Found]:
        self.set.recheck(self.aim / 100)
        while self._restarts and self.set.upper - self.set.lower <= self.aim:
            self._restart()
        self._check_rule()
        work, margin = self.set, _margin(self.model, self.errors, self.set.upper)
        ceiling = max(
            work.lower + 0.98 * self.aim - 2 * margin, work.upper + min(0.01 * (work.upper - work.lower), work.at.mean)
        )
        return self._step(*work.tidy(ceiling, self._further_error), is_final=True)

    def _further_error(self, design: Design) -> float:
        """Without its lightest points, a design can be far worse where the rule has few nodes."""
        error, known = sum(self.quadrature.errors(self.model, design, False).values()), sum(self.errors.values())
        return error - known if error > known else 0.0

    def _check_rule(self) -> None:
        """A rule that gets the best design's criterion right can be wrong for its rivals, as when a point close to an
        end of the region pays only for theta beyond the last node. So the lower bound must hold on finer rules."""
        work, rule = self.set, self.quadrature
        if rule.counts and work.lower > -math.inf:
            slight = 0.1 * max(self.aim, work.upper - work.lower) / len(rule.counts)
            for index in rule.counts:
                fall = work.fall_under(rule.objective(self.model, rule.check(index)), slight)
                self._falls[index] = 2 * fall  # the finer rule has an error too
                self.errors[index] = max(self.errors[index], 2 * fall)

    def _restart(self) -> None:
        """Without convexity the equivalence theorem is only local, so other starts must fail to do better."""
        other = WorkingSet(self.set.objective, self.model.region, self.goal, seed=self._restarts)
        self._restarts -= 1
        for _ in range(40):
            if not other.advance() or other.upper - other.lower <= self.aim / 2:
                break
        if other.upper < self.set.lower:
            self.set = other

    def steps(self) -> Iterator[Step[Found]]:
        """Free points are placed only to about the square root of the gap, so a cheap problem goes further."""
        is_cheap = (
            self.model.region.lengths.any() and self.set.objective.is_smooth and len(self.set.objective.thetas) == 1
        )
        share, idle = 0.01 if is_cheap and len(self.model.region.lengths) <= 2 else 0.3, 0
        while idle < 12:
            work = self.set
            before = work.upper - work.lower
            is_open = work.advance(share * self.aim if work.upper < math.inf else None)
            gap = work.upper - work.lower
            idle = 0 if gap < 0.9 * before or gap == math.inf and is_open else idle + (1 if is_open else 4)
            self.errors = self.quadrature.errors(self.model, work.whole)
            allowed = max(0.1 * self.aim, 0.03 * min(gap, work.gap))
            falls, self._falls = self._falls, {}
            self.errors = {index: max(error, falls.get(index, 0.0)) for index, error in self.errors.items()}
            is_far = is_open and not idle and work.gap > work.at.mean  # its errors say little of the optimum's
            finer = self.quadrature.refined(falls, 2.5 * allowed, as_checked=True)
            if finer := finer or (None if is_far else self.quadrature.refined(self.errors, allowed)):
                yield self._untidy_step()  # a step is confirmed on the rule that gave it
                self.quadrature = finer
                work.restart(finer.objective(self.model), max(work.gap, min(sum(self.errors.values()), work.at.mean)))
            elif gap < math.inf and (gap <= share * self.aim or gap > self.aim or idle >= 3):
                yield self._untidy_step()
        yield self.confirm()

    def settle(self) -> tuple[Quadrature, float]:
        """The rule that a solve ends with, and its error, for a method that must keep to one rule."""
        for step in self.steps():
            self.goal.check_time()
            if self.goal.met(step) and self.goal.met(self.confirm()):
                break
        return self.quadrature, sum(self.errors.values())


def by_wu(
    model: DesignModel, quadrature: Quadrature, options: WuOptions, goal: EfficiencyGoal
) -> Iterator[Step[Found]]:
    """A level for each halving of max d - d#. The paper's stopping rule is that this is within `absolute_tolerance`."""
    region, is_thorough = model.region, False
    start = _wu_start(model, quadrature.objective(model), options)
    finer = replace(goal, tolerance=goal.tolerance / 10, absolute_tolerance=goal.absolute_tolerance / 10)
    quadrature, missed = Newton(model, quadrature, finer).settle() if quadrature.counts else (quadrature, 0.0)
    objective = quadrature.objective(model)
    wu = Wu(objective, options.method, options, start, goal)
    lower, proof, shown, shown_at = -math.inf, start, math.inf, 0

    def is_met(found: Iterate) -> bool:
        efficiency = goal.efficiency(objective.lower_bound(found.at, found.highest), found.at.value)
        return found.highest - found.at.mean <= goal.absolute_tolerance or 1 - efficiency <= 0.999 * goal.tolerance

    iterates = wu.on_candidates() if isinstance(region, Finite) else wu.on_region(region, lambda: is_thorough)
    for found in _while_regular(iterates):
        if is_met(found) and region.lengths.any():
            accuracy = max(found.highest - found.at.mean, 1e-13 * found.at.mean) / 100
            field, formula = objective.sensitivity(found.at), objective.sensitivity_formula(found.at)
            highest = region.highest(field, found.at.mean, accuracy, found.design, True, formula)[1]
            found = replace(found, highest=highest)
            is_thorough = not is_met(found)
        if (bound := objective.lower_bound(found.at, found.highest)) > lower or is_met(found):
            lower, proof = bound, found.design
        gap = found.highest - found.at.mean
        if is_met(found) or gap <= shown / 2 or found.iterations > 1.5 * shown_at + 200:
            shown, shown_at = gap, found.iterations
            design = Design(
                found.design.points[found.design.weights > 0], found.design.weights[found.design.weights > 0]
            )
            margin = 4 * objective.rounding(wu.features, wu.weights, found.at) + _margin(
                model, quadrature.errors(model, design), found.at.value
            )
            margin += missed
            is_closed = is_met(found) and margin <= 0.2 * goal.allowed(lower, found.at.value)
            state = Found(design, proof, objective, found.iterations, quadrature)
            yield Step(
                lower - margin,
                found.at.value + margin,
                len(design.points),
                state,
                note=f"{found.iterations} iterations",
                allowed=math.inf if is_closed else 0.0,
            )
            if gap <= 1e-13 * found.at.mean or (is_met(found) and not is_closed):
                return


def _while_regular(iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    try:
        yield from iterates
    except np.linalg.LinAlgError:
        raise Abandoned("Wu's methods cannot go on from a singular design", "Use method: auto.") from None


def _wu_start(model: DesignModel, objective: Objective, options: WuOptions) -> Design:
    region = model.region
    if isinstance(region, Finite) and region.size * len(objective.thetas) > MOST_FOR_WU:
        raise SpecError(
            f"Wu's methods are held to a limit of {MOST_FOR_WU:,} candidates. Use method: auto.", options.mark
        )
    points = (
        np.vstack(list(region.chunks()))
        if isinstance(region, Finite)
        else spanning_points(objective, region.sample(2000))
    )
    if options.start is not None and (not isinstance(region, Finite) or len(options.start) != len(points)):
        wanted = (
            f"{len(points)} weights, one for each candidate"
            if isinstance(region, Finite)
            else "a finite set of candidates"
        )
        raise SpecError(f"'start' needs {wanted}. Correct it, or remove it.", options.mark)
    weights = np.ones(len(points)) if options.start is None else options.start
    features = objective.features(points)[0]
    if np.linalg.matrix_rank(features[weights > 0] / np.abs(features).max(axis=0)) + len(model.made[1]) < model.size:
        raise SpecError("the starting design is singular. Give weight to more points.", options.mark)
    if options.method == "multiplicative" and not weights.all():
        raise SpecError(
            "the multiplicative method never gives weight to a point that has none. Start them all above 0.",
            options.mark,
        )
    return Design(points, weights / weights.sum())
