"""Reemtsen's own scheme (1991): Algorithm 3.1 on nested grids, of which Algorithm 4.1 is the Chebyshev case."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from gmx.arrays import Array, largest
from gmx.solvers.cuts import CutLoop, LinearCuts, Relaxed

MOST_KEPT = 1200  # the paper allows any subset that holds the active and the most violated constraints
MOST_PASSES = 200


class Settings(Protocol):
    @property
    def epsilon(self) -> float: ...

    @property
    def selection(self) -> str: ...


# (x, grid, floor) -> the cuts of the grid whose excess is at least the floor, and those excesses
OnGrid = Callable[[Array, Any, float], tuple[Array, Array]]


def solve_on_grids(
    loop: CutLoop, finite: LinearCuts, x: Array, grids: Iterable[Any], on_grid: OnGrid, settings: Settings, kept: Array
) -> Iterator[tuple[Any, Relaxed, Array]]:
    """Yields each grid with its optimum and the point chosen there. The cuts in `kept` stay, to bound the problem."""
    program, value = finite.program, -np.inf
    relaxed = finite.solve(x, 0.0)
    x = relaxed.x
    for grid in grids:
        for _ in range(MOST_PASSES):
            loop.goal.check_time()
            slack = max(
                -program.excess(x, finite.cuts[len(kept) :] if len(finite.cuts) > len(kept) else kept).min(initial=0.0),
                0.0,
            )
            tolerance = 0.1 * loop.goal.aim(relaxed.lower, loop.noise) / max(relaxed.weights.sum(), 1e-300)
            cuts, excess = on_grid(x, grid, -settings.epsilon * slack / 2 - tolerance)  # rule (12)
            if excess.max(initial=0.0) <= tolerance:
                break
            if len(cuts) > MOST_KEPT:
                cuts = cuts[
                    np.union1d(
                        largest(excess, MOST_KEPT // 3), np.linspace(0, len(cuts) - 1, 2 * MOST_KEPT // 3).astype(int)
                    )
                ]
            is_level = relaxed.lower <= value + tolerance / 10  # safeguard (S1): keep every cut until the value rises
            count, value = len(finite.cuts), relaxed.lower
            finite.add(cuts) if is_level else finite.replace(np.vstack([kept, relaxed.cuts, cuts]))
            if is_level and len(finite.cuts) == count:
                break
            relaxed = finite.solve(x, tolerance / 100)
            level = program.objective(relaxed.x) + tolerance * relaxed.weights.sum() / 2
            x = _selected(finite, x if settings.selection == "nearest" else 0 * x, level, relaxed.x, tolerance)
        yield grid, relaxed, x


def _selected(finite: LinearCuts, x: Array, level: float, vertex: Array, tolerance: float) -> Array:
    for _ in range(3):
        found = finite.nearest(x, level)
        if found is None:
            break
        if finite.program.excess(found, finite.cuts).max() <= tolerance / 2:
            return found
        x = found
    return vertex
