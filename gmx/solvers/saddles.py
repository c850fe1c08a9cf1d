"""Newton's method on the saddle point of one kind of rule: the local reduction of semi-infinite programming.

Near the saddle each peak of R - duals.g is a smooth function of the duals and of y. So the least duals.c that keeps
every peak at or below 0 is a small program, which SQP solves in a few steps where cutting planes need a dozen. The
outcome is only a proposal: its bounds come from the LP and the search, like any other rule's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmx.arrays import Array
from gmx.solvers.envelope import Risks, Rule
from gmx.solvers.exchange import Worst
from gmx.solvers.priors import PriorClass
from gmx.solvers.rows import Rows
from gmx.space.climbing import stencil

STEP = 1e-4  # of the differences, in lengths
STRIDE = 0.15  # the longest move, in lengths
SETTLED = 3e-4  # a move this short leaves an error of about its square
NEAR = 100.0  # scales from the focus
ROUNDS = 8
PATIENCE = 6  # failures in a row, before the method is given up


class Saddle(NamedTuple):
    """`columns` are the atoms with points close around each, which pin the LP's duals."""

    rule: Rule
    columns: Array


class Smooth(NamedTuple):
    """Risks that are smooth in y, for y between `low` and `high`."""

    risks: Risks
    low: Array
    high: Array


class Proposals:
    """Each kind's saddle point in turn. A kind that comes up again after that gets the envelope's own choice, so
    that the cutting planes converge whatever Newton's method does."""

    def __init__(self, priors: PriorClass, rules: Smooth | None) -> None:
        self.priors, self.rules, self._patience = priors, rules, PATIENCE
        self._latest, self._proposed, self._settled = dict[int, Worst](), set[int](), set[int]()
        self._columns: dict[int, Array] = {}

    def near(self, rule: Rule, best: Worst | None) -> Rule | None:
        """The saddle's atoms join the LP. `best` is the start for a kind that has not been tried."""
        start = self._latest.get(rule.kind) or best
        self.restore(rule.kind)
        if not (self.rules and start and start.upper < np.inf and self._patience) or rule.kind in self._settled:
            return None
        if rule.kind in self._proposed:
            self._proposed.remove(rule.kind)
            return None
        if not (saddle := saddle_near(self.priors.rows, self.rules, rule, start)):
            self._patience -= 1
            return None
        self._patience = PATIENCE
        self._proposed.add(rule.kind)
        self._columns[rule.kind] = saddle.columns
        self.restore(rule.kind)
        return saddle.rule

    def restore(self, kind: int) -> None:
        """The LP drops idle columns while other kinds are tried."""
        if kind in self._columns:
            self.priors.exchange.extend(self._columns[kind])

    def note(self, kind: int, found: Worst) -> None:
        if found.upper < np.inf:
            self._latest[kind] = found
        if kind in self._proposed and self.priors.is_tight(found, 1.0):
            self._settled.add(kind)


def saddle_near(rows: Rows, rules: Smooth, rule: Rule, worst: Worst) -> Saddle | None:
    """Starts from the worst case of a rule nearby. None if the steps do not settle."""
    atoms, weights = _on_peaks(rows, worst)
    held = np.flatnonzero((rows.low == rows.high) | (np.abs(worst.duals) > 1e-9 * np.abs(worst.duals).max()))
    sides, unit = np.where(worst.duals > 0, rows.high, rows.low)[held], np.abs(worst.duals).max()
    if not (len(atoms) and unit > 0 and np.isfinite(sides).all()):
        return None
    duals, space, y = worst.duals[held] / unit, rows.space, rule.y
    around, beside = stencil(atoms.shape[1]), stencil(len(y))
    lengths = (rows.scale + np.abs(atoms - rows.centre)) * [axis.continuous for axis in space.free]
    reach = np.maximum(np.abs(y), 1e-3 * np.abs(y).max())
    for _ in range(ROUNDS):
        free, turning = _room(atoms, lengths, space.low, space.high), _room(y, reach, rules.low, rules.high)
        points = (atoms[:, None] + STEP * around.offsets * free[:, None]).reshape(-1, atoms.shape[1])
        if not space.holds(points).all():
            return None
        risks = rules.risks(np.array([rule.kind]), (y + STEP * beside.offsets * turning)[None], points)
        risks = risks.reshape(len(beside.offsets), len(atoms), -1)
        values = rows(points)[:, held].reshape(len(atoms), -1, len(held))
        try:
            moves, change, weights = _step(risks / unit, values, duals, sides, weights, free > 0, turning > 0)
        except np.linalg.LinAlgError:
            return None
        longest = np.abs(np.append(moves[weights > 0], change[len(held) :])).max()
        if not np.isfinite(longest):
            return None
        share = STRIDE / max(longest, STRIDE)
        atoms = np.clip(atoms + free * np.clip(share * moves, -STRIDE, STRIDE), space.low, space.high)
        duals = duals + share * change[: len(held)]
        y = np.clip(y + share * turning * change[len(held) :], rules.low, rules.high)
        if longest < SETTLED:
            along_axes = around.offsets[np.count_nonzero(around.offsets, axis=1) < 2]
            close = space.snap(np.vstack([*atoms[:, None] + STEP * along_axes * free[:, None]]))
            return Saddle(Rule(rule.kind, y), close[space.holds(close)])
    return None


