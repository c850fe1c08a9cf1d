import ast
import json
import random
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from support import CANTELLI, CASES, ROOT, SPECS, assert_holds, solved, spec_of

import gmx
from gmx.space import nodes


def cases(*patterns):
    return [f"{path.parent.name}/{path.stem}" for pattern in patterns for path in sorted(CASES.glob(pattern + ".yaml"))]


QUICK = cases("nominal/*", "moments/table*", "moments/cantelli", "moments/stop-loss", "moments/infeasible*")
QUICK += cases("moments/bonferroni", "moments/no-upper*", "logistic/infeasible", "design/wu?-[AD]", "design/cubic")
QUICK += cases("design/arrhenius", "approximation/sin-exp", "approximation/root*", "semi-infinite/tangent")
QUICK += cases("sampling/binomial-history", "sampling/hypergeometric*", "decision/newsvendor", "logistic/given")
SLOW = cases("logistic/table*", "sampling/binomial*", "sampling/minimax-known*", "sampling/own*")
SLOW += cases("sampling/gain*", "sampling/printed*", "sampling/at-most*", "approximation/example4-[123]-d[234]-box")
SLOW += cases("approximation/example4-[457]*box", "approximation/chebyshev*", "semi-infinite/sphere", "design/pharma*")
SLOW += cases("moments/e[sx]*", "moments/in*", "moments/markov*", "moments/skipped*", "moments/twenty*")


