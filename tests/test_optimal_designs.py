import math
from functools import partial
from unittest.mock import Mock

import mpmath
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import beta, norm, uniform
from support import assert_holds, solved, spec_of

import gmx
from gmx.solvers.steps import OutOfTime

KIND = "optimal-design"
LINE = "region: {x: [-1, 1]}, model: {polynomial: %d}, criterion: "
METHODS = ["fedorov-wynn", "atwood", "gradient-projection", "normalized-gradient-projection", "multiplicative"]
METHODS += ["conjugate-gradient", "adaptive-conjugate-gradient"]
ENZYME = "region: {x: [0, 100]}, model: {mean: v * x / (k + x)}, criterion: D, "


def enzyme_criterion(design, k):
    x = np.array(design["points"]["x"])
    gradient = np.array([x / (k + x), x / (k + x) ** 2])
    return -np.linalg.slogdet(gradient * design["weights"] @ gradient.T)[1]


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        (LINE % 3 + "D", math.log(3125 / 16)),
        (LINE % 2 + "A", 8),
        (LINE % 2 + "{L: [[1, 0, 0], [0, 1, 0], [0, 0, 1]]}", 8),
        (LINE % 3 + "{c: [1, 0.3, 0.09, 0.027]}", 1),
        (LINE % 3 + "{c: [1, 2, 4, 8]}", 26**2),
        ("region: {x: [-1, 1], y: [-1, 1]}, model: {polynomial: 2}, criterion: E", 5),
        ("region: {x: {values: [-1, 1]}}, model: {polynomial: 2}, criterion: {c: [0, 1, 0]}", 1),
        ("region: {x: [1e6 - 1, 1e6 + 1]}, model: {polynomial: 3}, criterion: D", math.log(3125 / 16)),
        ("region: {x: [-1, 1], y: [-1, 1]}, where: x^2 + y^2 <= 1, model: {polynomial: 1}, criterion: D", math.log(4)),
    ],
)
def test_closed_forms(text, truth):
    assert_holds(solved(KIND, text).value, truth, 2e-6)


@pytest.mark.parametrize("criterion", ["D", "A", "{phi: 2}", "{L: [[1, 0, 0], [0, 2, 0], [0, 0, 3]]}"])
@pytest.mark.parametrize("method", METHODS)
def test_each_of_wus_methods_agrees_with_the_default(method, criterion):
    text = f"region: {{x: {{values: [-1, -0.6, 0.1, 0.5, 1]}}}}, model: {{polynomial: 2}}, criterion: {criterion}"
    found = solved(KIND, f"{text}, solver: {{method: {method}, tolerance: 5e-3}}")
    assert solved(KIND, text).value.upper in found.value or found.solution["efficiency"] > 1 - 1e-6


def test_wus_algorithm_changes_the_support_on_a_region():
    result = solved(KIND, LINE % 3 + "D, solver: {method: gradient-projection, b: 20, tolerance: 1e-4}")
    assert_holds(result.value, math.log(3125 / 16), 1e-4)


def test_support_points_leave_the_grid_and_merge():
    design = solved(KIND, LINE % 3 + "D, runs: 12").solution
    assert design["points"]["x"] == pytest.approx([-1, -(5**-0.5), 5**-0.5, 1], abs=1e-3)
    assert design["counts"] == [3, 3, 3, 3] and design["rounded_efficiency"] > 0.99999


def test_rounding_reports_the_efficiency_that_is_left():
    design = solved(KIND, LINE % 1 + "D, runs: 5").solution
    assert sorted(design["counts"]) == [2, 3] and design["rounded_efficiency"] == pytest.approx(0.96**0.5, abs=1e-5)


def test_a_given_design_is_scored_against_the_optimum():
    result = solved(KIND, LINE % 1 + "D, given: {points: {x: [-1, 0, 1]}, counts: [1, 1, 1]}")
    assert result.solution["efficiency"] == pytest.approx((2 / 3) ** 0.5, abs=1e-5)


def test_a_bayesian_design_has_its_expected_criterion():
    result = solved(KIND, ENZYME + "theta: {v: 1}, prior: {k: {values: [5, 60], weights: [0.25, 0.75]}}")
    own = 0.25 * enzyme_criterion(result.solution, 5) + 0.75 * enzyme_criterion(result.solution, 60)
    assert_holds(result.value, own, known_to=1e-9)


