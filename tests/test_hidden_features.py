"""Peaks and valleys that no grid or scatter of points would find."""

import math
from fractions import Fraction

import pytest
from support import assert_holds, solved, spec_of

import gmx
from gmx.formula.parse import Scope, parse
from gmx.formula.squares import without_cancelling_quadratics
from gmx.formula.tree import substitute

LINE, SQUARE = "theta: {x: [0, 1]}, moments: {E(x): 0.5}", "theta: {x: [0, 1], y: [0, 1]}"
PLANE, BOWL = "rule: {a: [0, 1], b: [0, 1]}", "(a - t)^2 + (b - 0.5)^2"
AT_WELL = 0.87**2 + 0.37**2 - 1


@pytest.mark.parametrize(
    ("space", "formula", "truth"),
    [
        (LINE, "1e-20/(1e-20 + x^2 - 1.4*x + 0.49)", 5 / 7),
        (LINE, "exp(-1e20*(x^2 - 1.4142*x + 0.7071^2))", 0.5 / 0.7071),
        (LINE, "exp(-1e20*(x/0.7071 - 1 - log(x/0.7071)))", 0.5 / 0.7071),
        (LINE, "1e-20/(1e-20 + x^4 - x^2 + 0.25)", math.sqrt(0.5)),
        (SQUARE, "x/10 + exp(-1e9*(x^2 + y^2 + x*y - 1.7*x - 1.3*y + 0.79))", 1.07),
        (SQUARE, "x/10 + exp(-1e9*(x/0.7 - 1 - log(x/0.7) + y/x - 0.5 - 0.5*log(2*y/x)))", 1.07),
    ],
)
def test_a_peak_that_cancellation_hides(space, formula, truth):
    assert_holds(solved("moment-bound", f"{space}, bound: E({formula}), sense: max").max, truth, known_to=1e-9)


@pytest.mark.parametrize("denominator", ["x^2 - 1.4*x + 0.49", "x^4 - x^2 + 0.25"])
def test_a_true_pole_in_the_same_form_is_infinite(denominator):
    assert solved("moment-bound", f"{LINE}, bound: E(1/({denominator})), sense: max").max.lower == math.inf


def test_the_exchange_goes_on_after_a_finer_search_finds_more():
    text = "theta: {x: [-inf, inf]}, moments: {E(x): 1.5}, bound: E(norm_cdf(sinh(sin(50*x)))), sense: min"
    found = gmx.solve(spec_of("moment-bound", text)).min
    assert_holds(found, math.erfc(math.sinh(1) / math.sqrt(2)) / 2, width=0.02)


def test_cutting_planes_take_a_limit_at_an_end():
    text = f"{LINE}, bound: E(exp(-1/x)), sense: max, solver: {{method: dual}}"
    assert_holds(solved("moment-bound", text).max, 0.5 / math.e)


@pytest.mark.parametrize(
    ("rule", "risk", "truth"),
    [
        (PLANE, f"{BOWL} - exp(-1e10*(a - 0.13)^2)*exp(-1e10*(b - 0.87)^2)", AT_WELL),
        (PLANE, f"{BOWL} - (abs(a - 0.13) <= 0.001)*(abs(b - 0.87) <= 0.001)", 0.869**2 + 0.369**2 - 1),
        (PLANE, f"{BOWL} - max(0, 1 - 1e5*abs(a - 0.13) - 1e5*abs(b - 0.87))", AT_WELL),
        (
            "rule: {k: {integers: [0, 9]}, a: [0, 1], b: [0, 1]}",
            f"{BOWL} + k/100 - (k == 7)*exp(-1e10*((a - 0.13)^2 + (b - 0.87)^2))",
            AT_WELL + 0.07,
        ),
        (
            "rule: {a: [-inf, inf], b: [0, inf]}",
            f"{BOWL} - 1000/(1 + 1e9*((a - 13)^2 + (b - 8.7)^2))",
            13**2 + 8.2**2 - 1000,
        ),
    ],
    ids=["product", "steps", "cone", "one-kind", "unbounded"],
)
@pytest.mark.slow
def test_a_narrow_valley_among_rules(rule, risk, truth):
    assert_holds(solved("decision", f"theta: {{t: [0, 1]}}, {rule}, risk: '{risk}'").value, truth, known_to=1e-9)


