"""The risk of a dose design under the logistic model: section 2 of Noubiap and Seidel (2001), with n = 1.

With u = dose - mu and w = F'(beta u), let S be the design's mean of w, m the w-weighted mean of u, and V the mean of
w (u - m)^2. Then det I = beta^2 S V, and c' I^-1 c = c_mu^2 / (beta^2 S) + (c_mu m / beta + c_beta)^2 / V. Unlike
the paper's S0 S2 - S1^2, these sums do not cancel.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gmx.arrays import EPSILON, Array, in_chunks

TINY = np.exp(-700.0)
BLOCK = 20_000  # weights computed at a time


def _weight(z: Array) -> Array:
    """F'(z), in the place of z."""
    np.exp(np.maximum(np.negative(np.abs(z, out=z), out=z), -700, out=z), out=z)  # exp is slow where it underflows
    below = 1 + z
    below *= below
    z -= TINY
    z /= below
    return z


@dataclass(frozen=True)
class Logistic:
    """Doses are offsets from `center`. `contrast` is c, or None for the D criterion."""

    center: float
    contrast: tuple[float, float] | None

    def risks(self, offsets: Array, shares: Array, theta: Array) -> Array:
        """(..., doses) offsets and shares, and (m, 2) values of mu and beta, to (..., m) risks."""
        mu, beta = theta[:, 0] - self.center, theta[:, 1]
        doses_first = (-1, *range(offsets.ndim - 1))
        x = offsets.transpose(doses_first)[..., None]
        w = _weight(beta * (x - mu))
        w *= shares.transpose(doses_first)[..., None]
        mass = w.sum(axis=0)
        mean = (w * x).sum(axis=0) / np.maximum(mass, 1e-308)
        w *= np.square(x - mean)
        return self._criterion(mass, mean - mu, w.sum(axis=0), beta)

    def of_design(self, offsets: Array, shares: Array, theta: Array) -> Array:
        return in_chunks(lambda part: self.risks(offsets, shares, part), theta, 100_000 // len(offsets))

    def _criterion(self, mass: Array, mean: Array, spread: Array, beta: Array) -> Array:
        if self.contrast is None:
            return -(beta * mass) * (beta * spread)
        for_mu, for_beta = self.contrast
        risk = (
            for_mu**2 / (beta**2 * mass) + (for_mu * mean / beta + for_beta) ** 2 / spread
            if for_mu
            else for_beta**2 / spread
        )
        return np.where(np.isnan(risk), np.inf, risk)


class EquallySpaced:
    """The risks of many symmetric designs, each a list of counts, at any spacing."""

    def __init__(self, model: Logistic, counts: Sequence[Sequence[int]]) -> None:
        self.model = model
        self.sizes = np.array([len(row) for row in counts])
        self.shares = np.zeros((len(counts), self.sizes.max()))
        for shares, row in zip(self.shares, counts):
            shares[: len(row)] = row
        self.shares /= self.shares.sum(axis=1, keepdims=True)

    def steps(self, kinds: Array) -> Array:
        """The doses' offsets in units of the spacing; those past a design's end have no share."""
        sizes = self.sizes[kinds]
        return np.arange(sizes.max()) - (sizes[:, None] - 1) / 2

    def risks(self, kinds: Array, y: Array, theta: Array) -> Array:
        steps = self.steps(kinds)
        shares = self.shares[kinds, : steps.shape[1]]
        if len(y) == 1 and len(kinds) > 3:
            return self._on_lattice(steps, shares, y[0, :, 0], theta)
        offsets = y * steps[:, None]
        size = max(1, BLOCK // (offsets[0].size * len(theta)))
        if len(kinds) <= size:
            return self.model.risks(offsets, shares[:, None], theta)
        risks, order = np.empty((*offsets.shape[:2], len(theta))), np.argsort(self.sizes[kinds])
        for rows in (order[start : start + size] for start in range(0, len(kinds), size)):
            doses = self.sizes[kinds[rows[-1]]]
            risks[rows] = self.model.risks(offsets[rows, :, :doses], shares[rows, None, :doses], theta)
        return risks

    def _on_lattice(self, steps: Array, shares: Array, spacings: Array, theta: Array) -> Array:
        """At one spacing all designs share a lattice of doses, so their sums are matrix products, over the pairs of
        doses at each distance. These sums do cancel; V is rounded up, so the risks remain lower bounds."""
        half = steps.shape[1] - 1
        table = np.zeros((len(steps), half + 1))
        rows, columns = np.nonzero((shares > 0) & (steps >= 0))
        table[rows, (2 * steps[rows, columns]).astype(int)] = shares[rows, columns]
        table[:, 0] /= 2
        mu, beta = theta[:, 0] - self.model.center, theta[:, 1]
        u = np.arange(-half, half + 1)[:, None, None] / 2 * spacings[:, None] - mu
        w = _weight(beta * u)
        if self.model.contrast is None:
            w *= beta
        mass, first, second = (
            (table @ (term[half:] + term[half::-1]).reshape(half + 1, -1)).reshape(-1, *u.shape[1:])
            for term in (w, w * u, w * u * u * (1 + 8 * EPSILON))
        )
        if self.model.contrast is None:
            first *= first
            first -= np.multiply(mass, second, out=mass)
            return first
        mean = first / np.maximum(mass, 1e-308)
        return self.model._criterion(mass, mean, np.maximum(second - first * mean, 0), beta)


def symmetric_counts(n: int) -> Iterator[tuple[int, ...]]:
    """Every way to share n subjects symmetrically among two doses or more, fewest doses first."""
    halves: list[tuple[int, ...]] = [()]
    while halves := [(*half, count) for half in halves for count in range(1, n // 2 - sum(half) + 1)]:
        yield from (half + half[::-1] for half in halves if 2 * sum(half) == n)
        yield from ((*half, n - 2 * sum(half), *half[::-1]) for half in halves if 2 * sum(half) < n)
