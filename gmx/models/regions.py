"""Nodes and weights for means over a region that conditions cut from a box."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations, compress

import numpy as np

from gmx.arrays import Array, product_grid, spread_out
from gmx.formula.calculus import affine_parts, conjuncts, is_affine, switches
from gmx.formula.numeric import Program, to_float
from gmx.formula.tree import ONE, ZERO, substitute
from gmx.models.quadrature import Rule, beta_rule, composite_rule, gauss_rule, product_rule
from gmx.space.axes import Space

MOST_CUT_UP = 6  # dimensions of a polytope that is not a simplex
MOST_CURVED, MOST_LEVELS, MOST_LISTED = 10, 1000, 500_000  # levels: beside a curved region, a flat one, and none
TURNS, ALONG_RAY = 1024, 100
Rules = Callable[[int], Rule]  # for a count of nodes along each axis


def cut_rules(space: Space, inner: Array) -> tuple[Rules, bool]:
    """Rules for the volume of a bounded space, in free coordinates, and whether they are Gauss's throughout, so that
    they converge steadily. `inner` is a point well inside the space."""
    dimension, listed = len(space.free), [axis for axis in space.free if not axis.continuous]
    rest = [axis.name for axis in space.free if axis.continuous]
    is_flat = (t.op in ("le", "lt") and is_affine(t.args[0] - t.args[1], rest) for t in space.tests)
    is_curved = len(rest) > 1 and not all(is_flat)
    if listed and math.prod(a.size for a in listed) <= (
        MOST_CURVED if is_curved else MOST_LEVELS if rest else MOST_LISTED
    ):
        return _level_by_level(space, inner)
    corners = None if listed else _corners(space)
    if corners is not None and (dimension <= MOST_CUT_UP or len(corners) <= dimension + 1):
        return partial(_on_polytope, corners), True
    if not listed and dimension <= 3:
        return partial(_along_rays, space, inner, _angles(space, inner) if dimension == 2 else None), False
    return partial(_scattered, space), False


def _level_by_level(space: Space, inner: Array) -> tuple[Rules, bool]:
    is_listed = np.array([not axis.continuous for axis in space.free])
    listed, rest = (tuple(compress(space.free, mask)) for mask in (is_listed, ~is_listed))
    levels = product_grid([axis.points() for axis in listed])
    if not rest:
        return lambda _: (levels, 1.0 * space.holds(levels)), True
    parts = []
    for level in levels:
        setting = {axis.name: axis.exact(x) for axis, x in zip(listed, level)}
        tests = [test for each in space.tests for test in conjuncts(substitute(each, setting)) if test is not ONE]
        if ZERO not in tests:
            part = Space(rest, tuple(tests))
            inside = _scattered(part, 1)[0]
            parts.append((level, *cut_rules(part, middlemost(inside, part) if len(inside) else inner[~is_listed])))

    def rule(count: int) -> Rule:
        nodes, weights = zip(*(product_rule([(level[None], np.ones(1)), own(count)]) for level, own, _ in parts))
        return np.vstack(nodes)[:, np.argsort(np.argsort(~is_listed, kind="stable"))], np.concatenate(weights)

    return rule, all(is_steady for _, _, is_steady in parts)


def middlemost(points: Array, space: Space) -> Array:
    return np.asarray(points[np.abs((points - points.mean(axis=0)) / (space.high - space.low)).sum(axis=1).argmin()])


def _scattered(space: Space, count: int) -> Rule:
    unit = spread_out(20_000 * count, len(space.free))
    columns = [
        axis.low + (axis.high - axis.low) * u if axis.continuous else axis.points()[(u * axis.size).astype(int)]
        for axis, u in zip(space.free, unit.T)
    ]
    nodes = np.column_stack(columns)
    nodes = nodes[space.holds(nodes)]
    return nodes, np.full(len(nodes), np.prod(space.high - space.low) / len(unit))


def _corners(space: Space) -> Array | None:
    """The vertices of a region that linear inequalities cut from a box; None for any other."""
    names, dimension = space.free_names, len(space.free)
    faces = [*np.column_stack([np.eye(dimension), -space.high]), *np.column_stack([-np.eye(dimension), space.low])]
    for test in space.tests:
        if test.op not in ("le", "lt") or not is_affine(difference := test.args[0] - test.args[1], names):
            return None
        slopes, rest = affine_parts(difference, names)
        faces.append(np.array([to_float(node) for node in (*slopes, rest)]))
    if math.comb(len(faces), dimension) > 300_000:
        return None
    table = np.array(faces)
    table /= np.abs(table[:, :-1] * (space.high - space.low)).max(axis=1, keepdims=True).clip(1e-300)
    systems = table[list(combinations(range(len(table)), dimension))]
    systems = systems[np.abs(np.linalg.det(systems[:, :, :-1] * (space.high - space.low))) > 1e-12]
    points = np.linalg.solve(systems[:, :, :-1], -systems[:, :, -1:])[..., 0]
    points = points[(points @ table[:, :-1].T + table[:, -1] <= 1e-10).all(axis=1)]
    return points[
        np.unique(np.round((points - space.low) / (space.high - space.low), 9) + 0.0, axis=0, return_index=True)[1]
    ]


def _on_polytope(corners: Array, count: int) -> Rule:
    """Cut it into simplices, and collapse a cube's Gauss rule onto each."""
    dimension = corners.shape[1]
    simplices = corners[None] if len(corners) > dimension else np.empty((0, dimension + 1, dimension))
    if len(corners) > dimension + 1:
        from scipy.spatial import Delaunay

        simplices = corners[Delaunay((corners - corners.min(axis=0)) / np.ptp(corners, axis=0)).simplices]
    cube, weights = product_rule([beta_rule(1.0, dimension - axis, count) for axis in range(dimension)])
    shares = cube * np.cumprod(np.column_stack([np.ones(len(cube)), 1 - cube[:, :-1]]), axis=1)
    edges = simplices[:, 1:] - simplices[:, :1]
    return (simplices[:, :1] + shares @ edges).reshape(-1, dimension), np.outer(
        np.abs(np.linalg.det(edges)) / math.factorial(dimension), weights
    ).ravel()


