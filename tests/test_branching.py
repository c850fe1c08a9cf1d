"""Branch and bound: its bounds hold on every box, and it finds the valleys that descents miss."""

import numpy as np
import pytest
from support import assert_holds, solved, spec_of

import gmx
from gmx.formula.convexity import is_convex
from gmx.formula.intervals import enclose
from gmx.formula.numeric import Program
from gmx.formula.parse import Scope, parse
from gmx.space.axes import Axis
from gmx.space.boxes import Region
from gmx.space.branching import Branching
from gmx.space.floors import Sums

NAMES = ["a", "b"]
LOW, HIGH = np.array([-2.0, 0.2]), np.array([3.0, 4.0])
FORMS = [
    *("{} + {}", "{} - {}", "{} * {}", "{} / (1 + ({})^2)", "max({}, {})", "min({}, {})", "if({} < 1, {}, 2)"),
    *("({})^2", "({})^3", "abs({})", "exp(({})/4)", "sqrt(1 + ({})^2)", "log(1 + abs({}))", "-2*{}", "3/b + {}"),
    *("sin(3*{})", "floor({})", "gamma(b) * {}", "chebyshev(5, ({})/3)", "poisson_cdf(2*b, 1 + abs({}))", "b^1.5 + {}"),
]
STEEP = ["({})^floor(b)", "log(cosh(400*{}))", "log(1 + exp(400*{}))", "log(2 + exp(400*{}))", "log(exp(-400*{}))"]
TREFETHEN = "exp(sin(50*a)) + sin(60*exp(b)) + sin(70*sin(a)) + sin(sin(80*b)) - sin(10*(a + b)) + (a^2 + b^2)/4"
TREFETHEN_LEAST = -3.306868647475237  # problem 4 of the SIAM 100-digit challenge
RINGS = "1.5 + (sin(sqrt((a - 13)^2 + (b + 27)^2))^2 - 0.5)/(1 + 0.001*((a - 13)^2 + (b + 27)^2))^2"
NEEDLE = "1 + ((a - 2)^2 + (b - 1)^2)*(0.01 + ((a + 1)^2 + b^2)*((a - 1)^2 + (b + 1)^2)*((a + 3)^2 + (b + 3)^2))"
VALLEYS = [
    (TREFETHEN, "{a: [-7, 9], b: [-9, 3]}", TREFETHEN_LEAST),
    (RINGS, "{a: [-100, 100], b: [-100, 100]}", 1),
    (NEEDLE, "{a: [-5, 5], b: [-5, 5]}", 1),
]


def formula_of(text):
    return parse(text, Scope(dict(zip(NAMES, zip(LOW, HIGH)))))


def random_formula(random, depth, forms=FORMS):
    if depth == 0:
        return str(random.choice(["a", "b", "a", "b", "(a - b)", "1.5"]))
    form = str(random.choice(forms))
    return "(" + form.format(*(random_formula(random, depth - 1, forms) for _ in range(form.count("{}")))) + ")"


@pytest.mark.parametrize("seed", range(12))
def test_no_floor_lies_above_a_value(seed):
    random = np.random.default_rng(seed)
    for _ in range(25):
        node = formula_of(text := random_formula(random, 3, FORMS + STEEP))
        low = random.uniform(LOW, HIGH, (60, 2))
        high = np.minimum(low + 10 ** random.uniform(-3, 0.5, low.shape), HIGH)
        centres = (low + high) / 2
        found = Sums.of(node, NAMES).enclose(low, high, centres).tightened(centres - low, high - centres)
        points = low + (high - low) * random.random((40, *low.shape)).round(1)
        values = Program([node], NAMES)(points.reshape(-1, 2)).reshape(40, -1)
        values = np.where(np.abs(values) < 1e100, values, 1e300)  # bounds are cut off beyond that
        assert (found.floors[:, 0] <= values + 1e-9 * (1 + np.abs(values))).all(), text


def test_a_formula_that_is_called_convex_lies_below_its_chords():
    random, count = np.random.default_rng(0), 0
    for _ in range(1500):
        node = formula_of(text := random_formula(random, int(random.integers(1, 4))))
        if is_convex(node, NAMES, dict(zip(NAMES, zip(LOW, HIGH)))):
            count += 1
            first, second = random.uniform(LOW, HIGH, (2, 200, 2))
            ends, middles = (
                sum(map(Program([node], NAMES), pair)) for pair in ((first, second), [(first + second) / 2] * 2)
            )
            assert (middles <= ends + 1e-9 * (1 + np.abs(ends))).all(), text
    assert count > 200


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_the_floor_under_constraints_is_the_least_value_on_a_fine_grid(seed):
    random = np.random.default_rng(seed)
    objective, limit = (formula_of(random_formula(random, 2) + " + sin(2*a*b)") for _ in range(2))
    points = np.stack(np.meshgrid(*np.linspace(LOW, HIGH, 500).T), axis=-1).reshape(-1, 2)
    values, excesses = Program([objective, limit], NAMES).table(points).T
    level = float(np.median(excesses))
    least = values[excesses <= level].min()
    axes = [Axis.interval(*row) for row in zip(NAMES, LOW, HIGH)]
    search = Branching(Region(np.empty((1, 0)), axes, LOW, HIGH, np.ones(2)))
    search.objectives, search.constraints = [Sums.of(objective, NAMES)], [Sums.of(limit - level, NAMES)]
    floor, _ = search.upheld(least + 1, np.inf, is_closed=False)
    assert least - 0.03 * np.ptp(values) <= floor <= least + 1e-9


