"""Ranges without an end: their units, the conditions that close them, and what doubles cannot see far along them."""

import math

import pytest
from scipy.optimize import brentq
from scipy.special import expit, ndtr
from support import assert_holds, mean, solved, spec_of

import gmx

DESIGN, PROGRAM = "optimal-design", "semi-infinite"
CROSSING = brentq(lambda x: ndtr(x - 2) - expit(4 * (x - 3) ** 2), 3, 5)
PLANE, QUADRANT = "{x: [-inf, inf], y: [-inf, inf]}", "{x: [0, inf], y: [0, inf]}"


@pytest.mark.parametrize("unit", ["1e-15", "1", "1e24"])
@pytest.mark.parametrize("term", ["sqrt(1 + x/u)", "log(1 + x/u)"])
def test_information_without_end_is_found_in_any_units(term, unit):
    text = f"let: {{u: {unit}}}, region: {{x: [0, inf], y: [0, 1]}}, model: {{terms: [1, y, {term}]}}, criterion: "
    assert gmx.solve(spec_of(DESIGN, text + "D")).status == "unbounded"
    assert gmx.solve(spec_of(DESIGN, text + "A")).value.lower <= 3 + 2 * math.sqrt(2)


@pytest.mark.parametrize("unit", ["1e-34", "1e24"])
def test_a_design_may_lie_at_any_distance(unit):
    text = f"region: {{x: [0, inf]}}, model: {{mean: a*exp(-b*x/{unit})}}, theta: {{a: 1, b: 1}}, criterion: D"
    assert_holds(solved(DESIGN, text).value, 2 + math.log(4))


def test_a_rate_is_bounded_by_a_time_in_vast_units():
    relation = "100*exp(r*t/1e30) <= 150*exp(0.03*t/1e30)"
    text = f"variables: {{r: [0, 1]}}, region: {{t: [0, inf]}}, maximize: r, subject_to: [{relation}]"
    assert_holds(solved(PROGRAM, text).value, 0.03)


@pytest.mark.parametrize("radius", [1e-7, 1, 1e7])
def test_a_disc_needs_no_box(radius):
    text = f"theta: {PLANE}, where: [x^2 + y^2 <= {radius}^2], bound: E((x*y)^3), sense: max"
    assert_holds(solved("moment-bound", text).max, radius**6 / 8)


def test_only_conditions_may_bound_many_factors():
    text = "region: {a: R, b: R, c: R, d: R}, model: {polynomial: 1}, criterion: D".replace("R", "[0, inf]")
    assert_holds(solved(DESIGN, text + ", where: [a + b + c + d <= 1]").value, 5 * math.log(5))
    with pytest.raises(gmx.SpecError, match="limit of 3 factors"):
        gmx.solve(spec_of(DESIGN, text))


@pytest.mark.parametrize("start", [0, 0.1, 273.15])
def test_zero_over_zero_at_a_decimal_end_is_no_pole(start):
    text = (
        f"let: {{s: {start}}}, theta: {{x: [0, inf], y: [s, inf]}}, where: [y - s <= x], "
        "moments: {E(x): 10, E(y): s + 1}, bound: E((y - s)^2/x), sense: max"
    )
    assert_holds(solved("moment-bound", text).max, 1)


def test_a_rule_at_a_large_finite_end_is_not_running_away():
    text = "theta: {x: [0, 1]}, rule: {q: [-4e13, inf]}, risk: x + q/1e12"
    assert_holds(solved("decision", text).value, -39)


@pytest.mark.parametrize(
    ("ends", "index", "relation", "truth"),
    [
        ("0, 1000", "99, 101", "norm_cdf((x - t)/10) >= norm_cdf((x - 110)/5)", 119),
        ("0, inf", "1, 1.2", "1 - 0.5*exp(-t*x) >= 1 - exp(-1.1*x)", 10 * math.log(2)),
        ("0, 1", "9e-7, 1.1e-6", "5*(1 - exp(-x/t)) <= 5*(1 - exp(-x/2e-6)/2)", math.log(2) / (1 / 9e-7 - 5e5)),
        ("0, inf", "1, 2", "norm_pdf(x - t) <= 10*norm_pdf(x)", 1 + math.log(10) / 2),
        ("-inf, inf", "0, 1", "abs(t - x) <= abs(t + 10 - x)", 5),
        ("0, inf", "-1, 1", "sqrt(t^2 + (t^2 - x)^2) >= x", 0.5),
        ("0, inf", "1, 2", "(x + t)^2 <= x^2 + 100", 24),
    ],
)
def test_sides_that_agree_in_doubles_far_out(ends, index, relation, truth):
    text = f"variables: {{x: [{ends}]}}, region: {{t: [{index}]}}, maximize: x, subject_to: [{relation}]"
    assert_holds(solved(PROGRAM, text).value, truth)


