"""Trees back to text."""

import keyword
from fractions import Fraction

from gmx.formula.tree import Node, fold

_INFIX = {"or": ("or", 1), "and": ("and", 2), "lt": ("<", 4), "le": ("<=", 4), "eq": ("==", 4)}
_INFIX |= {"add": ("+", 5), "sub": ("-", 5), "mul": ("*", 6), "div": ("/", 6), "pow": ("^", 8)}
_ATOM, _SIGN = 9, 7
_CHEBYSHEV = "lambda k, u: ((u + (u*u - 1 + 0j)**0.5)**k + (u - (u*u - 1 + 0j)**0.5)**k).real/2"
LONGEST = 100_000


def _number(value: Fraction) -> tuple[str, int]:
    if value.denominator == 1:
        return str(value), _ATOM if value >= 0 else _SIGN
    if 1e-300 < abs(value) < 1e300 and Fraction(repr(float(value))) == value:
        return repr(float(value)), _ATOM if value >= 0 else _SIGN
    return str(value), 6


def python_name(name: str) -> str:
    return name + "_" * keyword.iskeyword(name)


def to_text(root: Node, python: bool = False) -> str:
    """The formula in gmx's own language, or as a Python expression over the functions of `math` or numpy."""

    def visit(node: Node, args: list[tuple[str, int]]) -> tuple[str, int]:
        def operand(index: int, binding: int) -> str:
            text, strength = args[index]
            return text if strength >= binding else f"({text})"

        if python and node.op == "variable":
            return python_name(node.value), _ATOM
        if not args:
            return _number(node.value) if node.op == "number" else (node.value, _ATOM)
        if sum(len(text) for text, _ in args) > LONGEST:  # shared parts can make the text exponentially long
            return "...", _ATOM
        if node.op in _INFIX:
            symbol, binding = _INFIX[node.op]
            symbol = "**" if python and symbol == "^" else symbol if binding > 5 else f" {symbol} "
            left = operand(0, binding + (node.op in ("pow", "lt", "le", "eq")))
            return left + symbol + operand(1, binding + 1), binding
        if node.op in ("neg", "not"):
            return ("-" + operand(0, _SIGN + 1), _SIGN) if node.op == "neg" else ("not " + operand(0, 4), 3)
        if python and node.op == "if":
            return f"({args[1][0]} if {args[0][0]} else {args[2][0]})", _ATOM
        if python and node.op == "chebyshev":
            return f"({_CHEBYSHEV})({args[0][0]}, {args[1][0]})", _ATOM
        if node.op == "xlogx":
            return f"{operand(0, _SIGN)}*log({args[0][0]}{' + 5e-324' * python})", 6
        if node.op.endswith("_sf"):
            return f"(1 - {node.op.replace('_sf', '_cdf')}({', '.join(text for text, _ in args)}))", _ATOM
        if python and node.op == "logistic":
            return f"(1/(1 + exp(-{operand(0, _ATOM)})))", _ATOM
        if python and node.op == "norm_cdf":
            return f"((1 + erf({operand(0, _ATOM)}/sqrt(2)))/2)", _ATOM
        return f"{node.op}({', '.join(text for text, _ in args)})", _ATOM

    return fold(root, visit)[0]
