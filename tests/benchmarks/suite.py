"""The benchmarks, in groups. A ratio is in LP yardsticks unless its row says otherwise."""

import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy.optimize import linprog
from support import CASES, spec_of

import gmx
from benchmarks.measure import Cost, as_process, command, in_process, timed, variance_pass

GROUPS = {}
ROW_4 = "moments: {E(mu): 0, E(beta): 1, Var(mu): [0, 0.5], Var(beta): [0, 0.5]}, risk: {criterion: D}, "
STANGE = "risk: {model: %s, break_even: 0.05, item_cost: %s}"


def group(function):
    GROUPS[function.__name__] = function


def cases(pattern):
    return sorted(CASES.glob(pattern + ".yaml"))


def cube(points):
    axes = {name: {"grid": [-1, 1], "points": points} for name in "xyz"}
    return {"problem": "optimal-design", "region": axes, "model": {"polynomial": 2}, "criterion": "D"}


def many_outcomes(folder, count):
    bounds = np.random.default_rng(0).random((count, 2)) * [1, 3] / count
    rows = (f"o{index},{low:.9f},{low + width:.9f}\n" for index, (low, width) in enumerate(bounds))
    (Path(folder) / "outcomes.csv").write_text("name,low,high\n" + "".join(rows))
    return {"problem": "nominal-distribution", "outcomes": f"{folder}/outcomes.csv", "select": "any"}


@group
def doses(table):
    table.spread("Table 1 row, process", cases("logistic/table1-*"), as_process, (5, 10))
    table.spread("Table 1 row, in-process", cases("logistic/table1-*"), in_process, (1, ""))
    table.row("`gmx --help`", command("--help"))


@group
def sampling(table):
    table.spread("sampling cases, process", cases("sampling/*"), as_process, (5, 10))
    table.row("a plan with n near 2,000", as_process(spec_of("sampling-plan", STANGE % ("binomial", 2e-7))), 25)
    lot = STANGE % ("hypergeometric, lot_size: 1e6", 1e-4) + ", moments: {E(p): 0.04, SD(p): [0, 0.03]}"
    table.row("a lot of 10^6", as_process(spec_of("sampling-plan", lot)), 25)


@group
def moments(table):
    single = [path for path in cases("moments/*") if path.stem != "berge"]
    table.spread("one-variable moment cases, process", single, as_process, ("", 5))
    table.row("`berge`", as_process(*cases("moments/berge")), 15)
    events = (
        "theta: {x: {integers: [0, 1000]}}, moments: {like: {binomial: [1000, 0.05], order: 30}}, bound: P(x >= 70)"
    )
    table.row("30 binomial moments of 1,000 events", as_process(spec_of("moment-bound", events)), 25)
    for bound in ("P(x >= 0.8)", "E(max(x - 0.6, 0))"):
        text = f"theta: {{x: [0, 1]}}, moments: {{like: {{beta: [2, 3], order: 40}}}}, bound: '{bound}'"
        table.row(f"40 power moments, `{bound}`", as_process(spec_of("moment-bound", text)), 25)


@group
def grid_lp(_):
    """Where a plain LP on a grid goes wrong. The problem is finite, so its exact value is the LP's true optimum."""
    print("| order | exact | `linprog` |\n| ---: | --- | --- |")
    x = np.arange(101.0)
    for order in (2, 4, 5, 6, 7, 8, 10, 15):
        powers = [sum(Fraction(i**k, 101) for i in range(101)) for k in range(order + 1)]
        spec = {"problem": "moment-bound", "theta": {"x": {"integers": [0, 100]}}, "moments": {"power": powers[1:]}}
        exact = gmx.solve(spec | {"bound": "P(x >= 80)", "sense": "max"}).max.upper
        found = linprog(-1.0 * (x >= 80), A_eq=x ** np.arange(order + 1)[:, None], b_eq=np.array(powers, float))
        outcome = f"{-found.fun:.9f}" if found.status == 0 else {2: "infeasible"}.get(found.status, "fails")
        print(f"| {order} | {exact:.9f} | {outcome} |")


@group
def designs(table):
    for name, shape, target in (("million-candidates", (101**3, 10), 15), ("five-factors", (11**5, 21), 30)):
        cost = in_process(*cases(f"design/{name}"), 5)
        table.row(f"`{name}`, in-process, in passes", cost, target, cost.seconds / variance_pass(*shape))
    million, more = in_process(cube(101)), in_process(cube(216))
    table.row("10,077,696 candidates, in times of 1,030,301", more, 9.8, more.seconds / million.seconds)
    table.row("10,077,696 candidates, process", as_process(cube(216)))
    for name in ("bayesian-logistic", "gamma-minimax"):
        table.row(f"`{name}`, process", as_process(*cases(f"design/{name}")), 15)


