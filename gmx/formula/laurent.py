"""The limit of a formula as some of its variables reach given values, as a formula in the others: (x^k - 1)/k becomes
log(x) at k = 0. The formula is expanded in powers of the step h. A coefficient counts as 0 only where its terms cancel
exactly, so a limit can be missed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cache

import numpy as np

from gmx.arrays import spread_out
from gmx.formula.calculus import derivative, own_switches
from gmx.formula.functions import FUNCTIONS
from gmx.formula.numeric import Program, to_float
from gmx.formula.parse import template
from gmx.formula.tree import ONE, Node, call, combination, substitute, variable, walk

Product = tuple[tuple[int, int], ...]  # the index of each factor, and its power
Terms = dict[Product, Fraction]
STEP = variable("#step")
MOST_PARTS, MOST_TERMS, HIGHEST_ORDER = 150, 200, 8


class NoLimit(Exception):
    pass


def limit_along(root: Node, values: Mapping[str, Node], slants: Iterable[Mapping[str, int]]) -> Node | None:
    """None unless it is finite, and the same along each of these lines."""
    if len(walk([root])) > MOST_PARTS:
        return None
    series = _Series()
    lines = (substitute(root, {name: values[name] + k * STEP for name, k in slant.items()}) for slant in slants)
    try:
        first, *others = (series.value(line) for line in lines)
    except (NoLimit, RecursionError):
        return None
    return series.formula(first) if all(other == first for other in others) and series.holds_everywhere(first) else None


def _sum(parts: Iterable[Terms]) -> Terms:
    found: Terms = {}
    for part in parts:
        for product, share in part.items():
            found[product] = found.get(product, 0) + share
    if len(found) > MOST_TERMS:
        raise NoLimit
    return {product: share for product, share in found.items() if share}


def _scaled(terms: Terms, factor: Fraction | int) -> Terms:
    return {product: factor * share for product, share in terms.items()}


def _times(a: Terms, b: Terms) -> Terms:
    def joined(left: Product, right: Product) -> Product:
        powers = dict(left)
        powers |= {index: powers.get(index, 0) + power for index, power in right}
        return tuple(sorted(pair for pair in powers.items() if pair[1]))

    return _sum({joined(left, right): x * y} for left, x in a.items() for right, y in b.items())


def _may_vanish(factor: Node) -> bool:
    return bool(factor.names) and factor.op not in ("exp", "logistic", "norm_cdf", "cosh")


def _cancels(terms: list[Node]) -> bool:
    """Whether they add up to 0 at ordinary points, by an identity that the series does not know."""
    names = sorted({name for term in terms for name in term.names})
    table = Program(terms, names).table(spread_out(3, max(len(names), 1), 1) * [[1], [10], [-1]])
    table = np.nan_to_num(table, posinf=0.0, neginf=0.0)
    return bool((np.abs(table.sum(axis=1)) < 1e-9 * np.abs(table).sum(axis=1)).any())


class _Series:
    """Coefficients are worked out as they are needed, as sums of products of formulas that are not taken apart."""

    def __init__(self) -> None:
        self._factors: dict[Node, int] = {}
        self._divisors: dict[Node, None] = {}
        self.coefficient, self._floor = cache(self._coefficient), cache(self._lowest_possible)
        self._start = cache(self._applied)

    def formula(self, terms: Terms) -> Node:
        factors, products = list(self._factors), sorted(terms)

        def side(product: Product, sign: int) -> Node:
            return math.prod((factors[index] ** abs(k) for index, k in product if k * sign > 0), start=ONE)

        return combination(map(terms.__getitem__, products), (side(each, 1) / side(each, -1) for each in products))

    def value(self, node: Node) -> Terms:
        if any(self.coefficient(node, k) for k in range(self._floor(node), 0)):
            raise NoLimit
        return self.coefficient(node, 0)

    def holds_everywhere(self, limit: Terms) -> bool:
        """A divisor's first coefficient can vanish at some points, as that of 1 + x/h does at x = 0, and there the next
        one leads. So it must divide the next ones too, or else leave the limit without a value there."""

        def below(terms: Terms) -> set[int]:
            return {index for product in terms for index, power in product if power < 0}

        try:
            for divisor in list(self._divisors):
                inverse = self._inverse(self.coefficient(divisor, order := self._order(divisor)))
                doubtful = {index for index in below(inverse) - below(limit) if _may_vanish(list(self._factors)[index])}
                ratios = (_times(inverse, self.coefficient(divisor, order + k)) for k in (1, 2, 3))
                if doubtful and any(doubtful & below(ratio) for ratio in ratios):
                    return False
        except (NoLimit, RecursionError):
            return False
        return True

    def _whole(self, node: Node) -> Terms:
        if node.rational is not None:
            return {(): node.rational} if node.rational else {}
        if not (node.names or math.isfinite(to_float(node))):
            raise NoLimit
        return {((self._factors.setdefault(node, len(self._factors)), 1),): Fraction(1)}

    def _inverse(self, terms: Terms) -> Terms:
        share = terms[min(terms)]
        (product,) = terms if len(terms) == 1 else self._whole(self.formula(_scaled(terms, 1 / share)))
        return {tuple((index, -power) for index, power in product): 1 / share}

    def _order(self, node: Node) -> int:
        for k in range(self._floor(node), HIGHEST_ORDER + 1):
            if terms := self.coefficient(node, k):
                if len(terms) > 1 and _cancels([self.formula({product: terms[product]}) for product in terms]):
                    break
                return k
        raise NoLimit

    def _spelled_out(self, node: Node) -> Node | None:
        """A power with a zero or a pole in it, or a power's slope in its exponent, in other operations."""
        if node.op == "if" and node.args[2].op == "mul" and (power := node.args[2].args[0]).op == "pow":
            slope = substitute(template(FUNCTIONS["pow"].slopes[1]), dict(zip("ab", power.args)))
            return node.args[2] if node is slope else None
        if node.op != "pow" or STEP.value not in node.names:
            return None
        base, exponent = node.args
        if self._floor(exponent) < 0:
            return call("exp", exponent * call("log", base))
        if exponent.integer is None or abs(exponent.integer) > HIGHEST_ORDER or not self._order(base):
            return None
        product = math.prod([base] * abs(exponent.integer), start=ONE)
        return product if exponent.integer > 0 else 1 / product

    def _lowest_possible(self, node: Node) -> int:
        """Every part is seen to have a series, even where none of its coefficients is needed."""
        if not (node.args and (node.names or math.isfinite(to_float(node)))):
            self._whole(node)
            return 0
        if node.op in ("add", "sub", "neg", "mul"):
            return (sum if node.op == "mul" else min)(map(self._floor, node.args))  # type: ignore[operator]
        if node.op == "div":
            self._divisors[node.args[1]] = None
            return self._floor(node.args[0]) - self._order(node.args[1])
        if other := self._spelled_out(node):
            return self._floor(other)
        self._start(node)
        return 0

    def _coefficient(self, node: Node, k: int) -> Terms:
        if k < self._floor(node) or (k and STEP.value not in node.names):
            return {}
        if node is STEP:
            return {(): Fraction(1)} if k == 1 else {}
        if not node.args:
            return self._whole(node)
        a, b, at = node.args[0], node.args[-1], self.coefficient
        if node.op in ("add", "sub", "neg"):
            return _sum([at(a, k)] * (node.op != "neg") + [_scaled(at(b, k), 1 if node.op == "add" else -1)])
        if node.op == "mul":
            powers = range(self._floor(a), k - self._floor(b) + 1)
            return _sum(_times(at(a, j), at(b, k - j)) for j in powers if at(b, k - j))  # else exp(u)*u' never ends
        if node.op == "div":
            order = self._order(b)
            known = _sum(_times(at(node, j), at(b, k + order - j)) for j in range(self._floor(node), k))
            return _times(_sum([at(a, k + order), _scaled(known, -1)]), self._inverse(at(b, order)))
        if other := self._spelled_out(node):
            return at(other, k)
        if not k:
            return self._start(node)
        is_exponential = node.op == "pow" and STEP.value in b.names
        slope = node * derivative(b * call("log", a), STEP.value) if is_exponential else derivative(node, STEP.value)
        return _scaled(at(slope, k - 1), Fraction(1, k))

    def _applied(self, node: Node) -> Terms:
        """A function's value at h = 0, where it must be smooth."""
        args = [self.value(arg) for arg in node.args]
        margins = [self.value(switch) for switch in own_switches(node) if STEP.value in switch.names]
        if not all(margins) or (FUNCTIONS[node.op].jumps and any(set(margin) != {()} for margin in margins)):
            raise NoLimit
        if node.op == "pow" and args[0] == {(): 1}:
            return args[0]
        found = call(node.op, *map(self.formula, args))
        return self._whole(found) if found.op == node.op or not found.args else self.coefficient(found, 0)
