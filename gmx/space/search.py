"""The global search: scan a mesh, then refine its local peaks together."""

from collections.abc import Callable

import numpy as np

from gmx.arrays import Array, Field, first_of_each, largest, product_grid
from gmx.formula.tree import Node
from gmx.space.climbing import climb
from gmx.space.mesh import Mesh
from gmx.space.refine import Peaks, zoom
from gmx.space.sweeps import apart, local_steps, through

CLOSE = 100  # accuracies
REFINED, MOST_LEVELS = 24, 6
CROWD = {1: 40, 2: 4}  # how many times more peaks a thorough search refines: a wave has very many of one height


def search(
    field: Field,
    mesh: Mesh,
    values: Array | None = None,
    accuracy: float = 0.0,
    floor: float = -np.inf,
    most: int = 24,
    starts: Array | None = None,
    thorough: bool = False,
    formula: Callable[[], Node] | None = None,
) -> Peaks:
    """The highest peaks of a field, highest first.

    `values` are the field's at `mesh.points`, where the caller has them. Peaks that cannot reach `floor` are not
    refined to `accuracy`. `starts` are further points to climb from. A thorough search also climbs along ridges.
    `formula()` passes the floor where the field does, and by about as much. It is used on a wavy mesh, unless a peak
    stands clearly above the floor already.
    """
    space = mesh.space
    values = field(mesh.points) if values is None else values
    values = mesh.spread(np.fmax(values, -np.inf))
    refined = most * (CROWD.get(len(space.free), 1) if thorough and not mesh.exhaustive else 1)
    start, steps, low, high = _starting_points(mesh, values, refined, thorough, floor)

    def guarded(points: Array) -> Array:
        if not space.tests:
            return np.fmax(field(points), -np.inf)
        inside, result = space.holds(points), np.full(len(points), -np.inf)
        if inside.any():
            result[inside] = np.fmax(field(points[inside]), -np.inf)
        return result

    def refine(peaks: Peaks, steps: Array, low: Array, high: Array) -> Peaks:
        if len(space.free) == 1:
            return _along_line(guarded, mesh, peaks, steps, (low, high), accuracy, floor)
        if not len(peaks.values):
            return peaks
        peaks = climb(guarded, space, peaks, steps, (low, high), mesh.surfaces, accuracy, floor)
        return _level_by_level(guarded, mesh, peaks, steps, (low, high), accuracy, floor)

    def climbed(points: Array) -> Peaks:
        steps, low, high = mesh.cells(points)
        return refine(Peaks(points, guarded(points), np.zeros(len(points))), steps / 16, low, high)

    if not mesh.exhaustive:
        if starts is not None and len(starts) and mesh.lines:
            copies, *near = _from_starts(mesh, starts, thorough and len(space.free) > 1 and not mesh.sweeps)
            start = Peaks.joined(start, Peaks(copies, guarded(copies), np.zeros(len(copies))))
            steps, low, high = (np.vstack(pair) for pair in zip((steps, low, high), near))
        start = refine(start, steps, low, high)
        if formula and mesh.is_wavy and (level := max(start.ceiling, floor)) <= floor + CLOSE * accuracy:
            from gmx.space.crests import higher_crests

            start = Peaks.joined(start, *higher_crests(formula(), mesh, level, accuracy, climbed))
        if mesh.sweeps and len(start.values):
            anchors = apart(start.points, start.values, mesh.sweeps, most)
            swept = _swept(guarded, mesh, anchors if starts is None else np.vstack([starts, anchors]), accuracy, floor)
            start = Peaks.joined(start, swept)
        start = start._replace(slack=start.slack + _rise_beyond(guarded, mesh, start, accuracy))
    order = np.argsort(-start.values, kind="stable")
    if refined > most and len(order) > 2 * most:
        order = order[(np.arange(len(order)) < 2 * most) | (order == (start.values + start.slack).argmax())]
    return start.take(order)


def _from_starts(mesh: Mesh, starts: Array, is_graded: bool) -> tuple[Array, ...]:
    """Points to climb from, their steps and their boxes. With a cell's long steps a climb can leave its own peak for
    another as high. So if `is_graded`, each is climbed again with shorter ones, well clear of the nearer end."""
    cells, low, high = mesh.cells(starts)
    room = np.minimum(starts - low, high - starts)
    short = np.minimum(cells / 100, np.where(room > 0, room / 8, np.inf))
    steps = [cells / 4, short, short / 30] if is_graded else [cells / 4]
    points, low, high = (np.tile(part, (len(steps), 1)) for part in (starts, low, high))
    return points, np.vstack(steps), low, high


