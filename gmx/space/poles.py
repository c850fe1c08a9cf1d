"""Poles that doubles step over. A slight multiple of log|u| has no bound, yet is small at every double; so a small
positive h is put in the place of u itself. Doubles pick the candidates, and balls decide."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array, median_size, spread_rows
from gmx.formula.calculus import divisors, factors, repeats_a_variable, without_tangents
from gmx.formula.intervals import Range, enclose, is_positive
from gmx.formula.numeric import Program
from gmx.formula.rounding import rounding_errors
from gmx.formula.tree import ONE, Node, call, fold, replaced, variable, walk
from gmx.space.axes import Space

H = variable("#h")
CLOSING_IN = np.array([1e-20, 1e-60, 1e-100])
MOST_ARGUMENTS = 8
CANCELLING = ("add", "sub", "log", "sin", "cos", "tan")
BITS, MOST_IN_BALLS, SAMPLE = 1500, 2000, 12
BLUR = 256 * EPSILON  # reaches the nodes that a mesh puts beside a landmark


def with_plain_poles(root: Node) -> Node:
    """With each pole at the zero of a denominator, or of a logarithm's argument."""

    def visit(node: Node, args: list[Node]) -> Node:
        return call("log", 1 + args[0]) if node.op == "log1p" else call(node.op, *args) if args else node

    return fold(without_tangents(root), visit)


def singular_arguments(nodes: Sequence[Node], space: Space, roots_too: bool = False) -> list[Node]:
    """The formulas in the space's variables that may vanish on it, and at whose zeros there may be a pole."""
    found: dict[Node, None] = {}
    for node in walk(nodes):
        is_power = node.op == "pow" and not ((node.args[1].integer if roots_too else node.args[1].rational) or 0) > 0
        if node.op in ("log", "div") or is_power:
            parts = factors(node.args[node.op == "div"])
            found |= {f: None for f in parts if f.names and f.names <= set(space.free_names) and not f.jumps}
    box = dict(zip(space.free_names, zip(space.low - BLUR * np.abs(space.low), space.high + BLUR * np.abs(space.high))))

    def may_vanish(inner: Node) -> bool:
        low, high = enclose(inner, box)
        return not (gap := max(low, -high)) > 0 or (gap < 1e-6 * (high - low) and gap < 4 * _usual_error(inner, space))

    return list(filter(may_vanish, found))[:MOST_ARGUMENTS]


def shared_zeros(root: Node, space: Space) -> list[Node]:
    """The denominators at whose zeros another sum may vanish too. Rounding parts the two zeros, and so makes a pole
    of 0/0."""
    below = {part for divisor in divisors([root]) for part in factors(divisor) if part.args}
    if not below:
        return []
    sums = [node for node in walk([root]) if node.op in CANCELLING]

    def is_shared(inner: Node) -> bool:
        own = walk([inner])
        return any(node.names & inner.names and node not in own and inner not in walk([node]) for node in sums)

    return [inner for inner in singular_arguments([root], space) if inner in below and is_shared(inner)]


def around(names: Sequence[str], points: Array, share: float = BLUR) -> dict[str, Range]:
    return {name: (x - share * np.abs(x), x + share * np.abs(x)) for name, x in zip(names, points.T)}


def vanishes(inner: Node, space: Space, points: Array, share: float = BLUR) -> Array:
    """Whether a formula has a zero within this share of each point. Its range tells, unless a variable recurs in it;
    then its sign must change, or it must be 0 at an end."""
    if is_positive(inner, space.ranges):  # however soon it underflows
        return np.zeros(len(points), bool)
    names, moves = space.free_names, share * np.abs(points) * [axis.step is not ONE for axis in space.free]
    least, most = np.broadcast_arrays(*enclose(inner, around(names, points, share)), points[:, 0])[:2]
    errors = 4 * rounding_errors([inner], names, points)[:, 0]
    found = (least <= errors) & (most >= -errors) & (most - least < np.inf)  # a sign can change at a pole too
    if found.any():
        from gmx.formula import balls

        is_plain = not repeats_a_variable(inner)

        def is_sure(row: int) -> bool:
            pairs = zip(space.free, points[row].tolist(), moves[row].tolist())
            sides = [[balls.constant(axis.hull.exact(x + way * move)) for way in (-1, 1)] for axis, x, move in pairs]
            values = [program(dict(zip(names, corner))) for corner in product(*sides)]
            whole = [program({name: a.union(b) for name, (a, b) in zip(names, sides)})] if is_plain else values
            is_crossed = any(value <= 0 for value in values) and any(value >= 0 for value in values)
            return is_crossed or (max(most[row], -least[row]) > 1e-290 and any(value.contains(0) for value in whole))

        with balls.precision(BITS):
            program = balls.BallProgram(inner)
            found = np.isin(np.arange(len(points)), _confirmed(np.flatnonzero(found), is_sure))
    return found


