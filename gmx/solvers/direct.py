"""The outer minimum by a direct search on the worst case itself, with an inner solve for every trial. This is how
Noubiap and Seidel (2001, section 8.1.1) do it; it is slow, and serves only where a pool of priors gives no bound."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from gmx.arrays import Array, Field, largest
from gmx.solvers.descent import natural_scales
from gmx.solvers.envelope import Pool, Risks, Rule
from gmx.solvers.exchange import Prior
from gmx.solvers.minimax import Best, Minimax
from gmx.solvers.starts import diverse, scatter
from gmx.solvers.steps import Step
from gmx.space.axes import Space
from gmx.space.jumps import Pieces
from gmx.space.refine import zoom

TRIALS = 40  # for each searched variable
DIPS = 3
CANDIDATES = 20_000


def direct_steps(loop: Minimax, risks: Risks, kinds: int, space: Space, pieces: Pieces) -> Iterator[Step[Best]]:
    assert loop.best is not None
    loop.is_direct, lowest, first = True, math.inf, loop.best[0]
    for kind in sorted(range(kinds), key=lambda kind: kind != first.kind):

        def worst_at(points: Array, kind: int = kind) -> Array:
            return np.array([_worst(loop, Rule(kind, y)) for y in space.snap(points)])

        near = first.y + np.outer([-0.3, -0.1, 0, 0.1, 0.3], natural_scales(first.y, space.low, space.high))
        atoms = np.concatenate([prior.points.ravel() for prior in loop.pool[-4:]])[:12, None] + 0 * first.y
        spread, brinks = scatter(space.low, space.high, TRIALS * len(first.y)), pieces.around(first.y)
        corners = np.nan_to_num([space.low, 0 * first.y, space.high], posinf=0.0, neginf=0.0)
        points = np.unique(space.snap(np.vstack([spread, near, atoms, brinks[: 3 * TRIALS], corners])), axis=0)
        priors = list(loop.pool)
        values = np.array([_worst(loop, Rule(kind, y), priors) for y in points])
        more, found_there = _where_priors_allow(loop, risks, kind, space, pieces, priors)
        points, rows = np.unique(np.vstack([points, more]), axis=0, return_index=True)
        values = np.append(values, found_there)[rows]
        yield loop.step()
        if len(first.y) == 1:
            padded = np.concatenate([[np.inf], values, [np.inf]])
            dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
            dips, x, axis = dips[largest(-values[dips], DIPS)], points[:, 0], space.free[0]
            ends = x[np.maximum(dips - 1, 0)], x[np.minimum(dips + 1, len(x) - 1)]
            lattice = None if axis.continuous else (axis.spacing, axis.snap)
            found = zoom(
                lambda _, at: -worst_at(at.reshape(-1, 1)).reshape(at.shape),
                *ends,
                loop.aim / 10,
                start=(x[dips], -values[dips]),
                lattice=lattice,
                samples=7,
                only_best=True,
            )
            lowest = min(lowest, -found.ceiling)
        else:
            starts = diverse(points, values, DIPS, 0.1 * natural_scales(first.y, space.low, space.high))
            lowest = min(lowest, *(_simplex(worst_at, start, space, loop.aim / 10) for start in starts))
            lowest = min(lowest, _across_levels(loop, worst_at, kind, space))
    if audit := loop.family.audit:
        for rule in audit.suspects(loop.pool, loop.best[0], loop.upper - loop.aim, loop.goal):
            if audit.bayes(loop.pool, rule).max() < loop.upper:
                _worst(loop, rule, loop.pool)
    rule = loop.best[0]
    centres = loop.priors.rows.centre[:, None] + 0 * rule.y
    # A valley may be a single point, and then it is often a round one.
    for y in _roundings(np.vstack([rule.y, centres]), space):
        _worst(loop, Rule(rule.kind, y))
    loop.lower = min(lowest, loop.upper) - (loop.upper - loop.best[1].lower) - 0.4 * loop.aim
    yield loop.step()


def _roundings(points: Array, space: Space) -> Array:
    rounded = [[float(f"{x:.{digits}g}") for x in y] for y in points for digits in range(1, 9)]
    return np.unique(space.snap(np.array(rounded)), axis=0)


def _where_priors_allow(
    loop: Minimax, risks: Risks, kind: int, space: Space, pieces: Pieces, priors: list[Prior]
) -> tuple[Array, Array]:
    """The priors so far bound very many rules from below. Try the one that they leave lowest, again and again."""
    points = scatter(space.low, space.high, CANDIDATES, CANDIDATES)
    points = np.unique(space.snap(np.vstack([points, pieces.pinned(points)])), axis=0)
    floors, tried, values = np.full(len(points), -np.inf), [], []
    for _ in range(min(TRIALS * points.shape[1] if points.shape[1] > 1 else TRIALS // 2, len(points))):
        for prior in priors:
            floors = np.maximum(floors, Pool([prior]).envelope(risks, np.array([kind]), points[None])[0])
        row, priors = int(floors.argmin()), []
        tried.append(points[row])
        values.append(_worst(loop, Rule(kind, points[row]), priors))
        floors[row] = np.inf
    return np.array(tried), np.array(values)


def _worst(loop: Minimax, rule: Rule, priors: list[Prior] | None = None) -> float:
    """Only as closely as it matters: roughly for a rule that is clearly beaten. Its prior joins `priors`."""
    found = loop.priors.worst(
        loop.family.risk(rule),
        lambda w: loop.priors.is_tight(w, 0.03) or w.upper - w.lower < (w.lower - loop.upper) / 100,
    )
    loop.consider(rule, found)
    if priors is not None:
        priors.append(found.prior)
    return min(found.upper, 1e300)


def _across_levels(loop: Minimax, field: Field, kind: int, space: Space) -> float:
    """A simplex stays on one value of a whole variable. So hold those next to the best rule's, while that gains."""
    steps, before = np.diag([axis.spacing for axis in space.free]), math.inf
    while loop.best and loop.best[0].kind == kind and loop.upper < before - loop.aim / 10:
        before, best = loop.upper, loop.best[0].y
        for start in space.snap(best + np.vstack([steps, -steps])):
            if (start != best).any():
                _simplex(field, start, space, loop.aim / 10, steps.diagonal() > 0)
    return loop.upper


def _simplex(field: Field, start: Array, space: Space, accuracy: float, held: Array | bool = False) -> float:
    """Nelder and Mead's method, restarted until that gains nothing."""
    from scipy.optimize import minimize

    value = math.inf
    for size in 0.1 ** np.arange(1, 7):
        edges = np.diag(natural_scales(start, space.low, space.high) * np.where(start < space.high, size, -size))
        edges = edges[~np.broadcast_to(held, len(start))]
        if not len(edges):
            return float(field(start[None])[0])
        found = minimize(
            lambda u, start=start, edges=edges: field((start + u @ edges)[None])[0],
            np.zeros(len(edges)),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(len(edges) + 1, len(edges), -1), "fatol": accuracy, "xatol": np.inf},
        )
        if found.fun > value - accuracy:
            break
        value, start = found.fun, space.snap(start + found.x @ edges)
    return min(value, found.fun)
