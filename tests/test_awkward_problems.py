"""Ordinary problems at awkward scales, each with a value that is known by calculus."""

import math

import pytest
from scipy.stats import norm
from support import assert_holds, solved, spec_of

import gmx

FREE = "a: [-inf, inf], b: [-inf, inf]"
MORTGAGE = 0.1 / (1 - 1.1**-30)


def program(variables, region, objective, *constraints):
    sense, formula = objective.split(" ", 1)
    return f"variables: {{{variables}}}, region: {{t: {region}}}, {sense}: '{formula}', subject_to: {list(constraints)}"


@pytest.mark.parametrize(
    ("theta", "moments", "bound", "sense", "truth"),
    [
        ("[0, 0.1]", "E(x): 0.03", "E(x/(1 - (1 + x)^-30))", "max", 0.7 / 30 + 0.3 * MORTGAGE),
        ("[0, 1]", "E(x): 0.5", "E(1/tanh(x) - 1/x)", "min", (1 / math.tanh(1) - 1) / 2),
        ("[0, 1]", "E(x): 0.01, P(x >= 0.1): 0.1", "P(x > 0)", "max", 0.1),
        ("[0, 10]", "E(x): 1, 'E(min(x, 5))': 1", "P(x > 5)", "max", 0),
        ("[0, inf]", "E(x): 100, 'E(max(x - 50, 0))': 50", "P(x < 50)", "max", 0),
        ("[0, inf]", "E(x): 100, 'E(max(x - 50, 0))': 50", "P(x > 50)", "max", 1),
        ("{integers: [0, inf]}", "E(x): 0.3, P(x > 0): 0.3", "E(x^2)", "max", 0.3),
        ("[0, inf]", "E(x): 3", "E(x^0.95 - 0.01*x)", "max", 3**0.95 - 0.03),
        ("[0, 1000]", "E(exp(x/2)): 5", "E(x)", "max", 2 * math.log(5)),
        ("[-300, 300]", "E(cosh(x/3)): 5", "E(x)", "max", 3 * math.acosh(5)),
        ("[0, inf]", "E(exp(x)): 2", "E(x^12)", "max", 11.999926264**12 / math.expm1(11.999926264)),
    ],
)
def test_a_moment_bound(theta, moments, bound, sense, truth):
    result = solved("moment-bound", f"theta: {{x: {theta}}}, moments: {{{moments}}}, bound: {bound}, sense: {sense}")
    assert_holds(getattr(result, sense), truth, known_to=1e-13 * truth)


