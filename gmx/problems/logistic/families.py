"""The families of dose designs, as rules (kind, y) for the minimax loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gmx.arrays import Array
from gmx.models.logistic import EquallySpaced, Logistic, symmetric_counts
from gmx.solvers.envelope import Line, LineSearch, Pool, Risks, Rule, RuleSearch
from gmx.solvers.exchange import Risk
from gmx.solvers.minimax import Family
from gmx.solvers.priors import PriorClass
from gmx.solvers.saddles import Smooth
from gmx.space.axes import Axis, Space

Design = tuple[Array, Array]  # offsets from the centre, and counts
NODES_PER_GAP = 8


@dataclass(frozen=True)
class Designs:
    family: Family
    design: Callable[[Rule], Design]


def _divided(nodes: Array, parts: Array) -> Array:
    """With each gap cut into at least so many equal parts."""
    places = np.cumsum(np.append(0, np.ceil(parts)))
    return np.interp(np.arange(places[-1] + 1), places, nodes)


def risk_of(priors: PriorClass, model: Logistic, design: Design) -> Risk:
    offsets, shares = design[0], design[1] / design[1].sum()

    def ripples() -> dict[str, Array]:
        """Where the curve is steep beside the gaps between doses, the risk has a peak in each gap."""
        steepest = np.abs(priors.space.ranges["beta"]).max()
        if steepest == np.inf:
            steepest = 1 / _typical_lengths(priors, model)[0]
        ends = np.concatenate([[2 * offsets[0] - offsets[1]], offsets, [2 * offsets[-1] - offsets[-2]]])
        parts = np.diff(ends) * steepest / 0.3
        return {"mu": model.center + _divided(ends, parts.clip(NODES_PER_GAP, 40))} if parts.max() > 1.5 else {}

    return Risk(
        lambda points: model.of_design(offsets, shares, priors.space.full(points)),
        ripples=ripples if len(offsets) > 1 else dict,
    )


def _designs(
    priors: PriorClass,
    model: Logistic,
    search: RuleSearch,
    risks: Risks,
    design: Callable[[Rule], Design],
    simpler: Callable[[Rule], Iterator[Rule]] = lambda rule: iter(()),
) -> Designs:
    def describe(rule: Rule) -> str:
        offsets, counts = design(rule)
        shape = f"{len(counts)} doses" if counts.max() == 1 or len(counts) > 6 else "-".join(map(str, counts))
        return f"{shape} ±{offsets[-1]:.4g}"

    smooth = Smooth(risks, np.zeros(1), np.full(1, np.inf))
    family = Family(search, lambda rule: risk_of(priors, model, design(rule)), describe, simpler, smooth=smooth)
    return Designs(family, design)


def _lengths(priors: PriorClass, model: Logistic, atoms: Array) -> tuple[float, float]:
    """The shortest and the longest distance between doses that matters to these values of theta."""
    theta = priors.space.full(atoms)
    slopes = np.abs(theta[:, 1][theta[:, 1] != 0])
    slopes = slopes if len(slopes) else np.ones(1)
    return 1 / slopes.max(), 1 / slopes.min() + np.abs(theta[:, 0] - model.center).max() / 3


def _typical_lengths(priors: PriorClass, model: Logistic) -> tuple[float, float]:
    rows = priors.rows
    return _lengths(priors, model, priors.space.snap(rows.centre + rows.scale * np.array([[-0.5], [0.0], [1.0]])))


def _geometric(low: float, high: float, ratio: float) -> Array:
    return np.geomspace(low, high, 2 + int(min(math.log(high / low) / math.log(ratio), 1500)))


def _past_atoms(spacings: Array, atoms: Array, doses: int) -> Array:
    """More spacings, where a dose would step over a steep curve. Each dose that passes one leaves a dip."""
    y, distances, slopes = spacings[:-1, None], np.abs(atoms[:, 0]), np.abs(atoms[:, 1])
    moves = np.diff(spacings)[:, None] * distances / y * (distances <= (doses + 1) / 2 * y)
    return _divided(spacings, np.minimum(moves * slopes / 0.3, 2 * moves / y * NODES_PER_GAP).max(axis=1).clip(1, 200))


def equally_spaced(priors: PriorClass, model: Logistic, counts: list[tuple[int, ...]]) -> Designs:
    table = EquallySpaced(model, counts)
    short, long = _typical_lengths(priors, model)
    low, high = 0.6 * short / table.sizes.max(), 8 * long
    beyond = np.array([2.0, 5, 20, 100, 1e3, 1e5, 1e7])
    coarse = np.concatenate([low / beyond[::-1], _geometric(low, high, 1.17), high * beyond])

    def fine_nodes(pool: Pool) -> Callable[[Array], Array]:
        """Closer together, and as far out as any prior of the pool could reward."""
        atoms = np.vstack([prior.points[prior.weights > 1e-9] for prior in pool.priors])
        least, most = _lengths(priors, model, atoms)
        ratio = 1.045 if len(counts) < 5000 else 1.11
        below = _geometric(max(min(least / table.sizes.max(), low) / 8, low * 1e-7), low, ratio**5)
        above = _geometric(high, min(max(20 * most, 4 * high), high * 1e7), ratio**5)
        ends = coarse[(coarse < below[0] / 2) | (coarse > above[-1] * 2)]
        nodes = np.sort(np.concatenate([ends, below[:-1], _geometric(low, high, ratio), above[1:]]))
        nodes = _past_atoms(nodes, priors.space.full(atoms) - [model.center, 0], table.sizes.max())
        return lambda _: nodes[None]

    def risks(kinds: Array, y: Array, atoms: Array) -> Array:
        return table.risks(kinds, y, priors.space.full(atoms))

    def design(rule: Rule) -> Design:
        return rule.y[0] * table.steps(np.array([rule.kind]))[0], np.array(counts[rule.kind])

    line = Line(lambda _: coarse[None], fine_nodes)
    return _designs(priors, model, LineSearch(risks, np.full(len(counts), -np.inf), line, priors.goal), risks, design)


def symmetric(priors: PriorClass, model: Logistic, n: int) -> Designs:
    """y holds the distance of each pair of subjects from the centre, so subjects share a dose where y repeats."""
    from gmx.solvers.multistart import Multistart

    pairs, unit = n // 2, math.sqrt(math.prod(_typical_lengths(priors, model)))

    def offsets_of(y: Array) -> Array:
        return unit * np.concatenate([-y[..., ::-1], np.zeros((*y.shape[:-1], n % 2)), y], axis=-1)

    def risks(kinds: Array, y: Array, atoms: Array) -> Array:
        theta, shares = priors.space.full(atoms), np.full((1, 1, n), 1 / n)
        size = max(1, 100_000 // (n * len(atoms)))
        parts = [model.risks(offsets_of(y[:, at : at + size]), shares, theta) for at in range(0, y.shape[1], size)]
        return np.concatenate(parts, axis=1)

    def design(rule: Rule) -> Design:
        offsets, counts = np.unique(offsets_of(rule.y) + 0.0, return_counts=True)
        return offsets, counts

    def simpler(rule: Rule) -> Iterator[Rule]:
        offsets, tried = np.sort(offsets_of(rule.y)) / unit, {len(design(rule)[0])}
        for radius in (0.05, 1e-2, 1e-3, 1e-5):
            group = np.append(0, np.cumsum(np.diff(offsets) > radius * offsets[-1]))
            if group[-1] + 1 not in tried:
                tried.add(group[-1] + 1)
                means = (np.bincount(group, offsets) / np.bincount(group))[group]
                yield Rule(0, (means - means[::-1])[-pairs:] / 2)

    shapes = [np.repeat(np.linspace(-1, 1, len(row)), row)[-pairs:] for row in islice(symmetric_counts(n), 250)]
    shapes.append(np.linspace(-1, 1, n)[-pairs:])

    def seeds(pool: Pool, *_: int) -> Array:
        """Equidistant designs, from narrow ones to ones that reach the farthest heavy atom."""
        atoms = np.vstack([prior.points[prior.weights > 0.01] for prior in pool.priors])
        reach = max(6, 4 * _lengths(priors, model, atoms)[1] / unit)
        return (np.abs(shapes) * _geometric(0.5, min(reach, 200), 1.25)[:, None, None]).reshape(-1, pairs)

    box = Space(tuple(Axis.interval(f"y{index}", 0, math.inf) for index in range(pairs)))
    search = Multistart(risks, 1, box, priors.goal, seeds, normal_form=lambda y: np.sort(y, axis=-1))
    return _designs(priors, model, search, risks, design, simpler)
