"""Programs in the units of their field, with poles on their regions and with abs in their constraints."""

import math

import pytest
from scipy.special import lambertw
from support import assert_holds, solved, spec_of

import gmx

KIND = "semi-infinite"
LADDER = (2 ** (2 / 3) + 3 ** (2 / 3)) ** 1.5


@pytest.mark.parametrize("length", ["[0, 100]", "[1.5, 100]", "[0, inf]"])
@pytest.mark.parametrize(
    ("end", "ceiling", "truth"),
    [
        (10, "t + 1/t", 2),
        ("pi/2", "2/sin(t) + 3/cos(t)", LADDER),
        (10, "(t^2 + pi^2)^3/t^2/100", 0.0675 * math.pi**4),
        (1, "2/t", 2),
        (400, "5*exp(t)", 5),
    ],
)
def test_a_linear_constraint_that_is_vast_where_it_is_slack(length, end, ceiling, truth):
    text = f"variables: {{L: {length}}}, region: {{t: [0, {end}]}}, maximize: L, subject_to: [L <= {ceiling}]"
    assert_holds(solved(KIND, text).value, truth)


@pytest.mark.parametrize(
    ("variables", "region", "relation", "truth"),
    [
        ("[1e10, 1e16]", "[0, 1]", "sqrt(a) >= 5e6*(1 + t)", 1e14),
        ("[1e14, 1e19]", "[0, 1]", "log10(a) >= 15 + t", 1e16),
        ("[0, inf]", "[0, 1]", "log10(a) >= 15 + t", 1e16),
        ("[0, inf]", "[1e-12, 1e-9]", "exp(-a*t) <= 0.01", 1e12 * math.log(100)),
        ("[0, inf]", "[0, 6]", "1e5*(1 + t)/a <= 165e6", 7 / 1650),
        ("[1, inf]", "[0, 6000]", "15*t*(6000 - t) <= 165*a^3", (9e6 / 11) ** (1 / 3)),
        ("[0, 1]", "[0, 6]", "15000*t*(6 - t)/a^3 <= 165e6", (9e-3 / 11) ** (1 / 3)),
        ("[0, inf]", "[0, 1]", "a^2 >= (1e-6*(1 + t))^2", 2e-6),
        ("[0, 1]", "{integers: [1000000, 2000000]}", "1 - (1 - a)^t >= 1e-9", -math.log1p(-1e-9) / 1e6),
    ],
)
def test_the_least_size_that_will_do(variables, region, relation, truth):
    text = f"variables: {{a: {variables}}}, region: {{t: {region}}}, minimize: a, subject_to: [{relation}]"
    assert_holds(solved(KIND, text).value, truth)


def test_a_fit_does_not_depend_on_its_units():
    text = "variables: {a: H, k: H, z: H}, region: {x: [0, T]}, minimize: z, "
    text += "subject_to: [abs(a*exp(-k*x) - T/(T + x)) <= z]"
    plain, seconds = (solved(KIND, text.replace("H", "[0, inf]").replace("T", span)).value for span in ("1", "3e8"))
    assert_holds(seconds, plain.upper, known_to=3e-8)


def test_a_peak_is_fitted_far_from_the_origin():
    text = "variables: {a: H, b: H, c: H, z: H}, region: {x: [0, 200]}, minimize: z, "
    text += "subject_to: [abs(a*exp(-((x - b)/c)^2) - 2*exp(-((x - 100)/20)^2)) + 1 <= z]"
    assert_holds(solved(KIND, text.replace("H", "[0, inf]")).value, 1)


@pytest.mark.parametrize("error", ["abs(U)", "max(U, -(U))", "-min(U, -(U))", "abs((U)*(2 + t))/(2 + t)"])
def test_an_absolute_error_is_bounded_by_duality(error):
    relation = error.replace("U", "a + b*t + c*t^2 + d*t^3 - t^4") + " <= z"
    variables = ", ".join(f"{name}: [-inf, inf]" for name in "abcdz")
    text = f"variables: {{{variables}}}, region: {{t: [-1, 1]}}, minimize: z, subject_to: ['{relation}']"
    result = solved(KIND, text, prove=True)
    assert_holds(result.value, 1 / 8)
    assert result.guarantee == "proved"


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("approximation", "region: {x: [0, 2]}, function: tan(x), basis: {total_degree: 3}"),
        ("approximation", "region: {x: [0, pi/2]}, function: tan(x), basis: {total_degree: 3}"),
        ("approximation", "region: {x: [0, 90]}, function: 1/cos(x*pi/180), basis: {total_degree: 3}"),
        ("optimal-design", "region: {x: [0, pi/2]}, model: {terms: [1, tan(x)]}, criterion: D"),
    ],
)
def test_a_pole_between_two_doubles_is_reported(kind, text):
    with pytest.raises(gmx.SpecError, match="infinite at x = (1.5708|90)"):
        gmx.solve(spec_of(kind, text))


