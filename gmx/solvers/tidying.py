"""A design made fit to show: few points, at round places."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gmx.arrays import Array
from gmx.solvers.candidates import Region
from gmx.solvers.objective import Objective
from gmx.solvers.steps import Goal
from gmx.solvers.weights import optimal_weights


class Design(NamedTuple):
    points: Array
    weights: Array


def tidied(
    objective: Objective, region: Region, starts: Sequence[Design], goal: Goal, wanted: float, ceiling: float
) -> Iterator[Design]:
    """Simpler forms of the designs, simplest first: clusters merged, slight weights dropped, coordinates rounded."""
    tried = set()
    for points, weights in (thin for start in starts for thin in _thinned(objective, region, start)):
        if (key := points.tobytes()) in tried:
            continue
        tried.add(key)
        weights, previous = weights / weights.sum(), points[:0]
        for places in (4, 6, None) if region.lengths.any() else (None,):
            moved = points if places is None else region.admit(_rounded(points, region.lengths, places))
            if moved is None or np.array_equal(moved, previous):
                continue
            if found := _reweighted(objective, region, Design(previous := moved, weights), goal, wanted):
                yield found
                by_rounding = abs(objective.value(moved, weights) - objective.value(points, weights))
                if math.inf > objective.value(*found) > ceiling + 10 * by_rounding:  # more places would not help
                    break


def pruned(objective: Objective, region: Region, design: Design, goal: Goal, ceiling: float) -> Design:
    """Lightest first, each point joins its nearest neighbour unless the criterion would pass the ceiling. A slight
    weight can matter, where it alone informs on a prior's tail."""
    points, weights = (part[np.argsort(design.weights)] for part in design)
    lengths, index = np.ptp(points, axis=0).clip(1e-300), 0
    while index < len(weights) - 1:
        goal.check_time()
        kept, shares = np.delete(points, index, axis=0), np.delete(weights, index)
        nearest = index + np.abs((kept[index:] - points[index]) / lengths).sum(axis=1).argmin()
        shares[nearest] += weights[index]
        kept[nearest] += (points[index] - kept[nearest]) * weights[index] / shares[nearest] * (region.lengths > 0)
        if (moved := region.admit(kept)) is not None and objective.value(moved, shares) <= ceiling:
            points, weights = moved, shares
        else:
            index += 1
    return Design(points, weights)


def _thinned(objective: Objective, region: Region, design: Design) -> Iterator[Design]:
    for radius, slight in ((0.1, 1e-3), (0.02, 1e-4), (3e-3, 1e-5), (1e-4, 1e-7)):
        heavy = Design(*(part[design.weights > slight * design.weights.max()] for part in design))
        yield merged(heavy, region, radius)
        if radius < 0.01 and region.lengths.any():
            yield _absorbed(objective, heavy, radius)
    yield Design(*(part[design.weights > 0] for part in design))


