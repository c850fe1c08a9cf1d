"""Values of theta at which no design can identify the model, as Emax = 0. The D criterion rises there only like a
logarithm, so it is moderate at every double beside them."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from gmx.arrays import EPSILON, Array, Field, largest, spread_rows
from gmx.formula.tree import Node
from gmx.problems.design.model import DesignModel
from gmx.solvers.objective import Objective
from gmx.solvers.priors import PriorClass
from gmx.solvers.tidying import Design
from gmx.space.axes import Space
from gmx.space.refine import zoom
from gmx.space.search import search

NEARNESS = 0.1 ** np.arange(1, 13)  # shares of a length
MOST_PEAKS, MOST_THETAS, MOST_RUNS, BITS = 12, 40, 60, 4000


def spread_design(model: DesignModel, count: int) -> Design:
    """It identifies the model wherever any design does."""
    points = model.region.sample(count)
    return Design(points, np.full(len(points), 1 / len(points)))


def criterion_of(model: DesignModel, design: Design) -> Field:
    return lambda thetas: Objective.of(model, thetas, np.empty((0, len(thetas)))).values(*design)


def criterion_on(space: Space, model: DesignModel, design: Design) -> Field:
    """The same at points of the space that the priors live on."""
    values = criterion_of(model, design)
    return lambda points: values(model.statement.theta.free_part(space.full(points)))


class Rise(NamedTuple):
    """How a function climbs toward a place. From each decade of nearness to the next, its gain grows `steepness`
    times, which is 1 for a logarithm. That keeps up for some `decades`, as far in as the share `room` of the length.
    It `is_endless` unless it then levels off, for rounding alone leaves it ragged."""

    steepness: float
    decades: int
    room: float
    is_endless: bool


def rise_toward(values: Field, place: Array, length: Array) -> Rise:
    shares = NEARNESS[NEARNESS * np.abs(length).max() > 100 * EPSILON * np.abs(place[length != 0]).max(initial=0.0)]
    around = place + np.multiply.outer(np.append(shares, -shares), length)
    heights = np.fmin(values(around), 1e300).reshape(2, -1).max(axis=0) if len(shares) else shares
    gains = np.diff(heights)
    is_gain = (gains > 1e-3 * np.abs(heights[:-1])) & (heights[1:] < 1e300)
    steady = np.flatnonzero(is_gain[:-1] & is_gain[1:] & (gains[1:] > 0.7 * gains[:-1]))
    if not len(steady):
        return Rise(0.0, 0, 1.0, False)
    run = steady[steady - np.arange(len(steady)) == steady[0]]
    last = run[-1] + 1
    is_endless = np.abs(gains[-3:]).max() > 1e-3 * gains[last] or heights[-1] == 1e300
    steepness = float(np.median(gains[run + 1] / gains[run]))
    return Rise(steepness, len(run) + 1, float(shares[last + 1]), bool(is_endless))


class Pole(NamedTuple):
    """Within the `room` on each side, rounding spoils the criterion. It was seen to rise for some `decades` before."""

    place: Array
    room: Array
    steepness: float
    decades: int

    @property
    def has_mean(self) -> bool:
        return self.steepness < 8


def poles_along(values: Field, paths: Array) -> list[Pole]:
    """On broken lines, whose corners are `paths[line, corner]`; those of the earlier lines first. A peak that is as
    narrow as a pole, for all that a quadrature can tell, counts as one."""

    def heights(points: Array) -> Array:
        return np.fmin(values(points.reshape(-1, paths.shape[-1])), 1e300).reshape(points.shape[:-1])

    scanned = heights(paths)
    before, middle, after = scanned[:, :-2], scanned[:, 1:-1], scanned[:, 2:]
    lines, rows = np.nonzero((middle > before) & (middle >= after))
    sharpness = (middle - np.minimum(before, after))[lines, rows] / np.abs(middle[lines, rows]).clip(1e-300)
    if not len(kept := np.sort(largest(sharpness, MOST_PEAKS))):
        return []
    left, top, right = (paths[lines[kept], rows[kept] + step] for step in range(3))

    def at(peaks: Array, x: Array) -> Array:
        ways = np.where(x[..., None] < 0, (top - left)[peaks, None], (right - top)[peaks, None])
        return top[peaks, None] + x[..., None] * ways

    ends, accuracy = np.ones(len(kept)), 1e-6 * float(np.abs(middle[lines, rows]).min())
    found = zoom(lambda peaks, x: heights(at(peaks, x)), -ends, ends, accuracy).points
    places, lengths = at(np.arange(len(kept)), found[:, None])[:, 0], right - left
    places[np.abs(places) <= 1e-14 * np.abs(lengths)] = 0.0
    rises = (rise_toward(values, *pair) for pair in zip(places, lengths))
    return [
        Pole(place, rise.room * np.abs(length), rise.steepness, rise.decades)
        for place, length, rise in zip(places, lengths, rises)
        if rise.is_endless or rise.decades >= 4
    ]


def inner_pole(model: DesignModel, priors: PriorClass, given: Design | None = None) -> Array | None:
    """A point of theta, between the nodes of its mesh, toward which priors can make the criterion infinite: for a
    given design, or for every one."""
    space, mesh = priors.space, priors.scan.mesh
    if mesh.exhaustive or priors.anchor is None:
        return None
    rough, whole = (criterion_on(space, model, given or spread_design(model, count)) for count in (8 * model.size, 300))
    peaks = search(lambda x: np.nan_to_num(np.arcsinh(rough(x)), posinf=-np.inf), mesh, None, 1e-3, most=6).points
    for peak, along in product(peaks, np.diag([1.0 * axis.continuous for axis in space.free])):
        length = along * np.min([priors.rows.scale / 10, peak - space.low, space.high - peak], axis=0)
        if length.any() and rise_toward(whole, peak, length).is_endless:
            is_barred = rise_toward(lambda x: np.abs(priors.rows(x)).max(axis=1), peak, length).is_endless
            if not is_barred and space.holds(peak + np.outer([-1e-9, 1e-9], length)).all():
                return np.asarray(peak)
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
