"""What a mesh cannot reach: a formula that changes as slowly as a logarithm may turn beyond its last node."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from gmx.arrays import Array, as_written, median_size
from gmx.errors import SpecError, quoted
from gmx.formula.numeric import Program, to_float
from gmx.formula.text import to_text
from gmx.formula.tree import ONE, ZERO, Node, replaced, substitute, variable, walk
from gmx.space.axes import Axis, Space
from gmx.space.nodes import zeros
from gmx.space.poles import H, singular_arguments

MOST_FORMULAS = 6
REMOTE, NEAR = np.geomspace(60, 1e4, 12), 1e-9  # depths, as logarithms; and the share of a value that counts as near
DEPTHS = 1 + np.append(0, np.geomspace(1e-3, 1e5, 60))  # multiples of the logarithm of the last h that the mesh has


def _is_slow(formula: Node) -> bool:
    def is_slight_power(node: Node) -> bool:
        return node.op == "pow" and bool(node.args[0].names) and (2 * node.args[1]).integer is None

    return any(
        node.names and (node.op in ("log", "log1p", "xlogx") or is_slight_power(node)) for node in walk([formula])
    )


def check_reach(space: Space, formulas: Sequence[Node], nodes: Sequence[Array]) -> None:
    """Refuse a formula that turns where the search cannot look, measured against the others, which limit the
    mass or the weight that a point can have."""
    slow = [formula for formula in formulas if _is_slow(formula)]
    ordered = list(dict.fromkeys([*slow, *formulas]))[:MOST_FORMULAS]
    for axis, own in zip(space.free, nodes) if slow else ():
        others = {a.name: float(x[len(x) // 2]) for a, x in zip(space.free, nodes) if a is not axis}
        along = [ONE, *(substitute(formula, others) for formula in ordered if axis.name in formula.names)]
        if not any(map(_is_slow, along)):
            continue
        table = Program(along, [axis.name]).table(own[:, None])
        for moved, place, last in _blind_spots(axis, along, own):
            if (turning := _first_to_turn(moved, axis.name, place, last, table)) is not None:
                where = f"at {axis.label} = {place:.6g}"
                raise SpecError(
                    f"{quoted(to_text(along[turning]))} turns nearer to its limit {where} than doubles can follow. "
                    f"Narrow the range, or state the problem in a logarithm of {axis.label}."
                )


def breach_beyond(excess: Node, space: Space, values: Mapping[str, float]) -> str:
    """Says where a formula is above 0 beyond any mesh, with these values of its other variables; for those that are
    not round, with all values nearby. A drift as slow as a logarithm's may show only there."""
    is_slow = _is_slow(substitute(excess, values))
    ends = [
        (axis, end, way)
        for axis in space.free
        if axis.continuous and axis.name in excess.names
        for end, way in [(axis.ends[0], 1), (axis.ends[1], -1), *[(ZERO, 1), (ZERO, -1)] * (axis.low < 0 < axis.high)]
        if is_slow or np.isinf(to_float(end))
    ]
    if not ends:
        return ""
    from gmx.formula import balls

    with balls.precision(2000):
        program, tests = balls.BallProgram(excess), list(map(balls.BallProgram, space.tests))
        setting = {
            name: balls.ball(as_written(x) or x) * (1 if as_written(x) else balls.arb(1, NEAR))
            for name, x in values.items()
        }
        steps = [balls.ball(-depth).exp() for depth in [*REMOTE.tolist(), *[1e7, 1e30] * is_slow]]
        for axis, end, way in ends:
            others = [other for other in space.free if other is not axis]
            places = [-way / h if np.isinf(to_float(end)) else balls.constant(end) + way * h for h in steps]
            for *rest, place in product(*([balls.constant(a.exact(x)) for x in a.notable] for a in others), places):
                point = setting | {other.name: x for other, x in zip(others, rest)} | {axis.name: place}
                if axis.low <= place <= axis.high and program(point) > 0 and all(test(point) > 0 for test in tests):
                    return (
                        f"nearer to {axis.label} = {to_float(end):.6g} than doubles can follow. "
                        f"Narrow the range, or state the problem in a logarithm of {axis.label}."
                    )
    return ""


def _blind_spots(axis: Axis, formulas: list[Node], nodes: Array) -> Iterator[tuple[list[Node], float, float]]:
    """The formulas in h, the place at which h is 0, and the least h that the nodes come to."""
    for side, end, node in ((-1, axis.low, nodes[0]), (1, axis.high, nodes[-1])):
        if np.isinf(end) and side * node > 1e6:
            yield [replaced(formula, variable(axis.name), side / H) for formula in formulas], end, side / node
    for inner in singular_arguments(formulas, Space((axis,)), roots_too=True) if axis.continuous else ():
        values = Program([inner], [axis.name])(nodes[:, None])
        for place in [x for x in zeros(inner, axis.name, nodes).tolist() if axis.low <= x <= axis.high][:4]:
            for side in (-1, 1):
                seen = side * values[(np.abs(nodes - place) > 1e-13 * abs(place)) & (side * values > 0)]
                if len(seen):
                    last = min(seen.min(), 1e-12 * median_size(seen), 1e-3)
                    yield [replaced(formula, inner, side * H) for formula in formulas], place, last


def _first_to_turn(formulas: list[Node], name: str, place: float, last: float, on_mesh: Array) -> int | None:
    """The index of a formula whose ratio to the tame ones goes beyond both its last seen value and its limit."""
    from gmx.formula import balls

    def blurred(x: Any) -> Any:
        """So that a wave, which has no limit, has no sharp value either."""
        return x * balls.arb(1, 1e-15)

    with balls.precision(128):
        programs, at = list(map(balls.BallProgram, formulas)), blurred(balls.ball(place if np.isfinite(place) else 0))
        steps = [blurred(balls.ball(depth * np.log(last)).exp()) for depth in DEPTHS.tolist()]
        table = [[program({name: at, H.value: h}) for h in steps] for program in programs]
        tame = [index for index, formula in enumerate(formulas) if not _is_slow(formula)]
        gauge, on_mesh_gauge = (
            [sum(abs(table[k][j]) for k in tame) for j in range(len(steps))],
            np.abs(on_mesh[:, tame]).sum(axis=1),
        )
        for index in (index for index in range(len(formulas)) if index not in tame):
            ratios = [ratio for a, b in zip(table[index], gauge) if (ratio := a / b).is_finite()]
            if len(ratios) > 2:
                room = 1e-9 * (abs(ratios[0]) + median_size(on_mesh[:, index] / on_mesh_gauge))
                ends = ratios[0], ratios[-1]
                if any(all(sign * (x - end) > room for end in ends) for x in ratios for sign in (-1, 1)):
                    return index
    return None
