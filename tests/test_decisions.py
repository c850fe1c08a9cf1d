import math

import numpy as np
import pytest
from support import assert_holds, solved, spec_of

import gmx

TEN = ", ".join(f"d{i}: [0, 1]" for i in range(10))
SQUARED_ERROR = " + ".join(f"binom_pmf({i}, 9, p) * (d{i} - p)^2" for i in range(10))
PLANE = "theta: {x: [0, inf], y: [0, inf]}, moments: {E(x): 10, E(y): 20, Var(x): 4, Var(y): 25, 'Cov(x, y)': 3}"
BALL = "theta: {x: [-1, 1], y: [-1, 1], z: [-1, 1]}, where: [x^2 + y^2 + z^2 <= 1, x >= 0.5]"


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (f"theta: {{p: [0, 1]}}, rule: {{{TEN}}}, risk: '{SQUARED_ERROR}'", 1 / 64),
        (f"{PLANE}, rule: {{q: [0, 100]}}, risk: 'q - 3*min(q, x + y)'", math.sqrt(70) - 60),
        (f"{BALL}, rule: {{a: [-2, 2], b: [-2, 2], c: [-2, 2]}}, risk: (a-x)^2 + (b-y)^2 + (c-z)^2", 0.75),
        (
            "theta: {p: [0, 1]}, rule: {n: {integers: [1, 60]}, a: [-1, 1], b: [-1, 2]}, "
            "risk: b^2*p*(1-p)/n + (a + (b-1)*p)^2 + 0.0005*n",
            min(1 / (4 * (1 + math.sqrt(n)) ** 2) + 0.0005 * n for n in range(1, 61)),
        ),
        ("theta: {t: [-inf, inf]}, moments: {E(t): 0, Var(t): 1}, rule: {d: [-inf, inf]}, risk: abs(d - t)", 1),
        ("theta: {t: [0, 1]}, rule: {d: [0, 1]}, risk: -t*log(d) - (1-t)*log(1-d)", math.log(2)),
        ("theta: {t: [0, 1]}, rule: {q: [0, 10]}, risk: 2 + t - exp(-((q - 7.123)/1e-4)^2) - 1e-3*(q < 1)", 2),
        ("theta: {t: [0, 1]}, rule: {q: [0, 1]}, risk: (q - t)^2, given: {q: 0.2}", 0.64),
        ("theta: {m: [-inf, inf]}, rule: {a: [0, 2], b: [-1, 1]}, risk: a^2 + (a*m + b - m)^2", 1),
        ("theta: {m: [-inf, inf]}, rule: {a: [0, 1], b: [0, 1]}, risk: a^2 + 4*b^2 + ((a + b - 1)*m)^2", 0.8),
    ],
    ids=[
        "ten-variables",
        "plane",
        "cut-ball",
        "mixed-integer",
        "kink",
        "poles",
        "narrow-valley",
        "given",
        "finite-at-a-point",
        "finite-on-a-line",
    ],
)
def test_closed_forms(text, truth):
    assert_holds(solved("decision", text).value, truth)


@pytest.mark.parametrize(
    "text",
    [
        "theta: {t: [0, 1]}, rule: {q: [0, inf]}, risk: t - q",
        "theta: {t: [0, inf]}, moments: {E(t): 1}, rule: {q: [0, 5]}, risk: (q - t)^2",
    ],
)
def test_unbounded(text):
    assert gmx.solve(spec_of("decision", text)).status == "unbounded"


@pytest.mark.parametrize(
    ("range_of_a", "guess"),
    [("[0, inf]", "a/1e14"), ("[0, inf]", "a*1e20"), ("[1e10, 1e16]", "a/1e14"), ("[1, inf]", "log10(a)/7")],
)
def test_a_rule_in_extreme_units(range_of_a, guess):
    text = f"theta: {{t: [1, 3]}}, rule: {{a: {range_of_a}, b: [0, inf]}}, risk: ({guess} - t)^2 + (b - t)^2"
    assert_holds(solved("decision", text).value, 2)


def test_a_rule_beyond_the_searchs_reach_is_not_called_solved():
    text = "theta: {t: [1, 3]}, rule: {a: [1, inf], b: [0, inf]}, risk: (log10(a)/15 - 2)^2 + 2*(b - t)^2"
    result = gmx.solve(spec_of("decision", text))
    assert result.status == "stalled" and 2 in result.value and "larger units" in result.message


def test_gains_over_another_rule():
    """The gain of 1/2 over 0 is t - 1/4."""
    text = "theta: {t: [0, 1]}, moments: {E(t): [0.3, 0.6]}, rule: {q: [0, 1]}, risk: (q - t)^2"
    gain = solved("decision", text + ", given: {q: 0.5}, compare: {q: 0}").gain
    assert_holds(gain["min"], 0.05)
    assert_holds(gain["max"], 0.35)


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("theta: {x: {integers: [0, 100]}}, moments: {E(x): 40, SD(x): 15}, risk: -q*(x >= q)", 23),
        ("theta: {x: [0, inf]}, moments: {E(x): 100, SD(x): 30}, risk: '2*q + 40*ceil(q/50) - 5*min(q, x)'", 100),
    ],
)
def test_a_rule_at_a_jump_lies_exactly_on_it(text, place):
    result = solved("decision", text + ", rule: {q: [0, 100]}", prove=True)
    assert (result.solution["rule"], result.guarantee) == ({"q": place}, "proved")


