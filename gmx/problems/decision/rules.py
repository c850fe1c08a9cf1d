"""A space of decision variables as rules (kind, y): few discrete choices are listed, and the rest is searched."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gmx import limits
from gmx.arrays import Array, largest, product_grid, simple_ratio
from gmx.formula.calculus import affine_zero, first_jumps, has_kinks, is_affine, switches
from gmx.formula.convexity import is_convex
from gmx.formula.intervals import Range
from gmx.formula.numeric import Program, to_float
from gmx.formula.tree import Node, substitute, walk
from gmx.formula.units import natural_units
from gmx.problems.decision.losses import Losses, Sides
from gmx.problems.decision.statement import Statement
from gmx.solvers.audit import Audit
from gmx.solvers.envelope import Choice, Line, LineSearch, Pool, Rule, RuleSearch
from gmx.solvers.following import Costs, Following, Paired
from gmx.solvers.minimax import Best, Family, Minimax
from gmx.solvers.priors import PriorClass
from gmx.solvers.saddles import Smooth
from gmx.solvers.starts import REACH, reachable
from gmx.solvers.steps import Step
from gmx.space.axes import Axis, Space
from gmx.space.boxes import Region
from gmx.space.branching import Branching
from gmx.space.conditions import Formula
from gmx.space.floors import Sums
from gmx.space.jumps import CLEAR, Pieces
from gmx.space.mesh import build_mesh
from gmx.space.nodes import around_witnesses


class Rules:
    def __init__(self, statement: Statement, priors: PriorClass, witnesses: Sequence[Mapping[str, float]]) -> None:
        self.statement, self.priors, self.witnesses = (
            statement,
            priors,
            [w for w in witnesses if w.keys() <= set(statement.rule.names)],
        )
        self.losses, self._visited = Losses(statement, priors.space), list[float]()
        self.audit: Audit | None = None
        self.formula = statement.risk.node if isinstance(statement.risk, Formula) else None
        self._reduced = [priors.space.reduce(self.formula)] if self.formula else []
        self.listed, self.searched = self._split(statement.rule)
        self.kinds = product_grid([axis.points() for axis in self.listed]) if self.listed else np.empty((1, 0))
        self.pieces = Pieces(self._reduced, self.searched)
        self._brinks = {
            brinks.axis.name: brinks for i, brinks in self.pieces.brinks.items() if self.searched[i].continuous
        }

    def _split(self, space: Space) -> tuple[list[Axis], list[Axis]]:
        """List the discrete axes, smallest first, while the search that is left for each combination is affordable."""
        axes = sorted(space.axes, key=lambda axis: axis.size)
        has_steps = self.formula is None or self.formula.jumps or any(axis.values for axis in axes)
        for count in range(len(axes), -1, -1):
            most = {0: limits.RULES, 1: 20_000}.get(len(axes) - count, 400 if has_steps else 30)
            if math.prod(axis.size for axis in axes[:count]) <= most:
                break
        return axes[:count], axes[count:]

    def values(self, rule: Rule) -> dict[str, Node]:
        found = {axis.name: axis.exact(x) for axis, x in zip(self.listed, self.kinds[rule.kind])}
        for axis, x in zip(self.searched, rule.y):
            brinks = self._brinks.get(axis.name)
            found[axis.name] = brinks.exact(x) if brinks else axis.as_printed(x) or axis.exact(x)
        return self.losses.defined({name: found[name] for name in self.statement.rule.names})

    def _settings(self, listed: Array, y: Array) -> list[Array]:
        """The values of the rule's variables, in their own order, from two arrays with those on a last axis."""
        columns = {axis.name: listed[..., index, None] for index, axis in enumerate(self.listed)}
        columns |= {axis.name: y[..., index, None] for index, axis in enumerate(self.searched)}
        columns |= {name: brinks.settled(columns[name]) for name, brinks in self._brinks.items()}
        return [columns[name] for name in self.statement.rule.names]

    def risks(self, kinds: Array, y: Array, atoms: Array) -> Array:
        values = self.losses.at(self._settings(self.kinds[kinds, None], y), atoms)
        return np.broadcast_to(values, (len(kinds), y.shape[1], len(atoms)))

    def _costs(self) -> tuple[Costs, Costs]:
        """At rules, and on boxes of them, whose rows hold the low ends and then the high ones."""
        losses, names = self.losses, [axis.name for axis in (*self.listed, *self.searched)]
        sides = Sides(losses, names[len(self.listed) :])

        def at_rules(function: Callable[[list[Array], Array], Array]) -> Paired:
            return lambda rules, atoms: function(self._settings(*np.hsplit(rules, [len(self.listed)])), atoms)

        def on_boxes(function: Callable[[Mapping[str, Range], Array], Array]) -> Paired:
            return lambda boxes, atoms: function(dict(zip(names, zip(*np.split(boxes.T[..., None], 2)))), atoms)

        return Costs(at_rules(losses.at), at_rules(sides.at)), Costs(on_boxes(losses.floors), on_boxes(sides.on))

    def _sums(self, pool: Pool) -> Sums:
        assert self.formula is not None
        space, moving = self.priors.space, [axis.name for axis in self.searched]
        atoms = dict(zip(space.names, space.full(pool.atoms).T))
        names = [*(axis.name for axis in self.listed), *moving]
        return Sums(self.formula, names, moving, atoms, pool.shares, pool.penalties)

    def family(self) -> Family:
        def describe(rule: Rule) -> str:
            return " ".join(f"{name}={to_float(value):.4g}" for name, value in self.values(rule).items())

        def rounded(rule: Rule) -> Iterator[Rule]:
            """Onto the short decimals and simple ratios that are near, and then to binary fractions, whose sums are
            exact."""
            space, sizes = Space(tuple(self.searched)), np.maximum(np.abs(rule.y), self._units)
            short = np.array([float(f"{x:.3g}") for x in rule.y]) * (np.abs(rule.y) > 1e-3 * self._units)
            step = 2.0 ** (np.ceil(np.log2(np.abs(rule.y).max(initial=1e-300))) - 14)
            short = np.where(np.abs(short - rule.y) < 2e-5 * sizes, short, rule.y)
            ratios = [simple_ratio(x, 1e-6 * abs(x)) if x == y else None for x, y in zip(short, rule.y)]
            found = [short]
            if any(ratios):
                found.append(np.array([float(ratio or x) for ratio, x in zip(ratios, short)]))
            found.append(np.round(rule.y / step) * step)
            return (Rule(rule.kind, space.snap(y) + 0.0) for y in found if self.searched)

        search, self.audit = self._search()
        return Family(
            search,
            lambda rule: self.losses.risk(self.values(rule)),
            describe,
            rounded=rounded,
            smooth=self._smooth(),
            audit=self.audit,
            rounding=lambda rule: self.losses.rounding(self.values(rule), self.priors.scan.usual),
        )

    def _smooth(self) -> Smooth | None:
        space, theta = Space(tuple(self.searched)), self.priors.space
        if self.formula is None or has_kinks([self.formula], space.names) or theta.deep:
            return None
        is_small = 0 < len(space.axes) <= 6 and 0 < len(theta.free) <= 3
        return Smooth(self.risks, space.low, space.high) if is_small and all(a.continuous for a in space.axes) else None

    @cached_property
    def _units(self) -> Array:
        space, rows, theta = Space(tuple(self.searched)), self.priors.rows, self.priors.space
        atoms = theta.full(theta.snap(rows.centre + rows.scale * np.array([[-1.0], [-0.3], [0.3], [1.0]])))
        others = dict(zip(theta.names, atoms.T)) | {axis.name: axis.notable[:, None, None][-1] for axis in self.listed}
        return natural_units([(self.formula, others)] if self.formula else [], space.names, space.low, space.high)

    def _search(self) -> tuple[RuleSearch, Audit | None]:
        goal, floors = self.priors.goal, np.full(len(self.kinds), -np.inf)
        if not self.searched:
            return LineSearch(self.risks, floors, None, goal), None
        space = Space(tuple(self.searched))
        if len(self.searched) > 1:
            from gmx.solvers.multistart import Multistart

            is_kinked = self.formula is None or has_kinks([self.formula], space.names)
            starts = Multistart(
                self.risks, len(self.kinds), space, goal, self._seeds, is_kinked, pieces=self.pieces, units=self._units
            )
            return starts, self._audit(starts.visit)
        axis = self.searched[0]
        line = Line(self._nodes(None), self._nodes, (axis.spacing, axis.snap) if not axis.continuous else None)
        search = LineSearch(self.risks, floors, line, goal)
        return _AlwaysThorough(search) if self._moving_jumps else search, self._audit(self._add_node)

    @cached_property
    def has_one_valley(self) -> bool:
        names, box = [axis.name for axis in self.searched], self.statement.rule.ranges | self.priors.space.ranges
        return not names or (self.formula is not None and is_convex(self.formula, names, box))

    @cached_property
    def _region(self) -> Region:
        space, units = Space(tuple(self.searched)), self._units
        return Region(self.kinds, space.axes, *reachable(space.low, space.high, REACH * np.maximum(units, 1)), units)

    def _audit(self, visit: Callable[[Rule, Pool, float], Rule]) -> Audit | None:
        if self.formula is None or self.has_one_valley:
            return None
        return Audit(Branching(self._region), self.risks, self._sums, visit)

    def _add_node(self, rule: Rule, pool: Pool, accuracy: float) -> Rule:
        self.witnesses.append({self.searched[0].name: float(rule.y[0])})
        self._visited.append(float(rule.y[0]))
        return rule

    @cached_property
    def _moving_jumps(self) -> bool:
        """Whether the risk jumps at places that depend on both a searched variable and theta."""
        searched, theta = {axis.name for axis in self.searched}, set(self.priors.space.free_names)
        steps = (node for node in walk(self._reduced) if node.op in ("lt", "le", "eq", "sign", "floor"))
        return any(node.names & searched and node.names & theta for node in steps)

    def steps(self, loop: Minimax) -> Iterator[Step[Best]]:
        """Where the risk jumps, a rule can slip past any few atoms, and the pool's bound may never close. Beside a
        concave kink, as at the cap of an insurance layer, it closes very slowly. Then the priors follow the rule."""
        gaps = []
        for step in loop.steps():
            self.losses.may_be_zero = step.lower <= 0 <= step.upper
            yield step
            gaps.append(step.upper - step.lower)
            is_creeping = len(gaps) >= 6 if self._moving_jumps else len(gaps) > 30 and gaps[-1] > gaps[-16] / 8
            if is_creeping and self.priors.space.free and not self.has_one_valley:
                break
        else:
            if not self._moving_jumps:
                return
        from gmx.solvers.pursuit import Pursuit, PursuitAudit

        assert loop.best is not None
        at_rules, on_boxes = self._costs()
        pursuit = Pursuit(Following(self.priors, at_rules), self._region, self.pieces, loop.best[0])
        self.audit = self.audit and PursuitAudit(self.audit, pursuit, on_boxes)
        loop.family = replace(loop.family, search=pursuit, audit=self.audit)
        yield from loop.steps()

    def _atoms(self, pool: Pool, count: int) -> Array:
        """The atoms that weigh most, those of the newest priors first."""
        points = np.vstack([prior.points for prior in pool.priors])
        weights = np.concatenate([prior.weights * 1.3 ** (age - len(pool)) for age, prior in enumerate(pool.priors)])
        return self.priors.space.full(np.unique(points[largest(weights, count)], axis=0))

    def _nodes(self, pool: Pool | None) -> Callable[[Array], Array]:
        """A mesh of the one searched axis. With a pool, it follows the kinks and dips at its atoms."""
        axis, kinds = self.searched[0], self.kinds[:: max(1, len(self.kinds) // 4)]
        atoms = self._atoms(pool, 200 // len(kinds)) if pool else self.priors.space.full(self.priors.rows.centre[None])
        names = [*(listed.name for listed in self.listed), *self.priors.space.names]
        settings = [dict(zip(names, [*kind, *atom])) for kind in kinds.tolist() for atom in atoms.tolist()]
        formulas = [substitute(self.formula, setting) for setting in settings] if self.formula else []
        density = (1.0 if pool else 0.4) * min(1.0, max(300 / len(self.kinds), 0.25))
        fine = pool is not None and len(self.kinds) < 50
        mesh = build_mesh(
            Space((axis,)),
            formulas,
            None,
            fine,
            {axis.name: np.append(atoms, around_witnesses(Space((axis,)), self.witnesses).get(axis.name, ()))},
            300,
            density,
        )
        shared, own = np.union1d(mesh.lines[0].nodes, self._visited)[None], self._own_nodes
        if not own.size:
            return lambda _: shared
        return lambda rows: np.sort(np.hstack([np.repeat(shared, len(rows), axis=0), own[rows]]), axis=1)

    @cached_property
    def _own_nodes(self) -> Array:
        """For each kind, the places where the searched variable meets a jump that moves with the listed ones."""
        (axis,), listed = self.searched, [each.name for each in self.listed]
        places = [np.empty((len(self.kinds), 0))]
        for switch in switches(first_jumps([self.formula] if self.formula else [])):
            if {axis.name} < switch.names <= {axis.name, *listed} and is_affine(switch, [axis.name]):
                zero = Program([affine_zero(switch, axis.name)], listed)
                x = np.nan_to_num(zero.table(self.kinds), posinf=0.0, neginf=0.0)
                places.append(axis.snap(x + np.array([-1, 0, 1]) * (axis.spacing or CLEAR * (np.abs(x) + (x == 0)))))
        return np.hstack(places)

    def _seeds(self, pool: Pool, kind: int, effort: int) -> Array:
        """A good decision often lies near where the parameter does."""
        coordinates = np.append(self._atoms(pool, 12).ravel(), self.priors.rows.centre)
        picks = np.random.default_rng(len(pool)).integers(len(coordinates), size=(60, len(self.searched)))
        known = [[witness[axis.name] for axis in self.searched] for witness in self.witnesses]
        return np.vstack([*known, coordinates[picks], np.repeat(coordinates[:, None], len(self.searched), axis=1)])


class _AlwaysThorough:
    """Where the risk jumps at places that move with theta, each new prior can open a dip between the old nodes."""

    def __init__(self, search: LineSearch) -> None:
        self.search = search

    def best(self, pool: Pool, upper: float, accuracy: float, thorough: bool) -> Choice:
        return self.search.best(pool, upper, accuracy, True)
