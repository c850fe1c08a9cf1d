"""Variables along which a formula jumps, as with a fixed charge or a price break.

The jumps cut a box into pieces: the places themselves, and the open stretches between them. No descent finds a piece
that is a single point, so searches start in many pieces and stay within each.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gmx.arrays import EPSILON, Array, Field, first_of_each
from gmx.formula.calculus import derivative, first_jumps, is_affine, switches
from gmx.formula.numeric import Program, to_float
from gmx.formula.tree import Node, call, number
from gmx.space.axes import Axis, Space
from gmx.space.mesh import build_mesh
from gmx.space.nodes import default_focus, linear_zero

DIGITS, MOST_FACES = 12, 6
WITHIN = 24 * EPSILON
CLEAR = 1e-12  # of a place's size: how near a stretch comes to it


def unmoved(points: Array) -> Array:
    return points


class Face:
    """The zeros of a formula in several variables. Points are moved onto it along one axis."""

    def __init__(self, switch: Node, names: Sequence[str]) -> None:
        self.involves = np.array([name in switch.names for name in names])
        self._program = Program([switch, *(derivative(switch, name) for name in names)], names)
        self._is_linear = np.array([is_affine(switch, [name]) for name in names])

    def holds(self, points: Array) -> Array:
        table = self._program.table(points)
        return np.abs(table[:, 0]) <= 4 * EPSILON * np.abs(table[:, 1:] * points).sum(axis=1)

    def axis(self, point: Array, movable: Array) -> int:
        """One in which the formula is linear; of those that with the least slope, which keeps short decimals short."""
        slopes = np.nan_to_num(np.abs(self._program.table(point[None])[0, 1:]))
        return int(np.lexsort((slopes, ~self._is_linear, slopes == 0, ~(movable & self.involves)))[0])

    def onto(self, points: Array, index: int) -> Array:
        moved = np.array(points, ndmin=2)
        for _ in range(2 if self._is_linear[index] else 25):
            table = self._program.table(moved)
            moved[:, index] -= np.nan_to_num(table[:, 0] / table[:, 1 + index], posinf=0.0, neginf=0.0)
        return moved.reshape(points.shape)


def shortened(y: Array) -> Array:
    """To a common decimal place, so that sums of the results are exact as decimals."""
    return np.round(y, DIGITS - 3 - int(np.log10(np.abs(y).max() or 1.0)))


def _on_decimals(y: Array) -> Array:
    unit = 10.0 ** np.clip(DIGITS - 1 - np.floor(np.log10(np.abs(y) + 1e-300)), 0, 22)
    short = np.rint(y * unit) / unit
    return np.where(np.abs(y - short) <= WITHIN * np.abs(y), short, y)


@dataclass(frozen=True)
class Brinks:
    """`places` are the jumps that depend on this variable alone, and `known` those of them that have a formula.

    Comparisons in doubles forgive rounding, so a search that presses against a jump ends a few doubles on the wrong
    side. Such a double stands for the jump itself. One that moves with other variables is taken to be a short decimal.
    """

    axis: Axis
    places: Array
    known: dict[float, Node]

    @staticmethod
    def of(axis: Axis, steps: Sequence[Node]) -> Brinks:
        own = [switch for switch in switches(steps) if switch.names == {axis.name}]
        known = {to_float(zero): zero for switch in own if (zero := linear_zero(switch, axis.name))}
        found = build_mesh(Space((axis,)), [call("abs", switch) for switch in own]).lines[0].landmarks
        rough = Brinks(axis, found, {x: zero for x, zero in known.items() if axis.low < x < axis.high})
        return Brinks(axis, np.unique(rough.settled(found)), rough.known)

    @property
    def clearances(self) -> Array:
        return CLEAR * np.where(self.places == 0, min(default_focus(self.axis).scale, 1.0), np.abs(self.places))

    def settled(self, y: Array) -> Array:
        y = _on_decimals(y)
        for place in self.known:
            y = np.where(np.abs(y - place) <= WITHIN * np.abs(y), place, y)
        return np.clip(y, self.axis.low, self.axis.high)

    def exact(self, y: float) -> Node:
        y = float(self.settled(np.array(y)))
        is_short = self.axis.low < y < self.axis.high and float(text := f"{y:.{DIGITS}g}") == y
        return self.known.get(y) or (number(Fraction(text)) if is_short else self.axis.exact(y))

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
        self.faces = [Face(switch, names) for switch in joint[:MOST_FACES]]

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
        for index, face in enumerate(self.faces):
            rows = slice(index, None, len(self.faces) + bool(self._cut))
            points[rows] = face.onto(points[rows], face.axis(points[0], face.involves))
        return points

    def face(self, point: Array, low: Array, high: Array) -> Field:
        """What holds other points on the face that this one lies on, if there is one."""
        face = next((f for f in self.faces if f.holds(point[None])[0] and (f.involves & (low < high)).any()), None)
        if face is None:
            return unmoved
        index = face.axis(point, low < high)
        return lambda points: np.clip(face.onto(points, index), low, high)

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
        labels = np.column_stack([*pieces, *(face.holds(points) for face in self.faces)])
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
