"""Whether the greatest expected risk is infinite: at a pole that can carry mass, or through ever farther mass."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from gmx.arrays import EPSILON, Array, largest, median_size, product_grid
from gmx.formula.intervals import Range, enclose_all
from gmx.formula.numeric import Program
from gmx.formula.rounding import rounding_errors
from gmx.formula.tree import ONE, Node, walk
from gmx.formula.wide import STEEP, exposed_parts
from gmx.solvers.exchange import Exchange, Prior, Risk, Scan
from gmx.solvers.lp import LPFailure
from gmx.solvers.rows import Rows
from gmx.solvers.steps import RESCALE, Abandoned, Goal
from gmx.space.axes import Space
from gmx.space.guards import guarded
from gmx.space.mesh import Mesh
from gmx.space.poles import singular_arguments, vanishes, with_plain_poles

SINGULAR = ("div", "pow", "log", "log1p", "tan", "gamma", "digamma", "norm_ppf", "choose")
SHELLS = (1e3, 1e5, 1e7)
MakeExchange = Callable[[Array], Exchange]


def _best_on(points: Array, risk: Risk, scan: Scan, make: MakeExchange, goal: Goal) -> tuple[float, Prior]:
    exchange = make(points[:0])
    finite = Scan(scan.rows, Mesh.of_points(scan.mesh.space, np.vstack([exchange.points, points])))
    *_, found = exchange.rounds(risk, finite, risk.values(finite.mesh.points), goal)
    return found.lower, found.prior


def _blows_up(node: Node, ranges: dict[Node, Range]) -> bool:
    """Whether a part is infinite by a singularity of its own. An interval that only overflows shows nothing."""
    if node.op not in SINGULAR or np.isfinite(ranges[node]).all():
        return False
    return node.op != "pow" or bool(ranges[node.args[0]][0] <= 0 <= ranges[node.args[0]][1])


def _is_out_of_range(node: Node, ranges: dict[Node, Range]) -> bool:
    """Whether an exponential within a part overflows or underflows, where the part's range says nothing."""
    return any(
        not np.isfinite(ranges[part]).all() or (ranges[part][0] == 0 and part.op not in ("expm1", "sinh"))
        for part in walk([node])
        if part.op in STEEP
    )


def _is_pole(risk: Risk, scan: Scan, point: Array) -> bool:
    """Whether the risk is unbounded next to a point, and not merely too large for a double."""
    space = scan.mesh.space
    width = np.where([axis.continuous for axis in space.free], 1e3 * EPSILON * (np.abs(point) + scan.rows.scale), 0.0)
    if risk.formula is None:
        probes = np.where(point - space.low < 1e6 * width, space.low, point)
        probes = np.where(space.high - probes < 1e6 * width, space.high, probes)
        return bool(risk.values(probes[None])[0] == np.inf)
    formula = guarded(space, risk.formula)
    program = Program([formula], space.free_names)
    if program.overflows(point) and not np.isfinite(program(point[None])[0]):
        return False
    if (here := risk.values(point[None])[0]) == np.inf:
        arguments = singular_arguments([with_plain_poles(formula)], space)
        if any(vanishes(inner, space, point[None])[0] for inner in arguments):
            return True
    # Rounding can put a pole at an end just past it.
    low, high = space.low - 64 * EPSILON * np.abs(space.low), space.high + 64 * EPSILON * np.abs(space.high)
    for reach in (1e2 * width, np.minimum(width, 1e3 * EPSILON * np.abs(point))):
        ends = zip(np.maximum(point - reach, low), np.minimum(point + reach, high))
        box = dict(zip(space.free_names, ends))
        ranges = enclose_all([formula], box)
        if not any(_is_out_of_range(node, ranges) for node in exposed_parts(list(ranges))):
            break
    else:
        return bool(here == np.inf)
    if ranges[formula][1] != np.inf or not any(_blows_up(node, ranges) for node in ranges):
        return False

    def fall(widths: float) -> float:
        around = space.snap(point + np.vstack([np.diag(width), -np.diag(width)]) * widths)
        around = around[space.holds(around) & (around != point).any(axis=1)]
        return float(np.fmax.reduce(here - risk.values(around), initial=0.0))

    at_zero = np.where(np.abs(point) < 1e2 * width, np.sign(point) * 1e-300, point)
    nearest = risk.values(at_zero[None])[0]
    if here == np.inf or nearest < here:  # doubles resolve a peak beside 0, as that of -x^0.03 log x
        return bool(here == np.inf)
    # A peak, however narrow, is level on top; and a pole loses much of its height at once.
    near, far = fall(1e3), fall(1e9)
    if not (0.05 * max(abs(here), far) < near < 1.1 * far and fall(0.01) > 1e-5 * abs(here)):
        return False
    # So does x*log(x/(x + y)) at its corner. But its height is slight, and it does not rise on the way to 0.
    arguments = singular_arguments([with_plain_poles(formula)], space)
    if formula.jumps or all(len(inner.names) == 1 for inner in arguments):
        return True
    singular = {name for inner in arguments for name in inner.names}
    is_at_zero = all(abs(x) < 1e-299 for name, x in zip(space.free_names, at_zero) if name in singular)
    return not (is_at_zero and nearest - here < near) and near > 1e-10 * median_size(risk.values(scan.usual))


