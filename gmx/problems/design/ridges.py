"""Unbounded regions on which a linear predictor stays level while the factors run off. The information grows along
such a ridge, which is too narrow for any mesh."""

from itertools import combinations, product

import numpy as np

from gmx.arrays import Array
from gmx.formula.calculus import affine_parts, is_affine
from gmx.formula.numeric import to_float
from gmx.formula.tree import Node, call, substitute, walk
from gmx.problems.design.statement import Statement
from gmx.space.nodes import lively_parts

DISTANCES = np.array([1e4, 1e6, 1e8])  # in units of the predictor


def endless_ridge(statement: Statement, theta: Array) -> tuple[str, str] | None:
    """The two factors that offset each other, at this value of the free parameters."""
    space, names = statement.region, statement.region.free_names
    endless = [index for index, axis in enumerate(space.free) if axis.continuous and not axis.bounded]
    if len(endless) < 2 or statement.candidates is not None:
        return None
    setting, deviation = dict(zip(statement.theta.free_names, theta.tolist())), call("sqrt", statement.variance)
    features = [substitute(statement.theta.reduce(space.reduce(g / deviation)), setting) for g in statement.gradient]
    program, base = space.program(features), space.snap(np.zeros(len(names)))
    for predictor, (i, j), sign in product(_predictors(features, names), combinations(endless, 2), (1, -1)):
        *slopes, rest = np.array([to_float(part) for part in predictor])
        if slopes[i] and slopes[j]:
            points = np.tile(base, (len(DISTANCES), 1))
            points[:, i] += sign * DISTANCES / slopes[i]
            points[:, j] -= (points @ slopes + rest) / slopes[j]
            if (space.snap(points) == points).all() and space.holds(points).all():
                sizes = np.abs(program.table(points)).max(axis=1)
                if (sizes[1:] > 5 * sizes[:-1]).all() and sizes[0] > 0:
                    return names[i], names[j]
    return None


def _predictors(features: list[Node], names: list[str]) -> list[list[Node]]:
    """The slopes and then the rest of each linear formula that a curved function is applied to."""
    linear = (node for node in walk(lively_parts(features)) if len(node.names) > 1 and is_affine(node, names))
    return [[*slopes, rest] for slopes, rest in (affine_parts(node, names) for node in linear)]
