import math
from fractions import Fraction

import numpy as np
import pytest
from support import assert_holds, mean, solved, spec_of

import gmx

KIND, INF = "moment-bound", math.inf
STANDARD = "theta: {x: [-inf, inf]}, moments: {E(x): 0, Var(x): 1}"
PLANE = "theta: {x: [-inf, inf], y: [-inf, inf]}, moments: {E(x): 0, E(y): 0, Var(x): 1, Var(y): 1, 'Cov(x, y)': 0}"
MEAN_ONE = "theta: {x: [0, inf]}, moments: {E(x): 1}"
FUNCTIONS = {
    "E(exp(x))": lambda x: np.exp(x),
    "E(abs(x - 0.3))": lambda x: np.abs(x - 0.3),
    "E(sin(4*x))": lambda x: np.sin(4 * x),
    "P(x >= 0.25)": lambda x: x >= 0.25,
    "P(-0.5 < x < 0.5)": lambda x: np.abs(x) < 0.5,
}


@pytest.mark.parametrize(
    ("text", "least", "greatest"),
    [
        (f"{MEAN_ONE}, bound: E(log(x))", -INF, 0),
        (f"{MEAN_ONE}, bound: E(x^1.001)", 1, INF),
        ("theta: {x: [0, inf]}, moments: {E(exp(x)): 2}, bound: E(exp(1.01*x))", 2**1.01, INF),
        ("theta: {x: [0, inf]}, moments: {like: {gamma: [1, 1], order: 12}}, bound: E(x^13)", 6223392000, INF),
        ("theta: {x: [0, inf]}, moments: {E(x): 1, E(x^2): [1, 2]}, bound: E(exp(x/1e5))", math.exp(1e-5), INF),
        ("theta: {x: [0, 1]}, moments: {E(x): 0.5}, bound: E(1/x)", 2, INF),
        ("theta: {x: [0, 1]}, moments: {E(x): 0.5}, bound: E(1/(x^2 - 0.5)^2)", 4, INF),
        ("theta: {x: [0, inf]}, moments: {E(x): 1, Var(x): 2}, bound: E(sqrt(x))", 3**-0.5, 1),
        ("theta: {x: [-inf, inf]}, moments: {E(x): 0, E(abs(x)): 1}, bound: 'E(max(x - 2, 0))'", 0, 0.5),
        ("theta: {x: [0, inf]}, moments: {E(x): 1, P(x >= 4): 0.25}, bound: E(x^2)", 4, 4),
        (
            "theta: {x: [-inf, inf]}, moments: {E(x): 0, E(x^2): 2, E(x^4): 4}, bound: E(exp(x))",
            *[math.cosh(2**0.5)] * 2,
        ),
        (
            "theta: {x: [0, inf]}, moments: {E(x): 1, P(x >= 4): 0.2499}, bound: E(x^2)",
            0.2499 * 16 + 0.0004**2 / 0.7501,
            INF,
        ),
        (f"{STANDARD}, bound: P(x == 1.5)", 0, 4 / 13),
        (f"{PLANE}, bound: P(x^2 + y^2 >= 9)", 0, 2 / 9),
        (f"{PLANE}, bound: P(x >= 1 and y >= 2)", 0, 1 / 6),
        (
            "theta: {x: [0, inf], y: [0, inf], z: [0, inf]}, moments: {E(x): 1, E(y): 2, E(z): 3}, "
            "bound: P(x+y+z >= 20)",
            0,
            0.3,
        ),
        ("theta: {x: [-inf, inf]}, moments: {E(x): 1e6, Var(x): 1}, bound: E(abs(x - 1e6 - 2))", 2, 5**0.5),
        ("theta: {x: [0, inf]}, moments: {power: [1, 2, 4]}, bound: P(x >= 2)", 0.5, 0.5),
        ("theta: {x: {values: [1, 2, 5]}}, moments: {E(x): [2, 3]}, bound: E(x^2)", 4, 13),
        ("theta: {x: {integers: [0, inf]}}, moments: {E(x): 0.5}, bound: P(x == 0)", 0.5, 1),
        ("theta: {x: [0, 1]}, moments: {E(x): 0.5}, bound: E(exp(-((x - 0.625)/1e-8)^2))", 0, 0.8),
    ],
)
def test_closed_forms(text, least, greatest):
    result = solved(KIND, text)
    for bracket, truth in ((result.min, least), (result.max, greatest)):
        if math.isinf(truth):
            assert bracket.lower == bracket.upper == truth
        else:
            assert_holds(bracket, truth)