@pytest.mark.slow
def test_a_narrow_valley_of_an_objective():
    objective = "(a - 0.5)^2 + (b - 0.5)^2 - exp(-1e10*((a - 0.13)^2 + (b - 0.87)^2))"
    text = "variables: {a: [0, 1], b: [0, 1]}, region: {t: [0, 1]}, subject_to: [a*t + b <= 1.5]"
    assert_holds(solved("semi-infinite", f"{text}, minimize: {objective}").value, 2 * 0.37**2 - 1, known_to=1e-9)


@pytest.mark.slow
def test_the_best_valley_where_a_jump_moves_with_the_rule():
    text = "theta: {t: [0, 5]}, moments: {E(t): 1.5}, rule: {d: [-3, 3], e: [-3, 3]}"
    text += ", risk: tanh(d - e*t) + 2^d + (e + t > 1)"
    rival = solved("decision", text + ", given: {d: -3, e: -0.8}").value
    assert rival.lower - 0.01 < solved("decision", text).value.upper < rival.lower < 0.03


def test_a_point_is_feasible_to_the_last_digit():
    text = "variables: {a: [-3, 3], b: [-3, 3]}, region: {x: [0, 1]}, subject_to: [abs(a*x + b) <= 1 + x]"
    result = solved("semi-infinite", text + ", minimize: log(1 + exp(1 - a/2)) - a + 0.5 + atan(b - 0.5)")
    a, b = map(Fraction, result.solution["variables"].values())
    assert abs(b) <= 1 and abs(a + b) <= 2
    assert_holds(result.value, math.log1p(math.exp(-0.5)) - 2.5 - math.atan(1.5))


def test_completing_squares_changes_no_value():
    scope = Scope(dict.fromkeys("xy", (0, 1)))
    written = parse("1/(1e-9 + x^2 + y^2 + x*y - 1.7*x - 1.3*y + 0.79) + (2*x^2 - 4*x + 2)^-3", scope)
    steadied = without_cancelling_quadratics(written)
    assert steadied is not written
    for point in ({"x": Fraction(1, 3), "y": Fraction(2, 7)}, {"x": Fraction(7, 10), "y": Fraction(3, 10)}):
        assert substitute(steadied, point).rational == substitute(written, point).rational != 0


@pytest.mark.parametrize("formula", ["x - 1e-3*log(abs(x^2 - 0.2))", "x^2 + 1e-30/abs(x^2 - 0.2)", "1e-30/(0.3 - x)"])
def test_a_faint_pole_between_two_doubles_is_infinite(formula):
    assert solved("moment-bound", f"{LINE}, bound: E({formula}), sense: max").max.lower == math.inf


@pytest.mark.parametrize(
    ("formula", "truth"),
    [("(x^4 - 0.04)/(x^2 - 0.2)", 1.2), ("log(x)/log(x/2)", 1), ("-x^0.012*log(x)", 1 / 0.012 / math.e)]
    + [("abs(x^2 - 0.2)*log(1 + (x^2 - 0.2)^-4)*(x <= 0.5) - 9*(x > 0.5)", 0.2 * math.log(626))],
)
def test_a_singular_point_with_a_limit_is_not_a_pole(formula, truth):
    assert_holds(solved("moment-bound", f"theta: {{x: [0, 1]}}, bound: E({formula}), sense: max").max, truth)


