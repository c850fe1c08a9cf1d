"""Where to put the nodes of one axis: a base grid, the tails, landmarks, and more wherever a formula moves fast."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from gmx.arrays import EPSILON, Array, Field, on_decimals, product_grid
from gmx.formula.calculus import affine_zero, derivative, is_affine, repeats_a_variable
from gmx.formula.intervals import enclose, enclose_all
from gmx.formula.margins import Margin
from gmx.formula.numeric import Program, to_float
from gmx.formula.tree import Node, walk
from gmx.space.axes import Axis, Space
from gmx.space.refine import zoom

REACH = 1e30  # the farthest node on an unbounded axis, in units of its scale
CORE = 12.0
AS_ZERO = 1e-15  # a smaller end, as in [1e-300, inf], only keeps clear of 0 and says nothing of the scale
WITHIN = 24 * EPSILON  # of its size: a point this near a jump may compare as on it
MOST_TANGLED, MOST_SHARPENED = 4, 40
BESIDE_ZERO = np.array([1e-20, 1e-40])  # only at an end that is 0 can doubles come this close
SPARSE_TAIL = np.array([20, 40, 100, 400, 3e3, 1e5, 1e7, 1e12, REACH])
DENSE_TAIL = np.concatenate([np.geomspace(CORE, 1e4, 40)[1:], np.geomspace(1e4, 1e8, 13)[1:], 10.0 ** np.arange(9, 31)])


class Focus(NamedTuple):
    """Where on an axis the action is expected."""

    centre: float
    scale: float


def default_focus(axis: Axis, landmarks: Array | None = None) -> Focus:
    if axis.bounded:
        return Focus((axis.low + axis.high) / 2, (axis.high - axis.low) / 2 or 1.0)
    known = [end for end in (axis.low, axis.high) if math.isfinite(end)]
    known += [] if landmarks is None else landmarks.tolist()
    centre = float(np.median(known)) if known else 0.0
    size = 0.0 if abs(centre) < AS_ZERO and centre in (axis.low, axis.high) else abs(centre)
    return Focus(centre, max(float(np.ptp(known)) if known else 0.0, axis.spacing) or size or 1.0)


def base_nodes(axis: Axis, focus: Focus, count: int, dense: bool) -> Array:
    """About `count` nodes, even near the focus and ever wider apart beyond it, and a few more near the ends."""
    centre, scale = focus
    span = np.arcsinh(np.clip((np.array([axis.low, axis.high]) - centre) / scale, -CORE, CORE))
    if axis.high - axis.low <= 6 * scale:
        parts = [np.linspace(axis.low, axis.high, count | 1)]
    else:
        tail = DENSE_TAIL if dense else SPARSE_TAIL
        parts = [centre + scale * np.concatenate([np.sinh(np.linspace(span[0], span[1], count)), tail, -tail, [0]])]
        if axis.bounded:
            parts.append(np.linspace(axis.low, axis.high, count // 3))
    width = min(scale, axis.high - axis.low)
    near = np.geomspace(3 / count, 1e-12, 40) if dense else np.array([0.5, 0.1]) / count
    for end, inward in ((axis.low, 1), (axis.high, -1)):
        if math.isfinite(end):
            parts += [np.array([end]), end + inward * width * near[near * width > 1e3 * EPSILON * abs(end)]]
        parts += [inward * scale * BESIDE_ZERO] * (dense and end == 0)
    if 0 < 30 * axis.low < axis.high < math.inf:
        parts.append(np.geomspace(axis.low, axis.high, count // 2))
    return distinct(axis, np.concatenate(parts))


def distinct(axis: Axis, nodes: Array) -> Array:
    nodes = np.unique(axis.snap(nodes[(nodes >= axis.low) & (nodes <= axis.high)]))
    apart = np.diff(nodes) > 8 * EPSILON * np.abs(nodes[1:])
    return np.concatenate(
        [nodes[:1], nodes[1:-1][apart[:-1] & (apart[-1:] | (nodes[1:-1] < nodes[-2:-1]))], nodes[1:][-1:]]
    )


def beside(axis: Axis, landmarks: Array, scale: float) -> Array:
    """The landmarks with their nearest neighbours on either side, as far as comparisons can tell them apart."""
    sizes = np.abs(landmarks)
    least = sizes[sizes > 1e-15 * scale].min(initial=np.inf)
    nudge = axis.spacing or 64 * EPSILON * (sizes + np.minimum(scale, 100 * np.maximum(sizes, least)))
    return np.concatenate([landmarks - nudge, landmarks, landmarks + nudge])


def linear_zero(switch: Node, name: str) -> Node | None:
    return affine_zero(switch, name) if is_affine(switch, [name]) and to_float(derivative(switch, name)) else None


def zeros(switch: Node, name: str, nodes: Array) -> Array:
    """The zeros of a formula in one variable: where it changes sign between nodes, and where it touches zero."""
    if is_affine(switch, [name]):
        zero = linear_zero(switch, name)
        return np.array([to_float(zero)] if zero else [])
    found = _zeros_of(Program([switch], [name]), switch, name, nodes)
    margin = Margin(switch)
    if len(found) > MOST_SHARPENED or not margin.judged(found[:, None], 0 * found)[1].any():
        return found
    return _zeros_of(margin, switch, name, np.union1d(nodes, np.clip(0, nodes[0], nodes[-1])))


def _zeros_of(field: Field, switch: Node, name: str, nodes: Array) -> Array:
    def values_at(x: Array) -> Array:
        return field(x.reshape(-1, 1)).reshape(x.shape)

    size = np.abs(values_at(nodes))
    dips = np.flatnonzero((size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])) + 1
    low, high = enclose(switch, {name: (nodes[dips - 1], nodes[dips + 1])})
    dips = dips[(low <= 0) & (high >= 0) & (values_at(nodes[dips - 1]) * values_at(nodes[dips + 1]) > 0)]
    side = np.sign(values_at(nodes[dips - 1]))
    lowest = zoom(lambda rows, x: -side[rows, None] * values_at(x), nodes[dips - 1], nodes[dips + 1], accuracy=0.0)
    touching = lowest.points[np.abs(lowest.values) <= 1e-12 * size[dips - 1]]

    nodes = np.union1d(nodes, lowest.points)
    signs = np.sign(values_at(nodes))
    crossed = np.flatnonzero((signs[:-1] != signs[1:]) & ~np.isnan(signs[:-1] + signs[1:]))
    left, right, rows = nodes[crossed], nodes[crossed + 1], np.arange(len(crossed))
    for _ in range(14 if len(crossed) else 0):
        x = np.linspace(left, right, 33, axis=1)
        first = np.maximum(np.argmax(np.sign(values_at(x)) != signs[crossed, None], axis=1), 1)
        left, right = x[rows, first - 1], x[rows, first]
    found = np.concatenate([touching, np.where(np.abs(values_at(left)) < np.abs(values_at(right)), left, right)])
    return on_decimals(found, 3 * EPSILON)


def lively_parts(formulas: Sequence[Node]) -> list[Node]:
    """The continuous parts of formulas that could rise and fall within one cell."""

    def is_lively(node: Node) -> bool:
        if not node.args or not node.names or node.jumps or node.op in ("add", "sub", "neg", "mul"):
            return False
        if node.op == "pow" and 0 <= (node.args[1].integer or -1) <= 12:
            return False
        return node.op != "div" or bool(node.args[1].names)

    return [node for node in walk(formulas) if is_lively(node)]


def tangled_arguments(parts: Sequence[Node]) -> list[Node]:
    """Where a variable recurs in a function's argument, intervals cannot locate a narrow peak. But the argument
    itself is tame, and the peak lies where it turns."""
    arguments = dict.fromkeys(part.args[part.op == "div"] for part in parts)
    return list(islice(filter(repeats_a_variable, arguments), MOST_TANGLED))


def around_turns(parts: Sequence[Node], name: str, nodes: Array, count: int) -> Array:
    """The first few turning points of the tangled arguments, each with `count` nodes closing in on either side."""
    slopes = [slope for node in tangled_arguments(parts) if (slope := derivative(node, name)).names]
    places = np.concatenate([np.empty(0), *(zeros(slope, name, nodes)[:MOST_TANGLED] for slope in slopes)])
    gaps = np.interp(places, nodes[1:], np.diff(nodes))
    shares = np.geomspace(0.3, 1e-11, count)
    return (places[:, None] + np.outer(gaps, np.concatenate([[0], shares, -shares]))).ravel()


def resolve(parts: Sequence[Node], names: Sequence[str], low: Array, high: Array, budget: int) -> tuple[Array, Array]:
    """Split boxes until no part can cross a third of its whole range in one; returns the boxes that were made.

    Interval arithmetic sees a peak however narrow it is, where sampling would step over it. The boxes come in
    order of interest, and the later ones are dropped when a round would exceed the budget.
    """
    pieces = 4 if len(names) == 1 else 2
    offsets = product_grid([np.arange(pieces) / pieces] * len(names))
    extent = dict.fromkeys(parts, (math.inf, -math.inf))
    made = [(low[:0], high[:0])]
    total = 0
    for _ in range(22 if len(names) == 1 else 40):
        ranges = enclose_all(parts, {name: (low[:, i], high[:, i]) for i, name in enumerate(names)})
        lively = np.zeros(len(low), bool)
        for part in parts:
            least, most = np.broadcast_arrays(*ranges[part], lively)[:2]
            known = np.concatenate([least, most, extent[part]])
            known = known[np.abs(known) < 1e300]
            if len(known):
                extent[part] = (known.min(), known.max())
                least, most = np.clip([least, most], -1e300, 1e300)  # what is vast all over must not use up the budget
                lively |= (most - least > np.ptp(known) / 3) & (np.abs(most) + np.abs(least) > 0)
        lively &= (high - low > 1e3 * EPSILON * np.abs(low)).all(axis=1)
        chosen = np.flatnonzero(lively)[: max(budget - total, budget // 20) // (2 * len(offsets))]
        if not len(chosen):
            break
        width = (high - low)[chosen, None]
        low = (low[chosen, None] + width * offsets).reshape(-1, len(names))
        high = low + np.repeat(width[:, 0], len(offsets), axis=0) / pieces
        made.append((low, high))
        total += len(low)
    return np.concatenate([box[0] for box in made]), np.concatenate([box[1] for box in made])


def around_witnesses(space: Space, witnesses: Sequence[Mapping[str, float]]) -> dict[str, Array]:
    """Nodes that close in on points at which a search is known to have missed something."""
    offsets = np.geomspace(1e-2, 1e-15, 60 if len(space.free) == 1 else 9)
    nodes = {}
    for axis in space.free:
        centres = np.array([witness[axis.name] for witness in witnesses if axis.name in witness])[:, None]
        if len(centres):
            scale = np.maximum(np.abs(centres), default_focus(axis).scale)
            nodes[axis.name] = (centres + scale * np.concatenate([[0], offsets, -offsets])).ravel()
    return nodes
