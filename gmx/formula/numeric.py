"""Evaluation in doubles, on arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gmx.arrays import Array, in_chunks
from gmx.formula import wide
from gmx.formula.functions import ARITHMETIC, FUNCTIONS
from gmx.formula.tree import Node, walk

CONSTANTS = {"pi": math.pi, "e": math.e, "inf": math.inf}
ALGEBRAIC = ARITHMETIC | {"sqrt", "abs"}


def leaf_value(node: Node) -> np.float64:
    if node.op == "constant":
        return np.float64(CONSTANTS[node.value])
    try:
        return np.float64(node.value)
    except OverflowError:
        return np.float64(math.inf if node.value > 0 else -math.inf)


def _call(node: Node, plain: bool) -> tuple[Callable[..., Any], Sequence[Node]]:
    if (
        not plain
        and node.op in ("lt", "le", "eq", "sign", "floor")
        and any(arg.args and arg.names for arg in node.args)
    ):
        from gmx.formula.margins import careful_step  # which builds on this module

        return careful_step(node)
    if node.op == "pow" and node.args[1].names:
        below = (part.args[1].names for part in walk(node.args[1:]) if part.op == "div")
        if any(names and names <= node.args[0].names for names in below):
            return _compounded, node.args
    for factor, other in (node.args, node.args[::-1]) if node.op == "mul" else ():
        if factor.names and _is_logarithmic(other) and _is_algebraic(factor):
            return _times_logarithm, (factor, other)
    return FUNCTIONS[node.op].numeric, node.args


def _is_algebraic(root: Node) -> bool:
    parts = (node for node in walk([root]) if node.args and node.names)
    return not any(node.args[1].names if node.op == "pow" else node.op not in ALGEBRAIC for node in parts)


def _is_logarithmic(node: Node, depth: int = 3) -> bool:
    """Whether it is a short sum of logarithms, whose poles are weaker than any power."""
    if node.op in ("log", "log1p"):
        return _is_algebraic(node.args[0])
    moving = [arg for arg in node.args if arg.names]
    is_scaled = len(moving) == 1 and (node.op == "mul" or (node.op == "div" and moving[0] is node.args[0]))
    is_linear = depth > 0 and bool(moving) and (node.op in ("add", "sub", "neg") or is_scaled)
    return is_linear and all(_is_logarithmic(arg, depth - 1) for arg in moving)


def _times_logarithm(factor: Any, logarithm: Any) -> Any:
    """0 where the factor is, as in p*log(p/q). Balls would find that limit too, but one point at a time."""
    return factor * np.where((factor == 0) & np.isinf(logarithm), 0.0, logarithm)


def _compounded(base: Any, exponent: Any) -> Any:
    """Doubles take 1^inf for 1, but (1 + k*x)^(1/k) has a limit to be found at k = 0."""
    return np.where((base == 1) & np.isinf(exponent), np.nan, FUNCTIONS["pow"].numeric(base, exponent))


class Program:
    """Formulas prepared for repeated evaluation. Parts that they share are computed once. Where a part leaves the
    range of doubles, the point is worked out again in a wider one; `keeps_nan` leaves a NaN to the caller.
    Comparisons whose sides lose digits get a closer look, unless `plain` is set. `exposed` are further parts whose
    range is watched."""

    def __init__(
        self,
        roots: Sequence[Node],
        names: Sequence[str],
        keeps_nan: bool = False,
        plain: bool = False,
        exposed: Sequence[Node] = (),
    ) -> None:
        self._order = order = walk(roots)
        self._keeps_nan = keeps_nan
        slot = {node: index for index, node in enumerate(order)}
        self._start: list[Any] = [None] * len(order)
        self._inputs = [(slot[node], names.index(node.value)) for node in order if node.op == "variable"]
        self._outputs = [slot[root] for root in roots]
        calls = {node: _call(node, plain) for node in order if node.names and node.args}
        last_use = {slot[arg]: slot[node] for node, (_, args) in calls.items() for arg in args}
        self._exposed = [slot[node] for node in (*wide.exposed_parts(order), *exposed)]
        kept = {*self._outputs, *self._exposed}
        self._steps = []
        for index, node in enumerate(order):
            if node in calls:
                function, arguments = calls[node][0], [slot[arg] for arg in calls[node][1]]
                spent = [used for used in arguments if last_use[used] == index and used not in kept]
                self._steps.append((index, function, arguments, spent))
            elif node.args:
                with np.errstate(all="ignore"):
                    constants = (self._start[slot[arg]] for arg in node.args)
                    self._start[index] = np.float64(FUNCTIONS[node.op].numeric(*constants))
            elif not node.names:
                self._start[index] = leaf_value(node)

    def run(self, columns: Sequence[Any]) -> list[Any]:
        """Each formula's value, for one array a variable. The arrays broadcast; floating-point flags stay on."""
        values = self._in_doubles(columns)
        outputs, lost = [values[output] for output in self._outputs], np.False_
        for size in (np.abs(values[index]) for index in self._exposed):
            lost = lost | ~((size > 1e-300) & (size < np.inf))
        return self._widened(columns, outputs, lost) if self._exposed and lost.any() else outputs

    def _in_doubles(self, columns: Sequence[Any]) -> list[Any]:
        values = self._start.copy()
        for index, column in self._inputs:
            values[index] = columns[column]
        for index, function, arguments, spent in self._steps:
            values[index] = function(*[values[argument] for argument in arguments])
            for used in spent:
                values[used] = None
        return values

    def _widened(self, columns: Sequence[Any], outputs: list[Any], lost: Any) -> list[Any]:
        lost, *inputs = np.broadcast_arrays(lost, *(columns[column] for _, column in self._inputs))
        leaves = {node: value for node, value in zip(self._order, self._start) if not node.names}
        leaves |= {self._order[index]: x[lost] for (index, _), x in zip(self._inputs, inputs)}
        outputs = [np.broadcast_to(output, lost.shape).astype(float) for output in outputs]
        roots = [self._order[index] for index in self._outputs]
        for root, output, again in zip(roots, outputs, wide.evaluate(self._order, leaves, roots)):
            again = np.where(np.isnan(again), output[lost], again) if root.jumps else again  # comparisons see limits
            output[lost] = np.where(np.isnan(output[lost]) & self._keeps_nan, np.nan, again)
        return outputs

    def table(self, points: Array) -> Array:
        """A row for each point and a column for each formula."""
        return in_chunks(self._table, points)

    def _table(self, points: Array) -> Array:
        table = np.empty((len(self._outputs), len(points)))
        with np.errstate(all="ignore"):
            for row, values in zip(table, self.run(points.T)):  # type: ignore[arg-type]
                row[:] = values
        return table.T

    def __call__(self, points: Array) -> Array:
        return self.table(points)[:, 0]

    def overflows(self, point: Array) -> bool:
        """Whether doubles run out of range at the point: a NaN there says nothing against the formula."""
        try:
            with np.errstate(over="raise", under="raise", invalid="ignore", divide="ignore"):
                self._in_doubles(list(point[:, None]))
        except FloatingPointError:
            return True
        return False


def to_float(constant: Node) -> float:
    return float(Program([constant], ()).run(())[0] if constant.args else leaf_value(constant))
