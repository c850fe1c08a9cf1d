"""Semi-infinite programs whose variables are all discrete, and few enough to list.

Their relaxations are often staircases, on which no descent works. Here each cut strikes points off the list.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gmx.arrays import Array, in_chunks, largest, product_grid
from gmx.formula.rounding import rounding_errors
from gmx.solvers.constraints import Constraints
from gmx.solvers.linear_programs import FeasibleLoop
from gmx.solvers.nonlinear_search import Nonlinear
from gmx.solvers.steps import Goal

CUTS_AT_ONCE, BATCH, MOST_VOID = 6, 20_000, 5_000


class ListedLoop(FeasibleLoop):
    """The points wait in order of their objective. Those in `batch` have passed every cut so far.

    `is_barred` rules out points that meet the constraints only where a strict one is an equality.
    """

    program: Nonlinear

    def __init__(
        self, program: Nonlinear, constraints: Constraints, goal: Goal, is_barred: Callable[[Array], bool]
    ) -> None:
        super().__init__(program, constraints, goal)
        self.points, self.is_barred = product_grid([axis.points() for axis in program.space.free]), is_barred
        self.values = in_chunks(program.objectives, self.points)
        void = np.flatnonzero(~np.isfinite(self.values))[:MOST_VOID]
        self.values[void] = program.exactly(self.points[void])
        self.waiting = np.argsort(self.values, kind="stable")[: np.count_nonzero(self.values < np.inf)]
        self.batch, self.cuts, self._trials = self.waiting[:0], constraints.first_cuts, 1

    @property
    def count(self) -> int:
        return len(self.cuts)

    def _strike(self, cuts: Array) -> None:
        """A point that breaks a cut only slightly stays, for the search to judge."""
        for cut in cuts:
            self.goal.check_time()
            for _, each, (place,) in self.constraints.groups(cut[None]) if len(self.batch) else ():
                joint = np.column_stack([self.points[self.batch], np.tile(place, (len(self.batch), 1))])
                errors = rounding_errors([each.node], [*each.names, *each.space.free_names], joint)[:, 0]
                excesses = each.plain(joint)  # an infinite one may stand for 0/0
                self.batch = self.batch[~((excesses > 1e4 * errors) & (excesses < np.inf))]

    def _next(self) -> int | None:
        while not len(self.batch) and len(self.waiting):
            self.batch, self.waiting = self.waiting[:BATCH], self.waiting[BATCH:]
            self._strike(self.cuts)
        return int(self.batch[0]) if len(self.batch) else None

    def advance(self) -> bool:
        """Tries the best points that are left: twice as many in each round, so that the levels stay few."""
        self._trials *= 2
        for _ in range(self._trials):
            if (row := self._next()) is None:
                self.verdict, self.lower = "infeasible", math.inf
                return False
            x, value = self.points[row], float(self.values[row])
            rounding = 0.0 if value == -math.inf else self.program.rounding(x)
            self.lower, self.noise, self.batch = value - rounding, 10 * rounding, self.batch[1:]
            if any(each.has_no_value(x) for each in self.constraints.indexed):
                continue
            cuts = self._violations(x, 0.0, False).cuts
            if not len(cuts) and not len(cuts := self._violations(x, 0.0, True).cuts) and not self.is_barred(x):
                self.best, self.upper, self.verdict = x, value + rounding, "unbounded" * (value == -math.inf)
                return False
            cuts = cuts[largest(self.constraints.excess(x, cuts), CUTS_AT_ONCE)]
            self.cuts = np.vstack([cuts, self.cuts])  # the newest strike the most
            self._strike(cuts)
        return True

    def recheck(self) -> None:
        """The best point has had the finer search already."""