def test_moments_put_a_design_between_the_local_and_the_minimax_one():
    local = solved(KIND, ENZYME + "theta: {v: 1, k: 30}")
    minimax = solved(KIND, ENZYME + "theta: {v: 1, k: [10, 80]}")
    between = solved(KIND, ENZYME + "theta: {v: 1, k: [10, 80]}, moments: {E(k): [30, 40]}")
    assert local.value.upper < between.value.lower < between.value.upper < minimax.value.lower
    assert_holds(minimax.value, max(enzyme_criterion(minimax.solution, k) for k in range(10, 81)), known_to=1e-9)


def test_a_minimax_design_leaves_a_singular_local_optimum():
    text = "region: {x: [-4, 4]}, theta: {m: [-1, 1], b: 1}, model: {mean: logistic(b*(x - m)), family: binomial}, "
    offsets = np.linspace(1, 2, 100_001) * np.array([[1], [-1]]) - 1
    weights = 0.5 / (2 + 2 * np.cosh(offsets))
    mass, first, second = ((weights * offsets**k).sum(axis=0) for k in range(3))
    least = (second / (mass * second - first**2)).min()
    assert_holds(solved(KIND, text + "criterion: {c: m}").value, least, known_to=1e-9)
    assert_holds(solved(KIND, text + "criterion: {Ds: [m]}").value, math.log(least), known_to=1e-9)


@pytest.mark.parametrize(
    "doubt", ["theta: {a: 0, b: 1, k: [10, 60]}", "theta: {a: 0, b: 1}, prior: {k: {uniform: [10, 60]}}"]
)
def test_a_design_that_is_singular_at_every_theta(doubt):
    text = "region: {x: [0, 150]}, model: {mean: a + b*x/(k + x)}, criterion: {c: a + b*50/(k + 50)}, "
    assert_holds(solved(KIND, text + doubt).value, 1)


def test_the_normalized_method_copes_with_large_units():
    text = "region: {x: {grid: [0, 10], points: 21}}, model: {polynomial: 3}, criterion: D"
    found = solved(KIND, text + ", solver: {method: normalized-gradient-projection, tolerance: 1e-3, max_levels: 12}")
    assert solved(KIND, text).value.upper in found.value


def test_a_term_that_is_infinite_at_an_end_is_refused():
    with pytest.raises(gmx.SpecError, match="infinite at x = 0"):
        solved(KIND, "region: {x: [0, 1]}, model: {terms: [1, log(x)]}, criterion: D")


@pytest.mark.parametrize("scale", [0.1, 0.3, 0.45])
def test_a_priors_tail_is_in_the_bracket(scale):
    text = f"region: {{x: [1, 2]}}, model: {{mean: exp(-b*x)}}, criterion: A, prior: {{b: {{gamma: [2, {scale}]}}}}"
    at_ends = [(1 - 2 * x * scale) ** -2 / x**2 for x in (1, 2) if 2 * x * scale < 1]
    assert min(at_ends) in gmx.solve(spec_of(KIND, text)).value


def test_terms_that_the_region_cannot_tell_apart_are_named():
    with pytest.raises(gmx.SpecError, match=r"x\^2") as refusal:
        gmx.solve(
            spec_of(KIND, "region: {x: {values: [-1, 1]}, y: [0, 1]}, model: {terms: [1, x^2, sqrt(y)]}, criterion: D")
        )
    assert "sqrt" not in refusal.value.message


@pytest.mark.parametrize(
    ("mean", "theta", "truth"),
    [
        ("logistic(b*(x - a))", "a: 1500, b: 1", 2.99336518),
        ("1 - exp(-exp(a + b*x))", "a: 0, b: 1", 1.8092118),
        ("exp(-exp(a + b*x))", "a: -700, b: 0.1", 1.8092118 + math.log(0.01)),
    ],
)
def test_a_binary_response_on_the_whole_line(mean, theta, truth):
    text = f"region: {{x: [-inf, inf]}}, theta: {{{theta}}}, model: {{mean: '{mean}', family: binomial}}, criterion: D"
    assert_holds(solved(KIND, text).value, truth, known_to=2e-7)


def test_factors_that_offset_each_other_have_no_best_design():
    text = "region: {x: [0, inf], y: [0, inf]}, model: {mean: logistic(a + b*x + c*y), family: binomial}, "
    assert gmx.solve(spec_of(KIND, text + "theta: {a: 0, b: 1, c: -2.3}, criterion: D")).status == "unbounded"
    with pytest.raises(gmx.SpecError, match="offset each other"):
        gmx.solve(spec_of(KIND, text + "theta: {a: 0, b: 1, c: -2.3}, criterion: A"))
    assert len(solved(KIND, text + "theta: {a: -3, b: 1, c: 2.3}, criterion: D").solution["weights"]) == 4


