"""Whether any distribution meets the conditions, and how far inside the feasible set they lie."""

from dataclasses import dataclass

import numpy as np

from gmx.arrays import Array, spread_rows
from gmx.solvers.exchange import Exchange, Prior, Risk, Scan
from gmx.solvers.steps import WIDEN, Abandoned, Goal

NOTHING = Risk(lambda points: np.zeros(len(points)))
MET = 1e-14  # in the rows' standard units
MISSED = 1e-11
INTERIOR = 1e-9


@dataclass(frozen=True)
class Feasible:
    """A prior that meets the conditions, but for `give` in each row."""

    prior: Prior
    give: Array


def starting_points(scan: Scan, count: int = 60) -> Array:
    rows = np.flatnonzero(scan.core)
    spread = rows[np.unique(spread_rows(count, len(rows)))]
    return scan.mesh.points[np.union1d(spread, spanning_rows(scan))]


def spanning_rows(scan: Scan) -> Array:
    """Mesh points whose columns span all the others, as near the focus as may be."""
    rows = np.flatnonzero(scan.usable)
    rows = rows[:: max(1, len(rows) // 20_000)]
    rest = scan.values.T.take(rows, axis=1) / scan.sizes[rows]
    nearness = 1 / (1 + np.minimum(scan.rows.distance(scan.mesh.points[rows]) / 4, 1e3)) / scan.sizes[rows] ** 0.25
    chosen = []
    for _ in range(len(rest)):
        lengths = np.sqrt(np.einsum("ij,ij->j", rest, rest))
        if lengths.max() < 1e-11:
            break
        best = int(np.argmax(np.where(lengths > 1e-4 * lengths.max(), lengths * nearness, 0.0)))
        chosen.append(rows[best])
        rest = rest - np.outer(rest[:, best], rest[:, best] @ rest / lengths[best] ** 2)
    return np.array(chosen, int)


def phase_one(scan: Scan, goal: Goal, thorough: bool = False) -> Feasible | Array:
    """A feasible prior, or duals that prove that there is none. A grid alone can be infeasible, so this searches."""
    misses = np.eye(len(scan.rows.low))[1:]
    exchange = Exchange(scan.rows, starting_points(scan), np.vstack([misses, -misses]))
    costs = -np.ones(2 * len(misses))
    for found in exchange.rounds(NOTHING, scan, np.zeros(len(scan.values)), goal, costs, thorough, MET):
        if found.lower >= -MET or found.upper < min(-MISSED, found.lower / 2):
            break
    if found.upper < -MISSED:
        return found.duals
    if found.lower < -100 * MISSED:
        raise Abandoned("the moments are so near the edge of the feasible set that doubles cannot decide", WIDEN)
    rows = found.prior.weights @ scan.rows(found.prior.points)
    miss = np.clip(rows, scan.rows.low, scan.rows.high) - rows
    return Feasible(found.prior, np.where(np.abs(miss) > MET, miss, 0.0))


def deepest_prior(
    scan: Scan, feasible: Feasible, goal: Goal, depth: float = INTERIOR, thorough: bool = False
) -> Prior | Array | None:
    """A prior with mass on a spanning set of points: Remark 5.2 of Noubiap and Seidel. On the edge, the duals of a
    function that is never negative and has mean 0."""
    spanning = spanning_rows(scan)
    shares = 1 / scan.sizes[spanning] / len(spanning)
    points = np.vstack([feasible.prior.points, starting_points(scan)])
    exchange = Exchange(scan.rows, points, (shares @ scan.values[spanning])[None], feasible.give)
    for found in exchange.rounds(NOTHING, scan, np.zeros(len(scan.values)), goal, np.ones(1), thorough, depth / 10):
        if found.lower > max(depth, found.upper / 4):
            break
        if found.upper < depth:
            is_sure = thorough or len(scan.mesh.lines) < 2  # with more axes, a level ridge can crowd a peak out
            return found.duals if is_sure else deepest_prior(scan, feasible, goal, depth, True)
    if found.lower <= depth:
        return None
    mass = (1 - found.prior.weights.sum()) / shares.sum()
    return Prior(
        np.vstack([found.prior.points, scan.mesh.points[spanning]]), np.append(found.prior.weights, mass * shares)
    )