@pytest.mark.parametrize("moments", ["E(x): 2.00001, E(1/x): 1/2.00001, P(x > 2): 1", "E(x): 1, P(x >= 1e12): 1e-12"])
def test_an_atom_near_a_jump_or_far_out_is_still_an_atom(moments):
    assert solved("moment-bound", f"theta: {{x: [0, inf]}}, moments: {{{moments}}}").status == "solved"


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (program("a: [0, 0.1]", [0, 1], "minimize (1 - (1 + a)^-30)/a", "a*t <= 1"), 1 / MORTGAGE),
        (program("a: [0, 1]", [0, 1], "minimize 1/log(1 + a) - 1/a", "a*t <= 2"), 1 / math.log(2) - 1),
        (program("a: {integers: [1, 2000]}", [0.01, 1], "minimize a", "(1 - t)^a <= 0.05"), 299),
        (program("a: {integers: [1, 1e6]}", [0, 1], "minimize a", "a*0.01^2 >= 1.96^2*t*(1 - t)"), 9604),
        (program(FREE, "[0, inf]", "minimize a + 100*b", "a + b*t >= log(t)"), math.log(100)),
        (program(FREE, [0, 10], "minimize a + 3*b", "a + b*t >= log(t)"), math.log(3)),
        (program(FREE, "[0, pi/2]", "maximize b", "a*cos(t) + b*sin(t) <= 1"), 1),
        (program(FREE, "[-inf, inf]", "maximize a - 1e-8*b", "b >= 2*t*a - t^2"), 2.5e7),
        (program(FREE, [0, 1], "minimize a", "a*t*(1 - t) >= sin(pi*t)"), 4),
        (program(FREE, [-10, 10], "minimize a", "a*t^2 >= log(0.7 + 0.3*exp(t)) - 0.3*t"), 0.1 / math.log(7 / 3)),
        (program(FREE, [0, 50], "minimize a", "a*exp(-t^2/2) >= norm_cdf(-t)"), 0.5),
        (program("a: [0, 10]", [0, 100], "minimize a", "exp(t - 1) <= exp(a*t^2/2)"), 0.5),
        (program(FREE, [0, 1], "minimize a + b", "a + b*t == 1 + t/10"), 1.1),
        (program("a: {integers: [0, inf]}, b: {integers: [0, inf]}", 1, "minimize a + b", "0.1*a + 0.2*b == 0.7"), 4),
        (
            program(
                f"{FREE}, c: [-inf, inf]",
                "[0, inf]",
                "minimize a + 100*b + 10000.01*c",
                "a + b*t + c*t^2 >= (t >= 100.2)",
            ),
            0.2,
        ),
    ],
)
def test_a_program(text, truth):
    assert_holds(solved("semi-infinite", text).value, truth)


@pytest.mark.parametrize(
    ("kind", "text", "truth"),
    [
        ("semi-infinite", program(FREE, [-1, 1], "minimize a", "t*a + t^2*b >= 0"), 0),
        ("semi-infinite", program(FREE, [0, 1], "minimize b", "a + b*t >= sqrt(t)", "a <= 0"), math.inf),
        ("semi-infinite", program("a: [0, inf]", [0, 1], "minimize 0.05*a - a^0.95", "a >= t"), -(19.0**19) / 20),
        ("decision", "theta: {x: 1}, rule: {q: [0, inf]}, risk: 1e-25*q*x - sqrt(q)", -2.5e24),
    ],
)
def test_what_lies_beyond_the_search_gets_an_honest_bracket(kind, text, truth):
    result = gmx.solve(spec_of(kind, text))
    assert result.status == "stalled" and result.value.lower <= truth <= result.value.upper


@pytest.mark.parametrize(("high", "status"), [("0.9", "infeasible"), ("9", "unbounded")])
def test_an_unbounded_relaxation_needs_a_whole_point(high, status):
    text = program(
        "a: {integers: [0, 10]}, b: [-inf, inf]", [0, 1], "minimize b", f"0.2 <= a - t/10 <= {high}", "b <= t"
    )
    assert gmx.solve(spec_of("semi-infinite", text)).status == status


def test_a_term_that_grows_without_end_gets_no_trace_of_the_wrong_sign():
    variables, constraint = "a: [-50, 50], b: [-inf, inf], c: [-50, 50]", "a + b*sin(t) + c*t >= exp(-(t - 3)^2)"
    result = solved("semi-infinite", program(variables, "[0, inf]", "minimize 0.01*a + 0.3*b + c", constraint))
    assert 0 <= result.solution["variables"]["c"] < 1e-6


def test_a_risk_that_cancels_beside_a_rule():
    result = solved("decision", "theta: {x: [1, 2]}, rule: {a: [0, 1]}, risk: x + 1/a - 1/(exp(a) - 1)")
    assert_holds(result.value, 3 - 1 / math.expm1(1))