@pytest.mark.parametrize(
    "name", QUICK + [pytest.param(name, marks=pytest.mark.slow) for name in SLOW if name not in QUICK]
)
def test_a_saved_result_is_proved_within_its_tolerance(name):
    result = json.loads(gmx.solve(CASES / f"{name}.yaml").to_json())
    verdict = gmx.verify(result)
    assert verdict.outcome == "proved", verdict.reason
    for path in verdict.brackets.keys() & result.keys():
        proved, (low, high) = verdict.brackets[path], (float(result[path][end]) for end in ("lower", "upper"))
        slack = 1e-6 * abs(high) + 1e-5 * ("design/" in name) + 1e-11
        assert (proved.lower, proved.upper) == pytest.approx((low, high), abs=slack if low < high else 1e-6)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("moment-bound", "theta: {x: [-inf, inf]}, moments: {E(x): 1e10, SD(x): 1}, bound: P(x >= 1e10 + 2)"),
        ("moment-bound", "theta: {x: [0, inf]}, moments: {E(log(x)): 0.1, E(x): 1}"),
        ("sampling-plan", "risk: {model: binomial, accept_loss: 9*(p > 0.1), reject_loss: p <= 0.1, item_cost: 0.02}"),
        ("optimal-design", "region: {x: [0, 10]}, theta: {a: 1, b: 0.5}, model: {mean: a*x^b}, criterion: D"),
        ("optimal-design", "region: {x: {integers: [0, 1e6]}}, model: {polynomial: 3}, criterion: D"),
        (
            "optimal-design",
            "candidates: {columns: [x], rows: [[9999.9], [1e4], [10000.2]]}, model: {polynomial: 2}, criterion: D",
        ),
        ("moment-bound", "theta: {x: [0, inf]}, moments: {E(x): 2.5, E(log(x)): 0.5}, bound: P(x > 4)"),
        ("moment-bound", "theta: {x: [-inf, inf]}, moments: {E(x): 1.5}, bound: 'E(min(1, 0.1*x))', sense: max"),
        ("moment-bound", "theta: {x: [0, inf]}, moments: {E(x): 1, E(1/x): 2}, bound: E(log(x))"),
        ("moment-bound", "theta: {x: [0, inf]}, moments: {E(x): 1, Var(x): 2, E(x^2 + x): 4}, bound: E(x^3)"),
        *(
            ("moment-bound", f"theta: {{x: [0, {end}]}}, moments: {{E(x): 0.5, Var(x): 0.1}}, bound: E({formula})")
            for end, formulas in (
                (1, ["exp(-1/x)", "x^x", "log(1 - x)", "1/abs(x - 0.3)", "floor(10*x)"]),
                ("inf", ["1/x", "log(x)", "x^2*log(x)", "floor(x)", "log(1 + exp(x))", "2^x", "sinh(x)"]),
            )
            for formula in formulas
        ),
        (
            "logistic-design",
            "theta: {mu: 3e-9, beta: 7e10}, risk: {criterion: D}, rule: {family: balanced, max_doses: 3}",
        ),
        *(
            ("moment-bound", f"theta: {{x: {axis}}}, moments: {{E(x): 1.5, {second}}}, bound: 'E({formula})'")
            for axis, second, formulas in (
                ("[-inf, inf]", "Var(x): 2", ["log(1 + (2^x - x)^2)", "x^3*sin(x)", "log(abs(x^2 - 2))"]),
                ("[-inf, inf]", "", ["abs(x)", "x*log(abs(x))", "log(1 + exp(x/10)) - x/10"]),
                ("[0, inf]", "E(exp(x/2)): 3", ["sinh(1 - x/2)", "x*expm1(x)", "log(x)^3", "x/(1 + abs(log(x)))"]),
                ("{integers: [0, inf]}", "Var(x): 2", ["log(x)", "logistic(log(abs(x - 2)))", "2^(x*sin(x))"]),
                ("[0, 100]", "", ["x/(1 + abs(x - 1)) > 1", "sinh(x/50)*log(x)"]),
                ("[0, 3]", "Var(x): 2.25", ["exp(x)"]),
            )
            for formula in formulas
        ),
        ("sampling-plan", "risk: {model: binomial, break_even: 0.2, item_cost: 3e-3}, moments: {E(p): 0.3, Var(p): 0}"),
        *(
            (
                "semi-infinite",
                f"variables: {{a: {ends}, b: [-50, 50]}}, region: {{t: {region}}}, minimize: a + b/3, {rest}",
            )
            for ends, region, rest in (
                ("[0, inf]", "[0, inf]", "subject_to: [a >= t^30*exp(-t/100)]"),
                ("[-50, 50]", "[1, 100]", "subject_to: [a + b*expm1(t) >= atan(t)]"),
                ("[0, inf]", "[0, inf]", "subject_to: [a + b*sin(t) >= 3*sin(t)]"),
                ("[-inf, inf]", "[0, inf]", "subject_to: [a + b*atan(t) >= sqrt(t)]"),
                ("[-inf, inf]", "[1, 4]", "subject_to: [a*sin(t) + b >= 60]"),
            )
        ),
        ("approximation", "region: {x: [-1, 1]}, function: sin(x)/x, basis: {total_degree: 4}"),
        ("approximation", "region: {x: [0, 1]}, function: sin(x), basis: {terms: [x, x^3]}, error: relative"),
        ("approximation", "region: {x: [-1, 1]}, function: abs(x - 0.3)^0.25, basis: {total_degree: 8}"),
    ],
)
def test_jumps_singular_ends_and_far_units_are_proved(kind, text):
    assert gmx.solve(spec_of(kind, text), prove=True).proof["outcome"] == "proved"


SMALL = {
    "logistic-design": "theta: {mu: [-0.5, 0.5], beta: [1, 1.5]}, moments: {E(beta): 1.2}, risk: {criterion: D}, "
    "rule: {family: balanced, max_doses: 2}",
    "sampling-plan": "risk: {model: binomial, break_even: 0.2, item_cost: 3e-3}, moments: {E(p): 0.2}",
    "decision": "theta: {d: [0, 10]}, moments: {E(d): 4, E(d^2): 18}, rule: {q: [0, 10]}, risk: '2*q - 5*min(q, d)'",
    "moment-bound": "theta: {x: [0, 3]}, moments: {E(x): 1, E(x^2): 1.5}, bound: E(sin(2*x)), sense: max",
    "optimal-design": "region: {x: [0, 2]}, model: {terms: [1, x, exp(x)]}, criterion: A",
    "approximation": "region: {x: [0, 1]}, function: exp(x), basis: {total_degree: 3}",
    "semi-infinite": "variables: {a: [-9, 9], b: [-9, 9]}, region: {t: [0, 1]}, minimize: a + b/2, "
    "subject_to: [a + b*t >= sqrt(t)]",
    "nominal-distribution": "outcomes: {a: [0, 0.2], b: [0.6, 1], c: [0, 0.7]}, weights: [3, 3, 1]",
}


