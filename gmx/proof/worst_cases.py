"""Proofs for moment bounds and for decisions stated by a formula, and the gains that several kinds report."""

from __future__ import annotations

import math
from collections.abc import Collection
from fractions import Fraction
from typing import Any

from gmx.arrays import as_written, simple_ratio
from gmx.formula.numeric import to_float
from gmx.formula.removable import with_limits
from gmx.formula.tree import Node
from gmx.problems.moment_bound.statement import SIGNS
from gmx.proof.points import member, value_at
from gmx.proof.priors import PriorClass
from gmx.proof.rules import pool_of, prove_no_rule_beats, with_lower_end
from gmx.proof.verdicts import Context, Refuted, Undecided, exact
from gmx.result import Bracket
from gmx.space.conditions import Formula

Brackets = dict[str, Bracket]
MOST_RULE_AXES = 3


def moment_bound(statement: Any, context: Context) -> Brackets:
    priors, result, proved = PriorClass(statement.theta, statement.conditions, context), context.result, {}
    for index, sense in enumerate(statement.senses):
        context.begin(f"the {sense}", index, len(statement.senses))
        if sense not in result["solution"]:
            raise Undecided(f"the solver reached no bracket on the {sense}.")
        claim = context.claim(result[sense], SIGNS[sense])
        proved[sense] = priors.worst_case(statement.signed(sense), result["evidence"].get(sense, {}), claim)
        check_shown(priors, result["solution"][sense], statement.signed(sense), claim)
    if not statement.senses:
        if not priors.near(priors.atoms(result["evidence"]["example"]["prior"])):
            raise Undecided("no distribution near the reported one could be shown to meet the conditions exactly.")
        check_shown(priors, result["solution"]["example"])
    return proved


def check_shown(priors: PriorClass, shown: dict[str, Any], node: Node | None = None, claim: Any = None) -> None:
    """The distribution that a result shows is rounded, so it is held to its conditions only to a few digits."""
    rows = list(
        zip(
            priors.functions,
            [(1.0, 1.0), *(c.ends for c in priors.conditions)],
            ["the total weight", *(c.label for c in priors.conditions)],
        )
    )
    if node is not None and abs(claim.lower) < 1e308:
        rows.append((priors.space.reduce(node), (float(claim.lower - 8 * claim.slack), float("inf")), "the bound"))
    plain = priors.atoms(shown)
    for function, (low, high), label in rows:
        atoms = plain if function in priors.functions else priors.atoms(shown, [function])
        terms = [float(weight) * float(value_at(function, atom, priors.space)) for atom, weight in atoms]
        slop = 1e-7 * sum(map(abs, terms)) + 1e-9 * max(
            (abs(term) / float(weight) for term, (_, weight) in zip(terms, atoms) if weight > 1e-9), default=0.0
        )
        for atom, weight in (
            atoms if not function.jumps and priors.space.size == math.inf else ()
        ):  # what rounding the points can do
            moved = {name: x * (1 + Fraction(1, 2**52)) for name, x in atom.items()}
            change = float(weight) * abs(float(value_at(function, moved) - value_at(function, atom)))
            slop += change if math.isfinite(change) else 0.0
        if sum(terms) < low - slop - 1e-12 or sum(terms) > high + slop + 1e-12:
            raise Refuted(f"the distribution that the result shows does not meet {label}.")


def check_given(shown: Collection[Any], given: Collection[Any]) -> None:
    if len(shown) != len(given) or not all(math.isclose(a, b, rel_tol=1e-12) for a, b in zip(shown, given)):
        raise Refuted("the solution is not the one that the spec gives.")


def gains(priors: PriorClass, own: Node, other: Node) -> Brackets:
    context, proved = priors.context, {}
    for sense, sign in SIGNS.items():
        context.begin(f"the {sense} gain")
        claim = context.claim(context.result["gain"][sense], sign, abs(float(context.result["value"]["upper"])))
        proved[f"gain.{sense}"] = priors.worst_case(
            sign * (other - own), context.result["evidence"]["gain"][sense], claim
        )
    return proved


def decision(statement: Any, context: Context) -> Brackets:
    if not isinstance(statement.risk, Formula):
        raise Undecided("a risk that is a Python function cannot be enclosed.")
    priors, result, rules = (PriorClass(statement.theta, statement.conditions, context), context.result, statement.rule)
    risk, claim = priors.space.reduce(statement.risk.node), context.claim(result["value"])

    def risk_of(shown: dict[str, Any]) -> Node:
        values = shown["rule"]
        try:
            point = {name: (isinstance(x, float) and as_written(x)) or exact(x) for name, x in values.items()}
            for name, text in shown.get("ratios", {}).items():
                if (ratio := simple_ratio(values[name])) is None or str(ratio) != text:
                    raise Undecided(f"{name} is not the ratio that the result gives for it.")
                point[name] = ratio
            return with_limits(rules.reduce(risk), member(rules, point))
        except Undecided as failure:
            raise Refuted(f"the rule is not one of those allowed: {failure.reason}") from None

    own = with_limits(risk, statement.given) if statement.given else risk_of(result["solution"])
    if given := statement.given:
        check_given([result["solution"]["rule"][name] for name in given], list(map(to_float, given.values())))
    pool = [] if statement.given else pool_of(priors, [own])
    context.begin("the upper end")
    value = priors.worst_case(own, result["evidence"], claim, others=pool)
    check_shown(priors, result["worst_prior"])
    if not statement.given:
        if sum(axis.continuous for axis in rules.free) > MOST_RULE_AXES:
            raise Undecided(
                f"the upper end is proved, but the lower one is covered for at most {MOST_RULE_AXES} free variables."
            )

        def prove_at_least(bound: Fraction) -> None:
            context.begin("the lower end")
            prove_no_rule_beats(rules.reduce(risk), rules.free, pool, bound, context)

        value = with_lower_end(claim, value, prove_at_least)
    if statement.compare is None:
        return {"value": value}
    other = risk_of(result["compared"]) if statement.compare == "minimax" else with_limits(risk, statement.compare)
    return {"value": value} | gains(priors, own, other)