def test_a_very_bad_first_design_leaves_no_trace():
    text = "region: {x: [0, inf]}, theta: {b: [0.1, 10]}, model: {mean: exp(-b*x)}, criterion: A"
    assert_holds(solved(KIND, text).value, 100 * math.e**2)


@pytest.mark.parametrize(
    ("text", "gradient", "breaks"),
    [
        ("model: {terms: [1, x, 'max(0, x - 90)']}", lambda x: [1, x, max(0, x - 90)], [90]),
        ("model: {mean: a*x^b}, theta: {a: 1, b: 0.3}", lambda x: [x**0.3, x**0.3 * math.log(x or 1)], [1e-6, 1]),
        ("model: {mean: a*exp(-b*x)}, theta: {a: 1, b: 90}", lambda x: np.array([1, x]) * math.exp(-90 * x), [0.1, 1]),
    ],
)
def test_the_mean_variance_across_kinks_roots_and_boundary_layers(text, gradient, breaks):
    result = solved(KIND, f"region: {{x: [0, 100]}}, criterion: I, {text}")
    rows = np.array([gradient(x) for x in result.solution["points"]["x"]])
    inverse = np.linalg.inv(rows.T * result.solution["weights"] @ rows)
    truth = quad(lambda x: gradient(x) @ inverse @ gradient(x), 0, 100, points=breaks, epsabs=0, epsrel=1e-10)[0] / 100
    assert_holds(result.value, truth, known_to=1e-9 * truth)


def test_a_prior_is_refined_for_the_rivals_of_the_best_design():
    """Two points make the criterion linear in b, so that any rule gets their design right."""
    text = "region: {x: [0, 10]}, model: {mean: a*exp(-b*x)}, theta: {a: 1}, prior: {b: {lognormal: [0, 0.5]}}"
    x, weights = np.array([0, 0.8826, 0.128]), np.array([0.4999705, 0.4999758, 0.0000537])

    def criterion(u):
        shares = weights * np.exp(-2 * math.exp(u / 2) * x)
        return -math.log(shares @ (x - x[:, None]) ** 2 @ shares / 2) * math.exp(-u * u / 2) / math.sqrt(2 * math.pi)

    rival = quad(criterion, -9, 9, epsabs=1e-11)[0]
    given = f"given: {{points: {{x: {x.tolist()}}}, weights: {weights.tolist()}}}"
    result = solved(KIND, f"{text}, criterion: D, {given}")
    assert rival - 1e-5 < result.value.lower <= rival
    assert result.solution["criterion"] == pytest.approx(rival, abs=1e-6)


BROKEN_LINE = "model: {mean: 'a + b*x + d*max(x - c, 0)'}, "
CHANGES = np.clip(np.add.outer(np.arange(3, 8), [0, 1e-9]), 3, 7).ravel()


def broken_line(x, c):
    return np.array([1 + 0 * x, x, np.maximum(x - c, 0), -1.0 * (x >= c)])


def information_of(design, gradient):
    rows = gradient(np.array(design["points"]["x"], float))
    return rows * design["weights"] @ rows.T


@pytest.mark.parametrize(
    ("prior", "law"), [("uniform: [2.5, 3.6]", uniform(2.5, 1.1)), ("normal: [4.98, 0.2]", norm(4.98, 0.2))]
)
def test_a_prior_is_cut_where_a_change_point_passes_a_level(prior, law):
    text = f"region: {{x: {{integers: [0, 10]}}}}, theta: {{a: 1, b: 1, d: 1}}, prior: {{c: {{{prior}}}}}"
    result = solved(KIND, f"{BROKEN_LINE}{text}, criterion: D")

    def criterion(c):
        return -np.linalg.slogdet(information_of(result.solution, lambda x: broken_line(x, c)))[1] * law.pdf(c)

    truth = quad(criterion, *law.interval(1 - 1e-12), points=[3, 4, 5, 6], epsabs=1e-10)[0]
    assert_holds(result.value, truth, 1e-5, known_to=1e-9)


