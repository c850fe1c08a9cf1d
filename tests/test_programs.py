"""Approximation and semi-infinite programs."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import betainc
from support import assert_holds, solved, spec_of

import gmx

FREE = "variables: {a: [-inf, inf], b: [-inf, inf]}, "
UNIT = "region: {t: [0, 1]}, "


@pytest.mark.parametrize(
    ("function", "values", "low", "high", "degree"),
    [
        ("abs(x)", np.abs, -1, 1, 120),
        ("x^0.1", lambda x: x**0.1, 0, 1, 30),
        ("sin(3*x)", lambda x: np.sin(3 * x), 1000, 1001, 6),
        ("1/(1 + 25*x^2)", lambda x: 1 / (1 + 25 * x * x), -1, 1, 40),
    ],
)
def test_the_pasted_formula_has_the_reported_error_and_it_alternates(function, values, low, high, degree):
    result = solved(
        "approximation", f"region: {{x: [{low}, {high}]}}, function: {function}, basis: {{total_degree: {degree}}}"
    )
    extremal = np.array(result.solution["extremal_points"]["x"])
    x = np.append(extremal, low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 20_001))) / 2)
    errors = values(x) - eval(result.solution["formula"], {"x": x})
    assert np.abs(errors).max() <= result.value.upper
    peaks = errors[: len(extremal)]
    assert np.abs(peaks).min() > result.value.lower * (1 - 1e-4) and np.count_nonzero(np.diff(np.sign(peaks))) > degree


def test_a_formula_in_two_variables_under_relative_error():
    text = "region: {x: [0, 1], y: [1, 2]}, function: exp(x*y), basis: {tensor_degree: 2}, error: relative"
    result, (x, y) = solved("approximation", text), np.meshgrid(np.linspace(0, 1, 301), np.linspace(1, 2, 301))
    for form in ("formula", "monomials"):
        error = np.abs(1 - eval(result.solution[form], {"x": x, "y": y}) / np.exp(x * y)).max()
        assert result.value.upper * (1 - 1e-4) < error <= result.value.upper


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("region: {x: [-1, 1]}, function: x^3 - x, basis: {total_degree: 5}", 0),
        ("region: {x: [-1, 1]}, function: sign(x), basis: {total_degree: 7}", 1),
        ("region: {x: [0, 3]}, function: abs(cos(x))^0.25, basis: {total_degree: 0}", 1 / 2),
        ("region: {x: [0, 1]}, function: abs(x^2 - 0.5)^0.1, basis: {total_degree: 0}", 0.5**1.1),
        ("region: {x: [0, 1]}, function: sqrt(x), basis: {terms: [1, x]}", 1 / 8),
        ("region: {x: [0, 1]}, function: exp(-((x - 0.37)/1e-6)^2), basis: {total_degree: 0}", 1 / 2),
        ("region: {x: [-1, 1], y: [-1, 1], z: [-1, 1]}, function: x*y*z, basis: {total_degree: 2}", 1),
    ],
)
def test_least_errors_in_closed_form(text, truth):
    assert_holds(solved("approximation", text).value, truth)


@pytest.mark.parametrize(
    "options", ["selection: nearest", "selection: least-norm, first_grid: 5, refinement: 3, epsilon: 0.1"]
)
@pytest.mark.parametrize(
    ("kind", "text"),
    [
        (
            "approximation",
            "region: {x: {grid: [-1, 1], points: 61}, y: {grid: [-1, 1], points: 61}}, "
            "function: sqrt(x + 2*y + 4), basis: {tensor_degree: 2}",
        ),
        ("semi-infinite", FREE + UNIT + "minimize: 2*a + b, subject_to: [t*a + (1-t)*b >= t - t^2]"),
        ("semi-infinite", FREE + UNIT + "minimize: a^2 + b^2, subject_to: [a*cos(t) + b*sin(t) >= 1 + t*(1-t)]"),
    ],
)
def test_the_papers_grids_agree_with_the_default(kind, text, options):
    grid, auto = solved(kind, f"{text}, solver: {{method: grid, {options}}}"), solved(kind, text)
    assert grid.value.lower <= auto.value.upper and auto.value.lower <= grid.value.upper


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (FREE + UNIT + "minimize: 2*a + b, subject_to: [t*a + (1-t)*b >= t - t^2]", 2 / 3),
        (FREE + "region: {t: [-1, 1]}, minimize: b - a, subject_to: [(t^2 - 1)*a + t^2*b >= t^4]", 1),
        (FREE + "region: {t: [0, inf]}, minimize: a + b, subject_to: [a + b*t >= sqrt(t)]", 1),
        (FREE + UNIT + "minimize: a^2 + b^2, subject_to: [a + b*t >= -1]", 0),
        (FREE + UNIT + "minimize: (a - 4e11)^2 + b^2, subject_to: [a + b*t <= 3e11]", 1e22),
        (FREE + UNIT + "minimize: 1.21*exp(a) + exp(b), subject_to: [t <= exp(a + b)]", 2.2),
        (FREE + UNIT + "maximize: b, subject_to: [b * exp(-((t - 0.3712)/1e-5)^2) <= 3, a == 0]", 3),
        (
            "variables: {a: {integers: [0, 20]}, b: [-inf, inf]}, "
            + UNIT
            + "minimize: a/2 + b, subject_to: [a*t + b >= 5*sqrt(t)]",
            3.5625,
        ),
        (
            FREE + "region: {x: [0, 1], y: [0, 1], z: [0, 1]}, minimize: a + 1.5*b, "
            "subject_to: [a + b*(x + y + z) >= -(x^2 + y^2 + z^2)]",
            -0.75,
        ),
    ],
)
def test_programs_in_closed_form(text, truth):
    assert_holds(solved("semi-infinite", text).value, truth)


def test_the_lowest_of_many_valleys():
    valleys = " + ".join(f"({x})^2 - 10*cos(2*pi*({x}))" for x in ("a - 1.3", "b + 2.1", "c - 0.7"))
    box = "{a: [-5, 5], b: [-5, 5], c: [-5, 5]}"
    program = f"variables: {box}, {UNIT} minimize: {valleys}, subject_to: [a + b*t + c*t^2 <= 3]"
    assert_holds(solved("semi-infinite", program).value, -30)
    assert_holds(solved("decision", f"rule: {box}, theta: {{t: [0, 1]}}, risk: t + {valleys}").value, -29)


def test_the_point_is_feasible_everywhere_and_gives_one_end():
    text = "variables: {a: [-1000, 1000], b: [-1000, 1000], c: [-1000, 1000]}, " + UNIT
    result = solved(
        "semi-infinite", text + "minimize: a^2 + b^2 + c^2, subject_to: [a + b*exp(c*t) + exp(2*t) <= 2*sin(4*t)]"
    )
    (a, b, c), t = result.solution["variables"].values(), np.linspace(0, 1, 100_001)
    assert (a + b * np.exp(c * t) + np.exp(2 * t) <= 2 * np.sin(4 * t)).all() and not result.linear
    assert math.isclose(a * a + b * b + c * c, result.value.upper, rel_tol=1e-8)
    assert_holds(result.value, 5.334687, known_to=1e-6)  # Coope and Watson's problem 3


@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("minimize: a, subject_to: [a >= t, a <= 2*t - t^2 - 0.01]", "infeasible"),
        ("minimize: a - b, subject_to: [a >= t - b*t]", "unbounded"),
        ("minimize: -a, subject_to: [b >= a^2 + t]", "unbounded"),
        ("minimize: a, subject_to: [a*t >= sqrt(t), b == 0]", "infeasible"),
        ("minimize: a - b^2, subject_to: [a >= t]", "unbounded"),
        ("maximize: a, subject_to: [a * sin(8*pi*t)^2 <= 1, b == 0]", "solved"),
    ],
)
def test_a_coarse_grid_is_not_taken_for_the_problem(text, status, method):
    assert gmx.solve(spec_of("semi-infinite", f"{FREE}{UNIT}{text}, solver: {{method: {method}}}")).status == status


def test_a_nonlinear_constraint_that_cancels_is_refused():
    with pytest.raises(gmx.SpecError, match="cancellation"):
        solved("semi-infinite", FREE + UNIT + "minimize: a, subject_to: [a^3 >= (t + 1e7)^2 - 1e14 - 2e7*t, b == 0]")


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("variables: {n: {integers: [1, 200]}}, minimize: n, subject_to: ['binom_cdf(3, n, 0.05 + t/2) <= 0.1']", 132),
        ("variables: {n: {integers: [0, inf]}}, minimize: n, subject_to: ['poisson_cdf(n, 20*t) >= 0.95']", 28),
        (
            "variables: {n: {integers: [1, 200]}, c: {integers: [0, 10]}}, minimize: n, "
            "subject_to: ['binom_cdf(c, n, t/100) >= 0.95', 'binom_cdf(c, n, 0.05 + t/2) <= 0.1']",
            132,
        ),
        ("variables: {n: {integers: [0, inf]}}, minimize: n, subject_to: [n > 20*t*(1 - t)]", 6),
        ("variables: {n: {integers: [1, inf]}}, minimize: n, subject_to: [1.96*sqrt(t*(1 - t)/n) <= 0.001]", 960400),
        (FREE + "minimize: 'a^2 + b^2 + if(a == 2*b, 0, 100)', subject_to: [a + b >= 3*t]", 5),
        (FREE + "minimize: 'a^2 + 4*b^2 + 100*(a*b != 2)', subject_to: [a >= t]", 8),
        ("variables: {q: [0, 1000]}, minimize: q, subject_to: [24*floor(q/24) >= 310*t]", 312),
        (FREE + "minimize: 20*(a != 0) + 20*(b != 0) + (a^2 + b^2)/100, subject_to: [a + b*(0.5 + t/5) >= 40]", 36),
    ],
)
def test_a_program_with_steps_in_its_variables(text, truth):
    assert_holds(solved("semi-infinite", UNIT + text).value, truth)


def test_a_whole_variable_that_improves_for_ever():
    text = "variables: {n: {integers: [1, inf]}}, maximize: log(n), subject_to: [n >= t]"
    assert gmx.solve(spec_of("semi-infinite", UNIT + text)).status == "unbounded"


def test_an_undefined_constraint_is_reported_with_its_variables():
    text = "variables: {n: {integers: [1, 50]}}, minimize: n, subject_to: [n^2*sqrt(t - 0.5) <= 9]"
    with pytest.raises(gmx.SpecError, match="with n = 1,' is undefined at t = 0"):
        gmx.solve(spec_of("semi-infinite", UNIT + text))


def test_a_function_whose_slope_has_no_formula():
    text = "variables: {n: [4, 200]}, minimize: n, subject_to: ['binom_cdf(3, n, 0.05 + t/2) <= 0.1']"
    truth = brentq(lambda n: betainc(n - 3, 4, 0.95) - 0.1, 4, 200)
    assert_holds(solved("semi-infinite", UNIT + text).value, truth, known_to=1e-9)


def test_a_branch_that_stalls_is_not_infeasible(monkeypatch):
    monkeypatch.setattr(
        "gmx.solvers.linear_programs.FeasibleLoop.offer",
        lambda self, x, accuracy, counts=True: self._violations(x, accuracy, False),
    )
    text = "variables: {n: {integers: [0, 1]}, a: [0, 9]}, minimize: n + a^2, subject_to: [a + n >= 1 + t]"
    result = gmx.solve(spec_of("semi-infinite", UNIT + text))
    assert result.status == "stalled" and result.value.lower == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize(
    ("region", "relation", "truth"),
    [
        ("[0, inf]", "n*t + 1 > 3*t", 3),
        ("[0, inf]", "n > 10*t/(2 + t)", 10),
        ("[0, inf]", "n > 5*(1 - exp(-t))", 5),
        ("[0, inf]", "n*exp(-t) > 0", 1),
        ("[0, 1]", "n > 4 - (t - 1/3)^2", 5),
        ("[0, 1]", "n*0.1 > 0.3*t", 4),
    ],
)
def test_a_strict_relation_fails_only_where_its_sides_meet(region, relation, truth):
    text = f"variables: {{n: {{integers: [1, 20]}}}}, region: {{t: {region}}}, minimize: n, subject_to: ['{relation}']"
    assert_holds(solved("semi-infinite", text).value, truth)


@pytest.mark.parametrize(
    ("high", "text", "truth"),
    [
        (1, "maximize: x*(8*n*(1 - n) - 1), subject_to: [x >= t]", -1),
        (3, "maximize: x*(1 - n) - n, subject_to: [x >= t, n > 0]", -1),
    ],
)
def test_a_relaxation_that_is_unbounded_only_off_the_whole_numbers(high, text, truth):
    variables = f"variables: {{n: {{integers: [0, {high}]}}, x: [0, inf]}}, "
    assert_holds(solved("semi-infinite", variables + UNIT + text).value, truth)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("variables: {a: [0, 9]}, region: {t: [0, 5]}, maximize: a, subject_to: [(1 - exp(-a*t))/t <= 2]", 2),
        ("variables: {a: [-inf, inf]}, region: {t: [-1, 2]}, minimize: (a - 3)^2, subject_to: [a*sin(t)/t <= 1]", 4),
        (
            "variables: {q: [0.01, 0.99], z: [0, 9]}, region: {t: [0, 1]}, minimize: z,"
            " subject_to: [t*log(t/q) + (1 - t)*log((1 - t)/(1 - q)) <= z]",
            math.log(2),
        ),
        (
            "variables: {x: [-inf, inf], z: [-inf, inf]}, region: {t: [1, 4]}, minimize: z + x,"
            " subject_to: [x >= 5.5, t - log(x - 5) <= z]",
            10,
        ),
    ],
)
def test_a_nonlinear_constraint_that_has_no_value_in_doubles_somewhere(text, truth):
    assert_holds(solved("semi-infinite", text).value, truth)


def test_a_variable_that_matters_only_on_a_small_spot_of_an_unbounded_region():
    u, v = "((x - 4981.6)/479)", "((y - 0.46032)/0.0137)"
    text = "variables: {a: [0, inf]}, region: {x: [0, inf], y: [0, 24.5811]}, maximize: a"
    text += f", subject_to: ['0.142*a*exp(-{u}^2 - {v}^2 - 0.614*{u}*{v}) <= 1']"
    assert_holds(solved("semi-infinite", text).value, 1 / 0.142)


@pytest.mark.parametrize(
    ("relation", "truth"),
    [("a*(x - y)^2 >= exp(x) - exp(y) - exp(y)*(x - y)", math.e / 2), ("a*(x^2 + y^4) >= x*y^2 - x^3", 0.5)],
)
@pytest.mark.slow
def test_terms_that_all_vanish_leave_the_bracket_true(relation, truth):
    text = "variables: {a: [-inf, inf]}, region: {x: [0, 1], y: [0, 1]}, minimize: a, solver: {time_limit: 2}, "
    found = gmx.solve(spec_of("semi-infinite", text + f"subject_to: [{relation}]")).value
    assert found.lower <= truth <= found.upper


def test_terms_may_all_vanish_along_the_regions_edge():
    text = "variables: {a: [-inf, inf]}, region: {x: [0, 1], y: [0, 1]}, where: [y <= x], minimize: a, "
    assert_holds(solved("semi-infinite", text + "subject_to: [a*(x - y) >= x^2 - y^2]").value, 2)


@pytest.mark.parametrize(
    ("region", "root", "truth"),
    [
        ("{x: [0, 3]}", "sqrt(0.3 - 0.1*x)", 0.3**0.25),
        ("{x: [0, 5]}, where: [x^2 <= 2]", "sqrt(2 - x^2)", 2**0.25),
        ("{x: [0, 1], y: [0, 1]}, where: [x + y <= 1]", "sqrt(1 - x - y)", 1),
        ("{x: [-1, 1], y: [-1, 1]}, where: [sqrt(x^2 + y^2) <= 1]", "(1 - x^2 - y^2)^0.25", 1),
    ],
)
def test_a_root_that_vanishes_at_the_edge_of_the_region(region, root, truth):
    text = f"variables: {{a: [0, 10]}}, minimize: a, region: {region}, subject_to: [{root} <= a^2]"
    assert_holds(solved("semi-infinite", text).value, truth)


@pytest.mark.parametrize(
    ("objective", "constraints", "truth"),
    [
        ("p + q/2", "sqrt(p + q*t - t^2) <= 3", 0.5),
        ("p + q/2", "(p + q*t - t^2)^1.5 <= 3", 0.5),
        ("q", "p >= 1, q >= p, abs(asin(p*sin(3*t)/q)) <= 0.5", 1 / math.sin(0.5)),
        ("sqrt(1 - p^2) + p", "p <= 1 + t", -1),
        ("(1 - p^2 - q^2)^1.5 + p + q", "p*t <= 3", -math.sqrt(2)),
    ],
)
def test_an_optimum_at_the_edge_of_a_domain(objective, constraints, truth):
    text = f"variables: {{p: [-2, 3], q: [-2, 3]}}, region: {{t: [0, 1]}}, minimize: {objective}, "
    assert_holds(solved("semi-infinite", text + f"subject_to: [{constraints}]").value, truth)


@pytest.mark.parametrize(
    ("variables", "objective", "constraints", "truth"),
    [
        ("a: {integers: [1, 100]}", "minimize: a", "log(1 - 5/a) >= -t", 53),
        ("a: [-inf, inf]", "maximize: a", "log(a*norm_pdf(80*t)) <= -3200*t^2", math.sqrt(2 * math.pi)),
        ("a: [-inf, inf], z: [-inf, inf]", "minimize: z + 1", "z >= log(a*exp(-2000*t)) + 2000*t, a >= 1", 1),
        ("a: [-4, 4]", "minimize: a^2 + a + 1", "sqrt(a + t) >= sqrt(t)", 1),
        ("a: [0, 9]", "maximize: a", "1/(1 - a) <= 15 + t, a < 1", 1 - 1 / 15.1),
        ("a: [0, 9]", "maximize: a", "1/(1 - a^2) <= 15 + t, a < 1", math.sqrt(1 - 1 / 15.1)),
        ("a: [0, 9]", "maximize: a", "1/(1 - a*t) <= 10, a*t < 1", 1.8),
        ("a: {integers: [0, 9]}", "minimize: (a - 3)^2", "1/(a - 3) >= -5*t", 1),
        ("a: [-inf, inf]", "minimize: 100/a + 4*a", "a >= 0", 40),
        ("a: {integers: [0, 2]}, b: {integers: [0, 2]}", "minimize: (a/(a + b) - 0.47)^2", "a + b <= 4", 9e-4),
        ("a: [-3, 0]", "maximize: a", "1/a >= -20*t", -0.5),
        ("a: {integers: [1, 50]}", "minimize: a", "t/sqrt(a - 1) <= 0.25", 5),
        ("a: {integers: [1, 10]}", "minimize: a", "(1 - 3/a)*(3/a)^5/(1 - (3/a)^6) <= 0.07 + t", 3),
        ("a: {integers: [0, 10]}", "maximize: (1 - exp(-a))/a", "a <= 10 + t", 1),
        ("a: [-5, 10]", "minimize: 'if(a == 0, 9, 4/a) + a'", "a <= 10 + t, a >= 0", 4),
    ],
)
@pytest.mark.slow
def test_variables_that_can_reach_a_pole(variables, objective, constraints, truth):
    text = f"variables: {{{variables}}}, region: {{t: [0.1, 0.5]}}, {objective}, subject_to: [{constraints}]"
    assert_holds(solved("semi-infinite", text).value, truth)


@pytest.mark.parametrize("objective", ["log(a)", "a + 0.001*log(a)"])
def test_a_logarithm_falls_without_bound_at_the_edge_of_its_domain(objective):
    text = f"variables: {{a: [-inf, inf]}}, region: {{t: [0, 1]}}, minimize: {objective}, subject_to: [a <= 1 + t]"
    assert gmx.solve(spec_of("semi-infinite", text)).status == "unbounded"
