"""Unbounded regions on which the information has no bound, so that no design is best."""

from itertools import permutations, product

import numpy as np

from gmx.arrays import Array
from gmx.formula.tree import call, substitute
from gmx.problems.design.statement import Statement
from gmx.solvers.candidates import Continuous, Region
from gmx.solvers.objective import Objective
from gmx.solvers.tidying import Design
from gmx.space.foci import foci_of
from gmx.space.nodes import lively_parts
from gmx.space.ridges import corners, onto_level, predictors

DISTANCES = np.array([1e3, 1e6, 1e9])  # in scales
LEVELS = (-1.3, 1.3)  # of the predictor. At 0 all features may vanish, and their rounding would seem to grow
FAR, TRIED = 1e-20, (1e-12, 1e-6, 1.0)  # shares of the distance to the last node


def endless_factor(region: Region, objective: Objective, design: Design) -> str | None:
    """A factor toward whose infinite end the design's far points can go, with a gain that does not die away."""
    if not isinstance(region, Continuous) or region.space.bounded:
        return None
    space, (first, middle, last) = region.space, region.mesh_for(False).extent
    offsets = design.points - middle
    is_endless = np.isinf(np.where(offsets > 0, space.high, space.low))
    shares = np.abs(offsets) / np.where(is_endless, np.where(offsets > 0, last - middle, middle - first), np.inf)
    if not (is_far := shares > FAR).any():
        return None
    moved = [space.snap(np.where(is_far, middle + offsets * share / shares.max(), design.points)) for share in TRIED]
    if not space.holds(np.vstack(moved)).all():
        return None
    values = np.array([objective.value(points, design.weights) for points in moved])
    with np.errstate(divide="ignore", invalid="ignore"):
        earlier, later = -np.diff(values if objective.model.criterion.is_logarithm else np.log(values))
    return space.free[int(is_far.any(axis=0).argmax())].label if later > max(1e-3, 0.7 * earlier) else None


def endless_ridge(statement: Statement, theta: Array) -> tuple[str, str] | None:
    """Two factors that offset each other and keep a predictor level, at this value of the free parameters."""
    space = statement.region
    if space.bounded or statement.candidates is not None:
        return None
    setting, deviation = dict(zip(statement.theta.free_names, theta.tolist())), call("sqrt", statement.variance)
    features = [substitute(statement.theta.reduce(space.reduce(g / deviation)), setting) for g in statement.gradient]
    program, starts = space.program(features), corners([axis.notable for axis in space.free])
    pairs = [(i, j) for i, j in permutations(range(len(space.free)), 2) if not space.free[i].bounded]
    parts, foci = lively_parts(features), foci_of(space, features)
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
            return space.free[min(i, j)].label, space.free[max(i, j)].label
    return None
