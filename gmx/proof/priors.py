"""The two ends of a worst case over a class of priors.

Below: a distribution that meets the conditions exactly, found near the reported one. Above: for any multipliers y,
E[f] <= sup(f - y.g) + the greatest y.E[g] that the conditions allow.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from flint import arb, arb_mat

from gmx.formula import balls
from gmx.formula.numeric import Program
from gmx.formula.tree import ONE, ZERO, Node, combination, number, substitute
from gmx.proof import pieces
from gmx.proof.corrections import Row, corrected
from gmx.proof.growth import is_infinite_at_a_point, outgrows
from gmx.proof.inequalities import prove_at_most
from gmx.proof.points import (
    Point,
    as_floats,
    has_floor,
    lies_within,
    lower_end,
    member,
    off_singularity,
    points_in,
    value_at,
)
from gmx.proof.verdicts import Claim, Context, Undecided, Violated, exact, place
from gmx.result import Bracket
from gmx.space.axes import Space
from gmx.space.conditions import Condition, without_null_events
from gmx.space.depths import S
from gmx.space.power_moments import examine_axis, power_moments

Weighted = list[tuple[Point, Fraction]]
ANCHOR_SHARES = (Fraction(0), *(Fraction(1, 10**k) for k in (40, 25, 15, 13, 11, 9, 7, 0)))


@dataclass(frozen=True)
class Prior:
    """A distribution of the class has these atoms, and weights within these balls."""

    atoms: list[Point]
    weights: list[arb]
    space: Space

    def mean(self, node: Node) -> arb:
        return sum((w * value_at(node, atom, self.space) for atom, w in zip(self.atoms, self.weights)), arb(0))


def _simplest(x: Fraction) -> Fraction:
    simple = x.limit_denominator(10**5)
    return simple if abs(simple - x) <= abs(x) / 10**13 else x


def _on_forced_support(space: Space, conditions: Sequence[Condition]) -> Space:
    """Power moments on the edge of the feasible set allow one distribution, on the zeros of a polynomial."""
    forced = space
    for axis in (axis for axis in space.free if axis.continuous):
        known = power_moments(space, conditions, axis)
        if known.rational and (support := examine_axis(known, axis).support):
            roots = pieces.rational_roots(support)
            if len(roots) == len(support) - 1 and all(lies_within(axis, root) for root in roots):
                forced = forced.listing(axis.name, list(map(number, roots)))
    return forced


class PriorClass:
    def __init__(self, space: Space, conditions: Sequence[Condition], context: Context) -> None:
        self.conditions, self.context = conditions, context
        space = without_null_events(space, conditions)
        self.space = _on_forced_support(space, conditions)
        self._has_one_member = len(space.free) == 1 and self.space is not space
        self.functions = [ONE, *(self.space.reduce(condition.function.node) for condition in conditions)]
        self.ends = [(ONE, ONE), *((condition.low, condition.high) for condition in conditions)]
        self._deep = () if self.space.tests else self.space.deepened(self.functions).deep
        self.evidence = context.result.get("evidence", {})

    def atoms(self, reported: dict[str, Any], marks: Sequence[Node] = ()) -> Weighted:
        jumping = [node for node in (*self.functions, *marks) if node.jumps]
        points = [self._on_right_side(point, jumping) for point in points_in(self.space, reported["points"], jumping)]
        for node in marks:
            points = [off_singularity(point, node, self.space) for point in points]
        for end in self._deep:
            depths = end.depths(np.array([float(exact(x)) for x in reported["points"][end.name]])).tolist()
            points = [p | {end.name: substitute(end.path, {S.value: s})} if s else p for p, s in zip(points, depths)]
        return [
            (point, weight) for point, weight in zip(points, map(exact, reported["weights"]), strict=True) if weight > 0
        ]

    def _on_right_side(self, point: Point, jumping: list[Node]) -> Point:
        """An atom on a jump at an irrational place is moved to the side that it was meant to be on."""
        if not jumping or len(point) != 1 or not self.space.free[0].continuous:
            return point
        ((name, x),) = as_floats(point).items()
        meant, axis = Program(jumping, [name]).table(np.array([[x]]))[0], self.space.free[0]
        near = (x * (1 + k * 2.0**-48) for k in (-1, 1, -8, 8))
        trials = [point, *({name: number(t)} for t in near if lies_within(axis, Fraction(t)) and not self.space.tests)]
        trials += [
            {name: end}
            for end, at in zip(axis.ends, (axis.low, axis.high))
            if abs(at - x) < 1e-14 and not self.space.tests
        ]
        is_exact = point[name].rational is not None and point[name].rational != Fraction(x)
        agreeing = (
            t
            for t in trials
            if all(
                abs(value_at(node, t) - value) < 1e-9 * (1 + abs(value)) for node, value in zip(jumping, meant.tolist())
            )
        )
        return point if is_exact else next(agreeing, point)

    @cached_property
    def anchor(self) -> Weighted:
        return self.atoms(self.evidence["anchor"]) if "anchor" in self.evidence else []

    def near(self, atoms: Weighted, node: Node = ZERO) -> Prior | None:
        """Mixing in a little of an interior distribution, where `node` is finite, makes room to correct rounding."""
        moved = ((off_singularity(point, node, self.space, 4), weight) for point, weight in self.anchor)
        anchor = (
            self.anchor if node is ZERO else [atom for atom in moved if value_at(node, atom[0], self.space).is_finite()]
        )
        found = self._near(atoms, anchor, in_rationals=len(self.functions) < 12)
        may_be_exact = len(self.functions) >= 12 and self.space.size < math.inf
        return found or (self._near(atoms, anchor, in_rationals=True) if may_be_exact else None)

    @cached_property
    def _needed(self) -> list[tuple[Node, tuple[Node, Node]]]:
        """The conditions, less each equation that follows from the earlier ones."""
        rows = list(zip(self.functions, self.ends))
        misses = [g - low for g, (low, high) in rows[1:] if low is high]
        kept = set(pieces.spanning(misses, self.space.free_names)) if len(rows) < 12 else set(misses)
        return rows[:1] + list(
            dict.fromkeys((g, ends) for g, ends in rows[1:] if ends[0] is not ends[1] or g - ends[0] in kept)
        )

    def _near(self, atoms: Weighted, anchor: Weighted, in_rationals: bool) -> Prior | None:
        everything = atoms + anchor
        functions, ends_needed = zip(*self._needed)
        table = [[self._entry(node, point, in_rationals) for point, _ in everything] for node in functions]
        for share in ANCHOR_SHARES if anchor else ANCHOR_SHARES[:1]:
            self.context.report(0.0)
            weights = [w * (1 - share) for _, w in atoms] + [w * share for _, w in anchor]
            used = [index for index, weight in enumerate(weights) if weight > 0]
            rows: list[Row] = [
                ([row[index] for index in used], low, high) for row, (low, high) in zip(table, ends_needed)
            ]
            if used and (found := corrected(rows, [weights[index] for index in used])):
                return Prior([everything[index][0] for index in used], found, self.space)
        return None

    def _entry(self, node: Node, point: Point, in_rationals: bool) -> Node | arb:
        exact = substitute(node, point) if in_rationals or node.jumps else None
        return exact if exact and exact.rational is not None else value_at(node, point, self.space)

    def _spread(self, atoms: Weighted) -> Weighted:
        """Each atom with slight ones beside it, so that a correction of the weights can in effect move it."""
        spread = list(atoms)
        for (point, weight), axis, side in product(atoms, self.space.free, (-1, 1)):
            if (x := point[axis.name].rational) is None:
                continue
            beside = x + side * (abs(x) or Fraction(min(axis.high - axis.low, 1))) / 10**9
            if axis.continuous and lies_within(axis, beside) and not self.space.tests:
                spread.append((point | {axis.name: number(beside)}, weight / 1000))
        return spread

    def prove_mean_at_most(
        self, node: Node, multipliers: Sequence[Any], bound: Fraction, room: Fraction, rough: Sequence[Node] = ()
    ) -> None:
        """Half of `room` is spent on the gauge, which makes the inequality strict in the tails."""
        gauge = self.evidence.get("gauge") or [0] * len(self.conditions)
        prices = [exact(y) + room / 2 * exact(extra) for y, extra in zip(multipliers, gauge, strict=True)]
        if not any(map(exact, gauge)) and not self.space.bounded:
            prices = [_simplest(y) for y in prices]  # a slope may have to match the function's exactly
        prices = [
            y if math.isfinite(c.ends[y > 0]) else Fraction(0) for y, c in zip(prices, self.conditions, strict=True)
        ]
        paid = combination(
            prices, (condition.high if y > 0 else condition.low for y, condition in zip(prices, self.conditions))
        )
        dual = combination(prices, self.functions[1:])
        most = paid.rational if paid.rational is not None else balls.ends(balls.constant(paid))[1]
        prove_at_most(node - dual, bound - most, self.space, self.context, [each - dual for each in rough])

    def worst_case(
        self,
        node: Node,
        evidence: dict[str, Any],
        claim: Claim,
        rough: Sequence[Node] = (),
        others: Sequence[Prior] = (),
    ) -> Bracket:
        """Prove a bracket on the greatest expectation. `others` are further priors of the class."""
        node = self.space.reduce(node)
        if claim.lower == math.inf:
            self._prove_infinite(node, evidence)
            return claim.bracket(math.inf, math.inf)
        atoms = self.atoms(evidence["prior"], [node])
        priors = [*filter(None, [self.near(atoms, node)]), *others]
        if all(lower_end(prior.mean(node)) < claim.lower - claim.slack for prior in priors):
            priors += filter(None, [self.near(self._spread(atoms), node)])
        if not priors:
            raise Undecided(
                "no distribution near the reported one could be shown to meet the conditions exactly; "
                "they may lie on the edge of the feasible set."
            )
        reached = max(lower_end(prior.mean(node)) for prior in priors)
        claim.check_reached(reached, "a distribution that meets the conditions")

        def prove_upper_end(bound: Fraction) -> None:
            if not (self._has_one_member and priors[0].mean(node) <= balls.ball(bound)):
                self.prove_mean_at_most(node, evidence["multipliers"], bound, claim.slack, rough)

        try:
            return claim.settle(reached, prove_upper_end)
        except Violated as failure:
            self._refute_with(failure, node, atoms, claim)
            raise

    def _refute_with(self, failure: Violated, node: Node, atoms: Weighted, claim: Claim) -> None:
        assert failure.witness is not None
        point = member(self.space, {name: Fraction(x) for name, x in failure.witness.items()})
        for share in (Fraction(1, 2**k) for k in (0, 1, 2, 3, 5, 8, 12, 18, 26, 40)):
            prior = self.near(
                [*((atom, weight * (1 - share)) for atom, weight in atoms if share < 1), (point, share)], node
            )
            if prior:
                claim.check_reached(
                    lower_end(prior.mean(node)),
                    f"a distribution with mass at {place(failure.witness)}",
                    failure.witness,
                )

    def _prove_infinite(self, node: Node, evidence: dict[str, Any]) -> None:
        """An interior distribution can spare a little mass for a point at which the function outgrows the rest."""
        anchor = [(off_singularity(point, node, self.space), weight) for point, weight in self.anchor]
        inner, is_interior = self._near(anchor, [], in_rationals=len(self.functions) < 12), not self.conditions
        if inner and all(weight > 0 for weight in inner.weights):
            functions = pieces.spanning(self.functions, self.space.free_names)
            table = arb_mat([[value_at(function, atom, self.space) for atom in inner.atoms] for function in functions])
            is_interior |= (table * table.transpose()).det() > 0 and all(
                has_floor(node, atom, self.space) for atom in inner.atoms
            )
        limits = [(1.0, 1.0), *(condition.ends for condition in self.conditions)]
        near = [point for point, _ in self.atoms(evidence["prior"])] if "prior" in evidence else []
        is_endless = is_infinite_at_a_point(node, self.functions, self.space, near) or outgrows(
            node, list(zip(self.functions, limits)), self.space, near
        )
        if not (is_interior and is_endless):
            raise Undecided(
                "an infinite bound is proved only for interior conditions on one variable, and where the function can "
                "be shown to outgrow them, in a tail or at a pole."
            )
