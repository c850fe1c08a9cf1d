"""Classical problems as their users write them, with poles, corners and tails left in."""

import math
from itertools import combinations

import pytest
from scipy.stats import norm
from support import assert_holds, solved, spec_of

import gmx
from gmx import clock
from gmx.formula import balls
from gmx.formula.tree import variable
from gmx.solvers.steps import OutOfTime

QUADRANT = "theta: {x: [0, inf], y: [0, inf]}, moments: {E(x): 2, E(y): 3}, "
STANDARD = "theta: {x: [-inf, inf]}, moments: {E(x): 0, Var(x): 1}, "
NORMAL_PLAN = "risk: {model: normal-known-sigma, break_even: 0.03, item_cost: 2e-5}, given: {n: 20, k: 1.9}, "


@pytest.mark.parametrize(
    ("text", "sense", "truth"),
    [
        (QUADRANT + "bound: E(x^2/y)", "min", 4 / 3),
        (QUADRANT + "bound: E(y*log(1 + x/y))", "max", 3 * math.log(5 / 3)),
        (QUADRANT + "bound: E(1/(1/x + 1/y))", "max", 1.2),
        ("theta: {x: [0, 1], y: [1, 2]}, bound: E(sqrt(1 + (y/x)^2)/(1 + y/x))", "min", math.sqrt(0.5)),
        (STANDARD + "bound: E(-log(norm_cdf(x)))", "min", math.log(2)),
        ("theta: {x: [-40, 40]}, moments: {E(x): 0}, bound: E(norm_pdf(x)/(1 - norm_cdf(x)))", "min", 2 * norm.pdf(0)),
        ("theta: {x: [0, 2], y: [0, 3]}, bound: E(sin(x*y)/x)", "max", 3),
    ],
)
def test_jensens_inequality_beside_a_singular_edge(text, sense, truth):
    assert_holds(getattr(solved("moment-bound", f"{text}, sense: {sense}"), sense), truth)


def test_a_corner_that_is_steep_at_every_scale_is_no_pole():
    value = solved("moment-bound", "theta: {x: [0, 1], y: [0, 1]}, bound: E(-x*log(x/(x + y))), sense: min").min
    assert_holds(value, 0, 1e-9)


@pytest.mark.parametrize(
    "text", ["[0, 1000]}, bound: 'E(-if(x > 0, log(x), 0) - x^5)'", "[0, 0.1]}, bound: 'E(if(x > 0, log(-log(x)), 0))'"]
)
def test_a_slow_pole_behind_a_guard_is_one(text):
    assert solved("moment-bound", "sense: max, theta: {x: " + text).max.lower == math.inf


def test_a_cosine_is_not_positive_at_a_right_angle():
    text = "theta: {x: {grid: [0, pi], points: 5}}, moments: {E(x): pi/2}, bound: P(cos(x) > 0), sense: min"
    assert_holds(solved("moment-bound", text).min, 0)


def test_the_union_of_pairwise_independent_events_has_exact_bounds():
    """Those of Dawson and Sankoff, and of Hunter."""
    names = [f"a{index}" for index in range(9)]
    moments = {f"E({a})": "0.1" for a in names} | {f"E({a}*{b})": "0.01" for a, b in combinations(names, 2)}
    spec = {"problem": "moment-bound", "theta": {name: {"integers": [0, 1]} for name in names}, "moments": moments}
    result = gmx.solve(spec | {"bound": f"P({' + '.join(names)} >= 1)"})
    assert (result.guarantee, str(result.min.exact), str(result.max.exact)) == ("exact", "27/50", "41/50")
    assert all(0 <= row["lower"] <= row["upper"] <= 1 for row in result.levels)


def test_the_probit_of_p_is_theta():
    moments = "moments: {E(T): -2, E(T^2): 4.09}"
    own, plain = (solved("sampling-plan", NORMAL_PLAN + moments.replace("T", t)) for t in ("norm_ppf(p)", "theta"))
    assert own.value == plain.value


def test_a_loss_sees_the_perfect_lots_that_a_condition_asks_for():
    risk = "risk: {model: normal-known-sigma, accept_loss: 0, reject_loss: p == 0, sampling_cost: 0}, "
    assert_holds(solved("sampling-plan", risk + "given: {action: reject}, moments: {P(p == 0): 0.3}").value, 0.3)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (  # the least speed that clears an obstacle, from the parabola of safety
            "variables: {v: [1, 100], a: [0, 90]}, region: {t: [10, 20]}, minimize: v, "
            "subject_to: [t*tan(a*pi/180) - 9.81*t^2/(2*v^2*cos(a*pi/180)^2) >= 5]",
            math.sqrt(9.81 * (5 + math.sqrt(425))),
        ),
        (
            "variables: {a: [0, pi/2]}, region: {t: [1, 2]}, maximize: a, subject_to: [1/cos(a) - tan(a) <= t]",
            math.pi / 2,
        ),
        (  # Young
            "variables: {c: [-inf, inf]}, region: {s: [0, inf], t: [0, inf]}, minimize: c, "
            "subject_to: [s*t <= s^3/3 + c*t^1.5]",
            2 / 3,
        ),
        (  # Hoeffding
            "variables: {c: [-inf, inf]}, region: {s: [0, 1], t: [-10, 10]}, minimize: c, "
            "subject_to: [log(1 - s + s*exp(t)) - s*t <= c*t^2]",
            1 / 8,
        ),
    ],
)
def test_the_best_constant(text, truth):
    assert_holds(solved("semi-infinite", text).value, truth)


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(0, 1), (0, 0.02), (0.25, 0.5)])
def test_a_relative_error_at_the_tip_of_a_cone(low, high):
    text = f"region: {{x: [0, 1], y: [0, 1]}}, where: [{low}*x <= y <= {high}*x], function: sqrt(x^2 + y^2), "
    value = solved("approximation", text + "basis: {terms: [x, y]}, error: relative").value
    assert_holds(value, math.tan((math.atan(high) - math.atan(low)) / 4) ** 2)


def test_a_complementary_log_log_design_on_the_whole_line_is_proved():
    text = "region: {x: [-inf, inf]}, model: {mean: 1 - exp(-exp(a + b*x)), family: binomial}, theta: {a: 0, b: 1}"
    result = solved("optimal-design", text + ", criterion: D", prove=True)
    assert result.guarantee == "proved"
    assert result.solution["points"]["x"] == pytest.approx([-1.338, 0.980], abs=2e-3)


def test_ball_arithmetic_heeds_the_time_limit():
    def is_up():
        raise OutOfTime

    program = balls.BallProgram(variable("x") ** 2)
    with clock.timed(is_up), pytest.raises(OutOfTime):
        program.at(["x"], [3])
    assert program.at(["x"], [3]) == 9


def test_a_decision_that_runs_out_of_time_in_its_last_checks_keeps_its_rule(monkeypatch):
    def late(*_):
        raise OutOfTime

    monkeypatch.setattr("gmx.problems.decision.solve._pit", late)
    result = gmx.solve(spec_of("decision", "theta: {x: [0, 1]}, rule: {a: [0, 1]}, risk: (a - x)^2"))
    assert result.status == "limit"
    assert result.solution["rule"]["a"] == pytest.approx(0.5)
