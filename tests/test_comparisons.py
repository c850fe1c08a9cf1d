"""Comparisons that doubles cannot decide, and relations that must hold exactly."""

import math
from functools import reduce

import numpy as np
import pytest
from support import assert_holds, mean, solved, spec_of

import gmx

RARE = "theta: {p: [0, 1]}, moments: {E(p): 1e-22}, "
TAIL = "theta: {x: [0, inf]}, moments: {E(x): 1}, "


def edge(chance, parts):
    return -math.expm1(math.log1p(-chance) / parts)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {p: [0, 1]}, where: [1 - (1 - p)^2 <= 1e-12], bound: E(p)", edge(1e-12, 2)),
        (RARE + "bound: P(1 - (1 - p)^100 >= 1e-10)", 1e-22 / edge(1e-10, 100)),
        (RARE + "bound: P(1 - (1 - p)^100 >= 1e-18)", 0.01),
        (RARE + "bound: P(log(1 + p) >= 1e-12)", 1e-22 / math.expm1(1e-12)),
        (RARE + "bound: P((1 - p)^2 <= 1 - 2e-12)", 1e-22 / edge(2e-12, 2)),
        (RARE + "bound: E(sign(exp(p) - 1 - 1e-20) + 1)", 0.02),
        ("theta: {x: [0, 1]}, where: [1 - cos(x) <= 5e-15], bound: E(x)", 2 * math.asin(5e-8)),
        ("theta: {x: [0, 3]}, moments: {E(x): 1}, bound: P(sin(x) >= 1)", 2 / math.pi),
        ("theta: {x: [0, 1]}, moments: {E(x): 0.05}, bound: P(x^2 - 0.2*x + 0.01 <= 0)", 0.5),
        ("theta: {x: [-1, 2]}, moments: {E(x): 0.5}, bound: P(exp(x) == 1)", 0.75),
        (TAIL + "bound: P(tanh(x) >= 1 - 1e-14)", 2 / math.log(2e14 - 1)),
        ("theta: {p: [0, 1], r: [0, 1]}, where: [1 - (1 - p)*(1 - r) <= 1e-12], bound: E(p*r)", edge(1e-12, 2) ** 2),
    ],
)
@pytest.mark.slow
def test_a_side_that_cancels_or_saturates(text, truth):
    assert_holds(solved("moment-bound", text + ", sense: max").max, truth)


@pytest.mark.parametrize(
    "event", ["x*exp(-x) <= 0 and x > 1", "logistic(x) >= 1", "1 - exp(-x) == 1", "tanh(x) >= 1", "erf(x) >= 1"]
)
def test_a_limit_is_not_reached_by_rounding(event):
    assert_holds(solved("moment-bound", TAIL + f"bound: P({event}), sense: max").max, 0)


@pytest.mark.parametrize("condition", ["E(exp(-x)): 0", "E(logistic(x)): 1", "E(x + 2^x*norm_cdf(-x)): [-1, 0]"])
def test_a_mean_that_is_only_approached_in_a_thin_tail_is_infeasible(condition):
    result = gmx.solve(spec_of("moment-bound", f"theta: {{x: [0, inf]}}, moments: {{{condition}}}"))
    assert result.status == "infeasible"


@pytest.mark.parametrize("event", ["p <= 0", "p == 0", "not p > 0"])
def test_a_normal_model_has_perfect_lots(event):
    text = "risk: {model: normal-known-sigma, break_even: 0.05, item_cost: 0.001}, given: {action: accept}, "
    perfect, near = (solved("sampling-plan", text + f"moments: {{P({e}): 0.5}}") for e in (event, "p <= 1e-30"))
    assert_holds(perfect.value, near.value.upper, known_to=1e-6)
    assert_holds(perfect.value, 0.5 * 0.95)


@pytest.mark.parametrize(
    ("test", "truth"), [("p^2 <= 2", 2**0.5), ("p^2 < 3", 3**0.5), ("1 - (1 - p/3)^2 <= 1e-12", 3 * edge(1e-12, 2))]
)
def test_a_rule_at_an_irrational_threshold(test, truth):
    result = solved("decision", f"theta: {{t: [1, 2]}}, rule: {{p: [0, 3]}}, risk: 't*if({test}, -p/{truth}, 1)'")
    assert_holds(result.value, -1)


@pytest.mark.slow
def test_a_gain_where_two_relations_hold_at_once():
    box, gain = "{a: [0, 10], b: [0, 10], c: [0, 10]}", "(b - 1)^2 + (c - 3)^2 - 20*(a == 2*b and c == a + 1)"
    text = f"variables: {box}, region: {{t: [0, 1]}}, minimize: (a - 1)^2 + {gain}, subject_to: [a*t <= 5]"
    assert_holds(solved("semi-infinite", text).value, 5 / 9 - 20)
    assert_holds(solved("decision", f"theta: {{t: [0, 1]}}, rule: {box}, risk: (a - t)^2 + {gain}").value, 20 / 9 - 20)


def test_a_periodic_event_beyond_a_far_threshold():
    beyond = np.arange(50_001, 60_000)
    text = "theta: {n: {integers: [0, inf]}}, moments: {E(n): 10}, bound: P(n > 50000 and sin(n) > 0.99999)"
    assert_holds(solved("moment-bound", text + ", sense: max").max, 10 / beyond[np.sin(beyond) > 0.99999][0])


@pytest.mark.parametrize(("nominal", "limit"), [("25", "0.05"), ("10", "0.1"), ("6.35", "0.013"), ("1200", "0.3")])
def test_a_tolerance_holds_at_its_own_limits(nominal, limit):
    text = (
        f"theta: {{x: [{nominal} - {limit}, {nominal} + {limit}]}}, moments: {{E(x): {nominal}}}, sense: max, bound: "
    )
    for event, truth in ((">", 0), (">=", 1)):
        assert_holds(solved("moment-bound", text + f"P(abs(x - {nominal}) {event} {limit})").max, truth)
        assert_holds(solved("moment-bound", text + f"P(x - {nominal} {event} {limit})").max, truth / 2)


@pytest.mark.parametrize("event", ["x - y >= 1", "x >= y + 1"])
def test_a_small_difference_is_not_forgiven_far_out(event):
    text = f"theta: {{x: [0, inf], y: [0, inf]}}, moments: {{E(abs(x - y)): 0.1}}, bound: P({event}), sense: max"
    found = gmx.solve(spec_of("moment-bound", text)).max
    assert found.lower <= 0.1 <= found.upper


def test_an_atom_on_a_step_is_shown_on_it():
    result = solved(
        "moment-bound", "theta: {x: [0, inf]}, moments: {E(x): 1000, SD(x): 200}, bound: E(ceil(x/12)), sense: min"
    )
    assert mean(result.solution["min"], lambda x: np.ceil(x / 12)) == pytest.approx(1000 / 12, 1e-6)


def test_many_nested_kinks_that_all_tie():
    nested = reduce(lambda inner, k: f"max({inner}, {k}*(x - 1))", range(2, 26), "x - 1")
    text = f"theta: {{x: [0, 2]}}, moments: {{E(x): 0.5}}, bound: 'P({nested} >= 0)', sense: max"
    assert_holds(solved("moment-bound", text).max, 0.5)
