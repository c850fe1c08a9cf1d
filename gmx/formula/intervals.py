"""Interval evaluation in doubles, on arrays of boxes. It guides searches; proofs use ball arithmetic instead."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from gmx.formula.functions import FUNCTIONS
from gmx.formula.numeric import leaf_value
from gmx.formula.tree import Node, fold, is_test, walk
from gmx.formula.wide import STEEP

Range = tuple[Any, Any]
GAMMA_LEAST = 1.4616321449683623  # the place of its least positive value


def _hull(*values: Any) -> Range:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _times(a: Range, b: Range) -> Range:
    """0 times infinity is 0. The hull skips such a NaN, which matters only where no product is finite."""
    a, b = (ends[: 2 - (ends[0] is ends[1])] for ends in (a, b))
    low, high = _hull(*(x * y for x in a for y in b))
    if not np.all((low < np.inf) & (high > -np.inf)):
        return _hull(*(np.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b))
    return low, high


def _inverse(a: Range) -> Range:
    return (
        np.where((a[0] < 0) & (a[1] >= 0), -np.inf, np.divide(1, a[1])),
        np.where((a[0] <= 0) & (a[1] > 0), np.inf, np.divide(1, a[0])),
    )


def _size(a: Range) -> Range:
    return np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])


def _power(a: Range, b: Range) -> Range:
    if np.ndim(b[0]) == np.ndim(b[1]) == 0 and b[0] == b[1] and b[0] % 1 == 0:
        low, high = a if b[0] % 2 else _size(a)
        result = (low ** abs(b[0]), high ** abs(b[0]))
        return _inverse(result) if b[0] < 0 else result
    low, high = _hull(*(np.maximum(x, 0) ** y for x in a for y in b))
    if not np.any(is_signed := (a[0] < 0) & (np.ceil(b[0]) <= b[1])):  # as in x^k, where k is whole
        return low, high
    sizes = _hull(*(np.abs(np.minimum(x, 0)) ** y for x in a for y in b))
    is_odd, is_even = ((b[0] == b[1]) & (b[0] % 2 == parity) for parity in (1, 0))
    below = np.where(is_even, sizes[0], -sizes[1]), np.where(is_odd, -sizes[0], sizes[1])
    both = _hull(*below, *(np.where(a[1] < 0, np.nan, end) for end in (low, high)))
    return np.where(is_signed, both[0], low), np.where(is_signed, both[1], high)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Range], Range]:
    def rule(a: Range) -> Range:
        def passes(phase: float) -> Any:
            return np.floor((a[1] - phase) / (2 * np.pi)) >= np.ceil((a[0] - phase) / (2 * np.pi))

        low, high = _hull(function(a[0]), function(a[1]))
        return np.where(passes(crest + np.pi), -1.0, low), np.where(passes(crest), 1.0, high)

    return rule


_cosine, _sine = _wave(np.cos, 0.0), _wave(np.sin, np.pi / 2)


def _either(test: Range, a: Range, b: Range) -> Range:
    low, high = _hull(*a, *b)
    return (
        np.where(test[0] == 1, a[0], np.where(test[1] == 0, b[0], low)),
        np.where(test[0] == 1, a[1], np.where(test[1] == 0, b[1], high)),
    )


def _binom_pmf(i: Range, n: Range, p: Range) -> Range:
    mass = FUNCTIONS["binom_pmf"].numeric
    return _hull(*(mass(k, m, x) for k in i for m in n for x in (*p, np.clip(k / m, *p))))


def _poisson_pmf(i: Range, mean: Range) -> Range:
    return _hull(*(FUNCTIONS["poisson_pmf"].numeric(k, x) for k in i for x in (*mean, np.clip(k, *mean))))


def _chebyshev(k: Range, x: Range) -> Range:
    """A cosine on [-1, 1], and monotone beyond."""
    angles = _times(k, tuple(np.arccos(np.clip(end, -1, 1)) for end in x))
    low, high = _hull(*_cosine(angles), *_at_corners("chebyshev", [k, x]))
    is_endless = _size(x)[1] > 1e30
    return np.where(is_endless, -np.inf, low), np.where(is_endless, np.inf, high)


def _chebyshev_slope(k: Range, x: Range) -> Range:
    degree, far = _size(k)[1], _size(x)[1]
    beyond = np.fmin(FUNCTIONS["chebyshev_slope"].numeric(degree, far), np.inf)
    size = np.where(far < 1, np.minimum(degree**2, degree / np.sqrt(1 - far**2)), beyond)
    return -size, size


_RULES: dict[str, Callable[..., Range]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "mul": _times,
    "div": lambda a, b: _times(a, _inverse(b)),
    "pow": _power,
    "abs": _size,
    "xlogx": lambda a: _hull(*(FUNCTIONS["xlogx"].numeric(np.maximum(x, 0)) for x in (*a, np.clip(1 / np.e, *a)))),
    "gamma": lambda a: _hull(*map(FUNCTIONS["gamma"].numeric, (*a, np.clip(GAMMA_LEAST, *a)))),
    "choose": lambda n, k: _hull(*(FUNCTIONS["choose"].numeric(m, j) for m in n for j in (*k, np.clip(m / 2, *k)))),
    "cosh": lambda a: tuple(map(np.cosh, _size(a))),
    "cos": _cosine,
    "sin": _sine,
    "tan": lambda a: _times(_sine(a), _inverse(_cosine(a))),
    "eq": lambda a, b: (1.0 * ((a[0] == b[1]) & (a[1] == b[0])), 1.0 * ((a[0] <= b[1]) & (b[0] <= a[1]))),
    "if": _either,
    "binom_pmf": _binom_pmf,
    "chebyshev": _chebyshev,
    "chebyshev_slope": _chebyshev_slope,
    "poisson_pmf": _poisson_pmf,
}


def _at_corners(op: str, args: list[Range]) -> Range:
    """Exact for functions that are monotone in each argument, and an estimate for the few others."""
    function = FUNCTIONS[op]
    corners: list[list[Any]] = [[]]
    for arg in args:
        corners = [[*corner, np.clip(end, *function.domain)] for corner in corners for end in arg]
    return _hull(*(function.numeric(*corner) for corner in corners))


def _within_doubles(low: Any, high: Any) -> Range:
    """What has overflowed is only known to be large, and what has underflowed to be small."""
    low, high = np.minimum(low, 1e308), np.maximum(high, -1e308)
    return np.where((low > 0) & (low < 1e-307), 0.0, low), np.where((high >= 0) & (high < 1e-307), 1e-307, high)


def enclose_all(roots: Sequence[Node], box: Mapping[str, Range]) -> dict[Node, Range]:
    """The range of every part of the formulas."""
    ranges: dict[Node, Range] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            if node.op == "variable":
                ranges[node] = (np.asarray(box[node.value][0], float), np.asarray(box[node.value][1], float))
            elif not node.args:
                ranges[node] = (leaf_value(node),) * 2
            else:
                args = [ranges[arg] for arg in node.args]
                if node.op == "mul" and node.args[0] is node.args[1]:
                    ranges[node] = _power(args[0], (2.0, 2.0))
                else:
                    ranges[node] = _RULES[node.op](*args) if node.op in _RULES else _at_corners(node.op, args)
                if node.op in STEEP or (node.op == "pow" and node.args[1].names):
                    ranges[node] = _within_doubles(*ranges[node])
    return ranges


def enclose(root: Node, box: Mapping[str, Range]) -> Range:
    return enclose_all([root], box)[root]


def is_positive(root: Node, box: Mapping[str, Range]) -> bool:
    """Whether the formula's form shows that it is above 0 all over the box, however near it comes."""
    ranges = enclose_all([root], box)

    def visit(node: Node, args: list[bool]) -> bool:
        if node.op in ("exp", "logistic", "norm_cdf") or ranges[node][0] > 1e-9:
            return True
        if node.op == "add":
            return any(args) and all(ranges[arg][0] >= 0 for arg in node.args)
        return args[0] if node.op in ("pow", "sqrt") else node.op in ("mul", "div") and all(args)

    return fold(root, visit)


def is_never_negative(root: Node, box: Mapping[str, Range]) -> bool:
    """Whether the formula's form shows that much, with no rounding involved."""

    def visit(node: Node, args: list[bool]) -> bool:
        if not node.args:
            return bool((box[node.value][0] if node.names else leaf_value(node)) >= 0)
        if node.op == "pow":
            return args[0] or (node.args[1].rational or 1) % 2 != 1
        if node.op in ("add", "mul", "div", "min", "log1p", "if"):
            return all(args)
        return is_test(node) or node.op in ("abs", "sqrt", "exp") or (node.op == "max" and any(args))

    return fold(root, visit)
