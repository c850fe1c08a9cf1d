"""Conditions that the search finds on the edge of the feasible set: where their mass must lie, and whether it can."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial, reduce
from itertools import product

import numpy as np

from gmx.arrays import Array, as_written, on_decimals
from gmx.formula.calculus import factors, is_affine, is_piecewise_linear, switches
from gmx.formula.numeric import to_float
from gmx.formula.tree import ZERO, Node, call, number, variable
from gmx.solvers.edges import Conflict, Edge
from gmx.solvers.exchange import Prior, Risk, Scan
from gmx.solvers.feasibility import NOTHING, Feasible, deepest_prior, phase_one
from gmx.solvers.rows import Rows
from gmx.solvers.steps import Abandoned, Goal
from gmx.space.conditions import Condition
from gmx.space.mesh import Mesh, build_mesh
from gmx.space.nodes import WITHIN, linear_zero

BAND = 0.01  # in the rows' standard units
NO_ROOM = 3e-13  # as a depth of the deepest prior
STRAY = 1e-5  # scales
OFF_TO_INFINITY = 1e9  # scales from the focus


def at_limit(rows: Rows, mesh: Mesh, risk: Risk, points: Array, reach: float, beside: float = 1e-5) -> Array:
    """Which points stand for a limit: far out on an unbounded axis, or just beside a jump."""
    space, offset = mesh.space, (points - rows.centre) / rows.scale
    limit = (np.isinf(np.where(offset > 0, space.high, space.low)) & (np.abs(offset) > reach)).any(axis=1)
    limit |= space.is_deep(points)
    snapped = mesh.onto_landmarks(points, beside * rows.scale)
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
    edge = Edge(rows.multipliers(_cleaned(forcing)), atoms[rows.distance(atoms) < far])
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


def forced_region(scan: Scan, duals: Array) -> Node | None:
    """All mass lies where the function of `duals` vanishes, as when the chances of some bins add up to 1. That as a
    test, if the multipliers are simple ratios. Zeros along a curve may be too thin to search, so they get a band."""
    rows, space, pairs = scan.rows, scan.mesh.space, involved(scan.rows, duals)
    unit, sides, mean = max((abs(multiplier) for multiplier, _ in pairs), default=0), [ZERO, ZERO], ZERO
    for multiplier, condition in pairs:
        if not math.isfinite(condition.ends[multiplier > 0]):
            return None
        factor = _simple_ratio(multiplier / unit)
        sides[factor < 0] += abs(factor) * space.reduce(condition.function.node)
        mean += factor * (condition.high if factor > 0 else condition.low)
    left, right = sides[0], sides[1] + mean
    if not (excess := left - right).names:
        return None
    points = build_mesh(space, [call("abs", excess)], rows.focus, fine=True).points
    above, below, holds = space.program([left, right, call("le", right, left)]).table(points).T
    if not ((holds == 1) | (above >= below - 1e-14 * np.abs(below))).all():
        return None
    if len(excess.names) == 1 or is_piecewise_linear(excess):
        return call("eq" if is_affine(excess, excess.names) else "le", left, right)
    if all(map(is_piecewise_linear, parts := [part for part in factors(excess) if part.names])):
        return reduce(partial(call, "or"), (call("eq", part, 0) for part in parts))
    return call("le", left, right + _simple_ratio(Fraction(BAND * np.abs(duals).max()) / unit))


def leaks(rows: Rows, duals: Array, prior: Prior) -> bool:
    """Whether vanishing mass far out meets part of a condition, at a place where `duals` allow no mass at all."""
    values, duals = rows(prior.points), _cleaned(duals)
    is_barred = values @ duals > 1e-6 + 1e-9 * np.abs(values) @ np.abs(duals)
    return bool((is_barred & (prior.weights < 1e-9) & (prior.weights * np.abs(values).max(axis=1) > 1e-5)).any())


def eroded(risk: Risk, rows: Rows) -> Risk:
    """The least risk close to each point. On the edge of the feasible set, rounding lets mass stray that far from
    where it can lie, and so across a jump."""
    space = rows.space
    ways = np.diag([axis.continuous for axis in space.free] * rows.scale * STRAY)

    def values(points: Array) -> Array:
        least = risk.values(points).copy()
        for moved in (space.snap(points + way) for way in (*ways, *-ways)):
            if (inside := space.holds(moved)).any():
                least[inside] = np.fmin(least[inside], risk.values(moved[inside]))
        return least

    return Risk(values, risk.formula)


def involved(rows: Rows, duals: Array) -> list[tuple[Fraction, Condition]]:
    """The conditions that have a part in the duals, with their multipliers."""
    multipliers = rows.multipliers(_cleaned(duals))
    unit = max(map(abs, multipliers), default=0)
    return [pair for pair in zip(multipliers, rows.conditions) if abs(pair[0]) > 1e-12 * unit]


def _cleaned(duals: Array) -> Array:
    return np.where(np.abs(duals) > 1e-5 * np.abs(duals).max(), duals, 0.0)


def _simple_ratio(x: Fraction) -> Fraction:
    unit = Fraction(10) ** math.floor(math.log10(abs(x)))
    plain, finer = ((x / unit).limit_denominator(most) * unit for most in (50, 10**5))
    return plain if abs(plain - x) < abs(x) / 10**6 else finer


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
    stated = on_decimals(np.concatenate([[centre], scan.mesh.lines[0].landmarks]), WITHIN)
    exact = {to_float(node): node for node in _stated_places(scan)}
    exact |= {x: number(short) for x in stated.tolist() if x not in exact and (short := as_written(x)) is not None}
    nearest = (min(exact, key=lambda place: abs(place - x), default=math.inf) for x in zeros.tolist())
    found = [
        exact[place] if abs(place - x) <= 1e-6 * scale else _recognized(x, 1e-4 * scale)
        for x, place in zip(zeros.tolist(), nearest)
    ]
    return None if None in found else [node for node in found if node]


def _stated_places(scan: Scan) -> list[Node]:
    """The means and thresholds that the conditions name."""
    (axis,), conditions = scan.mesh.space.free, scan.rows.conditions
    levels = [condition.function.node - condition.low for condition in conditions if condition.fixed]
    own = (node for node in (*levels, *switches(scan.rows.functions)) if node.names == {axis.name})
    return [zero for node in own if (zero := linear_zero(node, axis.name))]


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
