"""A Bayesian design's prior as a quadrature rule, with an estimate of that rule's error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy

import numpy as np

from gmx import limits
from gmx.arrays import Array, product_grid
from gmx.formula.calculus import affine_zero, breaks, is_affine
from gmx.formula.numeric import Program, to_float
from gmx.models.quadrature import GAUSS_UP_TO, LEAST, chances_below, law_rule, product_rule
from gmx.problems.design.inputs import Marginal
from gmx.problems.design.model import DesignModel
from gmx.problems.design.singular import Pole, criterion_of, poles_among
from gmx.problems.design.statement import Statement
from gmx.solvers.objective import Objective
from gmx.solvers.tidying import Design
from gmx.space.axes import Space

TAIL = -1  # among the errors of the laws, that from cutting them off at their ends and beside poles
DEEPER, DEEPEST = 1e-10, 1e-50  # for the least weight of a node, as a share of the greatest
MOST_NODES = 1500  # of one law
SCANNED = 100  # nodes of a law, in the search for poles
MOST_LEVELS, MOST_CUTS = 100_000, 60


def _cuts(statement: Statement, marginal: Marginal) -> list[float] | None:
    """A change point or a lag makes the information break where the parameter passes a point of the region."""
    (name,), region = marginal.names, statement.region
    nodes = [statement.theta.reduce(region.reduce(node)) for node in (*statement.gradient, statement.variance)]
    found = [np.empty(0)]
    for switch in (switch for switch in breaks(nodes) if name in switch.names):
        own = Space(tuple(axis for axis in region.free if axis.name in switch.names))
        if switch.names - {name, *own.names} or own.size > MOST_LEVELS or not is_affine(switch, [name]):
            return None
        levels = product_grid([axis.points() for axis in own.free]) if own.free else np.empty((1, 0))
        found.append(Program([affine_zero(switch, name)], own.free_names)(levels))
    cuts = np.unique(np.concatenate(found))
    cuts = cuts[np.isfinite(cuts)]
    cuts = cuts[_share_beyond(marginal, cuts) > 1e-14]
    return cuts.tolist() if len(cuts) <= MOST_CUTS else None


def _chances(marginal: Marginal, places: Array) -> Array:
    assert marginal.law is not None
    return chances_below(marginal.law.name, list(map(to_float, marginal.law.parameters)), places)


def _share_beyond(marginal: Marginal, places: Array) -> Array:
    return np.minimum(chances := _chances(marginal, places), 1 - chances)


class Quadrature:
    """The prior as nodes and weights. Each named law gets more nodes until the criterion's mean stops moving.

    `cuts` holds for each law the places where the information breaks, or None if they cannot be listed, and
    `poles` those of them where the criterion is infinite. `pole` names one at which the last design's has no mean.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.pole, self.least = statement, "", LEAST
        laws = [i for i, m in enumerate(statement.prior) if m.law and m.law.name not in ("binomial", "poisson")]
        self.cuts = {index: _cuts(statement, statement.prior[index]) for index in laws}
        self.poles = {index: list[Pole]() for index in laws}
        self.counts = {
            index: GAUSS_UP_TO + 1 if cuts is None else 14 if cuts else 6 if len(laws) <= 3 else 3
            for index, cuts in self.cuts.items()
        }

    def _finer(self, index: int) -> dict[int, int]:
        """The counts with half as many nodes again for one law."""
        return self.counts | {index: self.counts[index] + (self.counts[index] + 1) // 2 + 1}

    def _of_law(self, index: int, count: int, cuts: Sequence[float] = ()) -> tuple[Array, Array]:
        law = self.statement.prior[index].law
        assert law is not None
        nodes, weights = law_rule(law.name, list(map(to_float, law.parameters)), count, cuts, self.least)
        for place, room, _ in self.poles[index] if len(cuts) else ():
            nodes = np.where(np.abs(nodes - place) < room, place + np.copysign(room, nodes - place), nodes)
        return nodes, weights

    def rule(self, counts: dict[int, int]) -> tuple[Array, Array]:
        prior = self.statement.prior
        if not prior:
            return np.empty((1, 0)), np.ones(1)
        rules = [
            self._of_law(i, counts.get(i, 0), self.cuts.get(i) or ()) if m.law else (m.values, m.weights)
            for i, m in enumerate(prior)
        ]
        nodes, weights = product_rule(rules)  # type: ignore[arg-type]
        names = [name for marginal in prior for name in marginal.names]
        kept = weights > self.least / 1000 * weights.max()
        columns = [names.index(name) for name in self.statement.theta.free_names]
        return nodes[kept][:, columns], weights[kept] / weights[kept].sum()

    def objective(self, model: DesignModel, counts: dict[int, int] | None = None) -> Objective:
        thetas, weights = self.rule(counts or self.counts)
        return Objective.of(model, thetas, weights[None])

    def errors(self, model: DesignModel, design: Design, seek_poles: bool = True) -> dict[int, float]:
        """For each law, a bound on what its rule misses: a few times the change from half as many nodes again."""
        if not self.counts:
            return {}
        objective = self.objective(model)
        value = objective.value(*design)
        changes = (abs(self.objective(model, self._finer(index)).value(*design) - value) for index in self.counts)
        last = objective.priors[0] < 100 * self.least * objective.priors[0].max()  # these stand for those left out
        tail = 1e3 * float(objective.priors[0, last] @ np.abs(objective.values(*design)[last])) if last.any() else 0.0
        if seek_poles:
            typical = objective.thetas[objective.priors[0].argmax()]
            self.pole = next(filter(None, (self._pole(model, design, index, typical) for index in self.counts)), "")
        tail = tail if tail < abs(value) + 1e-6 and not self.pole else math.inf
        return {TAIL: tail + sum(self._beside_poles(model, index) for index in self.counts)} | {
            index: 4 * change + self._across_breaks(objective, design, index) if change < math.inf else math.inf
            for index, change in zip(self.counts, changes)
        }

    def _pole(self, model: DesignModel, design: Design, index: int, typical: Array) -> str:
        """Where the criterion has a pole without a mean, within a law's reach. No rule's nodes need come near it."""
        poles = [pole.place for pole in self._poles(model, design, index, typical) if not pole.has_mean]
        return f"{self.statement.prior[index].names[0]} = {poles[0]:.6g}" if poles else ""

    def _poles(self, model: DesignModel, design: Design, index: int, typical: Array) -> list[Pole]:
        """Along one law, with the others at typical values."""
        nodes, values = np.unique(self._of_law(index, SCANNED)[0]), criterion_of(model, design)
        along = np.array(self.statement.theta.free_names) == self.statement.prior[index].names[0]
        return poles_among(lambda x: values(np.where(along, x.reshape(-1, 1), typical)), nodes)

    def cut_at_poles(self, model: DesignModel, design: Design, slight: float) -> Quadrature:
        """A logarithm's pole has a mean, but rules that pass over it can agree and all be wrong. It is left alone if
        only a `slight` share of the law lies beyond it."""
        own, (thetas, weights) = copy(self), self.rule(self.counts)
        for index, cuts in self.cuts.items():
            known, marginal = self.poles[index], self.statement.prior[index]
            poles = [
                pole
                for pole in self._poles(model, design, index, thetas[weights.argmax()])
                if _share_beyond(marginal, np.array(pole.place)) > slight
                and all(abs(pole.place - other.place) > 2 * other.room for other in known)
            ]
            if poles and cuts is not None:
                own.cuts = own.cuts | {index: [*cuts, *(pole.place for pole in poles)]}
                own.counts, own.poles = own.counts | {index: 14}, own.poles | {index: known + poles}
        return own

    def _beside_poles(self, model: DesignModel, index: int) -> float:
        """What is lost by keeping the nodes out of their rooms."""
        ends = np.array([[pole.place - pole.room, pole.place + pole.room] for pole in self.poles[index]]).reshape(-1, 2)
        return 8 * model.size * float(np.diff(_chances(self.statement.prior[index], ends)).sum())

    def _across_breaks(self, objective: Objective, design: Design, index: int) -> float:
        """Two rules can agree across a jump. But a cubic through its neighbours misses a node beside one."""
        if self.cuts[index] is not None:
            return 0.0
        column = self.statement.theta.free_names.index(self.statement.prior[index].names[0])
        x, group = np.unique(objective.thetas[:, column], return_inverse=True)
        weights = np.bincount(group, objective.priors[0])
        values = np.bincount(group, objective.priors[0] * objective.values(*design)) / weights
        fourth = np.abs(np.diff(values, 4))  # the nodes are evenly spaced in some smooth function of the law
        return float(fourth @ weights[2:-2]) / 4 if len(x) > 4 else 0.0

    def check(self, index: int) -> dict[int, int]:
        """The counts of a rule that is finer for one law and reaches to its ends, which Gauss's nodes keep clear of."""
        finer = self._finer(index)
        far_reaching = finer | {index: max(3 * self.counts[index], GAUSS_UP_TO + 1)}
        is_gauss = self.counts[index] <= GAUSS_UP_TO and not self.cuts[index]
        return far_reaching if is_gauss and self._is_affordable(far_reaching) else finer

    def _is_affordable(self, counts: dict[int, int]) -> bool:
        return max(counts.values()) < MOST_NODES and len(self.rule(counts)[1]) <= limits.PRIOR_NODES

    def settled(self, model: DesignModel, design: Design, allowed: float) -> tuple[float, float]:
        """One design's criterion and its error, on a rule that is refined for it alone."""
        own = self.cut_at_poles(model, design, 1e-9)
        while math.inf > sum((errors := own.errors(model, design)).values()):
            if (finer := own.refined(errors, allowed)) is None:
                break
            own = finer
        return own.objective(model).value(*design), sum(errors.values())

    def refined(self, errors: dict[int, float], allowed: float, as_checked: bool = False) -> Quadrature | None:
        """A finer rule where the errors are too large; None if none is needed, or none is affordable."""
        finer = copy(self)
        for index in sorted(errors, key=errors.__getitem__, reverse=True):
            if errors[index] <= allowed / len(errors) or self.pole:
                continue
            if index == TAIL:
                finer.least = max(self.least * DEEPER, DEEPEST)
            elif finer._is_affordable(counts := finer.check(index) if as_checked else finer._finer(index)):
                finer.counts = counts
        return finer if (finer.counts, finer.least) != (self.counts, self.least) else None
