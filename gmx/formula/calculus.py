"""What the tree itself tells: derivatives, linearity, and where a formula is not smooth."""

import math
from collections.abc import Collection, Sequence

from gmx.formula.functions import FUNCTIONS, STAIRCASES, TRUTH_VALUED
from gmx.formula.parse import template
from gmx.formula.tree import ONE, ZERO, Node, call, fold, substitute, total, walk

BREAKING = ("abs", "min", "max", "lt", "le", "sign", "floor")


def _filled(text: str, node: Node) -> Node:
    return substitute(template(text), dict(zip("abc", node.args)))


def derivative(root: Node, name: str) -> Node:
    """The derivative wherever there is one; at a kink, that of one side."""

    def visit(node: Node, slopes: list[Node]) -> Node:
        if name not in node.names:
            return ZERO
        if node.op == "variable":
            return ONE
        if node.op == "if":  # the branch not taken may be undefined
            return ZERO if slopes[1] is slopes[2] is ZERO else call("if", node.args[0], *slopes[1:])
        partials = zip(FUNCTIONS[node.op].slopes, slopes)
        return total(_filled(text, node) * slope for text, slope in partials if slope is not ZERO and text != "0")

    return fold(root, visit)


def polynomial_degree(root: Node, names: Collection[str]) -> float:
    """The formula's degree in these variables, as it is written; infinite if it is no polynomial in them."""

    def degree(node: Node, degrees: list[float]) -> float:
        if node.names.isdisjoint(names):
            return 0
        if node.op in ("variable", "add", "sub", "neg"):
            return max(degrees, default=1)
        if node.op == "mul":
            return sum(degrees)
        if node.op == "pow" and 0 < (exponent := node.args[1].integer or 0) < 100:
            return degrees[0] * exponent
        if (node.op == "div" and degrees[1] == 0) or (node.op == "if" and degrees[0] == 0):
            return max(degrees)
        return math.inf

    return fold(root, degree)


def is_affine(root: Node, names: Collection[str]) -> bool:
    """Whether the formula is, as written, a linear function of these variables plus a rest."""
    return polynomial_degree(root, names) <= 1


def is_piecewise_linear(root: Node) -> bool:
    def degree(node: Node, degrees: list[float]) -> float:
        if not node.names or node.op in TRUTH_VALUED or node.op in ("sign", "floor"):
            return 0
        if node.op in ("variable", "add", "sub", "neg", "abs", "min", "max", "if"):
            return max(degrees, default=1)
        return sum(degrees) if node.op == "mul" or (node.op == "div" and not degrees[1]) else math.inf

    return fold(root, degree) <= 1


def affine_parts(root: Node, names: Sequence[str]) -> tuple[list[Node], Node]:
    """The coefficients and the rest of a formula that `is_affine`."""
    return [derivative(root, name) for name in names], substitute(root, dict.fromkeys(names, 0))


def affine_zero(root: Node, name: str) -> Node:
    """Where a formula that `is_affine` in this variable vanishes, in terms of the others."""
    (slope,), rest = affine_parts(root, [name])
    return -rest / slope


def without_tangents(root: Node) -> Node:
    """With sin/cos in their place, which shows their poles and zeros."""

    def visit(node: Node, args: list[Node]) -> Node:
        if node.op == "tan":
            return call("sin", *args) / call("cos", *args)
        return call(node.op, *args) if args else node

    return fold(root, visit) if any(node.op == "tan" for node in walk([root])) else root


def divisors(roots: Sequence[Node]) -> list[Node]:
    """The denominators, and the bases of negative powers."""
    found = (n for n in walk(roots) if n.op == "div" or (n.op == "pow" and (n.args[1].rational or 0) < 0))
    return [node.args[node.op == "div"] for node in found]


def factors(root: Node) -> list[Node]:
    """The parts at whose zeros a formula vanishes."""
    found, stack = list[Node](), [root]
    while stack and len(found) + len(stack) < 50:
        node = stack.pop()
        if node.op in ("abs", "neg", "sqrt", "div") or (node.op == "pow" and (node.args[1].rational or 0) > 0):
            stack.append(node.args[0])
        elif node.op == "mul":
            stack += node.args
        else:
            found.append(node)
    return found


def own_switches(node: Node) -> list[Node]:
    """Formulas whose zeros hold the kinks, jumps and poles of the outermost function."""
    found = [_filled(text, node) for text in FUNCTIONS[node.op].switches]
    if node.op == "pow" and (node.args[1].integer is None or node.args[1].integer < 0):
        found.append(node.args[0])
    return [*found, _filled("sin(pi * a)", node)] if node.op in STAIRCASES else found


def switches(roots: Sequence[Node]) -> list[Node]:
    """Formulas whose zeros hold every kink, jump and pole, inner ones first."""
    found = dict.fromkeys(each for node in walk(roots) if node.args and node.names for each in own_switches(node))
    return [each for each in found if each.names and each.op not in ("lt", "le", "eq") and not _only_underflows(each)]


def _only_underflows(node: Node) -> bool:
    """Whether it is made of factors that are never 0, although doubles say so all along a tail."""
    parts = [part for part in factors(node) if part.names or part is ZERO]
    return bool(parts) and all(part.op in ("exp", "logistic", "norm_cdf") for part in parts)


def has_kinks(roots: Sequence[Node], names: Collection[str]) -> bool:
    """Whether the formulas may fail to be smooth in these variables."""
    return any(node.op in (*BREAKING, "sqrt") and not node.names.isdisjoint(names) for node in walk(roots))


def first_jumps(roots: Sequence[Node]) -> list[Node]:
    """The parts that jump although their arguments do not."""
    return [node for node in walk(roots) if node.jumps and not any(arg.jumps for arg in node.args)]


def breaks(roots: Sequence[Node]) -> list[Node]:
    """The `switches` of kinks and jumps alone."""
    steps = (node for node in walk(roots) if node.op in BREAKING and node.names)
    return list(dict.fromkeys(switch for node in steps for switch in own_switches(node)))


def repeats_a_variable(root: Node) -> bool:
    """If so, interval arithmetic overstates the formula's range."""
    uses = [arg for node in walk([root]) for arg in node.args if arg.names]
    return len(set(uses)) < len(uses)


def conjuncts(test: Node) -> list[Node]:
    """The tests that `and` joins."""
    parts, stack = [], [test]
    while stack:
        node = stack.pop()
        if node.op == "and":
            stack.extend(reversed(node.args))
        else:
            parts.append(node)
    return parts
