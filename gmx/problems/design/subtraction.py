"""Logarithmic poles of a Bayesian criterion, as at two equal rates. Rules that pass over one can agree and all be
wrong. But the criterion plus a multiple of log |distance| is smooth, and that logarithm's own mean is cheap."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from gmx.arrays import Array, Field
from gmx.formula.calculus import affine_zero, is_affine
from gmx.formula.numeric import Program
from gmx.formula.tree import Node, number
from gmx.models.quadrature import Rule, chances_below, mean_log_distances, product_rule
from gmx.problems.design.inputs import Marginal
from gmx.problems.design.rays import SCANNED, vanishing_parts
from gmx.problems.design.singular import Pole, rise_toward
from gmx.problems.design.statement import Statement
from gmx.space.nodes import zeros

NODES = (50, 100, 400, 1500, 6000)  # for the laws that move a pole, together


@dataclass(frozen=True)
class Logarithm:
    """-order * log |theta[column] - place(theta)|. Within `room` of its pole, rounding spoils the criterion."""

    column: int
    place: Program
    order: float = 0.0
    room: float = 0.0
    mean: float = 0.0
    error: float = 0.0

    def distances(self, thetas: Array) -> Array:
        return np.asarray(thetas[:, self.column] - self.place(thetas))

    def passes(self, pole: Pole) -> bool:
        """Within the pole's own room, in whatever direction that lies."""
        here, *beside = self.distances(np.vstack([pole.place, pole.place + np.diag(pole.room)]))
        return bool(abs(here) <= max(10 * np.abs(beside - here).sum(), self.room))

    def moved_to(self, distance: float, thetas: Array) -> Array:
        return np.where(np.arange(thetas.shape[1]) == self.column, self.place(thetas)[:, None] + distance, thetas)

    def kept_clear(self, thetas: Array, weights: Array) -> Rule:
        """With each node in the room split between its two sides."""
        is_near = np.abs(self.distances(thetas)) < self.room
        sides = [self.moved_to(side * self.room, thetas[is_near]) for side in (-1, 1)]
        return np.vstack([thetas[~is_near], *sides]), np.concatenate([weights[~is_near], *[weights[is_near] / 2] * 2])

    def missed_by(self, thetas: Array, weights: Array) -> float:
        return self.mean + self.order * float(weights @ np.log(np.abs(self.distances(thetas))))


def logarithm_at(pole: Pole, statement: Statement, values: Field, spread: Array) -> Logarithm | None:
    """If the pole lies on a surface that has a formula. That is tried beside the values of theta in `spread` too."""
    names = statement.theta.free_names
    laws = {marginal.names[0]: marginal for marginal in statement.prior if marginal.is_continuous}
    for name, place in _surfaces(pole, statement):
        found = Logarithm(column := names.index(name), Program([place], names))
        if name not in laws or not found.passes(pole):
            continue
        length, starts = np.ptp(spread[:, column]) / 10, np.vstack([pole.place, spread])
        rises = [rise_toward(values, at, length * np.eye(len(names))[column]) for at in found.moved_to(0.0, starts)]
        if all(rise.decades >= max(rises[0].decades - 1, 1) for rise in rises):
            far, near = (
                sum(values(found.moved_to(side * d * length, starts)) for side in (-1, 1)) for d in (0.2, 0.02)
            )
            order = Fraction(np.nan_to_num(np.median(near - far)) / math.log(100)).limit_denominator(4)
            found = replace(found, order=float(order), room=max(1e-9, 10 * rises[0].room) * length)
            is_exact = rises[0].is_endless and place.rational != pole.place[column]
            return _with_mean(found, laws[name], statement.prior, place, 0.0 if is_exact else found.room / 10)
    return None


def _surfaces(pole: Pole, statement: Statement) -> Iterator[tuple[str, Node]]:
    """A parameter and its value there: what makes a part vanish, or else a number."""
    names = statement.theta.free_names
    for part in vanishing_parts(statement):
        yield from ((name, affine_zero(part, name)) for name in sorted(part.names) if is_affine(part, [name]))
    yield from ((name, number(x)) for name, x, room in zip(names, pole.place.tolist(), pole.room) if room)


def _with_mean(found: Logarithm, own: Marginal, prior: Sequence[Marginal], place: Node, doubt: float) -> Logarithm:
    """Its own law is cut at the pole, for each node of the laws that move the pole."""
    others = [marginal for marginal in prior if place.names & set(marginal.names)]
    program, means = Program([place], [name for marginal in others for name in marginal.names]), [math.inf]
    moving = max(sum(marginal.is_continuous for marginal in others), 1)
    cuts = _kinks(own, others[0], place) if len(place.names) == 1 and others[0].is_continuous else []
    for count in NODES:
        nodes, weights = product_rule([marginal.rule(round(count ** (1 / moving)), cuts) for marginal in others])
        means.append(-found.order * float(weights @ mean_log_distances(*own.named, program(nodes))))
        if (change := abs(means[-1] - means[-2])) < 1e-10:
            break
    # A number that the search found may be a little off, and a peak may level off where it passed for a pole.
    inside = np.diff(chances_below(*own.named, program(nodes)[:, None] + [-doubt, doubt]))[:, 0]
    return replace(found, mean=means[-1], error=2 * change + 4 * found.order * float(weights @ inside))


def _kinks(own: Marginal, other: Marginal, place: Node) -> list[float]:
    """Where the other parameter moves the pole past an end of its own law."""
    nodes = np.unique(other.rule(SCANNED)[0])
    found = (zeros(place - end, other.names[0], nodes) for end in own.ends if math.isfinite(end))
    return [x for each in found for x in each.tolist() if nodes[0] < x < nodes[-1]]
