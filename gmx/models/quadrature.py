"""Nodes and weights for means: under a named law, and over a region."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from gmx.arrays import Array, Field, product_grid, spread_out
from gmx.formula.calculus import affine_parts, is_affine
from gmx.formula.numeric import to_float
from gmx.formula.special import binom_pmf, poisson_pmf, scipy_special
from gmx.space.axes import Space

Rule = tuple[Array, Array]
GAUSS_UP_TO = 45
NEGLIGIBLE = 1e-15
PER_PANEL = 12


def _from_recurrence(centres: Array, products: Array) -> Rule:
    """Golub and Welsch: Gauss's nodes are the eigenvalues of the Jacobi matrix."""
    nodes, vectors = np.linalg.eigh(np.diag(centres) + np.diag(np.sqrt(products), -1))
    return nodes, vectors[0] ** 2


def _beta_rule(a: float, b: float, count: int) -> Rule:
    n = np.arange(1.0, count)
    s = 2 * n + a + b - 2
    centres = np.append((a - b) / (a + b), (a - b) * (a + b - 2) / (s * (s + 2)))
    products = (
        4
        * n
        * (n + a - 1)
        * (n + b - 1)
        / (s * s * (s + 1))
        * np.where(n == 1, 1.0, (n + a + b - 2) / np.where(n == 1, 1.0, s - 1))
    )
    nodes, weights = _from_recurrence(centres, products)
    return (nodes + 1) / 2, weights


def gauss_rule(count: int) -> Rule:
    """On [0, 1]."""
    return _beta_rule(1.0, 1.0, count)


def law_rule(name: str, parameters: Sequence[float], count: int) -> Rule:
    """Gauss's rule. Where that has been slow to converge, as with a logarithm at an end, a tanh-sinh rule."""
    first, second, n = parameters[0], parameters[-1], np.arange(float(count))
    if name in ("binomial", "poisson"):
        mean = first * second if name == "binomial" else first
        nodes = np.arange(max(0.0, math.floor(mean - 9 * mean**0.5)), mean + 9 * mean**0.5 + 30)
        weights = binom_pmf(nodes, first, second) if name == "binomial" else poisson_pmf(nodes, first)
    elif name in ("normal", "lognormal"):
        nodes, weights = (
            _from_recurrence(0 * n, n[1:])
            if count <= GAUSS_UP_TO
            else (u := np.linspace(-8, 8, count & ~1), np.exp(-u * u / 2))
        )
        nodes = first + second * nodes if name == "normal" else np.exp(first + second * nodes)
    elif count > GAUSS_UP_TO:
        t = np.linspace(-3.05, 3.05, count)
        nodes = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
        weights = np.cosh(t) * nodes * nodes[::-1]
        if name != "uniform":
            nodes = (
                scipy_special().betaincinv(first, second, nodes)
                if name == "beta"
                else scipy_special().gammaincinv(first, nodes)
            )
    elif name == "gamma":
        nodes, weights = _from_recurrence(2 * n + first, n[1:] * (n[1:] + first - 1))
    else:
        nodes, weights = _beta_rule(first, second, count) if name == "beta" else gauss_rule(count)
    nodes = first + (second - first) * nodes if name == "uniform" else second * nodes if name == "gamma" else nodes
    kept = weights > NEGLIGIBLE * weights.sum()
    return nodes[kept], weights[kept] / weights[kept].sum()


def product_rule(rules: Sequence[Rule]) -> Rule:
    """Each rule's nodes may have several columns."""
    picks = product_grid([np.arange(len(weights)) for _, weights in rules]).astype(int).T
    nodes = np.column_stack([nodes[rows] for (nodes, _), rows in zip(rules, picks)])
    return nodes, np.prod([weights[rows] for (_, weights), rows in zip(rules, picks)], axis=0)


def composite_rule(edges: Array, count: int) -> Rule:
    unit, shares = gauss_rule(count)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * unit).ravel(), (widths * shares).ravel()


