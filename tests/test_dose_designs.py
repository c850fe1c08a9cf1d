import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from stress.decisions import information
from stress.known import worst_by_lp
from support import assert_holds, mean, solved, spec_of

import gmx
from gmx.solvers.saddles import Saddle

KIND = "logistic-design"
ROW_4 = "moments: {E(mu): 0, E(beta): 1, Var(mu): [0, %s], Var(beta): [0, 0.5]}, risk: {criterion: D}, "
FOURTEEN = "rule: {family: equidistant, n: 14}"


def risk_of(solution):
    doses, shares = np.array(solution["doses"]), np.array(solution["counts"]) / sum(solution["counts"])

    def risk(mu, beta):
        z = np.clip(beta[:, None] * (doses - mu[:, None]), -300, 300)
        w = shares / (2 + 2 * np.cosh(z))
        return -(w.sum(axis=1) * (w * z * z).sum(axis=1) - (w * z).sum(axis=1) ** 2)

    return risk


def test_the_worst_prior_is_in_the_class_and_attains_the_bracket():
    result = solved(KIND, ROW_4 % 0.5 + FOURTEEN)
    prior = result.worst_prior
    moments = [mean(prior, f) for f in (lambda mu, beta: mu, lambda mu, beta: beta, lambda mu, beta: mu**2 + beta**2)]
    assert moments == pytest.approx([0, 1, 2], abs=1e-6)
    assert mean(prior, risk_of(result.solution)) == pytest.approx(result.value.upper, rel=2e-6)


def test_no_prior_on_a_grid_is_worse():
    result = solved(KIND, ROW_4 % 0.5 + FOURTEEN)
    mu, beta = (axis.ravel() for axis in np.meshgrid(np.linspace(-3, 3, 61), np.linspace(0, 3, 61)))
    ends = [(0, 0), (1, 1), (0, 0.5), (1, 1.5)]
    on_grid = worst_by_lp(risk_of(result.solution)(mu, beta), [mu, beta, mu**2, beta**2], ends)
    assert result.value.upper - 1e-4 < on_grid <= result.value.upper


def test_a_price_is_the_slope_of_the_value():
    results = [solved(KIND, ROW_4 % variance + FOURTEEN) for variance in (0.495, 0.5, 0.505)]
    row = next(row for row in results[1].conditions if row["condition"] == "Var(mu)")
    assert row["binds"] == "high"
    assert row["price"] == pytest.approx((results[2].value.upper - results[0].value.upper) / 0.01, rel=0.01)


def test_a_known_curve_gives_the_classical_two_doses():
    result = solved(KIND, "theta: {mu: 0, beta: 1}, risk: {criterion: D}, " + FOURTEEN)
    z = 1.5434046384182085  # z tanh(z / 2) = 1
    assert_holds(result.value, -((z / (2 + 2 * np.cosh(z))) ** 2))
    assert result.solution["doses"] == pytest.approx([-z, z], abs=3e-3)


@pytest.mark.parametrize(
    "text",
    [
        ROW_4 % 0.5 + FOURTEEN,
        "theta: {mu: [-1, 1], beta: [0.5, 2]}, risk: {criterion: D}, rule: {family: balanced, max_doses: 6}",
    ],
)
def test_the_papers_grids_agree_with_the_default(text):
    grid, auto = solved(KIND, text + ", solver: {method: grid}"), solved(KIND, text)
    assert grid.value.lower <= auto.value.upper and auto.value.lower <= grid.value.upper
    assert grid.solution["counts"] == auto.solution["counts"]


def test_a_wider_family_does_no_worse():
    rules = ["{family: balanced, max_doses: 2}", "{family: equidistant, n: 6}", "{family: symmetric, n: 6}"]
    values = [solved(KIND, ROW_4 % 1 + "rule: " + rule).value for rule in rules]
    assert values[2].lower <= values[1].upper < values[0].lower


def test_free_doses_spread_over_a_wide_range_of_mu():
    text = "theta: {mu: [-6, 6], beta: [1.5, 3]}, risk: {criterion: D}, rule: {family: %s, n: 11}"
    assert solved(KIND, text % "symmetric").value.upper < solved(KIND, text % "equidistant").value.lower


def test_a_slope_near_zero_makes_the_variance_infinite():
    result = gmx.solve(spec_of(KIND, (ROW_4 % 0.5).replace("D}", "{c: [1, 0]}}") + FOURTEEN))
    assert result.status == "unbounded" and "beta" in result.message and result.value.lower == np.inf


def test_only_the_conditions_in_conflict_are_named():
    moments = "E(mu): 0, E(mu^2): [0, 1], E(beta): 1, P(beta >= 3): [0.5, 1]"
    result = gmx.solve(spec_of(KIND, f"moments: {{{moments}}}, risk: {{criterion: D}}, " + FOURTEEN))
    assert result.status == "infeasible"
    assert "E(beta)" in result.message and "P(beta >= 3)" in result.message and "(mu" not in result.message


def test_newtons_method_spares_the_last_levels():
    result = solved(KIND, ROW_4 % 0.5 + FOURTEEN + ", solver: {tolerance: 1e-9}")
    assert_holds(result.value, -0.0182151933, 1e-9, known_to=1e-10)
    assert len(result.levels) <= 12


def test_a_wrong_proposal_of_newtons_method_does_no_harm(monkeypatch):
    def astray(rows, rules, rule, worst):
        return Saddle(rule._replace(y=3 * rule.y), worst.prior.points)

    monkeypatch.setattr("gmx.solvers.saddles.saddle_near", astray)
    assert_holds(solved(KIND, ROW_4 % 0.5 + FOURTEEN).value, -0.0182151933, known_to=1e-10)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("theta: {mu: [0, 10], beta: [4.2, 8.4]}, risk: {criterion: {c: [1, 0]}}", (8, 8.4, 10)),
        ("theta: {mu: [0, 40], beta: [0.3, 1.5]}, risk: {criterion: D}", (19, 1.5, 40)),
    ],
)
def test_steep_curves_have_a_peak_in_each_gap_and_a_dip_for_each_dose(text, truth):
    count, slope, width = truth
    result = solved("logistic-design", f"{text}, rule: {{family: balanced, max_doses: {count}}}")

    def worst(spacing, points):
        mu, steps = np.linspace(0, width / 2, points), np.arange(count) - (count - 1) / 2
        (a, b), (_, c) = information(spacing * steps, 1 / count, mu, np.full(points, slope)).transpose(1, 2, 0)
        return (b * b - a * c if "D" in text else c / (a * c - b * b)).max()

    spacings = width / (count - 1) * np.linspace(0.9, 1.15, 500)
    best = spacings[np.argmin([worst(spacing, 500) for spacing in spacings])]
    found = minimize_scalar(worst, args=(20_001,), bounds=(0.999 * best, 1.001 * best), options={"xatol": 1e-10})
    assert_holds(result.value, found.fun, known_to=1e-6 * abs(found.fun))
