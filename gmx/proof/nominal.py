"""The proof for a nominal distribution, in rationals.

A probability can be anywhere from its least to its greatest value, so an error of z allows just those choices that
lie within z / weight of both. That level is achievable if such choices can add up to 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from flint import fmpq

from gmx.formula.balls import rational
from gmx.proof.verdicts import Context, Refuted, Undecided, exact
from gmx.proof.worst_cases import Brackets

SHOWN = fmpq(1, 10**14)  # the rounding allowed in a printed probability


def _sum(values: Sequence[fmpq]) -> fmpq:
    half = len(values) // 2
    return _sum(values[:half]) + _sum(values[half:]) if half > 16 else sum(values, fmpq(0))


def prove(statement: Any, context: Context) -> Brackets:
    if not statement.rational:
        raise Undecided("bounds that are not rational are not covered.")
    lows, highs = statement.lows, statement.highs
    spare, surplus = 1 - _sum(lows), _sum(highs) - 1
    if (spare < 0 or surplus < 0) != (context.result["status"] == "infeasible"):
        raise Refuted(f"the bounds {'cannot' if min(spare, surplus) < 0 else 'can'} add up to 1.")
    if context.result["status"] == "infeasible":
        return {}
    ends = [(max(a, b - surplus), min(b, a + spare)) for a, b in zip(lows, highs)]
    weights = statement.weights or [fmpq(1)] * len(lows)

    def choices(error: Fraction) -> list[tuple[fmpq, fmpq]]:
        return [
            (max(a, b - reach), min(b, a + reach))
            for (a, b), reach in zip(ends, (rational(error) / w for w in weights))
        ]

    def is_achievable(error: Fraction) -> bool:
        least, most = zip(*choices(error))
        return error >= 0 and all(a <= b for a, b in zip(least, most)) and _sum(least) <= 1 <= _sum(most)

    claim, solution = context.claim(context.result["value"]), context.result["solution"]
    lower, upper = Fraction(claim.lower), Fraction(claim.upper)
    below = lower - max(abs(lower), Fraction(1, 10**300)) / 10**40
    if not is_achievable(upper) or is_achievable(below):
        raise Refuted(f"the least worst-case error is {'below' if is_achievable(upper) else 'above'} the claimed one.")
    shown = [rational(exact(x)) for x in solution["probabilities"]]
    for name, x, (least, most) in zip(statement.names, shown, choices(upper), strict=True):
        if not least - SHOWN <= x <= most + SHOWN:
            raise Refuted(f"the probability of '{name}' has a greater worst-case error than is claimed.")
    if abs(_sum(shown) - 1) > 10 * SHOWN or solution["outcomes"] != statement.names:
        raise Refuted("the probabilities do not add up to 1, or are not those of the outcomes in order.")
    return {"value": claim.bracket(max(below, Fraction(0)), upper)}