def _level_by_level(
    field: Field, mesh: Mesh, peaks: Peaks, steps: Array, box: tuple[Array, Array], accuracy: float, floor: float
) -> Peaks:
    """Beside continuous variables, each value of a whole one has a peak of its own, which a joint climb steps over.
    So climb again with the whole ones held, there and one value to either side, for as long as that leads up."""
    space, spacing = mesh.space, np.array([axis.spacing for axis in mesh.space.free])
    is_loose = ((box[0] < box[1]) & (spacing > 1e-9 * np.abs(peaks.points))).any(axis=1) & (peaks.values > -np.inf)
    if not is_loose.any() or not any(axis.continuous for axis in space.free):
        return peaks
    moves = np.diag(spacing)[spacing > 0]
    rows = np.flatnonzero(is_loose)[np.argsort(-(peaks.values + peaks.slack)[is_loose], kind="stable")]
    cells = np.where(spacing > 0, peaks.points, np.rint(30 * peaks.points / np.median(steps, axis=0).clip(1e-300)))
    distinct, moves = first_of_each(cells[rows]), np.vstack([0 * spacing, moves, -moves])
    found = [peaks.take(~is_loose), peaks.take(rows[distinct[REFINED:]])]
    points = peaks.points[rows := rows[distinct[:REFINED]]]
    for _ in range(MOST_LEVELS):
        owners, starts = np.repeat(rows, len(moves)), space.snap(np.vstack([*points[:, None] + moves]))
        held = np.where(spacing > 0, starts, box[0][owners]), np.where(spacing > 0, starts, box[1][owners])
        first = Peaks(starts, field(starts), np.zeros(len(starts)))
        found.append(new := climb(field, space, first, steps[owners], held, mesh.surfaces, accuracy, floor))
        heights = new.values.reshape(len(rows), -1)
        is_rising = heights.max(axis=1) > heights[:, 0] + accuracy
        points = new.points[np.arange(len(rows)) * len(moves) + heights.argmax(axis=1)][is_rising]
        if not len(rows := rows[is_rising]):
            break
    merged = Peaks.joined(*found)
    return merged.take(first_of_each(merged.points))


def _swept(field: Field, mesh: Mesh, points: Array, accuracy: float, floor: float) -> Peaks:
    """Climbs with steps as short as the sweeps', from these points and from the peaks along each axis through them."""
    space, star = mesh.space, through(points := np.unique(points, axis=0), mesh.sweeps)
    values = field(star)
    padded = np.pad(values, 1, constant_values=-np.inf)
    is_new_line = np.append(True, np.count_nonzero(np.diff(star, axis=0), axis=1) != 1)
    before, after = np.where(is_new_line, -np.inf, padded[:-2]), np.where(np.roll(is_new_line, -1), -np.inf, padded[2:])
    rows = np.flatnonzero((values > before) & (values >= after))
    rows = rows[np.unique(star[rows], axis=0, return_index=True)[1]]
    rows = rows[largest(values[rows], 3 * len(points))]
    points, values = np.vstack([points, star[rows]]), np.append(field(points), values[rows])
    start, fixed = Peaks(points, values, np.zeros(len(points))), [not axis.continuous for axis in space.free]
    box = np.where(fixed, start.points, space.low), np.where(fixed, start.points, space.high)
    return climb(field, space, start, local_steps(start.points, mesh.sweeps), box, mesh.surfaces, accuracy, floor)


