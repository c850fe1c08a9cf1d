"""A check of the least envelope by branch and bound, where the risk is a formula that may not be convex in the rule."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gmx.arrays import Array, largest, spread_rows
from gmx.solvers.envelope import Pool, Risks, Rule
from gmx.solvers.exchange import Prior
from gmx.solvers.starts import scatter
from gmx.solvers.steps import Goal
from gmx.space.branching import Branching
from gmx.space.floors import Sums


@dataclass
class Audit:
    """`sums(pool)` are its Bayes risks on boxes. `visit(rule, pool, accuracy)` makes the family's search look near a
    rule, and gives the best one there."""

    branching: Branching
    risks: Risks
    sums: Callable[[Pool], Sums]
    visit: Callable[[Rule, Pool, float], Rule]
    checked: float = -np.inf

    def suspects(self, priors: list[Prior], best: Rule, cutoff: float, goal: Goal) -> Iterator[Rule]:
        """Rules whose envelope may be below the cutoff. The caller may add priors meanwhile."""
        chosen = self._take_leading(priors, best)
        for rule in (Rule(*start) for start in self.branching.starts(cutoff, goal.check_time)):
            yield rule
            if (binding := self.bayes(priors, rule).argmax()) not in chosen:
                self._take(priors, chosen := np.append(chosen, binding))

    def upheld(
        self, priors: list[Prior], best: Rule, claim: float, upper: float, is_closed: bool
    ) -> tuple[float, dict[str, bool]]:
        self._take_leading(priors, best)
        return self.branching.upheld(claim, upper, is_closed)

    def evidence(self) -> list[Prior]:
        """The priors outside the pool that have ruled out boxes."""
        return []

    def bayes(self, priors: list[Prior], rule: Rule) -> Array:
        return np.nan_to_num(
            Pool(priors).bayes(self.risks, np.array([rule.kind]), rule.y[None, None])[0, 0], nan=np.inf
        )

    def _take(self, priors: list[Prior], chosen: Array) -> None:
        self.branching.objectives = [self.sums(Pool([priors[index] for index in chosen]))]

    def _take_leading(self, priors: list[Prior], best: Rule) -> Array:
        """Intervals are slow, so only the priors that matter most take part: at the best rule, and elsewhere."""
        region = self.branching.region
        points = np.vstack([best.y, scatter(region.low, region.high, 60, 0, region.units)])
        kinds = np.unique(np.append(spread_rows(8, len(region.kinds)), best.kind))
        bayes = np.nan_to_num(Pool(priors).bayes(self.risks, kinds, points[None]), nan=-np.inf)
        winners = np.bincount(bayes.argmax(axis=2).ravel())
        at_best = largest(bayes[np.searchsorted(kinds, best.kind), 0], len(best.y) + 2)
        self._take(priors, chosen := np.union1d(at_best, largest(winners, 4)[: np.count_nonzero(winners)]))
        return chosen