def test_the_mean_variance_with_a_kink_that_moves_with_theta():
    prior = "prior: {c: {values: [3, 4, 5, 7], weights: [1/4, 1/4, 1/4, 1/4]}}"
    text = "region: {x: [0, 10]}, theta: {a: 1, b: 1, d: 1}, " + prior
    result = solved(KIND, f"{BROKEN_LINE}{text}, criterion: I")

    def mean_variance(c):
        inverse = np.linalg.inv(information_of(result.solution, lambda x: broken_line(x, c)))
        return quad(lambda x: broken_line(x, c) @ inverse @ broken_line(x, c), 0, 10, points=[c])[0] / 10

    assert_holds(result.value, np.mean([mean_variance(c) for c in (3, 4, 5, 7)]), known_to=1e-8)


@pytest.mark.parametrize(
    ("text", "shares"),
    [
        (
            "region: {x: [0, 1], s: {integers: [1, 3]}}, where: [x <= 0.8], model: {terms: [1, s == 2, s == 3]}",
            [1, 1, 1],
        ),
        ("region: {x: [0, 10000]}, where: [x <= 9000 or 9500 <= x <= 9502], model: {terms: [1, x > 9100]}", [9000, 2]),
    ],
)
def test_each_part_of_a_cut_region_counts_by_its_size(text, shares):
    assert_holds(solved(KIND, text + ", criterion: I").value, np.sqrt(shares).sum() ** 2 / sum(shares))


def test_the_mean_variance_over_a_disc_and_a_thin_ring():
    where = "x^2 + y^2 <= 0.25 or 0.81 <= x^2 + y^2 <= 0.83"
    result = solved(
        KIND, f"region: {{x: [-1, 1], y: [-1, 1]}}, where: [{where}], model: {{polynomial: 1}}, criterion: I"
    )
    mean_square = (0.25**2 + 0.83**2 - 0.81**2) / 2 / 0.27
    assert_holds(result.value, 1 + 2 * mean_square / 0.83)


def test_a_minimax_design_for_a_change_point():
    text = "region: {x: {integers: [0, 10]}}, theta: {a: 1, b: 1, d: 1, c: [3, 7]}, criterion: D"
    result = solved(KIND, BROKEN_LINE + text)
    tables = (information_of(result.solution, lambda x, c=c: broken_line(x, c)) for c in CHANGES)
    assert_holds(result.value, max(-np.linalg.slogdet(table)[1] for table in tables), 1e-5)


@pytest.mark.parametrize("axis", ["[0, 5000]", "{integers: [0, 5000]}"])
def test_a_narrow_ridge_is_followed_to_the_edge_of_the_box(axis):
    text = f"region: {{x: [0, 5000], y: {axis}}}, model: {{mean: logistic(a + b*x + c*y), family: binomial}}, "
    result = solved(KIND, text + "theta: {a: -1, b: 1.37, c: -2.1}, criterion: D")

    def features(x, y):
        return np.array([1 + 0 * x, x, y]) / (2 * np.cosh((1.37 * x - 2.1 * y - 1) / 2))

    rows = features(*map(np.array, result.solution["points"].values()))
    y, level = (grid.ravel() for grid in np.meshgrid(np.arange(3270.0), np.linspace(-4, 4, 161)))
    rivals = np.linalg.solve(
        np.linalg.qr((rows * np.sqrt(result.solution["weights"])).T)[1].T,
        features(np.clip((level + 1 + 2.1 * y) / 1.37, 0, 5000), y),
    )
    assert 2.99 < (rivals**2).sum(axis=0).max() < 3.002


@pytest.mark.parametrize(
    ("region", "predictor"),
    [
        ("x: [0, inf], y: {integers: [0, inf]}", "a + b*x + c*y"),
        ("x: [0, inf], y: [0, inf]", "a + b*x + c*sqrt(y)"),
        ("x: [-inf, inf], y: [0, 1]", "a + b*x + c*x*y"),
    ],
)
def test_a_curved_or_stepped_ridge_without_end(region, predictor):
    text = f"region: {{{region}}}, model: {{mean: logistic({predictor}), family: binomial}}, criterion: D, "
    assert gmx.solve(spec_of(KIND, text + "theta: {a: -1, b: 1.37, c: -2.1}")).status == "unbounded"


def test_a_prior_with_much_mass_within_rounding_of_a_jump():
    text = "region: {x: {integers: [0, 10]}}, theta: {a: 1, b: 1, d: 1}, prior: {c: {beta: [0.3, 0.3]}}, criterion: D"
    result = solved(KIND, BROKEN_LINE.replace("x - c", "x - (2 + 6*c)") + text)
    tables = [information_of(result.solution, lambda x, c=c: broken_line(x, c)) for c in np.arange(2.5, 8)]
    chances = np.diff(beta(0.3, 0.3).cdf(np.linspace(0, 1, 7)))
    assert_holds(result.value, -chances @ np.linalg.slogdet(tables)[1] - math.log(36), 1e-5, known_to=1e-9)


