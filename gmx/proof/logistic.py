"""The proof for a dose design."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations
from typing import Any

from gmx.formula.tree import ZERO, Node, call, combination, number, total, variable
from gmx.models.logistic import symmetric_counts
from gmx.proof.enclosures import Remembering
from gmx.proof.priors import PriorClass
from gmx.proof.rules import pool_of, prove_no_rule_beats, with_lower_end
from gmx.proof.verdicts import Context, Refuted, Undecided, exact
from gmx.proof.worst_cases import Brackets, check_given, check_shown
from gmx.space.axes import Axis

LEAST_D_RISK = -0.11  # det I <= S0 S2, where w(z) <= 1/4 and z^2 w(z) < 0.44


def _weight(center: Fraction, step: Fraction, spacing: Node) -> Node:
    """Twice the weight w of the dose center + step * spacing."""
    mu, beta = variable("mu") - center, variable("beta")
    return 1 / (1 + call("cosh", step * (beta * spacing) - beta * mu if step else beta * mu))


def _mirrored(center: Fraction, step: Fraction, spacing: Node) -> tuple[Node, Node]:
    """The sum and the difference of the weights of a dose and its mirror image."""
    above, below = _weight(center, step, spacing), _weight(center, -step, spacing)
    return (above + below, above - below) if step else (above, ZERO)


def risk_formula(
    statement: Any, center: Fraction, steps: Sequence[Fraction], counts: Sequence[Any], spacing: Node
) -> Node:
    """The information's determinant is beta^2 times the sum, over pairs of doses, of their weights and their squared
    distance."""
    mu, beta = variable("mu") - center, variable("beta")
    shares, weights = (
        [Fraction(count) / sum(counts) / 2 for count in counts],
        [_weight(center, step, spacing) for step in steps],
    )
    terms = [(share, step, (weight, weight)) for share, step, weight in zip(shares, steps, weights)]
    if statement.family:
        terms = [(share, step, _mirrored(center, step, spacing)) for share, step in zip(shares, steps) if step >= 0]
    mass, first, second = (
        combination([share * step**k for share, step, _ in terms], [pair[k % 2] for *_, pair in terms])
        for k in range(3)
    )
    if statement.contrast is None:
        return (beta * spacing) ** 2 * (first**2 - mass * second)
    pairs = total(
        shares[i] * shares[j] * (steps[i] - steps[j]) ** 2 * weights[i] * weights[j]
        for i, j in combinations(range(len(steps)), 2)
    )
    for_mu, for_beta = statement.contrast
    lean = for_mu * (spacing * first / mass - mu) / beta + for_beta if for_mu else number(for_beta)
    return (for_mu**2 / (beta**2 * mass) if for_mu else ZERO) + lean**2 * mass / (spacing**2 * pairs)


def _kinds(statement: Any) -> list[tuple[int, ...]]:
    return (
        [(1,) * size for size in range(2, statement.size + 1)]
        if statement.family == "balanced"
        else list(symmetric_counts(statement.size))
    )


def _steps(count: int) -> list[Fraction]:
    return [index - Fraction(count - 1, 2) for index in range(count)]


def _offsets(statement: Any, solution: dict[str, Any]) -> list[Fraction]:
    """The member of the family that the reported doses and counts stand for."""
    doses, counts = [exact(dose) - statement.center for dose in solution["doses"]], tuple(solution["counts"])
    if statement.family == "symmetric":
        offsets = [(a - b) / 2 for a, b in zip(doses, doses[::-1])]
        is_allowed = (
            counts == counts[::-1] and sum(counts) == statement.size and all(type(n) is int and n > 0 for n in counts)
        )
    else:
        offsets, is_allowed = (
            [step * exact(solution["spacing"]) for step in _steps(len(doses))],
            counts in _kinds(statement),
        )
    size = max(map(abs, doses)) + abs(statement.center)
    if (
        not is_allowed
        or not len(doses) == len(counts) == solution["n_doses"]
        or any(abs(a - b) > size / 10**13 for a, b in zip(offsets, doses))
    ):
        raise Refuted(f"the design is not one of the {statement.family} family.")
    return offsets


def prove(statement: Any, context: Context) -> Brackets:
    priors, result = PriorClass(statement.theta, statement.conditions, context), context.result
    claim, solution = context.claim(result["value"], scale=0.05), result["solution"]
    if statement.family is None:
        check_given([*solution["doses"], *solution["counts"]], [*statement.doses, *statement.counts])
        center = (statement.doses[0] + statement.doses[-1]) / 2
        offsets, counts, pool = [dose - center for dose in statement.doses], statement.counts, []
    else:
        center, offsets, counts, pool = (
            statement.center,
            _offsets(statement, solution),
            solution["counts"],
            pool_of(priors),
        )
    context.begin("the upper end")
    own = risk_formula(statement, center, offsets, counts, number(1))
    value = priors.worst_case(own, result["evidence"], claim, [ZERO] if statement.contrast is None else [], pool)
    check_shown(priors, result["worst_prior"])
    if statement.family is None:
        return {"value": value}
    if statement.family == "symmetric" and statement.size > 3:
        raise Undecided("the upper end is proved, but the lower one is not covered for the symmetric family.")

    def prove_at_least(bound: Fraction) -> None:
        kinds, floor = _kinds(statement), LEAST_D_RISK if statement.contrast is None else 0.0
        parts = (
            part
            for twice in range(statement.size)
            for part in _mirrored(center, Fraction(twice, 2), variable("spacing"))
        )
        shared = {node: Remembering(node) for node in map(priors.space.reduce, parts) if node.names}
        for index, kind in enumerate(kinds):
            context.begin("the lower end", index, len(kinds))
            risk = priors.space.reduce(risk_formula(statement, center, _steps(len(kind)), kind, variable("spacing")))
            prove_no_rule_beats(risk, [Axis.interval("spacing", 0, math.inf)], pool, bound, context, floor, shared)

    return {"value": with_lower_end(claim, value, prove_at_least)}
