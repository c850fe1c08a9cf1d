"""The rule by which the I criterion averages over a continuous region, and how far it can be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from gmx.arrays import Array, spread_out
from gmx.formula.calculus import switches
from gmx.formula.tree import Node, call, substitute
from gmx.models.quadrature import Rule, panel_edges, region_rule
from gmx.space.axes import Space
from gmx.space.mesh import build_mesh
from gmx.space.nodes import lively_parts

COUNTS = (2, 3, 4, 6, 9, 14, 22, 35, 60, 100, 200, 400, 800)  # nodes in each panel of each axis
MOST_NODES = 600_000
AGREED = 1e-10


def averaging_rule(
    space: Space,
    formulas: Sequence[Node],
    settings: Sequence[dict[str, float]],
    inner: Array,
    gradients: Callable[[Array], Array],
    roots: Callable[[Rule], Array],
) -> tuple[Rule, float]:
    """Refines the rule until several in a row agree; gives it with its relative error.

    For each of the `settings` of theta, `gradients` gives the values of the `formulas` at points, and `roots` a root
    of their mean outer product. Small rules can agree by accident, above all across a jump that no panel follows.
    """
    is_box = not space.tests and len(space.free) <= 3
    edges = {i: _edges(space, i, formulas, settings, gradients) for i in range(len(space.free))} if is_box else {}
    continuous = {axis.name for axis in space.free if axis.continuous}
    breaks = [switch for switch in switches(formulas) if switch.names & continuous]
    is_rough = any(len(switch.names) > 1 or not is_box for switch in breaks)
    is_plain = not breaks and not any(part.names & continuous for part in lively_parts(formulas))
    compared, changes, previous = 3 if is_rough else 1 if is_plain else 2, [1.0], None
    for count, following in zip(COUNTS, (*COUNTS[1:], math.inf)):
        rule = region_rule(space, count, inner, edges)
        found = roots(rule)
        changes += [] if previous is None else [_change(previous, found)]
        previous, doubt = found, 3 * max(changes[-compared:])
        is_last = len(rule[0]) * (following / count) ** len(continuous) > MOST_NODES
        if (is_last and len(changes) > 1) or (doubt < AGREED and (count >= 22 or not is_rough)):
            break
    return rule, doubt if len(changes) > compared else 3 * max(changes[1:])


def _change(before: Array, after: Array) -> float:
    """The greatest relative change of the mean square of any combination of the gradients."""
    lengths = np.linalg.norm(after, axis=-1, keepdims=True)
    if after.shape[-1] < after.shape[-2] or not lengths.all():
        return 1.0
    ratios = [np.linalg.lstsq(new, old, rcond=None)[0] for new, old in zip(after / lengths, before / lengths)]
    return max(float(np.linalg.norm(ratio @ ratio.T - np.eye(len(ratio)), 2)) for ratio in ratios)


def _edges(
    space: Space,
    index: int,
    formulas: Sequence[Node],
    settings: Sequence[dict[str, float]],
    gradients: Callable[[Array], Array],
) -> Array:
    """The panels of one axis, judged along a few lines through the region."""
    axis = space.free[index]
    if not axis.continuous or not any(
        axis.name in part.names for part in (*switches(formulas), *lively_parts(formulas))
    ):
        return np.array([axis.low, axis.high])
    others = space.snap(
        space.low + (space.high - space.low) * spread_out(min(len(space.free) ** 2, 3), len(space.free))
    )
    fixed = [{n: x for n, x in zip(space.free_names, point) if n != axis.name} for point in others.tolist()]
    along = [substitute(formula, setting | at) for formula in formulas for setting in settings for at in fixed]
    line = build_mesh(Space((axis,)), along).lines[0]
    own = [switch for switch in switches(formulas) if switch.names == {axis.name}]
    marks = build_mesh(Space((axis,)), [call("abs", switch) for switch in own]).lines[0].landmarks

    def values(x: Array) -> Array:
        points = np.repeat(others, len(x), axis=0)
        points[:, index] = np.tile(x, len(others))
        return np.moveaxis(gradients(points).reshape(len(settings), len(others), len(x), -1), 2, 0).reshape(len(x), -1)

    sizes = np.abs(values(line.nodes)).max(axis=0)  # shifted squares show a root, whose own square is smooth
    return panel_edges(lambda x: np.hstack([table := values(x), table + sizes]) ** 2, line.nodes, marks)