@pytest.mark.parametrize(("mean", "status"), [(7, "stalled"), (9, "solved")])
def test_a_pole_within_the_reach_of_a_normal_prior(mean, status):
    text = "region: {x: [0, 10]}, model: {mean: a*x/(b + x)}, theta: {b: 1}, criterion: A, "
    result = gmx.solve(spec_of(KIND, text + f"prior: {{a: {{normal: [{mean}, 1]}}}}"))
    assert (result.status, result.value.upper == math.inf) == (status, status == "stalled")


@pytest.mark.parametrize("law", ["normal: [9, 1]", "lognormal: [2, 0.2]"])
def test_a_pole_away_from_zero_is_named(law):
    text = "region: {x: {values: [0, 1, 2]}}, model: {mean: (a - 2)*exp(-b*x)}, theta: {b: 1}, criterion: A, "
    result = gmx.solve(spec_of(KIND, text + f"prior: {{a: {{{law}}}}}"))
    assert result.status == "stalled" and result.value.upper == math.inf
    assert "infinite at a = 2," in result.message


def test_a_given_design_that_beats_the_search_voids_its_bound(monkeypatch):
    monkeypatch.setattr("gmx.solvers.objective.Objective.sensitivity", lambda self, at: lambda points: 0 * points[:, 0])
    given = "given: {points: {x: [-1, -0.4472, 0.4472, 1]}, counts: [1, 1, 1, 1]}"
    result = gmx.solve(spec_of(KIND, LINE % 3 + "D, " + given))
    assert result.status == "stalled" and result.value.lower <= math.log(3125 / 16) <= result.value.upper


def test_a_model_of_one_product_has_bounded_information():
    text = "region: {c: [0, 5], t: [0, inf]}, model: {mean: exp(-k*c*t)}, theta: {k: 0.2}, criterion: D"
    assert_holds(solved(KIND, text).value, 2 + 2 * math.log(0.2), 1e-5)


def test_all_runs_go_to_the_median_dose_if_only_that_is_wanted():
    text = "region: {x: [0, 10]}, model: {mean: logistic(a + b*x), family: binomial}, theta: {a: -3, b: 0.7}"
    result = solved(KIND, text + ", criterion: {c: -a/b}, runs: 4")
    assert_holds(result.value, 4 / 0.49)
    assert result.solution["points"]["x"] == [pytest.approx(30 / 7)]


def test_a_given_design_outside_the_region_leaves_the_optimum_alone():
    text = "region: {x: [-1, 1]}, model: {terms: [1, x]}, criterion: A, given: {points: {x: [-2, 2]}, counts: [1, 1]}"
    result = solved(KIND, text)
    assert_holds(result.value, 2)
    assert result.solution["criterion"] == pytest.approx(1.25)


def test_a_criterion_that_grows_fast_in_the_tail_of_its_prior():
    """With two points, tr(M^-1) is a sum of the inverse gradients' squares over the weights."""
    text = "region: {x: {values: [5, 100]}}, model: {mean: v*x/(k + x)}, theta: {v: 10}"
    text += ", prior: {k: {lognormal: [1.5, 1]}}"
    with mpmath.workdps(40):

        def column(z, index):
            k = mpmath.exp(1.5 + z)
            inverse = mpmath.matrix([[x / (k + x), -10 * x / (k + x) ** 2] for x in (5, 100)]) ** -1
            return (inverse[0, index] ** 2 + inverse[1, index] ** 2) * mpmath.npdf(z)

        means = [mpmath.quad(partial(column, index=index), [-12, 0, 6, 18]) for index in (0, 1)]
    assert_holds(solved(KIND, text + ", criterion: A").value, float(sum(map(mpmath.sqrt, means)) ** 2))


def test_a_peak_of_sensitivity_beside_a_support_point_in_a_very_wide_region():
    """Poisson regression: the origin, and on each axis the point at which the mean has fallen by e^2."""
    slopes = 0.0003058103975535168, 0.042735042735042736
    text = "region: {x: [0, 33027], y: [0, 199836]}, model: {mean: exp(a - b*x - c*y), family: poisson}, criterion: D"
    value = solved(KIND, text + f", theta: {{a: -2.558768498386456, b: {slopes[0]}, c: {slopes[1]}}}").value
    assert_holds(value, 3 * math.log(3) + 4 + 3 * 2.558768498386456 - 2 * math.log(4 / math.prod(slopes)))


