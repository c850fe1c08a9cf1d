"""The lower end of a minimax claim: for every rule, some prior of the pool has at least that Bayes risk."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb

from gmx.formula import balls
from gmx.formula.numeric import Program
from gmx.formula.tree import Node
from gmx.proof import ranges
from gmx.proof.boxes import PLAIN_BITS, Box, Inequality, Side
from gmx.proof.enclosures import Enclosure, Remembering, Values
from gmx.proof.points import as_floats, value_at
from gmx.proof.priors import Prior, PriorClass
from gmx.proof.ranges import Range, around
from gmx.proof.verdicts import Claim, Context, Undecided, Violated, place
from gmx.result import Bracket
from gmx.space.axes import Axis

SLIGHT = 1e-13  # a weight so small that the risk's floor may stand in for its atom


class Shortfall:
    """`bound` less a prior's Bayes risk, as a function of the rule. `floor` is at most the risk anywhere."""

    def __init__(self, risk: Enclosure, prior: Prior, bound: Fraction, floor: float) -> None:
        self.risk, self.floor, self.terms = risk, arb(floor), 4
        kept = [
            (atom, weight)
            for atom, weight in zip(prior.atoms, prior.weights)
            if floor == -math.inf or not weight < SLIGHT
        ]
        self.atoms = [({name: balls.constant(x) for name, x in atom.items()}, weight) for atom, weight in kept]
        self.bound = balls.ball(bound) - (
            (1 - sum(weight for _, weight in kept)) * floor if len(kept) < len(prior.atoms) else 0
        )

    def range(self, box: Mapping[str, Range]) -> Range:
        least = -self.bound
        for atom, weight in self.atoms:
            low = max(
                ranges.flat(self.risk.range({**box, **{name: around(x) for name, x in atom.items()}})).low, self.floor
            )
            least += weight * low
        return Range(-ranges.INFINITE, -ranges.down(least))

    def series(self, centre: Values, offsets: Values, direction: Values, terms: int) -> list[arb]:
        found = [self.bound, *[ranges.NOUGHT] * (terms - 1)]
        for atom, weight in self.atoms:
            found = [
                c - weight * term
                for c, term in zip(found, self.risk.series({**centre, **atom}, offsets, direction, terms))
            ]
        return found


def pool_of(priors: PriorClass, marks: Sequence[Node] = ()) -> list[Prior]:
    reported = priors.context.result["evidence"]["pool"]
    pool = [prior for entry in reported if (prior := priors.near(priors.atoms(entry, marks)))]
    if not pool:
        raise Undecided("no prior of the pool could be shown to meet the conditions exactly.")
    return pool


def prove_no_rule_beats(
    risk: Node,
    axes: Sequence[Axis],
    pool: Sequence[Prior],
    bound: Fraction,
    context: Context,
    floor: float = -math.inf,
    shared: Mapping[Node, Remembering] | None = None,
) -> None:
    """`risk` is a formula in the axes and in theta. Doubles only choose which prior to try on a box."""
    enclosure = Enclosure(risk, shared)
    functions = [Shortfall(enclosure, prior, bound, floor) for prior in pool]
    theta, names = list(pool[0].atoms[0]), [axis.name for axis in axes]
    program = Program([risk], [*names, *theta])
    atoms = np.array([list(as_floats(atom).values()) for prior in pool for atom in prior.atoms])
    weights = np.array([float(weight) for prior in pool for weight in prior.weights])
    starts = np.cumsum([0] + [len(prior.atoms) for prior in pool[:-1]])

    def promising(box: Box) -> list[Shortfall]:
        places = [
            [
                float(side.ball(end if -1e300 < end < 1e300 else side.middle))
                for end in (side.low, side.middle, side.high)
            ]
            for side in box
        ]
        with np.errstate(all="ignore"):
            risks = np.broadcast_to(program.run([*np.reshape(places, (-1, 3, 1)), *atoms.T])[0], (3, len(atoms)))
            bayes = np.add.reduceat(np.nan_to_num(risks * weights), starts, axis=1).min(axis=0)
        order = np.argsort(-bayes, kind="stable")[: 1 if all(side.is_bounded for side in box) else 4]
        return [
            functions[index]
            for index in order
            if bayes[index] >= bound or not any(side.low < side.high for side in box)
        ]

    def fails_at(point: dict[str, Node]) -> bool | None:
        best = promising(
            tuple(Side(Axis.interval(name, 0, 1), *[Fraction(x)] * 2) for name, x in as_floats(point).items())
        )[0]
        if best.series({name: balls.constant(x) for name, x in point.items()}, {}, {}, 1)[0] <= 0:
            return False
        means = [sum(w * value_at(risk, atom | point) for atom, w in zip(prior.atoms, prior.weights)) for prior in pool]
        return (
            False
            if any(mean >= balls.ball(bound) for mean in means)
            else all(mean < balls.ball(bound) for mean in means) or None
        )

    try:
        with balls.precision(PLAIN_BITS):
            Inequality(promising, fails_at).prove(tuple(map(Side.whole, axes)), context)
    except Violated as failure:
        assert failure.witness is not None
        raise Undecided(
            f"the pool of priors does not rule out a better rule, at {place(failure.witness)}.", failure.witness
        ) from None


def with_lower_end(claim: Claim, of_rule: Bracket, prove_at_least: Callable[[Fraction], Any]) -> Bracket:
    """The chosen rule's proved worst case gives the upper end."""
    if claim.lower > -math.inf:
        prove_at_least(Fraction(claim.lower) - claim.slack)
    return claim.bracket(claim.lower - claim.slack, of_rule.finest[1])
