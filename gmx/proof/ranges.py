"""Rigorous ranges, also over half-lines.

A ball cannot hold [1e-20, 1] without reaching below 0, nor an infinite end. So a range keeps its two ends, each
rounded outward by ball arithmetic. On a half-line, x = x0 * r with r >= 1, and a range stands for
r^growth * [low, high].
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from flint import arb

from gmx.formula import balls

INFINITE, NOUGHT, UNIT = arb(math.inf), arb(0), arb(1)
HUGE = arb(10**6)  # beyond this, exp and its kin are bounded by their value here and their limit
STEEP = 12  # on a half-line, exp(x) is bounded below by x^STEEP / STEEP!


class Range(NamedTuple):
    low: arb
    high: arb
    growth: Fraction | int = 0


EVERYTHING, EITHER, YES, NO = (
    Range(-INFINITE, INFINITE),
    Range(NOUGHT, UNIT),
    Range(UNIT, UNIT),
    Range(NOUGHT, NOUGHT),
)


def down(x: arb) -> arb:
    return x.lower() if x.is_finite() else INFINITE if x == INFINITE else -INFINITE


def up(x: arb) -> arb:
    return x.upper() if x.is_finite() else -INFINITE if x == -INFINITE else INFINITE


def around(x: arb) -> Range:
    return Range(down(x), up(x))


def is_bounded(a: Range) -> bool:
    return a.low.is_finite() and a.high.is_finite()


def times(a: Range, b: Range) -> Range:
    if b.low > NOUGHT and b.high < INFINITE:  # the usual case, which needs two products and not four
        return Range(down(a.low * b[a.low < NOUGHT]), up(a.high * b[a.high > NOUGHT]), a.growth + b.growth)
    if a.low > NOUGHT and a.high < INFINITE:
        return times(b, a)
    products = [x * y if x != 0 and y != 0 else NOUGHT for x in a[:2] for y in b[:2]]
    return Range(min(map(down, products)), max(map(up, products)), a.growth + b.growth)


def at_growth(a: Range, growth: Fraction | int) -> Range:
    """The same values in terms of another power of r."""
    if a.growth == growth:
        return a
    return times(a, EITHER if a.growth < growth else Range(UNIT, INFINITE))._replace(growth=growth)


def flat(a: Range) -> Range:
    return at_growth(a, 0)


def _aligned(combine: Callable[[Range, Range], tuple[arb, arb]]) -> Callable[[Range, Range], Range]:
    def rule(a: Range, b: Range) -> Range:
        if a.growth == b.growth:
            return Range(*combine(a, b), a.growth)
        growth = b.growth if a[:2] == NO[:2] else a.growth if b[:2] == NO[:2] else max(a.growth, b.growth)
        return Range(*combine(at_growth(a, growth), at_growth(b, growth)), growth)

    return rule


plus = _aligned(lambda a, b: (down(a.low + b.low), up(a.high + b.high)))
_hull = _aligned(lambda a, b: (min(a.low, b.low), max(a.high, b.high)))
_larger = _aligned(lambda a, b: (max(a.low, b.low), max(a.high, b.high)))


def _negative(a: Range) -> Range:
    return Range(-a.high, -a.low, a.growth)


def _minus(a: Range, b: Range) -> Range:
    return plus(a, _negative(b))


def _maximum(a: Range, b: Range) -> Range:
    lead = _minus(a, b)
    return a if lead.low >= 0 else b if lead.high <= 0 else _larger(a, b)


def _size(a: Range) -> Range:
    return Range(max(a.low, -a.high, NOUGHT), max(-a.low, a.high), a.growth)


def _inverse(a: Range) -> Range:
    if a.low < 0 < a.high or a.low == a.high == 0:
        return EVERYTHING
    ends = [NOUGHT if not x.is_finite() else 1 / x if x != 0 else INFINITE if a.high > 0 else -INFINITE for x in a[:2]]
    return Range(down(ends[1]), up(ends[0]), -a.growth)


def _power(a: Range, b: Range) -> Range:
    if b.growth and not a.growth and a.low > 0:
        return _exp(times(b, _log(a)))
    b = flat(b)
    if b.low == b.high and b.low.is_integer() and abs(b.low) <= 10**6:
        n = int(b.low.unique_fmpz())
        base = a if n % 2 else _size(a)
        low, high = (balls.power(x, abs(n)) if x.is_finite() else x for x in base[:2])
        raised = Range(down(low) if n % 2 else max(down(low), NOUGHT), up(high), a.growth * abs(n))
        return YES if n == 0 else raised if n > 0 else _inverse(raised)
    if a.low < 0 and not (b.low.is_finite() and b.high.is_finite() and b.low.ceil() > b.high):
        return EVERYTHING  # a negative base has a value at whole exponents
    if a.growth and b.low.is_finite() and b.high.is_finite():  # r^(growth * b) lies between two rational powers
        least, most = sorted(balls.fraction(end) * a.growth for end in b[:2])
        rest = _power(a._replace(growth=0), b)
        return rest._replace(growth=most) if least == most else times(rest, EITHER)._replace(growth=most)
    return RULES["exp"](times(b, RULES["log"](a)))


def _rising(
    op: str, least: float, most: float, domain: tuple[float, float] = (-math.inf, math.inf), saturates: bool = False
) -> Callable[[Range], Range]:
    """A rising function with these limits. Where it is undefined there is nothing to bound."""

    def rule(a: Range) -> Range:
        low, high = (min(max(x, arb(domain[0])), arb(domain[1])) for x in flat(a)[:2])
        if saturates:
            low, high = min(low, HUGE) if low > -HUGE else -INFINITE, max(high, -HUGE) if high < HUGE else INFINITE
        below, above = (balls.apply(op, [x]) if x.is_finite() else balls.UNKNOWN for x in (low, high))
        return Range(max(down(below), arb(least)), min(up(above), arb(most)))

    return rule


_plain_exp, _plain_log = (
    _rising("exp", 0, math.inf, saturates=True),
    _rising("log", -math.inf, math.inf, (0, math.inf)),
)


def _exp(a: Range) -> Range:
    if a.growth > 0 and (a.low > 4 * STEEP or a.high < -4 * STEEP):
        least = _size(a).low  # e^(x r) >= e^x r^STEEP for x >= STEEP
        steep = Range(_plain_exp(Range(least, least)).low, INFINITE, STEEP * a.growth)
        return steep if a.low > 0 else _inverse(steep)
    return _plain_exp(a)


def _log(a: Range) -> Range:
    if a.growth and a.low > 0:  # 0 <= log r <= 16 r^(1/16)
        return plus(
            _plain_log(a._replace(growth=0)),
            times(around(balls.ball(a.growth)), Range(NOUGHT, arb(16), Fraction(1, 16))),
        )
    return _plain_log(a)


def _xlogx(a: Range) -> Range:
    """Convex, and least at 1 / e."""
    if a.growth > 0 and a.low > 0:
        return times(a, _log(a))
    a = flat(a)
    ends = [balls.apply("xlogx", [max(x, NOUGHT)]) if x < INFINITE else x for x in a[:2]]
    return Range(min(map(down, ends)) if a.high < 0.367 or a.low > 0.368 else arb(-0.368), max(map(up, ends)))


def _cosh(a: Range) -> Range:
    size = _size(a)
    if size.growth:
        rising = _exp(size)
        return times(rising, Range(arb(0.5), UNIT)) if rising.growth else _cosh(flat(size))
    return Range(max(down(min(size.low, HUGE).cosh()), UNIT), up(size.high.cosh()) if size.high < HUGE else INFINITE)


_plain_sinh = _rising("sinh", -math.inf, math.inf, saturates=True)


def _sinh(a: Range) -> Range:
    if not (rising := _exp(_size(a))).growth:
        return _plain_sinh(a)
    size = times(rising, Range(arb(0.25), arb(0.5)))
    return size if a.low > 0 else _negative(size)


def _wave(op: str) -> Callable[[Range], Range]:
    def rule(a: Range) -> Range:
        value = _in_balls(op, [a])
        return Range(max(value.low, -UNIT), min(value.high, UNIT))

    return rule


def _falling_in_last(op: str) -> Callable[..., Range]:
    def rule(*args: Range) -> Range:
        *fixed, last = map(flat, args)
        if any(arg.low != arg.high for arg in fixed):
            return EITHER
        ends = [
            balls.apply(op, [*(arg.low for arg in fixed), x])
            for x in (min(last.high, UNIT) if op == "binom_cdf" else last.high, max(last.low, NOUGHT))
        ]
        return Range(max(down(ends[0]), NOUGHT), min(up(ends[1]), UNIT))

    return rule


def _test(is_true: Callable[[Range], bool], is_false: Callable[[Range], bool]) -> Callable[[Range, Range], Range]:
    return lambda a, b: YES if is_true(_minus(a, b)) else NO if is_false(_minus(a, b)) else EITHER


def _in_balls(op: str, args: Sequence[Range]) -> Range:
    flats = [flat(arg) for arg in args]
    if not all(end.is_finite() for arg in flats for end in arg[:2]):
        return EVERYTHING
    return around(balls.apply(op, [arg.low if arg.low == arg.high else arg.low.union(arg.high) for arg in flats]))


RULES: dict[str, Callable[..., Range]] = {
    "add": plus,
    "sub": _minus,
    "neg": _negative,
    "mul": times,
    "div": lambda a, b: times(a, _inverse(b)),
    "pow": _power,
    "abs": _size,
    "max": _maximum,
    "min": lambda a, b: _negative(_maximum(_negative(a), _negative(b))),
    "exp": _exp,
    "log": _log,
    "cosh": _cosh,
    "xlogx": _xlogx,
    "log1p": lambda a: _log(plus(a, YES)),
    "expm1": lambda a: _minus(_exp(a), YES),
    "sqrt": lambda a: _rising("sqrt", 0, math.inf, (0, math.inf))(a._replace(growth=0))._replace(
        growth=Fraction(a.growth) / 2
    ),
    "sinh": _sinh,
    "tanh": _rising("tanh", -1, 1, saturates=True),
    "erf": _rising("erf", -1, 1, saturates=True),
    "logistic": _rising("logistic", 0, 1, saturates=True),
    "norm_cdf": _rising("norm_cdf", 0, 1, saturates=True),
    "norm_ppf": _rising("norm_ppf", -math.inf, math.inf, (0, 1)),
    "atan": _rising("atan", -1.5707963267948968, 1.5707963267948968),
    "asin": _rising("asin", -1.5707963267948968, 1.5707963267948968, (-1, 1)),
    "acos": lambda a: _minus(around(arb.pi() / 2), RULES["asin"](a)),
    "floor": lambda a: _rising("floor", -math.inf, math.inf)(a) if a.growth <= 0 else _minus(a, EITHER),
    "sign": lambda a: Range(*(arb(int(x > 0) - int(x < 0)) for x in a[:2])),
    "sin": _wave("sin"),
    "cos": _wave("cos"),
    "lt": _test(lambda d: d.high < 0, lambda d: d.low >= 0),
    "le": _test(lambda d: d.high <= 0, lambda d: d.low > 0),
    "eq": _test(lambda d: d.low == d.high == 0, lambda d: d.low > 0 or d.high < 0),
    "not": lambda a: _minus(YES, a),
    "and": times,
    "or": _larger,
    "if": lambda test, a, b: a if test.low > 0 else b if test.high <= 0 else _hull(a, b),
    "binom_cdf": _falling_in_last("binom_cdf"),
    "poisson_cdf": _falling_in_last("poisson_cdf"),
    "binom_sf": lambda *args: apply("sub", [YES, apply("binom_cdf", args)]),
    "poisson_sf": lambda *args: apply("sub", [YES, apply("poisson_cdf", args)]),
}


def apply(op: str, args: Sequence[Range]) -> Range:
    return RULES[op](*args) if op in RULES else _in_balls(op, args)


def of_polynomial(coefficients: Sequence[Any], x: Range) -> Range:
    result = NO
    for coefficient in reversed(coefficients):
        result = plus(times(result, x), around(coefficient))
    return result
