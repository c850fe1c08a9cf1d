import mpmath
import numpy as np
import pytest
from scipy.stats import binom
from support import assert_holds, mean, solved, spec_of

import gmx
from gmx.models.acceptance import characteristic

KIND = "sampling-plan"
STANGE = "risk: {model: %s, break_even: 0.05, item_cost: 1e-4}"
HISTORY = STANGE % "binomial" + ", moments: {E(p): 0.04, SD(p): [0, 0.03]}"


def tails(mass, c, last):
    """The sums of the masses up to c and beyond it. The smaller is summed outward from c."""
    step = -1 if mass(c) < mass(c + 1) else 1
    i, total = c + (step > 0), mpmath.mpf(0)
    while 0 <= i <= last and (term := mass(i)) > total * 1e-25:
        total, i = total + term, i + step
    return (total, 1 - total) if step < 0 else (1 - total, total)


def unknown_sigma(n, y, theta):
    def density(s):
        return mpmath.exp((n - 2) * mpmath.log(s) - (n - 1) * (s * s - 1) / 2)

    def integral(function):
        grid = [mpmath.mpf(s) for s in np.concatenate([np.geomspace(1e-9, 0.05, 30), np.linspace(0.05, 12, 600)[1:]])]
        peak = max(grid, key=function)
        cuts = sorted({0, *(max(peak + k / mpmath.sqrt(2 * n + y * y) / 2, 0) for k in range(-40, 41, 2)), 1, 2, 40})
        return mpmath.quad(lambda s: function(s) / function(peak), cuts, method="gauss-legendre") * function(peak)

    shift, whole = mpmath.sqrt(n) * theta, integral(density)
    return [integral(lambda s, side=side: density(s) * mpmath.ncdf(side * (y * s - shift))) / whole for side in (1, -1)]


def reference(model, n, y, x, lot):
    x, choose = mpmath.mpf(x), mpmath.binomial
    if model == "binomial":
        return tails(lambda i: choose(n, i) * x**i * (1 - x) ** (n - i), y, n)
    if model == "poisson":
        return tails(lambda i: mpmath.exp(-n * x) * (n * x) ** i / mpmath.factorial(i), y, np.inf)
    if model == "hypergeometric":
        bad = mpmath.nint(x * lot)
        return tails(lambda i: choose(bad, i) * choose(lot - bad, n - i) / choose(lot, n), y, n)
    margin = y - mpmath.sqrt(n) * x
    return (mpmath.ncdf(margin), mpmath.ncdf(-margin)) if model == "normal-known-sigma" else unknown_sigma(n, y, x)


BY_ATTRIBUTES = [(26, 1, 0.04), (26, 1, 0.9), (50, 20, 0.001), (100_000, 5000, 0.05), (100_000, 5000, 0.04)]
BY_ATTRIBUTES += [(100_000, 5000, 0.065), (100_000, 0, 0.001), (100_000, 3, 0.000001)]
BY_VARIABLES = [
    (2, -3, -1.6),
    (2, -300, -1),
    (27, -8.86, -1.7),
    (27, -8.86, -5),
    (27, -8.86, 1),
    (100_000, -520, -1.645),
]
BY_VARIABLES += [(100_000, -520, -1.6), (100_000, -520, -1.7)]


@pytest.mark.parametrize(
    ("model", "lot", "n", "y", "x"),
    [(model, 0, *plan) for model in ("binomial", "poisson") for plan in BY_ATTRIBUTES]
    + [("hypergeometric", lot, *plan) for lot in (10**6, 10**9) for plan in BY_ATTRIBUTES]
    + [(f"normal-{sigma}-sigma", 0, *plan) for sigma in ("known", "unknown") for plan in BY_VARIABLES],
)
def test_both_tails_of_the_operating_characteristic(model, lot, n, y, x):
    with np.errstate(all="ignore"):
        found = characteristic(model, lot)(np.array([n]), np.array([float(y)]), np.array([float(x)]))
    with mpmath.workdps(25 if "unknown" in model else 40):
        wanted = [float(chance) for chance in reference(model, n, y, x, lot)]
    assert np.ravel(found) == pytest.approx(wanted, rel=1e-10, abs=1e-300)


@pytest.mark.parametrize(
    "model", ["binomial", "poisson", "hypergeometric", "normal-known-sigma", "normal-unknown-sigma"]
)
def test_chances_are_finite_and_monotone_everywhere(model):
    far = np.geomspace(1e-3, 1e30, 200)
    x = np.concatenate([-far[::-1], far]) if "sigma" in model else np.linspace(0, 1, 401)
    for n, y in [(2, 0), (27, 1), (100_000, 5000)]:
        with np.errstate(all="ignore"):
            accept, reject = characteristic(model, 10**9)(np.array(n), np.array(-y / 9 if "sigma" in model else y), x)
        assert np.allclose(accept + reject, 1) and accept.min() >= 0 and (np.diff(accept) <= 1e-13).all()