def _levels_off(risk: Risk, scan: Scan, point: Array, is_far: Array) -> bool:
    """The gauge has a finite mean. So a ratio to it that levels off, however late, leaves the risk's mean finite."""
    space, centre = scan.mesh.space, scan.rows.centre
    moved = np.array([is_far, is_far | (np.abs(point - centre) > 1e10 * scan.rows.scale)])  # scales may be unequal
    points = np.vstack([point, space.snap(np.where(moved, centre + (point - centre) / 1e6, point))])
    ratios = risk.values(points) / np.maximum(scan.rows(points) @ scan.gauge, 1)
    return bool((space.holds(points[1:]) & (ratios[1:] >= 0.999 * ratios[0])).any())


def _is_open_end(risk: Risk, scan: Scan, row: int, reached: Array, sizes: Array) -> bool:
    """Whether the risk may keep growing past this one of the points: it is among the farthest, both in distance and
    in the size of the conditions, or next to a pole."""
    space, offset = scan.mesh.space, reached[row] - scan.rows.centre
    farthest = np.where(offset > 0, reached.max(axis=0), reached.min(axis=0)) - scan.rows.centre
    endless = np.isinf(np.where(offset > 0, space.high, space.low)) & (np.abs(offset) >= 0.05 * np.abs(farthest))
    is_beyond = np.where(endless, (reached - reached[row]) * offset >= 0, reached == reached[row]).all(axis=1)
    is_outermost = endless.any() and sizes[is_beyond].max() ** 0.7 <= 1e3 * sizes[row]
    is_outermost = is_outermost and not _levels_off(risk, scan, reached[row], endless)
    return bool(is_outermost or space.is_deep(reached[[row]])[0]) or _is_pole(risk, scan, reached[row])


