"""The Gamma-minimax loop of Noubiap and Seidel (2001), with a pool of priors in place of their grids.

The least envelope of the pool is the lower bound. The worst case of the rule that attains it is an upper bound, and
its prior joins the pool.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from gmx.arrays import Array
from gmx.solvers.envelope import Choice, Pool, Rule, RuleSearch
from gmx.solvers.exchange import TINY, Prior, Risk, Worst
from gmx.solvers.priors import PriorClass
from gmx.solvers.runaways import REMOTE, Runaways, central_prior, is_vast
from gmx.solvers.saddles import Proposals, Smooth
from gmx.solvers.steps import Step

if TYPE_CHECKING:
    from gmx.solvers.audit import Audit


@dataclass(frozen=True)
class Family:
    """`simpler(rule)` lists rules to prefer if they are as good, such as the same doses with near ones merged.

    `rounded(rule)` are tried where a rule's risk is infinite, since it may be finite only on an exact line or point.
    `known` are priors of the class on which the search's first bounds rest.
    `smooth` is given where risks are smooth in y, so that Newton's method may propose a rule.
    `audit` is given where intervals can look for a valley that the search has missed.
    `rounding(rule)` is the rounding error of its risk, where terms may cancel.
    """

    search: RuleSearch
    risk: Callable[[Rule], Risk]
    describe: Callable[[Rule], str]
    simpler: Callable[[Rule], Iterable[Rule]] = lambda rule: ()
    known: tuple[Prior, ...] = ()
    rounded: Callable[[Rule], Iterable[Rule]] | None = None
    smooth: Smooth | None = None
    audit: Audit | None = None
    rounding: Callable[[Rule], float] = lambda rule: 0.0


@dataclass(frozen=True)
class Best:
    rule: Rule
    worst: Worst
    pool: tuple[Prior, ...]
    mixed: Prior | None


class Minimax:
    def __init__(self, priors: PriorClass, family: Family) -> None:
        self.priors, self.family, self.goal = priors, family, priors.goal
        self.pool = [central_prior(priors) if family.rounded else priors.feasible.prior, *family.known]
        self.lower = -math.inf
        self.mixed: Prior | None = None
        self.best: tuple[Rule, Worst] | None = None
        self.left, self.points, self._noise, self._rounding = 0, 0, 0.0, 0.0
        self._thorough = False
        self._confirmed: Worst | None = None
        self.runaways, self._noises = Runaways(priors), list[float]()
        self.proposals = Proposals(priors, family.smooth)

    @property
    def upper(self) -> float:
        return self.best[1].upper if self.best else math.inf

    @property
    def noise(self) -> float:
        """Where the best rule does nothing, as in a bet with no edge, its risk is too small to tell the data's size."""
        is_zero = self.lower <= self._rounding / 100 and abs(self.upper) <= 1e4 * self._rounding
        return max(self._noise, 1e4 * self._rounding * is_zero)

    @property
    def aim(self) -> float:
        known = [end for end in (self.upper, self.lower) if math.isfinite(end)]
        return self.goal.aim(min(known, key=abs) if known else 0.0, self.noise)

    def choose(self, thorough: bool = False, gap: float | None = None) -> Choice:
        gap = self.upper - self.lower if gap is None else gap
        accuracy = 0.03 * max(self.aim, 0.0 if thorough else 0.1 * gap if math.isfinite(gap) else 1e8 * self.noise)
        choice = self.family.search.best(Pool(list(self.pool)), self.upper, accuracy, thorough)
        # An envelope below the old bound shows that an earlier search missed a dip, and a finer one has the last word.
        if thorough or choice.value < self.lower or choice.lower > self.lower:
            self.lower, self.mixed = choice.lower, choice.mixed or self.mixed
        if self.lower > self.upper + self.noise:
            self._reconsider()
        if self.lower > self.upper + self.noise:  # the search has missed a rule that is known, so its bound is void
            self.lower = -math.inf
        self.left = choice.left
        return choice

    def _reconsider(self) -> None:
        """The ends have crossed. The best rule's worst case is at fault if a later prior is worse for it."""
        assert self.best is not None
        if self._recall(risk := self.family.risk(self.best[0]), self.upper + self.noise):
            self.best = self.best[0], self.priors.worst(risk, self.priors.is_tight, True)
            self.pool.append(self.best[1].prior)

    def probe(self, choice: Choice, priors: PriorClass | None = None, is_sharp: bool = False) -> Worst:
        """The worst case of a rule, only as closely as it matters: a rule that is clearly beaten gets a rough one."""

        rough = 0.02 * (self.upper - self.lower) if priors is None and math.isfinite(self.upper - self.lower) else 0.0
        rough *= not is_sharp

        def enough(found: Worst) -> bool:
            gap, lead = found.upper - found.lower, found.lower - choice.value
            return self.priors.is_tight(found, 0.2) or gap <= max(
                lead * (0.5 if found.lower > self.upper else 0.15), rough / 4
            )

        def will_do(found: Worst) -> bool:
            """A prior that lifts the envelope by a fair share of what is possible spares a further search."""
            lead = found.lower - choice.value
            is_beaten = found.upper == math.inf and found.lower > self.upper
            return priors is None and lead > self.aim and (is_beaten or found.upper - found.lower <= 3 * lead)

        goal = replace(self.goal, absolute_tolerance=max(self.goal.absolute_tolerance, rough))
        risk = self.family.risk(choice.rule)
        found = (priors or self.priors).worst(risk, enough, self._thorough, goal, will_do)
        if priors is None and found.upper < choice.value - self.aim and self._recall(risk, found.upper + self.aim):
            found = self.priors.worst(risk, enough, self._thorough, goal, will_do)
        self.pool.append(self._pooled(found, risk) if priors is None else found.prior)
        self._noises += [found.noise] * (found.noise > TINY)
        self._noise, self.points = sorted(self._noises or [TINY])[max(len(self._noises) - 1, 0) // 2], found.points
        if not self.priors.rows.conditions:  # then each peak is a prior of its own
            peaks = found.peaks[:12] if len(found.peaks) else found.prior.points[:0]
            self.pool += [Prior(peak[None], np.ones(1)) for peak in peaks[self.priors.rows.distance(peaks) < REMOTE]]
        return found

    def _pooled(self, found: Worst, risk: Risk) -> Prior:
        return self.runaways.nearer(found, risk, 0.01 * self.aim) if self.family.rounded else found.prior

    def _recall(self, risk: Risk, ceiling: float) -> bool:
        """A prior of the pool whose risk is above a search's ceiling has a peak that the search missed."""
        missed = [p.points for p in self.pool if ceiling < p.weights @ risk.values(p.points) - p.penalty < math.inf]
        if missed:
            self._thorough = True
            self.priors.exchange.extend(np.vstack(missed))
        return bool(missed)

    def consider(self, rule: Rule, found: Worst) -> None:
        if self.best is None or found.upper < self.upper:
            self.best = rule, found
            self._rounding = self.family.rounding(rule) if self.lower <= 0 <= found.upper < math.inf else 0.0

    def step(self) -> Step[Best]:
        assert self.best is not None
        rule, worst = self.best
        lower = min(self.lower, self.upper)
        best = Best(rule, worst, tuple(self.pool), self.mixed)
        return Step(
            lower, self.upper, self.points, best, self.noise, self.left, self.family.describe(rule), self.confirm
        )

    def confirm(self) -> Step[Best]:
        """Search again, finer: for a peak above the upper bound, and then for a dip below the lower one."""
        assert self.best is not None
        late = replace(self.goal, deadline=self.goal.deadline + 1)
        rule, found = self.best
        if found is not self._confirmed and not found.infinite:
            floor = min(self.lower, found.upper - 0.2 * self.aim)  # the prior that is shown should reach the bracket

            def enough(new: Worst) -> bool:
                return (new.upper <= found.upper and max(new.lower, found.lower) >= floor) or self.priors.is_tight(
                    new, 0.2
                )

            self.proposals.restore(rule.kind)
            again = self.priors.worst(risk := self.family.risk(rule), enough, True, late)
            self._thorough |= again.lower > found.upper
            self.pool.append(self._pooled(again, risk))
            if again.lower < found.lower:
                again = replace(again, lower=found.lower, prior=found.prior)
            self.best, self._confirmed = (rule, again), again
        if self.goal.met(self.step()) and math.isfinite(self.upper):
            self._simplify()
            self.choose(thorough=True)
            if self.family.audit and self.goal.met(self.step()) and self.family.audit.checked < self.lower:
                self._audit(self.family.audit)
        return self.step()

    def _audit(self, audit: Audit) -> None:
        """The search's bound stands unless branch and bound leads it to a lower valley."""
        assert self.best is not None
        margin, lowest = 0.03 * self.aim, self.lower
        for rule in audit.suspects(self.pool, self.best[0], self.lower + margin, self.goal):
            value = audit.bayes(self.pool, audit.visit(rule, Pool(self.pool), margin)).max()
            audit.branching.found(value - margin, self.aim)
            if (lowest := min(lowest, value)) < self.lower - 10 * self.aim:  # the gap is open again
                break
        else:
            audit.checked = audit.branching.cutoff
        if lowest < self.lower:
            self.choose(thorough=True)
        self.lower = min(self.lower, audit.branching.cutoff)

    def _simplify(self) -> None:
        assert self.best is not None
        ceiling = self.lower + 0.9 * self.aim
        for rule in self.family.simpler(self.best[0]):
            found = self.priors.worst(self.family.risk(rule), lambda w: w.upper <= ceiling or w.lower > ceiling)
            if found.upper <= ceiling:
                found = self.priors.worst(self.family.risk(rule), lambda w: self.priors.is_tight(w, 0.05), True)
            if found.upper <= ceiling:
                self.best, self._confirmed = (rule, found), found
                return

    def steps(self) -> Iterator[Step[Best]]:
        choice, tried = self.choose(), dict[bytes, int]()
        while True:
            before, gap = len(self.pool), self.upper - self.lower
            sharp = self.proposals.near(choice.rule, self.best[1] if self.best else None)
            choice = choice._replace(rule=sharp or choice.rule)
            found = self.probe(choice, is_sharp=sharp is not None)
            self.consider(choice.rule, found)
            self.proposals.note(choice.rule.kind, found)
            if self.family.rounded and self.runaways.runs_away(found):
                found = self._try_rounded(choice.rule, found, before)
            previous, choice = choice, self.choose()
            if sharp and self.upper - choice.value < 0.1 * (self.upper - self.lower):  # it was only a rough search
                choice = self.choose()
            if found.infinite and self.upper == math.inf:
                choice = self.choose(thorough=True) if self.runaways.misses == 2 and self.family.rounded else choice
                self.runaways.note(found, self.family.risk(previous.rule), choice.value)
                self.lower = math.inf if choice.lower == math.inf or self.runaways.misses >= 3 else self.lower
            yield self.step()
            if self._confirmed is not None:
                choice = self.choose()
            key = np.append(choice.rule.y, choice.rule.kind).tobytes()
            tried[key] = tried.get(key, 0) + (not self.upper - self.lower < gap / 2)
            if tried[key] == 4:  # before giving up, make sure that the search is not merely stuck
                choice = self.choose(thorough=True)
            elif tried[key] > 4:
                return

    def _try_rounded(self, rule: Rule, found: Worst, before: int) -> Worst:
        """In place of a prior that runs away, the pool gets that of a rounded rule, or else a tamer one."""
        assert self.family.rounded is not None
        for near in self.family.rounded(rule):
            worst = self.priors.worst(risk := self.family.risk(near), self.priors.is_tight, self._thorough)
            if not is_vast(worst):
                self.consider(near, worst)
                if np.isinf(self.family.risk(rule).values((prior := self._pooled(worst, risk)).points)).any():
                    break
                self.pool[before:] = [prior]
                return found
        if (tamed := self.runaways.tamed(found, self.family.risk(rule))) is not found:
            self.pool[before:] = [tamed.prior]
        return tamed

    def on_grids(self, grids: Iterable[Array]) -> Iterator[Step[Best]]:
        """The paper's own scheme: solve on each of the nested grids, with elimination. Once criterion (5) holds,
        Algorithm 1 gives the upper bound. If the finest grid leaves a gap, the exchange closes it."""
        previous: tuple[Choice, Worst] | None = None
        for points in grids:
            restricted = self.priors.restricted_to(points)
            if restricted is None:
                continue
            if previous is None:
                self.pool = [restricted.feasible.prior]
            else:
                risk = self.family.risk(previous[0].rule)
                rise = restricted.worst(risk, restricted.is_tight).lower - previous[1].lower
                if rise <= self.aim:
                    self.consider(previous[0].rule, self.priors.worst(risk, self.priors.is_tight))
            previous = self._solve_on(restricted)
            if previous[1].infinite:
                break
            if self.upper == math.inf:
                self.best = previous[0].rule, replace(previous[1], upper=math.inf)
            self.points = len(points)
            yield self.step()
        yield from self.steps()

    def _solve_on(self, restricted: PriorClass) -> tuple[Choice, Worst]:
        best: tuple[Choice, Worst] | None = None
        for _ in range(200):
            choice = self.choose(gap=best[1].upper - self.lower if best else math.inf)
            if best and (best[1].infinite or best[1].upper - self.lower <= 0.5 * self.aim):
                break
            found = self.probe(choice, restricted)
            best = (choice, found) if best is None or found.upper < best[1].upper else best
        assert best is not None
        return best