@group
def programs(table):
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 1, 181), np.linspace(1, 2.5, 181)))
    terms = np.column_stack([x**i * y**j for i in range(6) for j in range(6 - i)])
    values, ones = np.log(x + y) * np.sin(x), np.ones((len(x), 1))
    whole = np.eye(22)[-1], np.block([[terms, -ones], [-terms, -ones]]), np.append(values, -values)
    baseline = timed(lambda: linprog(*whole, bounds=(None, None)), 1)
    ours = in_process(*cases("approximation/example4-1-d5-grid"))
    table.row("`example4-1-d5-grid`, speed-up over `linprog`", ours, "20 or more", baseline / ours.seconds)
    grids = cases("approximation/example4-*-grid")
    table.row(f"Reemtsen's {len(grids)} grids, in-process", Cost(sum(in_process(path).seconds for path in grids)), 15)
    table.row("the same, as one process", command("solve", "-q", *grids, repeats=1))
    with tempfile.TemporaryDirectory() as folder:
        table.row("100,000 outcomes, `select: any`, process", as_process(many_outcomes(folder, 100_000)), 15)


@group
def batches(table):
    def sweep(text, points):
        return spec_of(
            "logistic-design", f"{text}, sweep: {{moments.E(beta): {{from: 0.8, to: 1.2, points: {points}}}}}"
        )

    fourteen = ROW_4 + "rule: {family: equidistant, n: 14}"
    one, two = (as_process(sweep(fourteen, 100), "--jobs", jobs, repeats=1) for jobs in (1, 2))
    table.row("100 dose designs, `--jobs 1`", one)
    table.row("the same, speed-up with `--jobs 2`", two, "1.7 or more", f"{one.seconds / two.seconds:.2f}")
    for points in (100, 1000):
        given = sweep(ROW_4 + "given: {doses: [-1, 0, 1], counts: [2, 1, 2]}", points)
        table.row(f"{points:,} given designs, for the memory", as_process(given, "--jobs", 2, repeats=1))


@group
def proofs(table):
    def verified(path):
        with tempfile.TemporaryDirectory() as folder:
            command("solve", path, "-q", "-o", f"{folder}/result.json", repeats=1)
            return command("verify", f"{folder}/result.json", repeats=1)

    table.spread("`gmx verify`, Table 1 row", cases("logistic/table1-*"), verified, ("", 300))
    interior = [path for path in cases("moments/*") if path.stem not in ("berge", "zero-variance", "off-grid-point")]
    table.spread("`gmx verify`, one-variable moment cases", interior, verified, ("", 10))


def estimator(count):
    rule = ", ".join(f"d{i}: [0, 1]" for i in range(count))
    risk = " + ".join(f"binom_pmf({i}, {count - 1}, p) * (d{i} - p)^2" for i in range(count))
    return f"theta: {{p: [0, 1]}}, rule: {{{rule}}}, risk: '{risk}'"


def majorant(count):
    terms = " + ".join(f"c{k} * cos({k} * t)" for k in range(count))
    variables = ", ".join(f"c{k}: [-inf, inf]" for k in range(count))
    return f"variables: {{{variables}}}, region: {{t: [0, pi]}}, minimize: c0, subject_to: [{terms} >= abs(t - 1)]"


SCALED = {
    "doses: 127 and 1,023 designs": (
        "logistic-design",
        lambda n: ROW_4 + f"rule: {{family: equidistant, n: {n}}}",
        14,
        20,
    ),
    "doses: up to 12 and 120 doses": (
        "logistic-design",
        lambda n: ROW_4 + f"rule: {{family: balanced, max_doses: {n}}}",
        12,
        120,
    ),
    "sampling: n near 150 and 1,500": ("sampling-plan", lambda cost: STANGE % ("binomial", cost), 1e-5, 3.2e-7),
    "decision: 1 and 10 variables": ("decision", estimator, 1, 10),
    "moments: 4 and 40": (
        "moment-bound",
        lambda n: f"theta: {{x: [0, 1]}}, moments: {{like: {{beta: [2, 3], order: {n}}}}}, bound: E(abs(x - 0.6))",
        4,
        40,
    ),
    "design: 6 and 55 terms on a square": (
        "optimal-design",
        lambda n: f"region: {{x: [-1, 1], y: [-1, 1]}}, model: {{polynomial: {n}}}, criterion: D",
        2,
        9,
    ),
    "approximation: degree 12 and 120": (
        "approximation",
        lambda n: f"region: {{x: [-1, 1]}}, function: abs(x), basis: {{total_degree: {n}}}",
        12,
        120,
    ),
    "semi-infinite: 4 and 40 variables": ("semi-infinite", majorant, 4, 40),
    "nominal centroid: 10 and 100 outcomes": (
        "nominal-distribution",
        lambda n: (
            "outcomes: {a: [0, 0.9], "
            + ", ".join(f"o{i}: [0, {(10 + i % 7) / 10 / n:.4f}]" for i in range(n - 1))
            + "}"
        ),
        10,
        100,
    ),
}


@group
def scaling(table):
    """Each kind in-process, at a usual size and at ten times that."""
    for name, (kind, text, *sizes) in SCALED.items():
        usual, large = (in_process(spec_of(kind, text(size) + ", solver: {time_limit: 60}"), 1) for size in sizes)
        ratios = " and ".join(f"{table.in_yardsticks(cost):.2f}" for cost in (usual, large))
        table.row(name, large, ratio=ratios)