def test_a_whole_rule_that_is_tried_again_while_the_gap_closes():
    text = "risk: {model: poisson, break_even: 0.05, item_cost: 2e-4}, moments: {E(p): 0.04, SD(p): [0, 0.03]}"
    assert solved("sampling-plan", text, prove=True).guarantee == "proved"


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("approximation", "region: {x: [0, 1000]}, function: sin(x), basis: {terms: [1, atan(x)]}"),
        (
            "approximation",
            "region: {x: [0, 1]}, function: exp(x), basis: {terms: [1, x, 2*x - 1, x > 2, sin(x), 3*sin(x)]}",
        ),
        ("optimal-design", "region: {x: [0, 1000]}, model: {terms: [sqrt(x), x^12, sin(x)]}, criterion: A"),
        ("optimal-design", "region: {x: [1, 100]}, model: {terms: [x^12, exp(-x)]}, criterion: A"),
        ("optimal-design", "region: {x: [0, 1000]}, model: {terms: [1/(1 + x^2), cosh(x/3), exp(-x)]}, criterion: D"),
        ("approximation", "region: {x: [0, 1000]}, function: exp(-x), basis: {terms: [cosh(x/3), atan(x), sqrt(x)]}"),
        (
            "moment-bound",
            "theta: {x: [0, 1]}, moments: {E(sin(x)): 0.3, E(2*sin(x) + 1): 1.6, P(x > 2): 0}, bound: E(x)",
        ),
        ("moment-bound", "theta: {x: [0, 1e4]}, moments: {E(x): 1.5, Var(x): 2}, bound: P(exp(x) > 1)"),
        ("moment-bound", "theta: {x: {integers: [0, inf]}}, moments: {E(x): 1.5}, bound: E(log(log(cosh(x - 2))))"),
        (
            "moment-bound",
            "theta: {x: [-inf, inf]}, moments: {E(x): 1.5, E(exp(x/2)): 3}, sense: max, "
            "bound: E(logistic((1 - x/2)*(50*x + 1)))",
        ),
        ("moment-bound", "theta: {x: [-inf, inf]}, moments: {E(x^3): 2}, bound: E(x)"),
    ],
)
def test_many_equal_peaks_and_terms_of_any_size_are_proved_without_repair(kind, text):
    assert gmx.verify(solved(kind, text)).outcome == "proved"


def test_a_worst_case_beyond_doubles_claims_nothing():
    text = "theta: {x: [0, 1e4]}, moments: {E(x): 1.5, E(exp(x/2)): 3}, bound: E(x*exp(x)), sense: max"
    assert gmx.solve(spec_of("moment-bound", text)).max.upper == math.inf


def test_information_beyond_doubles_is_refused():
    with pytest.raises(gmx.SpecError, match="overflows"):
        gmx.solve(spec_of("optimal-design", "region: {x: [0, 1000]}, model: {terms: [1, exp(x/2)]}, criterion: A"))


@pytest.mark.parametrize(
    ("theta", "moments", "bound", "least", "most"),
    [
        ("[0, inf]", "E(log(x)): 10, E(log(x)^2): 104", "E(x)", math.exp(10), math.inf),
        ("[0, inf]", "E(log(x)): 1, E(log(x)^2): 2", "P(x >= exp(3))", 0, 0.2),
        ("[0, inf]", "E(log(x)): 0", "P(x >= 2)", 0, 1),
        ("[0, inf]", "E(x^0.05): 1", "P(x >= 0.5)", 0, 1),
        ("[0, 1]", "E(log(x)): -1, E(log(1 - x)): -1", "E(x)", 1 / math.e, 1 - 1 / math.e),
        ("[0, 1]", "E(log(x/(1 - x))): -3", "E(x)", 0, 1),
        ("[0, inf]", "E(log(x)): 1", "E(abs(log(x)))", 1, math.inf),
        ("[0, 10]", "E(log(x)): 1", "E(1/x)", 1 / math.e, math.inf),
        ("[0, 1]", "E(x^0.2): 0.5", "E(1/x)", 32, math.inf),
        ("[0, 1]", "E(log(x)): -2", "E(log(x)^2)", 4, math.inf),
        ("[0, 1]", "E(x): 0.99, E(log(x)): -1", "E(x^2)", 0.99**2, 0.99),
    ],
)
def test_vanishing_mass_supplies_a_logarithmic_moment(theta, moments, bound, least, most):
    result = solved("moment-bound", f"theta: {{x: {theta}}}, moments: {{{moments}}}, bound: {bound}")
    assert_holds(result.min, least)
    assert result.max.lower <= most <= result.max.upper <= result.max.lower * (1 + 1e-6)
    assert gmx.verify(result).outcome == "proved"


