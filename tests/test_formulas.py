import math
from fractions import Fraction

import mpmath
import pytest
from support import assert_holds, solved

import gmx


def value_of(formula, x="1/2", **more):
    """With all mass at one point, the bound is the formula's value there."""
    spec = {"problem": "moment-bound", "theta": {"x": x}, "bound": f"E({formula})", "sense": "max", **more}
    return gmx.solve(spec).max


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("-x^2", -0.25),
        ("2^-x", 2**-0.5),
        ("2^3^2 * x", 256),
        ("x**2 + x²", 0.5),
        ("3 × x − 1", 0.5),
        ("1 - x - x", 0),
        ("1 / x / 4", 0.5),
        ("0 < x <= 1", 1),
        ("0 < x < 1/2", 0),
        ("x ≤ 1 and not x > 3 or x == 7", 1),
        ("5% + x", 0.55),
        ("pi * e * x", math.pi * math.e / 2),
        ("if(x > 1, log(x - 1), 7)", 7),
        ("sum(i * x^i, i, 1, 3)", 0.5 + 0.5 + 0.375),
        ("ln(x) + log10(x) + log1p(x) + expm1(x)", math.log(0.75) + math.log10(0.5) + math.expm1(0.5)),
        ("sign(-x) * floor(5*x) * ceil(x) * abs(x - 1)", -1),
        ("min(x, 2, -3) + max(x, 0.1)", -2.5),
        ("sin(x) + cos(x) + tan(x)", math.sin(0.5) + math.cos(0.5) + math.tan(0.5)),
        ("asin(x) + acos(x) + atan(x)", math.pi / 2 + math.atan(0.5)),
        ("sinh(x) + cosh(x) + tanh(x)", math.exp(0.5) + math.tanh(0.5)),
        ("erf(x) + gamma(x)", math.erf(0.5) + math.sqrt(math.pi)),
        ("choose(10, 6*x)", 120),
        ("logistic(x)", 1 / (1 + math.exp(-0.5))),
        ("norm_pdf(x) + norm_cdf(x)", float(mpmath.npdf(0.5) + mpmath.ncdf(0.5))),
        ("norm_ppf(x / 20)", -1.959963984540054),
        ("binom_pmf(1, 4, x) + binom_cdf(1, 4, x)", 9 / 16),
        ("poisson_pmf(2, x) + poisson_cdf(1, x)", math.exp(-0.5) * 1.625),
        ("(1 - binom_cdf(40, 41, x)) + 1e-12 * (1 - poisson_cdf(0, x))", 2**-41 - 1e-12 * math.expm1(-0.5)),
        ("chebyshev(5, x)", 0.5),
    ],
)
def test_language(formula, truth):
    assert_holds(value_of(formula), truth, known_to=1e-15)


def test_a_name_shadows_a_constant_and_greek_equals_its_spelling():
    assert_holds(value_of("e * λ + lambda", let={"e": 10, "lambda": "2 * x"}), 11)


def test_decimals_keep_all_their_digits():
    assert value_of("x", "0.1234567890123456789012345678901").exact == Fraction("0.1234567890123456789012345678901")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("__import__('os')", "__import__"),
        ("x.real", "."),
        ("sqrt(x", ")"),
        ("sqr(x)", "sqrt"),
        ("exp(x, 2)", "exp"),
        ("2x", "*"),
        ("y + 1", "'y'"),
        ("log(x - 1)", "undefined"),
    ],
)
def test_a_bad_formula_is_explained(formula, words):
    with pytest.raises(gmx.SpecError) as refusal:
        value_of(formula)
    assert words in refusal.value.message


def test_lets_may_not_go_round_in_a_circle():
    with pytest.raises(gmx.SpecError, match="itself"):
        value_of("a", let={"a": "b + 1", "b": "a"})


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("moment-bound", "theta: {x: [-1, 1]}, bound: E(sqrt(x))"),
        ("moment-bound", "theta: {x: [-1, 1]}, moments: {E(log(x)): -1}"),
        ("decision", "theta: {x: [-1, 1]}, rule: {a: [0, 1]}, risk: a * sqrt(x)"),
        ("approximation", "region: {x: [-1, 1]}, function: sqrt(x), basis: {total_degree: 2}"),
        ("optimal-design", "region: {x: [-1, 1]}, model: {terms: [1, sqrt(x)]}, criterion: D"),
        ("semi-infinite", "region: {x: [-1, 1]}, variables: {a: [0, 9]}, minimize: a, subject_to: [a >= sqrt(x)]"),
    ],
)
def test_an_undefined_formula_is_reported_with_the_point(kind, text):
    with pytest.raises(gmx.SpecError, match="undefined at .*x = -"):
        solved(kind, text)


@pytest.mark.parametrize(
    "spike",
    [
        "exp(-1e14 * (x^2 - 1.4*x + 0.49))",
        "exp(1e12 * (cos(x - 0.7) - 1))",
        "(x * exp(1 - x/0.7) / 0.7)^1e12",
        "1e-12 / (1e-12 + x^2 - 1.4*x + 0.49)",
    ],
)
def test_cancellation_neither_lifts_a_peak_nor_makes_it_a_pole(spike):
    result = solved(
        "moment-bound", f"theta: {{x: [0, 1]}}, moments: {{E(x): 0.5}}, sense: max, bound: E(x^2/4 + {spike})"
    )
    assert_holds(result.max, (1 + 0.49 / 4) * 5 / 7, known_to=1e-11)


SQUARE = "((x + 1e7)^2 - 1e14 - 2e7*x)"


@pytest.mark.parametrize(
    ("kind", "text", "truth"),
    [
        ("approximation", f"region: {{x: [0, 1]}}, function: {SQUARE}, basis: {{total_degree: 1}}", 1 / 8),
        ("decision", f"theta: {{x: [0, 1]}}, rule: {{a: [0, 1]}}, risk: {SQUARE} - 2*a*x + a^2", 1 / 4),
        ("optimal-design", f"region: {{x: [-1, 1]}}, model: {{terms: [1, x, {SQUARE}]}}, criterion: D", math.log(6.75)),
        (
            "semi-infinite",
            "region: {x: [0, 1]}, variables: {a: [-9, 9], b: [-9, 9]}, minimize: a + b/2, "
            f"subject_to: [a + b*x >= -{SQUARE}]",
            -1 / 4,
        ),
    ],
)
def test_a_formula_that_cancels_in_doubles_is_still_solved_right(kind, text, truth):
    assert_holds(solved(kind, text).value, truth, 2e-6)


def test_a_removable_singularity_takes_its_limit():
    result = solved("moment-bound", "theta: {x: [-1, 1]}, bound: E((1 - cos(x)) / x^2)")
    assert_holds(result.max, 0.5)
    assert_holds(result.min, 1 - math.cos(1))


@pytest.mark.parametrize("formula", ["poisson_cdf(2, x - 3)", "binom_cdf(100, 4000, x)"])
def test_a_distribution_function_outside_its_domain_is_refused(formula):
    with pytest.raises(gmx.SpecError, match="is undefined at x"):
        gmx.solve({"problem": "moment-bound", "theta": {"x": [0, 5]}, "bound": f"E({formula})"})