def test_a_valley_at_the_edge_of_a_plateau_in_a_function():
    def risk(d, t):
        return np.maximum(np.minimum(1, 1 - 200 * (d - 3.01)), 200 * (d - 3.01)) + 0 * t

    result = gmx.solve({"problem": "decision", "theta": {"t": [0, 1]}, "rule": {"d": [0, 10]}, "risk": risk})
    assert_holds(result.value, 0.5)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (
            "theta: {x: [0, 10000]}, moments: {E(x): 200}, rule: {q: [0, 10000]}, "
            "risk: 'q*if(q >= 1000, 4.5, 5) + 20000*(x > q)'",
            4500 + 20000 * 200 / 1000,
        ),
        (
            "theta: {x: [200, 400]}, moments: {E(x): 300}, rule: {a: [0, 400], b: [0, 400], c: [0, 400]}, risk: '"
            "300*(a > 0) + 280*(b > 0) + 250*(c > 0) + 0.01*a^2 + 0.012*b^2 + 0.015*c^2 + 9*max(0, x - a - b - c)'",
            580 + 400**2 / (1 / 0.01 + 1 / 0.012),
        ),
    ],
)
def test_the_best_rule_lies_on_a_price_break_or_avoids_a_fixed_charge(text, truth):
    assert_holds(solved("decision", text).value, truth)


@pytest.mark.parametrize(
    ("rule", "extra", "truth"),
    [
        ("a: [0, 600], b: [0, 600]", "40*(a != b)", 760),
        ("a: [0, 600], b: [0, 600]", "-400*(a + b == 500)", 537.5),
        ("a: {integers: [0, 6000]}, b: {integers: [0, 5000]}", "if(a == 2*b, 0, 100)", 735.756 + 3),
    ],
)
def test_a_saving_on_an_exact_line(rule, extra, truth):
    risk = f"2*a + 0.004*b^2 + b + 6*max(x - a - b, 0) + {extra}"
    text = f"theta: {{x: [100, 400]}}, moments: {{E(x): 250}}, rule: {{{rule}}}, risk: '{risk}'"
    assert_holds(solved("decision", text).value, truth, known_to=1e-10)


def test_the_retention_below_a_capped_layer():
    """The worst prior has one atom at the layer's top, and one below its start."""
    text = "theta: {x: [0, inf]}, moments: {E(x): 7.5, SD(x): 3.75}, rule: {a: [10, 30]}, "
    a = np.linspace(15, 17, 200_001)
    truth = (0.1 * a + 10 / (1 + ((a - 2.5) / 3.75) ** 2)).min()
    assert_holds(solved("decision", text + "risk: '0.1*a + 2*min(max(x - a, 0), 5)'").value, truth, known_to=1e-10)


def test_a_valley_between_two_whole_values():
    text = "theta: {x: [0, 40]}, moments: {P(x <= 7.5): [0.5, 0.6], P(x <= 15): [0.9, 1], E(x): [0, 9]}, "
    text += "risk: 2*(a*(1 + b/10) - x)^2/(1 + x) + b, rule: {a: {integers: [0, %s]}, b: [0, inf]}"
    assert_holds(solved("decision", text % "inf").value, solved("decision", text % 20).value.upper, known_to=2e-5)


def test_a_long_narrow_valley_from_a_large_mean():
    text = "theta: {x: [-inf, inf]}, moments: {E(x): 1e6, SD(x): 10}, rule: {a: [-inf, inf], b: [-inf, inf]}, "
    assert_holds(solved("decision", text + "risk: (a + (b - 1)*x)^2 + 400*b^2").value, 80)


def test_a_plan_written_as_a_decision_agrees_with_the_sampling_model():
    known = "moments: {E(p): 0.01, Var(p): [0, 1e-5]}"
    risk = "binom_cdf(c, 950, p)*max(p - 0.01, 0) + (1 - binom_cdf(c, 950, p))*max(0.01 - p, 0)"
    result = solved("decision", f"theta: {{p: [0, 1]}}, {known}, rule: {{c: {{integers: [0, 950]}}}}, risk: '{risk}'")
    plan = solved(
        "sampling-plan", f"{known}, risk: {{model: binomial, break_even: 0.01, item_cost: 0}}, rule: {{n: 950}}"
    )
    assert_holds(result.value, plan.value.upper, known_to=1e-6 * plan.value.upper)