@pytest.mark.parametrize("is_cut_short", [False, True])
def test_the_design_that_is_shown_keeps_a_slight_point_that_matters(is_cut_short, monkeypatch):
    """The least Km are told only by a point near 0, of almost no weight."""
    if is_cut_short:
        monkeypatch.setattr("gmx.problems.design.methods.Newton.confirm", Mock(side_effect=OutOfTime))
    text = "region: {x: [0, 19.1]}, model: {mean: a*x/(k + x)}, theta: {a: 1}, prior: {k: {beta: [1.19, 1.84]}}"
    result = gmx.solve(spec_of(KIND, text + ", criterion: D"))
    x, weights = np.array(result.solution["points"]["x"]), np.array(result.solution["weights"])

    def criterion(k):
        rows = np.column_stack([x / (k + x), x / (k + x) ** 2]) * np.sqrt(weights)[:, None]
        return -2 * np.log(np.abs(np.diag(np.linalg.qr(rows, "r")))).sum()

    own = quad(lambda u: criterion(math.exp(u)) * beta.pdf(math.exp(u), 1.19, 1.84) * math.exp(u), -30, 0, epsabs=1e-10)
    assert_holds(result.value, own[0], 1e-4 if is_cut_short else 1e-6)
    assert is_cut_short or len(x) <= 12


@pytest.mark.parametrize(
    ("text", "known", "uncertain"),
    [
        (
            "region: {x: [0, 101556]}, model: {mean: logistic(b*(x - c)), family: binomial}, criterion: D",
            "b: 0.0752688",
            "c: [14.2347, 218.736]",
        ),
        ("region: {x: [0, 17503200]}, model: {mean: a*x*exp(-x/c)}, criterion: D", "a: 0.369", "c: [1927.33, 22807.2]"),
    ],
)
def test_the_evidence_of_a_minimax_design_is_a_prior_that_gives_its_lower_end(text, known, uncertain):
    result = solved(KIND, f"{text}, theta: {{{known}, {uncertain}}}")
    prior = result.to_dict()["evidence"]["mixed_prior"]
    listed = f"prior: {{c: {{values: {prior['points']['c']}, weights: {prior['weights']}}}}}"
    bayesian = solved(KIND, f"{text}, theta: {{{known}}}, {listed}, solver: {{tolerance: 1e-9}}")
    assert result.value.lower <= bayesian.value.upper
    assert bayesian.value.lower <= result.value.upper


def test_wus_methods_get_a_rule_that_is_right_for_the_rivals_too():
    text = "region: {x: {values: [0.15, 36.8, 300]}}, model: {mean: a*x/(k + x)}, theta: {a: 1}, criterion: A"
    text += ", prior: {k: {uniform: [0, 100]}}"
    truth = solved(KIND, text + ", solver: {tolerance: 1e-9}").value
    assert_holds(solved(KIND, text + ", solver: {method: atwood}").value, truth.upper, 2e-6, truth.upper - truth.lower)


def test_whether_factors_offset_each_other_without_end_does_not_depend_on_their_units():
    text = "region: {f: [0, inf], r: [0, inf]}, model: {mean: exp(a - b*f - c*r), family: poisson}, criterion: D"
    value = solved(KIND, text + ", theta: {a: 0, b: 3e11, c: 2e-12}").value
    assert_holds(value, 3 * math.log(3) + 4 - 2 * math.log(4 / 0.6))
    assert gmx.solve(spec_of(KIND, text + ", theta: {a: 0, b: -3e11, c: 2e-12}")).status == "unbounded"


def test_information_that_only_doubles_lose_is_not_called_unbounded():
    text = "region: {x: [0, 10]}, model: {mean: a*logistic(k*(x - m))}, theta: {a: 1, k: 1, m: [5, 40]}, criterion: D"
    result = gmx.solve(spec_of(KIND, text))
    assert result.status == "stalled" and result.value.lower < 250.36  # that of one design, in 80 digits


@pytest.mark.parametrize("method", ["atwood", "conjugate-gradient"])
def test_wu_stops_honestly_at_a_singular_optimum(method):
    text = "region: {x: {grid: [0, 1], points: 11}}, model: {polynomial: 2}, criterion: {c: [1, 0, 0]}, "
    result = gmx.solve(spec_of(KIND, text + f"solver: {{method: {method}, time_limit: 2}}"))
    assert result.value.lower <= 1 <= result.value.upper


