"""Operating characteristics. Each gives the chances of accepting and of rejecting, both accurate in the far tails.

The arguments broadcast. By attributes, y = c + r accepts at c or fewer nonconforming items, and with probability r
at c + 1. By variables, y is the threshold on sqrt(n) (mean - U) / s. An infinite y decides whatever the sample.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from gmx.arrays import Array, in_chunks
from gmx.formula.special import scipy_special

Chances = tuple[Array, Array]
Characteristic = Callable[[Array, Array, Array], Chances]  # (n, y, parameter)
TERMS_AT_ONCE = 24
NEGLIGIBLE = 40.0  # a fall in the logarithm beyond which an integrand adds nothing


def characteristic(model: str, lot_size: int = 0) -> Characteristic:
    by_attributes: dict[str, Callable[..., Chances]] = {
        "binomial": _binomial,
        "poisson": _poisson,
        "hypergeometric": partial(_hypergeometric, lot_size),
    }
    if model in by_attributes:
        return partial(_randomized, by_attributes[model])
    return partial(_where_finite, _known_sigma if model == "normal-known-sigma" else _unknown_sigma)


def _where_finite(tail: Callable[..., tuple[Array, Array]], n: Array, y: Array, parameter: Array) -> Chances:
    """`tail` takes flat arrays, and gives the smaller chance and whether that is the one of accepting."""
    n, y, parameter = np.broadcast_arrays(n, y, parameter)
    small, is_accept, finite = np.zeros(n.shape), y < 0, np.isfinite(y)
    small[finite], is_accept[finite] = tail(n[finite].astype(float), y[finite], parameter[finite])
    return np.where(is_accept, small, 1 - small), np.where(is_accept, 1 - small, small)


def _randomized(tail: Callable[..., tuple[Array, Array]], n: Array, y: Array, p: Array) -> Chances:
    whole = np.floor(y)
    share = np.where(np.isfinite(y), y - whole, 0.0)
    below = _where_finite(tail, n, np.where(whole < 0, -np.inf, whole), p)
    if not share.any():
        return below
    above = _where_finite(tail, n, np.where(whole < -1, -np.inf, whole + 1), p)
    return (1 - share) * below[0] + share * above[0], (1 - share) * below[1] + share * above[1]


def _binomial(n: Array, c: Array, p: Array) -> tuple[Array, Array]:
    is_accept, rest = c + 0.5 < n * p, np.maximum(n - c, 1)
    small = np.empty(len(n))
    small[~is_accept] = scipy_special().betainc(*(x[~is_accept] for x in (c + 1, rest, p)))
    small[is_accept] = scipy_special().betainc(*(x[is_accept] for x in (rest, c + 1, 1 - p)))
    return np.where(c >= n, 0.0, small), is_accept


def _poisson(n: Array, c: Array, p: Array) -> tuple[Array, Array]:
    is_accept = c + 0.5 < n * p
    small = np.empty(len(n))
    small[~is_accept] = scipy_special().gammainc(c[~is_accept] + 1, (n * p)[~is_accept])
    small[is_accept] = scipy_special().gammaincc(c[is_accept] + 1, (n * p)[is_accept])
    return small, is_accept


@cache
def _small_stirling_errors() -> Array:
    halves = np.arange(1, 41) / 2
    exact = np.array([math.lgamma(x + 1) for x in halves])
    return np.append(0.0, exact - (halves + 0.5) * np.log(halves) + halves - math.log(2 * math.pi) / 2)


def _stirling_error(x: Array) -> Array:
    """log(x!) less Stirling's formula, for whole and half numbers."""
    inverse = 1 / np.maximum(x, 20)
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188))))
    return np.where(x > 20, series, _small_stirling_errors()[np.clip(2 * x, 0, 40).astype(int)])


def _log_cell(count: Array, excess: Array, expected: Array) -> Array:
    """The log of a Poisson probability, from the count's excess over its mean: no large logarithms cancel."""
    positive = np.maximum(count, 1)
    ratio = np.where(np.abs(excess) < 0.5 * expected, np.log1p(excess / expected), np.log(positive / expected))
    return np.where(
        count > 0, excess - count * ratio - _stirling_error(count) - np.log(2 * np.pi * positive) / 2, -expected
    )


def _hypergeometric(lot: int, n: Array, c: Array, p: Array) -> tuple[Array, Array]:
    bad = np.rint(p * lot)
    is_accept = c + 0.5 < n * p
    # The upper tail of the bad items is the lower tail of the good ones.
    count, marked = np.where(is_accept, c, n - c - 1), np.where(is_accept, bad, lot - bad)
    small = np.zeros(len(n))
    possible = (count >= 0) & (n - count <= lot - marked)
    rows = np.column_stack([count, n, marked])[possible]
    small[possible] = in_chunks(lambda part: _lower_tail(lot, *part.T), rows, 8192)
    return small, is_accept