@pytest.mark.parametrize(
    ("function", "term", "ratio"), [("exp(x) - 1", "x", math.e - 1), ("x - sin(x)", "x^3", 1 / 6 / (1 - math.sin(1)))]
)
def test_a_relative_error_where_the_function_cancels(function, term, ratio):
    text = f"region: {{x: [0, 1]}}, function: {function}, basis: {{terms: [{term}]}}, error: relative"
    assert_holds(solved("approximation", text).value, (ratio - 1) / (ratio + 1))


def test_a_frequency_is_found_among_many_valleys():
    text = "variables: {a: [0, 5], w: [0, 400], p: [-4, 4], z: [0, inf]}, region: {t: [0, 0.2]}, minimize: z, "
    assert_holds(solved(KIND, text + "subject_to: [abs(a*sin(w*t + p) - 2*sin(314*t + 1)) + 1 <= z]").value, 1)


@pytest.mark.slow
def test_a_growth_curve_far_from_its_origin():
    text = "variables: {a: H, b: H, z: H}, region: {t: [T, T + 20]}, minimize: z, "
    text = (text + "subject_to: [abs(a*exp(b*t) - 1 - (t - T)/10) <= z]").replace("H", "[0, inf]")
    near, far = (solved(KIND, text.replace("T", origin)).value for origin in ("0", "300"))
    assert_holds(far, near.upper, known_to=2e-7)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (
            "variables: {b: [0, 1]}, region: {t: [0, inf]}, maximize: b, "
            "subject_to: [1000*exp(-b*t) >= (1 + t)*exp(-t)]",
            1 + lambertw(-1 / (1000 * math.e)).real,
        ),
        (
            "variables: {n: [0, inf]}, region: {p: [1e-12, 1]}, minimize: n, subject_to: [1 - (1 - p)^n >= 0.95]",
            math.log(0.05) / math.log1p(-1e-12),
        ),
        (
            "variables: {k: [0, 10]}, region: {t: [0, 1000]}, minimize: k, subject_to: [exp(t) <= 2*exp(k*t)]",
            1 - math.log(2) / 1000,
        ),
        ("variables: {k: [2, 10]}, region: {t: [0, 1000]}, minimize: k, subject_to: [exp(t) - 5 <= exp(k*t)]", 2),
        ("variables: {a: [-9, 9], b: [-9, 9]}, minimize: a + b, subject_to: [abs(a - 1.3) + abs(b - 0.7) == 0]", 2),
        ("variables: {a: [0, inf]}, region: {n: [1, inf]}, minimize: a, subject_to: [a >= (1 + 1/n)^n]", math.e),
        (
            "variables: {a: [-9, 9], b: [-9, 9]}, region: {t: [0, 1]}, minimize: a + b, "
            "subject_to: [abs(a + b*t - 2 - 3*t) == 0]",
            5,
        ),
    ],
)
def test_a_constraint_that_doubles_misread_as_it_is_written(text, truth):
    assert_holds(solved(KIND, text).value, truth)


@pytest.mark.parametrize(("relation", "is_unbounded"), [("2*a - 2*b == 1", False), ("2*a - 3*b == 1", True)])
def test_a_whole_program_is_unbounded_only_with_a_whole_point(relation, is_unbounded):
    text = f"variables: {{a: W, b: W}}, maximize: a, subject_to: [{relation}], solver: {{time_limit: 2}}"
    result = gmx.solve(spec_of(KIND, text.replace("W", "{integers: [0, inf]}")))
    assert (result.status == "unbounded") == is_unbounded and result.status != "solved"


def test_a_weight_may_cancel_a_pole():
    text = "region: {x: [0, pi/2]}, function: tan(x), basis: {total_degree: 5}, error: {weight: %s}"
    assert_holds(solved("approximation", text % "cos(x)").value, 1)
    with pytest.raises(gmx.SpecError, match="infinite at x = 1.5708"):
        gmx.solve(spec_of("approximation", text % "1 + x"))


@pytest.mark.parametrize("end", ["1e3", "1e6", "1e9"])
def test_a_range_may_be_far_wider_than_the_conditions_need(end):
    text = f"theta: {{x: [0, {end}], y: [0, {end}]}}, moments: {{E(x + y): 215, E(x*y): 9000}}, sense: min, "
    assert_holds(solved("moment-bound", text + "bound: 'E(max(x + y - 200, 0)^3)'").min, 15**3)
