"""Design criteria and their derivatives in the weights, for a batch of information matrices M = R'R.

Every criterion is a function of C = K' M^-1 K, where K (the target) says which combinations of the parameters
matter. Wu's sensitivity d(x) = -f' grad(M) f is `(f @ factor)**2 @ slopes`, and d# is its mean under the design.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gmx.arrays import Array

# (whitened features (S, n, k), shares (S,)) -> the shares' sum of the Hessians, less the part that all have in common
Bend = Callable[[Array, Array], Array]


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def smooth_maximum(values: Array, smoothing: float) -> tuple[Array, Array]:
    """min over t of t - smoothing * sum(log(t - values)), along the last axis; and its gradient, which sums to 1."""
    top = values.max(axis=-1, keepdims=True)
    gaps, excess = (top - values) / smoothing, np.ones(top.shape)
    for _ in range(40):
        shares = 1 / (gaps + excess)
        total = shares.sum(axis=-1, keepdims=True)
        if np.abs(total - 1).max() < 1e-13:
            break
        excess = excess + total * (total - 1) / (shares * shares).sum(axis=-1, keepdims=True)
    return top[..., 0] + smoothing * (excess[..., 0] + np.log(shares).sum(axis=-1)), shares / total


@dataclass(frozen=True)
class Tangent:
    """`minorants` are the values of smooth criteria that lie below the true ones and have these derivatives.
    `merits` are what Newton's method minimizes. Both equal `values` unless the criterion is E."""

    values: Array
    minorants: Array
    merits: Array
    whitening: Array
    frame: Array | None
    slopes: Array
    bend: Bend | None = None
    after: Callable[[Array, Array], Tangent] | None = None  # (features, a move of the weights): see `_largest`

    @property
    def factor(self) -> Array:
        return self.whitening if self.frame is None else self.whitening @ self.frame

    @property
    def means(self) -> Array:
        return (
            self.slopes.sum(axis=-1)
            if self.frame is None
            else ((self.frame**2).sum(axis=-2) * self.slopes).sum(axis=-1)
        )

    def sensitivities(self, features: Array) -> Array:
        return ((features @ self.factor) ** 2 @ self.slopes[..., None])[..., 0]

    def derivatives(self, features: Array, shares: Array) -> tuple[Array, Array]:
        """Each matrix's sensitivities at the points, and the shares' sum of the Hessians."""
        white = features @ self.whitening
        if self.frame is None:
            return (white * white).sum(axis=-1), product_kernel(white, white, self.slopes, shares)
        framed = white @ self.frame
        hessian = 2 * product_kernel(white, framed, self.slopes, shares)
        return (framed**2 @ self.slopes[..., None])[..., 0], hessian + self.bend(
            white, shares
        ) if self.bend else hessian


def product_kernel(first: Array, second: Array, slopes: Array, shares: Array) -> Array:
    """The shares' sum of (first first') * (second diag(slopes) second'), by whichever order of products is cheaper."""
    count, points, size = first.shape
    if count == 1 or size * second.shape[-1] > 8 * (size + second.shape[-1]) + 40:
        return np.tensordot(shares, (first @ transposed(first)) * ((second * slopes[:, None]) @ transposed(second)), 1)
    outer = np.einsum("snk,snr->nksr", first, second).reshape(points, size, -1)
    return (outer * (slopes * shares[:, None]).ravel()).reshape(points, -1) @ outer.reshape(points, -1).T


