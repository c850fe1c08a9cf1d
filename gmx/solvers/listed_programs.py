"""Nonlinear semi-infinite programs whose variables are all discrete, and few enough to list.

Their relaxations are often staircases, on which no descent works. Here each cut strikes points off the list.
"""

from __future__ import annotations

import math

import numpy as np

from gmx.arrays import EPSILON, Array, in_chunks, largest, median_size, product_grid
from gmx.solvers.constraints import Constraints
from gmx.solvers.linear_programs import FeasibleLoop
from gmx.solvers.nonlinear_search import Nonlinear
from gmx.solvers.steps import Goal

CUTS_AT_ONCE = 6


class ListedLoop(FeasibleLoop):
    """`points` are those that no cut has ruled out, the best first."""

    program: Nonlinear

    def __init__(self, program: Nonlinear, constraints: Constraints, goal: Goal) -> None:
        super().__init__(program, constraints, goal)
        points = product_grid([axis.points() for axis in program.space.free])
        values = in_chunks(program.objectives, points)
        order = np.argsort(values, kind="stable")[: np.count_nonzero(values < np.inf)]
        self.points, self.values, self._cuts, self._trials = points[order], values[order], 0, 1
        self._strike(constraints.first_cuts)

    @property
    def count(self) -> int:
        return self._cuts

    def _strike(self, cuts: Array) -> None:
        """A point that breaks a cut only slightly stays, for the search to judge."""
        for _, each, places in self.constraints.groups(cuts):
            for place in places:
                self.goal.check_time()
                excess = np.broadcast_to(each.plain.run([*self.points.T, *place])[0], self.values.shape)
                kept = ~(excess > 1e-9 * median_size(excess[:: len(excess) // 1000 + 1]))
                self.points, self.values = self.points[kept], self.values[kept]
        self._cuts += len(cuts)

    def advance(self) -> bool:
        """Tries the best points that are left: twice as many in each round, so that the levels stay few."""
        self._trials *= 2
        for _ in range(self._trials):
            if not len(self.values):
                self.verdict, self.lower = "infeasible", math.inf
                return False
            x, value = self.points[0], float(self.values[0])
            self.lower = value - 4 * EPSILON * abs(value)
            cuts = self._violations(x, 0.0, False).cuts
            if not len(cuts) and not len(cuts := self._violations(x, 0.0, True).cuts):
                self.best, self.verdict = x, "unbounded" * (value == -math.inf)
                self.upper = value if self.verdict else value + 4 * EPSILON * abs(value)
                return False
            self.points, self.values = self.points[1:], self.values[1:]
            self._strike(cuts[largest(self.constraints.excess(x, cuts), CUTS_AT_ONCE)])
        return True

    def recheck(self) -> None:
        """The best point has had the finer search already."""