def test_the_worst_prior_attains_the_bracket_and_the_table_is_the_plans_curve():
    result = solved(KIND, HISTORY)

    def cost(p):
        accepts = binom.cdf(1, 26, p)
        return accepts * np.maximum(p - 0.05, 0) + (1 - accepts) * np.maximum(0.05 - p, 0) + 26e-4

    assert_holds(result.value, mean(result.worst_prior, cost), known_to=1e-9)
    assert result.acceptance["chance"] == pytest.approx(binom.cdf(1, 26, result.acceptance["p"]))


def test_the_answer_is_an_instruction(command):
    command("init", KIND, "-o", "a.yaml")
    assert "Inspect 26 items. Accept the lot if at most 1 is nonconforming." in command("solve", "a.yaml").out


def test_the_derived_limit_on_n_loses_nothing_and_randomizing_does_no_worse():
    best, wider = solved(KIND, HISTORY), solved(KIND, HISTORY + ", rule: {max_n: 600}")
    assert best.solution == wider.solution and best.largest_n * 1e-4 >= best.value.upper
    assert solved(KIND, HISTORY + ", rule: {randomized: true}").value.lower <= best.value.upper


def test_gains_at_a_known_quality_are_the_difference_of_the_costs():
    result = solved(KIND, STANGE % "poisson" + ", theta: {p: 0.02}, compare: {n: 50, accept_number: 2}")
    assert result.solution["action"] == "accept"
    for gain in result.gain.values():
        assert_holds(gain, 50e-4 + 0.03 * (1 - 2.5 / np.e))


def test_the_threshold_and_k_are_one_plan():
    by_k = solved(KIND, STANGE % "normal-unknown-sigma" + ", given: {n: 16, k: 1.7}")
    assert by_k.solution["threshold"] == pytest.approx(-6.8)
    assert_holds(
        by_k.value,
        solved(KIND, STANGE % "normal-unknown-sigma" + ", given: {n: 16, threshold: -6.8}").value.upper,
        known_to=1e-9,
    )


def test_fractions_are_not_taken_for_theta():
    text = STANGE % "normal-known-sigma" + ", moments: {like: {data: [0.02, 0.07], order: 1%s}}"
    with pytest.raises(gmx.SpecError, match="of: p"):
        gmx.load(spec_of(KIND, text % ""))
    assert solved(KIND, text % ", of: p").conditions[0]["value"] == pytest.approx(0.045)


def test_free_inspection_needs_a_limit():
    with pytest.raises(gmx.SpecError, match="max_n"):
        gmx.solve(spec_of(KIND, "risk: {model: binomial, break_even: 0.05, item_cost: 0}"))


def test_an_atom_on_a_jump_of_the_loss_is_shown_on_it():
    losses = "accept_loss: 0.3*(p > 0.1), reject_loss: 0.1*(p <= 0.1), sampling_cost: 0.0025*n"
    result = solved(KIND, f"risk: {{model: binomial, {losses}}}, moments: {{E(p): 0.08}}, rule: {{max_n: 8}}")
    assert mean(result.worst_prior, lambda p: 0.1 * (p <= 0.1)) == pytest.approx(result.value.upper)


def test_inspecting_the_whole_lot_makes_no_error():
    text = "risk: {model: hypergeometric, lot_size: 120, break_even: 0.03, item_cost: 4e-6}, moments: {E(p): 0.03}"
    assert_holds(solved(KIND, text).value, 120 * 4e-6)


def test_a_plan_that_does_not_sample_has_the_same_risk_under_every_model():
    """The four powers of a small p are nearly dependent, and under a normal model they are no polynomials."""
    moments = (
        "E(p): 0.0001340893067227, E(p^2): 1.8745825540291e-08, E(p^3): 2.7388738113111e-12, E(p^4): 4.181872464915e-16"
    )
    losses = "accept_loss: 'if(p >= 6.521e-05, 12.85, 0)', reject_loss: 'if(p <= 3.29e-05, 9.4, 0)'"
    text = f"moments: {{{moments}}}, risk: {{{losses}, sampling_cost: 0.00194*n, model: %s}}"
    truth = solved(KIND, text % "binomial").value.upper
    assert_holds(solved(KIND, text % "normal-known-sigma").value, truth, known_to=1e-6 * truth)
