"""Tokens to trees, by precedence climbing."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, reduce

from gmx import limits
from gmx.errors import Mark, SpecError, quoted, suggestion
from gmx.formula import macros
from gmx.formula.intervals import enclose
from gmx.formula.tokens import PLAIN_NUMBER, Token, canonical, decimal, tokenize
from gmx.formula.tree import INFINITY, PI, ZERO, E, Node, call, number, total, truth, variable

_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8, "**": 8}
_NOT, _COMPARISON, _SIGN = 3, 4, 7
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "=", "!="), _COMPARISON)
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "**": "pow"}


@dataclass
class Scope:
    """The names that a formula may use: variables with their ranges, ready-made formulas, and `let` texts."""

    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    known: dict[str, Node] = field(default_factory=dict)
    lets: Mapping[str, tuple[str, Mark | None]] = field(default_factory=dict)
    open_lets: list[str] = field(default_factory=list)
    parts: int = 0
    depth: int = 0

    def lookup(self, written: str) -> Node:
        name = canonical(written)
        if name in self.ranges:
            return variable(name)
        if name not in self.known and name in self.lets:
            self.known[name] = self._expand(name)
        if name in self.known:
            return self.known[name]
        word = name.lower().lstrip(".")
        if word == "nan":
            raise SpecError("nan is not a number. Write a value, or inf for an end that is not bounded.")
        built_in = {"pi": PI, "inf": INFINITY, "infinity": INFINITY, "infty": INFINITY}.get(word)
        if built_in or name == "e":
            return built_in or E
        if word in macros.CALLABLE:
            raise SpecError(f"{name} is a function. Write {word}(...).")
        names = list(dict.fromkeys([*self.ranges, *self.known, *self.lets]))
        advice = suggestion(name, names, "names") if names else "Write a number, or define the name under 'let'."
        raise SpecError(f"unknown name {quoted(written)}. {advice}")

    def _expand(self, name: str) -> Node:
        text, mark = self.lets[name]
        if name in self.open_lets:
            circle = " -> ".join([*self.open_lets[self.open_lets.index(name) :], name])
            raise SpecError(f"'{name}' is defined through itself ({circle}). Break the circle.", mark)
        self.open_lets.append(name)
        try:
            return parse(text, self)
        except SpecError as error:
            raise error.at(mark) from None
        finally:
            self.open_lets.pop()


def parse(text: str, scope: Scope) -> Node:
    if PLAIN_NUMBER.fullmatch(text):
        return number(decimal(text))
    parser = _Parser(text, scope)
    node = parser.expression()
    parser.expect("")
    return node


def parse_call(text: str, scope: Scope) -> tuple[str, list[Node]] | None:
    """Split `E(x^2)` or `Cov(x, y)` into its head and arguments; None if the text has another form."""
    parser = _Parser(text, scope)
    head = parser.take()
    if head.kind != "name" or parser.next.text != "(":
        return None
    arguments = parser.arguments()
    return (head.text, arguments) if parser.next.kind == "end" else None


@cache
def template(text: str) -> Node:
    """One of the function table's formulas in a, b and c."""
    return parse(text, Scope(dict.fromkeys("abc", (-math.inf, math.inf))))


def _compare(symbol: str, a: Node, b: Node) -> Node:
    if symbol == "!=":
        return call("not", call("eq", a, b))
    if symbol in (">", ">="):
        a, b = b, a
    return call({"<": "lt", ">": "lt", "<=": "le", ">=": "le"}.get(symbol, "eq"), a, b)


