"""Variables along which a formula jumps, as with a fixed charge or a price break.

The jumps cut a box into pieces: the places themselves, and the open stretches between them. No descent finds a piece
that is a single point, so searches start in many pieces and stay within each.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from gmx.arrays import DIGITS, EPSILON, Array, Field, first_of_each, on_decimals
from gmx.formula.calculus import derivative, first_jumps, is_affine, switches
from gmx.formula.numeric import Program, to_float
from gmx.formula.tree import Node, call
from gmx.space.axes import Axis, Space
from gmx.space.mesh import build_mesh
from gmx.space.nodes import WITHIN, default_focus, linear_zero

MOST_FACES = 6
CLEAR = 1e-12  # of a place's size: how near a stretch comes to it


def unmoved(points: Array) -> Array:
    return points


class Faces:
    """The zeros of formulas in several variables. Points are moved onto some of them at once, by one axis for each."""

    def __init__(self, switches: Sequence[Node], names: Sequence[str]) -> None:
        self.count = len(switches)
        self._program = Program([part for s in switches for part in (s, *(derivative(s, n) for n in names))], names)
        self._shape = -1, self.count, 1 + len(names)
        self._is_linear = np.array([[is_affine(switch, [name]) for name in names] for switch in switches])
        self._is_flat = np.array([is_affine(switch, names) for switch in switches])

    def _table(self, points: Array) -> Array:
        return self._program.table(points).reshape(self._shape)

    def hold(self, points: Array) -> Array:
        """A row for each point and a column for each face."""
        table = self._table(points)
        return np.abs(table[..., 0]) <= 4 * EPSILON * np.abs(table[..., 1:] * points[:, None]).sum(axis=2)

    def projection(self, members: Iterable[int], point: Array, movable: Array) -> Field:
        """Onto those of these faces that are independent at the point. Each moves an axis in which it is linear; of
        those the one with the least slope, which keeps short decimals short."""
        slopes = np.nan_to_num(self._table(point[None])[0, :, 1:], posinf=0.0, neginf=0.0)
        noise, faces, axes = 1e-9 * np.abs(slopes), list[int](), list[int]()
        for face in members:
            if (is_usable := movable & (np.abs(slopes[face]) > noise[face])).any():
                axis = np.lexsort((np.abs(slopes[face]), ~self._is_linear[face], ~is_usable))[0]
                slopes = slopes - np.outer(slopes[:, axis] / slopes[face, axis], slopes[face])
                faces, axes, movable = [*faces, face], [*axes, axis], movable & (np.arange(len(point)) != axis)
        return partial(self._onto, faces, axes) if faces else unmoved

    def _onto(self, faces: list[int], axes: list[int], points: Array) -> Array:
        moved = np.array(points, ndmin=2)
        is_linear = self._is_linear[faces[0], axes[0]] if len(faces) == 1 else self._is_flat[faces].all()
        for _ in range(2 if is_linear else 25):
            table = np.nan_to_num(self._table(moved)[:, faces], posinf=0.0, neginf=0.0)
            slopes = table[..., 1:][..., axes]
            with np.errstate(all="ignore"):
                rows = np.flatnonzero(np.linalg.det(slopes))
                steps = np.linalg.solve(slopes[rows], table[rows, :, :1])[..., 0]
            moved[rows[:, None], axes] -= np.nan_to_num(steps, posinf=0.0, neginf=0.0)
        return moved.reshape(points.shape)


def shortened(y: Array) -> Array:
    """To a common decimal place, so that sums of the results are exact as decimals."""
    return np.round(y, DIGITS - 3 - int(np.log10(np.abs(y).max() or 1.0)))


@dataclass(frozen=True)
class Brinks:
    """`places` are the jumps that depend on this variable alone, and `known` those of them that have a formula.

    Comparisons in doubles forgive rounding, so a search that presses against a jump ends a few doubles on the wrong
    side. Such a double stands for the jump itself. One that moves with other variables is taken to be a short decimal.
    At a place that has no such form, as with x^2 <= 2, a point just beside it that compares alike is taken.
    """

    axis: Axis
    places: Array
    known: dict[float, Node]
    steps: Program

    @staticmethod
    def of(axis: Axis, steps: Sequence[Node]) -> Brinks:
        own = [switch for switch in switches(steps) if switch.names == {axis.name}]
        known = {to_float(zero): zero for switch in own if (zero := linear_zero(switch, axis.name))}
        found = build_mesh(Space((axis,)), [call("abs", switch) for switch in own]).lines[0].landmarks
        inner = {x: zero for x, zero in known.items() if axis.low < x < axis.high}
        rough = Brinks(axis, found, inner, Program([s for s in steps if s.names == {axis.name}], [axis.name]))
        return replace(rough, places=np.unique(rough.settled(found)))

    @property
    def clearances(self) -> Array:
        return CLEAR * np.where(self.places == 0, min(default_focus(self.axis).scale, 1.0), np.abs(self.places))

    def settled(self, y: Array) -> Array:
        y = on_decimals(y, WITHIN)
        for place in self.known:
            y = np.where(np.abs(y - place) <= WITHIN * np.abs(y), place, y)
        return np.clip(y, self.axis.low, self.axis.high)

    def exact(self, y: float) -> Node:
        y = float(self.settled(np.array(y)))
        return self.known.get(y) or self.axis.as_printed(y) or self.axis.exact(self._clear(y))

    def _clear(self, y: float) -> float:
        if (np.abs(self.places - y) <= WITHIN * abs(y)).any():
            beside = np.clip(y * (1 + np.array([0, -1, 1]) * 3 * WITHIN), self.axis.low, self.axis.high)
            table = self.steps.table(beside[:, None])
            return next((float(x) for x, row in zip(beside[1:], table[1:]) if (row == table[0]).all()), y)
        return y

    def piece(self, y: Array) -> Array:
        """Odd on a place, and even on a stretch."""
        return np.searchsorted(self.places, y) + np.searchsorted(self.places, y, "right")

    def nearest(self, y: Array) -> Array:
        return np.searchsorted((self.places[1:] + self.places[:-1]) / 2, y)


class Pieces:
    """`brinks` has an entry for each axis, by its index, along which the formulas may jump.
    `faces` are the jumps that join several variables."""

    def __init__(self, formulas: Sequence[Node], axes: Sequence[Axis]) -> None:
        steps = first_jumps(formulas)
        self.brinks = {
            index: Brinks.of(axis.hull, steps)
            for index, axis in enumerate(axes)
            if not axis.values and any(axis.name in node.names for node in steps)
        }
        self._cut = {index: brinks for index, brinks in self.brinks.items() if len(brinks.places)}
        names = [axis.name for axis in axes]
        joint = [switch for switch in switches(steps) if len(switch.names) > 1 and switch.names <= set(names)]
        self.faces = Faces(joint[:MOST_FACES], names) if joint else None

    def __bool__(self) -> bool:
        return bool(self._cut or self.faces)

    def pinned(self, points: Array) -> Array:
        """The points again, with most of their coordinates moved onto the nearest place or just beside it."""
        if not self:
            return points[:0]
        points, random = points.copy(), np.random.default_rng(len(points))
        for index, brinks in self._cut.items():
            nearest, side = brinks.nearest(points[:, index]), random.choice([-1, 0, 0, 1, np.nan, np.nan], len(points))
            moved = np.clip(
                brinks.places[nearest] + side * brinks.clearances[nearest], brinks.axis.low, brinks.axis.high
            )
            points[:, index] = np.where(np.isnan(side), points[:, index], moved)
        if (faces := self.faces) is None:
            return points
        every, singles = np.ones(points.shape[1], bool), range(faces.count)
        meetings = [
            group for size in range(2, min(faces.count, len(every)) + 1) for group in combinations(singles, size)
        ]
        found = []
        for groups in ([(face,) for face in singles] + [()] * bool(self._cut), meetings):
            for index, group in enumerate(groups):
                found.append(faces.projection(group, points[0], every)(points[index :: len(groups)]))
        return np.vstack(found)

    def face(self, point: Array, low: Array, high: Array) -> Field:
        """What holds other points on the faces that this one lies on."""
        if self.faces is None:
            return unmoved
        onto = self.faces.projection(np.flatnonzero(self.faces.hold(point[None])[0]), point, low < high)
        return onto if onto is unmoved else lambda points: np.clip(onto(points), low, high)

    def around(self, point: Array) -> Array:
        """The point moved along one axis, onto each place and to either side of it."""
        found = [point[None][:0]]
        for index, brinks in self._cut.items():
            x = (brinks.places + np.outer([0, -1, 1], brinks.clearances)).ravel()
            found.append(np.tile(point, (len(x), 1)))
            found[-1][:, index] = np.clip(x, brinks.axis.low, brinks.axis.high)
        return np.vstack(found)

    def leaders(self, points: Array, values: Array, count: int) -> list[Array]:
        """The lowest point of each piece, for the lowest pieces."""
        if not self:
            return []
        points = points[np.argsort(values, kind="stable")[: np.count_nonzero(values < np.inf)]]
        pieces = [brinks.piece(points[:, index]) for index, brinks in self._cut.items()]
        labels = np.column_stack([*pieces, *([self.faces.hold(points)] if self.faces else [])])
        return list(points[first_of_each(labels)[:count]])

    def box(self, point: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The part of a box that lies in the point's piece."""
        low, high = low.copy(), high.copy()
        for index, brinks in self._cut.items():
            stretch, is_on = divmod(int(brinks.piece(x := point[index])), 2)
            starts = np.append(-np.inf, brinks.places + brinks.clearances)
            ends = np.append(brinks.places - brinks.clearances, np.inf)
            low[index] = x if is_on else min(max(low[index], starts[stretch]), x)
            high[index] = x if is_on else max(min(high[index], ends[stretch]), x)
        return low, high

    def onto_places(self, point: Array) -> Array:
        """With each coordinate that is just beside a place put on it."""
        point = point.copy()
        for index, brinks in self._cut.items():
            nearest = brinks.nearest(point[index])
            if abs(point[index] - brinks.places[nearest]) <= 1e3 * brinks.clearances[nearest]:
                point[index] = brinks.places[nearest]
        return point


NO_JUMPS = Pieces((), ())
