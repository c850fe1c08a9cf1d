"""Whether any distribution meets the conditions, how far inside the feasible set they lie, and which ones conflict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import numpy as np

from gmx.arrays import Array, spread_rows
from gmx.formula.calculus import switches
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node, call, number, variable
from gmx.solvers.edges import Conflict, Edge
from gmx.solvers.exchange import Exchange, Prior, Risk, Scan
from gmx.solvers.rows import Rows
from gmx.solvers.steps import WIDEN, Abandoned, Goal
from gmx.space.mesh import Mesh
from gmx.space.nodes import linear_zero

NOTHING = Risk(lambda points: np.zeros(len(points)))
MET = 1e-14  # in the rows' standard units
MISSED = 1e-11
INTERIOR, NO_ROOM = 1e-9, 3e-13
OFF_TO_INFINITY = 1e9  # scales from the focus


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
    rest = scan.values[rows] / scan.sizes[rows, None]
    nearness = 1 / (1 + np.minimum(scan.rows.distance(scan.mesh.points[rows]) / 4, 1e3)) / scan.sizes[rows] ** 0.25
    chosen = []
    for _ in range(rest.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        if lengths.max() < 1e-11:
            break
        best = int(np.argmax(np.where(lengths > 1e-4 * lengths.max(), lengths * nearness, 0.0)))
        chosen.append(rows[best])
        rest = rest - np.outer(rest @ rest[best], rest[best]) / lengths[best] ** 2
    return np.array(chosen, int)


def phase_one(scan: Scan, goal: Goal) -> Feasible | Array:
    """A feasible prior, or duals that prove that there is none. A grid alone can be infeasible, so this searches."""
    misses = np.eye(len(scan.rows.low))[1:]
    exchange = Exchange(scan.rows, starting_points(scan), np.vstack([misses, -misses]))
    costs = -np.ones(2 * len(misses))
    for found in exchange.rounds(NOTHING, scan, np.zeros(len(scan.values)), goal, costs, wanted_gap=MET):
        if found.lower >= -MET or found.upper < min(-MISSED, found.lower / 2):
            break
    if found.upper < -MISSED:
        return found.duals
    if found.lower < -100 * MISSED:
        raise Abandoned("the moments are so near the edge of the feasible set that doubles cannot decide", WIDEN)
    rows = found.prior.weights @ scan.rows(found.prior.points)
    miss = np.clip(rows, scan.rows.low, scan.rows.high) - rows
    return Feasible(found.prior, np.where(np.abs(miss) > MET, miss, 0.0))


def deepest_prior(scan: Scan, feasible: Feasible, goal: Goal, depth: float = INTERIOR) -> Prior | Array | None:
    """A prior with mass on a spanning set of points: Remark 5.2 of Noubiap and Seidel. On the edge, the duals of a
    function that is never negative and has mean 0."""
    spanning = spanning_rows(scan)
    shares = 1 / scan.sizes[spanning] / len(spanning)
    points = np.vstack([feasible.prior.points, starting_points(scan)])
    exchange = Exchange(scan.rows, points, (shares @ scan.values[spanning])[None], feasible.give)
    for found in exchange.rounds(NOTHING, scan, np.zeros(len(scan.values)), goal, np.ones(1), wanted_gap=depth / 10):
        if found.lower > max(depth, found.upper / 4):
            break
        if found.upper < depth:
            return found.duals
    if found.lower <= depth:
        return None
    mass = (1 - found.prior.weights.sum()) / shares.sum()
    return Prior(
        np.vstack([found.prior.points, scan.mesh.points[spanning]]), np.append(found.prior.weights, mass * shares)
    )


def at_limit(rows: Rows, mesh: Mesh, risk: Risk, points: Array, reach: float, beside: float = 1e-5) -> Array:
    """Which points stand for a limit: far out on an unbounded axis, or just beside a jump."""
    space, offset = mesh.space, (points - rows.centre) / rows.scale
    limit = (np.isinf(np.where(offset > 0, space.high, space.low)) & (np.abs(offset) > reach)).any(axis=1)
    limit |= space.is_deep(points)
    snapped = points.copy()
    for index, line in enumerate(mesh.lines):
        if len(line.landmarks) and space.free[index].continuous:
            nearest = line.landmarks[np.abs(points[:, index, None] - line.landmarks).argmin(axis=1)]
            close = np.abs(nearest - points[:, index]) <= beside * rows.scale[index]
            snapped[close, index] = nearest[close]
    for member in range(mesh.surfaces.count) if mesh.surfaces else ():
        assert mesh.surfaces
        onto = mesh.surfaces.project((member,), snapped, np.broadcast_to(rows.scale, points.shape), 4)[:, 0]
        close = (np.abs(onto - snapped) <= beside * rows.scale).all(axis=1)
        snapped[close] = onto[close]
    moved = np.flatnonzero((snapped != points).any(axis=1))
    inside = space.holds(snapped[moved])
    limit[moved[~inside]] = True
    moved = moved[inside]
    before, after = (np.column_stack([risk.values(x), rows(x)]) for x in (points[moved], snapped[moved]))
    with np.errstate(invalid="ignore"):
        size = np.append(np.abs(risk.values(points[~limit])).max(initial=0.0), np.ones(before.shape[1] - 1))
        limit[moved] |= ~(np.abs(before - after) <= 1e-3 * np.maximum(size, np.abs(before))).all(axis=1)
    return limit


def only_approached(scan: Scan, feasible: Feasible) -> Conflict | None:
    """Conditions that need the points that stand for a limit, and have no room even with them."""
    rows, mesh, atoms = scan.rows, scan.mesh, feasible.prior.points
    marks = (
        np.abs(line.landmarks - centre) / scale for line, centre, scale in zip(mesh.lines, rows.centre, rows.scale)
    )
    far = max([OFF_TO_INFINITY, *(1e3 * each.max(initial=0.0) for each in marks)])
    if mesh.exhaustive or mesh.space.deep or not (is_limit := at_limit(rows, mesh, NOTHING, atoms, far, 1e-8)).any():
        return None
    points = np.vstack([atoms[~is_limit], mesh.points[~at_limit(rows, mesh, NOTHING, mesh.points, far)]])
    real = Scan(rows, Mesh.of_points(mesh.space, points))
    try:
        forcing = deepest_prior(scan, feasible, Goal(), NO_ROOM)
        missing = phase_one(real, Goal()) if isinstance(forcing, np.ndarray) and real.usable.any() else None
    except Abandoned:
        return None
    if not (isinstance(forcing, np.ndarray) and isinstance(missing, np.ndarray)):
        return None
    forcing = np.where(np.abs(forcing) > 1e-5 * np.abs(forcing).max(), forcing, 0.0)
    edge = Edge(rows.multipliers(forcing), atoms[rows.distance(atoms) < far])
    return Conflict(tuple(rows.conditions), multipliers=tuple(rows.multipliers(missing)), edge=edge)


def barred_gaps(scan: Scan, duals: Array, formulas: Sequence[Node]) -> list[Node]:
    """All mass lies where the function of `duals` vanishes. Where it rises from a jump or an end, a point a rounding
    error away would pass for a zero; these tests keep the mass out of such gaps."""
    (axis,), (scale,), space = scan.mesh.space.free, scan.rows.scale, scan.mesh.space
    own = (switch for switch in switches(list(map(space.reduce, formulas))) if switch.names == {axis.name})
    marks = [mark for mark in (*axis.ends, *(linear_zero(switch, axis.name) for switch in own)) if mark]
    x, tests = variable(axis.name), []
    for mark, side in product(dict.fromkeys(marks), (-1, 1)):
        probes = to_float(mark) + side * scale * np.array([[1e-12], [1e-5], [1e-4]])
        if np.isfinite(probes).all() and (space.snap(probes) == probes).all():
            beside, near, farther = scan.rows(probes) @ duals
            if beside < 1e-9 and near > max(30 * abs(beside), 1e-11) and farther > 5 * near:
                gaps = np.sort(side * (scan.mesh.points[scan.usable, 0] - to_float(mark)))
                gaps = np.append(scale * 1e-5, gaps[(gaps > scale * 1e-4) & (gaps < scale * 10)])
                heights = scan.rows(to_float(mark) + side * gaps[:, None]) @ duals
                rising = np.logical_and.accumulate(np.append(True, np.diff(heights) > 0))
                ends = [mark, mark + side * Fraction(gaps[rising][-1])][::side]
                tests.append(call("or", call("le", x, ends[0]), call("le", ends[1], x)))
    return tests


def forced_support(scan: Scan, duals: Array) -> list[Node] | None:
    """All mass lies where the function of `duals` vanishes. Those points, if they are few and recognizable."""
    nothing, (centre,), (scale,) = np.zeros(len(scan.values)), scan.rows.centre, scan.rows.scale
    peaks = scan.peaks(NOTHING, nothing, duals, 1e-12, scan.mesh.points[:0])
    zeros = peaks.points[peaks.values > -1e-7, 0]
    low = scan.mesh.points[scan.usable & (scan.values @ duals < 1e-7 * scan.gauges)]
    if (
        not len(zeros)
        or (np.abs(zeros - centre) > 1e4 * scale).any()
        or (np.abs(low - zeros).min(axis=1) > 0.01 * scale).any()
    ):
        return None
    found = [_recognized(x, 1e-4 * scale) for x in zeros.tolist()]
    return None if None in found else [node for node in found if node]


def _recognized(x: float, within: float) -> Node | None:
    """The simplest ratio, or root of a ratio, near x."""
    unit = Fraction(10) ** math.floor(math.log10(1e4 * within))
    for most in (1, 4, 12, 50, 400):
        ratio = (Fraction(x) / unit).limit_denominator(most) * unit
        root = call("sqrt", number((Fraction(x * x) / unit**2).limit_denominator(most // 12 + 1) * unit**2))
        for node in (number(ratio), *[root if x > 0 else -root] * (most > 12 and abs(x) < 10 * unit)):
            if abs(to_float(node) - x) <= within:
                return node
    return None
