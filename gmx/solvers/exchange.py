"""The exchange for the worst prior: Algorithm 1 of Noubiap and Seidel (2001), with every peak added at once.

An LP over a few points gives a prior, whose risk is a lower bound, and duals y. If R - y.g <= v * D everywhere and
E[D] <= B for every prior of the class, then y.c + v * B is an upper bound. D is the gauge: 1 on a small space, and
growing like the bounded moments elsewhere, so that v stays finite however far out the search goes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from gmx.arrays import EPSILON, Array, Field, largest, median_size, spread_out
from gmx.formula.tree import Node, combination, is_test
from gmx.solvers.lp import ColumnLP
from gmx.solvers.rows import LARGEST_ENTRY, Rows
from gmx.solvers.steps import Abandoned, Goal
from gmx.space.axes import Space
from gmx.space.conditions import Formula
from gmx.space.mesh import Mesh
from gmx.space.refine import Peaks
from gmx.space.search import clouds, grid_peaks, search
from gmx.space.table import Table

MOST_COLUMNS = 260
HEAVIEST = 1e7  # cap on a column's scaled weight: the mass entry of a very far point is below HiGHS's notice
ROUNDING = 8 * EPSILON
TINY = 1e-290
POLE = "the bound depends on mass nearer to a condition's pole than doubles can come"


@dataclass(frozen=True)
class Risk:
    """A function of the free coordinates; `formula`, where there is one, shows the search its kinks and peaks.
    Without one, `ripples` may give for some axes ascending nodes that are close enough to show each peak."""

    values: Field
    formula: Node | None = None
    ripples: Callable[[], Mapping[str, Array]] = dict

    @staticmethod
    def of(space: Space, formula: Formula) -> Risk:
        return Risk(Table(space, [formula]).first, formula.node)


def has_jumps(rows: Rows, risk: Risk) -> bool:
    return any(node.jumps for node in (*rows.functions, *filter(None, [risk.formula])))


@dataclass(frozen=True)
class Prior:
    """`penalty` covers the rounding by which the prior misses its conditions, for a risk as large as `risk`."""

    points: Array
    weights: Array
    penalty: float = 0.0
    risk: float = 0.0


@dataclass(frozen=True)
class Worst:
    """A bracket on the greatest expected risk, with the prior and the duals that give its ends."""

    lower: float
    upper: float
    prior: Prior
    duals: Array
    points: int
    noise: float
    peaks: Array = field(default_factory=lambda: np.empty((0, 0)))
    infinite: bool = False


class Scan:
    """The rows and the gauge on a mesh."""

    def __init__(self, rows: Rows, mesh: Mesh) -> None:
        self.rows, self.mesh = rows, mesh
        values = rows(mesh.points)
        self.usable: Array = np.abs(values).max(axis=1) < LARGEST_ENTRY
        self.values = np.where(self.usable[:, None], values, 0.0)
        self._unusable, self.slow_rows = values[~self.usable], [] if mesh.exhaustive else rows.slow
        self.magnitudes = np.abs(self.values)
        self.sizes = self.magnitudes.max(axis=1, initial=1.0)
        self.core = self.usable & (rows.distance(mesh.points) <= 4)
        self.core = self.core if self.core.any() else self.usable
        self.gauge, self.gauge_mean = np.eye(len(rows.low))[0], 1.0
        reached = self.values.T.compress(self.usable, axis=1)
        lowest, highest = reached.min(axis=1, initial=np.inf), reached.max(axis=1, initial=-np.inf)
        for sign, bounds in ((1, rows.high), (-1, rows.low)):
            least, most = (lowest, highest) if sign > 0 else (-highest, -lowest)
            for row in np.flatnonzero((least > -1e9) & np.isfinite(bounds) & np.isfinite(least)):
                room = max(sign * bounds[row] - least[row], 0.0) + 1e-3
                if most[row] - least[row] > 100 * room:
                    self.gauge[row] += sign / room
                    self.gauge[0] -= least[row] / room
                    self.gauge_mean += 1.0
        self.gauges = np.maximum(self.values @ self.gauge, 1.0)
        # No multiple of the gauge can repair the dual of a row that outgrows it.
        self.ungauged = (self.magnitudes / self.gauges[:, None]).max(axis=0, initial=0.0) > 1e12

    @cached_property
    def even(self) -> Array:
        space, rows = self.mesh.space, self.rows
        low, high = (
            np.maximum(rows.centre - 3 * rows.scale, space.low),
            np.minimum(rows.centre + 3 * rows.scale, space.high),
        )
        points = (
            space.snap(low + (high - low) * spread_out(40, len(low)))
            if len(low) and not self.mesh.exhaustive
            else self.mesh.points[:0]
        )
        return points[space.holds(points)]

    @property
    def usual(self) -> Array:
        """Points near the focus."""
        return self.even if len(self.even) else self.mesh.points[self.core][:1000]

    def typical(self, risk: Risk, on_mesh: Array) -> float:
        """The risk's size near the focus. It decides when a bracket about zero counts as closed, so it is a median,
        which a pole cannot inflate."""
        values = risk.values(self.even) if len(self.even) else on_mesh[self.core]
        if size := median_size(values):
            return size
        rows = np.flatnonzero(np.isfinite(on_mesh) & (on_mesh != 0))
        distances = self.rows.distance(self.mesh.points[rows])
        return float(np.abs(on_mesh[rows[distances <= 1.5 * distances.min(initial=np.inf)]]).max(initial=0.0))

    def excess(self, risks: Array, values: Array, magnitudes: Array, duals: Array) -> Array:
        """R - y.g, less its own rounding error."""
        with np.errstate(invalid="ignore", over="ignore"):
            noise = ROUNDING * (np.abs(risks) + magnitudes @ np.abs(duals))
            return np.where(np.isfinite(risks), risks - values @ duals - noise, -np.inf)

    def peaks(self, risk: Risk, on_mesh: Array, duals: Array, accuracy: float, starts: Array | None) -> Peaks:
        beyond: list[tuple[Array, Array]] = []

        def violation(points: Array) -> Array:
            values = self.rows(points)
            magnitudes, risks = np.abs(values), risk.values(points)
            with np.errstate(invalid="ignore", over="ignore"):
                ratio = self.excess(risks, values, magnitudes, duals) / np.maximum(values @ self.gauge, 1)
            usable = magnitudes.max(axis=1) < LARGEST_ENTRY
            if self.slow_rows and not usable.all():
                beyond.append((risks[~usable], values[~usable]))
            return np.where(usable, ratio, -np.inf)

        sampled = np.where(
            self.usable, self.excess(on_mesh, self.values, self.magnitudes, duals) / self.gauges, -np.inf
        )
        if self.slow_rows and self._rises_at_pole(on_mesh[~self.usable], self._unusable, duals, accuracy):
            top = largest(sampled, 1)
            return Peaks(self.mesh.points[top], sampled[top], np.full(1, np.inf))
        thorough = starts is not None
        formula = partial(self._excess_formula, risk.formula, duals) if risk.formula else None
        most = 150 if thorough else 12 + 2 * len(duals)
        found = search(violation, self.mesh, sampled, accuracy, 0.0, most, starts, thorough, formula)
        is_open = any(self._rises_at_pole(*pair, duals, accuracy) for pair in beyond)
        return found._replace(slack=found.slack + np.inf) if is_open else found

    def refutes(self, risk: Risk, duals: Array, points: Array, margin: float) -> bool:
        """Whether the risk passes a dual function at one of the points, which the search for it must have missed."""
        values = self.rows(points)
        with np.errstate(invalid="ignore", over="ignore"):
            excess = self.excess(risk.values(points), values, 4 * np.abs(values), duals)
            return bool((excess > margin * np.maximum(values @ self.gauge, 1)).any())

    def gain_at_jumps(self, risk: Risk, prior: Prior, slight: float) -> float:
        """An atom just beside a jump stands for the limit, where a continuous risk may gain a `slight` amount."""
        points = self.mesh.onto_landmarks(prior.points, 200 * EPSILON * (np.abs(prior.points) + self.rows.scale))
        rows = np.flatnonzero((points != prior.points).any(axis=1) & self.mesh.space.holds(points))
        if not len(rows):
            return 0.0
        with np.errstate(invalid="ignore"):
            gains = risk.values(points[rows]) - risk.values(prior.points[rows])
        return float(prior.weights[rows] @ np.where((gains > 0) & (gains < slight), gains, 0.0))

    def _excess_formula(self, risk: Node, duals: Array) -> Node:
        return self.mesh.space.reduce(risk - combination(duals.tolist(), self.rows.nodes))

    def _rises_at_pole(self, risks: Array, values: Array, duals: Array, accuracy: float) -> bool:
        """A logarithm is small at every double beside its pole, yet with the wrong sign no dual holds there."""
        rows = np.flatnonzero(np.abs(duals) > 1e-3 * accuracy)
        with np.errstate(invalid="ignore", over="ignore"):
            excess = risks - (values[:, rows] * duals[rows]).sum(axis=1)
        return bool(((excess == np.inf) & np.isinf(values[:, self.slow_rows]).any(axis=1) & (risks < np.inf)).any())

    def best_columns(self, on_mesh: Array, duals: Array, count: int) -> Array:
        """The mesh points that would gain most as scaled columns."""
        gains = np.where(self.usable, self.excess(on_mesh, self.values, self.magnitudes, duals) / self.sizes, -np.inf)
        rows = np.arange(len(gains))
        if self.mesh.lines and len(gains) == self.mesh.grid_size:
            rows = grid_peaks(self.mesh, gains, ridges=True)
        rows = rows[largest(gains[rows], count)]
        return self.mesh.points[rows[gains[rows] > 0]]


class Exchange:
    """An LP whose columns are points, kept warm from one risk to the next. `artificial` columns come first."""

    def __init__(self, rows: Rows, points: Array, artificial: Array | None = None, give: Array | None = None) -> None:
        self.rows = rows
        low, high = rows.low.copy(), rows.high.copy()
        if give is not None:  # conditions that phase 1 could meet only to rounding
            low, high = low - np.maximum(give, 0), high - np.minimum(give, 0)
        self.lp = ColumnLP(low, high, HEAVIEST)
        self.offset = 0 if artificial is None else len(artificial)
        if artificial is not None:
            self.lp.add(artificial)
        self.points, self.sizes = points[:0], np.empty(0)
        self.residual = np.zeros(len(low))
        self._known: set[bytes] = set()
        self.extend(points)
        self._permanent, self._most_columns = len(self.points), max(MOST_COLUMNS, 25 * len(low))

    def extend(self, points: Array) -> Array:
        fresh = {key: point for point in points if (key := point.tobytes()) not in self._known}
        points = np.array(list(fresh.values())).reshape(len(fresh), points.shape[1])
        values = self.rows(points)
        sizes = np.abs(values).max(axis=1)
        usable = sizes < LARGEST_ENTRY
        self._known.update(fresh)
        self.lp.add(values[usable] / sizes[usable, None])
        self.points, self.sizes = np.vstack([self.points, points[usable]]), np.append(self.sizes, sizes[usable])
        return points[usable]

    def _prune(self, risks: Array) -> Array:
        gains = risks / self.sizes - self.lp.columns[self.offset :] @ self.lp.duals
        wanted = np.arange(len(gains)) < self._permanent
        wanted[largest(gains, self._most_columns // 3)] = True
        kept = self.lp.keep(np.append(np.ones(self.offset, bool), wanted))[self.offset :]
        self.points, self.sizes = self.points[kept], self.sizes[kept]
        self._known = {point.tobytes() for point in self.points}
        return risks[kept]

    def rounds(
        self,
        risk: Risk,
        scan: Scan,
        on_mesh: Array,
        goal: Goal,
        artificial_costs: Array | None = None,
        thorough: bool = False,
        wanted_gap: float | None = None,
        will_do: Callable[[Worst], bool] | None = None,
    ) -> Iterator[Worst]:
        """Ever narrower brackets, until they stop narrowing. `wanted_gap` overrides the goal's tolerance. If a new
        prior `will_do` with the upper end so far, that bracket is the last, and spares a search."""
        fixed_costs = np.empty(0) if artificial_costs is None else artificial_costs
        noise = 1e-12 * (float(np.abs(fixed_costs).max(initial=0.0)) or scan.typical(risk, on_mesh))
        if not noise:  # the risk is 0 everywhere, and no earlier dual may linger
            noise, self.lp.duals = TINY, 0 * self.lp.duals
        risks = risk.values(self.points)
        best: Worst | None = None
        gaps: list[float] = []
        aim, blur = 0.0, self.rows.blur if wanted_gap is None else 0.0
        smear = (
            0.0
            if risk.formula and is_test(risk.formula.args[0] if risk.formula.op == "neg" else risk.formula)
            else 4e12 * blur * noise
        )
        blur *= 100 if has_jumps(self.rows, risk) else 2
        noise = max(noise, 10 * smear, 1e13 * blur * noise)
        while True:
            goal.check_time()
            if len(risks) > self._most_columns + self._permanent:
                risks = self._prune(risks)
            costs = np.where(np.isfinite(risks), risks / self.sizes, -1e12 * noise * 1e9)
            optimum = self.lp.solve(np.append(fixed_costs, costs), 1e-4 * aim)
            lower, prior = self._prior(optimum.weights, optimum.duals, risks, fixed_costs)
            aim = goal.aim(lower if np.isfinite(lower) else 0.0, noise) if wanted_gap is None else wanted_gap
            duals = np.where(scan.ungauged & (np.abs(optimum.duals) <= 1e-3 * aim + 1e-2 * noise), 0.0, optimum.duals)
            doubt = smear + blur * (np.abs(optimum.duals).sum() + abs(lower)) if blur and np.isfinite(lower) else 0.0
            lower, prior = lower - doubt, replace(prior, penalty=prior.penalty + doubt)
            found = Worst(lower, np.inf, prior, duals, len(self.points), noise, best.peaks if best else self.points[:0])
            if will_do and will_do(early := _merged(best, found) if best else found):
                yield early
                return

            expected = gaps[-1] * 1e-3 if gaps and np.isfinite(gaps[-1]) else 0.0
            accuracy = 0.02 * max(aim, min(expected, 1e-4 * abs(lower))) / scan.gauge_mean
            peaks = scan.peaks(risk, on_mesh, duals, accuracy, prior.points if thorough else None)
            upper, duals = self._dual_bound(scan, duals, max(peaks.ceiling, 0.0))
            upper += 2 * scan.gain_at_jumps(risk, prior, noise) if has_jumps(self.rows, risk) else 0.0
            found = replace(found, upper=upper + doubt, duals=duals, peaks=peaks.points)
            if best and thorough and scan.refutes(risk, best.duals, peaks.points, 3 * accuracy):
                best = replace(best, upper=np.inf)
            best = found if best is None else _merged(best, found)
            points = self.points
            yield best
            if self.points is not points:  # a finer search has used this LP meanwhile
                risks = risk.values(self.points)

            gaps.append(best.upper - best.lower)
            if len(gaps) > 12 + len(duals) and not gaps[-1] < 0.9 * gaps[-13 - len(duals)]:
                break
            rising = peaks.points[peaks.values > 0]
            candidates = [rising, scan.best_columns(on_mesh, optimum.duals, 4 + len(duals))]
            lengths = self.rows.scale + np.abs(rising - self.rows.centre)
            added = self.extend(
                np.vstack([*candidates, clouds(scan.mesh, prior.points, prior.weights, rising, lengths)])
            )
            if not len(added):
                break
            risks = np.append(risks, risk.values(added))
        if scan.slow_rows and best.upper == np.inf:
            raise Abandoned(POLE, "State the problem in a variable that puts the pole at an end of its range.")

    def _prior(self, scaled: Array, duals: Array, risks: Array, fixed_costs: Array) -> tuple[float, Prior]:
        rows = scaled @ self.lp.columns
        self.residual = np.clip(rows, self.rows.low, self.rows.high) - rows
        support = np.flatnonzero(scaled[self.offset :])
        weights = scaled[self.offset + support] / self.sizes[support]
        # To first order a missed condition is worth its dual; on the edge of the feasible set, a few times that.
        penalty = float(np.abs(duals) @ (4 * np.abs(self.residual)) + ROUNDING * weights @ np.abs(risks[support]))
        value = float(weights @ risks[support] + scaled[: self.offset] @ fixed_costs)
        lower = value - penalty if np.isfinite(value) else -np.inf
        return lower, Prior(self.points[support], weights, penalty, abs(value))

    def _dual_bound(self, scan: Scan, duals: Array, violation: float) -> tuple[float, Array]:
        sides = np.where(duals > 0, self.rows.high, np.where(duals < 0, self.rows.low, 0.0))
        rounding = 3 * ROUNDING * float(np.abs(duals) @ np.maximum(np.abs(sides), 1))
        with np.errstate(over="ignore", invalid="ignore"):
            upper = float(duals @ sides + violation * scan.gauge_mean + rounding)
            return upper, np.nan_to_num(duals + violation * scan.gauge)


def _merged(old: Worst, new: Worst) -> Worst:
    """The better of each end. A prior that beats the old upper bound shows that its search missed a peak."""
    primal = new if new.lower >= old.lower else old
    dual = new if new.upper <= old.upper or primal.lower > old.upper else old
    return Worst(
        primal.lower, max(dual.upper, primal.lower), primal.prior, dual.duals, new.points, new.noise, new.peaks
    )
