"""Formulas as polynomials with rational coefficients."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache, reduce

from gmx.formula.calculus import polynomial_degree
from gmx.formula.numeric import to_float
from gmx.formula.tree import ONE, Node, call, combination, fold, total, variable, walk

Polynomial = dict[tuple[int, ...], Fraction]  # exponents -> coefficient
MOST_TERMS, MOST_SUMMANDS, HIGHEST_DEGREE = 300, 20, 250
IRRATIONAL_BITS = 1024


def as_fraction(constant: Node) -> Fraction:
    """A finite constant: exactly if it is rational, otherwise to about 300 digits."""
    if constant.rational is not None:
        return constant.rational
    from gmx.formula import balls

    close = balls.approximate(constant, IRRATIONAL_BITS)
    return Fraction(to_float(constant)) if close is None else close


def plus(a: Polynomial, b: Polynomial, factor: Fraction | int = 1) -> Polynomial:
    result = dict(a)
    for powers, coefficient in b.items():
        result[powers] = result.get(powers, 0) + factor * coefficient
    return {powers: coefficient for powers, coefficient in result.items() if coefficient}


def degree(polynomial: Polynomial) -> int:
    return max(map(sum, polynomial), default=0)


def _times(a: Polynomial | None, b: Polynomial | None) -> Polynomial | None:
    if a is None or b is None or degree(a) + degree(b) > HIGHEST_DEGREE or len(a) * len(b) > 20 * MOST_TERMS:
        return None
    result: Polynomial = {}
    for left, x in a.items():
        for right, y in b.items():
            powers = tuple(map(int.__add__, left, right))
            result[powers] = result.get(powers, 0) + x * y
    return {powers: coefficient for powers, coefficient in result.items() if coefficient}


def expand(root: Node, names: Sequence[str], rounding: bool = False) -> Polynomial | None:
    """The formula multiplied out, or None. With `rounding`, irrational constants are taken `as_fraction`."""
    origin = (0,) * len(names)
    one: Polynomial = {origin: Fraction(1)}

    def visit(node: Node, args: list[Polynomial | None]) -> Polynomial | None:
        if not node.names:
            usable = node.rational is not None or (rounding and math.isfinite(to_float(node)))
            return plus({}, one, as_fraction(node)) if usable else None
        if node.op == "variable":
            return {tuple(int(name == node.value) for name in names): Fraction(1)} if node.value in names else None
        a, b = args[0], args[-1]
        if a is None or b is None or len(a) + len(b) > MOST_TERMS:
            return None
        if node.op in ("add", "sub"):
            return plus(a, b, 1 if node.op == "add" else -1)
        if node.op == "neg":
            return plus({}, a, -1)
        if node.op == "mul":
            return _times(a, b)
        if node.op == "div" and set(b) == {origin}:
            return plus({}, a, 1 / b[origin])
        if node.op == "pow" and 0 <= (node.args[1].integer or -1) <= HIGHEST_DEGREE:
            return reduce(_times, [a] * int(node.args[1].value))  # type: ignore[arg-type]
        return None

    return fold(root, visit)


def summands(root: Node) -> dict[Node, Fraction]:
    """A sum with rational factors, taken apart."""
    found, stack = dict[Node, Fraction](), [(root, Fraction(1))]
    while stack and len(stack) < MOST_SUMMANDS:
        node, factor = stack.pop()
        first, last = (node.args[0], node.args[-1]) if node.args else (node, node)
        if node.op in ("add", "sub", "neg"):
            stack += [(first, factor)] * (node.op != "neg") + [(last, factor if node.op == "add" else -factor)]
        elif node.op in ("mul", "div") and last.rational:
            stack.append((first, factor * last.rational if node.op == "mul" else factor / last.rational))
        elif node.op == "mul" and first.rational:
            stack.append((last, factor * first.rational))
        else:
            key, share = (node, factor) if node.rational is None else (ONE, factor * node.rational)
            found[key] = found.get(key, 0) + share
    return {} if stack else found


def live_summands(root: Node) -> dict[Node, Fraction]:
    """Without those that cancel."""
    return {term: factor for term, factor in summands(root).items() if factor}


@lru_cache(4096)
def direction(node: Node) -> tuple[frozenset[tuple[Node, Fraction]], Fraction, Node]:
    """A sum as terms, a factor and a constant. Parallel sums have the same terms."""
    terms = live_summands(node)
    moving = {term: factor for term, factor in terms.items() if term.names}
    scale = moving[min(moving, key=id)] if moving else Fraction(1)
    rest = combination((terms[term] for term in terms if not term.names), (term for term in terms if not term.names))
    return frozenset((term, factor / scale) for term, factor in moving.items()), scale, rest


def magnitude(root: Node) -> Node:
    """The size of a sum's terms, to which its rounding error is in proportion."""
    return total(call("abs", factor * term) for term, factor in summands(root).items())


def _undoes(node: Node) -> bool:
    """Whether it is log(exp(a)), or a power of a's root."""
    if node.op == "pow" and node.args[0].op == "pow" and (node.args[1].integer or 0) > 1:
        return node.args[0].args[1] * node.args[1] is ONE
    return node.op == "log" and node.args[0].op == "exp"


def without_cancelled(root: Node) -> Node:
    """Each sum or comparison without the variables and powers that cancel in it, which in doubles leave noise."""

    def visit(node: Node, args: list[Node]) -> Node:
        node = call(node.op, *args) if args else node
        if _undoes(node):
            return args[0].args[0]
        is_test = node.op in ("lt", "le", "eq")
        if node.names and (is_test or node.op in ("add", "sub")) and len(walk([node])) < 60:
            names, difference = sorted(node.names), args[0] - args[1] if is_test else node
            expanded, bases = expand(difference, names), list(map(variable, names))
            terms = summands(difference) if expanded is None else {monomial(k, bases): c for k, c in expanded.items()}
            constant, rest = terms.pop(ONE, Fraction(0)), combination(terms.values(), terms)
            is_lower = any(polynomial_degree(rest, [name]) < polynomial_degree(difference, [name]) for name in names)
            if is_lower and (terms or expanded is not None):
                return call(node.op, rest, -constant) if is_test else rest + constant
        return node

    return fold(root, visit)


def monomial(powers: Sequence[int], bases: Sequence[Node]) -> Node:
    return reduce(Node.__mul__, (base**power for base, power in zip(bases, powers)), ONE)


def as_formula(polynomial: Polynomial, names: Sequence[str]) -> Node:
    bases = [variable(name) for name in names]
    return combination(polynomial.values(), (monomial(powers, bases) for powers in polynomial))


def exponents(dimension: int, total_degree: int) -> list[tuple[int, ...]]:
    """The exponents of all monomials up to a total degree, lowest degree first."""
    found: list[tuple[int, ...]] = [()]
    for _ in range(dimension):
        found = [(*powers, k) for powers in found for k in range(total_degree - sum(powers) + 1)]
    return sorted(found, key=lambda powers: (sum(powers), [-k for k in powers]))