@pytest.mark.parametrize(
    ("rule", "pit"),
    [
        ("d: [0, 3]", "(d - t)^2 + 1e-3*log(abs(d^2 - 0.2))"),
        ("d: [0, inf]", "-1/(1 + (d - t)^2) - 1e-4*log(1 + d)"),
        ("d: {integers: [0, 9]}", "(d - t)^2 + log(d)"),
        ("d: [0, 3], e: [0, 3]", "(d - t)^2 + (e - t)^2 + 1e-3*log((d - 0.3)^2 + (e - 0.7)^2)"),
    ],
)
def test_a_risk_that_falls_for_ever_is_unbounded(rule, pit):
    result = gmx.solve(
        spec_of("decision", f"theta: {{t: [0, 5]}}, moments: {{E(t): 1.5}}, rule: {{{rule}}}, risk: {pit}")
    )
    assert (result.status, result.value.lower) == ("unbounded", -math.inf)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("moment-bound", "theta: {x: [0, 1]}, bound: E(x^0.01*log(x))"),
        ("moment-bound", "theta: {x: [0, 1]}, bound: E((1 - x)^0.01*log(1 - x))"),
        ("moment-bound", "theta: {x: [0, inf]}, moments: {E(x): 1, Var(x): 1}, bound: E(x^1.99*log(x))"),
        ("approximation", "region: {x: [0, 1]}, function: x^0.01*log(x), basis: {total_degree: 0}"),
        (
            "semi-infinite",
            "variables: {a: [0, 99]}, region: {t: [1, inf]}, minimize: a, subject_to: [a >= log(t)/t^0.01]",
        ),
    ],
)
def test_a_turn_beyond_the_reach_of_doubles_is_refused(kind, text):
    with pytest.raises(gmx.SpecError, match="than doubles can follow|is undefined at x = 1"):
        gmx.solve(spec_of(kind, text))


@pytest.mark.parametrize(
    ("theta", "moments", "status"),
    [
        ("x: [0, inf]", "E(x): 1, P(x > 4): 0.25", "infeasible"),
        ("x: [0, inf]", "E(x): 1.00000000001, P(x > 4): 0.25", "solved"),
        ("x: [0, inf]", "E(x): 1, P(x >= 1e6): 1e-6", "solved"),
        ("x: [0, 1]", "E(x): 0.5, P(x < 0.5): 1", "infeasible"),
        ("x: [0, inf]", "E(x): 1, E(x^2): 2, 'E(min(x, 1))': 1", "infeasible"),
        ("x: [0, inf], y: [0, inf]", "E(x): 0.5, E(y): 0.5, P(x + y > 4): 0.25", "infeasible"),
        ("x: [0, inf], y: [0, inf]", "E(x): 0.5, E(y): 0.5, P(x + y >= 4): 0.25", "solved"),
    ],
)
def test_conditions_that_are_only_approached_are_infeasible(theta, moments, status):
    assert gmx.solve(spec_of("moment-bound", f"theta: {{{theta}}}, moments: {{{moments}}}")).status == status


@pytest.mark.parametrize(
    ("theta", "mean", "bound", "sense", "truth"),
    [
        ("[-1, 1]", 0.5, "E(if(x > 0, 1/x, 0))", "min", 0.5),
        ("{integers: [0, 10]}", 2, "E((x > 0)/x)", "max", 0.9),
        ("{integers: [0, 10]}", 2, "E((x > 0)*log(x))", "min", math.log(10) / 9),
        ("[0, 1]", 0.8, "P((1 - x)*x^9/(1 - x^10) >= 0.1)", "max", 0.8),
        ("[0, 1]", 0.3, "E(0^x)", "max", 0.7),
        ("[0, 1]", 0.5, "E(-0.1*log(x) - 5)", "max", math.inf),
        ("[0, 0.1]", 0.04, "P(if(x == 0.05, 10*1.05^9, ((1 + x)^10 - 1.05^10)/(x - 0.05)) >= 25)", "max", 0),
    ],
)
def test_a_singular_point_has_the_value_that_its_guard_gives_it(theta, mean, bound, sense, truth):
    text = f"theta: {{x: {theta}}}, moments: {{E(x): {mean}}}, bound: '{bound}', sense: {sense}"
    found = getattr(solved("moment-bound", text), sense)
    assert found.lower == truth if math.isinf(truth) else found.lower - 1e-15 <= truth <= found.upper + 1e-15
    assert not found.upper - found.lower > 1e-6


