"""Where a design's points may lie, and the search for those of high sensitivity."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Protocol

import numpy as np

from gmx.arrays import Array, Field, largest, on_decimals, product_grid, spread_rows
from gmx.formula.tree import Node
from gmx.solvers.starts import diverse
from gmx.space.axes import Space
from gmx.space.grids import even_nodes
from gmx.space.mesh import Mesh
from gmx.space.nodes import WITHIN
from gmx.space.search import clouds, search
from gmx.space.sweeps import apart, through

SHORTLIST = 4000
CHUNK = 65_536
CLUSTERS = (3e-3, 3e-5, 0.0)  # their sizes, as shares of the support's spread: it may have points at several scales
Formula = Callable[[], Node] | None


class Region(Protocol):
    """`lengths` is each coordinate's extent if points can move along it, and otherwise 0."""

    lengths: Array

    def sample(self, count: int) -> Array: ...

    def highest(
        self,
        field: Field,
        level: float,
        accuracy: float,
        support: tuple[Array, Array],
        thorough: bool,
        formula: Formula = None,
    ) -> tuple[Array, float]:
        """Points above the level, highest first, and a bound on the field; infinite if only a part was searched. The
        field's `formula` lets branch and bound search among waves."""

    def admit(self, points: Array) -> Array | None:
        """The points moved onto the axes' ranges, or None if some then break a condition."""


