"""Nodes and weights for means: under a named law, and along an axis."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from gmx.arrays import Array, Field, product_grid
from gmx.formula.special import binom_pmf, norm_cdf, norm_ppf, poisson_pmf, scipy_special

Rule = tuple[Array, Array]
GAUSS_UP_TO = 45
LEAST = 1e-14
PER_PANEL = 12


def _from_recurrence(centres: Array, products: Array) -> Rule:
    """Golub and Welsch: Gauss's nodes are the eigenvalues of the Jacobi matrix."""
    nodes, vectors = np.linalg.eigh(np.diag(centres) + np.diag(np.sqrt(products), -1))
    return nodes, vectors[0] ** 2


def beta_rule(a: float, b: float, count: int) -> Rule:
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
    return beta_rule(1.0, 1.0, count)


def law_rule(
    name: str, parameters: Sequence[float], count: int, cuts: Sequence[float] = (), least: float = LEAST
) -> Rule:
    """Gauss's rule. Where that has been slow to converge, as with a logarithm at an end, a tanh-sinh rule. With
    `cuts`, one of those between each two. It ends where weights are the `least` share of the greatest."""
    first, second, n = parameters[0], parameters[-1], np.arange(float(count))
    is_normal = name in ("normal", "lognormal")
    if name in ("binomial", "poisson"):
        mean = first * second if name == "binomial" else first
        nodes = np.arange(max(0.0, math.floor(mean - 9 * mean**0.5)), mean + 9 * mean**0.5 + 30)
        weights = binom_pmf(nodes, first, second) if name == "binomial" else poisson_pmf(nodes, first)
    elif len(cuts) or (not is_normal and (count > GAUSS_UP_TO or least < LEAST)):
        edges = np.unique([0, *chances_below(name, parameters, np.array(cuts)), 1])
        nodes, weights = _tanh_sinh(name, parameters, count, edges, least)
    elif is_normal and (count > GAUSS_UP_TO or least < LEAST):
        nodes = math.sqrt(-2 * math.log(least)) * np.linspace(-1, 1, count & ~1)
        weights = np.exp(-nodes * nodes / 2)
    elif is_normal:
        nodes, weights = _from_recurrence(0 * n, n[1:])
    elif name == "gamma":
        nodes, weights = _from_recurrence(2 * n + first, n[1:] * (n[1:] + first - 1))
    else:
        nodes, weights = beta_rule(first, second, count) if name == "beta" else gauss_rule(count)
    kept = weights > least / 10 * weights.max()
    return _from_standard(name, parameters, nodes[kept]), weights[kept] / weights[kept].sum()


def mean_log_distances(name: str, parameters: Sequence[float], places: Array) -> Array:
    """E log |x - place| under a continuous law, for each place."""
    edges = np.column_stack(
        [0 * places, chances_below(name, parameters, places).clip(LEAST, 1 - LEAST), 1 + 0 * places]
    )
    nodes, weights = _tanh_sinh(name, parameters, 60, edges, LEAST)
    distances = np.abs(_from_standard(name, parameters, nodes) - places[:, None])
    weights = np.where((distances > 0) & np.isfinite(distances), weights, 0.0)
    return np.asarray((weights * np.log(np.where(weights > 0, distances, 1.0))).sum(axis=1) / weights.sum(axis=1))


def _from_standard(name: str, parameters: Sequence[float], nodes: Array) -> Array:
    shift, scale = _frame(name, parameters)
    return np.exp(shift + scale * nodes) if name == "lognormal" else shift + scale * nodes


def _frame(name: str, parameters: Sequence[float]) -> tuple[float, float]:
    """The shift and the scale from a law's standard form."""
    first, second = parameters[0], parameters[-1]
    frames = {"normal": (first, second), "lognormal": (first, second), "uniform": (first, second - first)}
    return frames.get(name, (0.0, second if name == "gamma" else 1.0))


def _tanh_sinh(name: str, parameters: Sequence[float], count: int, edges: Array, least: float) -> Rule:
    """In the chance below a node, between each two `edges`; a rule for each row of those. Near 1 that chance has no
    digits left, so there the chance above it takes over."""
    t = math.asinh(-math.log(least / 2) / math.pi) * np.linspace(-1, 1, count)
    unit, widths, shape = 1 / (1 + np.exp(-np.pi * np.sinh(t))), np.diff(edges)[..., None], (*edges.shape[:-1], -1)
    below, above = edges[..., :-1, None] + widths * unit, 1 - edges[..., 1:, None] + widths * unit[::-1]
    special = scipy_special() if name in ("beta", "gamma") else None
    if special is None:
        ends = (below, 1 - above) if name == "uniform" else (norm_ppf(below), -norm_ppf(above))
    elif name == "beta":
        ends = special.betaincinv(*parameters, below), 1 - special.betaincinv(*parameters[::-1], above)
    else:
        ends = special.gammaincinv(parameters[0], below), special.gammainccinv(parameters[0], above)
    nodes = np.where(below < above, *ends)
    if edges.shape[-1] > 2 and special:  # much mass can lie within rounding of an end, past a jump there
        nodes = nodes.clip(1e-12, 1 - 1e-12 if name == "beta" else None)
    return nodes.reshape(shape), (widths * np.cosh(t) * unit * unit[::-1]).reshape(shape)


def chances_below(name: str, parameters: Sequence[float], x: Array) -> Array:
    """The distribution function of a continuous law."""
    shift, scale = _frame(name, parameters)
    u = ((np.log(x.clip(1e-300)) if name == "lognormal" else x) - shift) / (scale or 1e-300)
    if name in ("beta", "gamma"):
        special = scipy_special()
        return (
            special.betainc(*parameters, u.clip(0, 1)) if name == "beta" else special.gammainc(parameters[0], u.clip(0))
        )
    return u.clip(0, 1) if name == "uniform" else norm_cdf(u)


def product_rule(rules: Sequence[Rule]) -> Rule:
    """Each rule's nodes may have several columns."""
    if not rules:
        return np.empty((1, 0)), np.ones(1)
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