def _rise_beyond(field: Field, mesh: Mesh, peaks: Peaks, accuracy: float) -> Array:
    """The farthest nodes stand for infinity. What a field still gains there, from one power of ten to the next, is
    summed as a geometric series, with room for a tail as slow as 1 / log x."""
    space, rise = mesh.space, np.zeros(len(peaks.values))
    if not mesh.lines or space.bounded:
        return rise
    first, middle, last = mesh.extent
    is_endless = np.isinf(np.where(peaks.points > middle, space.high, space.low)) & (
        np.abs(peaks.points) > 1e6 * np.abs(middle)
    )
    shares = np.where(is_endless, np.abs(peaks.points / np.where(peaks.points > middle, last, first)), 0.0)
    rows = np.flatnonzero((shares.max(axis=1) > 0.5) & np.isfinite(peaks.values))
    rows = rows[~space.is_deep(peaks.points[rows])]
    if len(rows):
        # Along a ray, and along a curve of powers. All in the same way, so that a level field rounds alike.
        powers = np.array([shares[rows] > 1e-12, np.rint(6 + np.log10(shares[rows].clip(1e-30)) / 5) / 6])
        points = space.snap(peaks.points[rows] * 0.1 ** np.multiply.outer(np.arange(8.0), powers))
        inward = field(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1]).max(axis=1)
        here, nearer, nearest = inward[:3]
        gain, slowing = here - nearer, (here - nearer) / (nearer - nearest)
        left = np.where(
            (slowing > 0) & (slowing < 1), 2.5 * gain * slowing / (1 - slowing), np.where(slowing >= 1, np.inf, gain)
        )
        noise = 1e-11 * np.abs(nearer) + 1e-14 * np.abs(peaks.values[np.isfinite(peaks.values)]).max() + 1e-5 * accuracy
        steps = np.diff(inward, axis=0)
        is_wave = (steps[1:] * steps[:-1] < -1e-6 * gain**2).sum(axis=0) > 1  # whose crests nearer in are as high
        rise[rows] = np.where(np.isfinite(gain) & (gain > noise) & ~is_wave, left, 0.0)
    return rise


def _along_line(
    field: Field, mesh: Mesh, start: Peaks, steps: Array, box: tuple[Array, Array], accuracy: float, floor: float
) -> Peaks:
    axis, nodes, x = mesh.space.free[0], mesh.lines[0].nodes, start.points[:, 0]
    left = np.maximum(nodes[np.maximum(np.searchsorted(nodes, x) - 1, 0)], box[0][:, 0])
    right = np.minimum(nodes[np.minimum(np.searchsorted(nodes, x, "right"), len(nodes) - 1)], box[1][:, 0])
    peaks = zoom(
        lambda _, at: field(at.reshape(-1, 1)).reshape(at.shape),
        left,
        right,
        accuracy,
        floor,
        start=(x, start.values),
        lattice=(axis.spacing, axis.snap) if axis.step else None,
    )
    return peaks._replace(points=peaks.points[:, None])


def clouds(mesh: Mesh, atoms: Array, weights: Array, peaks: Array, lengths: Array) -> Array:
    """An LP spreads one atom over several points around a peak. Their centre of mass is a far better guess than
    any of them, so a small stencil there closes the gap in a few rounds instead of a few dozen."""
    if mesh.exhaustive or not len(peaks) or not len(atoms):
        return peaks[:0]
    distances = np.abs((atoms[:, None] - peaks) / lengths).max(axis=2)
    owner = np.where(distances.min(axis=1) < 0.5, distances.argmin(axis=1), -1)
    offsets = product_grid([np.array([0.0, -1.0, 1.0])] * peaks.shape[1])
    found = [peaks[:0]]
    for peak in np.unique(owner[owner >= 0]):
        members, shares = atoms[owner == peak], weights[owner == peak]
        centre = members[0] + shares @ (members - members[0]) / shares.sum() if len(members) > 1 else peaks[peak]
        radius = np.abs(np.vstack([members, peaks[peak]]) - centre).max(axis=0)
        found.append(centre + offsets * radius / 6)
    points = mesh.space.snap(np.vstack(found))
    return points[mesh.space.holds(points)]


def _peaks_above(mesh: Mesh, values: Array, floor: float) -> Array:
    """As `grid_peaks` along the axes, but quick on a large grid where few nodes pass the floor."""
    flat = np.flatnonzero(values[: mesh.grid_size] > floor)
    flat = flat if len(flat) else np.array([values[: mesh.grid_size].argmax()])
    for axis in reversed(range(len(mesh.lines))):
        stride, count = int(np.prod(mesh.shape[axis + 1 :])), mesh.shape[axis]
        index, here = flat // stride % count, values[flat]
        before, after = flat - stride * (index > 0), flat + stride * (index < count - 1)
        flat = flat[((here > values[before]) | (index == 0)) & (here >= values[after])]
    return flat


