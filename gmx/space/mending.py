"""One formula's values in ball arithmetic, for the points at which doubles fail."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import cached_property, reduce
from itertools import chain, repeat, takewhile
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array, as_written
from gmx.formula import balls
from gmx.formula.calculus import first_jumps, switches
from gmx.formula.numeric import to_float
from gmx.formula.polynomial import as_fraction
from gmx.formula.tree import ONE, ZERO, Node, is_test, replaced
from gmx.space.axes import Space
from gmx.space.nodes import linear_zero

STEADY_BITS = (320, 1500, 6000)
FIRST_BITS, LIMIT_BITS = 128, 1024
MOST_AT_FIRST = 20_000  # points, so that a refusal at the first one comes soon
APPROACH = (-200, -500, -800)  # powers of 2
BESIDE_ZERO = (-(10**30), -2 * 10**30, -3 * 10**30)  # only to 0 can a ball come this close


class Mender:
    """`typical` is the formula's usual size, beside which a value counts as sharp."""

    def __init__(self, space: Space, node: Node, typical: float) -> None:
        self.space, self.node, self.typical = space, node, typical
        self._names = space.free_names
        self._decided: dict[tuple[tuple[Node, Node], ...], Mender] = {}

    @contextmanager
    def _at(self, bits: int) -> Iterator[None]:
        with balls.precision(bits):
            self._program = balls.BallProgram(self.node)
            yield

    def _value(self, point: Sequence[Any]) -> Any:
        return self._program(dict(zip(self._names, point)))

    def _is_sharp(self, value: Any, least: float) -> bool:
        return value.is_finite() and (value.rel_accuracy_bits() > 46 or value.rad() <= 1e-14 * max(self.typical, least))

    @cached_property
    def _landmarks(self) -> dict[tuple[str, float], Fraction]:
        kinks = switches([self.node])
        places = [
            (axis.name, place)
            for axis in self.space.free
            for place in (*axis.ends, *(linear_zero(kink, axis.name) for kink in kinks if kink.names == {axis.name}))
        ]
        return {(name, to_float(x)): as_fraction(x) for name, x in places if x and np.isfinite(to_float(x))}

    def _meant(self, point: Array) -> list[Any]:
        """The double nearest a kink, an end or a short decimal stands for that place itself."""
        places = zip(self._names, point.tolist())
        return [balls.ball(self._landmarks.get(place) or as_written(place[1]) or place[1]) for place in places]

    def steadied(self, points: Array, values: Array, doubts: Array) -> tuple[Array, list[int]]:
        """The values without their rounding errors, and the rows for which no precision is enough. NaN where a point
        has no value of its own, as at 0/0, whatever doubles made of it."""
        values, rows = values.copy(), list(range(len(points)))
        for bits in STEADY_BITS:
            wide = []
            with self._at(bits):
                for row in rows:
                    value = self._value(self._meant(points[row]))
                    if not self._is_sharp(value, 1e-280):
                        wide += [row] * value.is_finite()
                        is_void = not (value.is_finite() or self.node.jumps or np.isinf(values[row]))
                        values[row] = np.nan if is_void else values[row]
                    # A larger change than the bound allows is the other side of a jump, where doubles decide.
                    elif not self.node.jumps or abs(float(value) - values[row]) <= 8 * doubts[row]:
                        values[row] = 0.0 if value.contains(0) else float(value)
            if not (rows := wide):
                break
        return values, rows

    def off_poles(self, points: Array) -> tuple[Array, Array]:
        """A denominator or a logarithm's argument can cancel to 0 in doubles where it is only small. Then the value,
        unlike that beside a pole, is the same a few doubles away. Gives which points are such, and the values there;
        NaN where nothing is known."""

        def sharp_values(group: Array) -> Array:
            found = (self._value(list(map(balls.ball, point))) for point in group.tolist())
            return np.array([float(x) if x.rel_accuracy_bits() > 50 else np.nan for x in found])

        with self._at(LIMIT_BITS):
            shares = (0, 8 * EPSILON, 64 * EPSILON, 1e-2)
            here, beside, farther, away = (sharp_values(self.space.inward(points, share)) for share in shares)
        has_limit = np.abs(farther - beside) < 1e-10 * np.fmax(np.abs(beside), np.abs(away))
        here = np.where(np.isnan(here) & has_limit, beside, here)
        is_finite = np.abs(here - beside) < np.fmax(1e-3 * np.abs(here), 1e-10 * np.abs(away))
        return is_finite, np.where(is_finite, here, beside)

    def limits(self, points: Array, finite: bool) -> list[float]:
        """The value at each point, or else its limit there, as far as the first point that has neither."""
        with self._at(FIRST_BITS):  # which will do where a part has only underflowed
            own = [self._sharp(self._meant(point)) for point in points[:MOST_AT_FIRST]]
        with self._at(LIMIT_BITS):
            pairs = zip(points, chain(own, repeat(math.nan)))
            found = (self._limit(point) if math.isnan(value) else value for point, value in pairs)
            return list(takewhile(math.isfinite if finite else lambda x: x == x, found))

    def _sharp(self, point: list[Any]) -> float:
        return float(value) if self._is_sharp(value := self._value(point), 1e-50) else math.nan

    def _beside(self, centre: list[Any], way: Array, distance: Any) -> float:
        return self._sharp([x + distance * h for x, h in zip(centre, way.tolist())])

    def _limit(self, point: Array) -> float:
        if not math.isnan(value := self._sharp(centre := self._meant(point))):
            return value
        if self.node.jumps and (decided := self._decided_at(point)) is not self:
            return decided._limit(point)
        slant, space = 1 + np.arange(len(point)) / 7, self.space
        ways = [slant, -slant, *np.eye(len(point)), *-np.eye(len(point))]
        ways = [np.where(point <= space.low, abs(w), np.where(point >= space.high, -abs(w), w)) for w in ways]
        near = {value: way for way in ways if not math.isnan(value := self._beside(centre, way, 2.0 ** APPROACH[0]))}
        # With no value that close, doubles may have just crossed the edge of the formula's domain.
        rounding = 64 * EPSILON * max(np.abs(point).max(initial=0), EPSILON)
        values = np.array(
            [
                self._followed(centre, near[value], value)
                for value in (dict.fromkeys((min(near), max(near))) if near else ())
            ]
            or [value for way in ways if not math.isnan(value := self._beside(centre, way, rounding))]
        )
        if len(values) and np.isinf(values).all():
            return values[0]
        is_one = len(values) and np.ptp(values) <= 1e-6 * max(1, abs(values[0]))
        return values[np.abs(values).argmin()] if is_one else math.nan

    @cached_property
    def _comparisons(self) -> list[balls.BallProgram]:
        return [balls.BallProgram(test) for test in first_jumps([self.node]) if is_test(test)]

    def _decided_at(self, point: Array) -> Mender:
        """With each comparison as it is at the point, so that (x > 0)/x is 0 at 0."""
        at = dict(zip(self.space.free_names, self._meant(point)))
        pairs = ((test.root, test(at)) for test in self._comparisons)
        outcomes = tuple((test, ONE if value == 1 else ZERO) for test, value in pairs if value.is_exact())
        if outcomes and outcomes not in self._decided:
            node = reduce(lambda root, outcome: replaced(root, *outcome), outcomes, self.node)
            self._decided[outcomes] = mender = Mender(self.space, node, self.typical)
            mender._program = balls.BallProgram(node)
        return self._decided.get(outcomes, self)

    def _followed(self, centre: list[Any], way: Array, value: float) -> float:
        """A value that has not settled this close to the point belongs to a pole, or changes like a logarithm."""
        nearer = self._beside(centre, way, 2.0 ** APPROACH[1])
        if abs(nearer) < 1e-20 * abs(value):
            return 0.0
        if not abs(nearer - value) > 1e-12 * max(abs(value), self.typical):
            return value
        for powers in (BESIDE_ZERO, APPROACH):
            first, second, third = (self._beside(centre, way, balls.ball(2) ** power) for power in powers)
            if abs(third - second) <= max(1e-3 * abs(second - first), 1e-14 * abs(third)) < math.inf:
                return third
            if math.isinf(third) or abs(third - second) >= 0.7 * abs(second - first):
                return third if math.isinf(third) else math.copysign(math.inf, third - second)
        return math.nan
