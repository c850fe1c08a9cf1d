"""Values of theta at which no design can identify the model, as Emax = 0. The D criterion rises there only like a
logarithm, so it is moderate at every double beside them."""

from collections.abc import Iterator

import numpy as np

from gmx.arrays import Array, Field, spread_rows
from gmx.formula.tree import Node
from gmx.problems.design.model import DesignModel
from gmx.solvers.objective import Objective
from gmx.solvers.priors import PriorClass
from gmx.solvers.tidying import Design
from gmx.space.search import search

NEARNESS = np.array([1e-1, 1e-3, 1e-5])  # shares of a length
WITH_A_MEAN, WITHOUT = 0.7, 70  # the steepening of a logarithm, and of 1/x, with room to spare
MOST_THETAS, MOST_RUNS, BITS = 40, 60, 4000


def spread_design(model: DesignModel, count: int) -> Design:
    """It identifies the model wherever any design does."""
    points = model.region.sample(count)
    return Design(points, np.full(len(points), 1 / len(points)))


def criterion_of(model: DesignModel, design: Design) -> Field:
    return lambda thetas: Objective.of(model, thetas, np.empty((0, len(thetas)))).values(*design)


def steepening(values: Field, places: Array, lengths: Array) -> Array:
    """For each place, how the rise over the last two of three nearnesses compares with that over the first two. It is
    1 at a logarithm's pole, more at a power's, and 0 at a peak. `lengths` has a vector for each place."""
    around = places + np.multiply.outer(np.outer([-1, 1], NEARNESS), lengths)
    far, near, nearer = np.fmin(values(around.reshape(-1, places.shape[1])), 1e300).reshape(around.shape[:3]).max(0)
    return np.where(near > far + 1e-3 * np.abs(far), (nearer - near) / np.maximum(near - far, 1e-300), 0.0)


def inner_pole(model: DesignModel, priors: PriorClass) -> Array | None:
    """A point of theta, between the nodes of its mesh, where the criterion is infinite for every design."""
    space, mesh, theta = priors.space, priors.scan.mesh, model.statement.theta
    if mesh.exhaustive:
        return None

    def on(design: Design) -> Field:
        return lambda points: criterion_of(model, design)(theta.free_part(space.full(points)))

    rough = on(spread_design(model, 8 * model.size))
    peaks = search(lambda x: np.nan_to_num(np.arcsinh(rough(x)), posinf=-np.inf), mesh, None, 1e-3, most=6).points
    for index in (index for index, axis in enumerate(space.free) if axis.continuous):
        lengths = 1e-5 * (priors.rows.scale + np.abs(peaks)) * (np.arange(len(space.free)) == index)
        is_inner = [
            (space.snap(side) == side).all(axis=1) & space.holds(side) for side in (peaks + lengths, peaks - lengths)
        ]
        if len(rows := np.flatnonzero(np.all(is_inner, axis=0))):
            is_pole = steepening(on(spread_design(model, 300)), peaks[rows], lengths[rows]) > WITH_A_MEAN
            if is_pole.any():
                return np.asarray(peaks[rows[is_pole.argmax()]])
    return None


def is_only_rounding(model: DesignModel, thetas: Array) -> bool:
    """Whether balls find the information regular at those of these values where doubles find it singular."""
    from flint import arb_mat

    from gmx.formula import balls

    design, space = spread_design(model, 300), model.statement.region
    thetas = thetas[criterion_of(model, design)(thetas) == np.inf]
    ends = np.array([model.statement.theta.low, model.statement.theta.high, 0 * thetas[:1].sum(axis=0)])
    thetas = thetas[np.argsort(-(thetas[:, None] == ends).sum(axis=(1, 2)), kind="stable")[:MOST_THETAS]]
    points = design.points[spread_rows(MOST_RUNS, len(design.points))].tolist()

    def rows(features: list[Node]) -> Iterator[list[balls.Ball]]:
        programs = list(map(balls.BallProgram, features))
        return ([program.at(space.free_names, point) for program in programs] for point in points)

    with balls.precision(BITS):
        for theta in thetas:
            table = [row for row in rows(model.formulas(theta)) if all(x.is_finite() for x in row)]
            if not (table and (arb_mat(table).transpose() * arb_mat(table)).det() > 0):
                return False
    return len(thetas) > 0
