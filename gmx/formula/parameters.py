"""A named constant is a parameter, and a formula that it makes 0/0 means its limit there, as an annuity does at a
rate of 0. The parser puts in a constant's value at once, so such a formula is read again with the names kept."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from gmx.errors import SpecError
from gmx.formula.numeric import to_float
from gmx.formula.parse import Scope
from gmx.formula.removable import divides_by_zero, with_limits
from gmx.formula.tokens import canonical, tokenize
from gmx.formula.tree import Node, substitute

MOST_PARAMETERS = 50


def at_parameters(plain: Node, read: Callable[[Scope], Node], scope: Scope) -> Node:
    """`plain` is what `read` makes of the scope as it is."""
    if not (scope.lets and divides_by_zero(plain)):
        return plain
    given = {name: value for name, value in scope.known.items() if name not in scope.lets}
    constants = {name: value for name, value in scope.known.items() if not value.names and _is_basic(name, scope)}

    def keeping(names: list[str]) -> Node:
        ranges = {name: (to_float(constants[name]),) * 2 for name in names}
        return read(replace(scope, ranges={**scope.ranges, **ranges}, known=given | constants))

    kept: list[str] = []
    for name in list(constants)[:MOST_PARAMETERS]:
        with suppress(SpecError):  # the k of choose(x, k) shapes the formula, and must stay
            kept += [name] * (substitute(keeping([*kept, name]), constants) is plain)
    return with_limits(keeping(kept), {name: constants[name] for name in kept})


def _is_basic(name: str, scope: Scope) -> bool:
    """Whether it is defined under `let` without any other of those names."""
    tokens = tokenize(scope.lets[name][0]) if name in scope.lets else None
    return tokens is not None and not any(canonical(token.text) in scope.lets for token in tokens)
