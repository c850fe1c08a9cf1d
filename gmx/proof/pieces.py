"""Exact rewritings that make a formula easier to enclose: cutting at kinks and jumps, and completing squares."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from typing import Any

from flint import fmpq_poly

from gmx.formula import balls
from gmx.formula.calculus import affine_parts, is_affine, switches
from gmx.formula.polynomial import as_formula, degree, expand, plus
from gmx.formula.squares import completed
from gmx.formula.tree import ONE, ZERO, Node, call, fold, number, total

_BY_SIGN = {"lt": (1, 0, 0), "le": (1, 1, 0), "eq": (0, 1, 0), "sign": (-1, 0, 1)}


def rational_zero(switch: Node) -> tuple[str, Fraction, Fraction] | None:
    """The variable, zero and slope of a linear formula in one variable with rational coefficients."""
    if len(switch.names) != 1 or not is_affine(switch, switch.names) or switch.jumps:
        return None
    (name,) = switch.names
    (slope,), rest = affine_parts(switch, [name])
    return (
        (name, -rest.rational / slope.rational, slope.rational)
        if slope.rational and rest.rational is not None
        else None
    )


def rational_roots(coefficients: Sequence[Fraction]) -> list[Fraction]:
    return [balls.fraction(root) for root, _ in fmpq_poly(list(map(balls.rational, coefficients))).roots()]


def landmarks(formulas: Sequence[Node], name: str) -> list[Fraction]:
    """The rational zeros of the switches that are polynomials in this variable."""
    found: set[Fraction] = set()
    for switch in switches(formulas):
        if (linear := rational_zero(switch)) and linear[0] == name:
            found.add(linear[1])
        elif switch.names == {name} and 0 < degree(polynomial := expand(switch, [name]) or {}) <= 12:
            found.update(rational_roots([polynomial.get((k,), Fraction(0)) for k in range(degree(polynomial) + 1)]))
    return sorted(found)


def on_piece(root: Node, cuts: Mapping[str, tuple[Fraction, set[Fraction]]]) -> Node:
    """The formula on a piece between landmarks, with each switch decided that lies on one. For each variable, `cuts`
    holds a point inside the piece, and the landmarks."""

    def visit(node: Node, args: list[Node]) -> Node:
        if node.op in (*_BY_SIGN, "abs", "min", "max") and node.names:
            found = rational_zero(args[0] - args[1] if len(args) == 2 else args[0])
            if found and found[0] in cuts and found[1] in cuts[found[0]][1]:
                is_positive = (cuts[found[0]][0] > found[1]) == (found[2] > 0)
                if node.op in _BY_SIGN:
                    return number(_BY_SIGN[node.op][2 * is_positive])
                return (
                    (args[0] if is_positive else -args[0])
                    if node.op == "abs"
                    else args[is_positive == (node.op == "min")]
                )
        # A factor that was 0 beforehand may come from a point put in, at which the other factor is infinite.
        if ZERO in args and (node.op == "and" or (node.op == "mul" and (node.jumps or ZERO not in node.args))):
            return ZERO
        if node.op in ("sub", "div") and node.names and _are_one_line(*args):
            return ZERO if node.op == "sub" else ONE
        return ONE if node.op == "or" and ONE in args else call(node.op, *args) if args else node

    return fold(root, visit)


def _are_one_line(a: Node, b: Node) -> bool:
    """Ranges cannot see such a tie."""
    if len(a.names) != 1 or a.names != b.names or not is_affine(a - b, a.names):
        return False
    return bool(line := expand(a, list(a.names))) and line == expand(b, list(b.names))


def summands(root: Node) -> list[Node]:
    terms, stack = list[Node](), [(root, 1)]
    while stack and len(terms) + len(stack) < 2000:
        node, sign = stack.pop()
        if node.op in ("add", "sub", "neg"):
            signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op]
            stack += [(arg, sign * each) for arg, each in zip(node.args, signs)]
        else:
            terms.append(sign * node)
    return [root] if stack else terms


def _multiple(term: Node) -> tuple[Fraction, Node]:
    factor = Fraction(1)
    while term.op == "mul" and term.args[0].rational:
        factor, term = factor * term.args[0].value, term.args[1]
    return factor, term


def collected(root: Node, names: Sequence[str]) -> Node:
    """With its polynomial summands, and its like terms, added up. In several variables a quadratic becomes a sum of
    squares, whose range is known even on a box with infinite sides."""
    polynomial: dict[tuple[int, ...], Fraction] = {}
    multiples: dict[Node, Fraction] = {}
    for term in summands(root):
        if (found := expand(term, names)) is None:
            factor, base = _multiple(term)
            multiples[base] = multiples.get(base, 0) + factor
        else:
            polynomial = plus(polynomial, found)
    others = [factor * term for term, factor in multiples.items() if factor]
    if len(names) < 2 or degree(polynomial) != 2:
        return total(others) + as_formula(polynomial, names) if len(names) == 1 or degree(polynomial) < 2 else root
    squares, rest = completed(polynomial, names)
    return total([*others, *(square for _, square in squares)]) + as_formula(rest, names)


def spanning(functions: Sequence[Node], names: Sequence[str]) -> list[Node]:
    """The functions, less each that is, as written, a combination of earlier ones."""
    kept, pivots = list[Node](), dict[Any, dict[Any, Fraction]]()
    for function in functions:
        rest: dict[Any, Fraction] = {}
        for term in summands(function):
            factor, base = _multiple(term)
            rest = plus(rest, found if (found := expand(base, names)) is not None else {base: Fraction(1)}, factor)  # type: ignore[dict-item]
        for key, row in pivots.items():
            rest = plus(rest, row, -rest.get(key, 0) / row[key])
        pivots |= {next(iter(rest)): rest} if rest else {}
        kept += [function] * bool(rest)
    return kept


def without_logs_of_zero(root: Node, positive: Collection[str]) -> Node:
    """a^b log(a) as xlogx(a^b) / b, and a^a as exp(xlogx(a)), whose ranges are narrow at a = 0. `positive` names the
    variables that are never negative."""

    def visit(node: Node, args: list[Node]) -> Node:
        if node.op == "pow" and args[0] is args[1] and args[0].op == "variable" and args[0].value in positive:
            return call("exp", call("xlogx", args[0]))
        for power, log in (args, args[::-1]) if node.op == "mul" else ():
            if power.op == "pow" and log is call("log", power.args[0]) and (power.args[1].rational or 0) > 0:
                return call("xlogx", power) / power.args[1]
        return call(node.op, *args) if args else node

    return fold(root, visit)


def softened(root: Node) -> Node:
    """log(1 + exp(a)) as max(a, 0) and a small rest, whose Taylor form is narrow however large a is."""

    def visit(node: Node, args: list[Node]) -> Node:
        inner = args[0].args if node.op == "log" and args[0].op == "add" else ()
        for a in (part.args[0] for part in inner if part.op == "exp" and ONE in inner):
            return call("max", a, 0) + call("log1p", call("exp", -call("abs", a)))
        return call(node.op, *args) if args else node

    return fold(root, visit)
