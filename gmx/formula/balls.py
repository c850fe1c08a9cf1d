"""Evaluation in ball arithmetic: of values (arb) and of Taylor coefficients (arb_series) alike."""

import math
import numbers
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NamedTuple

from flint import arb, arb_series, ctx, fmpq

from gmx.clock import keep_time
from gmx.formula.tree import Node, walk

Ball = Any  # an arb or an arb_series
UNKNOWN = arb("nan")


@contextmanager
def precision(bits: int, terms: int = 128) -> Iterator[None]:
    """flint keeps its precision in global state."""
    saved = ctx.prec, ctx.cap
    ctx.prec, ctx.cap = bits, terms
    try:
        yield
    finally:
        ctx.prec, ctx.cap = saved


def rational(value: Fraction | int | float) -> fmpq:
    return fmpq(*value.as_integer_ratio())


@numbers.Rational.register
class _Reduced(NamedTuple):
    """Fraction takes a Rational's terms as they are, which spares a slow gcd of long numbers."""

    numerator: int
    denominator: int


def fraction(value: fmpq | arb) -> Fraction:
    """An fmpq, or the centre of a finite ball."""
    if isinstance(value, fmpq):
        return Fraction(_Reduced(int(value.p), int(value.q)))  # type: ignore[call-overload]
    mantissa, exponent = map(int, value.mid().man_exp())
    if abs(exponent) > 10**6:  # no one needs such a number written out
        return Fraction(0) if exponent < 0 else Fraction(mantissa) * 2 ** (10**6)
    return mantissa * Fraction(2) ** exponent


def ball(value: Fraction | int | float) -> arb:
    return arb(value) if isinstance(value, int | float) else arb(rational(value))


def ends(value: arb) -> tuple[Fraction, Fraction]:
    """Rationals that hold a finite ball between them."""
    centre, radius = fraction(value), fraction(value.rad())
    if not radius and not (value.is_exact() and (centre or value.is_zero())):
        radius = Fraction(1, 2**1100)
    return centre - radius, centre + radius


def head(x: Ball) -> arb:
    """The value of a ball or series."""
    return x[0] if isinstance(x, arb_series) else x


def _whole(x: Ball) -> int:
    if isinstance(x, arb_series) or not x.is_exact() or not x.is_integer() or abs(x) > 10**6:
        raise ValueError("not a whole number")
    return int(x.unique_fmpz())


def power(x: Ball, n: int) -> Ball:
    """arb's own power is NaN on a ball that holds zero."""
    if n < 0:
        return 1 / power(x, -n)
    if n <= 1:
        return x if n else arb(1)
    half = power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _pow(x: Ball, y: Ball) -> Ball:
    if isinstance(y, arb) and y.is_exact() and y.is_integer() and not (abs(y) > 1000 and head(x) > 0):
        return power(x, _whole(y))
    if isinstance(x, arb) and x.is_zero() and head(y) > 0:
        return x
    return (x.log() * y).exp()


def _branch(sign: Ball, negative: Ball, zero: Ball, positive: Ball) -> Ball:
    """Choose by the sign of a ball. A series has no Taylor coefficients where the choice is open."""
    value = head(sign)
    if value > 0:
        return positive
    if value < 0:
        return negative
    if isinstance(sign, arb_series) or not value.is_finite():
        return UNKNOWN
    if value.is_zero():
        return zero
    return negative.union(zero).union(positive)


def _floor(x: Ball) -> arb:
    low = head(x).floor()
    return low if isinstance(x, arb) or (low.is_exact() and head(x) > low) else UNKNOWN


def _select(test: arb, a: Ball, b: Ball) -> Ball:
    if test.is_exact():
        return b if test.is_zero() else a
    return a.union(b) if test.is_finite() and isinstance(a, arb) and isinstance(b, arb) else UNKNOWN


def _chebyshev(k: arb, x: Ball) -> Ball:
    low, high = arb(1), x
    for bit in bin(_whole(k))[2:]:  # doubling: errors grow with log k, not with k
        middle = 2 * low * high - x
        low, high = (middle, 2 * high * high - 1) if bit == "1" else (2 * low * low - 1, middle)
    return low


def _binom_pmf(i: arb, n: arb, p: Ball) -> Ball:
    k, size = _whole(i), _whole(n)
    return math.comb(size, k) * power(p, k) * power(1 - p, size - k) if 0 <= k <= size else arb(0)


def _poisson_pmf(i: arb, mean: Ball) -> Ball:
    return power(mean, _whole(i)) * (-mean).exp() / (i + 1).gamma() if i >= 0 else arb(0)


def _binom_cdf(i: arb, n: arb, p: Ball) -> Ball:
    """By Horner's rule in 1 - p."""
    size = _whole(n)
    last, term, total, rest = min(_whole(i.floor()), size), arb(1), arb(0), 1 - p
    for k in range(last + 1):
        total, term = total * rest + term, term * p * (size - k) / (k + 1)
    return total * power(rest, size - last) if last >= 0 else total


def _poisson_cdf(i: arb, mean: Ball) -> Ball:
    term, total = arb(1), arb(0)
    for k in range(_whole(i.floor()) + 1):
        total, term = total + term, term * mean / (k + 1)
    return total * (-mean).exp()


def _logistic(x: Ball) -> Ball:
    if head(x).mid() >= 0:
        return 1 / (1 + (-x).exp())
    rise = x.exp()
    return rise / (1 + rise)


