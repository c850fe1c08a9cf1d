"""The rule by which the I criterion averages over a continuous region, and how far it can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gmx.arrays import Array, Field, spread_out
from gmx.errors import SpecError
from gmx.formula.calculus import polynomial_degree, switches
from gmx.formula.tree import Node, call, substitute
from gmx.models.quadrature import Rule, composite_rule, panel_edges, product_rule
from gmx.models.regions import Rules, cut_rules
from gmx.space.axes import Space
from gmx.space.mesh import build_mesh
from gmx.space.nodes import lively_parts

COUNTS = (2, 3, 4, 6, 9, 14, 22, 35, 60, 100, 200, 400, 800)  # nodes in each panel of each axis
MOST_NODES = 600_000
MOST_ACROSS_CUTS = 60  # of those counts, where conditions tie axes together
AGREED = 1e-10


class Averaging:
    """`formulas` are the gradients, in the factors and theta. Panels are fitted to them at the `fitted` values of
    theta, for each of which `values` gives them at points."""

    def __init__(
        self, space: Space, formulas: Sequence[Node], fitted: Mapping[str, Array], values: Field, inner: Array
    ) -> None:
        self.space, self.formulas, self.values = space, formulas, values
        self.settings = [dict(zip(fitted, theta)) for theta in zip(*(x.tolist() for x in fitted.values()))] or [{}]
        joint = [test for test in space.tests if len(test.names) > 1]
        tied = frozenset().union(*(test.names for test in joint))
        self.tied = [index for index, name in enumerate(space.free_names) if name in tied]
        tests = tuple(test for test in space.tests if test.names & tied)
        self.cut = Space(tuple(space.free[index] for index in self.tied), tests)
        self.cut_rule: Rules | None
        self.cut_rule, self.is_steady = cut_rules(self.cut, inner[self.tied]) if self.tied else (None, True)
        self.lines = {index: self._line(index) for index in range(len(space.free)) if index not in self.tied}

    def settled(self, roots: Callable[[Rule], Array]) -> tuple[Rule, float]:
        """Refines the rule until several in a row agree; gives it with its relative error. `roots` gives roots of
        the gradients' mean outer products. Small rules can agree by accident, above all across a jump."""
        continuous = {axis.name for axis in self.space.free if axis.continuous}
        cuts = [switch for switch in switches(self.formulas) if switch.names & continuous]
        is_rough = any(len(switch.names) > 1 or switch.names & set(self.cut.names) for switch in cuts)
        is_plain = not cuts and not any(part.names & continuous for part in lively_parts(self.formulas))
        changes, previous, size = list[float](), None, 0
        for count, following in zip(COUNTS, (*COUNTS[1:], COUNTS[-1])):
            rule = self._rule(count)
            found = roots(rule)
            changes += [] if previous is None else [_change(previous, found)]
            compared = 3 if is_rough else 1 if is_plain and self.is_steady else 2
            previous, doubt = found, 3 * max(changes[-compared:], default=1.0)
            power = math.log(len(rule[0]) / size, count / COUNTS[COUNTS.index(count) - 1]) if size else 0.0
            size = len(rule[0])
            if size * (following / count) ** power > MOST_NODES or (self.tied and count >= MOST_ACROSS_CUTS):
                break
            if doubt < AGREED and len(changes) >= compared and (count >= 22 or not is_rough):
                break
        return rule, doubt

    def _rule(self, count: int) -> Rule:
        nodes, weights = product_rule([rule(count) for rule in (*self.lines.values(), self.cut_rule) if rule])
        if not weights.sum() > 0:
            raise SpecError("the region is too thin for the I criterion's mean. Widen it, or list candidates.")
        kept = weights > 0
        return nodes[kept][:, np.argsort([*self.lines, *self.tied])], weights[kept] / weights.sum()

    def _line(self, index: int) -> Rules:
        """The rules of an axis that no condition ties to another."""
        axis = self.space.free[index]
        line = Space((axis,), tuple(test for test in self.space.tests if test.names == {axis.name}))
        if not axis.continuous:
            levels = axis.points()[line.holds(axis.points()[:, None])]
            return lambda _: (levels, np.ones(len(levels)))
        degree = max(polynomial_degree(formula, [axis.name]) for formula in self.formulas)
        own = [call("abs", switch) for switch in switches(self.formulas) if switch.names == {axis.name}]
        edges = np.union1d(build_mesh(line, own).lines[0].landmarks, [axis.low, axis.high])
        edges = edges if degree < math.inf else self._panels(index, line, edges)
        is_inside = line.holds((edges[1:, None] + edges[:-1, None]) / 2)

        def rule(count: int) -> Rule:
            count = count if degree == math.inf else int(degree) + 1
            nodes, weights = composite_rule(edges, count)
            return nodes[np.repeat(is_inside, count)], weights[np.repeat(is_inside, count)]

        return rule

    def _panels(self, index: int, line: Space, marks: Array) -> Array:
        """Judged along a few lines through the region."""
        space, (axis,) = self.space, line.free
        others = space.snap(space.low + (space.high - space.low) * spread_out(300, len(space.free)))
        others = others[np.argsort(~space.holds(others), kind="stable")[: min(len(space.free) ** 2, 3)]]
        fixed = [{n: x for n, x in zip(space.free_names, point) if n != axis.name} for point in others.tolist()]
        along = [substitute(f, setting | at) for f in self.formulas for setting in self.settings for at in fixed]

        def values(x: Array) -> Array:
            points = np.repeat(others, len(x), axis=0)
            points[:, index] = np.tile(x, len(others))
            table, inside = np.zeros((len(self.settings), len(points), len(self.formulas))), space.holds(points)
            table[:, inside] = self.values(points[inside])
            return np.moveaxis(table.reshape(len(self.settings), len(others), len(x), -1), 2, 0).reshape(len(x), -1)

        mesh = build_mesh(line, along).lines[0]
        marks = np.union1d(marks, mesh.landmarks if len(space.free) == 1 else [])
        sizes = np.abs(values(mesh.nodes)).max(axis=0)  # shifted squares show a root, whose own square is smooth
        return panel_edges(lambda x: np.hstack([table := values(x), table + sizes]) ** 2, mesh.nodes, marks)


def _change(before: Array, after: Array) -> float:
    """The greatest relative change of the mean square of any combination of the gradients."""
    lengths = np.linalg.norm(after, axis=-1, keepdims=True)
    if after.shape[-1] < after.shape[-2] or not lengths.all():
        return 1.0
    ratios = [np.linalg.lstsq(new, old, rcond=None)[0] for new, old in zip(after / lengths, before / lengths)]
    return max(float(np.linalg.norm(ratio @ ratio.T - np.eye(len(ratio)), 2)) for ratio in ratios)
