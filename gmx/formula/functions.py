"""The table of primitive functions: what each way of evaluating a formula needs to know of them."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from gmx import limits
from gmx.formula import special

EXACT_BITS = 4 * limits.NUMBER_DIGITS


@dataclass(frozen=True)
class Function:
    """`slopes` holds the partial derivatives as formulas in a, b and c; `switches` the formulas at whose zeros
    the function has a kink, jump or pole. `exact` gives None where the value is not a known rational."""

    numeric: Callable[..., Any]
    slopes: tuple[str, ...]
    exact: Callable[..., Any] | None = None
    domain: tuple[float, float] = (-math.inf, math.inf)
    switches: tuple[str, ...] = ()
    jumps: bool = False

    @property
    def arity(self) -> int:
        return len(self.slopes)


def _root(x: Fraction) -> Fraction | None:
    if x < 0:
        return None
    root = Fraction(math.isqrt(x.numerator), math.isqrt(x.denominator))
    return root if root * root == x else None


def _power(base: Fraction, exponent: Fraction) -> Fraction | None:
    if exponent.denominator == 2:
        root = _root(base)
        return None if root is None else _power(root, 2 * exponent)
    bits = max(base.numerator.bit_length(), base.denominator.bit_length()) - 1
    if exponent.denominator != 1 or bits * abs(exponent) > EXACT_BITS or (base == 0 and exponent < 0):
        return None
    return base ** int(exponent)


def _only(argument: int, value: Fraction | int) -> Callable[[Fraction], Fraction | int | None]:
    return lambda x: value if x == argument else None


def _gamma(x: Fraction) -> int | None:
    return math.factorial(int(x) - 1) if x.denominator == 1 and 0 < x <= 1000 else None


def _choose(n: Fraction, k: Fraction) -> int | None:
    if n.denominator != 1 or k.denominator != 1 or n < 0 or min(k, n - k) * int(n).bit_length() > 4 * EXACT_BITS:
        return None
    return math.comb(int(n), int(k)) if k >= 0 else 0


def _chebyshev(k: Fraction, x: Fraction) -> Fraction | None:
    if k.denominator != 1 or k * max(x.numerator.bit_length(), x.denominator.bit_length()) > EXACT_BITS:
        return None
    previous, current = x, Fraction(1)
    for _ in range(abs(int(k))):
        previous, current = current, 2 * x * current - previous
    return current


def _binom_pmf(i: Fraction, n: Fraction, p: Fraction) -> Fraction | None:
    parts = (_choose(n, i), _power(p, i), _power(1 - p, n - i))
    if parts[0] == 0:
        return Fraction(0)
    return None if None in parts or not 0 <= p <= 1 else math.prod(parts)  # type: ignore


def _from_scipy(name: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(special.scipy_special(), name)(*arguments)


def _step(numeric: Callable[..., Any], exact: Callable[..., Any], arity: int, *switches: str) -> Function:
    return Function(numeric, ("0",) * arity, exact, switches=switches, jumps=True)


UNKNOWN = "0 * log(0)"  # a slope that has no formula here evaluates to NaN
POSITIVE, UNIT = (0.0, math.inf), (-1.0, 1.0)

FUNCTIONS: dict[str, Function] = {
    "add": Function(operator.add, ("1", "1"), operator.add),
    "sub": Function(operator.sub, ("1", "-1"), operator.sub),
    "mul": Function(operator.mul, ("b", "a"), operator.mul),
    "div": Function(np.divide, ("1/b", "-(a/b)/b"), lambda a, b: a / b if b else None, switches=("b",)),
    "neg": Function(operator.neg, ("-1",), operator.neg),
    "pow": Function(special.power, ("b * a^(b - 1)", "if(a == 0, 0, a^b * log(a))"), _power),
    "exp": Function(np.exp, ("exp(a)",), _only(0, 1)),
    "expm1": Function(np.expm1, ("exp(a)",), _only(0, 0)),
    "log": Function(np.log, ("1/a",), _only(1, 0), POSITIVE, ("a",)),
    "xlogx": Function(
        lambda x: x * np.log(np.where(x == 0, 1.0, x)),
        ("log(a) + 1",),
        lambda x: 0 if x in (0, 1) else None,
        POSITIVE,
        ("a",),
    ),
    "log1p": Function(np.log1p, ("1/(1 + a)",), _only(0, 0), (-1.0, math.inf), ("1 + a",)),
    "sqrt": Function(np.sqrt, ("1/(2 * sqrt(a))",), _root, POSITIVE, ("a",)),
    "sin": Function(np.sin, ("cos(a)",), _only(0, 0)),
    "cos": Function(np.cos, ("-sin(a)",), _only(0, 1)),
    "tan": Function(np.tan, ("1/cos(a)^2",), _only(0, 0), switches=("cos(a)",)),
    "asin": Function(np.arcsin, ("1/sqrt(1 - a^2)",), _only(0, 0), UNIT),
    "acos": Function(np.arccos, ("-1/sqrt(1 - a^2)",), _only(1, 0), UNIT),
    "atan": Function(np.arctan, ("1/(1 + a^2)",), _only(0, 0)),
    "sinh": Function(np.sinh, ("cosh(a)",), _only(0, 0)),
    "cosh": Function(np.cosh, ("sinh(a)",), _only(0, 1)),
    "tanh": Function(np.tanh, ("1/cosh(a)^2",), _only(0, 0)),
    "erf": Function(special.erf, ("2/sqrt(pi) * exp(-a^2)",), _only(0, 0)),
    "gamma": Function(_from_scipy("gamma"), ("gamma(a) * digamma(a)",), _gamma),
    "digamma": Function(_from_scipy("digamma"), (UNKNOWN,)),
    "logistic": Function(special.logistic, ("logistic(a) * logistic(-a)",), _only(0, Fraction(1, 2))),
    "norm_cdf": Function(special.norm_cdf, ("norm_pdf(a)",), _only(0, Fraction(1, 2))),
    "norm_ppf": Function(special.norm_ppf, ("1/norm_pdf(norm_ppf(a))",), None, (0.0, 1.0)),
    "abs": Function(np.abs, ("sign(a)",), abs, switches=("a",)),
    "min": Function(np.minimum, ("a <= b", "b < a"), min, switches=("a - b",)),
    "max": Function(np.maximum, ("b <= a", "a < b"), max, switches=("a - b",)),
    "sign": Function(np.sign, ("0",), lambda x: (x > 0) - (x < 0), switches=("a",), jumps=True),
    "floor": Function(special.floor, ("0",), math.floor, switches=("sin(pi * a)",), jumps=True),
    "lt": _step(special.less, operator.lt, 2, "a - b"),
    "le": _step(special.at_most, operator.le, 2, "a - b"),
    "eq": _step(special.equal, operator.eq, 2, "a - b"),
    "not": _step(lambda a: 1 - a, operator.not_, 1),
    "and": _step(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), min, 2),
    "or": _step(lambda a, b: np.where((a == 1) | (b == 1), 1.0, a + b), max, 2),
    "if": Function(special.select, ("0", "a", "not a"), lambda test, a, b: a if test else b, jumps=True),
    "settled": Function(lambda a, end, blur: np.where(np.abs(a - end) < blur, end, a), ("1", "0", "0")),
    "choose": Function(
        _from_scipy("binom"),
        (
            "choose(a, b) * (digamma(a + 1) - digamma(a - b + 1))",
            "choose(a, b) * (digamma(a - b + 1) - digamma(b + 1))",
        ),
        _choose,
    ),
    "chebyshev": Function(special.chebyshev, (UNKNOWN, "chebyshev_slope(a, b)"), _chebyshev),
    "chebyshev_slope": Function(special.chebyshev_slope, (UNKNOWN, UNKNOWN)),
    "binom_pmf": Function(
        special.binom_pmf, (UNKNOWN, UNKNOWN, "b * (binom_pmf(a - 1, b - 1, c) - binom_pmf(a, b - 1, c))"), _binom_pmf
    ),
    "binom_cdf": Function(special.binom_cdf, ("0", UNKNOWN, "-b * binom_pmf(floor(a), b - 1, c)")),
    "poisson_pmf": Function(special.poisson_pmf, (UNKNOWN, "poisson_pmf(a - 1, b) - poisson_pmf(a, b)")),
    "poisson_cdf": Function(special.poisson_cdf, ("0", "-poisson_pmf(floor(a), b)")),
    "binom_sf": Function(special.binom_sf, ("0", UNKNOWN, "b * binom_pmf(floor(a), b - 1, c)")),
    "poisson_sf": Function(special.poisson_sf, ("0", "poisson_pmf(floor(a), b)")),
}

UPPER_TAILS = {"binom_cdf": "binom_sf", "poisson_cdf": "poisson_sf"}  # 1 - cdf, with all its digits
STAIRCASES = frozenset({*UPPER_TAILS, *UPPER_TAILS.values()})  # in their first argument
TRUTH_VALUED = frozenset({"lt", "le", "eq", "not", "and", "or"})
ARITHMETIC = frozenset({"add", "sub", "mul", "div", "neg", "pow"})
