"""Descents that need no slopes, many at once: each keeps a cloud of trials, and reshapes it after its best ones. That
is covariance adaptation, which follows a crease as well as a smooth valley."""

import numpy as np

from gmx.arrays import Array, Field

GENERATIONS = 150


def evolved(
    field: Field, admitted: Field, points: Array, values: Array, radii: Array, accuracy: float
) -> tuple[Array, Array]:
    """The lowest point from each start, and its value. A coordinate whose radius is 0 stays where it is. A descent
    ends when its better trials agree, or when it cannot catch up with the best."""
    points, values, random = points.copy(), values.copy(), np.random.default_rng(0)
    size, count = points.shape[1], 16 + 8 * int(np.count_nonzero(radii.any(axis=0)))
    shapes, live = np.tile(np.eye(size), (len(points), 1, 1)), np.arange(len(points))
    ranks = np.log(count // 4 + 0.5) - np.log(np.arange(1.0, count // 4 + 1))
    for _ in range(GENERATIONS):
        normal = random.standard_normal((len(live), count // 2, size))
        moves = np.hstack([normal, -normal]) @ shapes[live] * np.resize([1.0, 0.5, 1.0, 2.0], count)[:, None]
        trials = admitted(points[live, None] + moves * radii[live, None])
        found = field(trials.reshape(-1, size)).reshape(trials.shape[:2])
        each, order = np.arange(len(live))[:, None], np.argsort(found, axis=1, kind="stable")[:, : len(ranks)]
        trials, found = trials[each, order], found[each, order]
        moves = (trials - points[live, None]) / np.where(radii > 0, radii, 1.0)[live, None]
        rows = np.hstack([np.sqrt(0.75 * ranks / ranks.sum())[:, None] * moves, 0.4 * shapes[live]])
        shapes[live], is_better = np.linalg.qr(rows, mode="r"), found[:, 0] < values[live]
        spread = np.abs(found - values[live, None]).max(axis=1)
        points[live[is_better]], values[live[is_better]] = trials[is_better, 0], found[is_better, 0]
        is_spent = (np.abs(shapes[live]) * radii[live, None] <= 1e-14 * np.abs(points[live, None])).all(axis=(1, 2))
        live = live[(spread > accuracy) & (values[live] - 20 * spread <= values.min()) & ~is_spent]
        if not len(live):
            break
    return points, values
