"""A Bayesian design's prior as a quadrature rule, with an estimate of that rule's error."""

from __future__ import annotations

import math
from collections.abc import Iterable
from copy import copy
from itertools import filterfalse

import numpy as np

from gmx import limits
from gmx.arrays import Array, product_grid, spread_rows
from gmx.formula.calculus import affine_zero, breaks, is_affine
from gmx.formula.numeric import Program
from gmx.models.quadrature import GAUSS_UP_TO, LEAST, Rule, chances_below, product_rule
from gmx.problems.design.inputs import Marginal
from gmx.problems.design.model import DesignModel
from gmx.problems.design.rays import SCANNED, crossings, rays
from gmx.problems.design.singular import Pole, criterion_of, poles_along
from gmx.problems.design.statement import Statement
from gmx.problems.design.subtraction import Logarithm, logarithm_at
from gmx.solvers.objective import Objective
from gmx.solvers.tidying import Design
from gmx.space.axes import Space

TAIL = -1  # among the errors of the laws, that from cutting them off at their ends and beside poles
DEEPER, DEEPEST = 1e-10, 1e-50  # for the least weight of a node, as a share of the greatest
MOST_NODES = 1500  # of one law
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
    cuts = cuts[np.minimum(chances := chances_below(*marginal.named, cuts), 1 - chances) > 1e-14]
    return cuts.tolist() if len(cuts) <= MOST_CUTS else None


class Quadrature:
    """The prior as nodes and weights. Each named law gets more nodes until the criterion's mean stops moving.

    `cuts` holds for each law the places where the information breaks, or None if they cannot be listed.
    `logarithms` are the poles that are subtracted, and `poles` the others that the last design's criterion has.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement, self.least = statement, LEAST
        self.poles: list[Pole] = []
        self._known_paths: dict[float, Array] = {}
        laws = [i for i, m in enumerate(statement.prior) if m.is_continuous]
        self.cuts = {index: _cuts(statement, statement.prior[index]) for index in laws}
        self.logarithms: list[Logarithm] = []
        self.counts = {
            index: GAUSS_UP_TO + 1 if cuts is None else 14 if cuts else 6 if len(laws) <= 3 else 3
            for index, cuts in self.cuts.items()
        }

    def _finer(self, index: int) -> dict[int, int]:
        """The counts with half as many nodes again for one law."""
        return self.counts | {index: self.counts[index] + (self.counts[index] + 1) // 2 + 1}

    def _columns(self, order: Iterable[int]) -> list[int]:
        """Where the parameters of theta stand among those of these marginals."""
        names = [name for index in order for name in self.statement.prior[index].names]
        return [names.index(name) for name in self.statement.theta.free_names]

    def rule(self, counts: dict[int, int]) -> Rule:
        prior = self.statement.prior
        nodes, weights = product_rule(
            [m.rule(counts.get(i, 0), self.cuts.get(i) or (), self.least) for i, m in enumerate(prior)]
        )
        kept = weights > self.least / 1000 * weights.max()
        rule = nodes[kept][:, self._columns(range(len(prior)))], weights[kept] / weights[kept].sum()
        for logarithm in self.logarithms:
            rule = logarithm.kept_clear(*rule)
        return rule

    def _paths(self) -> Array:
        """Along which poles are sought."""
        if self.least not in self._known_paths:
            prior = self.statement.prior
            listed = [index for index in range(len(prior)) if index not in self.counts]
            rules = ([prior[index].rule(SCANNED, (), self.least) for index in part] for part in (self.counts, listed))
            paths = rays(*rules)[..., self._columns([*self.counts, *listed])]
            across = crossings(self.statement, paths[0, paths.shape[1] // 2], self.least, paths.shape[1])
            self._known_paths[self.least] = np.array([*paths, *across])
        return self._known_paths[self.least]

    def objective(self, model: DesignModel, counts: dict[int, int] | None = None) -> Objective:
        thetas, weights = self.rule(counts or self.counts)
        shift = sum(logarithm.missed_by(thetas, weights) for logarithm in self.logarithms)
        return Objective.of(model, thetas, weights[None], shift)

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
            self.poles = list(filterfalse(self._is_subtracted, poles_along(criterion_of(model, design), self._paths())))
        tail = tail if tail < abs(value) + 1e-6 and not self.pole else math.inf
        return {TAIL: tail + sum(logarithm.error for logarithm in self.logarithms)} | {
            index: 4 * change + self._unseen(objective, design, index) if change < math.inf else math.inf
            for index, change in zip(self.counts, changes)
        }

    @property
    def pole(self) -> str:
        """Where the last design's criterion has a pole without a mean. No rule's nodes need come near it."""
        for pole in (pole for pole in self.poles if not pole.has_mean):
            ray = self._paths()[0]
            named = zip(self.statement.theta.free_names, pole.place, pole.room, ray[len(ray) // 2])
            return ", ".join(f"{name} = {x:.6g}" for name, x, room, usual in named if room or x != usual)
        return ""

    def _is_subtracted(self, pole: Pole) -> bool:
        """Inside a logarithm's room, rounding can feign a steep pole."""
        seen_from = np.abs(pole.room).max() * 10.0**pole.decades
        return any(each.passes(pole) and (pole.has_mean or seen_from < each.room) for each in self.logarithms)

    def with_logarithms(self, model: DesignModel, design: Design) -> Quadrature:
        """With the logarithms of a design's criterion subtracted."""
        if not self.counts:
            return self
        own, values, paths = copy(self), criterion_of(model, design), self._paths()
        corners = paths.shape[1] * np.array([4, 5]) // 9  # about a standard deviation from the middle
        spread = paths[spread_rows(8, len(paths))][:, corners].reshape(-1, paths.shape[2])
        for pole in filterfalse(own._is_subtracted, poles_along(values, paths)):
            if pole.steepness < 1.2 and (found := logarithm_at(pole, self.statement, values, spread)):
                own.logarithms = [*own.logarithms, found]
        return own

    def _unseen(self, objective: Objective, design: Design, index: int) -> float:
        """Two rules can agree across a jump or a pole. But a cubic through its neighbours misses a node beside a
        jump, and a pole adds about as much as the nodes beside it weigh."""
        column = self.statement.theta.free_names.index(self.statement.prior[index].names[0])
        poles = [pole for pole in self.poles if np.flatnonzero(pole.room).tolist() == [column]]
        if self.cuts[index] is not None and not poles:
            return 0.0
        x, group = np.unique(objective.thetas[:, column], return_inverse=True)
        weights = np.bincount(group, objective.priors[0])
        values = np.bincount(group, objective.priors[0] * objective.values(*design)) / weights
        sizes = weights * (2 * objective.model.size if objective.model.criterion.is_logarithm else np.abs(values))
        beside = float(np.interp([pole.place[column] for pole in poles], x, sizes, 0, 0).sum())
        fourth = np.abs(np.diff(values, 4))  # the nodes are evenly spaced in some smooth function of the law
        return beside + (float(fourth @ weights[2:-2]) / 4 if self.cuts[index] is None and len(x) > 4 else 0.0)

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
        own = self.with_logarithms(model, design)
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
