"""Sums of scales of growth, such as 3 r^2 exp(-r) / log r, and their bounds for r between two ends.

With t = log log r, a scale is t^p exp(a sum of scales): log r is exp(t), r is exp(exp(t)), and so on upward. Scales are
positive, and a quotient of two is a third. The size of a term is a rational, or some function of r within a range.
No bound rests on which scale is taken to lead: a poor choice only makes it wide.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cmp_to_key
from typing import NamedTuple

from flint import arb

from gmx.errors import SpecError
from gmx.formula import balls
from gmx.formula.tree import call
from gmx.proof import ranges
from gmx.proof.ranges import Range

Size = Fraction | Range
MOST_TERMS, MOST_BITS = 8, 4000
LEAST_R = 16  # so that t > 1


@dataclass(frozen=True, eq=False)
class Doubt:
    """One particular function within a range. It cancels against itself, and against no other of the same range."""

    within: Range


class Part(NamedTuple):
    """A summand of an exponent: a scale, times a function that is in doubt or else 1."""

    scale: Scale
    doubt: Doubt | None = None


Scale = frozenset[tuple[Part, Fraction]]  # exp(the sum of part * power)
Sum = dict[Scale, Size]

LEVEL: Scale = frozenset()
LOG_T = Part(LEVEL)  # the one part that is not a scale
T: Scale = frozenset({(LOG_T, Fraction(1))})
LOG_R: Scale = frozenset({(Part(T), Fraction(1))})
R: Scale = frozenset({(Part(LOG_R), Fraction(1))})


def as_range(size: Size) -> Range:
    return size if isinstance(size, Range) else ranges.around(balls.ball(size))


def of_sizes(op: str, *sizes: Size) -> Size:
    """A function of the table; rational wherever it can be, so that terms cancel exactly."""
    exact = [size for size in sizes if isinstance(size, Fraction)]
    if len(exact) == len(sizes) and all(max(abs(x.numerator), x.denominator).bit_length() < MOST_BITS for x in exact):
        if op in ("add", "mul"):
            return balls.RULES[op](*exact)
        with suppress(SpecError):  # too many digits
            if (value := call(op, *exact).rational) is not None:
                return value
    return tidy(ranges.apply(op, [as_range(size) for size in sizes]))


def tidy(size: Range) -> Size:
    is_rational = size.low == size.high and (size.low == 0 or 1e-300 < abs(size.low) < 1e300)
    return balls.fraction(size.low) if is_rational else size


def total(terms: Iterable[tuple[Scale, Size]]) -> Sum:
    found: Sum = {}
    for scale, size in terms:
        found[scale] = of_sizes("add", found[scale], size) if scale in found else size
    return {scale: size for scale, size in found.items() if isinstance(size, Range) or size}


def product(a: Scale, b: Scale, power: Fraction | int = 1) -> Scale:
    """a * b^power."""
    powers = dict(a)
    for part, own in b:
        powers[part] = powers.get(part, 0) + own * power
    return frozenset(pair for pair in powers.items() if pair[1])


def _power_of_t(scale: Scale) -> Fraction | None:
    powers = dict(scale)
    return powers.get(LOG_T, Fraction(0)) if powers.keys() <= {LOG_T} else None


class Stretch:
    """The r from `start`, at least LEAST_R, to `end`, which may be infinite."""

    def __init__(self, start: arb, end: arb = ranges.INFINITE) -> None:
        self._t = ranges.apply("log", [ranges.apply("log", [Range(start, end)])])
        at_ends = [t.log() / t if t.is_finite() else arb(0) for t in self._t[:2]]
        peak = arb(0.368) if self._t.low < 3 and self._t.high > 2.7 else ranges.NOUGHT  # 1 / e, at t = e
        self._log_t_by_t = Range(min(map(ranges.down, at_ends)), max(peak, *map(ranges.up, at_ends)))
        self._bounds: dict[Scale, Range] = {}
        self._trends: dict[Scale, int] = {}

    def log(self, scale: Scale) -> Sum:
        return total(
            (T, of_sizes("mul", power, self._log_t_by_t))
            if part == LOG_T
            else (part.scale, of_sizes("mul", power, part.doubt.within) if part.doubt else power)
            for part, power in scale
        )

    def trend(self, scale: Scale) -> int:
        """A guess: 1 if the scale rises in the end, and -1 if it falls."""
        if scale not in self._trends:
            if (power := _power_of_t(scale)) is not None:
                self._trends[scale] = (power > 0) - (power < 0)
            else:
                exponent = self.log(scale)
                size = as_range(exponent[self.lead(exponent)])
                self._trends[scale] = 1 if size.high > -size.low else -1
        return self._trends[scale]

    def _compare(self, a: Scale, b: Scale) -> int:
        return self.trend(product(a, b, -1))

    def lead(self, scales: Iterable[Scale]) -> Scale:
        return max(scales, key=cmp_to_key(self._compare), default=LEVEL)

    def of_scale(self, scale: Scale) -> Range:
        if scale not in self._bounds:
            power = _power_of_t(scale)
            self._bounds[scale] = (
                ranges.apply("exp", [self.bounds(self.log(scale))])
                if power is None
                else ranges.apply("pow", [self._t, as_range(power)])
            )
        return self._bounds[scale]

    def in_units(self, terms: Sum, unit: Scale) -> Size:
        """The size of the one term on this scale that holds the whole sum."""
        found: Size = Fraction(0)
        for scale, size in terms.items():
            ratio = product(scale, unit, -1)
            found = of_sizes("add", found, of_sizes("mul", size, self.of_scale(ratio)) if ratio else size)
        return found

    def bounds(self, terms: Sum) -> Range:
        sizes = {scale: as_range(size) for scale, size in terms.items()}
        low = self._top({scale: -size.low for scale, size in sizes.items()})
        return Range(-low, self._top({scale: size.high for scale, size in sizes.items()}))

    def _top(self, tops: dict[Scale, arb]) -> arb:
        """The better of two bounds: term by term, and as a multiple of the leading scale."""
        if any(top == ranges.INFINITE for top in tops.values()):
            return ranges.INFINITE
        terms: Sum = {scale: Range(top, top) for scale, top in tops.items() if top != 0}
        lead = self.lead(terms)
        together = ranges.times(as_range(self.in_units(terms, lead)), self.of_scale(lead))
        return min(together.high, as_range(self.in_units(terms, LEVEL)).high)

    def shortened(self, terms: Sum) -> Sum:
        """The smallest terms go into the size of the last one that is kept."""
        if len(terms) <= MOST_TERMS:
            return terms
        order = sorted(terms, key=cmp_to_key(self._compare), reverse=True)
        kept, rest = order[: MOST_TERMS - 1], {scale: terms[scale] for scale in order[MOST_TERMS - 1 :]}
        last = order[MOST_TERMS - 1]
        return {scale: terms[scale] for scale in kept} | {last: self.in_units(rest, last)}

    def tends_to_infinity(self, terms: Sum) -> bool:
        """Whether that is sure, on a stretch with no end."""
        floors: Sum = {scale: Range(low, low) for scale, size in terms.items() if (low := as_range(size).low) != 0}
        if LEVEL in floors and as_range(floors[LEVEL]).low.is_finite():  # however large, a constant is passed
            del floors[LEVEL]
        lead = self.lead(floors)
        if not as_range(self.in_units(floors, lead)).low > 0:
            return False
        power = _power_of_t(lead)
        return self.tends_to_infinity(self.log(lead)) if power is None else power > 0
