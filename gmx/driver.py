"""The one loop that follows a solver's steps: it records the levels, and decides when to stop and why."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic

from gmx.clock import timed
from gmx.result import Bracket, widen_to_hold
from gmx.solvers.steps import Abandoned, Goal, OutOfTime, State, Step
from gmx.spec.options import Options

Level = dict[str, Any]
GRACE = 2.0  # seconds past the time limit in which to reach a first bracket
OVERRUN = 3.0  # seconds past a deadline at which a search in ball arithmetic is broken off
PATIENCE = 60  # levels without progress before a run counts as stalled
VALLEYS = "Not every other valley could be ruled out. Narrow the variables' ranges."
UNKNOWN = Bracket(-math.inf, math.inf)


@dataclass(frozen=True)
class Answer:
    """What a kind adds to the result. `status` overrides the run's own."""

    fields: dict[str, Any]
    evidence: dict[str, Any] = field(default_factory=dict)
    guarantee: str = "searched"
    status: str | None = None
    message: str = ""


@dataclass(frozen=True)
class Outcome(Generic[State]):
    """The last step, if there was one, and its bracket in the user's sign."""

    step: Step[State] | None
    bracket: Bracket


class Run:
    """`witnesses` are points, by name, at which an earlier result was shown to be wrong; searches include them."""

    def __init__(
        self,
        options: Options,
        on_level: Callable[[Level], None] | None = None,
        witnesses: Sequence[dict[str, float]] = (),
        started: float | None = None,
    ) -> None:
        self.options, self.on_level, self.witnesses = options, on_level, witnesses
        self.started = time.perf_counter() if started is None else started
        self.goal = Goal(options.tolerance, options.absolute_tolerance)
        self.levels: list[Level] = []
        self.status, self.message, self.interrupted = "solved", "", False
        self._allow(GRACE)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def _allow(self, grace: float) -> None:
        self.goal.deadline = max(self.started + self.options.time_limit, time.perf_counter() + grace)

    def stop(self, status: str, message: str) -> None:
        if self.status == "solved":
            self.status, self.message = status, message

    def stop_for(self, cause: BaseException) -> None:
        if isinstance(cause, KeyboardInterrupt):
            self.interrupted = True
            self.status, self.message = "limit", "Interrupted before the gap closed. Run it again to go further."
        elif isinstance(cause, OutOfTime):
            limit = f"{self.options.time_limit:g} s"
            self.stop("limit", f"The time limit of {limit} was reached. Raise solver.time_limit or solver.tolerance.")
        else:
            assert isinstance(cause, Abandoned)
            self.stop("stalled", f"The gap did not close: {cause}. {cause.remedy}")

    def retract(self, bracket: Bracket) -> None:
        """Make every level hold a bracket that was found after them."""
        for row in self.levels:
            widen_to_hold(row, bracket)

    def withdraw(self, bracket: Bracket, message: str = VALLEYS) -> None:
        """Fall back on a wider bracket, by default one that does not rest on descents."""
        self.retract(bracket)
        if not self.goal.met(Step(bracket.lower, bracket.upper, 0, None)):
            self.stop("stalled", message)

    def disown(self, bracket: Bracket, message: str) -> None:
        """An end has turned out to be false, whatever else stopped the run."""
        self.retract(bracket)
        self.status, self.message = "stalled", message

    def follow(
        self,
        steps: Iterator[Step[State]],
        sense: str | None = None,
        negated: bool = False,
        recorded: bool = True,
        within: tuple[float, float] = (-math.inf, math.inf),
    ) -> Outcome[State]:
        """Take steps until the goal is met and confirmed. With `negated`, they bracket minus the user's quantity,
        which is known to lie `within` these ends."""
        self._within = (-within[1], -within[0]) if negated else within
        rows: list[Level] = []
        last: Step[State] | None = None

        def record(step: Step[State]) -> None:
            nonlocal last
            last = step
            self._add_row(rows, step, sense, negated, recorded)

        try:
            self._allow(GRACE)
            if not self.interrupted:
                with timed(partial(self.goal.check_time, OVERRUN)):
                    self._advance(steps, record)
        except (Abandoned, KeyboardInterrupt) as cause:
            self.stop_for(cause)
            self._settle(last, record)
        self._allow(GRACE)
        return Outcome(last, _bracket(last, negated) if last else UNKNOWN)

    def _advance(self, steps: Iterator[Step[State]], record: Callable[[Step[State]], None]) -> None:
        gaps: list[Any] = []
        for step in steps:
            step = self.goal.padded(step, self._within)
            is_last = len(gaps) + 1 >= self.options.max_levels
            if step.confirm and (is_last or self.goal.met(step)):
                self._allow(GRACE)
                step = self.goal.padded(step.confirm(), self._within)
            record(step)
            if self.goal.met(step):
                return
            gaps.append(step.upper - step.lower)
            if is_last:
                return self.stop("limit", f"The limit of {len(gaps)} levels was reached. Raise solver.max_levels.")
            if len(gaps) > PATIENCE and not gaps[-1] < 0.97 * gaps[-PATIENCE]:
                break
            self.goal.deadline = self.started + self.options.time_limit + (0.0 if gaps[-1] < math.inf else GRACE)
            self.goal.check_time()
        raise Abandoned("further levels do not narrow it, most likely for want of precision")

    def _settle(self, last: Step[State] | None, record: Callable[[Step[State]], None]) -> None:
        """A bracket that is reported gets the second search, even where the run was cut short."""
        if last and last.confirm and (last.lower, last.upper) != (-math.inf, math.inf):
            self.goal.deadline = time.perf_counter() + GRACE
            try:
                with timed(partial(self.goal.check_time, OVERRUN)):
                    settled = self.goal.padded(last.confirm(), self._within)
            except (Abandoned, KeyboardInterrupt):
                return
            if (settled.lower, settled.upper) != (last.lower, last.upper):
                record(settled)

    def _add_row(self, rows: list[Level], step: Step[State], sense: str | None, negated: bool, shown: bool) -> None:
        bracket = _bracket(step, negated)
        row: Level = {"level": len(rows) + 1, **({"sense": sense} if sense else {}), "points": step.points}
        row |= bracket.to_dict() | {"seconds": round(self.seconds, 4)}
        row |= ({} if step.rules is None else {"rules": step.rules}) | ({"best": step.note} if step.note else {})
        for earlier in reversed(rows):  # a finer search can show that an earlier one missed a peak
            if not widen_to_hold(earlier, bracket):
                break
        rows.append(row)
        if shown:
            self.levels.append(row)
            if self.on_level:
                self.on_level(dict(row))


def _bracket(step: Step[State], negated: bool) -> Bracket:
    lower, upper = step.lower if step.lower == step.lower else -math.inf, step.upper
    upper = upper if upper == upper else math.inf
    return Bracket.around(-upper, -lower) if negated else Bracket.around(lower, upper)