def mass_on_poles(
    risk: Risk, scan: Scan, on_mesh: Array, make: MakeExchange, goal: Goal, is_interior: Callable[[], bool]
) -> Prior | None:
    """A prior with mass where the risk is infinite, if the class has one. Interior conditions leave room for some
    mass anywhere, however little."""
    rows = np.flatnonzero((on_mesh == np.inf) & scan.usable)
    if not len(rows):
        return None
    rows = rows[largest(-scan.rows.distance(scan.mesh.points[rows]), 300)]
    infinite = {point.tobytes() for point in scan.mesh.points[rows]}

    def scaled_mass(points: Array) -> Array:
        return np.abs(scan.rows(points)).max(axis=1) * [point.tobytes() in infinite for point in points]

    others = scan.mesh.points[scan.usable & np.isfinite(on_mesh)]
    mass, prior = _best_on(np.vstack([scan.mesh.points[rows], others]), Risk(scaled_mass), scan, make, goal)
    space, overflowing = scan.mesh.space, scan.mesh.points[(on_mesh == np.inf) & scan.usable]
    if mass <= 1e-10:
        is_pole = risk.formula is not None and _is_pole(risk, scan, scan.mesh.points[rows[0]])
        return prior if is_pole and is_interior() else None
    endless = ((overflowing > scan.rows.centre) & np.isinf(space.high)).any()
    endless |= ((overflowing < scan.rows.centre) & np.isinf(space.low)).any()
    if (
        endless
        or space.is_deep(overflowing).any()
        or any(_is_pole(risk, scan, point) for point in overflowing[:: max(1, len(overflowing) // 50)])
    ):
        return prior
    raise Abandoned(f"the risk overflows double precision at {space.describe(overflowing[0])}", RESCALE)


def _sizes(scan: Scan, on_mesh: Array, typical: float) -> Array:
    """Of each point of the mesh, by which it belongs to a shell."""
    distances = scan.rows.distance(scan.mesh.points) * ~scan.mesh.space.is_deep(scan.mesh.points)
    return np.maximum.reduce([scan.sizes, distances, np.abs(on_mesh) / typical])


def tame_prior(risk: Risk, scan: Scan, make: MakeExchange, goal: Goal) -> tuple[Prior, bool]:
    """The worst prior within the last shell, and whether its risk is still far above the usual."""
    typical = scan.typical(risk, on_mesh := risk.values(scan.mesh.points)) or 1.0
    is_tame = scan.usable & (_sizes(scan, on_mesh, typical) <= SHELLS[-1])
    value, prior = _best_on(scan.mesh.points[is_tame], risk, scan, make, goal)
    return prior, SHELLS[0] * typical < value < np.inf


def runaway_mass(
    risk: Risk, scan: Scan, on_mesh: Array, make: MakeExchange, goal: Goal, typical: float
) -> Prior | None:
    """A prior with a very large risk, if the optimum over ever larger shells grows without slowing down."""
    usable = scan.usable & np.isfinite(on_mesh)
    if scan.mesh.exhaustive or not (ratio := (on_mesh / scan.gauges)[usable]).max(initial=0.0) > 0:
        return None
    points = scan.mesh.points[usable]
    if not _is_open_end(risk, scan, int(np.argmax(ratio)), points, scan.sizes[usable]):
        return None
    size = _sizes(scan, on_mesh, typical)[usable]
    if ratio.max() < 1.5 * ratio[size <= SHELLS[-1]].max(initial=-np.inf):
        return None
    try:
        (near, _), (middle, _), (far, prior) = (_best_on(points[size <= s], risk, scan, make, goal) for s in SHELLS)
    except LPFailure:
        return None
    return prior if far - middle > max(0.7 * (middle - near), 1e-4 * typical) else None


def has_atom_on_pole(risk: Risk, scan: Scan, prior: Prior) -> bool:
    """A pole between two doubles looks like a very high peak."""
    if risk.formula is None:
        return False
    shares = prior.weights * np.abs(scan.rows(prior.points)).max(axis=1)
    heavy = prior.points[(shares > 1e-9) & ~scan.mesh.space.is_deep(prior.points)]
    return any(_is_pole(risk, scan, point) and not _is_held_back(risk, scan, point) for point in heavy)


def _is_held_back(risk: Risk, scan: Scan, point: Array) -> bool:
    """Whether a condition's function rises toward the point at least as steeply as the risk."""
    space, steps = scan.mesh.space, np.diag(np.abs(point) + scan.rows.scale)
    for step in (*steps, *-steps):
        if space.holds(points := space.snap(point + np.outer([0, 1e-10, 1e-6], step))).all():
            with np.errstate(all="ignore"):
                sizes = np.abs(scan.rows(points)).max(axis=1)
                inner, outer = np.diff(risk.values(points)) / np.diff(sizes)
            if sizes[0] > 1.1 * sizes[1] > 1.2 * sizes[2] and inner <= 1.1 * outer:
                return True
    return False


def gains_by_depth(risk: Risk, scan: Scan, prior: Prior, typical: float, ratios: Array) -> bool:
    """Whether vanishing mass at a deep end adds so much that only the last depth holds it back. That needs the
    `ratios` of the risk to the gauge, on the mesh, to be highest there."""
    is_deep = scan.mesh.space.is_deep(prior.points)
    if not is_deep.any() or prior.weights[is_deep] @ risk.values(prior.points[is_deep]) <= 1e9 * typical:
        return False
    return bool(ratios.max() > 1.001 * ratios[~scan.mesh.space.is_deep(scan.mesh.points)].max(initial=0.0))


def is_blurred(rows: Rows, prior: Prior) -> bool:
    """Whether far atoms meet the conditions only by rounding, where the variables offset each other."""
    if len(rows.centre) == 1 or not (is_far := rows.distance(prior.points) > SHELLS[0]).any():
        return False
    joint = [ONE, *(node for node in map(rows.space.reduce, rows.nodes) if len(node.names) > 1)]
    errors = rounding_errors(joint, rows.space.free_names, prior.points[is_far])
    return bool((prior.weights[is_far] @ np.nan_to_num(errors, posinf=0.0) > 1e-6).any())


def is_misread(rows: Rows, risk: Risk, prior: Prior) -> bool:
    """Whether a risk without a formula was asked about atoms whose variables are too large to show their difference."""
    space = rows.space
    if risk.formula is not None or not space.is_sheared:
        return False
    moved = space.full(prior.points + 1e-8 * rows.scale * [axis.name not in space.names for axis in space.free])
    return bool(prior.weights @ (moved == space.full(prior.points)).all(axis=1) > 1e-9)


def ends_at_reach(rows: Rows, risk: Risk, prior: Prior, typical: float) -> bool:
    """Whether a vast risk comes from so far out that the search, and not a condition, may be what holds it back. In
    several variables it can grow along a curve that no mesh follows."""
    if len(rows.centre) == 1 or not (is_far := rows.distance(prior.points) > 1e12).any():
        return False
    return bool(prior.weights[is_far] @ risk.values(prior.points[is_far]) > 1e9 * typical)


def outgrows(risk: Risk, scan: Scan, base: Array) -> bool:
    """Whether, along some curve from `base` to infinity, the risk grows faster than every condition. Interior
    conditions then leave room for far mass of any worth. Balls reach where doubles overflow."""
    space = scan.mesh.space
    if risk.formula is None or space.tests:
        return False
    nodes = [space.reduce(node) for node in (risk.formula, *scan.rows.functions)]
    program = Program(nodes, space.free_names)
    for speeds in _ways_out(space):
        far_out = np.sign(speeds) * (np.abs(base) + scan.rows.scale) * np.array([[1e15], [1e30]]) ** np.abs(speeds)
        table = program.table(points := np.where(speeds == 0, base, far_out))
        near, far = table[:, 0] / (1 + np.abs(table[:, 1:]).sum(axis=1))
        is_settled = np.isfinite(table).all() and far <= 1.02 * max(near, 0)
        if not is_settled and _ratio_explodes(nodes, space.free_names, points[1], speeds):
            return True
    return False


def _ways_out(space: Space) -> Array:
    """For each curve, the signed power of its parameter with which each variable grows."""
    choices = [[0, *[-1, -2] * (axis.low == -np.inf), *[1, 2] * (axis.high == np.inf)] for axis in space.free]
    speeds = product_grid([np.array(choice) for choice in choices])
    return speeds[(np.abs(speeds) == 1).any(axis=1)].astype(int)


def _ratio_explodes(nodes: list[Node], names: list[str], point: Array, speeds: Array) -> bool:
    from gmx.formula import balls

    with balls.precision(3000):
        programs, ratios = list(map(balls.BallProgram, nodes)), []
        for power in (0, 100, 300, 700):
            moved = (balls.ball(x) * 2 ** (power * abs(speed)) for x, speed in zip(point.tolist(), speeds.tolist()))
            at = dict(zip(names, moved))
            first, *rest = (program(at) for program in programs)
            ratios.append(first / sum(map(abs, rest), balls.ball(1)))
        return (
            all(far > 1.05 * near > 0 for near, far in pairwise(ratios))
            and ratios[-1] - ratios[-2] > ratios[1] - ratios[0]
        )
