"""The proof for an optimal design.

Above: the reported design's criterion. Below, for any matrix W and C = K' M^-1 K with s columns in K:
    tr C >= tr(K'W)^2 / tr(W'MW)    and    log det C >= log det(K'W)^2 - s log(tr(W'MW) / s),
and tr(W'MW) is at most the greatest |W'f(x)|^2 on the region. W comes from the design in the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import islice, product
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx

from gmx.formula import balls
from gmx.formula.squares import as_squares
from gmx.formula.tree import Node, combination, total, walk
from gmx.proof.inequalities import prove_at_most
from gmx.proof.points import points_in, value_at
from gmx.proof.verdicts import Claim, Context, Refuted, Undecided, Violated, exact, place
from gmx.proof.worst_cases import Brackets, check_given

Runs = list[tuple[list[arb], arb]]  # (the gradient, its weight over the variance)
LISTED_GRID = 2_000_000


def _rooted(squares: Sequence[tuple[Fraction, Sequence[Any]]]) -> list[list[arb]]:
    """Each row times the root of its weight."""
    return [[balls.ball(weight).sqrt() * balls.ball(x) for x in row] for weight, row in squares]


def _written(x: float) -> arb:
    """The short decimal that was read as this double; or a ball that holds whatever longer number was."""
    if x.is_integer() and abs(x) < 2**50:
        return arb(x)
    return arb(repr(x)) if float(f"{x:.14g}") == x else arb(x, abs(x) * 2.0**-52)


def _rounded(value: arb) -> Fraction:
    with balls.precision(ctx.prec * 2 // 3):
        return balls.fraction(+value.mid())


class _Design:
    def __init__(self, statement: Any, context: Context) -> None:
        aim, self.statement, self.context, self.space = statement.aim, statement, context, statement.region
        if statement.theta.free or aim.name in ("E", "I") or aim.power != 1:
            raise Undecided("only local designs under D, Ds, A, c and L are covered.")
        self.gradient = [statement.theta.reduce(self.space.reduce(node)) for node in statement.gradient]
        self.variance = statement.theta.reduce(self.space.reduce(statement.variance))
        size = len(self.gradient)
        rows: list[tuple[Fraction, list[Any]]] = [
            (Fraction(1), [int(i == j) for j in range(size)]) for i in aim.subset or range(size)
        ]
        if aim.matrix:
            rows, rest = as_squares(
                [[(a + b) / 2 for a, b in zip(row, column)] for row, column in zip(aim.matrix, zip(*aim.matrix))]
            )
            if any(map(any, rest)) or any(weight < 0 for weight, _ in rows):
                raise Undecided("L is not exactly positive semidefinite.")
        columns = _rooted(rows)
        self.target = arb_mat(
            [[balls.constant(statement.theta.reduce(node)) for node in aim.vector]] if aim.vector else columns
        ).transpose()
        self.is_logarithm = aim.name in ("D", "Ds")
        made = statement.existing
        added = Fraction(statement.runs or (statement.given.weights.sum() if made else 1))
        self.share = added / (added + (Fraction(made.weights.sum()) if made else 0))
        self.made = (
            self.runs_at(made.points, [Fraction(w) / (added + Fraction(made.weights.sum())) for w in made.weights])
            if made
            else []
        )

    def runs_at(self, points: Any, weights: Sequence[Fraction]) -> Runs:
        programs = [balls.BallProgram(node) for node in (*self.gradient, self.variance)]
        rows = [
            [program(dict(zip(self.space.free_names, map(_written, point)))) for program in programs]
            for point in self.space.free_part(points).tolist()
        ]
        return [(row[:-1], balls.ball(weight) / row[-1]) for row, weight in zip(rows, weights)]

    def reported(self, shown: dict[str, Any], key: str = "weights") -> Runs:
        weights = [exact(weight) for weight in shown[key]]
        if min(weights) < 0 or (key == "weights" and abs(float(sum(weights)) - 1) > 1e-9):
            raise Refuted("the design's weights are not a distribution.")
        shares = [weight / sum(weights) * self.share for weight in weights]
        table = np.array([shown["points"][name] for name in self.space.names], float).T
        if len(table) != len(weights):
            raise ValueError("the design's lists differ in length")
        if self.statement.candidates is not None:
            if not all((self.statement.candidates == point).all(axis=1).any() for point in table):
                raise Refuted("a point of the design is not among the candidates.")
            return self.runs_at(table, shares)
        try:
            points = points_in(self.space, shown["points"])
        except Undecided as failure:
            raise Refuted(f"the design leaves the region: {failure.reason}") from None
        return [
            (
                [value_at(node, point, self.space) for node in self.gradient],
                balls.ball(share) / value_at(self.variance, point, self.space),
            )
            for point, share in zip(points, shares)
            if share
        ]

    def solved(self, runs: Runs) -> arb_mat:
        """M^-1 K."""
        rows = runs + self.made
        information = arb_mat([[x * weight for x in row] for row, weight in rows]).transpose() * arb_mat(
            [row for row, _ in rows]
        )
        return information.solve(self.target, nonstop=True)

    def criterion(self, runs: Runs) -> arb:
        variances = self.target.transpose() * self.solved(runs)
        return variances.det().log() if self.is_logarithm else variances.trace()

    def tangent(self, runs: Runs) -> tuple[list[tuple[Fraction, list[Fraction]]], arb]:
        """W's columns, each with a squared length; and log det(K'W)^2, or tr(K'W)^2."""
        solved = self.solved(runs)
        if not all(entry.is_finite() for entry in solved.entries()):
            raise Undecided("the design in the evidence is singular.")
        if not self.is_logarithm:
            columns = [(Fraction(1), list(map(_rounded, column))) for column in solved.transpose().tolist()]
            return columns, (
                self.target.transpose() * arb_mat([list(map(balls.ball, c)) for _, c in columns]).transpose()
            ).trace() ** 2
        inverse = (self.target.transpose() * solved).mid().inv().tolist()
        squares = as_squares(
            [[_rounded(inverse[min(i, j)][max(i, j)]) for j in range(len(inverse))] for i in range(len(inverse))]
        )[0]
        columns = [
            (
                _rounded(balls.ball(weight)),
                list(map(_rounded, (solved * arb_mat([[balls.ball(x)] for x in row])).entries())),
            )
            for weight, row in squares
        ]
        scaled = arb_mat(_rooted(columns))
        return columns, 2 * abs((scaled * self.target).det()).log()

    def prove_at_least(self, bound: Fraction, evidence: Runs) -> None:
        columns, height = self.tangent(evidence)
        count = self.target.ncols()
        allowed = (
            count * ((height - balls.ball(bound)) / count).exp() if self.is_logarithm else height / balls.ball(bound)
        )
        factor = arb_mat(_rooted(columns)).transpose()
        for row, weight in self.made:
            allowed -= weight * sum(x * x for x in (arb_mat([row]) * factor).entries())
        if not allowed.is_finite():
            raise Undecided("the design in the evidence gives no bound.")
        most = balls.ends(allowed / balls.ball(self.share))[0]
        if self.statement.candidates is None and self.space.size > (LISTED_GRID if len(self.space.free) > 1 else 2000):
            squares = total(weight * combination(column, self.gradient) ** 2 for weight, column in columns)
            return prove_at_most(squares / self.variance, most, self.space, self.context)
        for points, rows in self._candidates():
            entries = (arb_mat([row[:-1] for row in rows]) * factor).entries()
            squares = arb_mat(len(rows), count, list(map(arb.__mul__, entries, entries))) * arb_mat(
                count, 1, [1 / balls.ball(most)] * count
            )
            for point, row, square in zip(points, rows, squares.entries()):
                if not (most > 0 and square <= row[-1]):
                    at = dict(zip(self.space.free_names, map(float, point)))
                    raise Violated(f"the sensitivity is too high at {place(at)}.", at)

    def _candidates(self) -> Iterator[tuple[list[Any], list[list[arb]]]]:
        """Points with their gradient and variance, a batch at a time."""
        table, names = self.statement.candidates, self.space.free_names
        if table is None:
            points: Any = product(*([balls.constant(x) for x in axis.exact_points()] for axis in self.space.free))
        else:
            points = (tuple(map(_written, row)) for row in table.tolist())
        roots, done = [*self.gradient, self.variance, *self.space.tests], 0
        while batch := list(islice(points, 2000)):
            done += len(batch)
            self.context.report(done / (self.space.size if table is None else len(table)))
            values: dict[Node, list[arb]] = {}
            for node in walk(roots):
                if node.args:
                    values[node] = list(
                        map(
                            balls.RULES[node.op]
                            if node.op in ("add", "sub", "mul")
                            else lambda *args, op=node.op: balls.apply(op, args),
                            *(values[arg] for arg in node.args),
                        )
                    )
                else:
                    values[node] = (
                        [point[names.index(node.value)] for point in batch]
                        if node.names
                        else [balls.leaf_ball(node)] * len(batch)
                    )
            size = len(self.gradient) + 1
            inside = [
                (point, list(row[:size]))
                for point, row in zip(batch, zip(*(values[root] for root in roots)))
                if not any(test == 0 for test in row[size:])
            ]
            if inside:
                yield [point for point, _ in inside], [row for _, row in inside]

    def efficiency(self, lower: Fraction, runs: Runs) -> arb:
        value = self.criterion(runs)
        return (
            ((balls.ball(lower) - value) / self.target.ncols()).exp()
            if self.is_logarithm
            else balls.ball(lower) / value
        )


def prove(statement: Any, context: Context) -> Brackets:
    """Terms of very different sizes call for more bits."""
    runs = _Design(statement, context).reported(context.result["evidence"]["design"])
    sizes = [max(abs(x.mid()) for x in column) for column in zip(*(row for row, _ in runs))]
    spread = float((max(sizes) / min(sizes)).log_base(2)) if min(sizes) > 0 and max(sizes).is_finite() else 0.0
    with balls.precision(ctx.prec + min(4 * int(spread), 8000)):
        return _prove(statement, context)


def _prove(statement: Any, context: Context) -> Brackets:
    result, design = context.result, _Design(statement, context)
    size = design.target.ncols()
    stated = context.claim(result["value"], -1)
    slack = Fraction(context.allowed(*[min(size, 10)] * 2)) / 4 if design.is_logarithm else stated.slack
    claim, best = Claim(stated.lower, stated.upper, slack, -1), result.get("optimum", result["solution"])
    value = design.criterion(design.reported(best))
    if not value.is_finite():
        raise Undecided("the design's information is singular, which is not covered.")
    if value > balls.ball(-claim.lower + claim.slack):
        raise Refuted(f"the design's criterion is {float(value):.15g}, beyond the claimed {claim.shown(claim.lower)}.")
    reached = -balls.ends(value)[1]
    claim.check_reached(reached, "the design itself")
    context.begin("the lower end")
    evidence = design.reported(result["evidence"]["design"])
    bracket = claim.settle(
        reached, lambda bound: design.prove_at_least(-bound, evidence) if design.is_logarithm or bound < 0 else None
    )
    scores = [(best["efficiency"], design.reported(best))] + (
        [(best["rounded_efficiency"], design.reported(best, "counts"))] if "counts" in best else []
    )
    if statement.given:
        shares = [Fraction(w) / Fraction(statement.given.weights.sum()) * design.share for w in statement.given.weights]
        shown = np.array([result["solution"]["points"][name] for name in statement.region.names], float).T
        check_given(shown.ravel(), np.unique(statement.given.points + 0.0, axis=0).ravel())
        scores.append((result["solution"]["efficiency"], design.runs_at(statement.given.points, shares)))
    for efficiency, runs in scores:
        if efficiency > 0 and design.efficiency(-reached, runs) < efficiency * (1 - 1e-9) and math.isfinite(efficiency):
            raise Refuted(f"an efficiency of {efficiency:.10g} is claimed, but the design has less.")
    return {"value": bracket}