@pytest.mark.parametrize(("formula", "box", "truth"), VALLEYS)
@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("decision", "theta: {x: [-1, 1]}, moments: {E(x): 0}, rule: BOX, risk: 'FORMULA + x*a'"),
        ("semi-infinite", "variables: BOX, region: {t: [0, 1]}, minimize: 'FORMULA', subject_to: [a*t <= 1000]"),
        (
            "semi-infinite",
            "variables: {z: [-9, 9], BOX, region: {t: [0, 1]}, minimize: z, subject_to: ['FORMULA - (t - 0.3)^2 <= z']",
        ),
    ],
)
@pytest.mark.slow
def test_the_lowest_of_many_valleys(kind, text, formula, box, truth):
    result = solved(kind, text.replace("9], BOX", "9], " + box[1:]).replace("BOX", box).replace("FORMULA", formula))
    assert_holds(result.value, truth, known_to=1e-12)
    assert result.to_dict()["exhaustive"]


def test_the_lowest_of_many_troughs_in_theta_and_in_a_region():
    box = VALLEYS[0][1]
    assert_holds(solved("moment-bound", f"theta: {box}, bound: 'E({TREFETHEN})', sense: min").min, TREFETHEN_LEAST)
    text = f"variables: {{z: [-inf, inf]}}, region: {box}, maximize: z, subject_to: ['z <= {TREFETHEN}']"
    assert_holds(solved("semi-infinite", text).value, TREFETHEN_LEAST)
    text = f"region: {box}, function: 'min({TREFETHEN}, -3)', basis: {{terms: [1]}}"
    assert_holds(solved("approximation", text).value, (-3 - TREFETHEN_LEAST) / 2)


@pytest.mark.slow
def test_a_valley_of_one_point_among_thousands_of_jumps():
    result = solved("decision", "theta: {x: [9.9, 10.1]}, rule: {a: [0, 1000]}, risk: ceil(abs(x - a)/0.1)")
    assert_holds(result.value, 1)


def test_a_run_that_is_cut_short_keeps_only_the_bound_that_boxes_show():
    text = f"theta: {{x: [0, 1]}}, rule: {VALLEYS[1][1]}, risk: '{RINGS} + (x - a/26)^2/1e4', solver: {{max_levels: 1}}"
    value = gmx.solve(spec_of("decision", text)).value
    assert 0.99 < value.lower <= 1 + 0.25e-4 <= value.upper


def test_a_search_that_cannot_rule_out_every_valley_says_so():
    spec = spec_of("decision", "theta: {x: [0, 1]}, rule: {a: [0, 2], b: [0, 2]}")
    result = gmx.solve(spec | {"risk": lambda a, b, x: (a - x) ** 2 + (b - 1) ** 2})
    assert_holds(result.value, 0.25)
    assert result.to_dict()["exhaustive"] is False


@pytest.mark.slow
def test_a_point_that_meets_its_cuts_only_beside_its_own_vast_size_is_no_valley():
    """The fit's error is at least that of the wave, which alternates more often than any such curve can follow."""
    text = (
        "variables: {a: [-inf, inf], b: [-inf, inf], c: [-inf, inf], z: [-inf, inf]}, region: {t: [0, 30]},"
        " minimize: z, subject_to: ['abs(a*exp(-b*t) + c - (37 + 3*exp(-t/5) + cos(pi*t/5)/4)) <= z']"
    )
    assert_holds(solved("semi-infinite", text).value, 0.25)


def test_a_product_of_an_overflow_and_a_range_from_zero_reaches_zero():
    product = parse("a * exp(b)", Scope(NAMES))
    with np.errstate(all="ignore"):
        assert enclose(product, {"a": (0.0, 5.0), "b": (np.inf, np.inf)})[0] == 0


@pytest.mark.parametrize("method", ["auto", "atwood"])
def test_a_design_finds_the_most_informative_of_thousands_of_crests(method):
    """One term, which is 1 at (2.16, -2.3, 2.74) and less elsewhere."""
    turns = [(-0.56, 0.61, -0.56, 24, 16.21), (-0.77, -0.12, 0.63, 14, 13.22), (0.32, 0.78, 0.53, 23, 21.34)]
    lines = [(f"({p}*(a - 2.16) + {q}*(b + 2.3) + {r}*(c - 2.74))", waves) for p, q, r, *waves in turns]
    valleys = " + ".join(f"2 - cos({i}*{u}) - cos({j}*{u}) + {u}^2/100" for u, (i, j) in lines)
    text = f"region: {{a: [-5, 5], b: [-5, 5], c: [-5, 5]}}, model: {{terms: ['1/(1 + {valleys})']}}, criterion: A"
    assert_holds(solved("optimal-design", text + f", solver: {{method: {method}, time_limit: 60}}").value, 1)


@pytest.mark.slow
def test_a_pressure_vessel_with_plates_of_stock_thickness():
    """Sandgren's problem. The optimum has the plates 13/16 and 7/16, the greatest radius and the least length."""
    plate = "{grid: [0.0625, 6.1875], points: 99}"
    text = (
        f"variables: {{a: {plate}, b: {plate}, r: [10, 200], l: [10, 200]}},"
        " minimize: 0.6224*a*r*l + 1.7781*b*r^2 + 3.1661*a^2*l + 19.84*a^2*r,"
        " subject_to: [a >= 0.0193*r, b >= 0.00954*r, pi*r^2*l + 4/3*pi*r^3 >= 1296000]"
    )
    a, b, r = 13 / 16, 7 / 16, 13 / 16 / 0.0193
    length = 1296000 / (np.pi * r**2) - 4 * r / 3
    result = solved("semi-infinite", text)
    assert_holds(result.value, 0.6224 * a * r * length + 1.7781 * b * r**2 + a**2 * (3.1661 * length + 19.84 * r))
    assert result.to_dict()["exhaustive"]
