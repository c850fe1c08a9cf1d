"""Lines through a Bayesian design's prior, along which to seek the poles of its criterion."""

import math
from collections.abc import Iterator
from itertools import combinations, islice, product

import numpy as np

from gmx.arrays import Array, first_of_each, largest, product_grid
from gmx.formula.calculus import is_affine
from gmx.formula.numeric import Program
from gmx.formula.special import norm_ppf
from gmx.formula.tree import Node, variable, walk
from gmx.models.quadrature import Rule, product_rule
from gmx.problems.design.statement import Statement
from gmx.space.evolution import evolved

SCANNED = 100  # nodes of a law
MOST_RAYS, MOST_LISTED, MOST_PARTS, MOST_NODES = 200, 12, 40, 200_000


def rays(laws: list[Rule], listed: list[Rule]) -> Array:
    """(rays, corners, parameters), with the laws' parameters first. Each ray has one of the listed values, and runs
    through the laws' medians as far as they reach: along each law in turn, and then along the diagonals of two or
    more. A diagonal ends where the laws together are as unlikely as one alone is at its end."""
    scores = [_normal_scores(weights) for _, weights in laws]
    steps = np.linspace(-1, 1, max(map(len, scores)) | 1) * max(np.abs(own).max() for own in scores)
    ways = np.array(list(islice(_directions(len(laws)), MOST_RAYS)))
    moving = np.stack(
        [np.interp(np.outer(way, steps), own, nodes) for way, own, (nodes, _) in zip(ways.T, scores, laws)], axis=-1
    )
    options = [_telling_rows(*rule) for rule in listed]
    picks = product_grid([np.arange(len(rows)) for rows in [moving, *options]]).astype(int)
    picks = picks[np.argsort(np.count_nonzero(picks[:, 1:], axis=1), kind="stable")[: 2 * MOST_RAYS]].T
    held = [np.repeat(rows[chosen, None], len(steps), axis=1) for rows, chosen in zip(options, picks[1:])]
    return np.concatenate([moving[picks[0]], *held], axis=-1)


def vanishing_parts(statement: Statement) -> list[Node]:
    """Formulas in theta whose zeros are the usual poles: sums in the model, parameters, and their differences."""
    theta = statement.theta
    sums = (part for part in walk([*statement.gradient, statement.variance]) if part.op in ("add", "sub"))
    own = [*map(variable, theta.names), *(variable(a) - variable(b) for a, b in combinations(theta.names, 2))]
    parts = dict.fromkeys(map(theta.reduce, (*sums, *own)))
    return [part for part in parts if part.names and part.names <= set(theta.free_names)][:MOST_PARTS]


def crossings(statement: Statement, middle: Array, least: float, corners: int) -> Iterator[Array]:
    """A short line across the zero of each such formula that changes sign within the prior's reach."""
    names, rules = statement.theta.free_names, [m.rule(SCANNED // 2, (), least) for m in statement.prior]
    for part in vanishing_parts(statement):
        own = [(m, rule) for m, rule in zip(statement.prior, rules) if part.names & set(m.names)]
        if math.prod(len(weights) for _, (_, weights) in own) > MOST_NODES:
            continue
        nodes, weights = product_rule([rule for _, rule in own])
        points, program = np.tile(middle, (len(nodes), 1)), Program([part], names)
        points[:, [names.index(name) for m, _ in own for name in m.names]] = nodes
        points = points[largest(weights, int((weights > least * weights.max()).sum()))]
        starts = np.where([any(m.is_continuous and name in m.names for m, _ in own) for name in names], middle, points)
        if pair := _across(program, starts, points, is_affine(part, names)):
            first, last = pair
            for _ in range(60):
                half = (first + last) / 2
                first, last = (first, half) if np.prod(program(np.array([first, half]))) <= 0 else (half, last)
            yield first + np.linspace(-0.01, 0.01, corners)[:, None] * (pair[1] - pair[0])


def _across(program: Program, starts: Array, points: Array, is_flat: bool) -> tuple[Array, Array] | None:
    """The first start and point between which the sign changes. A curved zero can close up between the points, so
    the nearest one descends toward it."""
    signs = np.sign(program(starts))
    heights = np.where((points != starts).any(axis=1), np.fmin(signs * program(points), np.inf), np.inf)
    row = int(np.argmax(heights <= 0) if heights.min() <= 0 else heights.argmin())
    if 0 < heights[row] < np.inf and not is_flat:
        box, radii = (points.min(axis=0), points.max(axis=0)), np.abs(points - starts).max(axis=0, keepdims=True) / 20
        points[[row]], heights[[row]] = evolved(
            lambda x: signs[row] * program(x),
            lambda x: x.clip(*box),
            points[[row]],
            heights[[row]],
            radii,
            1e-4 * heights[row],
        )
    return (starts[row], points[row]) if heights[row] <= 0 else None


def _normal_scores(weights: Array) -> Array:
    below, above = np.cumsum(weights) - weights / 2, np.cumsum(weights[::-1])[::-1] - weights / 2
    return np.asarray(np.where(below < above, 1, -1) * norm_ppf(np.minimum(below, above)))


def _directions(count: int) -> Iterator[Array]:
    for size in range(1, count + 1):
        for axes, signs in product(combinations(range(count), size), product((1, -1), repeat=size - 1)):
            yield np.array([1, *signs]) @ np.eye(count)[list(axes)] / math.sqrt(size)


def _telling_rows(values: Array, weights: Array) -> Array:
    """The heaviest, and the ends of each parameter's values."""
    values = values.reshape(len(weights), -1)[weights > 1e-9 * weights.max()]
    heaviest = largest(weights[weights > 1e-9 * weights.max()], MOST_LISTED)
    rows = np.concatenate([heaviest, values.argmin(axis=0), values.argmax(axis=0)])
    return values[rows[first_of_each(rows)]]
