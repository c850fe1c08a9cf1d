"""A parameter that makes a formula 0/0, a rule's range that ends on a pole, and best rules that are exact."""

import math

import pytest
from support import assert_holds, solved, spec_of

import gmx
from gmx.formula.numeric import to_float
from gmx.formula.parse import Scope, parse
from gmx.formula.removable import divides_by_zero, with_limits
from gmx.formula.tree import number, substitute

X, EULER = 1.7, 0.5772156649015329
LOG_X = math.log(X)


def at_zero(text):
    formula = parse(text, Scope(dict.fromkeys("xkj", (-math.inf, math.inf))))
    return with_limits(formula, {"k": number(0), "j": number(0)})


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("(x^k - 1)/k", LOG_X),
        ("x^k/k - 1/k", LOG_X),
        ("k^-1*(x^k - 1)", LOG_X),
        ("(x^k - 1 - k*log(x))/k^2", LOG_X**2 / 2),
        ("(1 + k*x)^(-1/k)", math.exp(-X)),
        ("(0.3*x^k + 0.7*2^k)^(1/k)", X**0.3 * 2**0.7),
        ("k/(1 - (1 + k)^-x)", 1 / X),
        ("(1 - exp(-k*x))/(k*x)", 1),
        ("(exp(-(1 + j)*x) - exp(-(1 + k)*x))/(k - j)", X * math.exp(-X)),
        ("x*(gamma(1 - k) - 1)/k", EULER * X),
        ("(max(x - 1, 0.1)^k - 1)/k", math.log(0.7)),
        ("max(1 + k*x, 0)^(-1/k)", math.exp(-X)),
        ("k*(1 + k)^x/((1 + k)^(x + 1) - 1)", 1 / (X + 1)),
        ("((1 + k*x)^(-1/k) - exp(-x))/k", X**2 / 2 * math.exp(-X)),
        ("x*cos(pi/2 - k)/sin(pi + k)", -X),
        ("(sin(k*x) - k*x)/k^3 + if(x > 1, tanh(k*x)/k, 0)", X - X**3 / 6),
    ],
)
def test_the_limit_is_a_formula_in_the_other_variables(text, truth):
    assert to_float(substitute(at_zero(text), {"x": X})) == pytest.approx(truth, rel=1e-14)


@pytest.mark.parametrize(
    "text",
    ["x^k/k", "(x^k - 1)/k^2", "x*k/(k + j)", "x*j/k", "abs(k*x)/k", "sqrt(k*x)/k", "x*(k > 0)/k"]
    + ["sqrt(1 + (x/k)^2)/(1 + x/k)", "(exp(x/k) - 1)/(x/k)", "log(1 + exp(x/k))/(1/k)", "(1 + abs(k)*x)^(1/k)"],
)
def test_a_pole_or_a_limit_that_depends_on_the_way_is_left(text):
    assert divides_by_zero(at_zero(text))


@pytest.mark.parametrize("where", ["let: {g: 1}, theta: {", "let: {a: 0, g: 1 - a}, theta: {", "theta: {g: 1, "])
def test_a_power_utility_becomes_the_logarithm(where):
    text = where + "x: [0.5, 3]}, moments: {E(x): 1}, bound: E((x^(1 - g) - 1)/(1 - g)), sense: min"
    result = solved("moment-bound", text, prove=True)
    assert_holds(result.min, 0.8 * math.log(0.5) + 0.2 * math.log(3), known_to=1e-15)
    assert result.guarantee == "proved"


def test_a_sweep_may_pass_a_rate_of_zero():
    text = "let: {r: 0, n: 10, annuity: (1 - (1 + r)^-n)/r}, theta: {x: [0, 50]}, moments: {E(x): annuity}, "
    spec = gmx.load(spec_of("moment-bound", text + "bound: 'E(sum(x, i, 1, n))', sweep: {let.r: [0, 0.05]}"))
    for point, rate in zip(spec.points(), (0, 0.05), strict=True):
        assert_holds(gmx.solve(point).max, 10 * sum((1 + rate) ** -year for year in range(1, 11)), known_to=1e-13)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("let: {a: 0.3, b: 0.7, r: 0}, bound: E((a*x^r + b*3^r)^(1/r))", 2**0.3 * 3**0.7),
        ("let: {n: 3, r: 0}, bound: 'E(x*(1 - (1 + r)^-n)/r + sum(x/(1 + r)^i, i, 1, n))'", 12),
    ],
)
def test_other_constants_keep_their_values(text, truth):
    assert_holds(solved("moment-bound", "theta: {x: [1, 2]}, sense: max, " + text).max, truth)


def test_a_proof_takes_the_limit_in_a_listed_rule():
    result = solved("decision", "theta: {x: [1, 2]}, rule: {k: {values: [0, 1]}}, risk: (1 + k*x)^(-1/k)")
    assert_holds(result.value, math.exp(-1))
    assert gmx.verify(result, time_limit=2).outcome != "false"


def test_zero_times_a_logarithm_without_a_value_is_refused():
    with pytest.raises(gmx.SpecError, match="undefined at x = 0"):
        gmx.solve(spec_of("moment-bound", "theta: {x: {values: [0, 2]}}, bound: E(x*log(x - 1))"))


