"""The highest of more crests than a mesh can follow, by branch and bound."""

from collections.abc import Callable, Iterator

import numpy as np

from gmx.arrays import Array
from gmx.formula.calculus import conjuncts
from gmx.formula.tree import Node
from gmx.space.boxes import Region
from gmx.space.branching import Branching
from gmx.space.floors import Sums
from gmx.space.foci import foci_of
from gmx.space.mesh import Mesh
from gmx.space.refine import Peaks

REACH = 1e12  # scales


def higher_crests(
    formula: Node, mesh: Mesh, level: float, accuracy: float, climbed: Callable[[Array], Peaks]
) -> Iterator[Peaks]:
    """Climbs from the points at which the formula may pass the level."""
    space, names = mesh.space, mesh.space.free_names
    centre, scale = np.transpose(foci_of(space, [formula]))
    low, high = np.maximum(space.low, centre - REACH * scale), np.minimum(space.high, centre + REACH * scale)
    search = Branching(Region(np.empty((1, 0)), space.free, low, high, scale))
    tests = [part for test in space.tests for part in conjuncts(test)]
    excesses = [test.args[0] - test.args[1] if test.op in ("le", "lt") else 0.5 - test for test in tests]
    search.objectives, search.constraints = [Sums.of(-formula, names)], [Sums.of(node, names) for node in excesses]
    for _, point in search.starts(-level - accuracy):
        yield (peaks := climbed(point[None]))
        if np.isfinite(peaks.values[0]):
            search.found(float(search.objectives[0].values(peaks.points)[0, 0]) - accuracy, accuracy)