def _heading(angles: Array) -> Array:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _angles(space: Space, inner: Array) -> Array:
    """The edges of panels that close in on the rays through a plane region's corners, and on those that graze it."""
    edges = 2 * np.pi * (np.arange(TURNS + 1) + 0.3) / TURNS
    left, width, slight = edges[:-1], 2 * np.pi / TURNS, 0.0
    while 0 < len(left) <= 4 * TURNS and width > 1e-13:
        rays = _heading((left[:, None] + width * np.linspace(0, 1, 5)).ravel()) * (space.high - space.low)
        ray, starts, ends = _stretches(space, inner, rays, ALONG_RAY)
        areas = width * np.bincount(ray, ends**2 - starts**2, len(rays)).reshape(-1, 5)
        slight = slight or 1e-13 * areas.sum()
        left, width = left[np.abs(np.diff(areas, 4)[:, 0]) > slight], width / 2
        left = np.append(left, left + width)
        edges = np.append(edges, left[len(left) // 2 :])
    return np.sort(edges)


def _along_rays(space: Space, inner: Array, angles: Array | None, count: int) -> Rule:
    """Polar coordinates about an inner point, with a Gauss rule on each stretch of a ray that lies in the region."""
    dimension, rays, shares = len(space.free), np.array([[1.0], [-1.0]]), np.ones(2)
    if angles is not None:
        turns, shares = composite_rule(angles, 1 + count // 2)
        rays = _heading(turns)
    elif dimension == 3:
        turns, (heights, weights) = 2 * np.pi * (np.arange(6 * count) + 0.3) / (6 * count), gauss_rule(3 * count)
        around = _heading(turns), np.full(len(turns), 4 * np.pi / len(turns))
        rays, shares = product_rule([around, (2 * heights - 1, weights)])
        rays[:, :2] *= np.sqrt(1 - rays[:, 2:] ** 2)
    rays, shares = rays * (space.high - space.low), shares * np.prod(space.high - space.low)
    ray, starts, ends = _stretches(space, inner, rays, 30 + count if dimension == 3 else ALONG_RAY)
    unit, weights = gauss_rule(count + 1)
    lengths = (ends - starts)[:, None]
    radii = starts[:, None] + lengths * unit
    nodes = inner + radii[..., None] * rays[ray, None]
    return nodes.reshape(-1, dimension), (shares[ray, None] * lengths * weights * radii ** (dimension - 1)).ravel()


def _stretches(space: Space, inner: Array, rays: Array, samples: int) -> tuple[Array, Array, Array]:
    """Each stretch's ray and ends. Every comparison's own crossings are found, so that no thin part is stepped over."""
    reach = (np.where(rays > 0, space.high - inner, space.low - inner) / rays).min(axis=1)
    ray, radius = np.repeat(np.arange(len(rays)), samples), np.outer(reach, np.linspace(0, 1, samples)).ravel()
    programs = [Program([switch], space.free_names) for switch in switches(space.tests)]
    even = inner + np.outer(reach, np.arange(-1, samples + 1) / (samples - 1))[..., None] * rays[:, None]
    for program in programs:  # a ray that grazes a curve crosses it on both sides of a turn
        slopes = np.diff(program(even.reshape(-1, len(inner))).reshape(len(rays), -1))
        rows, cells = np.nonzero(slopes[:, :-1] * slopes[:, 1:] < 0)
        turns = cells - 0.5 + np.nan_to_num(slopes[rows, cells] / (slopes[rows, cells] - slopes[rows, cells + 1]))
        ray, radius = np.append(ray, rows), np.append(radius, reach[rows] * np.clip(turns / (samples - 1), 0, 1))
    order = np.lexsort((radius, ray))
    ray, radius = ray[order], radius[order]
    for program in programs:
        is_above = program(inner + radius[:, None] * rays[ray]) > 0
        cells = np.flatnonzero(np.diff(is_above) & (np.diff(ray) == 0))
        low, high, ways = radius[cells], radius[cells + 1], rays[ray[cells]]
        for _ in range(48):
            middle = (low + high) / 2
            is_before = (program(inner + middle[:, None] * ways) > 0) == is_above[cells]
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        ray, radius = np.insert(ray, cells + 1, ray[cells]), np.insert(radius, cells + 1, low)
    middles = (radius[1:] + radius[:-1]) / 2
    inside = space.holds(inner + middles[:, None] * rays[ray[1:]]) & (np.diff(ray) == 0)
    first, last = np.flatnonzero(np.diff(np.pad(inside, 1))).reshape(-1, 2).T
    return ray[first], radius[first], radius[last]
