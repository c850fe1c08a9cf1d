"""Valleys that run to infinity between the axes, as that of E((y - 2x)^2) does, and edges such as y >= x beside a
formula in y - x. No mesh can follow such a valley, and doubles lose the difference along both. So the difference
becomes an axis of its own, and y follows from it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gmx.formula.calculus import conjuncts, derivative, factors, is_affine, polynomial_degree, switches
from gmx.formula.intervals import enclose
from gmx.formula.numeric import to_float
from gmx.formula.polynomial import summands
from gmx.formula.tree import Node, call, combination, number, variable, walk
from gmx.space.axes import HIDDEN, Axis, Space
from gmx.space.conditions import Condition
from gmx.space.depths import may_be_slow
from gmx.space.guards import guarded
from gmx.space.nodes import linear_zero
from gmx.space.power_moments import coefficients_in


class Shear(NamedTuple):
    """The new axis is `term - floor`. The term is the axis that is given up, its logarithm, or a power of it."""

    gone: Axis
    term: Node
    floor: Node

    @property
    def is_plain(self) -> bool:
        return self.term.op == "variable"

    @property
    def is_linear(self) -> bool:
        return self.is_plain and is_affine(self.floor, self.floor.names)


def sheared(space: Space, conditions: Sequence[Condition], others: Sequence[Node]) -> Space:
    """The same points."""
    found = next(_along_valleys(space, conditions, others), None) or next(_along_edges(space, conditions, others), None)
    return sheared(found, conditions, others) if found else space


def sheared_region(region: Space, formulas: Sequence[Node]) -> Space:
    """Of a design, a fit or a constraint, if its formulas are not plain along an edge."""
    is_plain = all(guarded(region, node) is region.reduce(node) for node in formulas)
    found = None if is_plain else next(_along_edges(region, (), formulas), None)
    return sheared_region(found, formulas) if found else region


def _along_valleys(space: Space, conditions: Sequence[Condition], others: Sequence[Node]) -> Iterator[Space]:
    """For the sake of the `others` and of `where`, only an axis with no moments of its own is given up."""
    moments = sorted(_functions(space, conditions), key=_order, reverse=True)
    for node in (*moments, *space.tests, *map(space.reduce, others)):
        for shear in _valleys(space, conditions, node, _order(node) if node in moments else 1):
            is_wanted = node in moments or (shear.is_linear and not _cost(shear.gone, moments)[0])
            if is_wanted and shear.gone.name in space.names and _simplifies(found := _applied(space, shear), node):
                yield found


def _along_edges(space: Space, conditions: Sequence[Condition], others: Sequence[Node]) -> Iterator[Space]:
    """A sum that is only averaged can do without the digits that it loses. No new valley or endless strip may
    open, and no pole or root at an axis's end may move to a slanted edge."""
    moments = _functions(space, conditions)
    nodes = [*moments, *map(space.reduce, others)] if space.tests else []
    sums = _sums([node for node in nodes if not is_affine(node, node.names)])
    for shear in (shear for test in space.tests if sums for shear in _shears(space, test, moments)):
        is_strip = shear.gone.bounded and np.isinf(enclose(shear.floor, space.ranges)).any()
        if shear.is_plain and shear.gone.name in space.names and not is_strip:
            found = _applied(space, shear)
            new = (_valleys(found, conditions, node, _order(node)) for node in _functions(found, conditions))
            low, high = enclose(found.reduce(shear.term), found.ranges)
            is_cut = low < shear.gone.low or high > shear.gone.high
            is_moved = is_cut and any(shear.term in factors(switch) for switch in switches(nodes))
            if any(_simplifies(found, node) for node in sums) and not (is_moved or any(new)):
                yield found


def _functions(space: Space, conditions: Sequence[Condition]) -> list[Node]:
    return [space.reduce(condition.function.node) for condition in conditions]


def _simplifies(space: Space, node: Node) -> bool:
    """Whether a variable, or a power of one, cancels."""
    before, after = ([polynomial_degree(each, [name]) for name in each.names] for each in (node, space.reduce(node)))
    return len(after) < len(before) or sum(after) < sum(before) < math.inf


def _cost(axis: Axis, moments: Sequence[Node]) -> tuple[int, int]:
    """Of giving up an axis: how many moments and ends it has."""
    return sum(node.names == {axis.name} for node in moments), math.isfinite(axis.low) + math.isfinite(axis.high)


def _order(node: Node) -> float:
    """The highest power that the formula takes, and at least 1."""
    degrees = (polynomial_degree(part, node.names) for part in walk([node]))
    powers = (part.args[1].rational or 1 for part in walk([node]) if part.op == "pow")
    return float(max(1, *(each for each in (*degrees, *powers) if each < math.inf)))


