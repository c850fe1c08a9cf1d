"""A polynomial in Chebyshev terms as an expression to paste into a program, in plain arithmetic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array
from gmx.formula.polynomial import as_fraction
from gmx.formula.text import python_name
from gmx.space.axes import Axis

DEEPEST = 150  # brackets within brackets; Python's parser stops at 200


@dataclass(frozen=True)
class Nesting:
    """c0 + f0 * (c1 + f1 * (...)), with the factors fk = (x - nodes[k]) * scale."""

    axis: Axis
    nodes: Sequence[float]
    scale: float = 1.0

    def factor(self, k: int) -> str:
        name, node = python_name(self.axis.name), self.nodes[k]
        text = f"({name} {'-' if node > 0 else '+'} {abs(node)!r})" if node else name
        return text if self.scale == 1 else f"{text}*{self.scale!r}"

    def sizes(self) -> Array:
        """How large each product of factors gets on the axis."""
        x = (self.axis.low + self.axis.high) / 2 + (self.axis.high - self.axis.low) / 2 * np.cos(
            np.linspace(0, np.pi, 301)
        )
        factors = np.abs(x - np.array(self.nodes[:-1])[:, None]) * self.scale
        return np.append(1.0, np.cumprod(factors, axis=0).max(axis=1))

    def converted(self, chebyshev: Sequence[Fraction]) -> list[Fraction]:
        """Exactly: Clenshaw's recurrence on coefficients gives powers of x, and repeated division nests them."""
        low, high = (
            map(as_fraction, self.axis.ends)
            if all(end.rational is not None for end in self.axis.ends)
            else map(Fraction, (self.axis.low, self.axis.high))
        )
        slope, shift = 2 / (high - low), -(high + low) / (high - low)
        later, latest = [Fraction(0)] * len(chebyshev), [Fraction(0)] * len(chebyshev)
        for k in reversed(range(len(chebyshev))):
            times_u = [
                (shift * same + slope * lower) * (2 if k else 1) for same, lower in zip(later, [Fraction(0), *later])
            ]
            later, latest = (
                [a - b + c for a, b, c in zip(times_u, latest, [chebyshev[k], *[Fraction(0)] * len(later)])],
                later,
            )
        for k, node in enumerate(map(Fraction, self.nodes)):
            for j in reversed(range(k, len(later) - 1)) if node else ():
                later[j] += node * later[j + 1]
        return [c / Fraction(self.scale) ** k for k, c in enumerate(later)]


def _short(x: float, width: float) -> float:
    return round(x, 5 - math.floor(math.log10(width))) + 0.0


def _leja_nodes(axis: Axis, count: int) -> list[float]:
    """Chebyshev points, each as far as can be from those before it. Newton's form on them is stable."""
    candidates, order = np.cos((np.arange(count) + 0.5) * np.pi / count), [0]
    distances = np.zeros(count)
    while len(order) < count:
        distances += np.log(np.abs(candidates - candidates[order[-1]]))
        order.append(int(distances.argmax()))
    width = axis.high - axis.low
    return [_short(float((axis.low + axis.high) / 2 + width / 2 * u), width) for u in candidates[order]]


def _nested(table: Any, nestings: Sequence[Nesting]) -> str:
    if not nestings:
        return repr(float(table)) if table else ""
    text = ""
    for k in reversed(range(len(table))):
        head = _nested(table[k], nestings[1:])
        tail = text and f"{nestings[0].factor(k)}*({text})"
        text = " + ".join(filter(None, [head, tail]))
    return text


def _attempt(table: Array, nestings: Sequence[Nesting], allowed: float) -> str | None:
    exact = np.vectorize(Fraction, otypes=[object])(table)
    for axis, nesting in enumerate(nestings):
        exact = np.apply_along_axis(lambda line, n=nesting: np.array(n.converted(list(line)), object), axis, exact)
    if max(map(abs, exact.flat)) > 1e300:
        return None
    bound = np.abs(exact.astype(float))
    for nesting in nestings:
        bound = np.tensordot(bound, nesting.sizes(), (0, 0))
    return (_nested(exact, nestings) or "0.0") if 2 * EPSILON * bound <= allowed else None


def expressions(
    axes: Sequence[Axis], degrees: Sequence[tuple[int, ...]], coefficients: Array, allowed: float
) -> dict[str, str]:
    """`formula` in the simplest form whose rounding error is within `allowed`, and `monomials` if theirs is."""
    if not axes:
        return {"formula": repr(float(coefficients[0]))}
    table = np.zeros(np.max(degrees, axis=0) + 1)
    table[tuple(np.transpose(degrees))] = coefficients
    if sum(table.shape) > DEEPEST:
        return {"formula": _clenshaw(table, axes)}
    allowed = max(allowed, 8 * EPSILON * np.abs(coefficients).sum())
    plain = [Nesting(axis, [0.0] * size) for axis, size in zip(axes, table.shape)]
    centred = [Nesting(a, [_short((a.low + a.high) / 2, a.high - a.low)] * size) for a, size in zip(axes, table.shape)]
    newton = [
        Nesting(a, _leja_nodes(a, size), float(f"{4 / (a.high - a.low):.4g}")) for a, size in zip(axes, table.shape)
    ]
    is_modest = max(table.shape) <= 60
    monomials = _attempt(table, plain, allowed) if is_modest else None
    formula = (_attempt(table, centred, allowed / 4) if is_modest else None) or _attempt(table, newton, math.inf)
    return {"formula": formula or _clenshaw(table, axes)} | ({"monomials": monomials} if monomials else {})


def _clenshaw(table: Array, axes: Sequence[Axis]) -> str:
    """For degrees too high to nest: the recurrence itself, as a flat tuple of assignments."""
    if not axes:
        return repr(float(table))
    axis, depth = axes[0], len(axes)
    u, a, b = (f"_{letter}{depth}" for letter in "uab")
    steps = [
        f"{u} := ({python_name(axis.name)} - {(axis.low + axis.high) / 2!r})/{(axis.high - axis.low) / 2!r}",
        f"{a} := 0.0",
        f"{b} := 0.0",
    ]
    for k in reversed(range(len(table))):
        steps.append(f"{b} := {_clenshaw(table[k], axes[1:])} + {'2*' * bool(k)}{u}*{a} - {b}")
        a, b = b, a
    return f"({', '.join(steps)})[-1]"
