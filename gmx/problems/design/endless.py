"""Unbounded regions on which a predictor stays level while a factor runs off, so that the information has no bound."""

from itertools import permutations, product

import numpy as np

from gmx.arrays import Array
from gmx.formula.tree import call, substitute
from gmx.problems.design.statement import Statement
from gmx.space.nodes import default_focus, in_own_units, lively_parts
from gmx.space.ridges import corners, onto_level, predictors

DISTANCES = np.array([1e3, 1e6, 1e9])  # in scales
LEVELS = (-1.3, 1.3)  # of the predictor. At 0 all features may vanish, and their rounding would seem to grow


def endless_ridge(statement: Statement, theta: Array) -> tuple[str, str] | None:
    """The two factors that offset each other, at this value of the free parameters."""
    space = statement.region
    if space.bounded or statement.candidates is not None:
        return None
    setting, deviation = dict(zip(statement.theta.free_names, theta.tolist())), call("sqrt", statement.variance)
    features = [substitute(statement.theta.reduce(space.reduce(g / deviation)), setting) for g in statement.gradient]
    program, starts = space.program(features), corners([axis.notable for axis in space.free])
    pairs = [(i, j) for i, j in permutations(range(len(space.free)), 2) if not space.free[i].bounded]
    parts = lively_parts(features)
    foci = in_own_units(space, list(map(default_focus, space.free)), parts)
    for predictor, (i, j), sign, level in product(predictors(parts), pairs, (1, -1), LEVELS):
        centre, scale = foci[i]
        points = np.tile(starts, (len(DISTANCES), 1))
        points[:, i] = np.repeat(centre + sign * scale * DISTANCES, len(starts))
        points = onto_level(space, predictor - level, space.snap(points), j)
        is_on = space.holds(points) & (
            np.abs(space.program([predictor])(points) - level) < (0.1 if space.free[j].continuous else 5)
        )
        sizes = np.where(is_on, np.abs(program.table(points)).max(axis=1), np.nan).reshape(len(DISTANCES), -1)
        if ((sizes[1:] > 20 * sizes[:-1]).all(axis=0) & (sizes[0] > 0)).any():
            return space.free_names[min(i, j)], space.free_names[max(i, j)]
    return None