@cache
def saved(kind):
    return solved(kind, SMALL[kind]).to_json()


def claim_of(result):
    bracket = result["max" if "max" in result else "value"]
    for finer in ("exact", "digits"):
        bracket.pop(finer, None)
    return bracket


def numbers_in(data):
    entries = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    for key, value in entries:
        if type(value) in (int, float) and value:
            yield data, key
        yield from numbers_in(value)


@pytest.mark.parametrize("kind", SMALL)
def test_each_kind_is_proved_before_it_is_changed(kind):
    assert gmx.verify(json.loads(saved(kind))).outcome == "proved"


@pytest.mark.parametrize("shift", [-0.3, -1e-4, 1e-4, 0.3])
@pytest.mark.parametrize("kind", SMALL)
def test_a_bracket_moved_off_the_truth_is_false(kind, shift):
    result = json.loads(saved(kind))
    bracket = claim_of(result)
    bracket.update({end: value + shift * abs(value) for end, value in bracket.items()})
    assert gmx.verify(result).outcome == "false"


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", SMALL)
def test_no_evidence_proves_a_false_bracket(kind, seed):
    rng, result = random.Random(seed), json.loads(saved(kind))
    bracket, shift = claim_of(result), rng.choice([-1, 1]) * 10 ** rng.uniform(-5, -1)
    bracket.update({end: value * (1 + shift) for end, value in bracket.items()})
    for holder, key in numbers_in([result["evidence"], result["solution"]]):
        if isinstance(holder[key], float) and rng.random() < (seed + 1) / 6:
            holder[key] *= 1 + shift * rng.choice([1, 1, -1, 30])
    assert gmx.verify(result, time_limit=20).outcome != "proved"


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ("logistic-design", '"E(beta)": 1.2', '"E(beta)": 1.21'),
        ("logistic-design", '"beta": [1, 1.5]', '"beta": [0.9, 1.5]'),
        ("sampling-plan", '"E(p)": 0.2', '"E(p)": 0.19'),
        ("decision", '"E(d^2)": 18', '"E(d^2)": 18.01'),
        ("moment-bound", '"E(x)": 1,', '"E(x)": 1.001,'),
        ("optimal-design", '"x": [0, 2]', '"x": [0, 2.01]'),
        ("approximation", '"function": "exp(x)"', '"function": "exp(x) + 1e-3 * exp(-(1e9 * (x - 0.3))^2)"'),
        ("semi-infinite", "a + b*t >= sqrt(t)", "a + b*t >= 1.001 * sqrt(t)"),
        ("nominal-distribution", '"b": [0.6, 1]', '"b": [0.5, 1]'),
    ],
)
def test_a_changed_problem_is_not_proved(kind, old, new):
    assert old in saved(kind)
    assert gmx.verify(json.loads(saved(kind).replace(old, new))).outcome != "proved"


@pytest.mark.parametrize(
    ("kind", "path"),
    [
        ("logistic-design", ["doses"]),
        ("sampling-plan", ["n"]),
        ("decision", ["rule", "q"]),
        ("optimal-design", ["points", "x", 1]),
        ("approximation", ["coefficients", 1]),
        ("semi-infinite", ["variables", "a"]),
        ("nominal-distribution", ["probabilities", 0]),
    ],
)
def test_a_changed_solution_is_not_proved(kind, path):
    result = json.loads(saved(kind))
    holder = result["solution"]
    for key in path[:-1]:
        holder = holder[key]
    value = holder[path[-1]]
    holder[path[-1]] = [0.9 * x for x in value] if isinstance(value, list) else type(value)(0.9 * value)
    assert gmx.verify(result).outcome != "proved"


def test_a_changed_formula_is_false():
    result = json.loads(saved("approximation"))
    result["solution"]["formula"] += " + 1e-6"
    assert gmx.verify(result).outcome == "false"