def test_a_moving_jump_in_a_function():
    """By Cantelli's inequality."""
    spec = spec_of("decision", "theta: {v: [0, 100]}, moments: {E(v): 10, SD(v): 3}, rule: {p: [0, 30]}")
    p = np.linspace(5, 6, 100_001)
    truth = -(p * (10 - p) ** 2 / (9 + (10 - p) ** 2)).max()
    assert_holds(gmx.solve(spec | {"risk": lambda p, v: -p * (v >= p)}).value, truth, known_to=1e-9)


@pytest.mark.slow
def test_a_moving_jump_in_two_unknowns():
    """The sum has a deviation of 5, so Cantelli's inequality applies to it."""
    text = "theta: {x: [-inf, inf], y: [-inf, inf]}, rule: {q: [0, 100]}, risk: q/50 + (x + y > q), "
    text += "moments: {E(x): 4, SD(x): 3, E(y): 6, SD(y): 4, 'Cov(x, y)': 0}"
    q = np.linspace(10, 40, 300_001)
    assert_holds(solved("decision", text).value, (q / 50 + 25 / (25 + (q - 10) ** 2)).min(), known_to=1e-9)


def test_a_moving_jump_whose_best_rule_is_at_the_end_of_its_range():
    """By Markov's inequality the worst case is q + 3.6e8 * 2.1e5 / (q - 9e4), which is still falling there."""
    text = "theta: {x: [9e4, inf]}, moments: {E(x): 3e5}, rule: {q: [0, 7.3e6]}, risk: 'q + if(x > q, 3.6e8, 0)'"
    assert_holds(solved("decision", text).value, 7.3e6 + 3.6e8 * 2.1e5 / (7.3e6 - 9e4))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {x: [0, 10]}, moments: {E(x): 22/3, SD(x): 0}, risk: -p*(x >= p)", -22 / 3),
        ("theta: {x: [0, 1]}, moments: {E(x): 0.5}, risk: 'p/2 + if(x >= p, 1/x, 0)'", 0.5),
    ],
)
def test_a_moving_jump_with_one_unknown_value_or_a_pole(text, truth):
    assert_holds(solved("decision", text + ", rule: {p: [0, 10]}").value, truth)


def test_a_function_that_cannot_see_a_difference_far_out_is_not_called_solved():
    text = "theta: {x: [0, inf], y: [0, inf]}, moments: {E(y - x): 100, SD(y - x): 30}, rule: {q: [0, 400]}"
    result = gmx.solve(spec_of("decision", text) | {"risk": lambda q, x, y: (y - x - q) ** 2})
    assert 900 in result.value


@pytest.mark.parametrize(
    ("theta", "rule", "risk", "truth"),
    [
        ("[0, 5]", "a: [0, 2], b: [-1, 2]", "(a^2*x + (a*x + b - x)^2)/x", 5 / 6),
        ("[0, 1]", "a: [0, 1]", "(10*a^2*x*(1 - x) + (10*a*x - x)^2)/(x*(1 - x))", 0.1),
        ("[0, 1]", "a: [0, 2], b: [-1, 1]", "(a^2*x*(1 - x)/10 + (a*x + b - x)^2)/(x*(1 - x))", 0.1),
        ("[-inf, inf]", "a: [0, 2]", "a^2 + (a - 1)^2*x^2", 1),
        ("[0, inf]", "a: [0, 2]", "(a^2*x + (a*x - x)^2)/x", 1),
    ],
)
def test_a_risk_that_is_finite_only_for_unbiased_rules(theta, rule, risk, truth):
    assert_holds(solved("decision", f"theta: {{x: {theta}}}, rule: {{{rule}}}, risk: {risk}").value, truth)


@pytest.mark.parametrize(
    ("theta", "risk"),
    [("[0, 1]", "p*log(p/a) + (1 - p)*log((1 - p)/(1 - a))"), ("{values: [0, 1]}", "-p*log(a) - (1 - p)*log(1 - a)")],
)
def test_a_logarithmic_loss_whose_ends_have_no_value(theta, risk):
    assert_holds(solved("decision", f"theta: {{p: {theta}}}, rule: {{a: [0, 1]}}, risk: {risk}").value, math.log(2))


@pytest.mark.slow
def test_poles_at_listed_values_that_one_rule_escapes():
    risk = "(3*a^2*p*(1 - p) + (3*a*p + b - p)^2)/(p*(1 - p))"
    text = f"theta: {{p: {{values: [0, 0.5, 1]}}}}, rule: {{a: [0, 1], b: [0, 1]}}, risk: {risk}"
    assert 1 / 3 - 1e-6 < gmx.solve(spec_of("decision", text)).value.lower <= 1 / 3


@pytest.mark.slow
def test_a_finite_risk_at_a_rule_that_no_decimal_gives_is_not_called_unbounded():
    text = "theta: {m: [-inf, inf]}, rule: {a: [0, 0.7], b: [-1, 2]}, risk: pi*a^2 + ((pi*a - 1)*m + b)^2"
    result = gmx.solve(spec_of("decision", text))
    assert result.status == "stalled" and 1 / math.pi - 1e-6 < result.value.lower <= 1 / math.pi