def test_a_squared_logarithm_outgrows_a_logarithm():
    moments = "E(log(1 + x)): 1.1365, E(log(x)): 0.5925, E(x^2): 9.3125"
    text = f"theta: {{x: [0, inf]}}, moments: {{{moments}}}, bound: E(log(x)^2), sense: max"
    assert solved("moment-bound", text).max.lower == math.inf


def test_a_decision_under_logarithmic_moments():
    known = "theta: {x: [0, inf]}, moments: {E(log(x)): 1, E(log(x)^2): 2}"
    assert_holds(solved("decision", f"{known}, rule: {{a: [-9, 9]}}, risk: (a - log(x))^2").value, 1)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {x: [-inf, inf]}, moments: {E(log(x^2)): -1, E(x^2): 1}, bound: P(abs(x) >= 1)", 1),
        ("theta: {x: [0, 1], y: [0, 1]}, moments: {E(log(x + y)): -1}, bound: E(x + y)", 2),
        ("theta: {x: [0, 1], y: [0, inf]}, moments: {E(log(x/(1 + y))): -1}, bound: E(x - y)", 1),
        (
            "theta: {x: [0, 1], y: [0, 1]}, where: [x + y <= 1], bound: E(x), "
            "moments: {E(log(x)): -1.5, E(log(y)): -1.5, E(log(1 - x - y)): -1.5}",
            1 - 2 * math.exp(-1.5),
        ),
    ],
)
def test_a_logarithm_inside_an_axis_or_in_two_variables(text, truth):
    assert_holds(solved("moment-bound", text + ", sense: max").max, truth)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {x: [0, 2]}, moments: {E(log(abs(x^2 - 2))): -1}, bound: E(abs(x^2 - 2))", 2),
        ("theta: {x: [-1, 1], y: [-1, 1]}, moments: {E(log((x - 0.3)^2 + (y - 0.4)^2)): -1}, bound: E(x)", 1),
    ],
)
def test_a_pole_that_cannot_be_followed_leaves_the_bracket_open(text, truth):
    result = gmx.solve(spec_of("moment-bound", text + ", sense: max"))
    assert result.status == "stalled" and "pole" in result.message
    assert 0.9 * truth < result.max.lower <= truth <= result.max.upper


@pytest.mark.parametrize("event", ["x >= 1 + 1e-16", "x > 1 - 1e-16", "x > 0.5 and x < 0.5 + 1e-17"])
def test_a_threshold_that_doubles_cannot_resolve_is_refused(event):
    with pytest.raises(gmx.SpecError, match="doubles cannot resolve"):
        gmx.solve(spec_of("moment-bound", f"theta: {{x: [0, 1]}}, moments: {{E(x): 0.5}}, bound: P({event})"))