_NO, _HALF, _YES = arb(0), arb(0.5), arb(1)
RULES: dict[str, Callable[..., Ball]] = {
    **{name: operator.methodcaller(name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "erf", "gamma")},
    **{name: operator.methodcaller(name) for name in ("asin", "acos", "atan", "digamma")},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "div": operator.truediv,
    "pow": _pow,
    "expm1": lambda x: x.expm1() if isinstance(x, arb) else x.exp() - 1,
    "xlogx": lambda x: x if isinstance(x, arb) and x.is_zero() else x * x.log(),
    "log1p": lambda x: x.log1p() if isinstance(x, arb) else (1 + x).log(),
    "sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "cosh": lambda x: (x.exp() + (-x).exp()) * _HALF,
    "tanh": lambda x: 2 * _logistic(2 * x) - 1,
    "logistic": _logistic,
    "norm_cdf": lambda x: (-x / arb(2).sqrt()).erfc() / 2,
    "norm_ppf": lambda p: -(2 * p).erfcinv() * arb(2).sqrt(),
    "abs": lambda x: _branch(x, -x, _NO, x),
    "min": lambda a, b: _branch(a - b, a, a, b),
    "max": lambda a, b: _branch(a - b, b, a, a),
    "sign": lambda x: _branch(x, -_YES, _NO, _YES),
    "floor": _floor,
    "lt": lambda a, b: _branch(a - b, _YES, _NO, _NO),
    "le": lambda a, b: _branch(a - b, _YES, _YES, _NO),
    "eq": lambda a, b: _branch(a - b, _NO, _YES, _NO),
    "not": lambda a: 1 - a,
    "and": lambda a, b: _NO if a.is_zero() or b.is_zero() else a * b,
    "or": lambda a, b: _YES if a == 1 or b == 1 else a + b - a * b,
    "if": _select,
    "settled": lambda a, *_: a,
    "choose": lambda n, k: n.bin(_whole(k)) if k >= 0 else _NO,
    "chebyshev": _chebyshev,
    "binom_pmf": _binom_pmf,
    "binom_cdf": lambda i, n, p: UNKNOWN if head(p) < 0 or head(p) > 1 else _binom_cdf(i, n, p),
    "poisson_pmf": _poisson_pmf,
    "poisson_cdf": lambda i, mean: UNKNOWN if head(mean) < 0 else _poisson_cdf(i, mean),
    "binom_sf": lambda i, n, p: 1 - RULES["binom_cdf"](i, n, p),
    "poisson_sf": lambda i, mean: 1 - RULES["poisson_cdf"](i, mean),
}


def apply(op: str, args: Sequence[Ball]) -> Ball:
    """One function of the table. Whatever flint cannot enclose is UNKNOWN, a ball that decides no comparison."""
    if (args[0] is UNKNOWN or args[-1] is UNKNOWN) and op not in ("if", "and", "or"):
        return UNKNOWN
    try:
        return RULES[op](*args)
    except (ValueError, ZeroDivisionError, AttributeError, KeyError, TypeError):
        return UNKNOWN


def leaf_ball(node: Node) -> arb:
    if node.op == "number":
        return ball(node.value)
    return arb.pi() if node.value == "pi" else arb(1).exp() if node.value == "e" else arb(math.inf)


def _step(node: Node) -> tuple[str, Callable[[dict[Node, Ball]], Sequence[Ball]]]:
    """A rule, and what fetches its arguments. Squares are so common that they are spared the general power."""
    first = node.args[0]
    if node.op == "pow" and node.args[1].integer == 2:
        return "mul", operator.itemgetter(first, first)
    return node.op, operator.itemgetter(*node.args) if len(node.args) > 1 else lambda values: (values[first],)


class BallProgram:
    """A formula prepared for repeated evaluation at the precision in force."""

    def __init__(self, root: Node) -> None:
        self.root = root
        self._constants: dict[Node, Ball] = {}
        self._inputs: list[Node] = []
        self._steps: list[tuple[Node, str, Callable[[dict[Node, Ball]], Sequence[Ball]]]] = []
        for node in walk([root]):
            if node.names and node.args:
                self._steps.append((node, *_step(node)))
            elif node.names:
                self._inputs.append(node)
            elif node.args:
                self._constants[node] = apply(node.op, [self._constants[arg] for arg in node.args])
            else:
                self._constants[node] = leaf_ball(node)

    def __call__(self, point: Mapping[str, Ball]) -> Ball:
        keep_time()
        values = self._constants.copy()
        for node in self._inputs:
            values[node] = point[node.value]
        for node, op, arguments in self._steps:
            values[node] = apply(op, arguments(values))
        return values[self.root]

    def at(self, names: Sequence[str], point: Sequence[Fraction | float]) -> Ball:
        return self(dict(zip(names, map(ball, point))))

    def taylor(self, centre: Mapping[str, arb], direction: Mapping[str, Any], terms: int) -> list[arb]:
        """The first Taylor coefficients of t -> f(centre + t * direction)."""
        moving = {name: arb_series([centre[name], step], prec=terms) for name, step in direction.items()}
        return coefficients(self({**centre, **moving}), terms)


def coefficients(series: Ball, terms: int) -> list[arb]:
    if isinstance(series, arb):
        return [series] + [arb(0) if series.is_finite() else UNKNOWN] * (terms - 1)
    return [series[k] if k < series.prec else UNKNOWN for k in range(terms)]


def constant(node: Node) -> arb:
    return BallProgram(node)({})


def approximate(node: Node, bits: int) -> Fraction | None:
    with precision(bits):
        value = constant(node)
        return None if not value.is_finite() else Fraction(0) if value.contains(0) else fraction(value)
