"""Nodes and weights for means over a region that conditions cut from a box."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from gmx.arrays import Array, spread_out
from gmx.formula.calculus import affine_parts, is_affine, switches
from gmx.formula.numeric import Program, to_float
from gmx.models.quadrature import Rule, beta_rule, gauss_rule, product_rule
from gmx.space.axes import Space

MOST_CUT_UP = 6  # dimensions of a polytope that is not a simplex


def cut_rule(space: Space, count: int, inner: Array) -> tuple[Rule, bool]:
    """The uniform distribution on a bounded space, in free coordinates, and whether the rule is Gauss's throughout,
    so that it converges steadily. `inner` is a point well inside the space."""
    dimension, is_continuous = len(space.free), all(axis.continuous for axis in space.free)
    corners = _corners(space) if is_continuous else None
    if corners is not None and (dimension <= MOST_CUT_UP or len(corners) <= dimension + 1):
        return _on_polytope(corners, count), True
    if is_continuous and dimension <= 3:
        return _along_rays(space, count, inner), False
    unit = spread_out(20_000 * count, dimension)
    columns = [
        axis.low + (axis.high - axis.low) * u if axis.continuous else axis.points()[(u * axis.size).astype(int)]
        for axis, u in zip(space.free, unit.T)
    ]
    nodes = np.column_stack(columns)
    nodes = nodes[space.holds(nodes)]
    return (nodes, np.ones(len(nodes))), False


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
    simplices = corners[None]
    if len(corners) > dimension + 1:
        from scipy.spatial import Delaunay

        simplices = corners[Delaunay((corners - corners.min(axis=0)) / np.ptp(corners, axis=0)).simplices]
    cube, weights = product_rule([beta_rule(1.0, dimension - axis, count) for axis in range(dimension)])
    shares = cube * np.cumprod(np.column_stack([np.ones(len(cube)), 1 - cube[:, :-1]]), axis=1)
    edges = simplices[:, 1:] - simplices[:, :1]
    return (simplices[:, :1] + shares @ edges).reshape(-1, dimension), np.outer(
        np.abs(np.linalg.det(edges)), weights
    ).ravel()


def _along_rays(space: Space, count: int, inner: Array) -> Rule:
    """Polar coordinates about an inner point, with a Gauss rule on each stretch of a ray that lies in the region."""
    dimension = len(space.free)
    turns = count * (6 if dimension == 3 else 500)
    angles = 2 * np.pi * (np.arange(turns) + 0.3) / turns
    rays, shares = np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(len(angles))
    if dimension == 3:
        heights, weights = gauss_rule(3 * count)
        rays, shares = product_rule([(rays, shares), (2 * heights - 1, weights)])
        rays[:, :2] *= np.sqrt(1 - rays[:, 2:] ** 2)
    rays = rays * (space.high - space.low)
    ray, starts, ends = _stretches(space, inner, rays, 30 + count)
    unit, weights = gauss_rule(count + 1)
    lengths = (ends - starts)[:, None]
    radii = starts[:, None] + lengths * unit
    nodes = inner + radii[..., None] * rays[ray, None]
    return nodes.reshape(-1, dimension), (shares[ray, None] * lengths * weights * radii ** (dimension - 1)).ravel()


def _stretches(space: Space, inner: Array, rays: Array, samples: int) -> tuple[Array, Array, Array]:
    """Each stretch's ray and ends. Every comparison's own crossings are found, so that no thin part is stepped over."""
    reach = (np.where(rays > 0, space.high - inner, space.low - inner) / rays).min(axis=1)
    ray, radius = np.repeat(np.arange(len(rays)), samples), np.outer(reach, np.linspace(0, 1, samples)).ravel()
    for switch in switches(space.tests):
        program = Program([switch], space.free_names)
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