def _lower_tail(lot: int, x: Array, n: Array, marked: Array) -> Array:
    """P(X <= x) below the mean: the probability of the 2 x 2 table, times a sum of falling ratios."""
    others = lot - marked
    excess = np.where(2 * marked < lot, x - n * marked / lot, n * others / lot - (n - x))
    counts = np.array([x, n - x, marked - x, others - n + x])
    means = np.array([n * marked, n * others, (lot - n) * marked, (lot - n) * others]) / lot
    margins = np.array([n, lot - n, marked, others, np.full(len(n), lot)], float)
    logs = _log_cell(margins, 0 * margins, margins)
    cells = _log_cell(counts, np.outer([1, -1, -1, 1], excess), means).sum(axis=0)
    term = np.exp(cells - logs[:4].sum(axis=0) + logs[4])
    total, x, rows = term.copy(), x.copy(), np.flatnonzero(term > 0)
    while len(rows):
        at = x[rows, None] - np.arange(TERMS_AT_ONCE)
        above = np.maximum(at, 0) * np.maximum((others - n)[rows, None] + at, 0)
        terms = term[rows, None] * np.cumprod(
            above / ((marked[rows, None] - at + 1) * (n[rows, None] - at + 1)), axis=1
        )
        total[rows] += terms.sum(axis=1)
        term[rows], x[rows] = terms[:, -1], x[rows] - TERMS_AT_ONCE
        rows = rows[term[rows] > 1e-18 * total[rows]]
    return total


def _known_sigma(n: Array, y: Array, theta: Array) -> tuple[Array, Array]:
    margin = y - np.sqrt(n) * theta
    return scipy_special().ndtr(-np.abs(margin)), margin < 0


def _unknown_sigma(n: Array, y: Array, theta: Array) -> tuple[Array, Array]:
    shift = np.sqrt(n) * theta
    side = np.where(y * (1 - 1 / (3 * n - 3)) < shift, 1.0, -1.0)
    return in_chunks(lambda part: _over_chi(*part.T), np.column_stack([n - 1, side * y, side * shift]), 512), side > 0


@cache
def _gauss_rule() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(36)
    return (nodes + 1) / 2, weights / 2


def _over_chi(freedom: Array, slope: Array, shift: Array) -> Array:
    """E[Phi(slope * S - shift)] for S = chi / sqrt(freedom). scipy's noncentral t is NaN in the far tails.

    The integrand is log-concave. Gauss's rule covers the window about its mode, in two panels that meet where Phi
    reaches 1, so that a steep Phi is resolved too.
    """

    def height(s: Array) -> tuple[Array, Array]:
        t = np.minimum(slope * s - shift, 0)
        return (freedom - 1) * np.log(s) - (freedom * s * s + t * t) / 2, (freedom - 1) / s - freedom * s - slope * t

    free_mode, steepness, pull = np.sqrt(1 - 1 / freedom), freedom + slope**2, slope * shift
    root = np.sqrt(pull**2 + 4 * steepness * (freedom - 1))
    pulled_mode = np.where(pull >= 0, (pull + root) / (2 * steepness), 2 * (freedom - 1) / (root - pull))
    mode = np.maximum(np.where(slope * free_mode >= shift, free_mode, pulled_mode), 1e-100)
    floor, sides = height(mode)[0] - NEGLIGIBLE, np.array([[-1.0], [1.0]])
    wall = np.nan_to_num(shift / slope)
    beyond = np.maximum(sides * (wall - mode), 0) + np.sqrt(2 * NEGLIGIBLE / steepness)
    reach = np.minimum(np.sqrt(2 * NEGLIGIBLE / freedom), np.where(sides * slope < 0, beyond, np.inf))
    ends = np.maximum(mode + sides * reach, 1e-100)
    for _ in range(3):  # Newton's steps on a concave function stay outside its level set
        value, rise = height(ends)
        ends = ends + np.where((value < floor) & (sides * rise < 0), (floor - value) / rise, 0.0)
    flat_from = (shift + 7.5) / slope
    split = np.where(
        (ends[0] < flat_from) & (flat_from < ends[1]) & (slope**2 > 6 * freedom), flat_from, ends.mean(axis=0)
    )
    nodes, weights = _gauss_rule()
    starts, widths = np.array([ends[0], split]), np.array([split - ends[0], ends[1] - split])
    s = starts[..., None] + widths[..., None] * nodes
    constant = np.log(freedom / np.pi) / 2 - _stirling_error(freedom / 2)
    density = np.exp((freedom - 1)[:, None] * np.log(s) - freedom[:, None] * (s - 1) * (s + 1) / 2 + constant[:, None])
    integral = ((density * scipy_special().ndtr(slope[:, None] * s - shift[:, None])) @ weights * widths).sum(axis=0)
    return np.clip(np.nan_to_num(integral), 0, 1)
