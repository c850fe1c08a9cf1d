"""Conditions that no distribution meets, told in the user's terms."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from gmx.display import number
from gmx.driver import Answer
from gmx.problems.distributions import digits_for, precise
from gmx.result import order_of, to_decimal
from gmx.solvers.edges import Conflict
from gmx.space.conditions import Condition


def infeasible(conflict: Conflict, conditions: Sequence[Condition]) -> Answer:
    fields = {"conflict": [condition.label for condition in conflict.conditions]}
    evidence: dict[str, Any] = {"edge": conflict.edge._asdict()} if conflict.edge else {}
    if conflict.multipliers is not None:
        evidence["multipliers"] = [
            precise(Fraction(y), digits_for(conditions) * (4 if conflict.exact else 1)) for y in conflict.multipliers
        ]
    guarantee = "exact" if conflict.exact else "searched"
    return Answer(fields, evidence, guarantee, "infeasible", _message(conflict))


def _message(conflict: Conflict) -> str:
    if not conflict.conditions:
        return "No point of theta meets the conditions in 'where'. Loosen them."
    *others, last = conflict.conditions
    listed = "; ".join(map(str, others if len(others) <= 4 else [others[0], "...", others[-1]]))
    message = f"No distribution on theta has {last}" + (f" together with {listed}." if others else ".")
    if conflict.edge:
        return (
            f"{message} They are only approached, by mass that presses against an open end or moves off to infinity. "
            "Widen one of them, or write <= for <."
        )
    if conflict.allowed is None:
        return f"{message} Widen or remove one of these conditions."
    low, high = (last.as_stated(float(end)) if last.root else end for end in conflict.allowed)
    stated = [last.as_stated(end) for end in last.ends]
    edge: Any = low if stated[1] <= low else high
    miss = float(min(abs(edge - Fraction(end)) for end in stated if math.isfinite(end))) if math.isfinite(edge) else 1.0
    digits = min(max(6, 3 + math.ceil(math.log10(abs(edge) / miss))), 17) if miss and 0 < abs(edge) < math.inf else 10
    shown = [number(end, digits) for end in (low, high)]
    needed = f"equal {shown[0]}" if low == high else f"lie in [{shown[0]}, {shown[1]}]"
    message += f" Given {'the others' if others else 'theta'}, {last.label} must {needed}."
    if not others and high == 1 < stated[0] <= 100:
        return f"{message} For a percentage, write {stated[0]:g}%."
    return f"{message} {_rounding_advice(conflict.conditions, miss / (abs(float(edge)) or 1.0))}"


def _rounding_advice(conditions: Sequence[Condition], relative_miss: float) -> str:
    for condition in reversed(conditions):
        value = condition.low.rational
        if condition.fixed and value and not condition.root and value.denominator > 1:
            places = next((k for k in range(1, 400) if (value * 10**k).denominator == 1), None)
            half = Fraction(1, 2 * 10 ** (places or 0))
            digits = order_of(value) - order_of(half) + 1
            if places and digits > 3 and relative_miss <= min(1e3 * half / abs(value), 0.01):
                ends = [to_decimal(value + sign * half, digits + 1, sign > 0).normalize() for sign in (-1, 1)]
                return (
                    "Rounded digits are the likely cause. Give more digits, or intervals such as "
                    f"{condition.label}: [{ends[0]:f}, {ends[1]:f}]."
                )
    return "Widen or remove one of these conditions."
