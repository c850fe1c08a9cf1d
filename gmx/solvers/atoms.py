"""An LP's prior made fit to show: no needless mass far away, and each cluster merged into one atom."""

import numpy as np

from gmx.arrays import EPSILON, Array, product_grid
from gmx.formula.special import equal
from gmx.solvers.exchange import Prior, Risk, Worst, has_jumps
from gmx.solvers.faces import at_limit
from gmx.solvers.priors import PriorClass
from gmx.solvers.steps import Abandoned, Goal
from gmx.space.mesh import Mesh

FAR = 1500.0  # scales from the focus


def presentable(priors: PriorClass, risk: Risk, worst: Worst, floor: float) -> tuple[Prior, bool]:
    """A prior whose risk is at least `floor` if the LP's was, and whether the worst case is attained."""
    if worst.infinite:
        return worst.prior, bool(np.isinf(risk.values(worst.prior.points)).any())
    mesh = priors.scan_for(risk).mesh
    prior, attained = worst.prior, True
    floor = min(floor, worst.lower)
    if not mesh.exhaustive:
        tame = _without_limits(priors, mesh, risk, prior, floor - 1e-2 * worst.noise)
        prior, attained = tame or prior, tame is not None
        for radius in (0.3, 3e-2, 1e-3, 1e-6):
            if merged := _merged(priors, risk, prior, radius, floor - 1e-3 * worst.noise):
                prior = merged
                break
    carried = prior.weights * np.maximum(np.abs(priors.rows(prior.points)).max(axis=1), 1)
    shown = (carried > 1e-14) | (prior.weights * np.abs(risk.values(prior.points)) > 1e-3 * worst.noise)
    points = _on_landmarks(mesh, prior.points[shown])
    return Prior(_off_edges(priors, risk, points) if mesh.surfaces else points, prior.weights[shown]), attained


def _on_landmarks(mesh: Mesh, points: Array) -> Array:
    """An atom that comparisons take to be on a jump is shown on it."""
    for x, line in zip(points.T, mesh.lines if not (mesh.space.deep or mesh.exhaustive) else ()):
        rows, marks = np.nonzero(equal(x[:, None], line.landmarks))
        x[rows] = line.landmarks[marks]
    return points


def _off_edges(priors: PriorClass, risk: Risk, points: Array) -> Array:
    """An atom on the edge of an event counts as inside to within rounding. Move it in, so that any reader agrees."""
    space = priors.space
    ways = product_grid([np.array([0.0, 1.0, -1.0] if axis.continuous else [0.0]) for axis in space.free])

    def values(at: Array) -> Array:
        table, inside = np.full((len(at), 1 + len(priors.rows.low)), np.nan), space.holds(at)
        if inside.any():
            table[inside] = np.column_stack([risk.values(at[inside]), priors.rows(at[inside])])
        return table

    def moved(point: Array) -> Array:
        step = np.minimum(1e-12 * (np.abs(point) + priors.rows.scale), 1e-9 * priors.rows.scale)
        here = values(point[None])
        for way in [*ways, *ways * (1 + np.arange(len(point)))]:
            around = values(np.clip(point + step * (way + ways / 16), space.low, space.high))
            if np.allclose(around, here, 1e-7, 1e-7):
                return np.clip(point + step * way, space.low, space.high)
        return point

    return np.array([moved(point) for point in points]) if has_jumps(priors.rows, risk) else points


def _without_limits(priors: PriorClass, mesh: Mesh, risk: Risk, prior: Prior, floor: float) -> Prior | None:
    if not at_limit(priors.rows, mesh, risk, prior.points, 30.0).any():
        return prior
    candidates = np.vstack([prior.points, priors.exchange.points, mesh.points])
    for reach in (8.0, 30.0, FAR):
        restricted = priors.restricted_to(candidates[~at_limit(priors.rows, mesh, risk, candidates, reach)])
        try:
            found = restricted and restricted.worst(risk, lambda worst: worst.lower >= floor, goal=Goal(1e-13))
        except Abandoned:
            continue
        if found and found.lower >= floor and (reach < FAR or priors.rows.distance(found.prior.points).max() < FAR / 4):
            return found.prior
    return None if at_limit(priors.rows, mesh, risk, prior.points, FAR / 4).any() else prior


def _merged(priors: PriorClass, risk: Risk, prior: Prior, radius: float, floor: float) -> Prior | None:
    rows = priors.rows
    lengths = rows.scale + np.abs(prior.points - rows.centre)
    lengths = np.where([axis.continuous for axis in priors.space.free], lengths, 1e-300)
    with np.errstate(over="ignore"):
        close = (np.abs(prior.points[:, None] - prior.points) <= radius * lengths).all(axis=2)
    group = np.arange(len(close))
    for _ in range(len(close)):
        group = np.where(close | close.T, group, len(close)).min(axis=1)
    leaders = np.unique(group)
    if len(leaders) == len(close):
        return prior
    shares = (group == leaders[:, None]) * prior.weights
    weights = shares.sum(axis=1)
    points = prior.points[leaders] + shares @ (prior.points - prior.points[group]) / weights[:, None]
    varied = (shares > 0) @ (prior.points != prior.points[group])
    inner = (points > priors.space.low) & (points < priors.space.high) & (lengths[leaders] > 1e-300)
    target = prior.weights @ rows(prior.points)
    for movable in (varied, inner):
        candidate = _restored(priors, Prior(points, weights), target, movable)
        if candidate and candidate.weights @ risk.values(candidate.points) >= floor:
            return candidate
    return None


def _restored(priors: PriorClass, prior: Prior, target: Array, movable: Array) -> Prior | None:
    """Move the weights and the movable coordinates, by Gauss-Newton, until the moments are `target` again."""
    rows, points, weights = priors.rows, prior.points.copy(), prior.weights.copy()
    atoms, axes = np.nonzero(movable)
    steps = np.eye(points.shape[1])[axes] * (rows.scale + np.abs(points - rows.centre))[atoms]
    binding = (target <= rows.low + 1e-9) | (target >= rows.high - 1e-9)
    for _ in range(8):
        if not (priors.space.holds(points).all() and (weights > 0).all()):
            return None
        values = rows(points)
        reached = weights @ values
        miss = np.where(binding, target, np.clip(reached, rows.low, rows.high)) - reached
        if (np.abs(miss) <= 64 * EPSILON * np.maximum(weights @ np.abs(values), 1)).all():
            return Prior(points, weights)
        ahead, behind = (rows(priors.space.snap(points[atoms] + sign * 1e-6 * steps)) for sign in (1, -1))
        jacobian = np.vstack([values * weights[:, None], (ahead - behind) / 2e-6 * weights[atoms, None]]).T
        if not np.isfinite(jacobian).all():
            return None
        held = binding | (miss != 0)
        change = np.linalg.lstsq(jacobian[held], miss[held], rcond=1e-12)[0]
        weights = weights * (1 + change[: len(weights)])
        np.add.at(points, atoms, change[len(weights) :, None] * steps)
        points = priors.space.snap(points)
    return None
