"""A statement's model on arrays: the features of runs, and the targets of the criterion, in a basis that doubles
can work in whatever the user's units."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from gmx.arrays import Array, triangle
from gmx.errors import SpecError
from gmx.formula.calculus import is_affine, switches
from gmx.formula.numeric import Program
from gmx.formula.polynomial import as_formula, expand
from gmx.formula.removable import divides_by_zero
from gmx.formula.rounding import SHAKY, rounding_errors
from gmx.formula.tree import ONE, Node, call, combination, number, substitute, variable
from gmx.models.criteria import Criterion, transposed
from gmx.models.regions import middlemost
from gmx.problems.design.averaging import Averaging
from gmx.problems.design.statement import Statement
from gmx.solvers.candidates import Finite, Region
from gmx.solvers.chebyshev import independent_rows
from gmx.space.axes import Axis, Space
from gmx.space.cusps import root_bases, vanishing_rows
from gmx.space.guards import guarded
from gmx.space.table import Table

FORMS = {"D": "D", "Ds": "log", "E": "largest"}


class DesignModel:
    """`doubt` is the relative error of the I criterion's mean over the region. Of the two sets of theta in
    `spread`, that mean's rule is fitted to the first and checked on the second. `thetas` are typical."""

    def __init__(self, statement: Statement, region: Region, thetas: Array, spread: tuple[Array, Array]) -> None:
        self.statement, self.region, aim = statement, region, statement.aim
        space, theta = statement.region, statement.theta
        self.names = [*space.free_names, *theta.free_names]
        self._shaky: bool | None = None
        runs = filter(None, (statement.given, statement.existing))
        self._keeps_to_region = all(space.holds(space.free_part(each.points)).all() for each in runs)
        stated = [theta.reduce(space.reduce(node)) for node in statement.gradient]
        self._variance = theta.reduce(self._guarded(space.reduce(statement.variance)))
        self._stated = self._compiled(stated)
        own = (base for base in root_bases(stated) if base.names <= set(space.free_names))
        self._bases = [Program([base], space.free_names) for base in own if not is_affine(base, base.names)]
        self._check_identified(stated)
        nodes, inverse, self.offset = _centred(stated, space)
        self._use(nodes)
        is_power = aim.power != 1
        weighting = np.array(aim.matrix, float) if aim.matrix and is_power else None
        self.criterion = Criterion("power" if is_power else FORMS.get(aim.name, "trace"), float(aim.power), weighting)
        self.offset *= aim.name == "D"
        columns = [
            [combination(row, map(theta.reduce, column)) for row in inverse] for column in self._stated_targets()
        ]
        self._targets = Program([node for column in columns for node in column], theta.free_names), len(columns)
        self.made, self.doubt, self._used = _made(statement), 0.0, list(range(len(nodes)))
        self._mean_root: Array | None = None
        self._drop_dependent(nodes, np.array(inverse, float), thetas)
        if aim.name == "I":
            self._prepare_mean(*spread)

    def _guarded(self, node: Node) -> Node:
        """Unless the spec has runs outside the region, where the model means what it says."""
        return guarded(self.statement.region, node) if self._keeps_to_region else node

    def _compiled(self, nodes: list[Node]) -> tuple[Program, list[Node]]:
        nodes = list(map(self._guarded, nodes))
        return Program([*nodes, self._variance], self.names), nodes

    def _use(self, nodes: list[Node]) -> None:
        link = self.statement.theta.reduce(self.statement.region.reduce(self.statement.link))
        self._own, self._of_mean, self.size = (
            self._compiled(nodes),
            self._compiled([link * node for node in nodes]),
            len(nodes),
        )

    def _check_identified(self, stated: list[Node]) -> None:
        if all(node.rational == 0 for node in stated):
            raise SpecError("the mean depends on none of its parameters. Correct it.", self.statement.model.mark)
        if not self.statement.model.node.jumps and any(map(divides_by_zero, stated)):
            message = "the mean divides by 0 at these values of theta, and no limit was found. Move one slightly."
            raise SpecError(message, self.statement.model.mark)

    def _stated_targets(self) -> list[list[Node]]:
        aim, size = self.statement.aim, len(self.statement.gradient)
        if aim.vector:
            return [list(aim.vector)]
        columns = np.eye(size)[list(aim.subset)] if aim.subset else np.eye(size)
        if aim.matrix and aim.power == 1:
            matrix = np.array(aim.matrix, float)
            lengths = np.sqrt(np.diag(matrix)).clip(1e-150)
            sizes, axes = np.linalg.eigh(matrix / lengths / lengths[:, None])
            columns = (axes * lengths[:, None] * np.sqrt(sizes.clip(0))).T[sizes > 1e-14 * sizes[-1]]
        return [] if aim.name in ("D", "I") else [[number(x) for x in column] for column in columns.tolist()]

    def _table(
        self, compiled: tuple[Program, list[Node]], points: Array, thetas: Array, weighted: bool = True
    ) -> Array:
        """(thetas, points, parameters), with the parameters' axis slowest in memory."""
        program, nodes = compiled
        table = np.empty((len(nodes), len(thetas), len(points)))
        *rows, variance = program.run([*points.T, *thetas.T[:, :, None]])
        for target, row in zip(table, rows):
            target[...] = row
        if self._variance is not ONE and weighted:
            # Far in a tail the variance underflows, and the information with it.
            table = np.where((variance == 0) & (np.abs(table) < 1e-12), 0.0, table / np.sqrt(variance))
        if self._is_shaky(nodes, points, thetas, table):
            table[:] = np.nan
        for base in self._bases:  # under a root, what rounding leaves of 0 is not small
            table[:, :, vanishing_rows(base, points)] = np.nan
        if not np.isfinite(table.sum()):
            self._mend(table, nodes, points, thetas, weighted)
        return table.transpose(1, 2, 0)

    def _is_shaky(self, nodes: list[Node], points: Array, thetas: Array, table: Array) -> bool:
        """Whether cancellation spoils the features, judged once on the first sizeable set of points."""
        if self._shaky is None and len(points) >= min(10, self.statement.region.size) and table.size:
            rows = np.linspace(0, len(points) - 1, min(len(points), 97)).astype(int)
            joint = np.column_stack([points[rows], np.repeat(thetas[:1], len(rows), axis=0)])
            sizes = np.fmax.reduce(np.abs(Program(nodes, self.names).table(joint)), axis=0)
            is_doubtful = (rounding_errors(nodes, self.names, joint) > 10 * SHAKY * sizes)[:, sizes > 0].any(axis=1)
            edges = [switch for switch in switches(self.statement.region.tests) if len(switch.names) > 1]
            if edges:  # a root magnifies rounding there, but only as much as it does that of the point itself
                heights = np.abs(Program(edges, self.names).table(joint))
                is_doubtful &= (heights > 1e-6 * heights.max(axis=0)).all(axis=1)
            self._shaky = bool(is_doubtful.any())
        return bool(self._shaky)

    def _mend(self, table: Array, nodes: list[Node], points: Array, thetas: Array, weighted: bool) -> None:
        which, rows = np.nonzero(~np.isfinite(table).all(axis=0))
        joint = np.column_stack([points[rows], thetas[which]])
        axes = (*self.statement.region.free, *self.statement.theta.free)
        scale = call("sqrt", self._variance) if weighted else ONE
        space = Space(tuple(Axis.interval(axis.name, axis.low, axis.high) for axis in axes))
        mended = Table(
            space,
            [replace(self.statement.model, node=node / scale, text="the model's gradient") for node in nodes],
            finite=True,
        )
        nearest, nearby = (np.where(joint == 0, np.where(space.high > 0, x, -x), joint) for x in (1e-150, 1e-100))
        values, before = mended.program.table(nearest), mended.program.table(nearby)
        settles = (np.abs(values - before) <= 1e-9 * (1 + np.abs(values))).all(axis=1) & (joint == 0).any(axis=1)
        is_limit = (np.abs(values) < 1e-9).all(axis=1) | settles
        if (zeros := np.flatnonzero(is_limit & (joint == 0).any(axis=1))).size:  # (1 + x)^(1/x) settles at 1
            errors = rounding_errors(mended.nodes, space.free_names, nearby[zeros])
            is_limit[zeros] &= ~(errors > 1e-9 * (1 + np.abs(values[zeros]))).any(axis=1)
        is_left = ~is_limit | (bool(self._shaky) & np.isfinite(mended.program.table(joint)).all(axis=1))
        mended.is_shaky = bool(self._shaky)
        variance = Program([self._variance], self.names)(joint)
        if (variance < 0).any():
            where = space.describe(joint[np.argmax(variance < 0)])
            raise SpecError(
                f"the mean is outside its family's range at {where}. Narrow the region.", self.statement.model.mark
            )
        values[is_left] = mended(joint[is_left])
        table[:, which, rows] = values.T

    def features(self, points: Array, thetas: Array) -> Array:
        return self._table(self._own, points, thetas)

    def formulas(self, theta: Array) -> list[Node]:
        setting = dict(zip(self.statement.theta.free_names, theta.tolist()))
        return [substitute(node / call("sqrt", self._variance), setting) for node in self._own[1]]

    def squared_lengths(self, points: Array, thetas: Array) -> Array:
        return (self._table(self._stated, points, thetas) ** 2).sum(axis=-1)

    def targets(self, thetas: Array) -> Array:
        if self.statement.aim.name == "I":
            return self._mean_root if self._mean_root is not None else self._root_of_mean(self._rule, thetas)
        program, count = self._targets
        if not count:
            return np.eye(self.size)[None]
        table = program.table(thetas)
        if not np.isfinite(table).all():
            where = self.statement.theta.describe(thetas[np.argmin(np.isfinite(table).all(axis=1))])
            raise SpecError(f"the gradient of c is undefined at {where}. Narrow theta.", self.statement.model.mark)
        return transposed(table.reshape(len(thetas), count, -1))[:, self._used]

    def _drop_dependent(self, nodes: list[Node], inverse: Array, thetas: Array) -> None:
        """Features that the region cannot tell apart are refused, unless the criterion does not need them apart."""
        for count in (2000, 200_000, None):
            is_whole = count is None and isinstance(self.region, Finite)
            chunks = self.region.chunks() if is_whole else [self.region.sample(count or 200_000)]  # type: ignore[attr-defined]
            roots = [triangle(self.features(np.vstack([chunk, self.made[0]]), thetas)) for chunk in chunks]
            tables = np.concatenate(roots, axis=1)
            lengths = np.linalg.norm(tables, axis=1)
            if not np.isfinite(lengths).all():
                message = "the model's information overflows double precision. Narrow the region, or use other units."
                raise SpecError(message, self.statement.model.mark)
            ranks = [independent_rows((table / length.clip(1e-300)).T, 3e-13) for table, length in zip(tables, lengths)]
            if max(map(len, ranks)) == self.size:
                return
        table, length, used = tables[0], np.where(lengths[0] > 0, lengths[0], 1.0), np.sort(ranks[0])
        null = np.linalg.svd(np.pad(table / length, ((0, self.size), (0, 0))))[2][len(used) :]
        if (
            self.criterion.form in ("trace", "log")
            and self.statement.aim.name != "I"
            and not self.statement.theta.free
            and len(used)
        ):
            targets = self.targets(thetas)[0] / length[:, None]
            if (np.abs(null @ targets) <= 1e-9 * np.linalg.norm(targets, axis=0)).all():
                self._used = used.tolist()
                return self._use([nodes[index] for index in used])
        sizes = np.abs(self._table(self._stated, self.region.sample(2000), thetas[:1])[0]).max(axis=0)
        shares = np.abs(null / length @ inverse) * np.where(sizes > 0, sizes, 1.0)
        guilty = (shares > 1e-7 * shares.max(axis=1, keepdims=True)).any(axis=0)
        names = ", ".join(name for name, is_guilty in zip(self.statement.parameters, guilty) if is_guilty)
        cause = f"cannot tell these apart: {names}" if guilty.sum() > 1 else f"says nothing of {names}"
        message = f"the model is not identifiable: this region {cause}. Remove a term, or add levels or candidates."
        if guilty.sum() > 12 and self.region.lengths.any():
            message = "the model's terms are too alike for doubles. Use fewer, or write powers as chebyshev(k, x)."
        raise SpecError(message, self.statement.model.mark)

    def _root_of_mean(self, rule: tuple[Array, Array], thetas: Array) -> Array:
        """K with K K' = the mean over the region of the outer product of the mean's gradient."""
        nodes, weights = rule
        size, roots = max(1, 500_000 // (len(thetas) * self.size)), np.empty((len(thetas), 0, self.size))
        for start in range(0, len(nodes), size):
            rows = self._table(self._of_mean, nodes[start : start + size], thetas, False) * np.sqrt(
                weights[start : start + size, None]
            )
            roots = triangle(np.concatenate([roots, rows], axis=1))
        return transposed(roots)

    def _prepare_mean(self, fitted: Array, checked: Array) -> None:
        if isinstance(self.region, Finite):
            nodes = np.vstack(list(self.region.chunks()))
            self._rule = nodes, np.full(len(nodes), 1 / len(nodes))
        else:
            space = self.statement.region
            averaging = Averaging(
                space,
                self._of_mean[1],
                dict(zip(self.statement.theta.free_names, fitted.T)),
                lambda points: self._table(self._of_mean, points, fitted, False),
                middlemost(self.region.sample(2000), space),
            )
            self._rule, self.doubt = averaging.settled(lambda rule: self._root_of_mean(rule, checked))
        if not self.statement.theta.free:
            self._mean_root = self._root_of_mean(self._rule, fitted)


def _made(statement: Statement) -> tuple[Array, Array]:
    existing, given = statement.existing, statement.given
    if existing is None:
        return np.empty((0, len(statement.region.free))), np.empty(0)
    added = statement.runs or (given.weights.sum() if given else 0)
    return statement.region.free_part(existing.points), existing.weights / (existing.weights.sum() + added)


def _centred(stated: list[Node], space: Space) -> tuple[list[Node], list[list[Fraction]], float]:
    """Powers of a factor far from 0 are nearly dependent. So the polynomials among the features are rewritten about
    the region's centre and reduced, exactly. Gives the new features, the matrix that makes them from the stated
    ones, and what that adds to -log det M."""
    inverse = [[Fraction(i == j) for j in range(len(stated))] for i in range(len(stated))]
    axes = [axis for axis in space.free if axis.bounded and abs(axis.low + axis.high) > 0.5 * (axis.high - axis.low)]
    frames = {
        a.name: (Fraction(float(f"{(a.low + a.high) / 2:.12g}")), Fraction(2) ** round(math.log2(a.high - a.low) - 1))
        for a in axes
    }
    outward = {name: centre + scale * variable(name) for name, (centre, scale) in frames.items()}
    expanded = {
        i: p
        for i, node in enumerate(stated)
        if axes and (p := expand(substitute(node, outward), space.free_names, True))
    }
    columns = sorted(
        {powers for polynomial in expanded.values() for powers in polynomial}, key=lambda powers: (sum(powers), powers)
    )
    nearness = max((abs(centre) / scale for centre, scale in frames.values()), default=0)
    if not columns or (2 + 2 * nearness) ** sum(columns[-1]) < 300:
        return stated, inverse, 0.0
    from flint import fmpq_mat

    from gmx.formula.balls import fraction, rational

    matrix = fmpq_mat([[rational(polynomial.get(powers, 0)) for powers in columns] for polynomial in expanded.values()])
    pivot_rows = matrix.transpose().rref()[0].tolist()
    chosen = [list(expanded)[next(j for j, x in enumerate(row) if x)] for row in pivot_rows if any(row)]
    matrix = fmpq_mat([[rational(expanded[index].get(powers, 0)) for powers in columns] for index in chosen])
    reduced = matrix.rref()[0].tolist()
    pivots = [next(j for j, x in enumerate(row) if x) for row in reduced]
    square = fmpq_mat([[matrix[i, j] for j in pivots] for i in range(len(chosen))])
    inward, nodes = (
        {name: (variable(name) - centre) / scale for name, (centre, scale) in frames.items()},
        list(stated),
    )
    for index, row, shares in zip(chosen, reduced, square.inv().tolist()):
        nodes[index] = substitute(
            as_formula({p: fraction(c) for p, c in zip(columns, row) if c}, space.free_names), inward
        )
        for other, share in zip(chosen, shares):
            inverse[index][other] = fraction(share)
    size = abs(fraction(square.det()))
    return nodes, inverse, -2 * (math.log(size.numerator) - math.log(size.denominator))
