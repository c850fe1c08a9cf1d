"""Named distributions and their power moments, exact where the parameters are."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from gmx.formula.numeric import to_float
from gmx.formula.tree import ONE, Node, call, total
from gmx.spec.items import Item
from gmx.spec.reader import Reader


def _product(factors: list[Node]) -> Node:
    return math.prod(factors, start=ONE)


def _normal(k: int, mean: Node, sd: Node) -> Node:
    return total(math.comb(k, j) * math.prod(range(1, j, 2)) * mean ** (k - j) * sd**j for j in range(0, k + 1, 2))


def _from_factorial_moments(k: int, factorial: Callable[[int], Node]) -> Node:
    stirling = [1]
    for _ in range(k):
        stirling = [j * same + below for j, (same, below) in enumerate(zip([*stirling, 0], [0, *stirling]))]
    return total(stirling[j] * factorial(j) for j in range(1, k + 1))


def _binomial(k: int, n: Node, p: Node) -> Node:
    return _from_factorial_moments(k, lambda j: _product([n - i for i in range(j)]) * p**j)


# name -> (its parameters, what they must satisfy in words and as a test, the k-th moment)
_LAWS: dict[str, tuple[str, str, Callable[..., bool], Callable[..., Node]]] = {
    "normal": ("mean, sd", "sd >= 0", lambda _, sd: sd >= 0, _normal),
    "uniform": (
        "low, high",
        "low <= high",
        lambda low, high: low <= high,
        lambda k, low, high: total(low**j * high ** (k - j) for j in range(k + 1)) / (k + 1),
    ),
    "beta": (
        "a, b",
        "a > 0 and b > 0",
        lambda a, b: min(a, b) > 0,
        lambda k, a, b: _product([(a + j) / (a + b + j) for j in range(k)]),
    ),
    "gamma": (
        "shape, scale",
        "shape > 0 and scale > 0",
        lambda shape, scale: min(shape, scale) > 0,
        lambda k, shape, scale: _product([(shape + j) * scale for j in range(k)]),
    ),
    "lognormal": (
        "mean of the log, sd of the log",
        "sd >= 0",
        lambda _, sd: sd >= 0,
        lambda k, mean, sd: call("exp", k * mean + k * k * sd**2 / 2),
    ),
    "binomial": ("n, p", "a whole n and 0 <= p <= 1", lambda n, p: n >= 0 and n % 1 == 0 and 0 <= p <= 1, _binomial),
    "poisson": ("mean", "mean >= 0", lambda mean: mean >= 0, lambda k, mean: _from_factorial_moments(k, mean.__pow__)),
}


@dataclass(frozen=True)
class Law:
    name: str
    parameters: tuple[Node, ...]

    def moment(self, order: int) -> Node:
        return _LAWS[self.name][3](order, *self.parameters) if order else ONE


def read_law(reader: Reader, name: str, item: Item) -> Law:
    names, demand, holds, _ = _LAWS[name]
    entries = item.one_or_more()
    if len(entries) != names.count(",") + 1:
        raise item.error(f"a {name} law takes [{names}], not {len(entries)} numbers.")
    parameters = tuple(reader.number(entry) for entry in entries)
    if not holds(*map(to_float, parameters)):
        raise item.error(f"a {name} law [{names}] needs {demand}. Correct its parameters.")
    return Law(name, parameters)
