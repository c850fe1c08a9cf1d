"""Ridges: where the predictor inside a sigmoid is near 0. In a wide box one is too narrow for any grid."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from gmx.arrays import Array, product_grid
from gmx.formula.calculus import derivative
from gmx.formula.tree import Node
from gmx.space.axes import Space
from gmx.space.surfaces import Surfaces

SIGMOID = ("cosh", "logistic", "norm_cdf", "erf", "tanh", "exp")
MOST_PREDICTORS, MOST_CORNERS = 3, 600
LEVELS = (-1.3, 0.0, 1.3)


def predictors(parts: Sequence[Node]) -> list[Node]:
    """The arguments of sigmoids that join several variables."""
    found = [part.args[0] for part in parts if part.op in SIGMOID and len(part.names) > 1]
    return list(dict.fromkeys(found))[:MOST_PREDICTORS]


def onto_level(space: Space, height: Node, points: Array, index: int) -> Array:
    """The points moved along one axis toward a zero of `height`, whether or not that axis is continuous."""
    anywhere = Space(tuple(axis.hull for axis in space.free))
    along = np.broadcast_to(np.arange(len(space.free)) == index, points.shape) * 1.0
    surface = Surfaces(anywhere, [height], np.ones(len(space.free)))
    for _ in range(2):  # far out, the first pass leaves a share of the distance
        points = surface.project((0,), points, along, 30)[:, 0]
    return space.snap(points)


def corners(levels: Sequence[Array]) -> Array:
    """All combinations, or some of very many."""
    sizes = [len(each) for each in levels]
    if np.prod(sizes, dtype=float) <= MOST_CORNERS:
        return product_grid(list(levels))
    rows = np.random.default_rng(0).integers(sizes, size=(MOST_CORNERS, len(sizes)))
    return np.column_stack([each[column] for each, column in zip(levels, rows.T)])


def ridge_seeds(space: Space, parts: Sequence[Node]) -> list[tuple[Array, Array]]:
    """Where each ridge meets the edges of a box, with steps as short as the ridge is narrow."""
    found = []
    for predictor in predictors(parts) if space.bounded else ():
        starts = corners([a.points() if a.size <= 3 else np.array([a.low, a.high]) for a in space.free])
        slopes = space.program([derivative(predictor, name) for name in space.free_names])
        for level, (index, axis) in product(LEVELS, enumerate(space.free)):
            points = np.unique(onto_level(space, predictor - level, starts, index), axis=0)
            if axis.step:  # the nearest whole values lie off the ridge, but another axis can make that up
                moves = np.outer(np.arange(-2, 3), axis.spacing * (np.arange(len(space.free)) == index))
                beside = space.snap(np.vstack([*points[:, None] + moves]))
                others = (other for other, each in enumerate(space.free) if each.continuous)
                points = np.vstack([beside, *(onto_level(space, predictor - level, beside, i) for i in others)])
            steps = np.fmin(0.5 / np.abs(slopes.table(points)).clip(1e-300), (space.high - space.low) / 8)
            found.append((points, steps))
    return found