def _own_order(space: Space, conditions: Sequence[Condition], axis: Axis) -> float:
    """The highest power of the axis whose absolute value has a bounded mean."""
    if axis.bounded:
        return math.inf
    is_signed = math.isinf(axis.low) and math.isinf(axis.high)
    own = [(len(p) - 1, p[-1], c) for c in conditions if (p := coefficients_in(space, c, axis.name))]
    way = 1 if axis.high == math.inf else -1
    held = (k for k, lead, c in own if not (k % 2 and is_signed) and math.isfinite(c.ends[lead * way**k > 0]))
    return max(held, default=0)


def _sums(nodes: Sequence[Node]) -> list[Node]:
    """Of several variables, the outer ones first. A comparison counts as the difference of its sides."""
    parts = (part.args[0] - part.args[1] if part.op in ("lt", "le", "eq") else part for part in reversed(walk(nodes)))
    return [part for part in parts if part.op in ("add", "sub") and len(part.names) > 1]


def _shears(space: Space, node: Node, moments: Sequence[Node]) -> list[Shear]:
    """The cheapest first. A square that is multiplied out shows its own in its slopes."""
    slopes = [derivative(node, name) for name in sorted(node.names)] if polynomial_degree(node, node.names) == 2 else []
    found = []
    for part in (part for part in (*_sums([node]), *slopes) if part.names <= set(space.free_names)):
        terms = {term: factor for term, factor in summands(part).items() if term.names and factor}
        for term, own in terms.items():
            rest, axis = {t: -factor / own for t, factor in terms.items() if t is not term}, space.axis(min(term.names))
            floor = combination(rest.values(), rest)
            if _is_invertible(term, axis) and floor.names and axis.name not in floor.names and not floor.jumps:
                found.append(Shear(axis, term, floor))
    return sorted(found, key=lambda shear: (may_be_slow(shear.floor), not shear.is_plain, _cost(shear.gone, moments)))


def _is_invertible(term: Node, axis: Axis) -> bool:
    is_rising = term.op == "log" or (term.op == "pow" and (term.args[1].integer or 0) > 1 and axis.low >= 0)
    return axis.continuous and (term.args[0] if is_rising else term) is variable(axis.name)


def _valleys(space: Space, conditions: Sequence[Condition], node: Node, order: float) -> list[Shear]:
    """The shears whose floors go on without end. An axis is held if its own moments leave far mass too slight to
    matter at this order; but a curve can magnify that."""
    if len(node.names) < 2:
        return []
    held = {axis.name: (1.0, 1.0) for axis in space.free if _own_order(space, conditions, axis) >= order}

    def is_endless(shear: Shear) -> bool:
        box = space.ranges | (held if shear.is_linear else {})
        return bool(np.isinf([enclose(shear.term, box), enclose(shear.floor, box)]).all(axis=0).any())

    def is_narrow(shear: Shear) -> bool:
        return node in moments and not _cost(shear.gone, moments)[0] and (order > 1 or not shear.is_plain)

    shears = _shears(space, node, moments := _functions(space, conditions))
    return [shear for shear in shears if shear.gone.name not in held and (is_endless(shear) or is_narrow(shear))]


def _applied(space: Space, shear: Shear) -> Space:
    """If `where` bounds the new axis, it starts at 0 there, so that what vanishes on that edge does so exactly."""
    found = _with_axis(space, shear, 1)
    for way, end in zip((1, -1), found.axes[0].ends):
        if shear.is_plain and end in _edges(found.where, found.axes):
            return _with_axis(space, shear._replace(floor=shear.floor + end), way)
    return found


def _with_axis(space: Space, shear: Shear, way: int) -> Space:
    name, (gone, term, floor) = f"{HIDDEN}{len(space.axes)}", shear
    height = floor + variable(name) if way > 0 else floor - variable(name)
    value = height if shear.is_plain else call("exp", height) if term.op == "log" else height ** (1 / term.args[1])
    where = (*space.where, call("eq", variable(gone.name), value), *[call("le", 0, height)] * (term.op == "pow"))
    low, high = map(float, enclose(way * (term - floor), space.ranges))
    ends = [number(low - 1e-9 * abs(low)), number(high + 1e-9 * abs(high))]
    for zero, is_high in _edges(where, (Axis.interval(name, -math.inf, math.inf), *space.axes)).items():
        ends[is_high] = zero if to_float(ends[0]) < to_float(zero) < to_float(ends[1]) else ends[is_high]
    return Space((Axis(name, (ends[0], ends[1])), *space.axes), where)


def _edges(where: tuple[Node, ...], axes: Sequence[Axis]) -> dict[Node, bool]:
    """The bounds that conditions put on the first axis, and whether each is from above."""
    name, free = axes[0].name, Space((Axis.interval(axes[0].name, -math.inf, math.inf), *axes[1:]), where)
    parts = (part for test in free.tests for part in conjuncts(test) if part.names == {name})
    excesses = [part.args[0] - part.args[1] for part in parts if part.op in ("lt", "le")]
    return {zero: to_float(derivative(each, name)) > 0 for each in excesses if (zero := linear_zero(each, name))}
