"""A formula can be 0/0 on a whole face of a space, as sin(x*y)/x is where x = 0. Its limit there is another formula,
which is far quicker than a limit in balls at each point."""

import numpy as np

from gmx.arrays import Array
from gmx.formula.numeric import Program
from gmx.formula.removable import divides_by_zero, with_limits
from gmx.formula.rounding import rounding_errors
from gmx.formula.tree import Node
from gmx.space.axes import Space

MANY = 4  # points, for which a formula is worth working out


class FaceLimits:
    def __init__(self, space: Space, node: Node) -> None:
        self.space, self.node = space, node
        self._known: dict[bytes, tuple[Node, Program] | None] = {}

    def __call__(self, points: Array) -> Array:
        """NaN where balls must decide."""
        space, values = self.space, np.full(len(points), np.nan)
        if self.node.jumps or len(space.free) < 2:
            return values
        is_held = (points == 0) | (points == space.low) | (points == space.high)
        faces, owners = np.unique(np.where(is_held, points, np.inf), axis=0, return_inverse=True)
        for index, face in enumerate(faces):
            rows = np.flatnonzero(owners.ravel() == index)
            if (key := face.tobytes()) not in self._known and len(rows) >= MANY:
                self._known[key] = self._on(face)
            if known := self._known.get(key):
                found, errors = known[1](points[rows]), rounding_errors([known[0]], space.free_names, points[rows])
                values[rows] = np.where(np.isfinite(found) & (errors[:, 0] <= 1e-13 * np.abs(found)), found, np.nan)
        return values

    def _on(self, face: Array) -> tuple[Node, Program] | None:
        held = {axis.name: axis.hull.exact(x) for axis, x in zip(self.space.free, face.tolist()) if x != np.inf}
        if not held or divides_by_zero(limit := with_limits(self.node, held)):
            return None
        return limit, Program([limit], self.space.free_names, keeps_nan=True)
