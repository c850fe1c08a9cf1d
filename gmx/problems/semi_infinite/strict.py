"""Strict relations on discrete variables, which a point fails where their two sides merely meet."""

import numpy as np

from gmx.arrays import Array
from gmx.formula.tree import Node, substitute
from gmx.problems.semi_infinite.statement import Statement
from gmx.space.axes import Space
from gmx.space.mesh import build_mesh
from gmx.space.search import search

MOST_TIES, BITS, FAR = 30, 4000, 1e3


def breaks_strictly(statement: Statement, x: Array) -> bool:
    setting = statement.variables.meant(x)
    for constraint in statement.constraints:
        if constraint.strict:
            space, test = constraint.space, substitute(constraint.strict, setting)
            excess, mesh = (
                space.reduce(substitute(constraint.excess.node, setting)),
                build_mesh(space, [test], fine=True),
            )
            peaks = search(space.program([excess]), mesh).points if space.free else mesh.points
            points = np.vstack([peaks, mesh.points[np.argsort(np.abs(mesh.points).sum(axis=1))]])
            ties = points[space.program([test])(points) == 0]
            if any(_meet(excess, space, point) for point in (*ties[:MOST_TIES], *ties[-3:])):
                return True
    return False


def _meet(excess: Node, space: Space, point: Array) -> bool:
    """Doubles see a tie wherever one side only comes near the other, as in a tail."""
    from gmx.formula import balls

    def value_at(at: Array) -> balls.arb:
        return balls.constant(substitute(excess, space.meant(at)))

    with balls.precision(BITS):
        value = value_at(point)
        if not value < 0:
            return bool(value >= 0 or np.abs(point).max(initial=0.0) < FAR)
        beside = [space.snap(point * (1 + way * 1e-6)) for way in (1, -1)]  # of a touch between two doubles
        return all(value_at(at) < 100 * value for at in beside)
