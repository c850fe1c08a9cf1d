"""Exact values that make 0/0 of a part of a formula, as x = 0.05 does of ((1 + x)^9 - 1.05^9)/(x - 0.05)."""

from collections.abc import Mapping

from gmx.formula.tree import ZERO, Node, call, fold, number, substitute, walk

BITS, NEARNESS = 1024, (200, 300)  # the latter are powers of 1/2


def divides_by_zero(root: Node) -> bool:
    return any(node.op == "div" and node.args[1] is ZERO for node in walk([root]))


def with_limits(root: Node, values: Mapping[str, Node]) -> Node:
    """`substitute`, with its limit for each such part that names nothing else."""
    if not divides_by_zero(plain := substitute(root, values)):
        return plain
    constants = {name for name, value in values.items() if not value.names}

    def visit(node: Node, args: list[Node]) -> Node:
        if not args:
            return values.get(node.value, node) if node.names else node
        found = call(node.op, *args)
        is_void = node.names and node.names <= constants and not node.jumps and divides_by_zero(found)
        return (limit(node, values) if is_void else None) or found

    return fold(root, visit)


def limit(node: Node, values: Mapping[str, Node]) -> Node | None:
    """None unless it is finite, and the same along each line that has values. A simple ratio comes out exactly."""
    from gmx.formula import balls

    names = sorted(node.names)
    slants = {(*range(7, 7 + len(names)),), *((*(1 + 9 * (name == own) for name in names),) for own in names)}
    with balls.precision(BITS):
        program, centre = balls.BallProgram(node), [balls.constant(values[name]) for name in names]
        steps = (way * balls.ball(2) ** -power for power in NEARNESS for way in (1, -1))
        points = ([x + k * h for x, k in zip(centre, slant)] for h in steps for slant in sorted(slants))
        found = [value for point in points if (value := program(dict(zip(names, point)))).is_finite()]
        if len(found) < 2 or not all(abs(value - found[-1]) < 1e-30 * abs(found[-1]) + 1e-50 for value in found):
            return None
        return ZERO if abs(found[-1]) < 1e-50 else number(balls.fraction(found[-1]).limit_denominator(10**40))
