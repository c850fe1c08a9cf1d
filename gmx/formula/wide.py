"""Evaluation beyond the range of doubles, for formulas such as log(1 + exp(x)) whose parts overflow or underflow
although their value does not. A number is held as (m, s), which stands for m * exp(s)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gmx.formula.functions import FUNCTIONS
from gmx.formula.special import power, scipy_special
from gmx.formula.tree import ZERO, Node

Wide = tuple[Any, Any]
FAR = 150.0  # within exp(-FAR) to exp(FAR), s is 0 and the arithmetic is that of doubles
STEEP = frozenset({"exp", "expm1", "cosh", "sinh", "logistic", "norm_cdf", "gamma"})


def exposed_parts(order: Sequence[Node]) -> list[Node]:
    """Parts that can leave the range of doubles, and that another operation can bring back into it."""
    steep, exposed = set[Node](), []
    for node in order:
        exponent = node.args[1].rational if node.op == "pow" else 1
        own = [arg for arg in node.args if arg in steep]
        if own or (node.names and (node.op in STEEP or exponent is None or not -8 <= exponent <= 8)):
            steep.add(node)
        is_root = node.op in ("log", "log1p", "sqrt") or exponent is None or exponent < 1
        is_signed = node.op == "sign" or (node.op in ("lt", "le", "eq") and ZERO in node.args)
        exposed += own if is_root or is_signed or (len(own) == 2 and node.op in ("mul", "div", "lt", "le")) else []
    return list(dict.fromkeys(exposed))


def _is_plain(a: Wide) -> bool:
    """Most parts stay within doubles at every point, and need none of this."""
    return isinstance(a[1], float) and a[1] == 0


def _plain(a: Wide) -> Any:
    if _is_plain(a):
        return a[0]
    half = np.exp(a[1] / 2)
    return np.where(a[0] == 0, 0.0, a[0] * half * half)


def _size(a: Wide) -> Any:
    return np.log(np.abs(a[0])) + a[1]


def _either(test: Any, a: Wide, b: Wide) -> Wide:
    return np.where(test, a[0], b[0]), np.where(test, a[1], b[1])


def _tidied(a: Wide) -> Wide:
    own = np.log(np.abs(a[0]))
    if _is_plain(a) and not ((np.abs(own) > FAR) & np.isfinite(own)).any():
        return a
    size = own + a[1]
    rescaled = _either(np.abs(own) > FAR, (np.sign(a[0]), size), a)
    return _either(np.isfinite(size) & (np.abs(size) > FAR), rescaled, (_plain(a), 0.0))


def _aligned(op: str) -> Callable[[Wide, Wide], Wide]:
    def rule(a: Wide, b: Wide) -> Wide:
        if _is_plain(a) and _is_plain(b):
            return FUNCTIONS[op].numeric(a[0], b[0]), 0.0
        scale = np.where(a[0] == 0, b[1], np.where(b[0] == 0, a[1], np.maximum(a[1], b[1])))
        value = FUNCTIONS[op].numeric(*(_plain((m, s - scale)) for m, s in (a, b)))
        return value, 0.0 if FUNCTIONS[op].jumps else scale

    return rule


def _larger(a: Wide, b: Wide) -> Any:
    return RULES["sub"](a, b)[0] >= 0


def _steep(op: str, is_far: Callable[[Any], Any], far: Callable[[Any], Wide]) -> Callable[[Wide], Wide]:
    def rule(a: Wide) -> Wide:
        x = _plain(a)
        near = FUNCTIONS[op].numeric(x), 0.0
        return _either(is_far(x), far(x), near) if np.any(is_far(x)) else near

    return rule


def _power(a: Wide, b: Wide) -> Wide:
    exponent = _plain(b)
    size = exponent * _size(a)
    is_far = np.isfinite(size) & ((a[1] != 0) | (np.abs(size) > FAR))
    return _either(is_far, (power(np.sign(a[0]), exponent), size), (power(_plain(a), exponent), 0.0))


def _log(a: Wide) -> Wide:
    return np.log(a[0]) + a[1], 0.0


RULES: dict[str, Callable[..., Wide]] = {
    **{op: _aligned(op) for op in ("add", "sub", "lt", "le", "eq")},
    "neg": lambda a: (-a[0], a[1]),
    "settled": lambda a, *_: a,
    "abs": lambda a: (np.abs(a[0]), a[1]),
    "sign": lambda a: (np.sign(a[0]), 0.0),
    "mul": lambda a, b: (a[0] * b[0], a[1] + b[1]),
    "div": lambda a, b: (np.divide(a[0], b[0]), a[1] - b[1]),
    "sqrt": lambda a: (np.sqrt(a[0]), a[1] / 2),
    "pow": _power,
    "max": lambda a, b: _either(_larger(a, b) | np.isnan(a[0]), a, b),
    "min": lambda a, b: _either(_larger(b, a) | np.isnan(a[0]), a, b),
    "if": lambda test, a, b: (FUNCTIONS["if"].numeric(test[0], a[0], b[0]), np.where(test[0] != 0, a[1], b[1])),
    "log": _log,
    "xlogx": lambda a: (np.where(a[0] == 0, 0.0, a[0] * _log(a)[0]), a[1]),
    "log1p": lambda a: _either(_size(a) < -FAR, a, _either(a[1] == 0, (np.log1p(a[0]), 0.0), _log(a))),
    "exp": _steep("exp", lambda x: np.abs(x) > FAR, lambda x: (1.0, x)),
    "expm1": lambda a: _either(_size(a) < -FAR, a, _steep("expm1", lambda x: x > FAR, lambda x: (1.0, x))(a)),
    "cosh": _steep("cosh", lambda x: np.abs(x) > FAR, lambda x: (0.5, np.abs(x))),
    "sinh": _steep("sinh", lambda x: np.abs(x) > FAR, lambda x: (np.sign(x) / 2, np.abs(x))),
    "logistic": _steep("logistic", lambda x: x < -FAR, lambda x: (1.0, x)),
    "norm_cdf": _steep("norm_cdf", lambda x: x < -30, lambda x: (1.0, scipy_special().log_ndtr(x))),
    "gamma": _steep("gamma", lambda x: x > FAR, lambda x: (1.0, scipy_special().gammaln(x))),
}


def evaluate(order: Sequence[Node], leaves: Mapping[Node, Any], roots: Sequence[Node]) -> list[Any]:
    """`order` has each part after its arguments, and `leaves` the values of the variables and constant parts."""
    values: dict[Node, Wide] = {}
    with np.errstate(all="ignore"):
        for node in order:
            args = [values[arg] for arg in node.args]
            if node in leaves and (not node.args or 0 < abs(leaves[node]) < np.inf):
                found = leaves[node], 0.0
            elif node.op in RULES:
                found = RULES[node.op](*args)
            else:
                found = FUNCTIONS[node.op].numeric(*map(_plain, args)), 0.0
            values[node] = _tidied(found)
        return [_plain(values[root]) for root in roots]