@pytest.mark.parametrize("seed", range(20))
def test_a_drawn_distribution_lies_inside_and_the_reported_ones_meet_the_bounds(seed):
    rng = np.random.default_rng(seed)
    points, shares = rng.choice(np.arange(-19, 20), 6, replace=False), rng.integers(1, 9, 6)
    bound, order = list(FUNCTIONS)[seed % len(FUNCTIONS)], int(rng.integers(1, 7))
    powers = [
        sum(int(n) * Fraction(int(x), 20) ** k for x, n in zip(points, shares)) / int(shares.sum())
        for k in range(1, order + 1)
    ]
    result = gmx.solve({"problem": KIND, "theta": {"x": [-1, 1]}, "moments": {"power": powers}, "bound": bound})
    function = FUNCTIONS[bound]
    assert result.status == "solved"
    assert result.min.lower <= np.average(function(points / 20), weights=shares) <= result.max.upper
    for sense, distribution in result.solution.items():
        found = [mean(distribution, lambda x, k=k: x**k) for k in range(order + 1)]
        assert found == pytest.approx([1, *map(float, powers)], abs=1e-9)
        assert mean(distribution, function) == pytest.approx(getattr(result, sense).upper, rel=1.1e-6, abs=1e-11)


@pytest.mark.parametrize("bound", ["E(exp(x))", "P(x <= 2)", "E(exp(x) * (x >= 3))"])
@pytest.mark.parametrize("order", [3, 6])
def test_the_methods_agree_on_an_interval(bound, order):
    text = f"theta: {{x: [0, 5]}}, moments: {{like: {{uniform: [0, 5], order: {order}}}}}, bound: {bound}"
    methods = ["exchange", "dual"] + ["principal"] * ("*" not in bound)
    results = [solved(KIND, f"{text}, solver: {{method: {method}}}") for method in methods]
    assert [result.method for result in results] == methods
    for brackets in ([result.min for result in results], [result.max for result in results]):
        assert max(bracket.lower for bracket in brackets) <= min(bracket.upper for bracket in brackets)


@pytest.mark.parametrize("bound", ["P(x >= 1)", "P(x >= 4)", "P(x == 3)", "E(choose(x, 5))", "E(abs(x - 3))"])
def test_exact_pivots_agree_with_the_exchange(bound):
    text = f"theta: {{x: {{integers: [0, 20]}}}}, moments: {{binomial: [2, 1.9, 1.14, 0.4845]}}, bound: '{bound}'"
    exact, searched = (solved(KIND, f"{text}, solver: {{method: {method}}}") for method in ("dual", "exchange"))
    assert (exact.guarantee, searched.guarantee) == ("exact", "searched")
    assert exact.min.exact in searched.min and exact.max.exact in searched.max


def test_forty_moments_keep_their_digits():
    result = solved(KIND, "theta: {x: [0, 1]}, moments: {like: {uniform: [0, 1], order: 40}}, bound: E(exp(x))")
    truth = sum(Fraction(1, math.factorial(k)) for k in range(1, 90))
    low, high = Fraction(result.min.digits[0]), Fraction(result.max.digits[1])
    assert low < truth < high < low + Fraction(1, 10**60) and result.guarantee == "proved"


@pytest.mark.parametrize(
    ("event", "holds"),
    [("x + 3*y >= 7", lambda x, y: x + 3 * y >= 7), ("x^2 + y^2 >= 7", lambda x, y: x * x + y * y >= 7)],
)
def test_atoms_on_the_edge_of_an_event_count_as_printed(event, holds):
    result = solved(KIND, f"{PLANE}, bound: P({event}), sense: max")
    assert_holds(result.max, mean(result.solution["max"], holds), known_to=1e-9)


def test_a_bound_that_is_only_approached_says_so():
    assert solved(KIND, f"{STANDARD}, bound: P(x > 2)").solution["max"]["attained"] is False
    reached = solved(KIND, f"{STANDARD}, bound: P(x >= 2)").solution
    assert "attained" not in reached["max"] and max(reached["min"]["points"]["x"]) < 1.99


