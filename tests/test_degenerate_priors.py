"""Moments that leave a function no spread, so that all mass lies on a point or a curve."""

import math

import pytest
from support import assert_holds, solved, spec_of

import gmx

PARABOLA = "E(y - x^2): 1, SD(y - x^2): 0, E(x): 2"
PLANE, BOX, LINE = "x: [-inf, inf], y: [-inf, inf]", "x: [-3, 3], y: [-3, 10]", "x: [0, 30]"


@pytest.mark.parametrize(
    ("theta", "moments", "event", "least", "most"),
    [
        (PLANE, PARABOLA, "y - x^2 > 1", 0, 0),
        (BOX, PARABOLA, "y - x^2 >= 1", 1, 1),
        (BOX, PARABOLA, "x >= 2.5", 0, 5 / 5.5),
        ("x: [1, 3], y: [0, 100]", "E(log(y) - x): 0, E((log(y) - x)^2): 0, E(x): 2", "y > exp(x)", 0, 0),
        (LINE, "E(log(x)): 1, SD(log(x)): 0", "log(x) >= 1", 1, 1),
        (LINE, "E(exp(x)): 3, SD(exp(x)): 0", "x > log(3)", 0, 0),
        (LINE, "E(1/x): 0.25, E((1/x)^2): 0.0625", "x >= 4", 1, 1),
        (LINE, "E(sqrt(x)): 2, Var(sqrt(x)): 0", "x < 4", 0, 0),
        (LINE, "E((x^3 - 2)^2): 0", "x^3 > 2", 0, 0),
        (LINE, "E(x): 3, SD(x): 0, E(log(x)): log(3), SD(log(x)): 0", "x >= 3", 1, 1),
        (LINE, "E(x): sqrt(2), SD(x): 0, E(x^2): 2, E((x^2 - 2)^2): 0", "x >= 1", 1, 1),
        (LINE, "E(1.05^x): 1.05^0.5, SD(1.05^x): 0", "x >= 0.5", 1, 1),
        ("x: {integers: [0, 10]}", "E(exp(-0.05*x)): exp(-0.25), SD(exp(-0.05*x)): 0", "x == 5", 1, 1),
        ("x: {integers: [2, 5]}, y: [0.1, 5]", "E(x - 1/y): 1, SD(x - 1/y): 0", "x <= 2", 0, 1),
        ("r: [0, 1]", "E(r): 1", "(1 - r)*r^2/(1 - r^3) >= 1/3", 1, 1),
        ("x: {values: [pi]}", "E(sin(x)): 0", "x >= 3", 1, 1),
    ],
)
def test_mass_keeps_to_where_it_is_confined(theta, moments, event, least, most):
    result = solved("moment-bound", f"theta: {{{theta}}}, moments: {{{moments}}}, bound: P({event})")
    assert_holds(result.min, least)
    assert_holds(result.max, most)


@pytest.mark.parametrize(("event", "truth"), [("x*exp(x) > 1", 0), ("x*exp(x) >= 1", 1)])
@pytest.mark.slow
def test_mass_does_not_slip_across_a_threshold_at_a_point_that_has_no_formula(event, truth):
    text = f"theta: {{x: [0, 3]}}, moments: {{E((x*exp(x) - 1)^2): 0}}, bound: P({event})"
    result = gmx.solve(spec_of("moment-bound", text))
    assert truth in result.min and truth in result.max


def test_a_condition_that_every_point_meets_but_for_rounding_is_feasible():
    text = "theta: {x: {values: [pi, 2*pi]}}, moments: {E(sin(x)): 0, E(x): 4}, bound: P(x >= 4)"
    assert 4 / math.pi - 1 in gmx.solve(spec_of("moment-bound", text)).max


@pytest.mark.parametrize("spread", ["Var(x): 0", "SD(x): [0, 1e-9]"])
def test_all_mass_on_a_listed_decimal(spread):
    text = f"theta: {{x: {{values: [0, 0.1, 0.3, 0.4]}}}}, moments: {{E(x): 0.3, {spread}}}, rule: {{a: [0, 1]}}"
    assert_holds(solved("decision", f"{text}, risk: (a - x)^2 + 1").value, 1)