@dataclass(frozen=True)
class Criterion:
    """`form` is "D", "log" (log det C), "trace", "largest" (eigenvalue), or "power": tr(weighting C^power)."""

    form: str
    power: float = 1.0
    weighting: Array | None = None

    @property
    def is_logarithm(self) -> bool:
        return self.form in ("D", "log")

    @property
    def is_convex(self) -> bool:
        """A power of M^-1 above the first is not matrix convex, so a weighting can spoil it."""
        return self.weighting is None or self.power <= 1

    def at(self, roots: Array, targets: Array, smoothing: float = 0.0) -> Tangent:
        whitening = np.linalg.inv(roots)
        if self.form == "D":
            diagonal = np.abs(np.einsum("sii->si", roots))
            values = -2 * np.log(diagonal).sum(axis=-1)
            return Tangent(values, values, values, whitening, None, np.ones(diagonal.shape))
        white = transposed(whitening) @ targets
        if self.form == "trace":
            values = (white * white).sum(axis=(-1, -2))
            return Tangent(values, values, values, whitening, white, np.ones((len(white), white.shape[-1])))
        if self.form == "log":
            frame, triangle = np.linalg.qr(white)
            values = 2 * np.log(np.abs(np.einsum("sii->si", triangle))).sum(axis=-1)

            def bend(features: Array, shares: Array) -> Array:
                return -product_kernel(features @ frame, features @ frame, np.ones(frame.shape[::2]), shares)

            return Tangent(values, values, values, whitening, frame, np.ones((len(white), frame.shape[-1])), bend)
        axes, sizes, turn = np.linalg.svd(white, full_matrices=False)
        frame, spectrum = axes * sizes[:, None], np.maximum(sizes**2, 1e-300)
        return (
            _largest(whitening, frame, spectrum, smoothing)
            if self.form == "largest"
            else self._power(whitening, frame, spectrum, turn)
        )

    def _power(self, whitening: Array, frame: Array, spectrum: Array, turn: Array) -> Tangent:
        """By the formulas of Daleckii and Krein, in divided differences of the power."""
        weighting = np.eye(spectrum.shape[1]) if self.weighting is None else turn @ self.weighting @ transposed(turn)
        values = (np.einsum("...ii->...i", weighting) * spectrum**self.power).sum(axis=-1)

        def slope(a: Array, b: Array) -> Array:
            larger, ratio = np.maximum(a, b), -np.abs(np.log(a / b)) - 1e-30
            return larger ** (self.power - 1) * np.expm1(self.power * ratio) / np.expm1(ratio)

        def bend(features: Array, shares: Array) -> Array:
            a, b, c = (spectrum[:, None, :, None] * (1 + 1e-5), spectrum[:, :, None, None], spectrum[:, None, None, :])
            second = (
                (slope(a, b) - slope(b, c)) / (a - c + 1e-300) * np.reshape(weighting, (-1, 1, *weighting.shape[-2:]))
            )
            framed, hessian = features @ frame, 0.0
            for middle in range(spectrum.shape[1]):
                scaled = framed * framed[:, :, middle, None]
                hessian = hessian + 2 * np.tensordot(shares, scaled @ second[:, middle] @ transposed(scaled), 1)
            return (hessian + np.transpose(hessian)) / 2

        if self.weighting is None:
            return Tangent(values, values, values, whitening, frame, self.power * spectrum ** (self.power - 1), bend)
        sizes = np.sqrt(spectrum)
        gradient = weighting * slope(spectrum[:, :, None], spectrum[:, None, :]) * sizes[:, :, None] * sizes[:, None, :]
        slopes, directions = np.linalg.eigh(gradient)
        return Tangent(values, values, values, whitening, frame / sizes[:, None] @ directions, slopes, bend)


def _largest(whitening: Array, frame: Array, spectrum: Array, smoothing: float) -> Tangent:
    """The largest eigenvalue has a kink where it is repeated. A barrier smooths it, and gives the mixture of
    eigenvectors that the equivalence theorem then needs."""
    values = spectrum[:, 0]
    smoothing = smoothing or 1e-13 * float(values.max())
    merits, slopes = smooth_maximum(spectrum, smoothing)

    def bend(features: Array, shares: Array) -> Array:
        framed = features @ frame
        pull = (framed**2 * slopes[:, None] ** 2).sum(axis=-1) / np.linalg.norm(slopes, axis=-1, keepdims=True)
        return (
            product_kernel(framed * np.sqrt(slopes[:, None]), framed, slopes, shares) - (pull.T * shares) @ pull
        ) / smoothing

    def after(features: Array, move: Array) -> Tangent:
        framed = features @ whitening @ frame * slopes[:, None]
        change = -transposed(framed) * move @ framed / smoothing
        diagonal = slopes - slopes**2 * (np.einsum("sii->s", change) / (slopes**2).sum(axis=-1))[:, None]
        shares, turn = np.linalg.eigh(change + diagonal[:, None] * np.eye(slopes.shape[1]))
        shares = shares.clip(0) / shares.clip(0).sum(axis=-1, keepdims=True)
        return Tangent(
            values, np.einsum("sa,sab,sb->s", spectrum, turn**2, shares), merits, whitening, frame @ turn, shares
        )

    return Tangent(values, (slopes * spectrum).sum(axis=-1), merits, whitening, frame, slopes, bend, after)
