"""Special functions on arrays. scipy.special takes longer to import than most solves, so small jobs avoid it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array


def scipy_special() -> Any:
    import scipy.special

    return scipy.special


def _elementwise(scalar: Callable[[float], float], name: str) -> Callable[[Any], Array]:
    def apply(x: Any) -> Array:
        x = np.asarray(x, dtype=float)
        if x.size > 20_000:
            return getattr(scipy_special(), name)(x)
        return np.fromiter(map(scalar, x.ravel().tolist()), float, x.size).reshape(x.shape)

    return apply


def _inverse_normal(p: float) -> float:
    from statistics import NormalDist

    return NormalDist().inv_cdf(p) if 0 < p < 1 else {0: -math.inf, 1: math.inf}.get(p, math.nan)  # type: ignore


erf = _elementwise(math.erf, "erf")
erfc = _elementwise(math.erfc, "erfc")
norm_ppf = _elementwise(_inverse_normal, "ndtri")


def norm_cdf(x: Any) -> Array:
    return 0.5 * erfc(np.multiply(x, -math.sqrt(0.5)))


def logistic(x: Any) -> Array:
    return 1 / (1 + np.exp(-x))


def power(base: Any, exponent: Any) -> Array:
    if np.ndim(exponent) == 0 and exponent in (3, 4, 5, 6, 7, 8):  # numpy's pow is slow for negative bases
        half = power(base, exponent // 2)
        return half * half * base if exponent % 2 else half * half
    return base**exponent


def _compare(a: Any, b: Any, holds: Callable[[Any, Any], Any]) -> Array:
    """Compare as decimals would: values within rounding of each other are equal. NaN stays NaN."""
    difference = np.subtract(a, b)
    tied = (np.abs(difference) <= 4 * EPSILON * np.minimum(np.abs(a), np.abs(b))) | (a == b)
    difference = np.where(tied, 0.0, difference)
    return np.where(np.isnan(difference), np.nan, holds(difference, 0.0))


def less(a: Any, b: Any) -> Array:
    return _compare(a, b, np.less)


def at_most(a: Any, b: Any) -> Array:
    return _compare(a, b, np.less_equal)


def equal(a: Any, b: Any) -> Array:
    return _compare(a, b, np.equal)


def floor(x: Any) -> Array:
    nearest = np.rint(x)
    return np.where(equal(x, nearest) == 1, nearest, np.floor(x))


def select(test: Any, a: Any, b: Any) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, a, b))


def chebyshev(k: Any, x: Any) -> Array:
    outside = np.cosh(k * np.arccosh(np.maximum(np.abs(x), 1))) * np.where(x < 0, (-1.0) ** k, 1)
    return np.where(np.abs(x) <= 1, np.cos(k * np.arccos(np.clip(x, -1, 1))), outside)


def chebyshev_slope(k: Any, x: Any) -> Array:
    return k * scipy_special().eval_chebyu(k - 1, x)


def binom_pmf(i: Any, n: Any, p: Any) -> Array:
    special = scipy_special()
    ways = special.gammaln(n + 1) - special.gammaln(i + 1) - special.gammaln(n - i + 1)
    mass = np.exp(ways + special.xlogy(i, p) + special.xlog1py(n - i, -p))
    return np.where((p < 0) | (p > 1), np.nan, np.where((i < 0) | (i > n), 0.0, mass))


def binom_cdf(i: Any, n: Any, p: Any) -> Array:
    i = floor(i)
    inside = scipy_special().betaincc(np.maximum(i, 0) + 1, np.maximum(n - i, EPSILON), p)
    return np.where(i < 0, 0.0, np.where(i >= n, 1.0, inside))


def binom_sf(i: Any, n: Any, p: Any) -> Array:
    i = floor(i)
    inside = scipy_special().betainc(np.maximum(i, 0) + 1, np.maximum(n - i, EPSILON), p)
    return np.where(i < 0, 1.0, np.where(i >= n, 0.0, inside))


def poisson_sf(i: Any, mean: Any) -> Array:
    return np.where(i < 0, 1.0, scipy_special().gammainc(np.maximum(floor(i), 0) + 1, mean))


def poisson_pmf(i: Any, mean: Any) -> Array:
    special = scipy_special()
    return np.where(i < 0, 0.0, np.exp(special.xlogy(i, mean) - mean - special.gammaln(i + 1)))


def poisson_cdf(i: Any, mean: Any) -> Array:
    return np.where(i < 0, 0.0, scipy_special().gammaincc(np.maximum(floor(i), 0) + 1, mean))
