"""One constraint of a semi-infinite program, evaluated over its index set."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from gmx.arrays import EPSILON, Array, median_size
from gmx.errors import SpecError, quoted
from gmx.formula.calculus import derivative
from gmx.formula.functions import UNKNOWN
from gmx.formula.numeric import Program
from gmx.formula.parse import template
from gmx.formula.removable import divides_by_zero, with_limits
from gmx.formula.rounding import SHAKY, rounding_errors
from gmx.formula.settling import settled
from gmx.formula.stable import SIGMOIDS, in_logarithms, outgrow, stabilized, without_plateau
from gmx.formula.tree import ONE, ZERO, Node, substitute, walk
from gmx.space.axes import Space
from gmx.space.conditions import Formula
from gmx.space.guards import guarded
from gmx.space.hulls import trimmed
from gmx.space.mesh import Mesh, build_mesh
from gmx.space.nodes import around_witnesses
from gmx.space.poles import singular_arguments
from gmx.space.table import Table

LAST_PROBE = 1e-140  # never a cut: what is needed there and no earlier has no limit at 0
TRUSTED = 3e-8  # of its terms: the rounding error that a cut may have
BLUR, MOST_IN_BALLS = 4000 * EPSILON, 40
HUGE = 1e175  # so that a term times a variable is a double


def _joint(x: Array, points: Array) -> Array:
    return np.column_stack([np.broadcast_to(x, (len(points), len(x))), points])


def _in_balls(space: Space, point: Array) -> dict[str, Any]:
    """The double at an end of an axis stands for that end itself."""
    from gmx.formula import balls

    return {
        axis.name: balls.ball(x) if axis.continuous and axis.low < x < axis.high else balls.constant(axis.exact(x))
        for axis, x in zip(space.free, point.tolist())
    }


def _refined(values: list[Any], doubles: list[float], jumps: bool) -> list[Fraction]:
    """A term too small beside the others for a double still lets a large variable act, so it keeps a little size."""
    from gmx.formula import balls

    greatest = max(abs(value.mid()) for value in values)
    is_sharp = all(value.rad() < 1e-40 * greatest for value in values) and 1e-280 < greatest < 1e280
    if (
        not is_sharp
        or not any(doubles)
        or (jumps and any(abs(a - b) > 1e-9 * greatest for a, b in zip(values, doubles)))
    ):
        return [Fraction(x if max(map(abs, doubles)) > 1e-280 else 0) for x in doubles]
    least = balls.fraction(greatest) / 2**800
    return [(int(x > 0) - int(x < 0)) * max(abs(balls.fraction(x)), least) for x in values]


class Indexed:
    """One constraint, g(x, t) <= 0. Its excess is g over the length of its gradient in x, so that a point at which
    the constraint says 0 <= 0 asks for no margin. Where it binds, g is the user's excess over `divisor`.
    `others` are the excesses of all the constraints."""

    def __init__(
        self,
        formula: Formula,
        space: Space,
        variables: Space,
        is_linear: bool,
        witnesses: Sequence[Mapping[str, float]],
        others: Sequence[Node],
    ) -> None:
        self.formula, self.space, self.is_linear = formula, space, is_linear
        self.names = names = variables.free_names
        self._variables = variables
        self.node, self.divisor = stabilized(space.reduce(formula.node), box := variables.ranges | space.ranges), ONE
        if not is_linear and (steeper := without_plateau(space.reduce(formula.node), box)):
            self.node, self.divisor = steeper
        elif not is_linear and space.free:
            self.node, self.divisor = in_logarithms(self.node, box)
        self._unguarded = self.node
        self.node = self.node if is_linear else guarded(space, self.node)
        in_doubles = self.node
        if not is_linear:
            allowed = trimmed(variables, others).ranges | space.ranges
            in_doubles = settled(self.node, allowed, names, list(map(space.reduce, others)))
        slopes = [derivative(in_doubles, name) for name in names]
        sides = in_doubles.args if not is_linear and outgrow(self.node, box) else ()
        self.program = Program([in_doubles, *slopes], [*names, *space.free_names], exposed=sides)
        self._unknown_slopes = [i for i, slope in enumerate(slopes) if template(UNKNOWN) in walk([slope])]
        self.plain = Program([in_doubles], [*names, *space.free_names], exposed=sides)
        rest = substitute(self.node, dict.fromkeys(names, 0)) if is_linear else ZERO
        self._parts = [rest, *slopes] if is_linear else []
        self._table = Table(space, [replace(formula, node=node) for node in self._parts])
        self._extra = around_witnesses(space, witnesses)
        self._meshes: dict[bool, Mesh] = {}
        self._on_mesh: dict[int, Array] = {}
        self._may_be_void = not is_linear and bool(singular_arguments([self.node], space))
        self.floor, self._sizes = 1e-300, np.zeros(len(self._parts))
        self._may_cancel = any(node.op in ("add", "sub", "log", "cos") and node.names for node in walk(self._parts))

    def mesh(self, x: Array, fine: bool) -> Mesh:
        """A nonlinear constraint's kinks and peaks move with x, so its fine mesh is made anew."""
        if fine not in self._meshes or (fine and not self.is_linear):
            formulas: list[Node] = self._parts or [substitute(self._unguarded, dict(zip(self.names, x.tolist())))]
            self._meshes[fine] = build_mesh(
                self.space,
                formulas,
                None,
                fine,
                self._extra,
                density=1 + len(self.names) / 25 / max(len(self.space.free), 1) ** 3,
            )
            if fine and not self.is_linear:
                self._check_digits(x, self._meshes[fine].points)
        return self._meshes[fine]

    def _check_digits(self, x: Array, points: Array) -> None:
        """A nonlinear constraint is evaluated too often for ball arithmetic, so heavy cancellation is refused."""
        points = points[:: len(points) // 200 + 1]
        sizes = np.abs(self.table(x, points)) @ np.append(1, np.abs(x) + np.abs(x).max() + 1e-300)
        size, errors = np.fmax.reduce(sizes, initial=1e9 * self.floor), self.errors(x, points)
        is_lost = (errors > 1e3 * SHAKY * size).sum() > (errors <= 1e3 * SHAKY * size).sum()
        low, high = self._variables.low, self._variables.high
        at_ends = np.where(np.isclose(x, low, 1e-4, 0), low, np.where(np.isclose(x, high, 1e-4, 0), high, x))
        if is_lost and not (self._is_singular(x) or self._is_singular(at_ends)):
            message = f"{quoted(self.formula.text)} loses its digits to cancellation. Write it in another form."
            raise SpecError(message, self.formula.mark)

    def errors(self, x: Array, points: Array) -> Array:
        return rounding_errors([self.node], [*self.names, *self.space.free_names], _joint(x, points))[:, 0]

    def is_broken(self, x: Array, cuts: Array) -> bool:
        """Whether x breaks the constraint by less than the search can see; balls decide the close points. At a vast
        x, or on a plateau, doubles may see nothing at all, so a nonlinear one is tried all over its mesh."""
        points = cuts if self.is_linear else np.vstack([cuts, self.mesh(x, False).points])
        table = self.table(x, points)
        if not self.is_linear and self._is_false_pole(x, points[table[:, 0] == -np.inf]):
            return True
        blur = BLUR * (np.abs(table[:, 1:]) @ np.abs(x) + self.floor)
        close = np.flatnonzero(table[:, 0] > -np.fmax(blur, 0.0 if self.is_linear else 2 * self.errors(x, points)))
        if not len(close):
            return False
        from gmx.formula import balls

        is_all_close, others = len(close) == len(points), close[close >= len(cuts)]
        unsure = points[np.append(close[close < len(cuts)], others[:: len(others) // MOST_IN_BALLS + 1])]
        for bits in (200,) if self.is_linear else (200, 3000):
            with balls.precision(bits):
                program, setting = balls.BallProgram(self.node), _in_balls(self._variables, x)
                values = [program(setting | _in_balls(self.space, point)) for point in unsure]
            if any(value > 0 for value in values):
                return True
            if not len(unsure := unsure[[not value <= 0 for value in values]]):
                return False
            is_all_close &= len(unsure) == len(values)
        return is_all_close and not self.is_linear and self._is_on_plateau(x, unsure)

    def _is_false_pole(self, x: Array, points: Array) -> bool:
        """Doubles give -inf here. But where two poles meet, one may have come out finite and be the stronger."""
        if not len(points):
            return False
        from gmx.formula import balls

        ways = 1.0 * (x <= self._variables.low) - (x >= self._variables.high)
        with balls.precision(600):
            program, at = balls.BallProgram(self.node), _in_balls(self._variables, x)
            at = {name: at[name] + way * balls.ball(2) ** -200 for name, way in zip(self.names, ways.tolist())}
            sample = points[:: len(points) // MOST_IN_BALLS + 1]
            return any(program(at | _in_balls(self.space, point)) > 0 for point in sample)

    def _is_on_plateau(self, x: Array, points: Array) -> bool:
        """Then a difference that balls cannot see is no sign of a tie."""
        arguments = [node.args[0] for node in walk([self.node]) if node.op in ("exp", "expm1", *SIGMOIDS)]
        sizes = np.abs(Program([ZERO, *arguments], [*self.names, *self.space.free_names]).table(_joint(x, points)))
        return bool((sizes.max(axis=1) > 30).all())

    def _is_singular(self, x: Array) -> bool:
        return divides_by_zero(substitute(self.node, self._variables.meant(x)))

    def _at(self, x: Array) -> Node:
        return with_limits(self.node, self._variables.meant(x))

    def has_no_value(self, x: Array) -> bool:
        """Whether x lies on a pole that has two sides."""
        is_void = np.isnan(self.plain(_joint(x, self.mesh(x, False).points[:5]))).all()
        return bool(is_void) and divides_by_zero(self._at(x))

    def _is_void(self, x: Array, points: Array, table: Array) -> Array:
        """Where doubles give no value, or one with few digits, as beside 0 / 0."""
        sizes = np.abs(np.nan_to_num(table)) @ np.append(1, np.abs(x) + (x == 0))
        return np.isnan(table[:, 0]) | (self.errors(x, points) > TRUSTED * sizes)

    def trusted(self, x: Array, points: Array) -> Array:
        """Descents evaluate a cut in plain doubles. So one at a removable singularity is moved a little way off."""
        if not self._may_be_void:
            return points
        moved, rows = points.copy(), np.arange(len(points))
        for share in (0.0, *np.geomspace(1e-13, 1e-3, 21)):
            if len(rows):
                trial = self.space.snap(self.space.inward(points[rows], share))
                table = self.program.table(_joint(x, trial))
                is_sound = ~self._is_void(x, trial, table) & self.space.holds(trial)
                moved[rows[is_sound]], rows = trial[is_sound], rows[~is_sound]
        return moved

    def table(self, x: Array, points: Array) -> Array:
        """g and its gradient in x, a row for each point."""
        if not self.is_linear:
            table = self.program.table(_joint(x, points))
            for index in self._unknown_slopes:
                step = 1e-6 * (abs(x[index]) or 1.0) * np.eye(len(x))[index]
                ahead, behind = (self.plain.run([*(x + way * step), *points.T])[0] for way in (1, -1))
                table[:, 1 + index] = (ahead - behind) / (2 * step[index])
            table[:, 1:] = np.nan_to_num(table[:, 1:], posinf=0.0, neginf=0.0)
            doubtful = self._is_void(x, points, table) if self._may_be_void else np.isnan(table[:, 0])
            if np.isinf(table[:, 0]).any() and self._is_singular(x):  # a pole keeps its sign, and 0/0 has a limit
                is_pole = divides_by_zero(self._at(x))
                doubtful, table[:, 1:] = np.where(np.isinf(table[:, 0]), not is_pole, doubtful), 0.0
            if doubtful.any():
                table[doubtful, 0] = self._limits(x, points[doubtful])
                beside = self.program.table(_joint(x, self.trusted(x, points[doubtful])))
                table[doubtful, 1:] = np.where(np.isfinite(beside[:, 1:]), beside[:, 1:], table[doubtful, 1:])
            return table
        is_mesh = any(points is mesh.points for mesh in self._meshes.values())
        parts = self._on_mesh.get(id(points)) if is_mesh else None
        if parts is None:
            parts = self._linear_parts(points)
            self._on_mesh |= {id(points): parts} if is_mesh else {}
        return np.column_stack([parts[:, 0] + parts[:, 1:] @ x, parts[:, 1:]])

    def _limits(self, x: Array, points: Array) -> Array:
        """Where two poles in the variables meet, the constraint has no value, and x is left out."""
        setting = {name: at for name, at in zip(self.names, x.tolist()) if name in self.node.names}
        text = f"{self.formula.text}, with " + ", ".join(f"{name} = {at:.6g}" for name, at in setting.items())
        try:
            return Table(self.space, [replace(self.formula, node=self._at(x), text=text + ",")]).first(points)
        except SpecError:
            inside = self._variables.inward(x[None], 1e-9)[0]
            here, beside = (np.isnan(self.plain(_joint(at, points))) for at in (x, inside))
            if not here.all() or beside.any():
                raise
            return np.full(len(points), np.inf)

    def _linear_parts(self, points: Array) -> Array:
        """Where all the terms nearly vanish, their ratios still constrain x. Those are worked out in balls."""
        parts, is_void = self._table(points), np.False_
        if not np.isfinite(parts).all():
            is_void = (parts[:, 0] == -np.inf) & np.isfinite(parts[:, 1:]).all(axis=1)
            parts[is_void] = -np.eye(parts.shape[1])[0]
            if self.space.bounded:  # raises the error that names the point
                Table(self.space, self._table.formulas, finite=True)(points[np.isinf(parts).any(axis=1)])
        if not self.space.bounded and len(vast := np.flatnonzero(~(np.abs(parts) < HUGE).all(axis=1))):
            self._shrink(points, parts, vast)
        sizes = np.abs(parts).max(axis=0, initial=0.0)
        self._sizes = np.maximum(self._sizes, sizes if self.space.bounded else sizes.clip(max=1.0))
        if not self._may_cancel:
            return parts
        is_faint = (np.abs(parts) <= 1e-4 * self._sizes).all(axis=1) & parts.any(axis=1)
        if len(faint := np.flatnonzero(is_faint & ~is_void)):
            from gmx.formula import balls

            is_tiny = ((points[faint] != 0) & (np.abs(points[faint]) < 1e-25)).any(axis=1)
            for bits, rows in ((400, faint[~is_tiny]), (4000, faint[is_tiny])):
                with balls.precision(bits):
                    programs = [balls.BallProgram(node) for node in self._table.nodes] if len(rows) else []
                    tests = [balls.BallProgram(test) for test in self.space.tests] if len(rows) else []
                    for row in rows[:3000]:
                        at = _in_balls(self.space, points[row])
                        values = [program(at) for program in programs]
                        exact = np.array([0.0 if x.is_finite() and x.contains(0) else float(x) for x in values])
                        parts[row] = exact if np.isfinite(exact).all() else parts[row]
                        if np.abs(exact / self._sizes.clip(1e-300)).max() < 1e-12 and any(t(at) == 0 for t in tests):
                            parts[row] = 0.0  # just past the region's edge, the terms have changed sign
        return parts

    def beside_zero(self) -> Array:
        """Points nearer to 0 than a mesh goes. Terms that vanish there still constrain the variables."""
        points = np.outer([-1, 1], [1e-70, LAST_PROBE]).reshape(-1, 1)
        if not (self.is_linear and len(self.space.free) == 1 and self.space.free[0].continuous):
            return np.empty((0, len(self.space.free)))
        return points[(self.space.snap(points) == points).all(axis=1) & self.space.holds(points)]

    def precise_parts(self, points: Array) -> list[list[Fraction]]:
        """To 200 bits. Where balls fail, or see the other side of a jump, the doubles stand."""
        from gmx.formula import balls

        jumps = any(node.jumps for node in self._parts)
        with balls.precision(200):
            programs = [balls.BallProgram(node) for node in self._table.nodes]
            pairs = zip((_in_balls(self.space, point) for point in points), self._linear_parts(points).tolist())
            return [_refined([program(at) for program in programs], doubles, jumps) for at, doubles in pairs]

    def _shrink(self, points: Array, parts: Array, rows: Array) -> None:
        """Far out the terms overflow, but a constraint may be divided by any positive number."""
        from gmx.formula import balls

        with balls.precision(400):
            programs = [balls.BallProgram(node) for node in self._table.nodes]
            for row in rows:
                values = [program.at(self.space.free_names, points[row].tolist()) for program in programs]
                greatest = max(abs(value.mid()) for value in values)
                if all(value.rad() < 1e-14 * greatest for value in values):
                    parts[row] = [float(value / greatest * HUGE) for value in values]
                elif not np.isfinite(parts[row]).all():
                    raise SpecError(
                        f"{quoted(self.formula.text)} is beyond doubles at {self.space.describe(points[row])}. "
                        "Narrow the range, or write it in another form.",
                        self.formula.mark,
                    )

    def excess_formula(self, x: Array, sample: Array, scales: Array) -> Node:
        """With one length for all points."""
        length = median_size(self.lengths(self.table(x, sample), x, scales)) or 1.0
        return substitute(self.node, dict(zip(self.names, x.tolist()))) / length

    def lengths(self, table: Array, x: Array, scales: Array) -> Array:
        slopes = np.abs(table[:, 1:] * scales).max(axis=1)
        if self.is_linear:
            return slopes + self.floor + 1e-9 * np.abs(table[:, 0] - table[:, 1:] @ x)
        return slopes + np.minimum(self.floor, 1e3 * np.abs(table[:, 0])) + 1e-300
