"""The iterations of Wu (1978): his sections 1 and 2 on a finite set, and section 3 on a region.

Departures: a point without weight is left out of a direction that would take from it, since (10) would give a step
of 0; Atwood's step takes from the least sensitive point of the support; gradients are projected before the norms in
(8) and (9); and but for D, the multiplicative step takes a root of d, without which it can cycle.
The normalized method measures lengths by the starting design where the user's own differ a thousandfold.
On a region, a point of the support may also move to the peak beside it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gmx.arrays import Array, triangle
from gmx.models.criteria import transposed
from gmx.solvers.candidates import Region
from gmx.solvers.objective import Evaluation, Objective
from gmx.solvers.steps import Goal
from gmx.solvers.tidying import Design, merged

VERTEX_METHODS = ("fedorov-wynn", "atwood")
ADAPTIVE_EDGES = 1 / np.array([640, 320, 160, 80, 40, 20])  # of max d - d#, between which b halves from 64 to 1


class Constants(Protocol):
    @property
    def b(self) -> float: ...

    @property
    def epsilon0(self) -> float | None: ...

    @property
    def r(self) -> float: ...


@dataclass(frozen=True)
class Iterate:
    design: Design
    at: Evaluation
    highest: float
    iterations: int


class Wu:
    def __init__(self, objective: Objective, method: str, constants: Constants, start: Design, goal: Goal) -> None:
        self.objective, self.method, self.constants, self.goal = objective, method, constants, goal
        self.iterations = 0
        self._use(start)

    def _use(self, design: Design) -> None:
        self.points, self.features = design.points, self.objective.features(design.points)
        self._last: Array | None = None
        self._move_to(design.weights)
        self._first_sensitivities = self.sensitivities

    def _move_to(self, weights: Array) -> None:
        self.weights = np.where(weights > 1e-15 * weights.max(), weights, 0.0) / weights.sum()
        used = self.weights > 0
        self.roots = self.objective.roots(self.features[:, used], self.weights[used])
        self.at = self.objective.at_roots(self.roots)
        self.sensitivities = self.at.mixture @ self.at.tangent.sensitivities(self.features)
        self.level = float(self.weights @ self.sensitivities)

    def _line_search(self, direction: Array) -> tuple[float, Array]:
        """The exact minimum along a direction, up to (10). With M + u H = R' Q (I + u L) Q' R, each trial is cheap."""
        longest = float((self.weights[direction < 0] / -direction[direction < 0]).min(initial=np.inf))
        if longest == np.inf:
            return self.at.value, self.weights
        white = self.features[:, direction != 0] @ self.at.tangent.whitening
        rates, axes = np.linalg.eigh(transposed(white) * direction[direction != 0] @ white)
        turned = transposed(axes) @ self.roots

        def trial(step: float) -> tuple[float, float]:
            roots = triangle(np.sqrt((1 + step * rates).clip(1e-13))[..., None] * turned)
            at = self.objective.at_roots(roots)
            each = (turned @ at.tangent.factor) ** 2 @ at.tangent.slopes[..., None]
            return at.value, -float(at.mixture @ (each[..., 0] * rates).sum(axis=-1))

        low, high, first = 0.0, longest, -float(direction @ self.sensitivities)
        (value, slope), step, last = trial(longest), longest, (0.0, first)
        guess = -first / (float(self.at.mixture @ (rates**2).sum(axis=-1)) * self.at.mean / rates.shape[-1])
        for _ in range(60 if slope > 0 > first else 0):  # secants, or halves where a secant leaves the bracket
            step = guess if low < guess < high else (low + high) / 2
            value, slope = trial(step)
            low, high = (step, high) if slope < 0 else (low, step)
            if (
                abs(slope) <= 1e-9 * -first + 1e-15 * self.at.mean * np.abs(direction).max()
                or high - low <= 1e-13 * high
            ):
                break
            guess, last = step - slope * (step - last[0]) / (slope - last[1] or 1e-300), (step, slope)
        return value, np.maximum(self.weights + step * direction, 0.0) if first < 0 else self.weights

    def _toward(self, index: int, sign: float = 1.0) -> tuple[float, Array]:
        direction = -self.weights
        direction[index] += 1
        return self._line_search(sign * direction)

    def _projected(self, gradient: Array, metric: Array) -> Array:
        """(6) for a diagonal metric."""
        while True:
            direction = metric * (gradient - metric @ gradient / metric.sum())
            blocked = (self.weights == 0) & (direction < 0)
            if not blocked.any():
                return direction
            metric = np.where(blocked, 0.0, metric)

    def _direction(self) -> Array:
        metric, d = np.ones(len(self.weights)), self.sensitivities
        if self.method == "multiplicative":
            criterion = self.objective.model.criterion
            grown = self.weights * np.maximum(d, 0) ** (1.0 if criterion.form == "D" else 1 / (1 + criterion.power))
            return grown / grown.sum() - self.weights
        if self.method == "normalized-gradient-projection":
            squares = self.objective.priors[0] @ self.objective.model.squared_lengths(
                self.points, self.objective.thetas
            )
            if squares.max() > 1e3 * squares[squares > 0].min():  # such lengths reflect the user's units, not geometry
                squares = self._first_sensitivities
            metric = (squares.max() / np.maximum(squares, 1e-6 * squares.max())) ** 2
        direction = self._projected(d, metric)
        if "conjugate" in self.method and self._last is not None and self._last.any():
            is_adaptive = self.method.startswith("adaptive")
            b = (
                64 / 2.0 ** np.searchsorted(ADAPTIVE_EDGES, d.max() - self.level, "right")
                if is_adaptive
                else self.constants.b
            )
            mixed = self._projected(d + direction @ direction / (self._last @ self._last) / b * self._last, metric)
            direction = mixed if mixed @ (d - self.level) > 0.1 * direction @ direction else direction
        self._last = direction
        return direction

    def _step(self, direction: Array | None = None) -> None:
        self.goal.check_time()
        self.iterations += 1
        if self.method in VERTEX_METHODS:
            choices = [self._toward(int(self.sensitivities.argmax()))]
            if self.method == "atwood":
                choices.append(self._toward(int(np.where(self.weights > 0, self.sensitivities, np.inf).argmin()), -1.0))
            return self._move_to(min(choices, key=lambda choice: choice[0])[1])
        direction = self._direction() if direction is None else direction
        self._move_to(self.weights + direction if self.method == "multiplicative" else self._line_search(direction)[1])

    def _iterate(self, highest: float) -> Iterate:
        return Iterate(Design(self.points, self.weights), self.at, highest, self.iterations)

    def on_candidates(self) -> Iterator[Iterate]:
        while True:
            yield self._iterate(self.sensitivities.max() + self.at.mean - self.level)
            self._step()

    def on_region(self, region: Region, thorough: Callable[[], bool]) -> Iterator[Iterate]:
        """Improve the weights while that pays, and then add a point. Without `epsilon0`, the threshold shrinks with
        the gap, as in the paper's second remark."""
        gap = self.at.mean
        while True:
            self.goal.check_time()
            field, formula = self.objective.sensitivity(self.at), self.objective.sensitivity_formula(self.at)
            support = self.points, self.weights
            found, highest = region.highest(field, self.at.mean, gap / 100, support, thorough(), formula)
            yield self._iterate(highest)
            gap = max(highest - self.at.mean, 1e-14 * self.at.mean)
            self._merge(region, gap)
            if len(found) and not self._moved_onto(found, region):
                heights = field(found) - self.at.mean
                good = found[heights >= self.constants.r * heights.max()][-1 if self.constants.r < 1 else 0]
                self._use(Design(np.vstack([self.points, good]), np.append(self.weights, 0.0)))
                self.iterations += 1
                self._move_to(self._toward(len(self.points) - 1)[1])
            for _ in range(0 if self.method == "fedorov-wynn" else 40):
                direction = None if self.method == "atwood" else self._direction()
                if not self._is_worthwhile(direction, gap):
                    break
                self._step(direction)

    def _is_worthwhile(self, direction: Array | None, gap: float) -> bool:
        if self.constants.epsilon0 is None or direction is None:
            return bool(np.ptp(self.sensitivities[self.weights > 1e-9]) > gap / 4)
        falling = direction < 0
        return bool(
            falling.any()
            and (self.weights[falling] / -direction[falling]).min() * (direction @ self.sensitivities)
            > self.constants.epsilon0
        )

    def _moved_onto(self, peaks: Array, region: Region) -> bool:
        """Move points toward the peaks beside them, if that helps. A new point there would leave a close pair,
        between which these methods shift weight very slowly."""
        distances = np.abs((peaks[:, None] - self.points) / np.where(region.lengths > 0, region.lengths, 1e-300)).max(
            axis=2
        )
        nearest = distances.argmin(axis=0)
        is_close = (distances.min(axis=0) < 0.05) & (distances.argmin(axis=1)[nearest] == np.arange(len(nearest)))
        if not is_close[distances[0].argmin()] or distances[0].min() < 1e-7:
            return False
        trials = (
            region.admit(self.points + share * is_close[:, None] * (peaks[nearest] - self.points))
            for share in (1.0, 0.5, 0.2)
        )
        value, points = min(
            ((self.objective.value(points, self.weights), points) for points in trials if points is not None),
            key=lambda pair: pair[0],
            default=(np.inf, peaks),
        )
        if value < self.at.value:
            self._use(Design(points, self.weights))
            return self.method != "fedorov-wynn"
        return False

    def _merge(self, region: Region, gap: float) -> None:
        design = Design(self.points[self.weights > 0], self.weights[self.weights > 0])
        for radius in (0.1, 0.01, 1e-3):
            joined = merged(design, region, radius)
            if (
                len(joined.points) < len(design.points)
                and self.objective.value(*joined) <= self.at.value + 1e-3 * gap * gap / self.at.mean
            ):
                design = joined
                break
        self._use(design)