@pytest.mark.parametrize(
    ("axis", "powers", "verdict"),
    [
        ("[0, 1]", "0.5, 0.3", "interior"),
        ("[0, 1]", "0.5, 0.5", "boundary"),
        ("[0, 1]", "0.5, 0.6", "infeasible"),
        ("[0, inf]", "1, 2, 3", "infeasible"),
        ("[0, inf]", "1, 2, 4", "boundary"),
        ("[0, inf]", "1, 2, 4, 9", "infeasible"),
        ("[-inf, inf]", "0, 1, 5, 27", "interior"),
        ("[-inf, inf]", "0, 1, 5, 25", "infeasible"),
        ("{integers: [0, 10]}", "0.5, 0.5", "boundary"),
        ("{integers: [0, inf]}", "0.5, 0.4", "infeasible"),
    ],
)
def test_feasibility(axis, powers, verdict):
    result = gmx.solve(spec_of(KIND, f"theta: {{x: {axis}}}, moments: {{power: [{powers}]}}"))
    assert (result.status if verdict == "infeasible" else result.feasibility) == verdict


def test_the_first_moment_that_fails_is_named_with_its_range():
    message = gmx.solve(spec_of(KIND, "theta: {x: [0, 1]}, moments: {power: [0.5, 0.6, 0.7]}")).message
    assert "E(x^2)" in message and "0.25" in message and "E(x^3)" not in message


def test_rounded_digits_are_suspected():
    powers = [round(1 / k, 4) for k in range(2, 12)]
    message = gmx.solve(spec_of(KIND, f"theta: {{x: [0, 1]}}, moments: {{power: {powers}}}")).message
    assert "Rounded" in message and "interval" in message


def test_power_and_binomial_moments_convert():
    both = solved(KIND, "theta: {x: {integers: [0, 9]}}, moments: {binomial: [2, 2, 4/3]}").moments
    assert both["exact"]["power"] == ["2", "6", "22"]


@pytest.mark.parametrize("formula", ["1/x", "-log(x)", "1/(x - pi)^2"])
def test_a_pole_a_million_deviations_from_the_mean(formula):
    text = f"theta: {{x: [0, inf]}}, moments: {{E(x): 1e6, SD(x): 1}}, bound: E({formula}), sense: max"
    assert solved("moment-bound", text).max.lower == math.inf


def test_mass_beside_a_logarithms_pole_does_not_make_a_linear_bound_infinite():
    """The stop loss is at most the mean of x, plus the stop loss of the part in y alone."""
    moments = "E(x): 0.693517058607, E(log(x)): -1.31543673562, E(y): 491.082870295, SD(y): [0, 23.27]"
    text = f"theta: {{x: [0, inf], y: [0, inf]}}, moments: {{{moments}}}, sense: max"
    value = solved(KIND, text + ", bound: 'E(max(x + 0.0261*y - 41.099, 0))'").max
    assert 0 < value.lower <= value.upper < 0.693518 + 0.0261**2 * 23.27**2 / 4 / 28


@pytest.mark.parametrize(
    ("moments", "bound"),
    [
        ("E(x): 0.0277, E(y): 141", "x^0.65*y^0.86"),
        ("E(x): 0.0405, E(y): 0.00101, SD(x): 0.000612, SD(y): 1.03e-06", "x*y^1.1"),
        ("E(x): 1, E(y): 2, SD(y): 0.001", "x^0.6*y^0.9"),
    ],
)
def test_a_product_that_outgrows_the_moments_only_along_a_curve(moments, bound):
    text = f"theta: {{x: [0, inf], y: [0, inf]}}, moments: {{{moments}}}, bound: E({bound}), sense: max"
    assert solved(KIND, text).max.lower == INF


@pytest.mark.parametrize("spread", ["0.002", "1e-5", "1e-7"])
def test_a_bound_that_levels_off_only_very_far_out_is_finite(spread):
    """A trace of mass at p = 1 can carry the whole mean of the loss."""
    text = f"theta: {{p: [0, 1], loss: [0, inf]}}, moments: {{E(p): 0.01, SD(p): [0, {spread}], E(loss): 10}}"
    assert_holds(solved(KIND, text + ", bound: E(p*loss), sense: max").max, 10)


def test_a_quotient_of_positive_variables_has_no_negative_bound():
    """All of the mean of x can ride on a trace of mass where y is vast."""
    text = "theta: {x: [0, inf], y: [562700, inf]}, moments: {E(x): 0.322, E(y): 2930000, SD(y): 38700}"
    least = solved(KIND, text + ", bound: E(x/y), sense: min").min
    assert least.lower == 0
    assert least.upper < 1e-17


@pytest.mark.parametrize("level", ["107", "1.54", "3e-7", "8e9"])
def test_a_least_shortfall_of_zero_is_approached_from_beside_a_quantile(level):
    text = f"theta: {{x: [0, inf]}}, moments: {{P(x >= {level}): 0.25}}, bound: 'E(max({level} - x, 0))', sense: min"
    found = solved("moment-bound", text).min
    assert found.lower == 0 and found.upper < 1e-12 * float(level)
