"""Quadratics as sums of squares, in exact arithmetic."""

from collections.abc import Sequence
from fractions import Fraction

from gmx.formula.calculus import repeats_a_variable
from gmx.formula.polynomial import Polynomial, as_formula, degree, expand, plus
from gmx.formula.tree import Node, call, combination, fold, total, variable

CANCELLING = 10**4
MOST_PARTS, MOST_NAMES = 200, 6


def as_squares(
    matrix: Sequence[Sequence[Fraction]],
) -> tuple[list[tuple[Fraction, list[Fraction]]], list[list[Fraction]]]:
    """A symmetric matrix as a sum of weight * row row', by LDL', and what is left where no pivot remains."""
    rest, squares = [list(row) for row in matrix], []
    while (pivot := max(range(len(rest)), key=lambda i: abs(rest[i][i]))) is not None and rest[pivot][pivot]:
        weight, row = rest[pivot][pivot], [x / rest[pivot][pivot] for x in rest[pivot]]
        rest = [[x - weight * a * b for x, b in zip(line, row)] if a else line for line, a in zip(rest, row)]
        squares.append((weight, row))
    return squares, rest


def completed(polynomial: Polynomial, names: Sequence[str]) -> tuple[list[tuple[Fraction, Node]], Polynomial]:
    """A quadratic's squares, each with the weight that it includes, and the rest."""
    units = [tuple(int(i == j) for j in range(len(names))) for i in range(len(names))]
    matrix = [
        [polynomial.get(tuple(map(sum, zip(a, b))), Fraction(0)) / (1 if a == b else 2) for b in units] for a in units
    ]
    squares = []
    for weight, row in as_squares(matrix)[0]:
        pivot = max(
            (i for i, x in enumerate(row) if x == 1),
            key=lambda i: abs(polynomial.get(tuple(2 * k for k in units[i]), Fraction(0))),
        )
        square = weight * (combination(row, map(variable, names)) + polynomial.get(units[pivot], 0) / (2 * weight)) ** 2
        polynomial = plus(polynomial, expand(square, names) or {}, -1)
        squares.append((weight, square))
    return squares, polynomial


def without_cancelling_quadratics(root: Node) -> Node:
    """A quadratic that has been multiplied out hides a narrow peak, from doubles and from intervals alike. Where one
    nearly cancels inside a function or a denominator, its squares are completed."""

    sizes: dict[Node, int] = {}

    def visit(node: Node, args: list[Node]) -> Node:
        sizes[node] = min(1 + sum(sizes[arg] for arg in node.args), MOST_PARTS)
        is_root = node.op == "pow" and (args[1].integer or -1) < 0
        if node.op == "div" or is_root or (len(args) == 1 and node.op != "neg"):
            inner = int(node.op == "div")
            args[inner] = _steadied(args[inner]) if sizes[node.args[inner]] < MOST_PARTS else args[inner]
        return node if tuple(args) == node.args else call(node.op, *args)

    return fold(root, visit)


def _steadied(node: Node) -> Node:
    if node.op == "neg":
        return -_steadied(node.args[0])
    if node.op in ("mul", "div"):
        return call(node.op, *(arg if arg.op in ("mul", "div") else _steadied(arg) for arg in node.args))
    names = sorted(node.names)
    if len(names) > MOST_NAMES or not repeats_a_variable(node):
        return node
    polynomial, origin = expand(node, names), (0,) * len(names)
    if polynomial is None or degree(polynomial) != 2:
        return node
    squares, rest = completed(polynomial, names)
    is_definite = len({weight > 0 for weight, _ in squares}) == 1 and degree(rest) == 0
    if is_definite and abs(rest.get(origin, Fraction(0))) * CANCELLING < abs(polynomial.get(origin, Fraction(0))):
        return total(square for _, square in squares) + as_formula(rest, names)
    return node
