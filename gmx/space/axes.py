"""A space: a product of named axes, cut down by conditions."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property

import numpy as np

from gmx.arrays import Array, as_written, simple_ratio
from gmx.formula.calculus import affine_parts, affine_zero, is_affine
from gmx.formula.intervals import Range, enclose
from gmx.formula.numeric import Program, to_float
from gmx.formula.polynomial import without_cancelled
from gmx.formula.removable import with_limits
from gmx.formula.settling import settled
from gmx.formula.tree import Node, call, combination, number, substitute, variable
from gmx.space.depths import DeepEnd, deep_ends, may_be_slow

HIDDEN = "<axis>"  # begins the name of an axis that the user did not write; see `shears.py`


@dataclass(frozen=True)
class Axis:
    """A closed interval; a lattice of points `step` apart; or the listed `values`, in ascending order."""

    name: str
    ends: tuple[Node, Node]
    step: Node | None = None
    values: tuple[Node, ...] = ()

    @staticmethod
    def interval(name: str, low: float | Fraction, high: float | Fraction) -> Axis:
        return Axis(name, (number(low), number(high)))

    @staticmethod
    def listed(name: str, values: Sequence[Node]) -> Axis:
        ordered = tuple(sorted(dict.fromkeys(values), key=lambda value: value.rational or to_float(value)))
        return Axis(name, (ordered[0], ordered[-1]), values=ordered)

    @cached_property
    def low(self) -> float:
        return to_float(self.ends[0])

    @cached_property
    def high(self) -> float:
        return to_float(self.ends[1])

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.high - self.low)

    @property
    def continuous(self) -> bool:
        return self.size == math.inf and self.step is None

    @property
    def label(self) -> str:
        return "the distance from an edge or a curve" if self.name.startswith(HIDDEN) else self.name

    @property
    def hull(self) -> Axis:
        """The whole interval between the ends."""
        return Axis(self.name, self.ends)

    @cached_property
    def spacing(self) -> float:
        """The distance between lattice points; 0 on other axes."""
        return to_float(self.step) if self.step else 0.0

    @cached_property
    def size(self) -> float:
        if self.values or self.ends[0] is self.ends[1]:
            return len(self.values) or 1
        return round((self.high - self.low) / self.spacing) + 1 if self.step and self.bounded else math.inf

    @property
    def ordinary(self) -> float:
        """Between the ends, where nothing special is likely to happen."""
        if self.bounded:
            return self.low + 0.618 * (self.high - self.low)
        return self.high - 1 if math.isfinite(self.high) else self.low + 1 if math.isfinite(self.low) else 1.0

    @cached_property
    def notable(self) -> Array:
        """An ordinary point, the finite ends, and the point nearest 0."""
        return np.unique(self.snap(np.array([self.ordinary, *filter(math.isfinite, (self.low, self.high)), 0.0])))

    def exact_points(self) -> list[Node]:
        if self.values or self.step is None:
            return list(self.values or self.ends[:1])
        return [self.ends[0] + index * self.step for index in range(int(self.size))]

    def points(self) -> Array:
        """All points of a finite axis."""
        if self.values or self.step is None:
            return np.array([to_float(value) for value in self.exact_points()])
        return self._lattice(np.arange(self.size))

    def exact(self, x: float) -> Node:
        """The point of the axis that a double stands for."""
        if x <= self.low or x >= self.high:
            return self.ends[bool(x >= self.high)]
        if self.values:
            return self.values[int(np.argmin(np.abs(self._listed - x)))]
        if self.step:
            return self._origin + round((x - to_float(self._origin)) / self.spacing) * self.step
        return number(float(x))

    def as_printed(self, x: float) -> Node | None:
        """The short decimal or the simple ratio that a double inside an interval is printed as."""
        short = (as_written(x) or simple_ratio(x)) if self.continuous and self.low < x < self.high else None
        return None if short is None else number(short)

    def snap(self, x: Array) -> Array:
        """The nearest points of the axis."""
        x = np.clip(x, self.low, self.high)
        if self.values:
            return self._listed[np.searchsorted((self._listed[1:] + self._listed[:-1]) / 2, x)]
        return self._lattice(np.rint((x - to_float(self._origin)) / self.spacing)) if self.step else x

    def ends_within(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The first and last points of a discrete axis in each interval. They cross where it has none."""
        if self.values:
            points = np.concatenate([[-np.inf], self._listed, [np.inf]])
            return points[np.searchsorted(points, low)], points[np.searchsorted(points, high, "right") - 1]
        first, last = self.snap(low), self.snap(high)
        return (
            np.where(first < low, self.snap(first + self.spacing), first),
            np.where(last > high, self.snap(last - self.spacing), last),
        )

    @cached_property
    def _listed(self) -> Array:
        return self.points()

    @property
    def _origin(self) -> Node:
        return self.ends[0] if math.isfinite(self.low) else number(0)

    def _lattice(self, index: Array) -> Array:
        origin, step = self._origin.rational, self.step and self.step.rational
        if origin is not None and isinstance(step, Fraction):
            scale = math.lcm(origin.denominator, step.denominator)
            if scale < 2**50:  # one division, so that 30/1000 is the double that 0.03 is
                return (float(origin * scale) + index * float(step * scale)) / scale
        return np.minimum(to_float(self._origin) + index * self.spacing, self.high)


