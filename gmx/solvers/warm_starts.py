"""A first basis for exact pivots, from the same LP in doubles. With many conditions the LP is degenerate, and
rationals alone would need thousands of pivots. The basis is only a guess, so it is checked before it is taken."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from gmx.solvers.lp import ColumnLP, LPFailure
from gmx.solvers.pivoting import Key, Number, PivotLP, as_float


def start_from_doubles(lp: PivotLP, columns: Mapping[Key, list[Number]], cost: Callable[[Key], Number]) -> None:
    keys = list(columns)
    table = np.array([[as_float(entry) for entry in columns[key]] for key in keys])
    units = np.abs(table).max(axis=0).clip(1e-300)
    sides = np.array([as_float(side) for side in lp.sides.entries()]) / units
    costs = np.array([as_float(cost(key)) for key in keys])
    if not (np.isfinite(units + sides).all() and np.isfinite(costs).all()):
        return
    with suppress(LPFailure):
        rough = ColumnLP(sides, sides)
        rough.add(table / units)
        rough.solve(costs, 1e-12 * np.abs(costs).max())
        basic, idle_rows = rough.basis()
        lp.try_basis({keys[index]: columns[keys[index]] for index in basic}, idle_rows)