@pytest.mark.parametrize(
    ("kind", "given", "key", "other"),
    [
        ("sampling-plan", {"n": 9, "accept_number": 1}, "n", 8),
        ("decision", {"q": 0.3}, "rule", {"q": 0.4}),
        ("logistic-design", {"doses": [-1, 1], "counts": [2, 2]}, "doses", [-1, 2]),
        ("optimal-design", {"points": {"x": [0, 0.7, 2]}, "counts": [1, 1, 1]}, "points", {"x": [0, 1, 2]}),
    ],
)
def test_the_solution_must_be_the_given_one(kind, given, key, other):
    spec = {name: entry for name, entry in spec_of(kind, SMALL[kind]).items() if name != "rule"}
    result = gmx.solve(spec | {"given": given}).to_dict()
    assert gmx.verify(result).outcome == "proved"
    assert gmx.verify(result | {"solution": result["solution"] | {key: other}}).outcome == "false"


def test_conditions_that_are_only_approached_are_proved_infeasible_and_those_attained_are_not():
    text = "theta: {x: [-inf, inf]}, moments: {E(x): 0, Var(x): 1, P(abs(x) > 2): 0.25}"
    saved = gmx.solve(spec_of("moment-bound", text)).to_json()
    assert gmx.verify(json.loads(saved)).reason == "The conditions are infeasible."
    assert gmx.verify(json.loads(saved.replace("> 2", ">= 2"))).outcome != "proved"


def test_feasible_conditions_are_not_proved_infeasible():
    assert gmx.verify(json.loads(saved("moment-bound")) | {"status": "infeasible"}).outcome != "proved"


SPIKE_AT = 0.7390851332151607  # x = cos(x)
SPIKE = (1 + SPIKE_AT**2 / 4) / 2 / SPIKE_AT


def test_a_spike_too_narrow_for_any_grid_is_proved():
    result = gmx.solve(SPECS / "moments" / "spike.yaml", prove=True)
    assert result.guarantee == "proved"
    assert_holds(result.max, SPIKE)


def test_a_peak_that_the_search_misses_is_refuted_and_then_repaired(monkeypatch):
    monkeypatch.setattr(nodes, "lively_parts", lambda formulas: [])
    missed = gmx.solve(SPECS / "moments" / "spike.yaml")
    assert_holds(missed.max, 1 / 8)
    verdict = gmx.verify(missed)
    assert verdict.outcome == "false" and verdict.witness["x"] == pytest.approx(SPIKE_AT, abs=1e-8)
    repaired = gmx.solve(SPECS / "moments" / "spike.yaml", prove=True)
    assert repaired.guarantee == "proved"
    assert_holds(repaired.max, SPIKE)


@pytest.mark.parametrize(
    "formula",
    ["x^2", "x*log(1 + x)", "x^2*atan(x)", "1/sqrt(x + 1e-300)", "-log(x + 1e-300)", "x^2*x/(1 + x)", "2^-x"]
    + ["x^2*sin(x)", "x^1.999*log(1 + x)", "log(1 + exp(x^2))", "1/(1e-300 + (x^2 - 2)^2)"],
)
def test_a_finite_bound_is_never_proved_infinite(formula):
    text = "theta: {x: [0, inf]}, moments: {E(x): 1, Var(x): 1}, sense: max, bound: E(x^3)"
    result = json.loads(solved("moment-bound", text).to_json())
    assert gmx.verify(result).outcome == "proved"
    result["spec"]["bound"] = f"E({formula})"
    assert gmx.verify(result).outcome == "undecided"


@pytest.mark.parametrize(
    ("honest", "forged", "sense"),
    [("exp(-1/x^2)", "exp(-1/x^2) + 5*(x^2 <= 0)", "max"), ("x", "abs(x)/x", "min"), ("1 - x", "min(x, 0)/x", "max")],
)
def test_a_singular_end_gives_a_false_claim_no_cover(honest, forged, sense):
    result = json.loads(solved("moment-bound", f"theta: {{x: [0, 1]}}, bound: E({honest}), sense: {sense}").to_json())
    assert gmx.verify(result).outcome == "proved"
    result["spec"]["bound"] = f"E({forged})"
    assert gmx.verify(result).outcome != "proved"


