"""Where on each axis the action is expected. An unbounded axis says nothing of its units, but the formulas do."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gmx.arrays import EPSILON
from gmx.formula.calculus import switches
from gmx.formula.numeric import Program
from gmx.formula.tree import ONE, Node, call, fold, is_test
from gmx.formula.units import natural_units
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Condition
from gmx.space.nodes import AS_ZERO, Focus, default_focus, lively_parts, zeros

SHARES = np.geomspace(1e-60, 1e60, 241)  # of a first guess at the scale
COVERED, COVERED_ALONE = 30.0, 1e6  # the error in that guess that a grid makes up for, in several variables and in one
THROUGH_ZERO = ("sin", "tan", "atan", "sinh", "tanh", "erf", "log1p", "expm1")


def foci_of(space: Space, formulas: Sequence[Node]) -> list[Focus]:
    """For each free axis: about its kinks and jumps, on the scale over which the curved parts change."""
    if space.bounded:
        return list(map(default_focus, space.free))
    roots = [*map(space.reduce, formulas), *space.tests]
    kinks = switches(roots)
    foci = [_on_landmarks(axis, kinks) for axis in space.free]
    return _in_own_units(space, foci, list(map(_never_zero, lively_parts([*roots, *kinks]))))


def by_neighbours(
    space: Space,
    axes: Sequence[Axis],
    foci: Mapping[str, Focus],
    conditions: Sequence[Condition],
    others: Sequence[Node],
) -> dict[str, Focus]:
    """Each of these axes that has no sure scale yet takes that at which the conditions have their stated sizes. If
    they do not name it and it is unbounded, it takes that of what the `others` add it to."""
    found, firm = dict(foci), [*map(_against_its_mean, conditions), *space.tests]
    unsure = [a for a in axes if not a.values and (foci[a.name] == default_focus(a) or foci[a.name].scale < AS_ZERO)]
    for nodes in (firm, others) if unsure else ():
        formulas = [_without_thresholds(space.reduce(node)) for node in nodes]
        named = [axis for axis in unsure if any(axis.name in node.names for node in formulas)]
        if named:
            known = {name: at.centre + at.scale * np.array([-1, -0.3, 0.3, 1]) for name, at in found.items()}
            low, high, guess = np.array([[axis.low, axis.high, foci[axis.name].scale] for axis in named]).T
            units = natural_units([(node, known) for node in formulas], [a.name for a in named], low, high, guess)
            for axis, unit in zip(named, units.tolist()):
                share, unit = unit / foci[axis.name].scale, max(unit, axis.spacing)
                if axis.bounded and share < 1 / COVERED:
                    found[axis.name] = Focus(min(max(0.0, axis.low), axis.high), unit)
                elif not (axis.bounded or 1 / COVERED < share < COVERED):
                    found[axis.name] = Focus(foci[axis.name].centre, unit)
        unsure = [axis for axis in unsure if axis not in named and not axis.bounded]
    return found


def _without_thresholds(root: Node) -> Node:
    """Those on one axis have had their say, as landmarks."""

    def visit(node: Node, args: list[Node]) -> Node:
        return ONE if is_test(node) and len(node.names) == 1 else call(node.op, *args) if args else node

    return fold(root, visit)


def _against_its_mean(condition: Condition) -> Node:
    node, end = condition.function.node, max((end for end in condition.ends if math.isfinite(end)), key=abs, default=0)
    return node.args[0] - math.exp(end) if node.op == "log" and abs(end) < 200 else node - end


def _on_landmarks(axis: Axis, kinks: Sequence[Node]) -> Focus:
    own = [switch for switch in kinks if switch.names == {axis.name}]
    found = np.concatenate([np.empty(0), *(zeros(switch, axis.name, np.zeros(1)) for switch in own)])
    return default_focus(axis, found[(found >= axis.low) & (found <= axis.high)])


def _never_zero(part: Node) -> Node:
    """What changes on the same scale as a part, and by a share that means something where the part starts at 0."""
    if part.op in ("div", "log"):
        return part.args[-1]
    return 1 + call("abs", part) if part.op in THROUGH_ZERO else part


def _in_own_units(space: Space, foci: Sequence[Focus], parts: Sequence[Node]) -> list[Focus]:
    """Where the parts change by a third over some very different distance from the foci, that is the scale."""
    anchor = space.snap(np.array([0.0 if axis.bounded else at.centre for axis, at in zip(space.free, foci)]))
    anchor[np.abs(anchor) < AS_ZERO * np.array([at.scale for at in foci])] = 0.0
    found, covered = list(foci), COVERED if len(foci) > 1 else COVERED_ALONE
    for index, (axis, at) in enumerate(zip(space.free, foci)):
        if axis.continuous and not axis.bounded and (own := [part for part in parts if axis.name in part.names]):
            points = np.tile(anchor, (len(SHARES) + 1, 1))
            with np.errstate(all="ignore"):
                points[1:, index] += SHARES * at.scale * (1 if axis.high == math.inf else -1)
                table = Program(own, space.free_names).table(points)
                has_moved = np.abs(table[1:] / table[0] - 1) > 1 / 3
            firsts = SHARES[has_moved.argmax(axis=0)[has_moved.any(axis=0) & ~has_moved[0]]]
            firsts = firsts[firsts * at.scale > 1e3 * EPSILON * abs(at.centre)]  # else the part is 0 at the centre
            if len(firsts) and not 1 / covered < (share := float(np.exp(np.median(np.log(firsts))))) < covered:
                found[index] = Focus(at.centre, at.scale * share)
    return found