@pytest.mark.parametrize(
    ("moments", "formula", "truth"),
    [("E(1/x): 2, E(1/x^2): 5", "(1/x - 1)^2", 2), ("E(1/x): 0.5, E(log(x)): 1", "1/x + log(x)", 1.5)],
)
def test_a_pole_that_the_conditions_share_is_held_back_by_them(moments, formula, truth):
    result = solved("moment-bound", f"theta: {{x: [0, inf]}}, moments: {{{moments}}}, bound: E({formula})")
    assert_holds(result.min, truth)
    assert_holds(result.max, truth)


@pytest.mark.parametrize("moments", ["E(1/x): 2", "E(1/x): 2, E(log(x)): 1", "E(log(x)): 0, E(x): 2"])
def test_a_pole_that_outgrows_those_of_the_conditions_is_infinite(moments):
    text = f"theta: {{x: [0, inf]}}, moments: {{{moments}}}, bound: E(1/x^2), sense: max"
    assert solved("moment-bound", text).max.lower == math.inf


def test_where_keeps_a_point_at_which_its_formula_has_a_limit():
    text = "theta: {i: {grid: [0, 0.1], points: 11}}, where: [(1 - (1 + i)^-10)/i >= 9.9], bound: E(i + 1)"
    assert_holds(solved("moment-bound", text).max, 1)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("optimal-design", "model: {terms: [1, log(x)]}, criterion: D"),
        ("approximation", "function: 1/x, basis: {terms: [1, x]}"),
    ],
)
def test_a_pole_on_a_strict_edge_leaves_the_bracket_open(kind, text):
    result = gmx.solve(spec_of(kind, f"region: {{x: [0, 10]}}, where: [x > 0], {text}"))
    assert result.value.upper - result.value.lower == math.inf and "Write <= or >=" in result.message


@pytest.mark.parametrize(
    ("region", "where", "function", "truth"),
    [("x: [-1, 3]", "abs(x) > 1", "x^2", 0.5), ("x: [0, 1], y: [0, 1]", "x > 0", "atan(y/x)", math.pi / 4)],
)
def test_a_fit_keeps_out_of_what_a_strict_condition_leaves_out(region, where, function, truth):
    text = f"region: {{{region}}}, where: [{where}], function: {function}, basis: {{total_degree: 1}}"
    assert_holds(solved("approximation", text).value, truth)


def test_the_floor_of_a_ratio_whose_corner_is_left_out():
    text = "theta: {x: {integers: [0, 4]}, y: {integers: [0, 4]}}, where: [y > 0], bound: E(floor(x/y) + exp(-y))"
    assert_holds(solved("moment-bound", text).max, 4 + math.exp(-1))


@pytest.mark.parametrize(
    ("edge", "term"),
    [
        ("x > 0", "x^0.2"),
        ("3*x^2 <= 1", "(1 - 3*x^2)^0.2"),
        ("2*x^2 < 1", "(1 - 2*x^2)^0.2"),
        ("x < 0", "(-x)^0.2"),
        ("x - 1 < 0", "((1 - x)/2)^0.2"),
    ],
)
def test_a_root_on_the_edge_of_a_design(edge, term):
    text = f"region: {{x: [-1, 1]}}, where: [{edge}], model: {{terms: [1, {term}]}}, criterion: D"
    assert math.log(4) in gmx.solve(spec_of("optimal-design", text)).value