def test_a_least_probability_of_zero_closes_in_two_variables():
    moments = "E(x): 0, E(y): 0, SD(x): 1, SD(y): 1, 'Cov(x, y)': 0.5"
    text = f"theta: {{x: [-inf, inf], y: [-inf, inf]}}, moments: {{{moments}}}, bound: P(x*y < 0), sense: min"
    assert_holds(solved("moment-bound", text).min, 0)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {n: W, m: W}, moments: {E(n): 10, E(m): 8}, bound: P(n*m == 1001)", 0.2),
        (
            "theta: {n: W, x: [0, inf]}, moments: {E(n): 2, E(x): 3}, bound: P(1e3 <= n*x <= 1001 and 7.2 <= x < 7.21)",
            2 / 139,
        ),
    ],
)
def test_an_event_that_holds_at_a_few_whole_numbers(text, truth):
    assert_holds(solved("moment-bound", text.replace("W", "{integers: [0, inf]}") + ", sense: max").max, truth)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {x: [0, 10]}, moments: {E(x): 1}, bound: P(norm_cdf(x) >= 1 - 1e-13)", 1 / norm.isf(1e-13)),
        ("theta: {x: [0, 1]}, where: [exp(-1e-9*x) >= 1 - 1e-10], bound: E(x)", -1e9 * math.log1p(-1e-10)),
        ("theta: {x: [0, 1]}, where: [1 - x^3 >= 0.999999999999], bound: E(x)", 1e-4),
        ("theta: {n: {integers: [1, 100]}}, moments: {E(n): 5}, bound: P(log10(n) >= 1)", 4 / 9),
        ("theta: {n: {integers: [1, 100]}}, moments: {E(n): 5}, bound: E(100*(log10(n) >= 1) - n)", 400 / 9 - 5),
    ],
)
def test_a_comparison_near_one_or_at_an_irrational_tie(text, truth):
    assert_holds(solved("moment-bound", text + ", sense: max").max, truth)


BINS = "theta: {x: [0, inf]}, moments: {P(x <= 10): 0.9, P(10 < x <= 100): 0.1%s}, "
ORDERED = "theta: {x: [0, inf], y: [0, inf]}, where: [y <= x], moments: {E(x): 5, E(y): 5, SD(x): 1}, "


@pytest.mark.parametrize(
    ("text", "sense", "truth"),
    [
        (BINS % "" + "bound: E(x)", "max", 19),
        (BINS % ", E(x): 10" + "bound: 'E(max(x - 200, 0))'", "max", 0),
        (BINS % ", E(x): 18" + "bound: P(x > 50)", "min", 0.08),
        (ORDERED + "bound: E(y^2)", "min", 26),
        (ORDERED.replace("y <= x", "y <= 0.37*x").replace("E(y): 5", "E(y): 1.85") + "bound: E(x*y)", "min", 0.37 * 26),
        ("theta: {x: [-inf, inf]}, moments: {E(x): 5, E(abs(x)): 5, E(x^2): 26}, bound: E(x^3)", "min", 26**2 / 5),
        ("theta: {x: [0, inf]}, moments: {E(x): 5, 'E(min(x, 20))': 5, SD(x): 8}, bound: P(x > 10)", "min", 0.195),
    ],
)
def test_no_mass_escapes_where_the_conditions_together_allow_none(text, sense, truth):
    assert_holds(getattr(solved("moment-bound", f"{text}, sense: {sense}"), sense), truth)


def test_bins_that_nearly_add_up_leave_room_in_the_tail():
    text = (BINS % ", E(x): 10").replace("0.9", "0.899999") + "bound: 'E(max(x - 200, 0))', sense: max"
    assert_holds(solved("moment-bound", text).max, 9 - 100e-6)


def test_a_whole_variable_beside_a_continuous_one():
    text = "theta: {n: {integers: [0, inf]}, s: [0, inf]}, moments: {E(n): 3, Var(n): 3, E(s): 1000, SD(s): 500}, "
    assert_holds(solved("moment-bound", text + "bound: E(n*s), sense: min").min, 3000 - 500 * 3**0.5)


def test_a_spread_that_full_bins_cannot_hold_is_infeasible():
    assert (
        gmx.solve(spec_of("moment-bound", BINS % ", E(x): 10, SD(x): 300" + "bound: P(x > 50)")).status == "infeasible"
    )


def test_a_product_with_a_mean_of_zero_vanishes():
    text = "theta: {x: [0, inf], y: [0, inf]}, moments: {E(x*y): 0, E(x): 2, E(y): 1}, bound: P(x > 0 and y > 0)"
    assert_holds(solved("moment-bound", text + ", sense: max").max, 0)


