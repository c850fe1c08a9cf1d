"""A mesh: the points of a space at which a global search looks first."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gmx.arrays import EPSILON, Array, product_grid, spread_out
from gmx.formula.calculus import switches
from gmx.formula.intervals import enclose_all
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node, walk
from gmx.space import nodes as placing
from gmx.space.axes import Axis, Space
from gmx.space.foci import COVERED_ALONE, foci_of
from gmx.space.guards import zero_set
from gmx.space.nodes import Focus
from gmx.space.reach import check_reach
from gmx.space.ridges import ridge_seeds
from gmx.space.seeds import LEVELS, feature_seeds, lattice_seeds, surface_seeds, turning_seeds
from gmx.space.surfaces import Surfaces
from gmx.space.sweeps import local_steps, through

NODES_PER_AXIS = {1: 161, 2: 37, 3: 15, 4: 9, 5: 5, 6: 5, 7: 3, 8: 3, 9: 3, 10: 3}
FINER = {1: 9.3, 2: 3.3, 3: 2.1, 4: 1.5, 5: 1.8}
LISTED_WHOLE = 20_000  # a finite space up to this size is its own mesh, unless the caller allows more


@dataclass(frozen=True)
class Line:
    """One axis of the product grid. Landmarks cut it into pieces; a peak is sought within each piece."""

    nodes: Array
    landmarks: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def piece(self) -> Array:
        return np.searchsorted(self.landmarks, self.nodes) + np.searchsorted(self.landmarks, self.nodes, "right")

    @cached_property
    def joined(self) -> Array:
        """For each gap between nodes, whether it lies within a piece."""
        return np.diff(self.piece) == 0

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        index = np.arange(len(self.nodes))
        return index - np.append(False, self.joined), index + np.append(self.joined, False)

    @cached_property
    def piece_ends(self) -> tuple[Array, Array]:
        first, last = (np.searchsorted(self.piece, self.piece, side) for side in ("left", "right"))
        return self.nodes[first], self.nodes[last - 1]

    @cached_property
    def reach(self) -> Array:
        """The distance from each node to its farther neighbour; in a far tail, not so long as to leave the tail."""
        nodes, count = self.nodes, len(self.nodes)
        gaps = np.maximum(nodes - nodes[self.neighbours[0]], nodes[self.neighbours[1]] - nodes)
        return np.minimum(
            gaps, np.maximum(np.abs(nodes - nodes[count // 2]) / 3.3, nodes[3 * count // 4] - nodes[count // 4])
        )


@dataclass(frozen=True)
class Mesh:
    """A product grid, then `seeds` off that grid with a step each. An `exhaustive` mesh is the whole space.

    In many dimensions the grid is too coarse for a curved formula, so `sweeps` holds close nodes for each axis.
    A fine mesh `is_wavy` where a formula may have more crests than it can follow.
    """

    space: Space
    lines: tuple[Line, ...]
    seeds: Array
    seed_steps: Array
    exhaustive: bool = False
    surfaces: Surfaces | None = None
    sweeps: tuple[Array, ...] = ()
    is_wavy: bool = False

    @staticmethod
    def of_points(space: Space, points: Array) -> Mesh:
        return Mesh(space, (), points, 0 * points, exhaustive=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(line.nodes) for line in self.lines)

    @property
    def grid_size(self) -> int:
        return math.prod(self.shape) if self.lines else 0

    @cached_property
    def extent(self) -> Array:
        """The first, the middle and the last node of each line, in three rows."""
        return np.array([line.nodes[[0, (len(line.nodes) - 1) // 2, -1]] for line in self.lines]).T

    @cached_property
    def _all(self) -> tuple[Array, Array | None]:
        points = product_grid([line.nodes for line in self.lines]) if self.lines else self.seeds
        if self.lines and len(self.seeds):
            points = np.vstack([points, self.seeds])
        if not self.space.tests:
            return points, None
        inside = self.space.holds(points)
        return points[inside], inside

    @property
    def points(self) -> Array:
        """The points that meet the space's conditions."""
        return self._all[0]

    def refined(self, wanted: Mapping[str, Array]) -> Mesh:
        """With those of the wanted nodes that lie much closer together than its own."""
        lines = list(self.lines)
        for index, (axis, line) in enumerate(zip(self.space.free, self.lines)):
            if len(nodes := wanted.get(axis.name, line.nodes[:0])) > 1 and not axis.values:
                gaps = np.diff(line.nodes)[np.clip(np.searchsorted(line.nodes, nodes) - 1, 0, len(line.nodes) - 2)]
                is_new = (gaps > 1.5 * np.gradient(nodes)) & (nodes > axis.low) & (nodes < axis.high)
                if len(fresh := np.setdiff1d(axis.snap(nodes[is_new]), line.nodes)):
                    lines[index] = Line(np.union1d(line.nodes, fresh), line.landmarks)
        return self if all(map(operator.is_, lines, self.lines)) else replace(self, lines=tuple(lines))

    def cells(self, points: Array) -> tuple[Array, Array, Array]:
        """For each point: the local step of the grid, and the box of the piece that holds it."""
        columns = []
        for x, line in zip(points.T, self.lines):
            index = np.minimum(np.searchsorted(line.nodes, x), len(line.nodes) - 1)
            columns.append((line.reach[index], np.minimum(line.piece_ends[0][index], x), line.piece_ends[1][index]))
        steps, low, high = np.array(columns).transpose(1, 2, 0)
        return steps, low, np.maximum(high, points)

    def onto_landmarks(self, points: Array, reach: Array) -> Array:
        """Each continuous coordinate moved to its nearest landmark, if that is within its `reach`."""
        moved = points.copy()
        for x, within, line, axis in zip(moved.T, reach.T, self.lines, self.space.free):
            if len(line.landmarks) and axis.continuous:
                nearest = line.landmarks[np.abs(x[:, None] - line.landmarks).argmin(axis=1)]
                x[:] = np.where(np.abs(nearest - x) <= within, nearest, x)
        return moved

    def gather(self, on_grid: Array, on_seeds: Array) -> Array:
        """Values on the whole grid and on all seeds, as values at `points`."""
        values, inside = np.append(on_grid, on_seeds) if len(on_seeds) else on_grid, self._all[1]
        return values if inside is None else values[inside]

    def spread(self, values: Array) -> Array:
        """Values at `points` as values on the whole grid and all seeds, with -inf outside the space."""
        inside = self._all[1]
        if inside is None:
            return values
        everywhere = np.full(len(inside), -np.inf)
        everywhere[inside] = values
        return everywhere


