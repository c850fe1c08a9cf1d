"""The objective of a design: the greatest of a few priors' expected criteria, with its equivalence theorem.

One prior is a Bayesian design, and one prior on one value of theta a local design.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gmx.arrays import EPSILON, Array, Field, in_chunks, triangle
from gmx.formula.tree import Node, combination
from gmx.models.criteria import Criterion, Tangent, smooth_maximum, transposed

MOST_SQUARES = 60


class Model(Protocol):
    """`offset` is added to a logarithmic criterion. The runs already made have the weights `made[1]`, and the new
    ones the share that those leave."""

    criterion: Criterion
    size: int
    offset: float
    made: tuple[Array, Array]

    def features(self, points: Array, thetas: Array) -> Array: ...

    def formulas(self, theta: Array) -> list[Node]:
        """The features at one value of theta."""

    def targets(self, thetas: Array) -> Array: ...

    def squared_lengths(self, points: Array, thetas: Array) -> Array:
        """Of the features as the user stated them."""


@dataclass(frozen=True)
class Evaluation:
    """`mixture` weighs the values of theta, and `leaning` the priors; `mean` is Wu's d# under that mixture."""

    value: float
    minorant: float
    merit: float
    mean: float
    tangent: Tangent
    mixture: Array
    leaning: Array