def test_a_small_region_in_a_large_box():
    text = "region: {a: H, b: H, c: H}, where: [a + b + c == 100, a >= 10, b >= 20, c >= 69], criterion: I, "
    assert_holds(solved(KIND, text.replace("H", "[0, 100]") + "model: {terms: [a, b, c]}").value, 1.5)


def test_many_points_are_placed_in_few_rounds():
    result = solved(KIND, "region: {x: [-1, 1], y: [-1, 1]}, model: {polynomial: 6}, criterion: D")
    assert len(result.solution["weights"]) == 49 and result.solution["iterations"] <= 8


@pytest.mark.parametrize(
    "text",
    [
        "region: {x: [0, 100]}, model: {mean: (a - 1000)*x/(b + x)}, theta: {a: [999.995, 1001], b: 25}",
        "region: {t: [0, 24]}, model: {mean: ka/(ka - ke)*(exp(-ke*t) - exp(-ka*t))/V}, "
        "theta: {ka: [0.1, 2], ke: 0.3, V: 1}",
    ],
)
def test_a_range_that_holds_an_unidentified_model_is_unbounded(text):
    result = gmx.solve(spec_of(KIND, text + ", criterion: D"))
    assert result.status == "unbounded" and result.worst_prior["weights"] == pytest.approx([1])


def test_a_narrow_peak_or_a_moment_keeps_the_criterion_finite():
    text = "region: {x: [0, 10]}, model: {mean: A*exp(-k*x)}, criterion: D, "
    barred = text.replace("A", "a") + "theta: {a: [-1, 2], k: 1}, moments: {E(1/a^2): [0, 4]}"
    assert_holds(solved(KIND, barred).value, 2 + math.log(16))
    peaked = text.replace("A", "(a^3/3 + 1e-8*a + 1)") + "theta: {a: [-1, 1.3], k: 1}"
    assert_holds(solved(KIND, peaked).value, 2 + math.log(4e16))


@pytest.mark.parametrize(
    "prior", ["a: {uniform: [0.9, 300]}, c: {beta: [2, 8]}", "a: {normal: [10, 1]}, c: {values: [0, 4]}"]
)
def test_a_pole_that_needs_two_unusual_parameters(prior):
    text = "region: {x: [0, 100]}, model: {mean: c + (a - c)*x/(b + x)}, theta: {b: 25}, criterion: {c: b}, "
    result = gmx.solve(spec_of(KIND, text + f"prior: {{{prior}}}, solver: {{tolerance: 0.01}}"))
    assert (result.status, result.value.upper) == ("stalled", math.inf)
    assert "infinite at a = " in result.message and ", c = " in result.message


@pytest.mark.parametrize(
    ("mean", "prior", "criterion"),
    [
        ("a*exp(-b*x)", "a: {normal: [1e9, 3e8]}, b: {values: [0.5]}", "E"),
        ("(a - b*(2 - b))*exp(-k*x) + b*x", "a: {uniform: [0.92, 46]}, b: {gamma: [5, 0.6]}, k: {values: [1]}", "A"),
    ],
)
def test_a_pole_that_is_masked_or_only_clips_the_prior(mean, prior, criterion):
    text = f"region: {{x: {{values: [0, 1, 2, 3]}}}}, model: {{mean: {mean}}}, prior: {{{prior}}}"
    result = gmx.solve(spec_of(KIND, f"{text}, criterion: {criterion}"))
    assert result.value.upper == math.inf and "has no mean" in result.message


def test_a_bayesian_design_across_equal_rates():
    """At three times, the determinant is a formula. It is integrated along the rates' ratio, from its pole."""
    text = "region: {t: {values: [1, 2, 3]}}, model: {mean: v*ka/(ka - ke)*(exp(-ke*t) - exp(-ka*t))}, criterion: D, "
    result = solved(KIND, text + "theta: {v: 1}, prior: {ka: {lognormal: [0, 0.3]}, ke: {lognormal: [-0.5, 0.3]}}")

    def criterion(log_ratio, log_product):
        ka, ke = np.exp((log_product + log_ratio) / 2), np.exp((log_product - log_ratio) / 2)
        gap = np.abs(np.exp(-ke) * np.expm1(ke - ka))
        return math.log(27) - 2 * np.log(gap**4 * (ka / abs(ka - ke)) ** 3 * np.exp(-ka - ke))

    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    spread = 0.3 * math.sqrt(2)

    def along(u):
        return norm.pdf(u, 0.5, spread) * weights @ criterion(u, spread * nodes - 0.5) / weights.sum()

    assert_holds(result.value, quad(along, -4, 0)[0] + quad(along, 0, 5)[0], 1e-5, known_to=1e-8)


