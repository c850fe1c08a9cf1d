"""Valleys of every size around a point."""

import numpy as np

from gmx.arrays import Array, Field

RADII = np.geomspace(1, 1e-6, 13)
WALKERS, TRIALS, WALKS = 4, 12, 20


def lowest_around(
    field: Field, admitted: Field, centre: Array, scales: Array, random: np.random.Generator
) -> tuple[float, Array]:
    """Many small random searches at once, from starts at every distance from the centre."""
    radii = np.repeat(RADII, WALKERS)[:, None] * scales
    points, values, rows = np.tile(centre, (len(radii), 1)), np.full(len(radii), np.inf), np.arange(len(radii))
    for round_number in range(WALKS):
        trials = admitted(points[:, None] + radii[:, None] * random.uniform(-1, 1, (len(radii), TRIALS, len(centre))))
        found = np.fmin(field(trials.reshape(-1, len(centre))), np.inf).reshape(trials.shape[:2])
        best = found.argmin(axis=1)
        better = found[rows, best] < values
        points[better], values[better] = trials[better, best[better]], found[better, best[better]]
        radii *= np.where(better & (round_number > 0), 0.9, 0.3)[:, None]
    return float(values.min()), points[values.argmin()]
