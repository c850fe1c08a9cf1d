"""What a proof is asked, and the three ways in which it can end."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from gmx.result import Bracket

Progress = Callable[[str, float], None]  # the stage, and the share of it that is done
_NUMBER = re.compile(r"-?[0-9]{1,4200}(/0*[1-9][0-9]{0,4200}|(\.[0-9]{1,4200})?([eE][-+]?[0-9]{1,4})?)")


@dataclass(frozen=True)
class Verdict:
    """`outcome` is "proved", "false" or "undecided". `brackets` are those proved, by their path in the result.
    `witness` is a point at which the claim or its evidence fails."""

    outcome: str
    reason: str
    brackets: dict[str, Bracket] = field(default_factory=dict)
    witness: dict[str, float] | None = None

    def __bool__(self) -> bool:
        return self.outcome == "proved"

    def to_dict(self) -> dict[str, Any]:
        brackets = {path: bracket.to_dict() for path, bracket in self.brackets.items()}
        return (
            {"outcome": self.outcome, "reason": self.reason}
            | brackets
            | ({"witness": self.witness} if self.witness else {})
        )


class Undecided(Exception):
    def __init__(self, reason: str, witness: dict[str, float] | None = None) -> None:
        super().__init__(reason)
        self.reason, self.witness = reason, witness


class Refuted(Undecided):
    """The claim is false."""


class Violated(Undecided):
    """An inequality fails at the witness. That breaks the evidence, and perhaps the claim."""


def exact(value: Any) -> Fraction:
    """A number from the result: a double as it is, or text."""
    if isinstance(value, bool) or not (_NUMBER.fullmatch(value) if isinstance(value, str) else math.isfinite(value)):
        raise ValueError(f"{str(value)[:40]!r} is not a finite number")
    return Fraction(value)


def place(point: dict[str, float]) -> str:
    return ", ".join(f"{name} = {x:.12g}" for name, x in point.items()) or "the one point"


@dataclass(frozen=True)
class Claim:
    """The value lies from `lower` to `upper`. The proof may move each end out by `slack`. With `sign` -1, the
    result states minus this value."""

    lower: Fraction | float
    upper: Fraction | float
    slack: Fraction
    sign: int = 1

    def shown(self, value: Any) -> str:
        return f"{self.sign * float(value):.15g}"

    def bracket(self, lower: Fraction | float, upper: Fraction | float) -> Bracket:
        lower, upper = min(lower, self.lower), max(upper, self.upper)
        return Bracket.around(lower, upper) if self.sign > 0 else Bracket.around(-upper, -lower)

    def check_reached(self, reached: Fraction | float, by: str, witness: dict[str, float] | None = None) -> None:
        """Something admissible has the value `reached`, or more."""
        if reached > self.upper:
            raise Refuted(f"{by} gives {self.shown(reached)}, beyond the claimed {self.shown(self.upper)}.", witness)

    def settle(self, reached: Fraction | float, prove_at_most: Callable[[Fraction], None]) -> Bracket:
        """The value is known to be `reached` or more. Prove the upper end; or, if the lower end is not reached,
        try to show that it cannot be."""
        if reached < self.lower - self.slack:
            for share in (Fraction(1, 2), Fraction(99, 100)) if reached > -math.inf else ():
                ceiling = Fraction(reached) + share * (Fraction(self.lower) - Fraction(reached))
                try:
                    prove_at_most(ceiling)
                except Violated:
                    continue
                raise Refuted(
                    f"the value cannot pass {self.shown(ceiling)}, short of the claimed {self.shown(self.lower)}."
                )
            raise Undecided(
                f"the evidence reaches only {self.shown(reached)}, not the claimed {self.shown(self.lower)}."
            )
        if self.upper < math.inf:
            prove_at_most(Fraction(self.upper) + self.slack)
        return self.bracket(reached, self.upper + self.slack)


@dataclass
class Context:
    """`allowed(lower, upper)` is the tolerance for a bracket of that size."""

    result: dict[str, Any]
    allowed: Callable[[float, float], float]
    deadline: float
    on_progress: Progress | None = None
    stage: str = ""
    span: tuple[float, float] = (0.0, 1.0)

    def claim(self, stated: dict[str, Any], sign: int = 1, scale: float = 1.0) -> Claim:
        """`scale` is the size of the data, which sets the tolerance of a bracket that holds zero."""
        doubles = [float(end) if end in ("inf", "-inf") else exact(end) for end in (stated["lower"], stated["upper"])]
        finer = [exact(stated["exact"])] * 2 if "exact" in stated else [exact(end) for end in stated.get("digits", ())]
        lower, upper = finer or doubles
        if not doubles[0] <= doubles[1] or not lower <= upper or max(lower, doubles[0]) > min(upper, doubles[1]):
            raise Refuted("the bracket is empty, or its digits contradict it.")
        finite = [float(end) for end in doubles if math.isfinite(end)] or [0.0]
        slack = Fraction(self.allowed(finite[0], finite[-1])) / 4 + Fraction(max(map(abs, finite))) / 10**40
        if lower <= 0 <= upper:
            slack = max(slack, Fraction(scale) / 10**12, Fraction(min(finite[-1] - finite[0], scale * 1e-9)))
        return Claim(lower, upper, slack, 1) if sign > 0 else Claim(-upper, -lower, slack, -1)

    def begin(self, stage: str, part: int = 0, parts: int = 1) -> None:
        self.stage, self.span = stage, (part / parts, 1 / parts)
        self.report(0.0)

    def report(self, share: float) -> None:
        if time.perf_counter() > self.deadline:
            raise Undecided(f"the time limit was reached while proving {self.stage}.")
        if self.on_progress:
            self.on_progress(f"proving {self.stage}", self.span[0] + self.span[1] * share)