def build_mesh(
    space: Space,
    formulas: Sequence[Node] = (),
    focus: Mapping[str, Focus] | None = None,
    fine: bool = False,
    extra: Mapping[str, Array] | None = None,
    listed_whole: int = LISTED_WHOLE,
    density: float = 1.0,
) -> Mesh:
    """A mesh that follows the kinks, jumps and narrow features of the formulas. `extra` adds nodes to axes."""
    dimension = len(space.free)
    nowhere = np.empty((0, dimension))
    if dimension == 0:
        return Mesh.of_points(space, np.empty((1, 0)))
    if space.size <= listed_whole * (50 if fine and listed_whole == LISTED_WHOLE else 1):
        return Mesh(space, tuple(Line(axis.points()) for axis in space.free), nowhere, nowhere, exhaustive=True)
    roots = [*map(space.reduce, formulas), *space.tests]
    all_switches = switches(roots)
    parts = placing.lively_parts([*roots, *all_switches])
    count = int(NODES_PER_AXIS.get(dimension, 2) * density * (FINER.get(dimension, 1) if fine else 1))
    foci = [focus[name] for name in space.free_names] if focus else foci_of(space, formulas)
    if dimension == 1 and not focus:
        extra = _beside_habit(space.free[0], foci[0], count, extra or {})
    lines = tuple(
        _line(axis, at, count, dimension, all_switches, parts, (extra or {}).get(axis.name))
        for axis, at in zip(space.free, foci)
    )
    if fine:
        count = {1: LEVELS, 2: 60, 3: 15}.get(dimension, 0)
        lines = tuple(_with_levels(*each, all_switches, count) for each in zip(lines, space.free, foci))
        check_reach(space, roots, [line.nodes for line in lines])
    mesh = Mesh(space, lines, nowhere, nowhere)
    lines = tuple(_with_depths(line, axis, space) for line, axis in zip(lines, space.free)) if space.deep else lines
    is_wavy = fine and dimension <= 3 and _most_waves(space, walk(roots)) > (300 if dimension == 1 else 4)
    if dimension == 1:
        return Mesh(space, lines, nowhere, nowhere, is_wavy=is_wavy)
    curved = list({zero_set(s): s for s in reversed(all_switches) if len(s.names) > 1}.values())[::-1][:40]
    surfaces = Surfaces(space, curved, np.array([at.scale for at in foci])) if curved else None
    joint = [part for part in parts if len(part.names) > 1]
    found = [feature_seeds(mesh, joint, foci), *ridge_seeds(space, joint)]
    found += turning_seeds(mesh, joint) if fine and dimension <= 3 and len(mesh.points) else []
    found += surface_seeds(mesh, surfaces, 1500 if fine else 250) if surfaces else []
    found += lattice_seeds(mesh, surfaces, foci) if surfaces and fine and dimension <= 3 else []
    if dimension > 3:
        scattered = space.low + (space.high - space.low) * spread_out(20_000 if fine else 3_000, dimension)
        found.append((space.snap(scattered), np.broadcast_to((space.high - space.low) / 8, scattered.shape)))
    sweeps = _sweeps(space, foci, all_switches, parts, fine) if dimension > 3 and (parts or all_switches) else ()
    for corner in (space.low, space.high) if sweeps else ():
        found.append((star := through(corner[None], sweeps), local_steps(star, sweeps)))
    seeds, first = np.unique(np.vstack([points for points, _ in found]), axis=0, return_index=True)
    if mesh.grid_size > 3_000_000:
        lines = ()
    steps = np.vstack([steps for _, steps in found])[first]
    return Mesh(space, lines, seeds, steps, surfaces=surfaces, sweeps=sweeps, is_wavy=is_wavy)


