"""Formulas whose parts leave the range of doubles, or cancel far out, although their values do not."""

import math

import mpmath
import numpy as np
import pytest
from support import assert_holds, solved, spec_of

import gmx
from gmx.formula.numeric import Program
from gmx.formula.parse import Scope, parse

STANDARD = "theta: {x: [-inf, inf]}, moments: {E(x): 0, Var(x): 1}"
SOFTPLUS = math.log(2 * math.cosh(0.5))
IN_MPMATH = vars(mpmath) | {"logistic": mpmath.sigmoid, "norm_cdf": mpmath.ncdf, "abs": abs, "max": max, "min": min}


@pytest.mark.parametrize(
    "formula",
    [
        "log(1 + exp(x))",
        "log1p(exp(x)) + log(logistic(x))",
        "log(cosh(x)) - log(abs(sinh(x/2)))",
        "log(norm_cdf(x))",
        "log(gamma(1 + abs(x)))",
        "log(abs(expm1(x)))",
        "x*exp(x)/(1 + exp(x))",
        "exp(x)/(3 + x^2*exp(x))",
        "sqrt(exp(2*x) + 1)/(exp(x) + 2)",
        "(1 + x^400)^(1/400)",
        "log(max(2^x, 3^x) + min(exp(x), exp(-x)))",
        "(exp(x) >= 2^x) + exp(x)*exp(-x)",
    ],
)
def test_values_against_high_precision(formula):
    rng = np.random.default_rng(0)
    points = np.append(rng.choice([-1, 1], 60) * 10 ** rng.uniform(-1, 5, 60), [-745.0, -709.5, 705.0, 709.9])
    with mpmath.workdps(50):
        truth = [float(eval(formula.replace("^", "**"), IN_MPMATH | {"x": mpmath.mpf(x)})) for x in points]
    found = Program([parse(formula, Scope({"x": (-math.inf, math.inf)}))], ["x"])(points[:, None])
    assert found == pytest.approx(truth, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    ("formula", "least", "greatest"),
    [
        ("log(1 + exp(x))", math.log(2), SOFTPLUS),
        ("log(1 - 1/(1 + exp(-x)))", -SOFTPLUS, -math.log(2)),
        ("1 + log(cosh(x))", 1, 1 + math.log(math.cosh(1))),
        ("log(norm_pdf(x))", *[-(1 + math.log(2 * math.pi)) / 2] * 2),
        ("(x - 1)^2/(1 + abs((x - 0.5) - (x - 3)))", 4 / 7, 4 / 7),
    ],
)
def test_moment_bounds(formula, least, greatest):
    result = solved("moment-bound", f"{STANDARD}, bound: E({formula})")
    assert_holds(result.min, least)
    assert_holds(result.max, greatest)


@pytest.mark.parametrize(
    ("ends", "formula", "least", "greatest"),
    [
        ("[0, inf]", "1 + x - log(cosh(x))", 1, 1 + math.log(2)),
        ("[0, 1e16]", "1 + log(1 + exp(x)) - x", 1, 1 + math.log(2)),
        ("[-300, 0]", "log(1 + exp(x))/exp(x)", math.log(2), 1),
        ("[0, 1]", "1 + x^0.03*log(x)", 1 - 1 / (0.03 * math.e), 1),
    ],
)
def test_ranges_of_formulas_that_cancel(ends, formula, least, greatest):
    result = solved("moment-bound", f"theta: {{x: {ends}}}, bound: E({formula})")
    assert_holds(result.min, least)
    assert_holds(result.max, greatest)


@pytest.mark.parametrize("mean", ["x^h/(c^h + x^h)", "1 - 1/(1 + (c/x)^h)"])
@pytest.mark.slow
def test_a_mean_that_saturates_adds_no_information(mean):
    text = f"region: {{x: [0, 1e6]}}, theta: {{h: 10, c: 2}}, model: {{mean: {mean}, family: binomial}}, criterion: D"
    z = 1.5434046384182085  # z tanh(z / 2) = 1
    assert_holds(solved("optimal-design", text).value, -2 * math.log(z / (2 + 2 * math.cosh(z)) / 2))


def test_a_far_tail_does_not_make_a_wide_bracket_solved():
    text = "region: {x: [0, inf]}, function: sqrt(1 + x^2), basis: {terms: [1, x]}"
    result = gmx.solve(spec_of("approximation", text))
    assert result.value.lower <= 0.5 <= result.value.upper
    assert result.status != "solved" or result.value.upper < 0.51


@pytest.mark.parametrize(
    ("kind", "text", "truth"),
    [
        (
            "semi-infinite",
            "variables: {a: [-inf, inf]}, region: {t: [-700, 700]}, minimize: a, "
            "subject_to: ['log(1 + exp(t)) <= max(t, 0) + a']",
            math.log(2),
        ),
        ("decision", f"{STANDARD}, rule: {{d: [-inf, inf]}}, risk: log(cosh(d - x))", math.log(math.cosh(1))),
        (
            "semi-infinite",
            "variables: {a: [-5e3, 5e3]}, region: {t: [0, 1]}, maximize: a, subject_to: [log(1 + exp(a*t)) <= 3e3]",
            3000,
        ),
        (
            "approximation",
            "region: {x: [-1, 1]}, function: log(1 + exp(1000*x)), basis: {total_degree: 1}",
            250 - math.log(2) / 2,
        ),
    ],
)
def test_other_kinds(kind, text, truth):
    assert_holds(solved(kind, text).value, truth)


def test_a_value_beyond_doubles_gets_no_finite_upper_end():
    text = "theta: {x: [-20, 20]}, moments: {E(x): 1.5, Var(x): 2, E(x^4): [0, 100]}, bound: E(exp(50*x)), sense: max"
    result = gmx.solve(spec_of("moment-bound", text))
    assert (result.status, result.max.upper) == ("stalled", math.inf)


def test_cancellation_that_balls_cannot_mend_is_refused():
    with pytest.raises(gmx.SpecError, match="loses its digits to cancellation at x = "):
        gmx.solve(spec_of("moment-bound", f"{STANDARD}, bound: E(log(1 - tanh(x)))"))


def test_a_pole_of_a_wave_is_infinite():
    assert solved("moment-bound", "theta: {x: [0, 1]}, moments: {E(x): 0.5}, bound: E(1/sin(x))").max.lower == math.inf