@pytest.mark.parametrize(
    ("honest", "forged"),
    [
        ("theta: {x: {values: [1, 2, 4]}}, bound: E(sin(x)/x)", "theta: {x: {values: [0, 1, 2, 4]}}"),
        ("theta: {x: {integers: [1, 5]}}, bound: E(x/(exp(x) - 1))", "theta: {x: {integers: [0, 5]}}"),
        ("theta: {x: {integers: [1, 5]}}, bound: E((x < 3)*sin(x)/x)", "theta: {x: {integers: [0, 5]}}"),
        ("theta: {x: [1, 2]}, bound: E(sin(x)/x)", "theta: {x: [0, 2]}, where: [x <= 0 or x >= 1]"),
        ("theta: {x: {values: [1, 2]}, y: [0, 1]}, bound: E(sin(x*y)/x)", "theta: {x: {values: [0, 1, 2]}, y: [0, 1]}"),
        ("theta: {x: [0, 1]}, bound: P(x >= 1)", "bound: P(x >= 1 + 1e-16)"),
        ("theta: {x: [0, inf]}, moments: {E(x): 1}, bound: E(x^2)", "bound: E(x^2*sin(x - atan(tan(x))))"),
        ("theta: {x: {integers: [-3, 3]}}, bound: E(1/x^2)", "bound: E(-1/x)"),
    ],
)
def test_a_result_does_not_prove_a_neighbouring_problem(honest, forged):
    result = json.loads(solved("moment-bound", f"{honest}, sense: max").to_json())
    assert gmx.verify(result).outcome == "proved"
    result["spec"] |= spec_of("moment-bound", forged)
    assert gmx.verify(result, time_limit=5).outcome != "proved"


def test_a_singular_point_of_a_lattice_means_the_limit_or_nothing():
    text = "theta: {x: {integers: [0, 5]}}, moments: {E(x): 1}, bound: E((x < 3)*sin(x)/x)"
    assert gmx.solve(spec_of("moment-bound", text), prove=True).proof["outcome"] == "proved"
    text = "variables: {a: [-inf, inf]}, region: {t: {integers: [0, 5]}}, minimize: a, subject_to: [a*t^2 >= t]"
    assert_holds(solved("semi-infinite", text, prove=True).value, 1)


def test_what_is_not_covered_is_undecided_and_stays_searched():
    spec = spec_of("sampling-plan", "risk: {model: normal-unknown-sigma, break_even: 0.05, item_cost: 1e-4}")
    result = gmx.solve(spec, prove=True)
    assert (result.status, result.guarantee, result.proof["outcome"]) == ("solved", "searched", "undecided")


def test_the_commands_three_outcomes(command):
    Path("a.yaml").write_text(CANTELLI + "solver: {method: exchange}")
    assert command("solve", "a.yaml", "--prove", "--json").json["guarantee"] == "proved"
    result = command("solve", "a.yaml", "--json", "-o", "good.json").json
    Path("false.json").write_text(json.dumps(result | {"max": {"lower": 0.1, "upper": 0.19}}))
    Path("bare.json").write_text(json.dumps(result | {"evidence": {}}))
    assert [command("verify", name).code for name in ("good.json", "false.json", "bare.json", "a.yaml")] == [0, 1, 4, 2]


def test_proofs_load_no_solver(tmp_path):
    for kind in SMALL:
        (tmp_path / f"{kind}.json").write_text(saved(kind))
    script = "import sys; from gmx.cli import run; print(run(['verify', '.']), list(sys.modules), file=sys.stderr)"
    code, modules = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    ).stderr.split(" ", 1)
    forbidden = ("gmx.solvers", "highspy", "scipy.optimize")
    assert code == "0" and not [name for name in ast.literal_eval(modules) if name.startswith(forbidden)]
    assert not [path for path in (ROOT / "gmx" / "proof").glob("*.py") if "gmx.solvers" in path.read_text()]
