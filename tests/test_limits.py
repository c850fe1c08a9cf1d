"""Each stated limit from both sides, in a process whose memory and processor time are capped."""

import resource

import pytest
from support import CANTELLI, process

from gmx import limits


def bound(formula):
    return f"problem: moment-bound\ntheta: {{x: [0, 1]}}\nbound: E({formula})\n"


def axes(count, ends="[0, 1]"):
    return "{" + ", ".join(f"x{index}: {ends}" for index in range(count)) + "}"


def listing(entry, count):
    return "[" + ",".join([entry] * count) + "]"


DOSES = "problem: logistic-design\ntheta: {mu: [-1, 1], beta: [1, 2]}\nrisk: {criterion: D}\nrule: "
PLAN = "problem: sampling-plan\nrisk: {break_even: 0.05, item_cost: 1e-4, model: "
DESIGN = "problem: optimal-design\ncriterion: D\n"
LINE = DESIGN + "region: {x: [0, 1]}\n"

# The spec for a size, the largest size that is read, and the smallest that is refused
SIZES = {
    "SPEC_BYTES": (lambda n: CANTELLI.ljust(n, "#"), limits.SPEC_BYTES, limits.SPEC_BYTES + 1),
    "NESTING": (lambda n: CANTELLI + "expect: {a: " + "[" * n + "]" * n + "}", limits.NESTING - 3, limits.NESTING + 1),
    "SPEC_ENTRIES": (
        lambda n: CANTELLI + f"expect: {{a: {listing('a', n)}}}",
        limits.SPEC_ENTRIES - 30,
        limits.SPEC_ENTRIES,
    ),
    "ALIAS_EXPANSION": (
        lambda n: CANTELLI + f"expect: {{a: &a {listing('1', 999)}, b: {listing('*a', n // 1000)}}}",
        limits.ALIAS_EXPANSION,
        limits.ALIAS_EXPANSION + 1000,
    ),
    "FORMULA_CHARACTERS": (
        lambda n: bound("x +".ljust(n - 4) + "1"),
        limits.FORMULA_CHARACTERS,
        limits.FORMULA_CHARACTERS + 1,
    ),
    "FORMULA_NESTING": (
        lambda n: bound("sin(" * n + "x" + ")" * n),
        limits.FORMULA_NESTING - 3,
        limits.FORMULA_NESTING + 1,
    ),
    "FORMULA_PARTS": (
        lambda n: bound(f"sum(sin(x + i), i, 1, {n // 4})"),
        limits.FORMULA_PARTS - 100,
        limits.FORMULA_PARTS * 2,
    ),
    "NUMBER_DIGITS": (lambda n: bound("x + 0." + "3" * n), limits.NUMBER_DIGITS - 2, limits.NUMBER_DIGITS + 1),
    "LARGEST_NUMBER": (lambda n: bound("x") + f"moments: {{E(x): [0, 1e{n}]}}", 300, 301),
    "MOMENTS": (
        lambda n: bound("x") + f"moments: {{like: {{uniform: [0, 1], order: {n}}}}}",
        limits.MOMENTS,
        limits.MOMENTS + 1,
    ),
    "RULES": (lambda n: DOSES + f"{{family: equidistant, n: {n}}}", 35, 36),
    "DOSES": (lambda n: DOSES + f"{{family: balanced, max_doses: {n}}}", limits.DOSES, limits.DOSES + 1),
    "RULE_VARIABLES": (
        lambda n: (
            f"problem: decision\ntheta: {{t: [0, 1]}}\nrule: {axes(n)}\nrisk: t + "
            + "+".join(f"x{i}" for i in range(n))
        ),
        limits.RULE_VARIABLES,
        limits.RULE_VARIABLES + 1,
    ),
    "SEARCH_AXES": (lambda n: f"problem: moment-bound\ntheta: {axes(n)}", limits.SEARCH_AXES, limits.SEARCH_AXES + 1),
    "SAMPLE_SIZE": (lambda n: PLAN + f"binomial}}\nrule: {{n: {n}}}", limits.SAMPLE_SIZE, limits.SAMPLE_SIZE + 1),
    "LOT_SIZE": (lambda n: PLAN + f"hypergeometric, lot_size: {n}}}", limits.LOT_SIZE, limits.LOT_SIZE + 1),
    "GRID_POINTS": (
        lambda n: DESIGN + f"model: {{polynomial: 1}}\nregion: {{x: {{grid: [0, 1], points: {n}}}}}",
        limits.GRID_POINTS,
        limits.GRID_POINTS + 1,
    ),
    "DESIGN_FACTORS": (
        lambda n: DESIGN + f"model: {{polynomial: 1}}\nregion: {axes(n, '{values: [0, 1]}')}",
        limits.DESIGN_FACTORS,
        limits.DESIGN_FACTORS + 1,
    ),
    "TERMS": (
        lambda n: f"problem: approximation\nregion: {{x: [0, 1]}}\nfunction: x\nbasis: {{total_degree: {n - 1}}}",
        limits.TERMS,
        limits.TERMS + 1,
    ),
    "PRIOR_NODES": (
        lambda n: LINE + f"model: {{mean: exp(-a*x)}}\nprior: {{a: {{values: {list(range(1, n + 1))}}}}}",
        limits.PRIOR_NODES,
        limits.PRIOR_NODES + 1,
    ),
    "RUNS": (lambda n: LINE + f"model: {{polynomial: 1}}\nruns: {n}", limits.RUNS, limits.RUNS + 1),
    "SWEEP_POINTS": (
        lambda n: CANTELLI + f"sweep:\n  moments.E(x): {{from: 0, to: 1, points: {n}}}",
        1000,  # validating visits every point
        limits.SWEEP_POINTS + 1,
    ),
}


def capped():
    resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (60, 60))


def validated(folder, text):
    (folder / "spec.yaml").write_text(text)
    return process("validate", "spec.yaml", cwd=folder, preexec_fn=capped)


def test_every_limit_is_tried():
    assert {name for name in vars(limits) if name.isupper()} == {*SIZES, "DATA_BYTES"}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "SPEC_ENTRIES")) for n in SIZES])
def test_both_sides(tmp_path, name):
    spec, inside, beyond = SIZES[name]
    assert validated(tmp_path, spec(inside))[::2] == (0, "")
    code, _, message = validated(tmp_path, spec(beyond))
    assert code == 2 and message.startswith("spec.yaml:") and "limit" in message


def test_a_data_file_beyond_the_limit(tmp_path):
    with open(tmp_path / "runs.csv", "wb") as stream:
        stream.truncate(limits.DATA_BYTES + 1)
    code, _, message = validated(tmp_path, DESIGN + "model: {polynomial: 1}\ncandidates: runs.csv")
    assert code == 2 and "limit" in message


@pytest.mark.parametrize(
    "text",
    [
        bound("9^9^9^9"),
        bound("sum(sum(sum(x*i*j*k, i, 1, 9999), j, 1, 9999), k, 1, 9999)"),
        bound("(" * 40_000 + "x" + ")" * 40_000),
        bound("-" * 40_000 + "(" * 200 + "x" + ")" * 200),
        "a: " + "[" * 100_000,
        "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(25)),
        "a: &a [*a]",
    ],
    ids=range(7),
)
def test_explosive_input_is_refused_by_name(tmp_path, text):
    code, _, message = validated(tmp_path, text)
    assert code == 2 and message.startswith("spec.yaml:") and "limit" in message
