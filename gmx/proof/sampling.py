"""The proof for a sampling plan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate
from typing import Any

from flint import arb

from gmx.formula import balls
from gmx.formula.numeric import to_float
from gmx.formula.tree import INFINITY, ONE, ZERO, Node, call, number, substitute, total, variable
from gmx.problems.sampling.statement import Plan
from gmx.proof.inequalities import prove_at_most
from gmx.proof.points import lower_end, value_at
from gmx.proof.priors import Prior, PriorClass
from gmx.proof.rules import pool_of, prove_no_rule_beats, with_lower_end
from gmx.proof.verdicts import Context, Refuted, Undecided, Violated, exact
from gmx.proof.worst_cases import Brackets, check_given, check_shown, gains
from gmx.space.axes import Axis, Space

MOST_SIZES = 100_000


def _at_most(statement: Any, n: int, c: int) -> Node:
    """The chance of at most c nonconforming items."""
    p, lot = variable("p"), statement.lot_size
    if c < 0 or n == 0 or (c >= n and statement.model != "poisson"):
        return number(int(c >= 0))
    if not lot:
        return call("binom_cdf", c, n, p) if statement.model == "binomial" else call("poisson_cdf", c, n * p)
    bad, good = (
        list(accumulate((share - Fraction(j, lot) for j in range(count)), Node.__mul__, initial=ONE))
        for share, count in ((p, c), (1 - p, n))
    )
    scale = math.prod((1 - number(Fraction(j, lot)) for j in range(n)), start=ONE)
    return total(call("choose", n, x) * bad[x] * good[n - x] for x in range(c + 1)) / scale


def risk_formula(statement: Any, plan: Plan) -> Node:
    if plan.y in (INFINITY, -INFINITY):
        accept = ONE if plan.y is INFINITY else ZERO
    elif statement.model == "normal-unknown-sigma":
        raise Undecided("the noncentral t distribution, which unknown sigma needs, is not covered.")
    elif statement.by_variables:
        accept = call("norm_cdf", plan.y - call("sqrt", plan.n) * variable("theta"))
    else:
        c, share = divmod(plan.y.value, 1)
        accept = (1 - share) * _at_most(statement, plan.n, c) + (
            share * _at_most(statement, plan.n, c + 1) if share else ZERO
        )
    accept_loss, reject_loss = statement.accept_loss.node, statement.reject_loss.node
    cost = substitute(statement.sampling_cost.node, {"n": plan.n})
    if accept_loss.jumps or reject_loss.jumps:  # a jump that appears twice would not cancel in a range
        return cost + accept * accept_loss + (1 - accept) * reject_loss
    return cost + reject_loss + accept * (accept_loss - reject_loss)


def _plan(statement: Any, shown: dict[str, Any]) -> Plan:
    n, (least, most) = shown["n"], statement.sizes
    is_allowed = (
        type(n) is int and least <= n <= (math.inf if most is None else most) and n <= (statement.lot_size or n)
    )
    if shown["action"] != "sample":
        y = {"accept": INFINITY, "reject": -INFINITY}[shown["action"]]
    elif statement.by_variables:
        y = number(exact(shown["threshold"]))
        is_allowed = is_allowed and n > 0 and math.isclose(shown["k"], -to_float(y) / math.sqrt(n), rel_tol=1e-12)
    else:
        share = exact(shown["randomization"])
        y, is_allowed = (
            number(exact(shown["accept_number"]) + share),
            is_allowed and type(shown["accept_number"]) is int and 0 <= share <= statement.randomized,
        )
    if not is_allowed:
        raise Refuted("the plan is not one of those allowed.")
    return Plan(n, y)


def prove(statement: Any, context: Context) -> Brackets:
    priors, result = PriorClass(statement.theta, statement.conditions, context), context.result
    claim = context.claim(result["value"])
    own = risk_formula(statement, statement.given or _plan(statement, result["solution"]))
    if statement.given:
        shown = _plan(replace(statement, sizes=(0, None), randomized=True), result["solution"])
        check_given([shown.n, to_float(shown.y)], [statement.given.n, to_float(statement.given.y)])
    losses = [priors.space.reduce(loss.node) for loss in (statement.accept_loss, statement.reject_loss)]
    pool = [] if statement.given else pool_of(priors, losses)
    context.begin("the upper end")
    value = priors.worst_case(own, result["evidence"], claim, others=pool)
    check_shown(priors, result["worst_prior"])
    if not statement.given:
        value = with_lower_end(claim, value, lambda bound: _prove_no_plan_beats(statement, priors, pool, bound))
    if statement.compare is None:
        return {"value": value}
    other = _plan(statement, result["compared"]) if statement.compare == "minimax" else statement.compare
    return {"value": value} | gains(priors, own, risk_formula(statement, other))


def _prove_no_plan_beats(statement: Any, priors: PriorClass, pool: Sequence[Prior], bound: Fraction) -> None:
    context, reduce = priors.context, priors.space.reduce
    unavoidable = max(
        lower_end(prior.mean(reduce(call("min", statement.accept_loss.node, statement.reject_loss.node))))
        for prior in pool
    )
    sizes = range(statement.sizes[0], _first_too_costly(statement, bound - Fraction(unavoidable), context))
    counts = None if statement.by_variables else _Counts(statement, priors, pool, bound)
    for n in sizes:
        context.begin("the lower end", n - sizes[0], len(sizes))
        if counts:
            counts.prove(n)
        elif n == 0:
            for y in (INFINITY, -INFINITY):
                prove_no_rule_beats(reduce(risk_formula(statement, Plan(0, y))), [], pool, bound, context)
        elif n >= statement.smallest_sample:
            risk = reduce(risk_formula(statement, Plan(n, variable("threshold"))))
            prove_no_rule_beats(risk, [Axis.interval("threshold", -math.inf, math.inf)], pool, bound, context)


def _first_too_costly(statement: Any, cost: Fraction, context: Context) -> int:
    """An n from which on sampling alone costs at least this much, or one past the largest that is allowed."""
    first, last = statement.sizes
    last = (statement.lot_size or math.inf) if last is None else last
    node, n = statement.sampling_cost.node, first
    while n <= last:
        if n - first > MOST_SIZES:
            raise Undecided(f"more than {MOST_SIZES:,} sample sizes would have to be examined.")
        if value_at(node, {"n": number(n)}) > balls.ball(cost):
            try:
                prove_at_most(-node, -cost, Space((Axis("n", (number(n), number(last)), ONE),)), context)
                break
            except Violated as failure:
                n = int((failure.witness or {}).get("n", n))
        n += 1
    return n


class _Counts:
    """Every acceptance number for an n. The chance of acceptance rises with it, and linearly between whole ones."""

    def __init__(self, statement: Any, priors: PriorClass, pool: Sequence[Prior], bound: Fraction) -> None:
        self.statement, self.context, self.bound = statement, priors.context, bound
        nodes = [
            priors.space.reduce(node)
            for node in (variable("p"), statement.accept_loss.node, statement.reject_loss.node)
        ]
        self.values = [[[value_at(node, atom) for node in nodes] for atom in prior.atoms] for prior in pool]
        self.weights = [prior.weights for prior in pool]
        self.order = list(range(len(pool)))[::-1]  # the prior that served last is tried first

    def _mass(self, x: int, p: arb) -> arb:
        n, lot = self.n, self.statement.lot_size
        if self.statement.model != "hypergeometric":
            return (
                balls.apply("binom_pmf", [arb(x), arb(n), p])
                if self.top == n
                else balls.apply("poisson_pmf", [arb(x), n * p])
            )
        bad = round(balls.fraction(p) * lot)
        return (
            arb.bin_uiui(bad, x) * arb.bin_uiui(lot - bad, n - x) / arb.bin_uiui(lot, n)
            if x <= bad and n - x <= lot - bad
            else arb(0)
        )

    def chance(self, y: Fraction | float, p: arb) -> arb:
        if y >= self.top:
            return arb(1)
        sums, (c, share) = self.sums.setdefault(id(p), [arb(0)]), divmod(Fraction(y), 1)
        while len(sums) < c + 3:
            sums.append(sums[-1] + self._mass(len(sums) - 1, p))
        return sums[c + 1] + (sums[c + 2] - sums[c + 1]) * balls.ball(share) if share else sums[c + 1]

    def _holds(self, prior: int, low: Fraction, high: Fraction | float) -> bool:
        """Between whole numbers each atom takes its worst end; within one cell both ends are tried as they are."""
        totals = [arb(0), arb(0), arb(0)]
        for (p, accept_loss, reject_loss), weight in zip(self.values[prior], self.weights[prior]):
            ends = [weight * (reject_loss + self.chance(y, p) * (accept_loss - reject_loss)) for y in (low, high)]
            totals = [total + term for total, term in zip(totals, (*ends, ends[0].min(ends[1])))]
        is_linear = high <= math.floor(low) + 1
        return totals[2] >= self.needed or (is_linear and totals[0] >= self.needed and totals[1] >= self.needed)

    def prove(self, n: int) -> None:
        self.n, self.top = n, math.inf if self.statement.model == "poisson" and n else n
        self.needed = balls.ball(self.bound) - value_at(self.statement.sampling_cost.node, {"n": number(n)})
        self.sums: dict[int, list[arb]] = {}
        stack: list[tuple[Fraction, Any]] = [(Fraction(-1), self.top)]
        while stack:
            low, high = stack.pop()
            self.context.report(0.0)
            found = next((prior for prior in self.order if self._holds(prior, low, high)), None)
            if found is not None:
                self.order.insert(0, self.order.pop(self.order.index(found)))
            elif high - low < 2**-80 or low > 10 * self.n + 1000:
                raise Undecided(f"the pool of priors does not rule out the plan n = {self.n}, c = {float(low):.10g}.")
            else:
                middle = (
                    min(low + 3 + low // 2, (low + high) // 2)
                    if high - low > 1
                    else low
                    if not self.statement.randomized
                    else (low + high) / 2
                )
                stack += [(Fraction(middle) + (not self.statement.randomized), high), (low, middle)]