@pytest.mark.parametrize(
    ("axis", "moments", "least", "most"),
    [
        ("{integers: [0, inf]}", "E(x): 2.5, Var(x): 0.25", 2, 3),
        ("[0, 10]", "E(x): 3, Var(x): 4, P(x <= 1): 0.5", 1, 5),
    ],
)
def test_no_mass_returns_to_a_barred_value_along_another_axis(axis, moments, least, most):
    result = solved(
        "moment-bound", f"theta: {{x: {axis}, y: [0, inf]}}, moments: {{{moments}, E(y): 1}}, bound: E(x*y)"
    )
    assert_holds(result.min, least)
    assert_holds(result.max, most)


def test_a_face_that_is_not_recognized_leaves_the_bracket_open():
    moments = "E(x): pi, Var(x): 2, P(x <= pi - sqrt(2)): 0.5, E(y): 1"
    text = f"theta: {{x: [0, 10], y: [0, inf]}}, moments: {{{moments}}}, bound: E(x*y), sense: max"
    assert math.pi + 2**0.5 in gmx.solve(spec_of("moment-bound", text)).max


def test_a_mean_that_open_bins_only_approach_is_infeasible():
    text = "theta: {x: [0, inf]}, moments: {P(x < 10): 0.5, P(10 <= x < 20): 0.5, E(x): 15}, bound: P(x >= 15)"
    assert gmx.solve(spec_of("moment-bound", text)).status == "infeasible"


def test_a_jump_that_is_small_beside_its_range():
    text = "theta: {x: [0, 1e12]}, moments: {P(x > 1): 0.5}, bound: 'E(min(x, 10))', sense: min"
    assert_holds(solved("moment-bound", text).min, 0.5)


@pytest.mark.parametrize(
    ("theta", "moments", "event", "truth"),
    [
        ("x: L", "E(x): 25, SD(x): 0.01, P(abs(x - 25) >= 0.02): 1/4", "x > 25", 1 / 8),
        ("x: [0, inf]", "E(x): 1013.25, E(log(x)): log(1013.25)", "x < 1013.25", 0),
        ("x: L, y: L", "E(x): 5, E(y): 8, E((x + y)^2): 169", "x + y < 13", 0),
        ("x: L, y: L", "E(x): 0.05, E(y): 0.08, SD(x): 0.1, SD(y): 0.2, 'Cov(x, y)': -0.02", "2*x + y < 0.18", 0),
        (
            "x: L, y: L, z: L",
            "E(x): 1, E(y): 2, E(z): 3, Var(x): 1, Var(y): 4, Var(z): 5, "
            "'Cov(x, y)': 0, 'Cov(x, z)': 1, 'Cov(y, z)': 4",
            "x + y != z",
            0,
        ),
    ],
)
def test_an_event_that_begins_just_where_the_mass_must_lie(theta, moments, event, truth):
    text = f"theta: {{{theta.replace('L', '[-inf, inf]')}}}, moments: {{{moments}}}, bound: P({event}), sense: max"
    assert_holds(solved("moment-bound", text).max, truth)


def test_a_relative_error_whose_scale_has_slopes_that_underflow_when_squared():
    """The function is positive, so the best constant has the error (greatest - least) / (greatest + least)."""
    bump = "0.0553*exp(-((x - 41.7836)/1.05059)^2 - ((y - 0.0266122)/0.0151281)^2)"
    text = f"region: {{x: [3.082e-06, 47.972], y: [0, 0.110424]}}, function: '3.1e-06*(1 + x*y/5.29726 + {bump})'"
    greatest = 1 + 47.972 * 0.110424 / 5.29726
    value = solved("approximation", text + ", basis: {total_degree: 0}, error: relative").value
    assert_holds(value, (greatest - 1) / (greatest + 1))
