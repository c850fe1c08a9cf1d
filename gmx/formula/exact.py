"""Evaluation in rationals at many points, with a bound on the error where a value is irrational."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from gmx.formula import balls
from gmx.formula.functions import FUNCTIONS
from gmx.formula.tree import Node, fold


def rational_values(root: Node, columns: dict[str, list[Fraction]]) -> list[Fraction | None]:
    """The formula at each point; None where that is not a known rational."""
    count = len(next(iter(columns.values()), [None]))

    def visit(node: Node, args: list[list[Any]]) -> list[Any]:
        if not args:
            return columns[node.value] if node.op == "variable" else [node.rational] * count
        if node.op == "if":
            return [None if test is None else a if test else b for test, a, b in zip(*args)]
        exact = FUNCTIONS[node.op].exact or (lambda *_: None)
        values = (None if any(x is None for x in row) else exact(*row) for row in zip(*args))
        return [value if value is None or isinstance(value, Fraction) else Fraction(value) for value in values]

    return fold(root, visit)


def close_values(
    root: Node, columns: dict[str, list[Fraction]], bits: int
) -> tuple[Sequence[Fraction], Fraction] | None:
    """Rationals within the returned error of the formula's values. None if it is undefined at some point."""
    values, error = rational_values(root, columns), Fraction(0)
    with balls.precision(bits):
        program = balls.BallProgram(root)
        for row in (row for row, value in enumerate(values) if value is None):
            ball = program({name: balls.ball(column[row]) for name, column in columns.items()})
            if not ball.is_finite() or not abs(ball) < 1e300:
                return None
            if abs(ball) < 2.0**-1000:
                ball = balls.ball(0).union(balls.ball(2.0**-1000)).union(balls.ball(-(2.0**-1000)))
            low, high = balls.ends(ball)
            values[row], error = balls.fraction(ball), max(error, (high - low) / 2)
    return values, error  # type: ignore[return-value]
