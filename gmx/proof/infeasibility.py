"""That no distribution meets the conditions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from gmx.formula.tree import ONE, ZERO, call, number, variable
from gmx.proof import pieces
from gmx.proof.priors import PriorClass
from gmx.proof.verdicts import Refuted, Undecided, exact
from gmx.space.power_moments import examine_axis, power_moments


def prove_infeasible(priors: PriorClass) -> None:
    """By Hankel's test on power moments, or by multipliers under which the expectation of 0 is negative."""
    for axis in priors.space.free:
        known = power_moments(priors.space, priors.conditions, axis)
        kind = examine_axis(known, axis).kind if known.rational else None
        if kind == "infeasible":
            return
        if (
            kind == "interior"
            and axis.continuous
            and len(priors.space.free) == 1
            and not priors.space.tests
            and len(known.sources) == len(priors.conditions)
        ):
            raise Refuted("the moments pass the exact test of feasibility.")
    if "multipliers" not in priors.evidence:
        raise Undecided("the result has no multipliers that would show the conditions to be infeasible.")
    narrowed = _on_edge(priors, priors.evidence["edge"]) if "edge" in priors.evidence else priors
    narrowed.prove_mean_at_most(ZERO, priors.evidence["multipliers"], -Fraction(1, 10**320), Fraction(0))


def _on_edge(priors: PriorClass, edge: dict[str, Any]) -> PriorClass:
    """If a function that is positive off a few points has a mean of at most 0, all mass lies on those points."""
    if len(priors.space.free) != 1 or not edge["points"]:
        raise Undecided("conditions that are only approached are covered for one variable, with mass at few points.")
    (axis,), prices = priors.space.free, list(map(exact, edge["multipliers"]))
    x, unit = variable(axis.name), max(map(abs, prices))
    marks = pieces.landmarks([*priors.functions, *priors.space.tests], axis.name)
    size = max(abs(exact(place)) for (place,) in edge["points"]) or Fraction(1)
    places = {_rounded(exact(place), size, marks) for (place,) in edge["points"]}
    away = math.prod((call("min", call("abs", x - place) / size, 1) ** 2 for place in places), start=ONE)
    prices = [y and _rounded(y / unit, abs(y / unit), []) for y in prices]
    priors.prove_mean_at_most(away / (1 + (x / size) ** 4) / 10**40, prices, Fraction(0), Fraction(0))
    return PriorClass(priors.space.listing(axis.name, list(map(number, places))), priors.conditions, priors.context)


def _rounded(x: Fraction, size: Fraction, marks: Sequence[Fraction]) -> Fraction:
    """A guess at the exact number that a search has found to a few digits of this size."""
    unit = Fraction(10) ** math.floor(math.log10(size))
    simple = (x / unit).limit_denominator(1000) * unit
    return next((mark for mark in marks if abs(mark - x) < size / 10**9), simple)
