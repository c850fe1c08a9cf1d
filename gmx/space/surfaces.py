"""The curves and surfaces on which a formula in several variables kinks or jumps. Peaks tend to sit on them."""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np

from gmx.arrays import EPSILON, Array, product_grid
from gmx.formula.calculus import derivative, is_affine
from gmx.formula.numeric import Program
from gmx.formula.tree import Node
from gmx.space.axes import Space

MOST_GROUPS = 60


class Surfaces:
    def __init__(self, space: Space, switches: Sequence[Node], scales: Array) -> None:
        names = space.free_names
        self.space, self.switches, self.scales, self.count = space, switches, scales, len(switches)
        self.heights = Program(switches, names)
        self._with_slopes = [Program([s, *(derivative(s, name) for name in names)], names) for s in switches]
        self._flat = [is_affine(switch, names) for switch in switches]
        self._movable = np.array([axis.continuous for axis in space.free])

    def groups(self, members: Sequence[int]) -> Iterator[tuple[int, ...]]:
        """Single surfaces, then the edges and corners where two or three meet."""
        sizes = range(1, min(int(self._movable.sum()), 3) + 1)
        return (group for size in sizes for group in islice(combinations(members, size), MOST_GROUPS))

    def project(self, group: tuple[int, ...], points: Array, steps: Array, rounds: int) -> Array:
        """Move points onto the group's surfaces by Gauss-Newton. Each gives a point on them and on every side."""
        metric = steps * self._movable
        for _ in range(3 if all(self._flat[member] for member in group) else rounds):
            table = np.stack([self._with_slopes[member].table(points) for member in group], axis=1)
            table = np.nan_to_num(table, nan=0.0, posinf=0.0, neginf=0.0).clip(-1e100, 1e100)
            slopes = table[:, :, 1:] * metric[:, None]
            lengths = np.hypot.reduce(slopes, axis=2) + 1e-300  # squares would underflow
            slopes = slopes / lengths[:, :, None]
            if len(group) > 1:
                slopes = np.linalg.solve(slopes @ slopes.transpose(0, 2, 1) + 1e-14 * np.eye(len(group)), slopes)
            inverse = slopes * metric[:, None] / np.maximum(lengths, 1e-150)[:, :, None]
            moved = points - np.einsum("nk,nkd->nd", table[:, :, 0], inverse)
            previous, points = points, np.clip(moved, self.space.low, self.space.high)
            metric = np.where(points == moved, metric, 0.0)
            if (np.abs(points - previous) <= 4 * EPSILON * (np.abs(points) + self.scales)).all():
                break
        size = np.abs(points / self.scales).max(axis=1, keepdims=True)
        blur = np.abs(points) + self.scales * np.where(size > 1e-15, np.minimum(100 * size, 1), 1)
        nudge = 64 * EPSILON * np.einsum("nkd,nd->nk", np.abs(table[:, :, 1:]), blur)
        sides = np.vstack([np.zeros(len(group)), product_grid([np.array([-1.0, 1.0])] * len(group))])
        offsets = np.einsum("sk,nk,nkd->nsd", sides, nudge, inverse)
        found = np.nan_to_num(points[:, None] + offsets)
        found[np.abs(found) < 1e-60 * self.scales] = 0.0  # a product of such traces would underflow to a false pole
        return np.clip(found, self.space.low, self.space.high)

    def onto(self, group: tuple[int, ...], points: Array, steps: Array) -> Array:
        """`project`, for a row of points with each row of steps."""
        count, size, dimension = points.shape
        spans = np.repeat(steps, size, axis=0)
        return self.project(group, points.reshape(-1, dimension), spans, 7).reshape(count, -1, dimension)

    def near(self, stencils: Array, steps: Array) -> Iterator[tuple[tuple[int, ...], Array, Array, Array]]:
        """For each group that passes through some stencils: their indices, whether each meets just one surface, and
        their points moved onto the group."""
        count, size, dimension = stencils.shape
        heights = self.heights.table(stencils.reshape(-1, dimension)).reshape(count, size, -1)
        crossed = (np.fmin.reduce(heights, axis=1) <= 0) & (np.fmax.reduce(heights, axis=1) >= 0)
        patterns = {tuple(np.flatnonzero(row).tolist()) for row in crossed}
        for group in sorted({group for pattern in patterns for group in self.groups(pattern)}):
            rows = np.flatnonzero(crossed[:, group].all(axis=1))
            starts = stencils[rows] if len(group) < dimension else stencils[rows, :1]
            is_lone = (crossed[rows].sum(axis=1) == 1) & (dimension > 1)
            yield group, rows, is_lone, self.onto(group, starts, steps[rows])
