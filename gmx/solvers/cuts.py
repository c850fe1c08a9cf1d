"""The finite problems of Reemtsen (1991): a program with some of its infinitely many constraints, its cuts.

A cut is a row (tag, index point). The loop that adds cuts is the dual view of the exchange for the worst prior.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from gmx.arrays import EPSILON, Array, largest
from gmx.solvers.lp import ColumnLP
from gmx.solvers.steps import Goal, Step


class Violations(NamedTuple):
    """Cuts worth adding, and a bound on the excess of every constraint."""

    cuts: Array
    ceiling: float


class Program(Protocol):
    """Minimize `objective(x)` subject to `excess(x, cut) <= 0` for every cut."""

    def objective(self, x: Array) -> float: ...

    def excess(self, x: Array, cuts: Array) -> Array: ...

    def violations(self, x: Array, accuracy: float, thorough: bool, active: Array, weights: Array) -> Violations: ...


class LinearProgram(Program, Protocol):
    """A move u changes x by `steps @ u`, the objective by `gradient @ u`, and the excesses by `-rows(cuts) @ u`."""

    steps: Array
    gradient: Array

    def rows(self, cuts: Array) -> Array: ...

    def rounding(self, x: Array, cuts: Array) -> Array: ...

    def leeway(self, x: Array) -> Array:
        """How long a move from x could still lead to the optimum."""


@dataclass(frozen=True)
class Relaxed:
    """An optimum of the finite problem, with the cuts that hold it up and their multipliers."""

    x: Array
    lower: float
    cuts: Array
    weights: Array


class LinearCuts:
    """Every solve is for a correction to a known point, so the LP's tolerances do not limit the accuracy."""

    def __init__(self, program: LinearProgram, cuts: Array, cap: float = np.inf) -> None:
        self.program, self.cap = program, cap
        self.replace(cuts)

    def replace(self, cuts: Array) -> None:
        self.size = np.abs(self.program.gradient).max() or 1.0
        self.lp = ColumnLP(self.program.gradient / self.size, self.program.gradient / self.size, self.cap)
        self.cuts, self._known = cuts[:0], set[bytes]()
        self.add(cuts)

    def add(self, cuts: Array) -> int:
        fresh = {key: cut for cut in cuts + 0.0 if (key := cut.tobytes()) not in self._known}
        if fresh:
            added = np.array(list(fresh.values()))
            self.lp.add(self.program.rows(added))
            self.cuts = np.vstack([self.cuts, added])
            self._known.update(fresh)
        return len(fresh)

    def prune(self, x: Array, permanent: int) -> None:
        """Drop the slackest cuts once there are many more than a solution needs."""
        if len(self.cuts) > permanent + 14 * len(x) + 200:
            wanted = np.arange(len(self.cuts)) < permanent
            wanted[largest(self.program.excess(x, self.cuts), 7 * len(x) + 100)] = True
            self.cuts = self.cuts[self.lp.keep(wanted)]
            self._known = {cut.tobytes() for cut in self.cuts}

    def solve(self, x: Array, accuracy: float, margins: Array | float = 0.0) -> Relaxed:
        costs = self.program.excess(x, self.cuts) + margins
        self.lp.duals = np.zeros(len(self.lp.duals))
        weights, move, residual = self.lp.solve(costs, accuracy / self.size)
        used, weights = self.cuts[weights > 0], weights[weights > 0] * self.size
        found = x + self.program.steps @ move
        # Weak duality, at the new point: there the excesses are small, and so is the rounding in their sum.
        excess = self.program.excess(found, used)
        doubt = weights @ self.program.rounding(found, used) + self.size * np.abs(residual) @ (
            4 * np.maximum(np.abs(move), self.program.leeway(found))
        )
        value = self.program.objective(found)
        return Relaxed(found, value + weights @ excess - doubt - 2 * EPSILON * abs(value), used, weights)

    def nearest(self, x: Array, level: float, margins: Array | float = 0.0) -> Array | None:
        """Reemtsen's (11): the point nearest x that meets the cuts with an objective of at most `level`. It is a
        least-distance problem, which reduces to nonnegative least squares."""
        from scipy.optimize import nnls

        rows = np.vstack([self.lp.columns, -self.program.gradient / self.size])
        needs = np.append(self.program.excess(x, self.cuts) + margins, (self.program.objective(x) - level) / self.size)
        if needs.max() <= 0:
            return x
        scale = needs.max()
        for _ in range(2):
            system = np.vstack([rows.T, needs / scale])
            try:
                weights = nnls(
                    system / np.linalg.norm(system, axis=0).clip(1e-300),
                    np.eye(len(system))[-1],
                    maxiter=30 * len(system) + 300,
                )[0]
            except (RuntimeError, ValueError):
                return None
            active = weights > 0
            move = np.linalg.lstsq(rows[active], needs[active], rcond=1e-13)[0]
            if (needs - rows @ move).max() <= 1e-4 * needs.max():
                return x + self.program.steps @ move
            scale = max(float(np.linalg.norm(move)), 1e3 * scale)
        return None


@dataclass(frozen=True)
class Solution:
    """`x` is feasible, where it is not None. `verdict` is "infeasible" or "unbounded" where that was found."""

    x: Array | None
    relaxed: Relaxed | None
    verdict: str = ""


class CutLoop(ABC):
    """Solve the finite problem, search the whole region for violated constraints, add them, and repeat."""

    def __init__(self, program: Program, goal: Goal) -> None:
        self.program, self.goal = program, goal
        self.lower, self.upper, self.noise = -math.inf, math.inf, 0.0
        self.best: Array | None = None
        self.relaxed: Relaxed | None = None
        self.thorough, self.verdict = False, ""

    @property
    def aim(self) -> float:
        known = [end for end in (self.lower, self.upper) if math.isfinite(end)]
        return self.goal.aim(known[-1] if known else 0.0, self.noise)

    @property
    @abstractmethod
    def count(self) -> int:
        """How many cuts are in hand."""

    @abstractmethod
    def advance(self) -> bool:
        """One round. Returns whether another could help."""

    @abstractmethod
    def recheck(self) -> None:
        """Search again, finer, for a constraint that the best point violates."""

    def bound_below(self, relaxed: Relaxed) -> None:
        if relaxed.lower > self.lower or self.relaxed is None:
            self.lower, self.relaxed = relaxed.lower, relaxed

    def _confirmed(self, note: str) -> Step[Solution]:
        if self.best is not None and not self.verdict:
            self.recheck()
        return self.step(note)

    def step(self, note: str = "") -> Step[Solution]:
        confirm = partial(self._confirmed, note)
        lower = self.lower if self.lower <= self.upper + self.noise else -math.inf
        state = Solution(self.best, self.relaxed, self.verdict)
        return Step(min(lower, self.upper), self.upper, self.count, state, self.noise, note=note, confirm=confirm)

    def steps(self, note: str = "") -> Iterator[Step[Solution]]:
        gaps: list[float] = []
        while len(gaps) < 25 or gaps[-1] < 0.9 * gaps[-25] or (gaps[-1] == math.inf and len(gaps) < 55):
            self.goal.check_time()
            is_open, gap = self.advance(), self.upper - self.lower
            yield self.step(note)
            is_open |= self.upper - self.lower > gap  # the finer search has found more to do
            gaps.append(self.upper - self.lower)
            if self.verdict:
                return
            if not is_open:
                lower, upper = self.lower, self.upper
                yield self._confirmed(note)
                if not (self.lower < lower - self.aim or self.upper > upper + self.aim):  # the finer search agrees
                    return
        yield self._confirmed(note)
