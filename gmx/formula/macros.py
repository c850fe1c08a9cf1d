"""The functions that users can call, and those of them that are shorthand for primitives."""

from collections.abc import Callable
from functools import reduce

from gmx.errors import SpecError
from gmx.formula.functions import ARITHMETIC, FUNCTIONS, TRUTH_VALUED, UPPER_TAILS
from gmx.formula.tree import ONE, PI, ZERO, Node, call, number, total, truth


def _choose(x: Node, k: Node) -> Node:
    if k.integer is None or not 0 <= k.integer <= 200 or x.integer is not None:
        return call("choose", x, k)
    return reduce(lambda product, j: product * (x - j) / (j + 1), range(k.integer), ONE)


def _binom_pmf(i: Node, n: Node, p: Node) -> Node:
    if i.integer is None or n.integer is None or not 0 <= n.integer <= 500:
        return call("binom_pmf", i, n, p)
    return call("choose", n, i) * p**i * (1 - p) ** (n - i) if 0 <= i.integer <= n.integer else ZERO


def _binom_cdf(i: Node, n: Node, p: Node) -> Node:
    if i.integer is None or n.integer is None or not 0 <= n.integer <= 500 or i.integer > 30:
        return call("binom_cdf", i, n, p)
    return total(_binom_pmf(number(j), n, p) for j in range(i.integer + 1))


def _chebyshev(k: Node, x: Node) -> Node:
    if not k.names and (k.integer is None or not 0 <= k.integer <= 10_000):
        raise SpecError("the degree in chebyshev(k, x) must be a whole number from 0 up to the limit of 10,000.")
    return ONE if k is ZERO else x if k is ONE else call("chebyshev", k, x)


# name -> (number of arguments, builder); None is two or more
MACROS: dict[str, tuple[int | None, Callable[..., Node]]] = {
    "ln": (1, lambda x: call("log", x)),
    "log10": (1, lambda x: call("log", x) / call("log", 10)),
    "ceil": (1, lambda x: -call("floor", -x)),
    "norm_pdf": (1, lambda x: call("exp", -(x**2) / 2) / call("sqrt", 2 * PI)),
    "min": (None, lambda *xs: reduce(lambda a, b: call("min", a, b), xs)),
    "max": (None, lambda *xs: reduce(lambda a, b: call("max", a, b), xs)),
    "if": (3, lambda test, a, b: call("if", truth(test), a, b)),
    "choose": (2, _choose),
    "binom_pmf": (3, _binom_pmf),
    "binom_cdf": (3, _binom_cdf),
    "chebyshev": (2, _chebyshev),
}
CALLABLE = sorted(
    {*MACROS, *FUNCTIONS, "sum"} - ARITHMETIC - TRUTH_VALUED - {"xlogx", "settled", *UPPER_TAILS.values()}
)


def apply(name: str, args: list[Node]) -> Node:
    arity, build = MACROS.get(name) or (FUNCTIONS[name].arity, lambda *xs: call(name, *xs))
    if len(args) < 2 if arity is None else len(args) != arity:
        wanted = "two or more arguments" if arity is None else f"{arity} argument{'s' * (arity > 1)}"
        raise SpecError(f"{name} takes {wanted}, not {len(args)}. Commas separate them; decimals take a point.")
    return build(*args)