@dataclass(frozen=True)
class Space:
    """Searches run over the `free` axes. Single points and linear equalities make the others follow from them."""

    axes: tuple[Axis, ...]
    where: tuple[Node, ...] = ()
    deep: tuple[DeepEnd, ...] = field(default=(), compare=False)
    free: tuple[Axis, ...] = field(init=False)
    following: dict[str, Node] = field(init=False, compare=False)
    tests: tuple[Node, ...] = field(init=False)

    def __post_init__(self) -> None:
        following, tests = self.fixed, []
        for test in self.where:
            solved = self._solve_equality(substitute(test, following))
            if solved is None:
                tests.append(test)
                continue
            axis, formula = solved
            following = {name: substitute(value, {axis.name: formula}) for name, value in following.items()}
            following[axis.name] = formula
            tests += [call("le", axis.ends[0], variable(axis.name))] * math.isfinite(axis.low)
            tests += [call("le", variable(axis.name), axis.ends[1])] * math.isfinite(axis.high)
        object.__setattr__(self, "following", following)
        object.__setattr__(self, "free", tuple(axis for axis in self.axes if axis.name not in following))
        tests = [_balanced(self.reduce(test)) for test in tests]
        if self.is_sheared:  # whose ranges have taken the place of some
            tests = [test for test in tests if not _is_evident(test, self.ranges)]
        object.__setattr__(self, "tests", tuple(tests))

    def _solve_equality(self, test: Node) -> tuple[Axis, Node] | None:
        names = list(self.ranges)
        if test.op != "eq":
            return None
        (left, right), is_flat = test.args, is_affine(difference := test.args[0] - test.args[1], names)
        is_explicit = left.op == "variable" and left.value not in right.names and self.axis(left.value).continuous
        if is_explicit and (not is_flat or (test in self.where and _hidden(test))):
            return self.axis(left.value), right
        if not is_flat:
            return None
        slopes, rest = affine_parts(difference, names)
        for index in reversed(range(len(self.axes))):
            if self.axes[index].continuous and to_float(slopes[index]) != 0:
                others = [-slope if other != index else 0 for other, slope in enumerate(slopes)]
                return self.axes[index], (combination(others, map(variable, names)) - rest) / slopes[index]
        return None

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes if not axis.name.startswith(HIDDEN)]

    @property
    def fixed(self) -> dict[str, Node]:
        return {axis.name: axis.ends[0] for axis in self.axes if axis.size == 1}

    @property
    def free_names(self) -> list[str]:
        return [axis.name for axis in self.free]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {axis.name: (axis.low, axis.high) for axis in self.axes}

    @cached_property
    def low(self) -> Array:
        return np.array([axis.low for axis in self.free])

    @cached_property
    def high(self) -> Array:
        return np.array([axis.high for axis in self.free])

    @property
    def size(self) -> float:
        return math.prod(axis.size for axis in self.free)

    @property
    def bounded(self) -> bool:
        return all(axis.bounded for axis in self.free)

    @cached_property
    def is_sheared(self) -> bool:
        return len(self.names) < len(self.axes)

    def axis(self, name: str) -> Axis:
        return self.axes[list(self.ranges).index(name)]

    def reduce(self, formula: Node) -> Node:
        """The formula in the free axes alone."""
        if not self.following:
            return formula
        is_tied = any(self.following[name].names for name in formula.names & self.following.keys())
        reduced = with_limits(formula, self.following)
        return without_cancelled(reduced) if is_tied else reduced

    def program(self, formulas: Sequence[Node]) -> Program:
        return Program([self.reduce(formula) for formula in formulas], self.free_names)

    @cached_property
    def _coordinates(self) -> Program:
        return self.program([variable(name) for name in self.names])

    @cached_property
    def _tests(self) -> Program:
        return Program([settled(test, self.ranges) for test in self.tests], self.free_names)

    def full(self, points: Array) -> Array:
        """Free coordinates to all coordinates."""
        if not self.following:
            return points
        return np.clip(self._coordinates.table(points), *np.array([self.ranges[name] for name in self.names]).T)

    def free_part(self, full_points: Array) -> Array:
        return self._free_coordinates.table(full_points)

    @cached_property
    def _free_coordinates(self) -> Program:
        formulas = {name: variable(name) for name in self.names}
        for test in (test for test in self.where if test.op == "eq" and _hidden(test)):
            (name,) = test.names - formulas.keys()
            formulas[name] = substitute(affine_zero(test.args[0] - test.args[1], name), formulas)
        return Program([formulas[name] for name in self.free_names], self.names)

    def holds(self, points: Array) -> Array:
        """Which points of the axes' box meet the conditions."""
        if not self.tests:
            return np.ones(len(points), bool)
        inside: Array = (self._tests.table(points) == 1).all(axis=1)
        for end in self.deep:
            if (rows := end.depths(points[:, self.free_names.index(end.name)]) > 0).any():
                inside[rows] = np.all([end.values(test, self.free_names, points[rows]) == 1 for test in self.tests], 0)
        if self.is_sheared:  # far out, what a comparison forgives is far outside a range
            inside &= (self._coordinates.table(points) == self.full(points)).all(axis=1)
        return inside

    def snap(self, points: Array) -> Array:
        if all(axis.continuous for axis in self.free):
            return np.clip(points, self.low, self.high)
        return np.stack([axis.snap(points[..., index]) for index, axis in enumerate(self.free)], axis=-1)

    def meant(self, point: Array) -> dict[str, Node]:
        """The point that doubles stand for."""
        return {axis.name: axis.exact(x) for axis, x in zip(self.free, point.tolist())}

    def listing(self, name: str, values: Sequence[Node]) -> Space:
        """With one axis cut down to these values."""
        return Space(tuple(Axis.listed(name, values) if axis.name == name else axis for axis in self.axes), self.where)

    def deepened(self, functions: Sequence[Node]) -> Space:
        """With room at the ends where these functions grow too slowly for doubles to follow."""
        edges = [test.args[0] - test.args[1] for test in self.tests if self.is_sheared and test.op in ("lt", "le")]
        reduced = [*map(self.reduce, functions), *filter(may_be_slow, edges)]
        found = [
            end
            for axis in self.free
            if axis.continuous
            for end in deep_ends(axis.name, axis.ends, reduced, {a.name: a.notable for a in self.free if a is not axis})
        ]
        return Space(self.axes, self.where, tuple(found)) if found else self

    def is_deep(self, points: Array) -> Array:
        depths = (end.depths(points[:, self.free_names.index(end.name)]) for end in self.deep)
        return sum(depths, np.zeros(len(points))) > 0

    def inward(self, points: Array, share: float) -> Array:
        """Each point moved by a small share of its size, within the box and if possible within the space."""
        slant = 1 + np.arange(points.shape[1]) / 7  # so as not to run along a diagonal
        steps = share * slant * np.maximum(np.abs(points), np.minimum(self.high - self.low, 1))

        def moved(way: Array | float) -> Array:
            ahead = points + way * steps
            return np.where((self.low <= ahead) & (ahead <= self.high), ahead, points - way * steps)

        found, axes = moved(1.0), np.eye(len(slant))
        for way in (-1.0, *axes, *-axes) if self.tests else ():
            if (is_inside := self.holds(found)).all():
                break
            found = np.where(is_inside[:, None], found, moved(way))
        return found

    def describe(self, point: Array) -> str:
        return ", ".join(f"{name} = {x:.6g}" for name, x in zip(self.names, self.full(point[None])[0]))


def _hidden(test: Node) -> bool:
    return any(name.startswith(HIDDEN) for name in test.names)


def _is_evident(test: Node, box: Mapping[str, Range]) -> bool:
    return test.op == "le" and bool(enclose(test.args[0], box)[1] <= enclose(test.args[1], box)[0])


def _balanced(test: Node) -> Node:
    """`a - b <= 0` as `a <= b`: comparisons forgive rounding in proportion to their sides."""
    if test.op not in ("lt", "le", "eq") or not is_affine(difference := test.args[0] - test.args[1], test.names):
        return test
    if not (names := sorted(test.names)):
        return test
    slopes, rest = affine_parts(difference, names)
    sides: list[Node] = [number(0), number(0)]
    for slope, term in zip([*slopes, rest], [*map(variable, names), number(1)]):
        if value := to_float(slope):
            sides[value < 0] += (slope if value > 0 else -slope) * term
    return call(test.op, *sides)
