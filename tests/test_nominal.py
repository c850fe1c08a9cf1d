from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from stress.judge import judge

import gmx
from gmx.solvers import vertices
from gmx.solvers.steps import Goal


def nominal(bounds, **more):
    return gmx.solve({"problem": "nominal-distribution", "outcomes": {f"o{i}": b for i, b in enumerate(bounds)}} | more)


@pytest.mark.parametrize("seed", range(3, 60))
def test_against_a_direct_lp(seed):
    assert judge("nominal_by_lp", seed) == ("right", "")


@pytest.mark.parametrize("seed", range(25))
def test_listing_and_counting_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    widths = rng.integers(1, 6, rng.integers(2, 6)).tolist()
    target = int(rng.integers(1, sum(widths)))
    lattice = product(*(range(width + 1) for width in widths))
    corners = [x for x in lattice if sum(x) == target and sum(0 < a < b for a, b in zip(x, widths)) <= 1]
    assert vertices.listed(widths, target, 10_000) == corners
    centroid = [Fraction(sum(column), len(corners)) for column in zip(*corners)]
    assert vertices.counted(widths, target, Goal()) == (centroid, len(corners))


def many(count, denominator):
    widths = np.random.default_rng(0).integers(denominator // 200, denominator // 50, count)
    return [[0, Fraction(int(width), denominator)] for width in widths] + [[0, Fraction(1, 2)]]


def test_a_centroid_of_too_many_vertices_to_list_is_counted():
    solution = nominal(many(60, 10_000)).solution
    assert solution["selected"] == "centroid" and solution["n_vertices"] > 10**12 and "vertices" not in solution
    assert sum(map(Fraction, solution["exact"])) == 1


def test_where_counting_is_out_of_reach_the_point_is_labelled():
    solution = nominal(many(60, 10**12)).solution
    assert solution["selected"] == "proportional" and "not their centroid" in solution["note"]
    assert all(low <= p <= high for p, (low, high) in zip(solution["probabilities"], solution["ranges"]))


def test_bounds_that_cannot_sum_to_one():
    result = nominal([[0.1, 0.2], [0.3, 0.45]])
    assert result.status == "infeasible" and "0.4 " in result.message and "0.65" in result.message
