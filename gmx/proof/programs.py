"""The proofs for approximations and semi-infinite programs. The solution gives the upper end, by branch and bound
on the whole region; multipliers on a few points give the lower one, by weak duality."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any

from flint import arb, arb_mat

from gmx.errors import SpecError
from gmx.formula import balls
from gmx.formula.calculus import affine_parts
from gmx.formula.parse import Scope, parse
from gmx.formula.tree import ONE, ZERO, Node, call, combination, number, substitute, variable
from gmx.proof.boxes import Side, range_on
from gmx.proof.corrections import corrected
from gmx.proof.enclosures import Enclosure
from gmx.proof.growth import outgrows
from gmx.proof.inequalities import prove_at_most
from gmx.proof.pieces import spanning, summands
from gmx.proof.points import Point, lower_end, member, off_singularity, points_in, value_at
from gmx.proof.ranges import NO
from gmx.proof.verdicts import Claim, Context, Refuted, Undecided, Violated, exact, place
from gmx.proof.worst_cases import Brackets
from gmx.space.axes import Space


def approximation(statement: Any, context: Context) -> Brackets:
    result, space = context.result, statement.region
    terms, weight = [space.reduce(term.node) for term in statement.terms], space.reduce(statement.weight.node)
    coefficients = [exact(c) for c, _ in zip(result["solution"]["coefficients"], terms, strict=True)]
    difference = space.reduce(statement.function.node) - combination(coefficients, terms)

    error, evidence = weight * difference, result["evidence"]
    if weight.op == "div":  # as one quotient, so that a zero of the function under relative error can cancel
        signed = (
            weight.args[0] * difference / (weight.args[1].args[0] if weight.args[1].op == "abs" else weight.args[1])
        )
    else:
        signed = error
    points, spanning_points = (
        [off_singularity(point, error, space) for point in points_in(space, evidence.get(key, {"": []}), [error])]
        for key in ("points", "spanning")
    )
    scale = max(
        (abs(float(value_at(weight * space.reduce(statement.function.node), point, space))) for point in points),
        default=1.0,
    )
    claim = context.claim(result["value"], scale=scale if 0 < scale < math.inf else 1.0)

    def prove_error_at_most(bound: Fraction) -> None:
        for index, side in enumerate((signed, -signed)):
            context.begin("the upper end", index, 2)
            prove_at_most(side, bound, space, context)

    for point in points:
        claim.check_reached(lower_end(abs(value_at(error, point, space))), "the error of the coefficients")
    _check_formulas(
        result["solution"], lambda fit: weight * space.reduce(statement.function.node - fit), space, points, claim
    )
    reached: Any = Fraction(0)
    if claim.lower > 0:
        # A better fit differs from ours by at most twice our error, at the spanning points too. That bounds what
        # it could gain from the multipliers' failing to cancel the terms exactly.
        whole = tuple(map(Side.whole, space.free))
        terms = spanning([term for term in terms if range_on(Enclosure(term), whole)[:2] != NO[:2]], space.free_names)
        multipliers = arb_mat([[balls.ball(exact(y)) for y, _ in zip(evidence["weights"], points, strict=True)]])
        table, square = (
            arb_mat([[value_at(weight * term, point, space) for term in terms] for point in group])
            for group in (points, spanning_points)
        )
        if square.nrows() != len(terms):
            raise Undecided("terms that depend on each other through an identity, or to rounding, are not covered.")
        units = [max(abs(x.mid()) for x in column) for column in square.transpose().tolist()]
        table, square = (
            arb_mat([[x / unit for x, unit in zip(row, units)] for row in each.tolist()]) for each in (table, square)
        )
        misses = square.transpose().solve((multipliers * table).transpose(), nonstop=True).entries()
        height = (multipliers * arb_mat([[value_at(error, point, space)] for point in points]))[0, 0]
        doubt = sum(map(abs, misses)) * 2 * balls.ball(Fraction(claim.upper) + claim.slack)
        reached = max(lower_end((height - doubt) / sum(map(abs, multipliers.entries()))), Fraction(0))
    try:
        return {"value": claim.settle(reached, prove_error_at_most)}
    except Violated as failure:
        raise Refuted(
            f"the error exceeds the claimed {claim.shown(claim.upper)} at {place(failure.witness or {})}.",
            failure.witness,
        ) from None


def _check_formulas(
    solution: dict[str, Any], error_of: Callable[[Node], Node], space: Space, points: list[Point], claim: Claim
) -> None:
    """A spot check of the expressions to paste, where they are in the language of specs."""
    for key in {"formula", "monomials"} & solution.keys():
        with suppress(SpecError):
            error = error_of(parse(solution[key], Scope(space.ranges)))
            for point in points[:8]:
                claim.check_reached(
                    lower_end(abs(value_at(error, point, space))) - claim.slack, f"the error of '{key}'"
                )


def _cuts(statement: Any, context: Context) -> list[tuple[Node, Fraction]]:
    """Formulas in the variables that are at most 0 at every feasible point, with their multipliers."""
    cuts = []
    for cut in context.result["evidence"]["cuts"]:
        if "variable" in cut:
            axis, is_high = statement.variables.axis(cut["variable"]), cut["end"] == "high"
            is_real = math.isfinite(axis.high if is_high else axis.low)
            node = (
                (variable(axis.name) - axis.ends[1] if is_high else axis.ends[0] - variable(axis.name))
                if is_real
                else ZERO
            )
        else:
            constraint = statement.at(cut)
            point = member(constraint.space, {name: exact(x) for name, x in cut["point"].items()})
            node = substitute(constraint.space.reduce(constraint.excess.node), point)
        cuts += [(node, exact(cut["multiplier"]))] * (node is not ZERO and exact(cut["multiplier"]) > 0)
    return cuts


def _by_duality(objective: Node, cuts: list[tuple[Node, Fraction]], space: Space) -> Any:
    """The least of the linear Lagrangian. Along an unbounded variable its slope must vanish exactly, so the
    multipliers are corrected, like the weights of a prior. Where terms are large, that pays for the others too."""
    parts = [affine_parts(node, space.free_names) for node in (objective, *(node for node, _ in cuts))]
    moving = [index for index in range(len(space.free)) if any(slopes[index] is not ZERO for slopes, _ in parts)]

    def least_when_level_in(level: list[int]) -> Any:
        rows = {(tuple(slopes[i] for slopes, _ in parts[1:]), -parts[0][0][i], -parts[0][0][i]): i for i in level}
        weights = corrected(list(rows), [y for _, y in cuts]) if level else [balls.ball(y) for _, y in cuts]
        if weights is None:
            return -math.inf
        weights = [arb(1), *weights]
        least = sum(weight * balls.constant(rest) for weight, (_, rest) in zip(weights, parts))
        for index in set(moving) - set(level):
            slope = sum(weight * balls.constant(slopes[index]) for weight, (slopes, _) in zip(weights, parts))
            least += arb.min(*(slope * balls.constant(end) for end in space.free[index].ends))
        return lower_end(least)

    return max(
        least_when_level_in([index for index in moving if not space.free[index].bounded]), least_when_level_in(moving)
    )


def _is_infeasible(statement: Any, context: Context) -> bool:
    if (toward := context.result["evidence"].get("toward")) is None:
        return _by_duality(ZERO, _cuts(statement, context), statement.variables) > 0
    constraint, near = statement.at(toward), toward["point"]
    point = {name: number(exact(x)) for name, x in near.items()}
    return outgrows(statement.shortfall(constraint), [(ONE, (1.0, 1.0))], constraint.space, [point])


def semi_infinite(statement: Any, context: Context) -> Brackets:
    result, space = context.result, statement.variables
    if not all(axis.continuous for axis in space.free):
        raise Undecided("discrete variables are not covered.")
    evidence = result["evidence"]
    is_split = any("branch" in address for address in (*evidence.get("cuts", ()), evidence.get("toward", ())))
    is_linear = (statement.split if is_split else statement).is_linear
    if result["status"] == "infeasible":
        if not is_linear or not _is_infeasible(statement, context):
            raise Undecided("the multipliers do not show the constraints to be infeasible.")
        return {}
    if "solution" not in result:
        raise Undecided("the result has no feasible point.")
    try:
        point = member(space, {name: exact(x) for name, x in result["solution"]["variables"].items()})
    except Undecided as failure:
        raise Refuted(f"the point is not allowed: {failure.reason}") from None
    claim, value = (
        context.claim(result["value"], statement.sign),
        balls.ends(value_at(statement.objective.node, point)),
    )
    if value[0] > claim.upper + claim.slack:
        raise Refuted(
            f"the point's objective is {claim.shown(value[0])}, beyond the claimed {claim.shown(claim.upper)}."
        )
    for index, constraint in enumerate(statement.constraints):
        context.begin("the point's feasibility", index, len(statement.constraints))
        excess = substitute(constraint.excess.node, point)
        try:
            prove_at_most(excess, Fraction(0), constraint.space, context)
        except Violated as failure:
            at = member(constraint.space, {name: Fraction(x) for name, x in (failure.witness or {}).items()})
            terms = [abs(value_at(term, at)) for term in summands(constraint.space.reduce(excess))]
            size = 1 + max(abs(float(balls.constant(x))) for x in point.values())
            rounding = 1e-9 * size if constraint.is_equality else 1e-15 * sum(terms)
            if value_at(constraint.space.reduce(excess), at) < rounding:
                reason = f"the point meets '{constraint.excess.text}' only to rounding, which is not covered."
                raise Undecided(reason, None if constraint.is_equality else failure.witness) from None
            raise Refuted(
                f"the point breaks '{constraint.excess.text}' at {place(failure.witness or {})}.", failure.witness
            ) from None
    if value[1] < claim.lower:
        raise Refuted(
            f"the point is feasible and gives {claim.shown(value[1])}, beyond the claimed {claim.shown(claim.lower)}."
        )
    context.begin("the bound on all points")
    reached, cuts = claim.lower - claim.slack, _cuts(statement, context) if claim.lower > -math.inf else []
    if is_linear and claim.lower > -math.inf:
        reached = _by_duality(statement.objective.node, cuts, space)
        if reached < claim.lower - claim.slack:
            raise Undecided(
                f"the multipliers reach only {claim.shown(reached)}, not the claimed {claim.shown(claim.lower)}."
            )
    elif claim.lower > -math.inf:
        _prove_lagrangian(statement, cuts, Fraction(reached), context)
    return {"value": claim.bracket(reached, value[1])}


def _prove_lagrangian(statement: Any, cuts: list[tuple[Node, Fraction]], bound: Fraction, context: Context) -> None:
    """Wherever the cuts hold, the objective is at least itself plus their multiples."""
    if len(statement.variables.free) > 3:
        raise Undecided("the point is proved feasible, but a nonlinear bound is covered only up to three variables.")
    objective = statement.objective.node
    relaxed = Space(statement.variables.free, tuple(call("le", node, 0) for node, _ in cuts))
    try:
        prove_at_most(
            -objective - combination((y for _, y in cuts), (node for node, _ in cuts)),
            -bound,
            relaxed,
            context,
            [-objective],
        )
    except Violated:
        raise Undecided(
            "the point is proved feasible, but the multipliers do not bound this nonlinear problem."
        ) from None