def panel_edges(functions: Field, nodes: Array, marks: Array) -> Array:
    """The marks, and as few of the nodes as let Gauss's rule on each panel agree with that on all their cells."""

    def integrals(edges: Array) -> Array:
        x, weights = composite_rule(edges, PER_PANEL)
        return (functions(x) * weights[:, None]).reshape(len(edges) - 1, PER_PANEL, -1).sum(axis=1)

    nodes = np.union1d(nodes, marks)
    running = np.cumsum(np.pad(integrals(nodes), ((1, 0), (0, 0))), axis=0)
    chosen = np.union1d([0, len(nodes) - 1], np.searchsorted(nodes, marks))
    while True:
        misses = np.abs(integrals(nodes[chosen]) - np.diff(running[chosen], axis=0))
        wide = (misses > 1e-11 * running[-1]).any(axis=1) & (np.diff(chosen) > 1)
        if not wide.any():
            return nodes[chosen]
        chosen = np.union1d(chosen, (chosen[:-1] + chosen[1:])[wide] // 2)


def region_rule(space: Space, count: int, inner: Array, edges: Mapping[int, Array]) -> Rule:
    """The uniform distribution on a bounded space, in free coordinates. `inner` is a point well inside it, and
    `edges` may cut the axes of a box into panels."""
    is_continuous = all(axis.continuous for axis in space.free)
    if space.tests and is_continuous and len(space.free) > 1 and (corners := _corners(space)) is not None:
        nodes, weights = _on_polytope(corners, count)
    elif space.tests and is_continuous and len(space.free) <= 3:
        nodes, weights = _along_rays(space, count, inner)
    elif space.tests:
        nodes = space.snap(space.low + (space.high - space.low) * spread_out(20_000 * count, len(space.free)))
        weights = 1.0 * space.holds(nodes)
    else:
        rules = [
            composite_rule(edges.get(i, np.array([a.low, a.high])), count)
            if a.continuous
            else (a.points(), np.ones(int(a.size)))
            for i, a in enumerate(space.free)
        ]
        nodes, weights = product_rule(rules)
    return nodes[weights > 0], weights[weights > 0] / weights.sum()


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
    cube, weights = product_rule([_beta_rule(1.0, dimension - axis, count) for axis in range(dimension)])
    shares = cube * np.cumprod(np.column_stack([np.ones(len(cube)), 1 - cube[:, :-1]]), axis=1)
    edges = simplices[:, 1:] - simplices[:, :1]
    return (simplices[:, :1] + shares @ edges).reshape(-1, dimension), np.outer(
        np.abs(np.linalg.det(edges)), weights
    ).ravel()


def _along_rays(space: Space, count: int, inner: Array) -> Rule:
    """Polar coordinates about an inner point, with each ray's stretches within the region found by bisection."""
    dimension = len(space.free)
    turns = count * (6 if dimension == 3 else 500)
    angles = 2 * np.pi * (np.arange(turns) + 0.3) / turns
    rays, shares = (
        (np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(len(angles)))
        if dimension > 1
        else (np.array([[-1.0], [1.0]]), np.ones(2))
    )
    if dimension == 3:
        heights, weights = gauss_rule(3 * count)
        rays, shares = product_rule([(rays, shares), (2 * heights - 1, weights)])
        rays[:, :2] *= np.sqrt(1 - rays[:, 2:] ** 2)
    rays = rays * (space.high - space.low)
    reach = (np.where(rays > 0, space.high - inner, space.low - inner) / rays).min(axis=1)
    radii = reach[:, None] * np.linspace(0, 1, 2000 if dimension == 1 else 40)
    inside = space.holds((inner + radii[..., None] * rays[:, None]).reshape(-1, dimension)).reshape(radii.shape)
    ray, cell = np.nonzero(np.diff(np.pad(inside, ((0, 0), (1, 1))), axis=1))
    low, high = radii[ray, np.maximum(cell - 1, 0)], radii[ray, np.minimum(cell, radii.shape[1] - 1)]
    for _ in range(48):
        middle = (low + high) / 2
        is_past = space.holds(inner + middle[:, None] * rays[ray]) == (np.arange(len(ray)) % 2 == 0)
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    unit, weights = gauss_rule(count + 1)
    lengths = (low[1::2] - high[::2])[:, None]
    radii = high[::2, None] + lengths * unit
    nodes = inner + radii[..., None] * rays[ray[::2], None]
    return nodes.reshape(-1, dimension), (shares[ray[::2], None] * lengths * weights * radii ** (dimension - 1)).ravel()