def _beside_habit(axis: Axis, focus: Focus, count: int, extra: Mapping[str, Array]) -> Mapping[str, Array]:
    """A sharp step can set the scale while a polynomial acts in the units as written. One line has room for both."""
    habit = placing.default_focus(axis)
    if 1 / COVERED_ALONE < focus.scale / habit.scale < COVERED_ALONE:
        return extra
    return {axis.name: np.append(extra.get(axis.name, ()), placing.base_nodes(axis, habit, count, True))}


def _most_waves(space: Space, parts: Sequence[Node]) -> float:
    phases = [
        part.args[0] for part in parts if part.op in ("sin", "cos", "tan") and part.names <= set(space.free_names)
    ]
    ranges = enclose_all(phases, space.ranges)
    return max((float(ranges[phase][1] - ranges[phase][0]) / (2 * math.pi) for phase in phases), default=0.0)


def _sweeps(
    space: Space, foci: Sequence[Focus], all_switches: Sequence[Node], parts: Sequence[Node], fine: bool
) -> tuple[Array, ...]:
    found = []
    for axis, at in zip(space.free, foci):
        nodes = _line(axis, at, 81 if fine else 21, 1, all_switches, parts, None).nodes
        nodes = nodes[np.append(True, np.diff(nodes) > 1e-10 * at.scale)]
        found.append(np.union1d(nodes[:: 1 + len(nodes) // (400 if fine else 200)], axis.high))
    return tuple(found)


def _line(
    axis: Axis,
    focus: Focus,
    count: int,
    dimension: int,
    all_switches: Sequence[Node],
    parts: Sequence[Node],
    extra: Array | None,
) -> Line:
    if axis.values or axis.size <= 3 * count:
        return Line(axis.points(), axis.points())
    alone = dimension == 1
    nodes = placing.base_nodes(axis, focus, count, alone) if dimension <= 3 else np.linspace(axis.low, axis.high, count)
    nodes = placing.distinct(axis, nodes if extra is None else np.concatenate([nodes, extra]))
    budget = {1: 8000, 2: 160, 3: 40}.get(dimension, 0)
    if budget and (own_parts := [part for part in parts if part.names == {axis.name}]):
        order = np.argsort(np.abs(nodes[:-1] - focus.centre), kind="stable")
        low, high = placing.resolve(own_parts, [axis.name], nodes[order, None], nodes[order + 1, None], budget)
        turns = placing.around_turns(own_parts, axis.name, nodes, 18 if alone else 3)
        nodes = placing.distinct(axis, np.concatenate([nodes, _thinned(low[:, 0], high[:, 0], budget), turns]))
    landmarks = np.empty(0)
    for switch in all_switches:
        if switch.names == {axis.name}:
            found = placing.zeros(switch, axis.name, nodes)
            found = found[(found >= axis.low) & (found <= axis.high)]
            found = found[np.argsort(np.abs(found - focus.centre))[: max(budget // 4, 2)]]
            if switch.jumps:  # bisection finds a known jump again, a few doubles away
                found = found[~np.isclose(found[:, None], landmarks, 8 * EPSILON, 0).any(axis=1)]
            landmarks = np.union1d(landmarks, axis.snap(found))
            nodes = _with_landmarks(axis, nodes, landmarks, focus.scale, graded=alone and len(landmarks) <= 12)
    return Line(nodes, landmarks)


def _with_levels(line: Line, axis: Axis, focus: Focus, all_switches: Sequence[Node], count: int) -> Line:
    """A periodic event may hold at only a few whole values. So all are listed near the focus, ends and thresholds."""
    own = [switch for switch in all_switches if switch.names == {axis.name}]
    if not (axis.step and any(node.op in ("sin", "cos", "tan") for node in walk(own))):
        return line
    marks = [to_float(zero) for switch in own if (zero := placing.linear_zero(switch, axis.name))]
    marks = [x for x in (focus.centre, axis.low, axis.high, *marks[:8]) if math.isfinite(x)]
    levels = np.add.outer(marks, axis.spacing * np.arange(-count, count))
    return Line(np.union1d(line.nodes, axis.snap(levels)), line.landmarks)


def _with_depths(line: Line, axis: Axis, space: Space) -> Line:
    """Each code is a piece of its own, so that no climb leaves it."""
    codes = np.concatenate([np.empty(0), *(end.codes for end in space.deep if end.name == axis.name)])
    return Line(np.union1d(line.nodes, codes), np.union1d(line.landmarks, codes))


def _thinned(low: Array, high: Array, budget: int) -> Array:
    """The boxes' corners; if they are too many, those of the smallest boxes."""
    return low[np.argsort(high - low, kind="stable")[:budget]]


def _with_landmarks(axis: Axis, nodes: Array, landmarks: Array, scale: float, graded: bool) -> Array:
    around = placing.beside(axis, landmarks, scale)
    if graded:
        offsets = scale * np.geomspace(0.1, 1e-9, 25)
        nodes = np.concatenate([nodes, (landmarks[:, None] + np.concatenate([offsets, -offsets])).ravel()])
    nodes = placing.distinct(axis, nodes)
    if len(landmarks) and not axis.step:
        left, _, right = np.split(around, 3)
        crowded = np.searchsorted(left, nodes, "right") > np.searchsorted(right, nodes)
        nodes = nodes[
            ~crowded | np.isin(np.abs(nodes), scale * placing.BESIDE_ZERO) | (nodes == axis.low) | (nodes == axis.high)
        ]
    is_sliver = np.searchsorted(nodes, landmarks[1:]) <= np.searchsorted(nodes, landmarks[:-1], "right")
    between = (landmarks[1:] + landmarks[:-1])[is_sliver] / 2
    return np.union1d(nodes, axis.snap(np.append(around, between)))
