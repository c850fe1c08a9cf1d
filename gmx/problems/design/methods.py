"""The three ways to a design, each as steps: a working set, one of Wu's methods, and the minimax loop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gmx import limits
from gmx.arrays import Array, in_chunks
from gmx.errors import SpecError
from gmx.formula.numeric import to_float
from gmx.models.quadrature import law_rule, product_rule
from gmx.problems.design.model import DesignModel
from gmx.problems.design.statement import Statement, WuOptions
from gmx.solvers.candidates import Finite
from gmx.solvers.designs import Design, EfficiencyGoal, WorkingSet, spanning_points
from gmx.solvers.envelope import Choice, Pool, Rule
from gmx.solvers.exchange import Risk
from gmx.solvers.minimax import Family
from gmx.solvers.objective import Objective
from gmx.solvers.priors import PriorClass
from gmx.solvers.steps import Step
from gmx.solvers.wu import Iterate, Wu

MOST_FOR_WU = 2_000_000
RESTARTS = 8
LIGHTEST = 1e-17  # weight of a quadrature node


@dataclass(frozen=True)
class Found:
    """`proof` is the design whose sensitivity function gave the lower bound."""

    design: Design
    proof: Design
    objective: Objective
    iterations: int


class Quadrature:
    """The prior as nodes and weights. Each named law gets more nodes until the criterion's mean stops moving."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.counts = {
            index: 4 for index, m in enumerate(statement.prior) if m.law and m.law.name not in ("binomial", "poisson")
        }
        self.counts = dict.fromkeys(self.counts, 6 if len(self.counts) <= 3 else 3)

    def rule(self, counts: dict[int, int]) -> tuple[Array, Array]:
        prior = self.statement.prior
        if not prior:
            return np.empty((1, 0)), np.ones(1)
        rules = [
            law_rule(m.law.name, list(map(to_float, m.law.parameters)), counts.get(i, 0))
            if m.law
            else (m.values, m.weights)
            for i, m in enumerate(prior)
        ]
        nodes, weights = product_rule(rules)  # type: ignore[arg-type]
        names = [name for marginal in prior for name in marginal.names]
        kept = weights > LIGHTEST
        columns = [names.index(name) for name in self.statement.theta.free_names]
        return nodes[kept][:, columns], weights[kept] / weights[kept].sum()

    def objective(self, model: DesignModel, counts: dict[int, int] | None = None) -> Objective:
        thetas, weights = self.rule(counts or self.counts)
        return Objective.of(model, thetas, weights[None])

    def errors(self, model: DesignModel, design: Design) -> dict[int, float]:
        """For each law, a bound on what its rule misses: a few times the change from half as many nodes again."""
        if not self.counts:
            return {}
        value = self.objective(model).value(*design)
        finer = ({**self.counts, index: count + (count + 1) // 2 + 1} for index, count in self.counts.items())
        changes = (abs(self.objective(model, counts).value(*design) - value) for counts in finer)
        objective = self.objective(model)
        last = objective.priors[0] < 1e4 * LIGHTEST  # what these nodes still add stands for those that are left out
        tail = 1e3 * float(objective.priors[0, last] @ np.abs(objective.values(*design)[last])) if last.any() else 0.0
        tail = tail if tail < abs(value) + 1e-6 else math.inf
        return {
            index: 4 * change + tail if change < math.inf else math.inf for index, change in zip(self.counts, changes)
        }

    def refine(self, errors: dict[int, float], allowed: float) -> bool:
        before = dict(self.counts)
        for index in sorted(errors, key=errors.__getitem__, reverse=True):
            finer = {**self.counts, index: self.counts[index] + (self.counts[index] + 1) // 2 + 1}
            if (
                errors[index] > allowed / len(errors)
                and finer[index] < 1500
                and len(self.rule(finer)[1]) <= limits.PRIOR_NODES
            ):
                self.counts = finer
        return self.counts != before


def _margin(model: DesignModel, errors: dict[int, float], value: float) -> float:
    return sum(errors.values()) + model.doubt * abs(value)


class Newton:
    """The default for local and Bayesian designs."""

    def __init__(self, model: DesignModel, quadrature: Quadrature, goal: EfficiencyGoal) -> None:
        self.model, self.quadrature, self.goal = model, quadrature, goal
        self.set = WorkingSet(quadrature.objective(model), model.region, goal)
        self.errors: dict[int, float] = {}
        self._restarts = 0 if model.criterion.is_convex else RESTARTS

    @property
    def aim(self) -> float:
        return self.goal.aim(self.set.upper, self.set.noise)

    def _step(self, design: Design, upper: float, is_final: bool) -> Step[Found]:
        work, margin = self.set, _margin(self.model, self.errors, upper)
        found = Found(design, work.proof, work.objective, work.iterations)
        lower = min(work.lower, work.upper - work.noise) - margin
        return Step(lower, upper + margin, len(design.points), found, confirm=None if is_final else self.confirm)

    def confirm(self) -> Step[Found]:
        self.set.recheck(self.aim / 100)
        while self._restarts and self.set.upper - self.set.lower <= self.aim:
            self._restart()
        work, margin = self.set, _margin(self.model, self.errors, self.set.upper)
        ceiling = max(
            work.lower + 0.98 * self.aim - 2 * margin,
            work.upper + min(0.01 * (work.upper - work.lower), work.at.mean),
        )
        return self._step(*work.tidy(ceiling), is_final=True)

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
            self.errors = self.quadrature.errors(self.model, work.best)
            if math.inf in self.errors.values():  # a singular optimum: its idle points keep the information regular
                self.errors = self.quadrature.errors(self.model, work.design)
            if self.quadrature.refine(self.errors, max(0.1 * self.aim, 0.03 * min(gap, work.gap))):
                yield self._step(work.best, work.upper, False)
                work.restart(
                    self.quadrature.objective(self.model),
                    max(work.gap, min(sum(self.errors.values()), work.at.mean)),
                )
            elif gap < math.inf and (gap <= share * self.aim or gap > self.aim or idle >= 3):
                yield self._step(work.best, work.upper, False)
        yield self.confirm()


def by_wu(
    model: DesignModel, quadrature: Quadrature, options: WuOptions, goal: EfficiencyGoal
) -> Iterator[Step[Found]]:
    """A level for each halving of max d - d#. The paper's stopping rule is that this is within `absolute_tolerance`."""
    region, is_thorough = model.region, False
    start = _wu_start(model, quadrature.objective(model), options)
    while quadrature.refine(
        quadrature.errors(model, start), 0.01 * goal.allowed(*[quadrature.objective(model).value(*start)] * 2)
    ):
        pass
    objective = quadrature.objective(model)
    wu = Wu(objective, options.method, options, start, goal)
    lower, proof, shown, shown_at = -math.inf, start, math.inf, 0

    def is_met(found: Iterate) -> bool:
        efficiency = goal.efficiency(objective.lower_bound(found.at, found.highest), found.at.value)
        return found.highest - found.at.mean <= goal.absolute_tolerance or 1 - efficiency <= 0.999 * goal.tolerance

    iterates = wu.on_candidates() if isinstance(region, Finite) else wu.on_region(region, lambda: is_thorough)
    for found in iterates:
        if is_met(found) and region.lengths.any():
            accuracy = max(found.highest - found.at.mean, 1e-13 * found.at.mean) / 100
            found = replace(
                found,
                highest=region.highest(objective.sensitivity(found.at), found.at.mean, accuracy, found.design, True)[1],
            )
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
            is_closed = is_met(found) and margin <= 0.2 * goal.allowed(lower, found.at.value)
            state = Found(design, proof, objective, found.iterations)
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
    if (
        np.linalg.matrix_rank(
            objective.features(points)[0][weights > 0] / np.abs(objective.features(points)[0]).max(axis=0)
        )
        + len(model.made[1])
        < model.size
    ):
        raise SpecError("the starting design is singular. Give weight to more points.", options.mark)
    if options.method == "multiplicative" and not weights.all():
        raise SpecError(
            "the multiplicative method never gives weight to a point that has none. Start them all above 0.",
            options.mark,
        )
    return Design(points, weights / weights.sum())


class AllDesigns:
    """Every design on the region as a rule for the minimax loop: y holds the points and the weights."""

    def __init__(self, model: DesignModel, priors: PriorClass) -> None:
        self.model, self.priors = model, priors
        self.set: WorkingSet | None = None
        points = model.region.sample(300)
        self._everywhere = self._proposed = Design(points, np.full(len(points), 1 / len(points)))

    def design(self, rule: Rule) -> Design:
        table = rule.y.reshape(-1, len(self.model.region.lengths) + 1)
        return Design(table[:, :-1], table[:, -1])

    def _values(self, design: Design, points: Array) -> Array:
        thetas = self.model.statement.theta.free_part(self.priors.space.full(points))
        return (
            Objective.of(self.model, thetas, np.empty((0, len(thetas)))).values(*design) if len(thetas) else np.empty(0)
        )

    def _distances(self, points: Array) -> Array:
        """In scales from the focus, toward the infinite ends of theta."""
        offsets = (points - self.priors.rows.centre) / self.priors.rows.scale
        return np.abs(offsets) * np.isinf(np.where(offsets > 0, self.priors.space.high, self.priors.space.low))

    def risk(self, design: Design) -> Risk:
        def values(points: Array) -> Array:
            """Far out, the information underflows although its logarithm grows only as a power. That is continued."""
            found, distances, centre = (
                self._values(design, points),
                self._distances(points),
                self.priors.rows.centre,
            )
            for reach in (100.0, 30.0, 10.0) if self.model.criterion.is_logarithm else ():
                ratios = distances.max(axis=1, initial=0.0) / reach
                if len(rows := np.flatnonzero((ratios > 1) & ((found == np.inf) | (reach == 100)))):
                    pulled = (
                        np.where(
                            distances[rows] > 0,
                            centre + (points[rows] - centre) / (k * ratios[rows, None]),
                            points[rows],
                        )
                        for k in (1, 2, 4)
                    )
                    far, middle, near = (self._values(design, self.priors.space.snap(at)) for at in pulled)
                    growth = np.log2(np.clip((far - middle) / (middle - near), 2, 64))
                    rise = np.maximum(far - middle, 0) * (ratios[rows] ** growth - 1) / (1 - 0.5**growth)
                    found[rows] = np.where(far < np.inf, far + np.nan_to_num(rise), np.inf)
            return found

        return Risk(lambda points: in_chunks(values, points, 4096))

    def objective(self, pool: Pool) -> Objective:
        atoms, place = np.unique(np.vstack([prior.points for prior in pool.priors]), axis=0, return_inverse=True)
        shares = np.zeros((len(pool), len(atoms)))
        owner = np.repeat(np.arange(len(pool)), [len(prior.weights) for prior in pool.priors])
        np.add.at(shares, (owner, place.ravel()), np.concatenate([prior.weights for prior in pool.priors]))
        # Leaving out an atom so far away that its information underflows only lowers the bound.
        kept = (self._distances(atoms).max(axis=1, initial=0.0) <= 10) | (
            self._values(self._everywhere, atoms) < 300 * self.model.size
        )
        kept |= not self.model.criterion.is_logarithm
        return Objective.of(
            self.model, self.model.statement.theta.free_part(self.priors.space.full(atoms[kept])), shares[:, kept]
        )

    def _relevant(self, pool: Pool) -> Pool:
        """The priors that are nearly worst for the last design; the others would only slow the weights down."""
        if self.set is None or len(pool) <= 12:
            return pool
        objective = self.objective(pool)
        values = objective.priors @ np.nan_to_num(objective.values(*self.set.design), posinf=1e300)
        most = 12 + 3 * len(self.set.best.points)
        return Pool([pool.priors[index] for index in np.sort(np.argsort(-values, kind="stable")[:most])])

    def best(self, pool: Pool, upper: float, accuracy: float, thorough: bool) -> Choice:
        if self.objective(Pool(pool.priors[-1:] if self.set else pool.priors)).value(*self._everywhere) == math.inf:
            return Choice(Rule(0, np.column_stack(self._everywhere).ravel()), math.inf, math.inf, 1)
        pool = self._relevant(pool)
        objective = self.objective(pool)
        if self.set is None:
            self.set = WorkingSet(objective, self.model.region, self.priors.goal)
        elif not thorough:
            self.set.restart(
                objective, max(objective.value(*self._proposed) - self.set.upper, accuracy), self._proposed
            )
        work, accuracy = (
            self.set,
            min(3 * accuracy, 0.03 * self.model.size * (1 if self.model.criterion.is_logarithm else upper)),
        )
        for _ in range(30):
            if work.upper - work.lower <= 3 * accuracy or not work.advance(accuracy):
                break
        if thorough:
            work.recheck(accuracy / 30)
        design, value = work.tidy(work.upper + 3 * accuracy)
        self._proposed = design
        penalty = max(prior.penalty for prior in pool.priors) + self.model.doubt * abs(value)
        return Choice(Rule(0, np.column_stack(design).ravel()), value, work.lower - penalty, 1)

    def family(self) -> Family:
        return Family(
            self, lambda rule: self.risk(self.design(rule)), lambda rule: f"{len(self.design(rule).points)} points"
        )