def test_a_pole_where_two_parameters_are_equal():
    text = "region: {x: {values: [0, 1, 1000]}}, model: {mean: c + (a^3 - c^3)*exp(-k*x)}, criterion: D, theta: {k: 1}"
    result = gmx.solve(spec_of(KIND, text + ", prior: {a: {uniform: [1, 2]}, c: {values: [1.3, 1.6]}}"))
    means = [quad(lambda a, c=c: math.log(3 * a**2 * abs(a**3 - c**3)), 1, 2, points=[c])[0] for c in (1.3, 1.6)]
    assert_holds(result.value, 2 + math.log(27) - sum(means), 1e-5, known_to=1e-8)


def test_a_given_design_is_scored_across_its_own_pole():
    text = "region: {t: [0, 3]}, model: {mean: sin(w*t)}, criterion: D, given: {points: {t: [2]}, counts: [1]}, "
    truth = quad(lambda w: -math.log(4 * math.cos(2 * w) ** 2), 0.5, 1.5, points=[math.pi / 4])[0]
    assert solved(KIND, text + "prior: {w: {uniform: [0.5, 1.5]}}").solution["criterion"] == pytest.approx(truth, 1e-6)
    assert solved(KIND, text + "theta: {w: [0.5, 1.5]}").solution["criterion"] == "inf"


def test_bounded_terms_along_an_unbounded_edge():
    """The terms range over a unit square, whose corners are the best design."""
    text = "region: {x: [0, inf], y: [0, inf]}, where: [y >= 0.3*x], criterion: D, "
    assert_holds(solved(KIND, text + "model: {terms: [1, x/(1 + x), exp(-sqrt(y - 0.3*x))]}").value, math.log(16))


def test_a_given_point_outside_an_edge_is_scored_as_it_is():
    text = "region: {x: [0, 1], y: [0, 1]}, where: [y >= x], model: {terms: [exp(x - y)]}, criterion: D, "
    result = solved(KIND, text + "given: {points: {x: [1], y: [0]}, counts: [1]}")
    assert result.solution["criterion"] == pytest.approx(-2)


def test_a_mixture_with_square_roots_has_the_simplex_centroid_points():
    terms = "[a, b, c, sqrt(a*b), sqrt(a*c), sqrt(b*c)]"
    text = f"region: {{a: [0, 1], b: [0, 1], c: [0, 1]}}, where: [a + b + c == 1], model: {{terms: {terms}}}"
    result = solved(KIND, text + ", criterion: D")
    x = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5], [1 / 3] * 3])
    rows, weights = np.hstack([x, np.sqrt(x * np.roll(x, 1, axis=1))]), np.full(7, 1 / 7)
    for _ in range(2000):
        weights *= (rows @ np.linalg.inv(rows.T * weights @ rows) * rows).sum(axis=1) / 6
    assert_holds(result.value, -np.linalg.slogdet(rows.T * weights @ rows)[1], known_to=1e-10)


def test_poles_on_a_small_circle_between_the_nodes():
    """The amplitude vanishes where b^2 + d^2 = 0.1076^2, and the E criterion has no mean across that."""
    text = (
        "region: {x: {values: [-1, -0.5, 0.5, 1]}}, model: {mean: (a - sqrt(b^2 + d^2))*(x - c) + b*x^2 + d*x^3}, "
        "prior: {b: {normal: [0.46, 0.46]}, d: {normal: [1.33, 0.665]}, c: {normal: [0, 0.3]}}, criterion: E, "
        "theta: {a: 0.1076}"
    )
    assert gmx.solve(spec_of("optimal-design", text)).value.upper == math.inf


@pytest.mark.parametrize(
    ("model", "advice"),
    [
        ("model: {polynomial: 40}", "too alike for doubles"),
        ("model: {mean: a + b*(x + 2)^l/l}, theta: {a: 1, b: 1, l: 0}", "divides by 0 at these values of theta"),
    ],
)
def test_a_model_that_doubles_cannot_hold_is_refused_with_its_cause(model, advice):
    with pytest.raises(gmx.SpecError, match=advice):
        gmx.solve(spec_of(KIND, f"region: {{x: [-1, 1]}}, {model}, criterion: D"))