@pytest.mark.parametrize(
    ("ends", "index", "relation", "truth"),
    [
        ("0, inf", "0, 1", "sin(x*t) <= 0.5", math.pi / 6),
        ("0, 1e4", "1, 2", "norm_cdf(x - t) >= logistic(4*(x - 3)*abs(x - 3))", CROSSING),
        ("0, 1", "0, 1", "sqrt(t) <= 2*t^x", 0.5),
        ("-inf, inf", "0, 1", "t >= -x*t*log(t)", 0),
        ("-inf, inf", "2, inf", "x*t <= t*(1 + 1/log(log(9*t)))", 1),
    ],
)
@pytest.mark.slow
def test_a_point_that_only_seems_feasible_gives_no_bound(ends, index, relation, truth):
    text = f"variables: {{x: [{ends}]}}, region: {{t: [{index}]}}, maximize: x, subject_to: [{relation}]"
    value = gmx.solve(spec_of(PROGRAM, text + ", solver: {time_limit: 3}")).value
    assert value.lower <= truth <= value.upper


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("region: {x: [0, inf]}, function: log(1 + x), basis: {terms: [1, x]}", math.inf),
        ("region: {x: [1, inf]}, function: x + log(x), basis: {terms: [1, x]}", math.inf),
        ("region: {x: [0, 0.5]}, function: -x*log(x), basis: {terms: [x, x^2]}, error: relative", 1),
    ],
)
def test_an_error_that_drifts_beyond_the_mesh(text, truth):
    result = gmx.solve(spec_of("approximation", text))
    assert result.status == "stalled" and "than doubles can follow" in result.message
    assert result.value.lower <= truth <= result.value.upper


def test_a_term_that_even_balls_cannot_follow_is_refused():
    text = "variables: {a: [0, 9]}, region: {t: [0, inf]}, minimize: a, subject_to: [a*t >= norm_ppf(logistic(t))]"
    with pytest.raises(gmx.SpecError, match="Narrow the range"):
        gmx.solve(spec_of(PROGRAM, text))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {x: [-inf, inf]}, where: [x >= 0], bound: E(x - 0.1*x^2)", 2.5),
        (f"theta: {PLANE}, where: [y >= x^2], moments: {{E(x): 1}}, bound: E(-y)", -1),
        (f"theta: {PLANE}, where: [y >= exp(x)], moments: {{E(y): 2}}, bound: E(x)", math.log(2)),
        (f"theta: {QUADRANT}, where: [y >= 100*1.05^x], moments: {{E(y): 120}}, bound: E(x)", math.log(1.2, 1.05)),
        ("theta: {x: [0, 1]}, where: [1/(1 - x) <= 10], moments: {E(x): 0.5}, bound: E(x^2)", 0.45),
        (f"theta: {QUADRANT}, where: [x >= y + 1], bound: P(x <= y)", 0),
        (f"theta: {QUADRANT}, where: [x >= y], moments: {{E(x - y): 10}}, bound: P(x - y >= 100)", 0.1),
        (f"theta: {PLANE}, where: [abs(y - x) <= 1], moments: {{E(y - x): 0}}, bound: P(y - x >= 0.5)", 2 / 3),
        (f"theta: {QUADRANT}, moments: {{E((y - x)^2): 1}}, bound: E(log(y + 1) - log(x + 1))", math.log(2)),
        ("theta: {x: [1, inf], y: [1, inf]}, moments: {E((y - x)^2): 1}, bound: E(y/x)", 2),
        ("theta: {x: [-inf, inf]}, bound: P(abs(x - 500) <= 0.01)", 1),
        ("theta: {x: [1e-300, inf]}, bound: E(x - 0.1*x^2)", 2.5),
        ("theta: {x: [0, inf]}, moments: {P(x <= 1e-40): 0.5}, bound: E(x - 0.1*x^2)", 1.25),
        (f"theta: {QUADRANT}, moments: {{P(x > y): 0.3}}, bound: P(x >= y + 1)", 0.3),
    ],
)
def test_conditions_hold_as_written_far_out_and_at_poles(text, truth):
    assert_holds(solved("moment-bound", text + ", sense: max").max, truth)


