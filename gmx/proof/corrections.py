"""Nonnegative weights that meet linear conditions exactly, near given ones that meet them to rounding.

The correction is D G'z, where z solves (G D G') z = the tight rows' misses, and D is diag(w) or its square. If ball
arithmetic can solve that system, the exact solution lies in the balls. If the rows depend on each other, rationals can
still check them.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from flint import arb, arb_mat, fmpq, fmpq_mat

from gmx.formula import balls
from gmx.formula.tree import INFINITY, ZERO, Node

Row = tuple[Sequence[Any], Node, Node]  # entries (constant formulas or balls), and the ends of their weighted sum
MOST_EXACT_BITS = 3_000_000


def corrected(rows: Sequence[Row], start: Sequence[Fraction]) -> list[arb] | None:
    if not start:
        return None
    rows = [row for row in rows if not all(x is ZERO for x in (*row[0], *row[1:]))]
    as_balls = [balls.ball(weight) for weight in start]
    found = _search(rows, as_balls, _as_ball, _solve_in_balls)
    # The square spares a slight weight far out, which carries a whole moment.
    found = found or _search(rows, as_balls, _as_ball, _solve_in_balls, power=2)
    numbers: list[Any] = (
        [x for entries, *ends in rows for x in (*entries, *ends) if x not in (INFINITY, -INFINITY)]
        if found is None
        else [None]
    )
    if (
        all(isinstance(x, Node) and x.rational is not None for x in numbers)
        and sum(x.value.denominator.bit_length() for x in numbers) * len(rows) < MOST_EXACT_BITS
    ):
        found = _search(
            rows, [balls.rational(weight) for weight in start], lambda x: balls.rational(x.value), _solve_exactly
        )
    return found and [arb(weight) for weight in found]


def _as_ball(entry: Any) -> arb:
    return balls.constant(entry) if isinstance(entry, Node) else entry


def _search(rows: Sequence[Row], start: list[Any], number: Any, solve: Any, power: int = 1) -> list[Any] | None:
    """Put the equations on their values; then any range that is broken on its end, and again."""
    table = [[number(entry) for entry in entries] for entries, _, _ in rows]
    targets = {index: number(low) for index, (_, low, high) in enumerate(rows) if low is high}
    for _ in range(5):
        misses = [target - sum(x * w for x, w in zip(table[index], start)) for index, target in targets.items()]
        spread = [[x * w**power for x, w in zip(table[index], start)] for index in targets]
        moves = solve([table[index] for index in targets], spread, misses)
        if moves is None:
            return None
        weights, count = [weight + move for weight, move in zip(start, moves)], len(targets)
        for index, (_, low, high) in enumerate(rows):
            mean = sum(x * w for x, w in zip(table[index], weights))
            if index not in targets and low is not -INFINITY and not mean >= number(low):
                targets[index] = number(low)
            elif index not in targets and high is not INFINITY and not mean <= number(high):
                targets[index] = number(high)
        if len(targets) == count:
            return weights if all(weight >= 0 for weight in weights) else None
    return None


def _solve_in_balls(table: list[list[arb]], spread: list[list[arb]], misses: list[arb]) -> list[arb] | None:
    solution = (arb_mat(spread) * arb_mat(table).transpose()).solve(arb_mat([[miss] for miss in misses]), nonstop=True)
    moves = (arb_mat(spread).transpose() * solution).entries()
    return moves if all(move.is_finite() for move in moves) else None


def _solve_exactly(table: list[list[fmpq]], spread: list[list[fmpq]], misses: list[fmpq]) -> list[fmpq] | None:
    gram = (fmpq_mat(spread) * fmpq_mat(table).transpose()).tolist()
    reduced = fmpq_mat([[*line, miss] for line, miss in zip(gram, misses)]).rref()[0].tolist()
    solution = {next(j for j, x in enumerate(line) if x): line[-1] for line in reduced if any(line)}
    if len(misses) in solution:
        return None
    return list((fmpq_mat(spread).transpose() * fmpq_mat([[solution.get(j, 0)] for j in range(len(misses))])).entries())