class _Parser:
    def __init__(self, text: str, scope: Scope) -> None:
        self.text, self.scope = text, scope
        self.tokens = tokenize(text)
        self.position = 0
        self.indices: dict[str, Node] = {}
        if not scope.open_lets:
            scope.parts = scope.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        token = self.next
        self.position += token.kind != "end"
        return token

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected(text)
        self.take()

    def unexpected(self, wanted: str = "") -> SpecError:
        token, where = self.next, quoted(self.text)
        if token.kind == "end":
            missing = f"a '{wanted}'" if wanted else "a number or a name"
            return SpecError(f"{where} ends too early. Add {missing}.")
        if token.text == ",":
            return SpecError(
                f"unexpected comma in {where}. Write decimals with a point (1.5), no separator between "
                "thousands, and an interval as [low, high]."
            )
        if token.kind in ("name", "number") or token.text == "(":
            remedy = "Write products with *, and leave out units."
            return SpecError(f"an operator is missing before {quoted(token.text)} in {where}. {remedy}")
        if token.text == "|":
            return SpecError(f"unexpected '|' in {where}. Write abs(x) for a size, and 'or' between conditions.")
        if self.text.lstrip()[:1] in "<>≤≥":
            return SpecError(f"{where} is half a comparison. Write a bound as [low, high], such as [0, 3] or [3, inf].")
        return SpecError(f"unexpected {quoted(token.text)} in {where}. Remove it, or complete the formula.")

    def expression(self, binding: int = 0) -> Node:
        self.scope.depth += 1
        self.scope.parts += 1
        if self.scope.depth > limits.FORMULA_NESTING:
            raise SpecError(f"this formula is beyond the nesting limit of {limits.FORMULA_NESTING}. Flatten it.")
        if self.scope.parts > limits.FORMULA_PARTS:
            raise SpecError(f"this formula expands beyond the limit of {limits.FORMULA_PARTS:,} parts. Shorten it.")
        left = self.operand()
        while (strength := _BINDING.get(self.next.text.lower(), 0)) > binding:
            if strength == _COMPARISON:
                left = self.chain(left)
            elif (symbol := self.take().text.lower()) in ("and", "or"):
                left = call(symbol, truth(left), truth(self.expression(strength)))
            else:
                op, right = _ARITHMETIC[symbol], self.expression(min(strength, _SIGN))
                is_step = op == "pow" and left is ZERO and right.names  # 0^x jumps at 0
                left = call("le", right, 0) / call("le", 0, right) if is_step else call(op, left, right)
        self.scope.depth -= 1
        return left

    def chain(self, left: Node) -> Node:
        tests = []
        while _BINDING.get(self.next.text) == _COMPARISON:
            symbol, right = self.take().text, self.expression(_COMPARISON)
            tests.append(_compare(symbol, left, right))
            left = right
        return reduce(lambda a, b: call("and", a, b), tests)

    def operand(self) -> Node:
        if self.next.kind not in ("number", "name") and self.next.text not in ("(", "+", "-"):
            raise self.unexpected()
        token = self.take()
        if token.kind == "number":
            percent = self.next.text == "%" and self.take()
            return number(decimal(token.text) / (100 if percent else 1))
        if token.text in ("+", "-"):
            return self.expression(_SIGN) if token.text == "+" else -self.expression(_SIGN)
        if token.text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if token.text.lower() == "not":
            return call("not", truth(self.expression(_NOT)))
        if self.next.text == "(":
            return self.function(token.text)
        return self.indices.get(canonical(token.text)) or self.scope.lookup(token.text)

    def function(self, written: str) -> Node:
        name = canonical(written).lower()
        if name not in macros.CALLABLE:
            if canonical(written) in self.scope.ranges or canonical(written) in self.scope.lets:
                raise SpecError(f"{quoted(written)} is not a function. For a product, write {written} * (...).")
            raise SpecError(f"unknown function {quoted(written)}. {suggestion(name, macros.CALLABLE, 'functions')}")
        return self.series() if name == "sum" else macros.apply(name, self.arguments())

    def arguments(self) -> list[Node]:
        self.expect("(")
        arguments = [self.expression()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.expression())
        self.expect(")")
        return arguments

    def series(self) -> Node:
        """sum(term, i, from, to), written out term by term. Ends that vary switch the terms on and off."""
        self.expect("(")
        start, depth = self.position, 0
        while self.next.kind != "end" and depth >= 0 and (depth or self.next.text != ","):
            depth += {"(": 1, ")": -1}.get(self.take().text, 0)
        if self.take().text != "," or self.next.kind != "name":
            raise SpecError("a sum is written sum(term, i, from, to), as in sum(i * x^i, i, 1, 5).")
        index = canonical(self.take().text)
        ends = []
        for _ in range(2):
            self.expect(",")
            ends.append(self.expression())
        self.expect(")")
        after, outer = self.position, self.indices
        first, last = enclose(ends[0], self.scope.ranges)[0], enclose(ends[1], self.scope.ranges)[1]
        if not (math.isfinite(last - first) and last - first <= limits.FORMULA_PARTS):
            raise SpecError(f"this sum is beyond the limit of {limits.FORMULA_PARTS:,} terms. Bound its ends.")
        terms = []
        for value in range(math.ceil(first), math.floor(last) + 1):
            self.position, self.indices = start, {**outer, index: number(value)}
            term = self.expression()
            self.expect(",")
            term = call("if", call("le", ends[0], value), term, ZERO)
            terms.append(call("if", call("le", value, ends[1]), term, ZERO))
        self.position, self.indices = after, outer
        return total(terms)