def test_a_residual_limits_the_difference_of_means():
    moments = "E(x): 20, E((y - 2*x)^2): 1"
    text = f"theta: {PLANE}, moments: {{{moments}}}, rule: {{q: [0, 1]}}, risk: q*y + (1 - q)*45"
    result = solved("decision", text)
    assert_holds(result.value, 41)
    assert mean(result.worst_prior, lambda x, y: (y - 2 * x) ** 2) == pytest.approx(1, 1e-5)
    text = f"theta: {PLANE}, moments: {{{moments}, E(y): 45}}, bound: P(y >= 100)"
    assert gmx.solve(spec_of("moment-bound", text)).status == "infeasible"


@pytest.mark.parametrize(
    ("theta", "moments", "truth"),
    [
        (QUADRANT, "E(x): 2, E(abs(x*y - 10)): 1", math.inf),
        (PLANE, "E(x): 1, E((y - x^2)^2): 1", math.inf),
        (PLANE, "E(x): 20, E((y - pi*x)^2): 1", 20 * math.pi + 1),
    ],
)
def test_a_valley_that_no_mesh_follows_leaves_the_bracket_true(theta, moments, truth):
    text = f"theta: {theta}, moments: {{{moments}}}, bound: E(y), sense: max, solver: {{time_limit: 2}}"
    found = gmx.solve(spec_of("moment-bound", text)).max
    assert found.lower <= truth <= found.upper


@pytest.mark.parametrize("power", [6, 7.5])
def test_a_steep_hill_curve_has_finite_information(power):
    text = f"model: {{mean: em*x^h/(ed^h + x^h)}}, theta: {{em: 1, ed: 1, h: {power}}}, criterion: D, region: "
    near, far = (solved(DESIGN, text + f"{{x: [0, {end}]}}").value for end in ("1e4", "inf"))
    assert_holds(far, near.upper, known_to=3e-6)


@pytest.mark.parametrize(
    ("moments", "risk"), [("E((y - x)^2): 1", "abs(y - x - b)"), ("E((y - x)^2): 1, E((y + x)^2): 4", "(y - b*x)^2")]
)
def test_a_rule_acts_on_a_residual(moments, risk):
    text = f"theta: {PLANE}, moments: {{{moments}}}, rule: {{b: [-3, 3]}}, risk: {risk}"
    assert_holds(solved("decision", text).value, 1)


def test_a_tiny_end_is_no_scale():
    assert_holds(solved("decision", "theta: {x: [0, 1]}, rule: {q: [1e-40, inf]}, risk: (q - 3 - x)^2").value, 0.25)
    text = "region: {x: [1e-300, inf]}, model: {mean: a*exp(-b*x)}, theta: {a: 1, b: 1}, criterion: D"
    assert_holds(solved(DESIGN, text).value, 2 + math.log(4))


def test_where_holds_nearer_to_an_end_than_doubles_come():
    text = "theta: {x: [0, inf], y: [-inf, inf]}, where: [y >= log(x)], moments: {E(log(x)): 2, E(y): 1}"
    assert gmx.solve(spec_of("moment-bound", text)).status == "infeasible"


def test_a_root_that_vanishes_on_an_edge_in_large_units():
    text = "region: {x: [0, 1e4], y: [0, 1e4]}, where: [y >= 0.7*x], function: x*sqrt(y - 0.7*x), basis: {terms: [1]}"
    assert_holds(solved("approximation", text).value, 1e6 / 0.7 / 27**0.5)


def test_an_edge_on_a_logarithm_keeps_its_far_side():
    text = "theta: {x: [0, 4], y: [0, inf]}, where: [log(y) - x <= 4], bound: P(log(y) - x <= 1), sense: max, "
    assert_holds(solved("moment-bound", text + "moments: {E(log(y) - x): 2, SD(log(y) - x): 4}").max, 2 / 3)


@pytest.mark.parametrize("slope", [1, 100, 1000])
def test_far_mass_along_a_steep_difference(slope):
    """By Cauchy and Schwarz, with all the variance of the difference far below its mean."""
    gap = f"(y - {slope}*x)"
    moments = f"E(x^2): [0, 3], E{gap}: 0.5, E({gap}^2): 0.4"
    text = f"theta: {{x: [0, inf], y: [-inf, inf]}}, moments: {{{moments}}}, bound: E(x*{gap}), sense: min"
    assert_holds(solved("moment-bound", text).min, -math.sqrt(0.45))


def test_a_logarithm_that_follows_a_steep_line():
    theta = "theta: {x: [0, 2], y: [0, inf]}, where: [log(y) - 400*x <= 1]"
    text = f"{theta}, moments: {{E(x): 1.5, E(log(y) - 400*x): 0.5}}, bound: P(x >= 2), sense: max"
    assert_holds(solved("moment-bound", text).max, 0.75)
