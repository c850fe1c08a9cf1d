"""Points off a mesh's grid, for features that join several variables. Each comes with a step to climb by."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gmx.arrays import Array, product_grid, spread_out
from gmx.formula.numeric import Program
from gmx.formula.tree import Node
from gmx.space import nodes as placing
from gmx.space.axes import Space
from gmx.space.climbing import climb
from gmx.space.nodes import Focus
from gmx.space.refine import Peaks
from gmx.space.surfaces import Surfaces

if TYPE_CHECKING:
    from gmx.space.mesh import Mesh

LEVELS = 3000  # of a whole variable, on each side of its focus


def feature_seeds(mesh: Mesh, parts: Sequence[Node], foci: Sequence[Focus]) -> tuple[Array, Array]:
    """The centres of the small boxes that narrow features in several variables call for."""
    dimension = len(mesh.lines)
    if not parts or dimension > 3:
        return np.empty((0, dimension)), np.empty((0, dimension))
    cuts = [
        line.nodes[np.unique(np.linspace(0, len(line.nodes) - 1, 40 // dimension).astype(int))] for line in mesh.lines
    ]
    low, high = product_grid([cut[:-1] for cut in cuts]), product_grid([cut[1:] for cut in cuts])
    centre, scale = np.array(foci).T
    order = np.argsort(np.abs(((low + high) / 2 - centre) / scale).max(axis=1), kind="stable")
    low, high = placing.resolve(parts, mesh.space.free_names, low[order], high[order], 6000)
    return mesh.space.snap((low + high) / 2), high - low


def turning_seeds(mesh: Mesh, parts: Sequence[Node]) -> list[tuple[Array, Array]]:
    space, found = mesh.space, []
    for argument in placing.tangled_arguments(parts):
        program = Program([argument], space.free_names)
        values = program(mesh.points)
        for sign in (1, -1):
            row = [np.fmax(sign * values, -np.inf).argmax()]
            start = Peaks(mesh.points[row], sign * values[row], np.zeros(1))
            steps, *box = mesh.cells(start.points)

            def height(points: Array, sign: int = sign, program: Program = program) -> Array:
                return np.fmax(sign * program(points), -np.inf)

            if np.isfinite(start.values[0]):
                found.append((climb(height, space, start, steps, (box[0], box[1]), None, 0.0, -np.inf).points, steps))
    return found


def lattice_seeds(mesh: Mesh, surfaces: Surfaces, foci: Sequence[Focus]) -> list[tuple[Array, Array]]:
    """An event may hold at only a few values of a whole variable. So for each value near the focus or an end, the
    other variables are moved onto each surface, or to the whole values on both sides of it."""
    space, found, centre = mesh.space, [], np.array([at.centre for at in foci])
    spacing = np.array([axis.spacing for axis in space.free])
    anywhere = Surfaces(Space(tuple(axis.hull for axis in space.free)), surfaces.switches, surfaces.scales)
    for index, axis in enumerate(space.free):
        if axis.step and (len(mesh.lines[index].nodes) < axis.size or np.count_nonzero(spacing) > 1):
            marks = [x for x in (centre[index], axis.low, axis.high) if np.isfinite(x)]
            levels = np.unique(axis.snap(np.add.outer(marks, axis.spacing * np.arange(-LEVELS, LEVELS))))
            along = np.arange(len(centre)) == index
            points = np.where(along, levels[:, None], np.clip(centre + 0.1 * surfaces.scales, space.low, space.high))
            for member in range(min(surfaces.count, 6)):
                moved = anywhere.project((member,), points, np.where(along, 0.0, 0 * points + surfaces.scales), 30)
                beside = moved.reshape(-1, len(centre)) + np.outer([-0.6, 0, 0.6], spacing * ~along)[:, None]
                moved = np.unique(space.snap(np.vstack([*beside])), axis=0)
                found.append((moved, mesh.cells(moved)[0]))
    return found


def surface_seeds(mesh: Mesh, surfaces: Surfaces, count: int) -> list[tuple[Array, Array]]:
    found = []
    for group in surfaces.groups(range(surfaces.count)):
        index = (spread_out(count // len(group) ** 2, len(mesh.lines)) * mesh.shape).astype(int).T
        points = np.column_stack([line.nodes[rows] for line, rows in zip(mesh.lines, index)])
        moved = surfaces.project(group, points, np.broadcast_to(surfaces.scales, points.shape), 50)
        moved = moved.reshape(-1, len(mesh.lines))
        gaps = [np.gradient(line.nodes) if len(line.nodes) > 1 else line.reach for line in mesh.lines]
        steps = [
            np.interp(x, line.nodes, np.maximum(gap, line.reach)) for x, line, gap in zip(moved.T, mesh.lines, gaps)
        ]
        found.append((moved, np.column_stack(steps)))
    return found