def _room(x: Array, lengths: Array, low: Array, high: Array) -> Array:
    """The lengths, but 0 for coordinates at an end, which stay there."""
    return np.where(np.minimum(x - low, high - x) > STEP * lengths, lengths, 0.0)


def _on_peaks(rows: Rows, worst: Worst) -> tuple[Array, Array]:
    """The distinct peaks, each with the weight of the prior's atoms beside it. No atoms if mass escapes."""
    prior, peaks = worst.prior, worst.peaks[rows.distance(worst.peaks) < NEAR][: 2 * len(worst.duals)]
    if not len(peaks) or rows.distance(prior.points).max() > NEAR:
        return peaks[:0], prior.weights[:0]
    peaks = peaks[~np.tril(np.abs((peaks[:, None] - peaks) / rows.scale).max(axis=2) < 1e-2, -1).any(axis=1)]
    owners = np.abs((prior.points[:, None] - peaks) / rows.scale).max(axis=2).argmin(axis=1)
    return peaks, np.bincount(owners, prior.weights, len(peaks))


def _step(
    risks: Array, values: Array, duals: Array, sides: Array, weights: Array, free: Array, turning: Array
) -> tuple[Array, Array, Array]:
    """The atoms' moves, the change in the duals and in y, and the new weights. `risks` has an axis for the stencil
    of y, one for the atoms and one for each atom's stencil; `values` has the last two, and one for the rows."""
    count, dimension = free.shape
    around, beside = stencil(dimension), stencil(len(turning))
    excess = risks[0] - values @ duals
    slopes = excess @ around.gradient / STEP
    bends, axes = np.linalg.eigh(-(excess @ around.hessian).reshape(count, dimension, dimension) / STEP**2)
    floor = np.maximum(np.abs(slopes).max(axis=1, keepdims=True) / (2 * STRIDE), 1e-6)
    axes = axes * free[:, :, None]
    give = (axes / np.maximum(np.abs(bends), floor)[:, None]) @ axes.transpose(0, 2, 1)

    # How the excess depends on the duals and on y, at each point of the stencils.
    pulls = np.concatenate([-values, risks.transpose(1, 2, 0) @ beside.gradient * turning / STEP], axis=2)
    mixed = around.gradient.T @ pulls / STEP
    climbs, shifts = (give @ slopes[:, :, None])[:, :, 0], give @ mixed
    heights = excess[:, 0] + (slopes * climbs).sum(axis=1) / 2
    gradients = pulls[:, 0] + (slopes[:, None] @ shifts)[:, 0]
    hessian = np.einsum("j,jia,jib->ab", weights, mixed, shifts)
    own = (risks[:, :, 0] @ weights @ beside.hessian).reshape(len(turning), -1) / STEP**2
    hessian[len(duals) :, len(duals) :] += np.where(turning & turning[:, None], own, np.diag(1.0 * ~turning))
    change, weights = _quadratic_program(hessian, np.append(sides, 0.0 * turning), gradients, heights, weights)
    return climbs + shifts @ change, change, weights


def _quadratic_program(
    hessian: Array, costs: Array, gradients: Array, heights: Array, weights: Array
) -> tuple[Array, Array]:
    """Minimize costs.z + z'Hz / 2 subject to heights + gradients z <= 0. The multipliers are tied loosely to
    `weights`, since in a symmetric problem they are not unique."""
    size, active = len(costs), weights > 0
    tie = min(max(float(np.abs(heights[active]).max(initial=0)), 1e-9), 1e-3)
    system = np.block([[hessian + tie * np.eye(size), gradients.T], [gradients, -tie * np.eye(len(heights))]])
    right = -np.append(costs, heights + tie * weights)
    for _ in range(2 * len(heights) + 1):
        used, solution = np.flatnonzero(np.append(np.ones(size, bool), active)), np.zeros(len(right))
        solution[used] = np.linalg.solve(system[used][:, used], right[used])
        change, shares = solution[:size], solution[size:]
        above = np.where(active, 0.0, heights + tie * weights + gradients @ change)
        if shares.min() >= 0 and above.max() <= 0:
            break
        active[shares.argmin() if shares.min() < 0 else above.argmax()] ^= True
    return change, np.maximum(shares, 0)
