"""Exact values that make 0/0 of a part of a formula, as x = 0.05 does of ((1 + x)^9 - 1.05^9)/(x - 0.05)."""

from collections.abc import Mapping, Sequence

from gmx.formula.calculus import divisors
from gmx.formula.laurent import limit_along
from gmx.formula.tree import ONE, ZERO, Node, call, fold, number, substitute, walk

BITS, NEARNESS = 1024, (200, 300)  # the latter are powers of 1/2


def _is_zero(root: Node) -> bool:
    """As 0*x and 1^x - 1 are. The tree keeps these as they are, since x may have no value."""

    def visit(node: Node, args: list[Node]) -> Node:
        if (node.op == "mul" and ZERO in args) or (node.op == "sub" and args[0] is args[1]):
            return ZERO
        is_first = (node.op == "div" and args[0] is ZERO and args[1] is not ZERO) or (
            node.op == "pow" and args[0] is ONE
        )
        return args[0] if is_first else node if tuple(args) == node.args else call(node.op, *args)

    return fold(root, visit) is ZERO


def divides_by_zero(root: Node) -> bool:
    return any(map(_is_zero, divisors([root])))


def with_limits(root: Node, values: Mapping[str, Node]) -> Node:
    """`substitute`, with its limit for each such part that has one."""
    if not divides_by_zero(plain := substitute(root, values)):
        return plain
    constants = {name for name, value in values.items() if not value.names}
    vanishing = [divisor for divisor in divisors([root]) if _is_zero(substitute(divisor, values))]

    def visit(node: Node, args: list[Node]) -> Node:
        if not args:
            return values.get(node.value, node) if node.names else node
        found = call(node.op, *args)
        if node.names.isdisjoint(constants) or not divides_by_zero(found):
            return found
        if node.names <= constants:
            return (None if node.jumps else limit(node, values)) or found
        moving = sorted(constants & {name for part in divisors([node]) if part in vanishing for name in part.names})
        if formula := moving and _limit_in(moving, node, {name: values[name] for name in constants}):
            return with_limits(formula, values)
        is_indeterminate = node.op == "pow" and _is_zero(args[0] - 1) and divides_by_zero(args[1])
        return ZERO / ZERO if is_indeterminate and node.args[0].names & set(moving) else found

    return fold(root, visit)


def _limit_in(moving: Sequence[str], node: Node, constants: Mapping[str, Node]) -> Node | None:
    """The other constants may be needed, as weights that add up to 1 are. But b/a has no limit because b is 0 too."""
    held = substitute(node, {name: value for name, value in constants.items() if name not in moving})
    is_vacuous = any(part.op == "div" and _is_zero(part.args[0]) for part in walk([held]))
    tries = dict.fromkeys([node] if is_vacuous else [node, held])
    return next(filter(None, (limit_along(each, constants, _slants(moving)) for each in tries)), None)


def _slants(names: Sequence[str]) -> list[dict[str, int]]:
    """Directions from which to come."""
    slants = {(*range(7, 7 + len(names)),), *((*(1 + 9 * (name == own) for name in names),) for own in names)}
    return [dict(zip(names, slant)) for slant in sorted(slants)]


def limit(node: Node, values: Mapping[str, Node]) -> Node | None:
    """In all its variables. None unless it is finite, and the same along each line that has values. A simple
    ratio comes out exactly."""
    from gmx.formula import balls

    names = sorted(node.names)
    with balls.precision(BITS):
        program, centre = balls.BallProgram(node), [balls.constant(values[name]) for name in names]
        steps = (way * balls.ball(2) ** -power for power in NEARNESS for way in (1, -1))
        points = ([x + k * h for x, k in zip(centre, slant.values())] for h in steps for slant in _slants(names))
        found = [value for point in points if (value := program(dict(zip(names, point)))).is_finite()]
        if len(found) < 2 or not all(abs(value - found[-1]) < 1e-30 * abs(found[-1]) + 1e-50 for value in found):
            return None
        return ZERO if abs(found[-1]) < 1e-50 else number(balls.fraction(found[-1]).limit_denominator(10**40))
