"""A formula as a sum of scales, along a path toward an infinite end or a singular point.

Terms that cancel do so exactly, where ranges would only add up: log(1 + exp(x)) - x comes to exp(-x) and less.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from flint import arb, arb_series

from gmx.formula import balls
from gmx.formula.parse import template
from gmx.formula.tree import Node, fold, variable
from gmx.proof import ranges
from gmx.proof.ranges import Range
from gmx.proof.scales import LEVEL, Doubt, Part, Scale, Size, Stretch, Sum, as_range, of_sizes, product, tidy, total

ORDER = 4  # of the remainder in Taylor's formula
UNIT = Fraction(1)
SMOOTH = ("sin", "cos", "tan", "asin", "acos", "atan", "erf", "norm_cdf", "logistic", "tanh", "sinh", "cosh")
IDENTITIES = {"sqrt": "a^(1/2)", "log1p": "log(1 + a)", "expm1": "exp(a) - 1"}
# For a > 0, and for some c from 0 to 1. Those for the normal law and for gamma are Mills's and Stirling's bounds.
FAR_OUT = {
    "sinh": "(exp(a) - exp(-a)) / 2",
    "cosh": "(exp(a) + exp(-a)) / 2",
    "tanh": "1 - 2 / (1 + exp(2 * a))",
    "logistic": "1 / (1 + exp(-a))",
    "atan": "pi / 2 - atan(1 / a)",
    "erf": "1 - exp(-a^2) / (a * sqrt(pi)) * (1 - c / (2 * a^2))",
    "norm_cdf": "1 - exp(-a^2 / 2) / (a * sqrt(2 * pi)) * (1 - c / a^2)",
    "gamma": "sqrt(2 * pi) * exp((a - 1/2) * log(a) - a + c / (12 * a))",
    "floor": "a - c",
}
# f(-a), where b is f(a).
MIRRORED = {"cosh": "b", "logistic": "1 - b", "norm_cdf": "1 - b", "floor": "-b - c"}
MIRRORED |= dict.fromkeys(("sinh", "tanh", "atan", "erf"), "-b")


def constant(size: Size) -> Sum:
    return total([(LEVEL, size)])


def _scaled(terms: Sum, factor: Size, scale: Scale = LEVEL) -> Sum:
    return total((product(own, scale), of_sizes("mul", size, factor)) for own, size in terms.items())


class Expander(Stretch):
    def expand(self, root: Node, given: Mapping[Node, Sum]) -> Sum:
        """`given` holds the variables, and any parts of the formula that are known."""

        def visit(node: Node, args: list[Sum]) -> Sum:
            if node in given:
                return given[node]
            if node.names:
                return self._apply(node.op, args)
            return constant(ranges.around(balls.constant(node)) if node.rational is None else node.rational)

        return fold(root, visit)

    def plus(self, *sums: Sum) -> Sum:
        return self.shortened(total(term for terms in sums for term in terms.items()))

    def times(self, a: Sum, b: Sum) -> Sum:
        return self.plus(*(_scaled(a, size, scale) for scale, size in b.items()))

    def _by(self, identity: str, a: Sum, b: Sum | None = None) -> Sum:
        return self.expand(template(identity), dict(zip(map(variable, "abc"), (a, b or {}, constant(ranges.EITHER)))))

    def _apply(self, op: str, args: list[Sum]) -> Sum:
        a, b = args[0], args[-1]
        if op == "div":
            op, args = "mul", [a, b := self._power(b, -UNIT)]
        if op == "mul" and not (a and b) and not all(ranges.is_bounded(as_range(size)) for size in (a or b).values()):
            return constant(ranges.EVERYTHING)  # 0 / 0 means a limit, which can be anything
        if all(arg.keys() <= {LEVEL} for arg in args):
            return constant(of_sizes(op, *(arg.get(LEVEL, Fraction(0)) for arg in args)))
        match op:
            case "add":
                return self.plus(a, b)
            case "sub":
                return self.plus(a, _scaled(b, -UNIT))
            case "neg":
                return _scaled(a, -UNIT)
            case "mul":
                return self.times(a, b)
            case "pow" if b.keys() == {LEVEL} and isinstance(power := b[LEVEL], Fraction):
                return self._power(a, power)
            case "pow" if self._sign(a) > 0:
                return self._exp(self.times(b, self._log(a)))
            case "exp":
                return self._exp(a)
            case "log":
                return self._log(a)
            case "xlogx" if self._sign(a) > 0:
                return self.times(a, self._log(a))
            case "abs" | "min" | "max" | "sign" | "lt" | "le" | "eq":
                return self._switch(op, a, b if len(args) == 2 else {})
            case "if" if a in ({}, {LEVEL: UNIT}):
                return args[1] if a else b
            case "if":
                return self.plus(*(_scaled(branch, ranges.EITHER) for branch in args[1:]))
        return self._by(IDENTITIES[op], a) if op in IDENTITIES else self._other(op, args)

    def _other(self, op: str, args: list[Sum]) -> Sum:
        a = args[0]
        is_large, sign = self.trend(self.lead(a)) > 0, self._sign(a)
        if is_large and sign > 0 and op in FAR_OUT:
            return self._by(FAR_OUT[op], a)
        if is_large and sign < 0 and op in MIRRORED:
            return self._by(MIRRORED[op], a, self._by(FAR_OUT[op], _scaled(a, -UNIT)))
        if op in SMOOTH:
            return self._near(op, a.get(LEVEL, Fraction(0)), {scale: size for scale, size in a.items() if scale})
        return constant(of_sizes(op, *map(self.bounds, args)))

    def _sign(self, terms: Sum) -> int:
        """0 where it is not sure."""
        size = as_range(self.in_units(terms, self.lead(terms)))
        return int(size.low > 0) - int(size.high < 0)

    def _switch(self, op: str, a: Sum, b: Sum) -> Sum:
        if op in ("min", "max") and self.lead([self.lead(a), self.lead(b)]) != self.lead(a):
            a, b = b, a  # where the choice is open, the smaller one keeps its terms
        gap = self.plus(a, _scaled(b, -UNIT))
        lead = self.lead(gap)
        size = as_range(self.in_units(gap, lead))
        if op not in ("abs", "min", "max"):
            return constant(of_sizes(op, size) if op == "sign" else of_sizes(op, size, Fraction(0)))
        if size.low >= 0 or size.high <= 0:
            is_positive = size.low >= 0
            return (
                _scaled(a, UNIT if is_positive else -UNIT) if op == "abs" else a if is_positive == (op == "max") else b
            )
        return self.plus(b, {lead: of_sizes(op, size) if op == "abs" else of_sizes(op, size, Fraction(0))})

    def _near(self, op: str, centre: Size, offset: Sum, *others: Size) -> Sum:
        """f(centre + offset), by Taylor's formula if the offset is small and f is smooth within its reach."""
        reach, middle = self.bounds(offset), as_range(centre)
        passed = ranges.plus(middle, Range(min(reach.low, ranges.NOUGHT), max(reach.high, ranges.NOUGHT)))

        def derivatives(at: Range) -> list[arb]:
            fixed = [(other := as_range(each)).low.union(other.high) for each in others]
            moving = arb_series([at.low.union(at.high), 1], prec=ORDER + 1)
            return balls.coefficients(balls.apply(op, [moving, *fixed]), ORDER + 1)

        if not offset:
            return constant(of_sizes(op, centre, *others))
        is_small = reach.low > -0.5 and reach.high < 0.5 and ranges.is_bounded(passed)
        slopes = [*derivatives(middle)[1:-1], derivatives(passed)[-1]] if is_small else [balls.UNKNOWN]
        if not all(slope.is_finite() for slope in slopes):
            return constant(of_sizes(op, ranges.plus(middle, reach), *others))
        found: Sum = {}
        for slope in reversed(slopes):
            found = self.times(self.plus(found, constant(tidy(ranges.around(slope)))), offset)
        return self.plus(found, constant(of_sizes(op, centre, *others)))

    def _factored(self, terms: Sum) -> tuple[Size, Scale, Sum]:
        """The sum as size * scale * (1 + rest), where the rest is small or nothing."""
        lead = self.lead(terms)
        size = terms.get(lead, Fraction(0))
        if as_range(size).low > 0 or as_range(size).high < 0:
            others = {scale: own for scale, own in terms.items() if scale != lead}
            rest = _scaled(others, of_sizes("div", UNIT, size), product(LEVEL, lead, -1))
            reach = self.bounds(rest)
            if reach.low > -0.5 and reach.high < 0.5:
                return size, lead, rest
        return self.in_units(terms, lead), lead, {}

    def _power(self, terms: Sum, power: Fraction) -> Sum:
        size, scale, rest = self._factored(terms)
        return _scaled(self._near("pow", UNIT, rest, power), of_sizes("pow", size, power), product(LEVEL, scale, power))

    def _log(self, terms: Sum) -> Sum:
        size, scale, rest = self._factored(terms)
        return self.plus(constant(of_sizes("log", size)), self.log(scale), self._near("log", UNIT, rest))

    def _exp(self, terms: Sum) -> Sum:
        large = {scale: size for scale, size in terms.items() if scale and self.trend(scale) > 0}
        small = {scale: size for scale, size in terms.items() if scale and scale not in large}
        scale = frozenset(
            (Part(own), size) if isinstance(size, Fraction) else (Part(own, Doubt(size)), UNIT)
            for own, size in large.items()
        )
        return _scaled(self._near("exp", Fraction(0), small), of_sizes("exp", terms.get(LEVEL, Fraction(0))), scale)
