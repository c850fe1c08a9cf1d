"""What solvers and their caller exchange: the goal on the way in, and steps on the way out."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Generic, TypeVar

State = TypeVar("State")
Real = float | Fraction
WIDEN = "Give the moments as narrow intervals."
RESCALE = "Narrow the ranges, or use other units."


class Abandoned(Exception):
    """A solver cannot finish its level. The steps that it has yielded still hold."""

    def __init__(self, cause: str = "", remedy: str = "Try a larger solver.tolerance.") -> None:
        super().__init__(cause)
        self.remedy = remedy


class OutOfTime(Abandoned):
    pass


@dataclass(frozen=True)
class Step(Generic[State]):
    """A bracket, and the solver's state behind it.

    `noise` is the rounding level of the data. `confirm` searches once more, finer and differently, and returns the
    step as it stands after that; the solver goes on from there if asked.
    """

    lower: Real
    upper: Real
    points: int
    state: State
    noise: float = 0.0
    rules: int | None = None
    note: str = ""
    confirm: Callable[[], Step[State]] | None = None
    allowed: float | None = None  # the gap that counts as closed, where the kind has its own measure


@dataclass
class Goal:
    tolerance: float = 1e-6
    absolute_tolerance: float = 0.0
    deadline: float = math.inf

    def allowed(self, lower: Real, upper: Real, noise: float = 0.0) -> float:
        """The widest gap that counts as closed, for a bracket of this size."""
        size = max((abs(float(end)) for end in (lower, upper) if -1e308 < end < 1e308), default=0.0)
        holds_zero = lower <= 0 <= upper
        return max(self.tolerance * size, self.absolute_tolerance, noise if holds_zero else 0.0)

    def aim(self, value: Real, noise: float) -> float:
        """The gap to work toward when the answer is near `value`."""
        return max(self.allowed(value, value), noise * 1e-7 if max(value, -value) > noise / 30 else noise)

    def padded(self, step: Step[State], within: tuple[float, float]) -> Step[State]:
        """A finite problem can close to the last digit, but its formulas were not evaluated to the last digit. So a
        bracket in doubles keeps a thousandth of the tolerance on each side, as far as the value can lie there."""
        if step.lower > step.upper and not isinstance(step.lower, Fraction):  # a search has missed something
            step = replace(step, lower=step.upper if step.lower - step.upper <= step.noise else -math.inf)
        if isinstance(step.lower, Fraction):
            low, high = (Fraction(end) if math.isfinite(end) else end for end in within)
            return replace(step, lower=max(step.lower, low), upper=min(step.upper, high))
        if step.upper == -math.inf < within[0] or step.lower == math.inf > within[1]:  # a false pole
            step = replace(step, lower=-math.inf, upper=math.inf)
        step = replace(step, lower=max(step.lower, within[0]), upper=min(step.upper, within[1]))
        if not math.isfinite(step.upper - step.lower):
            return step
        size = float(max(-step.lower, step.upper))
        pad = max(
            self.allowed(step.lower, step.upper) / 1000,
            step.noise / (100 if size < step.noise / 100 else 1e9),
            2e-16 * size,
        )
        return replace(
            step,
            lower=min(max(step.lower - pad, within[0]), within[1] - pad),
            upper=max(min(step.upper + pad, within[1]), within[0] + pad),
        )

    def met(self, step: Step[State]) -> bool:
        if step.lower == step.upper:
            return True
        allowed = self.allowed(step.lower, step.upper, step.noise) if step.allowed is None else step.allowed
        return 0 <= step.upper - step.lower <= min(allowed, 1e308)

    def check_time(self, overrun: float = 0.0) -> None:
        if time.perf_counter() > self.deadline + overrun:
            raise OutOfTime
