"""Sampling plans as rules (n, y) for the minimax loop: section 3 of Noubiap and Seidel (2001)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from gmx import limits
from gmx.arrays import Array
from gmx.errors import SpecError
from gmx.formula.special import norm_ppf
from gmx.models.acceptance import characteristic
from gmx.problems.sampling.statement import Statement
from gmx.solvers.envelope import Line, LineSearch, Pool, Rule
from gmx.solvers.exchange import Prior, Risk, Worst
from gmx.solvers.minimax import Family
from gmx.solvers.priors import PriorClass
from gmx.space.axes import Axis, Space
from gmx.space.table import Table

NEAR = np.array([0.6, 1.3, 2.2, 3.5, 6, 12, 30, 300])  # thresholds, in standard errors from the break-even point
MANY_SIZES = 150


class Inspection:
    """The risk of plans, on the free coordinates of a space."""

    def __init__(self, statement: Statement, space: Space) -> None:
        self.statement, self.space = statement, space
        self.chances = characteristic(statement.model, statement.lot_size)
        self.losses = Table(space, [statement.accept_loss, statement.reject_loss], finite=True)
        self._cost = Table(Space((Axis.interval("n", 0, math.inf),)), [statement.sampling_cost], finite=True)

    def costs(self, sizes: Array) -> Array:
        return self._cost.first(sizes.astype(float)[:, None])

    def losses_of(self, n: Array, y: Array, points: Array) -> Array:
        accept, reject = self.chances(n, y, self.space.full(points)[:, 0])
        losses = self.losses(points)
        return accept * losses[:, 0] + reject * losses[:, 1]

    def risk(self, n: int, y: float) -> Risk:
        cost = self.costs(np.array([n]))[0]
        return Risk(lambda points: cost + self.losses_of(np.array(n), np.array(y), points))


class Plans:
    """Kind k has `sizes[k]` items. Where `forced[k]` is infinite, that is its y: it rejects or accepts unseen."""

    def __init__(self, statement: Statement, priors: PriorClass) -> None:
        self.statement, self.priors = statement, priors
        self.inspection = Inspection(statement, priors.space)
        least = priors.worst(Risk(lambda points: self.inspection.losses(points).min(axis=1)), _is_rough)
        self.unavoidable: Prior = least.prior
        self._floor = least.lower
        sampled = self._sizes()
        unseen = [-math.inf, math.inf] if statement.sizes[0] == 0 else []
        self.sizes = np.concatenate([np.zeros(len(unseen), int), sampled])
        self.forced = np.concatenate([unseen, np.zeros(len(sampled))])
        self.costs = self.inspection.costs(self.sizes)

    @cached_property
    def _shape(self) -> tuple[float, bool]:
        """The break-even point, and whether accepting is better below it and rejecting above."""
        points = self.priors.scan.mesh.points
        parameter, losses = self.priors.space.full(points)[:, 0], self.inspection.losses(points)
        order = np.argsort(parameter)
        parameter, signs = parameter[order], np.sign(losses[order, 0] - losses[order, 1])
        crossing = min(int(np.argmax(np.append(signs, 0) >= 0)), len(signs) - 1)
        point = (parameter[crossing] + parameter[max(crossing - (signs[crossing] > 0), 0)]) / 2
        return float(np.clip(point, -8, 8)), bool((np.diff(signs[signs != 0]) >= 0).all())

    def _sizes(self) -> Array:
        """The sample sizes that can be best: those whose cost, with the unavoidable loss, is below a known risk."""
        statement = self.statement
        first, last = statement.sizes
        if first > 0:
            return np.array([first])
        most = min(statement.lot_size or limits.SAMPLE_SIZE, limits.SAMPLE_SIZE) if last is None else last
        sizes = np.arange(0 if statement.randomized else statement.smallest_sample, most + 1)
        floors = self.inspection.costs(sizes) + self._floor
        known = min(self.priors.worst(self.inspection.risk(0, y), _is_rough).upper for y in (-math.inf, math.inf))
        for index in 4 ** np.arange(2, 10):
            if index < len(sizes) and floors[index] < 0.7 * known + 0.3 * floors[0]:
                centre = float(self._centre(sizes[index : index + 1])[0][0, 0])
                risk = self.inspection.risk(int(sizes[index]), centre if statement.by_variables else math.floor(centre))
                known = min(known, self.priors.worst(risk, _is_rough).upper)
        if last is None and most == limits.SAMPLE_SIZE != statement.lot_size and floors[-1] < known:
            raise SpecError(
                f"sampling is so cheap that the best n may pass the limit of {most:,}. Give rule.max_n.",
                statement.sampling_cost.mark,
            )
        return sizes[floors < known]

    def _centre(self, sizes: Array) -> tuple[Array, Array]:
        """The test statistic's mean and standard error at the break-even point, as columns."""
        point, n = self._shape[0], sizes[:, None].astype(float)
        if not self.statement.by_variables:
            unseen = 1 - n / (self.statement.lot_size or math.inf)
            return n * point, np.sqrt(n * unseen * max(point * (1 - point), 0.0))
        spread = 1.0 if self.statement.model == "normal-known-sigma" else math.sqrt(1 + point**2 / 2)
        return np.sqrt(n) * point, np.full(n.shape, spread)

    def _nodes(self, steps: Array) -> Callable[[Array], Array]:
        """Thresholds at these numbers of standard errors on each side, strictly rising, and then the extremes."""

        def nodes(kinds: Array) -> Array:
            centre, error = self._centre(self.sizes[kinds])
            if self.statement.by_variables:
                offsets = error * np.append(steps, [1e4, 1e6, 1e12])
            else:
                centre, offsets = np.rint(centre), np.floor(error * steps) + np.arange(1, len(steps) + 1)
                offsets = np.hstack([offsets, offsets[:, -1:] + 2 * self.sizes[kinds, None] + 50])
            return np.hstack([centre - offsets[:, ::-1], centre, centre + offsets])

        return nodes

    def _within_sample(self, nodes: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A randomized plan always rejects below y = -1, and accepts above n. A valley at the edge of such a plateau
        would hide behind it, so the nodes are drawn in between."""

        def inside(kinds: Array) -> Array:
            wide, n = nodes(kinds), self.sizes[kinds, None]
            half = wide.shape[1] // 2
            top = np.where((self.statement.model == "poisson") & (n > 0), wide[:, -1:], n)
            centre, shares = np.clip(wide[:, half, None], -0.5, top - 0.5), np.arange(1, half + 1) / half
            offsets = wide[:, half + 1 :] - wide[:, half, None]
            below, above = (np.minimum(offsets, room * shares) for room in (centre + 1, top - centre))
            return np.hstack([centre - below[:, ::-1], centre, centre + above])

        return inside

    def _line(self, is_whole: bool) -> Line:
        """Where the losses are those of a one-sided test, the envelope is quasiconvex in y, and a few nodes find its
        one valley. Otherwise the nodes must be close all along the line."""
        lattice = (1.0, np.rint) if is_whole else None

        def nodes(steps: Array) -> Callable[[Array], Array]:
            wide = self._nodes(steps)
            return wide if is_whole or self.statement.by_variables else self._within_sample(wide)

        if self._shape[1]:
            return Line(nodes(NEAR), lattice=lattice)
        span = 12 * math.sqrt(self.sizes.max() + 1)
        steps = np.linspace(0, span, int(min(1.5 * span, 600)))[1:]
        return Line(nodes(steps[::4]), lambda _: nodes(steps), lattice)

    def risks(self, kinds: Array, y: Array, atoms: Array) -> Array:
        forced, n = self.forced[kinds, None, None], self.sizes[kinds, None, None]
        return self.costs[kinds, None, None] + self.inspection.losses_of(n, np.where(forced != 0, forced, y), atoms)

    def plan(self, rule: Rule) -> tuple[int, float]:
        n, y = int(self.sizes[rule.kind]), float(self.forced[rule.kind] or rule.y[0])
        if math.isinf(y) or self.statement.by_variables:
            return n, y
        y = max(y if self.statement.model == "poisson" and n else min(y, n), -1.0)
        return n, y if n or y % 1 else math.copysign(math.inf, y + 0.5)

    def family(self) -> Family:
        is_whole = not (self.statement.by_variables or self.statement.randomized)
        floors, goal = self.costs + self._floor, self.priors.goal
        implied = self._from_larger_samples() if self._shape[1] and len(self.sizes) > MANY_SIZES else None

        def describe(rule: Rule) -> str:
            n, y = self.plan(rule)
            if math.isinf(y):
                return "accept" if y > 0 else "reject"
            return f"n={n} " + (f"k={-y / math.sqrt(n):.4g}" if self.statement.by_variables else f"c={y:.5g}")

        def simpler(rule: Rule) -> list[Rule]:
            is_nearly_whole = self.statement.randomized and 0 < abs(rule.y[0] - round(rule.y[0])) < 1e-2
            return [Rule(rule.kind, np.rint(rule.y))] * bool(is_nearly_whole)

        search = LineSearch(self.risks, floors, self._line(is_whole), goal, implied)
        return Family(
            search, lambda rule: self.inspection.risk(*self.plan(rule)), describe, simpler, (self.unavoidable,)
        )

    def _leading(self, pool: Pool, kinds: Array) -> Pool:
        """The few priors that are worst near the break-even threshold. The others seldom add to a bound."""
        centre, error = self._centre(self.sizes[kinds[[0, -1]]])
        y = centre - 0.5 * (not self.statement.by_variables) + error * np.array([-0.5, -0.1, -0.02, 0, 0.02, 0.1, 0.5])
        worst = pool.bayes(self.risks, kinds[[0, -1]], y[:, :, None]).argmax(axis=-1)
        return Pool([pool.priors[index] for index in np.union1d(worst, np.arange(len(pool))[-3:])])

    def _from_larger_samples(self) -> Callable[[Array, Pool, float], Array]:
        """With randomization, more items never raise the loss. So one size's least loss bounds all smaller sizes."""
        relaxed = LineSearch(self.risks, np.full(len(self.sizes), -np.inf), self._line(False), self.priors.goal)
        item_cost = float(np.median(np.diff(self.costs)))

        def implied(kinds: Array, pool: Pool, accuracy: float) -> Array:
            kinds, losses = kinds[self.forced[kinds] == 0], np.full(len(self.sizes), -np.inf)
            if len(kinds):
                relaxed.forget(kinds)
                relaxed.minimize(kinds, self._leading(pool, kinds), max(accuracy, item_cost / 4), np.inf, each=True)
                losses[kinds] = relaxed.bounds[kinds] - self.costs[kinds]
            return np.maximum.accumulate(losses[::-1])[::-1] + self.costs

        return implied


def _is_rough(found: Worst) -> bool:
    return found.upper - found.lower <= max(1e-4 * abs(found.lower), found.noise)


def quality_nodes(statement: Statement) -> Array:
    """Values of the parameter evenly spaced in standard errors, which is how an operating characteristic moves."""
    p = np.sin(np.linspace(0, math.pi / 2, 160)[1:-1]) ** 2
    return norm_ppf(p) if statement.by_variables else p