def _absorbed(objective: Objective, design: Design, radius: float) -> Design:
    """Each point's weight goes to the heaviest with nearly the same features. No point crosses a jump that way."""
    order = np.argsort(-design.weights, kind="stable")
    thetas = objective.thetas[:: 1 + len(objective.thetas) // 20]
    rows = objective.model.features(design.points[order], thetas).transpose(1, 0, 2).reshape(len(order), -1)
    rows = rows / np.abs(rows).max(axis=0).clip(1e-300)
    leaders = np.array([(np.abs(rows - row).max(axis=1) <= radius).argmax() for row in rows])
    weights = np.bincount(leaders[leaders], design.weights[order], len(order))
    return Design(design.points[order][weights > 0], weights[weights > 0])


def local_lengths(points: Array, region: Region) -> Array:
    """A scale for each coordinate. It shrinks toward the lowest point, where times and doses crowd."""
    least = 0.5 * np.minimum(region.lengths, np.abs(points).max(axis=0))  # the whole design may be one cluster
    extent = np.clip(50 * np.ptp(points, axis=0), least, region.lengths)
    return np.minimum(region.lengths, 4 * np.abs(points - points.min(axis=0)) + 0.02 * extent)


def merged(design: Design, region: Region, radius: float) -> Design:
    points, weights = design
    if not region.lengths.any():
        return design
    close = (np.abs(points[:, None] - points) <= radius * local_lengths(points, region)).all(axis=2)
    order = np.argsort(-weights, kind="stable")
    leaders = order[(close | close.T)[:, order].argmax(axis=1)]
    leaders = leaders[leaders]
    shares = (leaders == np.unique(leaders)[:, None]) * weights
    centres = points[np.unique(leaders)] + shares @ (points - points[leaders]) / shares.sum(axis=1, keepdims=True)
    admitted = region.admit(centres)
    return design if admitted is None else Design(admitted, shares.sum(axis=1))


def _rounded(points: Array, lengths: Array, places: int) -> Array:
    extent = np.minimum(lengths, 10 * np.abs(points).max(axis=0)).clip(1e-300)
    digits = places - np.floor(np.log10(extent)).astype(int)
    columns = [
        [round(x, int(d)) + 0.0 if length else x for x in column]
        for column, d, length in zip(points.T.tolist(), digits, lengths)
    ]
    return np.array(columns).T


def _reweighted(objective: Objective, region: Region, design: Design, goal: Goal, wanted: float) -> Design | None:
    points, weights = design
    if len(objective.thetas) == 1 and objective.span_misfit(points) is not None:
        points = _made_estimable(objective, region, points)
        objective = objective.within_span(points) or objective
    if objective.value(points, weights) == math.inf:
        return None
    features = objective.features(points)
    is_regular = len(points) + objective.made.shape[1] >= features.shape[-1]
    if is_regular and (objective.is_smooth or len(points) > 1):
        with suppress(np.linalg.LinAlgError):  # singular at some theta: the weights stay as they are
            finest = wanted / (1e3 if objective.is_smooth else 1)
            weights = optimal_weights(objective, features, weights, wanted * 100, finest, goal)[0]
    size = features.shape[-1]
    is_long = len(points) > min(40, size * (size + 1)) and len(objective.thetas) == 1
    kept = _fewest(features, weights) if is_long else weights
    return Design(points[kept > 0], kept[kept > 0] / kept.sum())


def _made_estimable(objective: Objective, region: Region, points: Array) -> Array:
    """A singular design estimates its target only if its points lie just so. Gauss-Newton moves them there."""
    movable = np.argwhere(np.broadcast_to(region.lengths > 0, points.shape))
    for _ in range(6 if len(movable) <= 60 else 0):
        found = objective.span_misfit(points)
        if found is None or not 1e-14 < np.abs(found[1]).max() < 0.05:
            break
        moves, slopes = [], []
        for row, column in movable:
            step = np.zeros(points.shape)
            step[row, column] = 1e-7 * min(
                region.lengths[column], abs(points[row, column]) + 1e-2 * region.lengths[column]
            )
            sides = [region.admit(points + sign * step) for sign in (1, -1)]
            misfits = [objective.span_misfit(side) for side in sides if side is not None and (side != points).any()]
            if len(misfits) == 2 and misfits[0] and misfits[1]:
                moves.append(step)
                slopes.append((misfits[0][1] - misfits[1][1]).ravel() / 2)
        moved = (
            region.admit(
                points - np.tensordot(np.linalg.lstsq(np.transpose(slopes), found[1].ravel(), rcond=1e-6)[0], moves, 1)
            )
            if moves
            else None
        )
        if moved is None:
            break
        points = moved
    return points


def _fewest(features: Array, weights: Array) -> Array:
    """Caratheodory: the same information from as few of the points as it can have."""
    rows = np.linalg.qr(features[0])[0]
    kernel = (rows @ rows.T) ** 2
    sizes, vectors = np.linalg.eigh(kernel / kernel.max() + 1.0)
    idle, weights = vectors[:, sizes < 1e-14 * sizes[-1]].T.copy(), weights.copy()
    for index, move in enumerate(idle):
        ratios = np.where(move > 1e-9 * np.abs(move).max(), weights / move, np.inf)
        gone = int(ratios.argmin())
        if ratios[gone] < np.inf:
            weights = np.maximum(weights - ratios[gone] * move, 0.0)
            idle[index + 1 :] -= np.outer(idle[index + 1 :, gone] / move[gone], move)
            weights[gone] = idle[index + 1 :, gone] = 0.0
    return weights
