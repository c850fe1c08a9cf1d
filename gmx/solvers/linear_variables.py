"""The variables of a nonlinear program in which it is linear. Given the others they can be worked out, not guessed."""

from __future__ import annotations

import numpy as np

from gmx.arrays import Array, Field
from gmx.formula.calculus import is_affine
from gmx.formula.tree import Node
from gmx.solvers.constraints import Constraints
from gmx.solvers.descent import tamed


class LinearVariables:
    """`level` is one that the objective names. The `coefficients` are named by the constraints alone."""

    def __init__(self, objective: Node, names: list[str], constraints: Constraints, units: Array) -> None:
        self.constraints, self.units = constraints, units
        nodes = [objective, *(each.node for each in constraints.indexed)]
        linear = (name for name in names if name in objective.names and all(is_affine(n, [name]) for n in nodes))
        self.level, self.coefficients = next(map(names.index, linear), None), list[int]()
        for index, name in enumerate(names):
            joint = [name, *(names[other] for other in self.coefficients)]
            if name not in objective.names and all(is_affine(node, joint) for node in nodes):
                self.coefficients.append(index)

    def fitted(self, points: Array, cuts: Array, low: Array, high: Array) -> Array:
        """With the coefficients, like the a of a*exp(b*t), where they bring all cuts nearest to binding. No guess at
        their size would find them: with t near 2000 it is a matter of many powers of ten."""
        if not (own := self.coefficients) or not len(cuts):
            return points[:0]
        points = points[: 1 + 2_000_000 // (len(cuts) * len(low))].copy()
        linear = own if self.level is None else [*own, self.level]
        points[:, linear], table = 0.0, np.empty((1 + len(low), len(points), len(cuts)))
        for rows, each, at in self.constraints.groups(cuts):
            for part, values in zip(table, each.program.run([*points.T[:, :, None], *at.T])):
                part[:, rows] = values
        slopes, rests = np.moveaxis(tamed(table[1:][own]), 0, -1), tamed(table[0])
        sizes = np.abs(slopes).max(axis=1, keepdims=True).clip(1e-200)
        points[:, own] = -(np.linalg.pinv(slopes / sizes) @ rests[:, :, None])[:, :, 0] / sizes[:, 0]
        return np.clip(points, low, high)

    def leveled(self, points: Array, table_at: Field, low: Array, high: Array) -> Array:
        """With a variable that is linear everywhere, like the z of a minimax fit, at its best for each point."""
        if (index := self.level) is None:
            return points
        moved, step = points.copy(), self.units[index]
        moved[:, index] = base = np.clip(0.0, low[index], high[index])
        table = table_at(moved)
        moved[:, index] += step
        slopes = table_at(moved) - table
        way = np.where(slopes[:, :1] < 0, -1.0, 1.0)  # in which the objective rises
        with np.errstate(all="ignore"):
            needed = np.where(way * slopes[:, 1:] < 0, -way * table[:, 1:] / slopes[:, 1:], -np.inf)
        needed = needed.max(axis=1, initial=-np.inf)
        best = base + way[:, 0] * step * (needed + 1e-6 * np.abs(needed))
        moved[:, index] = np.clip(np.where(np.isfinite(best), best, points[:, index]), low[index], high[index])
        return moved