@dataclass(frozen=True)
class Objective:
    """`priors` has a row for each prior and a column for each of `thetas`. `basis` confines the features to a
    subspace, for a design whose information is singular."""

    model: Model
    thetas: Array
    priors: Array
    targets: Array
    made: Array
    offset: float
    basis: Array | None = None

    @staticmethod
    def of(model: Model, thetas: Array, priors: Array, shift: float = 0.0) -> Objective:
        made = model.features(model.made[0], thetas) * np.sqrt(model.made[1])[:, None]
        return Objective(model, thetas, priors, model.targets(thetas), made, model.offset + shift)

    @property
    def share(self) -> float:
        return 1 - float(self.model.made[1].sum())

    @property
    def is_smooth(self) -> bool:
        return len(self.priors) == 1 and self.model.criterion.form != "largest"

    def features(self, points: Array) -> Array:
        features = self.model.features(points, self.thetas)
        features = features if self.basis is None else features @ self.basis
        return features * math.sqrt(self.share) if self.share < 1 else features

    def roots(self, features: Array, weights: Array) -> Array:
        """By QR, which keeps the digits that forming M would square away."""
        rows = features * np.sqrt(weights)[:, None]
        rows = np.concatenate([rows, self.made], axis=1) if self.made.shape[1] else rows
        if rows.shape[1] < rows.shape[2]:
            rows = np.pad(rows, ((0, 0), (0, rows.shape[2] - rows.shape[1]), (0, 0)))
        return triangle(rows)

    def values(self, points: Array, weights: Array) -> Array:
        """The criterion at each theta; infinite where the design cannot estimate the target."""
        roots = np.nan_to_num(self.roots(self.features(points), weights))
        lengths = np.linalg.norm(roots, axis=1)
        is_regular = (np.abs(np.einsum("sii->si", roots)) > np.maximum(1e-13 * lengths, 1e-150)).all(axis=1)
        values, targets = (
            np.full(len(roots), np.inf),
            np.broadcast_to(self.targets, (len(roots), *self.targets.shape[1:])),
        )
        if is_regular.any():
            values[is_regular] = self.model.criterion.at(roots[is_regular], targets[is_regular]).values + self.offset
        if len(roots) == 1 and self.basis is None and (within := self.within_span(points)) is not None:
            return within.values(points, weights)
        if len(roots) > 1 and not is_regular.all() and self.model.criterion.form in ("trace", "log"):
            values[~is_regular] = self._by_generalized_inverse(roots[~is_regular], targets[~is_regular])
        return values

    def _by_generalized_inverse(self, roots: Array, targets: Array) -> Array:
        lengths = np.linalg.norm(roots, axis=1, keepdims=True)
        lengths = np.where(lengths > 1e-150, lengths, 1.0)
        _, sizes, axes = np.linalg.svd(roots / lengths)
        turned, is_seen = axes @ (targets / transposed(lengths)), (sizes > 1e-11 * sizes[:, :1] + 1e-150)[..., None]
        is_estimable = (np.abs(turned * ~is_seen) <= 1e-11 * np.linalg.norm(turned, axis=1, keepdims=True)).all((1, 2))
        asked = np.minimum(*((targets != 0).any(axis=axis).sum(axis=1) for axis in (1, 2)))
        is_estimable &= is_seen.sum(axis=(1, 2)) >= (targets.shape[-1] if self.model.criterion.is_logarithm else asked)
        white = turned * is_seen / np.maximum(sizes, 1e-150)[..., None]
        block = transposed(white) @ white
        found = np.linalg.slogdet(block)[1] if self.model.criterion.is_logarithm else np.einsum("sii->s", block)
        return np.where(is_estimable, found + self.offset, np.inf)

    def value(self, points: Array, weights: Array) -> float:
        values = self.values(points, weights)
        return float((self.priors @ values).max()) if np.isfinite(values).all() else math.inf

    def span_misfit(self, points: Array) -> tuple[Array, Array] | None:
        """For singular information: a basis of what the points estimate, and the targets' part outside it."""
        rows = np.concatenate([self.features(points), self.made], axis=1)[0]
        lengths = np.linalg.norm(rows, axis=0)
        lengths = np.where(lengths > 0, lengths, 1.0)
        _, sizes, axes = np.linalg.svd(rows / lengths, full_matrices=False)
        axes = axes[sizes > 1e-11 * sizes[0]]
        if len(axes) == rows.shape[1] or self.model.criterion.form not in ("trace", "log"):
            return None
        targets = self.targets[0] / lengths[:, None]
        return axes.T / lengths[:, None], (targets - axes.T @ (axes @ targets)) / np.linalg.norm(targets, axis=0)

    def within_span(self, points: Array) -> Objective | None:
        found = self.span_misfit(points)
        # Targets can be parallel to rounding, but each needs a direction of its own.
        if found is None or np.abs(found[1]).max() > 1e-11 or found[0].shape[1] < self.targets.shape[-1]:
            return None
        return replace(self, targets=found[0].T @ self.targets, made=self.made @ found[0], basis=found[0])

    def evaluate(self, features: Array, weights: Array, smoothing: float = 0.0) -> Evaluation:
        return self.at_roots(self.roots(features, weights), smoothing)

    def at_roots(self, roots: Array, smoothing: float = 0.0) -> Evaluation:
        tangent = self.model.criterion.at(roots, self.targets, smoothing)
        merits = self.priors @ tangent.merits
        return self.leaned(
            tangent,
            np.ones(1) if len(merits) == 1 else smooth_maximum(merits, smoothing or 1e-13 * np.abs(merits).max())[1],
        )

    def leaned(self, tangent: Tangent, leaning: Array) -> Evaluation:
        mixture, offset = leaning @ self.priors, self.offset
        value, minorant = (self.priors @ tangent.values).max() + offset, mixture @ tangent.minorants + offset
        return Evaluation(
            float(value),
            float(minorant),
            float(mixture @ tangent.merits),
            float(mixture @ tangent.means),
            tangent,
            mixture,
            leaning,
        )

    def sensitivity(self, at: Evaluation) -> Field:
        """d(x), with what the runs already made contribute. The design is optimal if it nowhere exceeds `at.mean`."""
        used = at.mixture > 0
        factor, slopes = at.tangent.factor[used], (at.tangent.slopes * at.mixture[:, None])[used, :, None]
        part = self if used.all() else replace(self, thetas=self.thetas[used])

        def of_rows(rows: Array) -> Array:
            projected = transposed(factor) @ transposed(rows)
            return (transposed(slopes) @ np.square(projected, out=projected)).sum(axis=(0, 1))

        made = of_rows(self.made[used]).sum()
        size = max(16, 60_000 // (len(factor) * self.model.size))
        return lambda points: in_chunks(lambda chunk: of_rows(part.features(chunk)), points, size) + made

    def sensitivity_formula(self, at: Evaluation) -> Callable[[], Node] | None:
        """The same as a formula, unless that would be too long to enclose."""
        used, factor = np.flatnonzero(at.mixture > 0), at.tangent.factor
        slopes = at.tangent.slopes * at.mixture[:, None]

        def formula() -> Node:
            features = [self.model.formulas(self.thetas[row]) for row in used]
            squares = [combination(c, own) ** 2 for row, own in zip(used, features) for c in factor[row].T.tolist()]
            made = float((slopes[:, None] * (self.made @ factor) ** 2).sum())
            return combination((self.share * slopes[used]).ravel().tolist(), squares) + made

        return formula if slopes[used].size <= MOST_SQUARES else None

    def lower_bound(self, at: Evaluation, highest: float) -> float:
        """The equivalence theorem, sharpened by the criterion's homogeneity: the efficiency is at least d# / max d."""
        ratio = max(highest / at.mean, 1.0)
        if self.model.criterion.is_logarithm:
            return at.minorant - at.mean * math.log(ratio)
        return at.minorant / ratio**self.model.criterion.power

    def rounding(self, features: Array, weights: Array, at: Evaluation) -> float:
        """How far rounding in the features can move the criterion."""
        factor = at.tangent.factor
        errors = 4 * EPSILON * np.abs(features) @ np.abs(factor)
        changes = (weights @ (errors * (2 * np.abs(features @ factor) + errors)) * np.abs(at.tangent.slopes)).sum(
            axis=-1
        )
        return float(at.mixture @ np.minimum(changes, 100 * at.tangent.means)) + 8 * EPSILON * (
            at.mean + abs(at.value) + abs(self.offset)
        )
