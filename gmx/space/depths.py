"""Points nearer to an end than doubles can come.

If E(log x) is given, a vanishing mass at exp(-1e15) can supply any part of it, and that decides bounds. So at such an
end a few doubles that no search needs are set aside, and each stands for a point at a depth s: exp(-s) from a finite
end, or exp(s) along a tail.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from gmx.arrays import Array, product_grid
from gmx.formula.calculus import affine_zero, derivative, is_affine, is_piecewise_linear, polynomial_degree, switches
from gmx.formula.numeric import Program, to_float
from gmx.formula.tree import ONE, ZERO, Node, call, fold, substitute, variable, walk

S = variable("#s")
DEPTHS = np.array([45, 70, 110, 200, 400, 1e3, 1e4, 1e6, 1e9, 1e12, 1e18, 1e30])
IN_TAIL = 1e200
MOST_PLACES = 8


@dataclass(frozen=True)
class DeepEnd:
    """An end of an axis, or one side of a point inside it. `inward` is 1 if the points lie above it, and else -1."""

    name: str
    end: Node
    inward: int

    @cached_property
    def codes(self) -> Array:
        """The double that stands for each depth."""
        end, steps = to_float(self.end), np.arange(len(DEPTHS), 0, -1.0)
        if math.isinf(end):
            return -self.inward * IN_TAIL * (1 + steps[::-1] / 100)
        return end + self.inward * steps * 2 * np.spacing(abs(end))

    @property
    def path(self) -> Node:
        """The point at depth s."""
        if math.isinf(to_float(self.end)):
            return -self.inward * call("exp", S)
        return self.end + call("exp", -S) if self.inward > 0 else self.end - call("exp", -S)

    def depths(self, x: Array) -> Array:
        """0 for a double that stands for itself."""
        return (np.asarray(x)[..., None] == self.codes) @ DEPTHS

    def along(self, root: Node) -> Node:
        """A formula in s. Its linear parts are expanded about the end, so that what vanishes there does so exactly."""
        if math.isinf(to_float(self.end)):
            return substitute(root, {self.name: self.path})
        offset = self.inward * call("exp", -S)

        def visit(node: Node, args: list[Node]) -> Node:
            if node.names == {self.name} and is_affine(node, node.names):
                slope, at_end = derivative(node, self.name), substitute(node, {self.name: self.end})
                return at_end + slope * offset
            if node.op == "norm_ppf" and args[0].op == "add" and args[0].args[0] is ONE:
                return -call("norm_ppf", -args[0].args[1])
            return call(node.op, *args) if args else node

        return fold(root, visit)

    def values(self, root: Node, names: Sequence[str], points: Array) -> Array:
        """At points whose coordinate on this axis is a code. NaN where balls give no value."""
        if self.name not in root.names or (self.end is ZERO and _is_plain(root)):
            return Program([root], names)(points)
        from gmx.formula import balls

        named = np.where([name in root.names for name in names], points, 0.0)
        depths = self.depths(points[:, names.index(self.name)])
        rows, repeats = np.unique(np.column_stack([named, depths]), axis=0, return_inverse=True)
        with balls.precision(256):
            program = balls.BallProgram(self.along(root))
            found = (program.at([*names, S.value], row) for row in rows.tolist())
            values = [float(x) if x.rel_accuracy_bits() > 45 or abs(x) < 1e-60 else math.nan for x in found]
        return np.array(values)[repeats.ravel()]


@lru_cache(256)
def _is_plain(root: Node) -> bool:
    """Whether the doubles beside 0 do for any depth there."""
    return polynomial_degree(root, root.names) < math.inf or all(map(is_piecewise_linear, (root, *switches([root]))))


def may_be_slow(node: Node) -> bool:
    def is_slight(part: Node) -> bool:
        return part.op == "pow" and -0.4 < (part.args[1].rational or 1) < 0.4

    return any(part.names and (part.op in ("log", "log1p", "norm_ppf") or is_slight(part)) for part in walk([node]))


def _inner_places(name: str, ends: tuple[Node, Node], functions: Sequence[Node]) -> list[Node]:
    """The zeros inside the axis of what is linear in its variable."""
    linear = (node for node in walk(functions) if node.names == {name} and is_affine(node, [name]))
    zeros = {to_float(zero := affine_zero(node, name)): zero for node in linear if to_float(derivative(node, name))}
    return [zero for x, zero in zeros.items() if to_float(ends[0]) < x < to_float(ends[1])][:MOST_PLACES]


def deep_ends(
    name: str, ends: tuple[Node, Node], functions: Sequence[Node], others: Mapping[str, Array]
) -> list[DeepEnd]:
    """The places toward which a function grows without bound in this variable, and all of them slowly. `others`
    holds values to try for the other variables."""
    own = [function for function in functions if name in function.names]
    if not (slow := list(filter(may_be_slow, own))):
        return []
    names = [other for other in others if any(other in function.names for function in own)]
    settings = product_grid([others[other] for other in names]).tolist() if names else [[]]

    def is_deep(deep: DeepEnd, setting: list[float]) -> bool:
        points = np.array([[code, *setting] for code in deep.codes[[0, 1, -1]]])
        first, second, last = np.abs(np.array([deep.values(g, [name, *names], points) for g in own])).T
        return bool((second <= 1e5 * first).all() and (last > 1e3 * first).any())

    places = [*zip(ends, (1, -1)), *product(_inner_places(name, ends, slow), (1, -1))]
    candidates = (DeepEnd(name, place, inward) for place, inward in places)
    return [deep for deep in candidates if any(is_deep(deep, setting) for setting in settings)]