def test_a_limit_is_not_taken_where_it_differs_from_point_to_point():
    """The function is 1 at x = 0 for every k, and tends to 0 elsewhere."""
    assert divides_by_zero(at_zero("1/(1 + x/k)"))
    assert divides_by_zero(at_zero("k/(x*log(x + k) - x*log(x))"))


@pytest.mark.parametrize("form", ["(1 + x)^(1/x)", "(exp(x) - 1)/x"])
def test_a_term_of_a_design_has_its_limit_at_zero(form):
    """A monotone term is best seen at the two ends."""
    rise = math.e - 2
    text = f"region: {{x: [0, 1]}}, model: {{terms: [1, {form}]}}, criterion: D"
    assert_holds(solved("optimal-design", text).value, -math.log(rise**2 / 4))


@pytest.mark.parametrize(("low", "high", "below"), [("pi/2", "pi", "cos(a)"), (1, 2, "(1 - a)")])
def test_a_given_rule_meets_a_pole_from_inside_its_range(low, high, below):
    text = f"theta: {{x: [1, 2]}}, rule: {{a: [{low}, {high}]}}, given: {{a: {low}}}, risk: x*atan(1/{below})"
    assert_holds(solved("decision", text).value, -math.pi / 2)


def test_a_ratio_of_two_parameters_at_zero_is_still_refused():
    with pytest.raises(gmx.SpecError, match="undefined"):
        gmx.solve(spec_of("moment-bound", "let: {a: 0, b: 0}, theta: {x: [1, 2]}, bound: E(x*a/b)"))


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("mean: a + b*(x^k - 1)/k}, theta: {a: 1, b: 1, k: 0", "[1, log(x), log(x)^2/2]"),
        ("mean: a/(a - b)*(exp(-b*x) - exp(-a*x))}, theta: {a: 1, b: 1", "[(x - x^2/2)*exp(-x), -x^2/2*exp(-x)]"),
    ],
)
def test_a_local_design_has_the_limit_of_the_gradient(model, terms):
    text = "region: {x: [1, 10]}, criterion: A, model: "
    truth = solved("optimal-design", text + f"{{terms: {terms}}}").value
    assert_holds(solved("optimal-design", text + f"{{{model}}}").value, truth.upper, 2e-6, truth.upper - truth.lower)


BET = "rule: {f: [0, 1]}, theta: {x: [-0.5, 0.5]}, "
SPREAD = "theta: {x: [-inf, inf]}, moments: {E(x): 1, Var(x): 4}, "


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {d: [0, 200]}, moments: {E(d): 100}, rule: {q: [0, 100]}, risk: d/q + q", 20),
        ("theta: {d: [0, 200]}, moments: {E(d): 0}, rule: {q: [0, 100]}, risk: d/q + q", 0),
        (SPREAD + "rule: {m: [-5, 5], s: [0, 10]}, risk: log(s) + (x - m)^2/(2*s^2)", math.log(2) + 0.5),
        (SPREAD + "rule: {v: [0, inf]}, risk: log(v) + (x - 1)^2/v", math.log(4) + 1),
        ("theta: {x: [1, 2], g: 1}, rule: {f: [0, 1]}, risk: ((1 + f*x)^(1 - g) - 1)/(g - 1)", -math.log(2)),
        ("theta: {d: {values: [0, 1]}}, moments: {P(d == 1): 0}, rule: {q: [0, 1]}, risk: d/q + q", 0),
        ("theta: {x: [1, 2]}, rule: {k: [0, 3]}, risk: -(1 + k*x)^(1/k)", -math.e),
        (BET + "moments: {E(x): 0}, risk: -log(1 + f*x)", 0),
        (BET + "moments: {E(x): [-0.05, 0.05]}, risk: -log(1 + f*x)", 0),
        (BET + "moments: {E(x): 0}, risk: 1 - sqrt(1 + f*x)", 0),
        ("theta: {x: [-1, 1]}, rule: {f: [-1, 2]}, risk: (f*x - x)^2", 0),
        ("theta: {p: [0, 1e-13]}, rule: {n: [1, 100]}, risk: 1 - exp(-p*n) + 1e-12/n", 2 * math.sqrt(1e-25)),
    ],
)
def test_a_decision_at_a_pole_or_at_zero(text, truth):
    assert_holds(solved("decision", text).value, truth, known_to=1e-12 * abs(truth))


def test_a_best_rule_that_is_a_ratio_is_shown_as_one(command, tmp_path):
    (tmp_path / "mean.yaml").write_text(
        "problem: decision\ntheta: {m: [-inf, inf]}\nrule: {a: [0, 1]}\nrisk: 7*a^2 + (7*a - 1)^2*m^2\n"
    )
    assert "Choose a = 1/7." in command("solve", "mean.yaml", "-o", "mean.json").out
    result = gmx.solve("mean.yaml")
    assert_holds(result.value, 1 / 7)
    assert result.solution == {"rule": {"a": 1 / 7}, "ratios": {"a": "1/7"}}
    assert gmx.verify(result, time_limit=2).outcome != "false"
    forged = result.to_dict() | {"solution": {"rule": {"a": 0.15}, "ratios": {"a": "1/7"}}}
    assert gmx.verify(forged).outcome == "false"
