"""Formula trees. Equal formulas are the same object, and rational arithmetic is done as they are built."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from gmx import limits
from gmx.errors import SpecError
from gmx.formula.functions import EXACT_BITS, FUNCTIONS, STAIRCASES, TRUTH_VALUED, UPPER_TAILS

T = TypeVar("T")
_interned: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


class Node:
    """A `number` (a Fraction), a `constant` (pi, e, inf), a `variable`, or a function of other nodes."""

    __slots__ = ("__weakref__", "args", "jumps", "names", "op", "value")

    def __init__(self, op: str, args: tuple[Node, ...], value: Any) -> None:
        self.op = op
        self.args = args
        self.value = value
        own = frozenset([value] if op == "variable" else [])
        self.names: frozenset[str] = own.union(*(arg.names for arg in args))
        is_staircase = op in STAIRCASES and bool(args[0].names)
        self.jumps: bool = bool(args) and (FUNCTIONS[op].jumps or is_staircase or any(arg.jumps for arg in args))

    @property
    def rational(self) -> Fraction | None:
        return self.value if self.op == "number" else None

    @property
    def integer(self) -> int | None:
        return int(self.value) if self.op == "number" and self.value.denominator == 1 else None

    def __add__(self, other: Operand) -> Node:
        return call("add", self, other)

    def __radd__(self, other: Operand) -> Node:
        return call("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return call("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return call("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return call("mul", self, other)

    def __rmul__(self, other: Operand) -> Node:
        return call("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return call("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return call("div", other, self)

    def __pow__(self, other: Operand) -> Node:
        return call("pow", self, other)

    def __neg__(self) -> Node:
        return call("neg", self)


Operand = Node | Fraction | int | float


def _intern(op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
    key = (op, value, *map(id, args))
    node = _interned.get(key)
    if node is None:
        node = _interned[key] = Node(op, args, value)
    return node


def number(value: Operand) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, float) and math.isinf(value):
        return INFINITY if value > 0 else -INFINITY
    return _intern("number", value=Fraction(value))


def variable(name: str) -> Node:
    return _intern("variable", value=name)


ZERO, ONE = number(0), number(1)
PI, E, INFINITY = (_intern("constant", value=name) for name in ("pi", "e", "inf"))


def call(op: str, *operands: Operand) -> Node:
    args = tuple(map(number, operands))
    exact = FUNCTIONS[op].exact
    if exact and all(arg.op == "number" for arg in args):
        value = exact(*(arg.value for arg in args))
        if value is not None:
            return _checked_number(Fraction(value), op, args)
        if op == "pow":
            _check_power(args[0].value, args[1].value)
    return _shortcut(op, args) or _intern(op, args)


def _too_large() -> SpecError:
    return SpecError(f"a number here is beyond the limit of {limits.NUMBER_DIGITS} digits. Use a smaller one.")


def _checked_number(value: Fraction, op: str, args: tuple[Node, ...]) -> Node:
    above, below = value.numerator.bit_length(), value.denominator.bit_length()
    if abs(above - below) > EXACT_BITS:
        raise _too_large()
    # A moderate number with very many digits stays a formula, so that folding cannot run away.
    return number(value) if max(above, below) <= 4 * EXACT_BITS else _intern(op, args)


def _check_power(base: Fraction, exponent: Fraction) -> None:
    digits = math.log10(abs(base.numerator)) - math.log10(base.denominator) if base else 0
    if Fraction(digits) * exponent > limits.NUMBER_DIGITS:
        raise _too_large()


def _shortcut(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    if op == "add":
        return b if a is ZERO else a if b is ZERO else None
    if op == "sub":
        if a is ONE and b.op in ("logistic", "norm_cdf"):  # the complement keeps its digits in the tail
            return call(b.op, -b.args[0])
        if a is ONE and b.op in UPPER_TAILS:
            return call(UPPER_TAILS[b.op], *b.args)
        if a is ONE and b.op == "sub" and b.args[0] is ONE:
            return b.args[1]
        return a if b is ZERO else -b if a is ZERO else None
    if op == "mul":
        for factor, other in ((a, b), (b, a)):  # as in an entropy, where 0 log 0 is 0
            if (
                other.op == "log"
                and factor.names
                and other.args[0] is (factor.args[0] if factor.op == "neg" else factor)
            ):
                return call("xlogx", other.args[0]) if other.args[0] is factor else -call("xlogx", other.args[0])
        return b if a is ONE else a if b is ONE else None
    if op == "log" and a.op == "sub" and a.args[0] is ONE and a.args[1].op == "div":  # as in a log-likelihood
        part, whole = a.args[1].args
        if whole.op == "add" and part in whole.args:
            return call("log", whole.args[whole.args[0] is part] / whole)
    if op in ("lt", "le", "eq") and _is_near_one(a, b):  # the complements keep their digits
        return call(op, _complement(b), _complement(a))
    if op in ("sin", "cos", "tan") and not a.names and (turns := _share_of_pi(a)) is not None and 2 * turns % 1 == 0:
        sine, cosine = (number((0, 1, 0, -1)[(int(2 * turns) + shift) % 4]) for shift in (0, 1))
        return {"sin": sine, "cos": cosine}.get(op) or sine / cosine
    if op == "norm_ppf" and a.op == "norm_cdf":  # whose value rounds to 1 from 8.3 on
        return a.args[0]
    if op == "div":
        return a if b is ONE else None
    if op == "neg":
        return a.args[0] if a.op == "neg" else None
    if op == "pow":
        if a.op == "sqrt" and (a.args[0].rational or 0) > 0 and b.integer is not None and b.integer % 2 == 0:
            return a.args[0] ** (b.integer // 2)
        return a if b is ONE else ONE if b is ZERO else call("exp", b) if a is E else None
    if op == "if" and a.op == "number":
        return args[1] if a.value else b
    return None


def _share_of_pi(constant: Node) -> Fraction | None:
    """If it is a rational multiple of pi. Then a pole at a right angle is as plain as one at a rational."""

    def visit(node: Node, shares: list[Fraction | None]) -> Fraction | None:
        if node.op in ("add", "sub", "neg") and None not in shares:
            return FUNCTIONS[node.op].exact(*shares)  # type: ignore[misc]
        if node.op in ("mul", "div") and shares[0] is not None and node.args[1].rational is not None:
            return FUNCTIONS[node.op].exact(shares[0], node.args[1].value)  # type: ignore[misc]
        if node.op == "mul" and shares[1] is not None and node.args[0].rational is not None:
            return node.args[0].value * shares[1]
        return Fraction(1) if node is PI else None

    return fold(constant, visit)


def _is_near_one(a: Node, b: Node) -> bool:
    """Whether a threshold at or just below 1 is compared with a formula whose complement has a form of its own."""
    formula, threshold = (a, b.rational) if a.names else (b, a.rational)
    saturates = formula.op in ("logistic", "norm_cdf", "tanh", "erf")
    has_complement = saturates or (formula.op == "sub" and formula.args[0] is ONE)
    return has_complement and threshold is not None and 0 <= 1 - threshold < Fraction(1, 10**5)


def _complement(node: Node) -> Node:
    if node.op == "tanh":
        return 2 * call("logistic", -2 * node.args[0])
    return 2 * call("norm_cdf", -call("sqrt", 2) * node.args[0]) if node.op == "erf" else 1 - node


def truth(node: Node) -> Node:
    """The node as a test: anything but 0 is true."""
    return node if is_test(node) else call("not", call("eq", node, 0))


def is_test(node: Node) -> bool:
    return node.op in TRUTH_VALUED or node is ZERO or node is ONE


def total(terms: Iterable[Operand]) -> Node:
    """A sum as a balanced tree, which is shallow and rounds well."""
    nodes = [number(term) for term in terms] or [ZERO]
    while len(nodes) > 1:
        nodes = [sum(nodes[i + 1 : i + 2], nodes[i]) for i in range(0, len(nodes), 2)]
    return nodes[0]


def combination(coefficients: Iterable[Operand], terms: Iterable[Node]) -> Node:
    """A linear combination. Terms with a zero coefficient are left out."""
    pairs = ((number(coefficient), term) for coefficient, term in zip(coefficients, terms))
    return total(coefficient * term for coefficient, term in pairs if coefficient is not ZERO)


def walk(roots: Sequence[Node]) -> list[Node]:
    """Every node once, each after its arguments."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def fold(root: Node, visit: Callable[[Node, list[T]], T]) -> T:
    """Compute bottom-up: `visit` gets each node with its arguments' results."""
    results: dict[Node, T] = {}
    for node in walk([root]):
        results[node] = visit(node, [results[arg] for arg in node.args])
    return results[root]


def substitute(root: Node, values: Mapping[str, Operand]) -> Node:
    def visit(node: Node, args: list[Node]) -> Node:
        if node.names.isdisjoint(values):
            return node
        return call(node.op, *args) if args else number(values[node.value])

    return fold(root, visit)


def replaced(root: Node, part: Node, other: Node) -> Node:
    return fold(root, lambda node, args: other if node is part else call(node.op, *args) if args else node)