class Finite:
    """A table of candidates, or a grid whose points are made a chunk at a time. Most searches look only at a
    shortlist: at first a sample, and later what the last full pass found highest."""

    def __init__(
        self,
        size: int,
        rows: Callable[[Array], Array],
        holds: Callable[[Array], Array] | None,
        first: Callable[[int], Array],
    ) -> None:
        self.size, self.rows, self.holds, self.sample = size, rows, holds, first
        self.shortlist = first(SHORTLIST)
        self.lengths = np.zeros(self.shortlist.shape[1])

    @staticmethod
    def of_table(table: Array) -> Finite:
        def first(count: int) -> Array:
            spread = spread_rows(count, len(table))
            return (
                table
                if len(table) <= count
                else table[np.unique([*spread, *table.argmin(axis=0), *table.argmax(axis=0)])]
            )

        return Finite(len(table), table.__getitem__, None, first)

    @staticmethod
    def of_space(space: Space) -> Finite:
        axes = [axis.points() for axis in space.free]

        def rows(index: Array) -> Array:
            points = np.empty((len(axes), len(index)))
            for column, nodes in zip(points[::-1], axes[::-1]):
                index, place = np.divmod(index, len(nodes))
                column[:] = nodes[place]
            return points.T

        def first(count: int) -> Array:
            cells = 2 ** int(math.log2(max(count ** (1 / max(len(axes), 1)) - 1, 1)))
            nodes = [even_nodes(axis, cells) for axis in space.free]
            if space.size <= count or (cells > 1 and not space.tests):
                points = rows(np.arange(int(space.size))) if space.size <= count else product_grid(nodes)
            else:
                points = rows(
                    np.unique(
                        np.random.default_rng(0).integers(int(space.size), size=count * (20 if space.tests else 1))
                    )
                )
            points = points[space.holds(points)]
            return points[:: max(1, len(points) // count)]

        found = Finite(int(space.size), rows, space.holds if space.tests else None, first)
        if not len(found.shortlist):
            found = Finite.of_table(np.vstack(list(found.chunks())))
        return found

    def chunks(self) -> Iterator[Array]:
        for start in range(0, self.size, CHUNK):
            points = self.rows(np.arange(start, min(start + CHUNK, self.size)))
            yield points if self.holds is None else points[self.holds(points)]

    def admit(self, points: Array) -> Array | None:
        return points

    def highest(
        self,
        field: Field,
        level: float,
        accuracy: float,
        support: tuple[Array, Array],
        thorough: bool,
        formula: Formula = None,
    ) -> tuple[Array, float]:
        values = field(self.shortlist)
        ceiling = float(values.max()) if self.size <= SHORTLIST else math.inf
        if ceiling == math.inf and (thorough or values.max() <= level + 10 * accuracy):
            found, heights, share = [], [], max(SHORTLIST * CHUNK // self.size, CHUNK // 100)
            for points in filter(len, self.chunks()):
                on_chunk = field(points)
                rows = np.argpartition(on_chunk, -share)[-share:] if len(points) > share else slice(None)
                found.append(points[rows])
                heights.append(on_chunk[rows])
            near = largest(values, SHORTLIST // 2)
            self.shortlist, values = (
                np.vstack([self.shortlist[near], *found]),
                np.concatenate([values[near], *heights]),
            )
            ceiling = float(values.max())
        above = np.flatnonzero(values > level)
        above = (
            above
            if len(above) <= 2000
            else np.union1d(above[largest(values[above], 700)], above[:: len(above) // 1300])
        )
        return self.shortlist[above[np.argsort(-values[above], kind="stable")]], ceiling


class Continuous:
    def __init__(self, space: Space, mesh_for: Callable[[bool], Mesh], most: int) -> None:
        self.space, self.mesh_for, self.most = space, cache(mesh_for), most
        self.lengths = np.array([min(axis.high - axis.low, 1e300) * axis.continuous for axis in space.free])

    def sample(self, count: int) -> Array:
        points = self.mesh_for(False).points
        levels = [even_nodes(axis, 2) for axis in self.space.free]
        coarse = (
            product_grid(levels)
            if math.prod(map(len, levels)) <= count and (self.lengths < 1e300).all()
            else points[:0]
        )
        if count >= 1000 and (sweeps := self.mesh_for(False).sweeps):  # information may lie only close to a corner
            coarse = np.vstack([coarse, through(np.array([self.space.low, self.space.high]), sweeps)[::2]])
        spread = np.unique(np.random.default_rng(0).integers(max(len(points), 1), size=max(count - len(coarse), 1)))
        return (
            points
            if len(points) <= count
            else np.unique(np.vstack([coarse[self.space.holds(coarse)], points[spread]]), axis=0)
        )

    def admit(self, points: Array) -> Array | None:
        points = self.space.snap(points)
        return points if self.space.holds(points).all() else None

    def highest(
        self,
        field: Field,
        level: float,
        accuracy: float,
        support: tuple[Array, Array],
        thorough: bool,
        formula: Formula = None,
    ) -> tuple[Array, float]:
        mesh = self.mesh_for(thorough)
        starts = None
        if mesh.sweeps:
            starts = apart(*support, mesh.sweeps, 2 * self.most)
        elif thorough or len(mesh.lines) > 3 or not mesh.lines:  # one from each cluster, lest it crowd out another
            spread = support[1] @ np.abs(support[0] - support[1] @ support[0])
            leaders = (diverse(support[0], -support[1], self.most, share * spread) for share in CLUSTERS)
            starts = np.unique(np.vstack(list(leaders)), axis=0)
        peaks = search(
            field, mesh, None, accuracy, level, self.most * (3 if thorough else 1), starts, thorough, formula
        )
        rising = peaks.points[peaks.values > level]
        rising = apart(rising, peaks.values[peaks.values > level], mesh.sweeps, len(rising)) if mesh.sweeps else rising
        if len(self.lengths) <= 3 and len(rising) * 3 ** len(self.lengths) <= 150 and peaks.ceiling < 1.05 * level:
            rising = np.vstack(
                [
                    rising,
                    clouds(
                        mesh,
                        *support,
                        rising,
                        np.minimum(self.lengths, 3 * np.abs(rising) + 0.05 * self.lengths.clip(max=1e3)) / 4 + 1e-300,
                    ),
                ]
            )
        if any(len(line.landmarks) for line in mesh.lines):  # a climb ends a few doubles short of a jump
            settled = self.space.snap(on_decimals(rising, WITHIN))
            rising = np.where(self.space.holds(settled)[:, None], settled, rising)
        return rising, peaks.ceiling