def grid_peaks(mesh: Mesh, values: Array, ridges: bool) -> Array:
    """The flat indices of grid nodes that no neighbour exceeds. With `ridges`, diagonal neighbours do not count."""
    grid = values[: mesh.grid_size].reshape(mesh.shape)
    highest, is_peak = grid, grid > -np.inf
    for axis, line in enumerate(mesh.lines):
        before, after = line.neighbours
        source = grid if ridges else highest
        highest = np.maximum(highest, np.maximum(source.take(before, axis), source.take(after, axis)))
        alone = (before == np.arange(len(before))).reshape([-1 if other == axis else 1 for other in range(grid.ndim)])
        is_peak &= alone | (grid > grid.take(before, axis))  # one node of a plateau is enough
    return np.flatnonzero(is_peak & (grid >= highest))


def _starting_points(
    mesh: Mesh, values: Array, most: int, ridges: bool, floor: float
) -> tuple[Peaks, Array, Array, Array]:
    space, dimension = mesh.space, len(mesh.space.free)
    points, heights = np.empty((0, dimension)), np.empty(0)
    steps = low = high = points
    if mesh.lines:
        flat = _peaks_above(mesh, values, floor) if mesh.exhaustive else grid_peaks(mesh, values, ridges)
        promise = _optimistic(mesh, values, flat) if len(flat) > most else values[flat]
        highest = values[flat] == values[flat].max(initial=-np.inf)  # however level, it must not be crowded out
        flat = flat[largest(np.where(highest & (highest.cumsum() == 1), np.inf, promise), most)]
        index = np.unravel_index(flat, mesh.shape)
        points, heights = np.column_stack([line.nodes[i] for line, i in zip(mesh.lines, index)]), values[flat]
        steps, low, high = mesh.cells(points)
    if len(mesh.seeds):
        rows = _distinct_seeds(mesh, values[mesh.grid_size :], most if mesh.exhaustive else most // 2)
        points, heights = np.vstack([points, mesh.seeds[rows]]), np.append(heights, values[mesh.grid_size + rows])
        discrete = np.array([not axis.continuous for axis in space.free], bool)
        steps = np.vstack([steps, mesh.seed_steps[rows]])
        low = np.vstack([low, np.where(discrete, mesh.seeds[rows], space.low)])
        high = np.vstack([high, np.where(discrete, mesh.seeds[rows], space.high)])
        if mesh.lines:  # the farthest nodes stand for infinity
            low = np.maximum(low, np.minimum(points, [line.nodes[0] for line in mesh.lines]))
            high = np.minimum(high, np.maximum(points, [line.nodes[-1] for line in mesh.lines]))
        if mesh.lines and space.deep:  # no climb may run into the doubles that stand for depths
            piece = mesh.cells(points)
            low, high = np.maximum(low, piece[1]), np.minimum(high, piece[2])
    return Peaks(points, heights, np.zeros(len(heights))), steps, low, high


def _optimistic(mesh: Mesh, values: Array, flat: Array) -> Array:
    """A node's value plus what a parabola through its neighbours could add, so that a sharp peak is not outranked."""
    if mesh.exhaustive:
        return values[flat]
    rise, index = np.zeros(len(flat)), np.unravel_index(flat, mesh.shape)
    for axis, line in enumerate(mesh.lines):
        stride = int(np.prod(mesh.shape[axis + 1 :]))
        beside = [values[flat + (side[index[axis]] - index[axis]) * stride] for side in line.neighbours]
        with np.errstate(invalid="ignore"):
            rise += np.nan_to_num(values[flat] - np.maximum(*beside) / 2 - np.minimum(*beside) / 2, posinf=0.0) / 4
    return values[flat] + np.minimum(rise, np.abs(np.nan_to_num(values[flat], posinf=0.0)) * 0.99 + np.median(rise))


def _distinct_seeds(mesh: Mesh, values: Array, most: int) -> Array:
    rows = largest(values, most if mesh.exhaustive else 40 * most)
    rows = rows[values[rows] > -np.inf]
    if mesh.exhaustive:
        return rows
    chosen: list[int] = []
    while len(rows) and len(chosen) < most:
        chosen.append(rows[0])
        reach = 2 * np.maximum(mesh.seed_steps[rows], mesh.seed_steps[rows[0]])
        rows = rows[(np.abs(mesh.seeds[rows] - mesh.seeds[rows[0]]) > reach).any(axis=1)]
    return np.array(chosen, int)