def _confirmed(rows: Array, is_sure: Callable[[int], bool]) -> Array:
    """Balls are slow, and a whole surface may be singular. So if a sample of very many rows passes, they all do."""
    if len(rows) > 2 * SAMPLE and all(map(is_sure, rows[spread_rows(SAMPLE, len(rows))].tolist())):
        return rows
    return np.array(list(filter(is_sure, rows[:MOST_IN_BALLS].tolist())), int)


def closing_in(formula: Node, box: Mapping[str, Range], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The formula's least and greatest values on boxes of this shape, with a first axis for ever smaller h."""
    h = CLOSING_IN.reshape(-1, *[1] * len(shape))
    low, high = enclose(formula, {**box, H.value: (h, h)})
    return np.broadcast_to(low, (len(h), *shape)), np.broadcast_to(high, (len(h), *shape))


def falls_for_ever(values: Any) -> Array:
    """Whether values at the three h fall without slowing down, as a logarithm does."""
    near, nearer, nearest = values
    with np.errstate(invalid="ignore"):
        is_steady = (nearer - nearest >= 0.7 * (near - nearer)) & (near - nearer > 1e-13 * np.abs(near))
    return is_steady & np.isfinite(nearest)  # an overflow shows nothing


def surely_falls(formula: Node, names: Sequence[str], point: Array) -> bool:
    """The same in balls, where cancellation cannot pass for a fall. The box holds the zero with room to spare."""
    from gmx.formula import balls

    with balls.precision(BITS):
        program = balls.BallProgram(formula)
        box = {name: balls.ball(x) * balls.arb(1, 2 * BLUR) for name, x in zip(names, point.tolist())}
        values = [program(box | {H.value: balls.ball(h)}) for h in CLOSING_IN.tolist()]
        return bool(falls_for_ever([float(value.upper()) if value.is_finite() else np.nan for value in values]))


def _usual_error(node: Node, space: Space) -> float:
    """Its constants can round by more than a point does, as in cos(pi/2 - x) at 0."""
    points = np.column_stack([np.resize(axis.notable, 4) for axis in space.free])
    return median_size(rounding_errors([node], space.free_names, points)[:, 0])


class HiddenPoles:
    """Finds the doubles that stand for a pole, of formulas in the space's free axes."""

    def __init__(self, space: Space, nodes: Sequence[Node]) -> None:
        self._space, self._names = space, space.free_names
        is_plain = not any(node.op in ("log1p", "tan") for node in walk(nodes))
        self._nodes = nodes if is_plain else list(map(with_plain_poles, nodes))
        arguments = singular_arguments(self._nodes, space)
        self._arguments = [(a, Program([a], self._names), _usual_error(a, space)) for a in arguments if a.args]

    def among(self, points: Array) -> Iterator[tuple[Array, int, float]]:
        """Rows, a formula's index, and the infinity that it has at those rows."""
        for inner, program, error in self._arguments:
            values = program(points)
            with np.errstate(invalid="ignore"):
                change = np.abs(program(points * (1 + BLUR * np.linspace(1, 2, points.shape[1]))) - values)
                rows = np.flatnonzero((np.abs(values) < change + 4 * error) & (change < np.inf))
            rows = rows[vanishes(inner, self._space, points[rows])] if len(rows) else rows
            if not len(rows):
                continue
            # At an edge of the space there is only one side, whichever rounding has put the point on.
            ahead, behind = (program(self._space.inward(points[rows], share)) for share in (1e-9, -1e-9))
            is_above = np.where(np.sign(ahead) * np.sign(behind) > 0, ahead, values[rows]) >= 0
            for side, (index, node) in product((-1, 1), enumerate(self._nodes)):
                moved, own = replaced(node, inner, side * H), is_above == (side > 0)
                if side > 0 and call("log", inner) in walk([node]):  # which has no other side
                    own[:] = True
                if own.any():
                    yield from ((at, index, value) for at, value in self._endless(moved, points, rows[own]))

    def _endless(self, moved: Node, points: Array, rows: Array) -> Iterator[tuple[Array, float]]:
        low, high = closing_in(moved, around(self._names, points[rows]), rows.shape)
        for sign, falling in ((1, rows[falls_for_ever(high)]), (-1, rows[falls_for_ever(-low)])):

            def is_sure(row: int, formula: Node = sign * moved) -> bool:
                return surely_falls(formula, self._names, points[row])

            yield _confirmed(falling, is_sure), -sign * np.inf
