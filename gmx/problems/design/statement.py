"""An optimal design problem, as the spec states it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from gmx import limits
from gmx.arrays import Array
from gmx.errors import Mark, SpecError, quoted, suggestion
from gmx.formula.calculus import derivative
from gmx.formula.parse import Scope
from gmx.formula.polynomial import exponents, monomial
from gmx.formula.text import to_text
from gmx.formula.tokens import canonical
from gmx.formula.tree import ONE, Node, call, number, variable
from gmx.problems.design.inputs import (
    CANDIDATES,
    DISTRIBUTION,
    PRIOR,
    Marginal,
    Runs,
    read_candidates,
    read_prior,
    read_runs,
)
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Condition, Formula
from gmx.space.hulls import closed_in
from gmx.spec import schema
from gmx.spec.items import Fields, Item
from gmx.spec.moments import read_moments
from gmx.spec.options import Options, solver_schema
from gmx.spec.reader import Reader, by_name
from gmx.spec.schema import FORMULA, NUMBER, NUMBERS, described, either, listing, record

FAMILIES = ("normal", "binomial", "poisson")
LETTERS = ("D", "A", "E", "I")
WU_METHODS = (
    "fedorov-wynn",
    "atwood",
    "gradient-projection",
    "normalized-gradient-projection",
    "multiplicative",
    "conjugate-gradient",
    "adaptive-conjugate-gradient",
)
MODEL = record(terms=listing(FORMULA), polynomial=NUMBER, mean=FORMULA, family=schema.words(FAMILIES))
CRITERION = record(c=either(FORMULA, NUMBERS), L=listing(NUMBERS), phi=NUMBER, Ds=either(FORMULA, listing(FORMULA)))
SCHEMA = record(
    ["problem", "model", "criterion"],
    region=described(schema.SPACE, "The factors and their ranges."),
    candidates=described(
        either(CANDIDATES, schema.TEXT), "A table of possible runs, or a CSV file, in place of region."
    ),
    where=schema.WHERE,
    model=described(MODEL, "As in {polynomial: 2}, {terms: [1, x]} or {mean: a*exp(-b*x)}."),
    theta=described(schema.SPACE, "The parameters of the mean: single values, or ranges for a minimax design."),
    moments=schema.MOMENTS,
    prior=described(PRIOR, "A law for each parameter, for a Bayesian design."),
    criterion=described(either(schema.words(LETTERS), CRITERION), "D, A, E, I, or a mapping with c, L, phi or Ds."),
    runs=described(NUMBER, "Round the design to this many runs."),
    given=described(DISTRIBUTION, "A design to score."),
    existing=described(DISTRIBUTION, "Runs already made."),
    solver=solver_schema(WU_METHODS, start=NUMBERS, b=NUMBER, epsilon0=NUMBER, r=NUMBER),
)


@dataclass(frozen=True)
class Aim:
    """The criterion: `name` is D, A, E, I, c, L, phi or Ds. `vector` is c, as formulas in the parameters."""

    name: str
    vector: tuple[Node, ...] = ()
    matrix: tuple[tuple[Fraction, ...], ...] = ()
    power: Fraction = Fraction(1)
    subset: tuple[int, ...] = ()


@dataclass(frozen=True)
class WuOptions:
    method: str
    start: Array | None
    mark: Mark
    b: float = 2.0
    epsilon0: float | None = None
    r: float = 1.0


@dataclass(frozen=True)
class Statement:
    """The information of a run is g g' / `variance`, where g is `gradient`; the mean's own gradient is
    `link` times g. With `candidates`, `region` only
    names the factors and their ranges."""

    region: Space
    candidates: Array | None
    parameters: list[str]
    gradient: list[Node]
    variance: Node
    link: Node
    model: Formula
    theta: Space
    conditions: list[Condition]
    prior: list[Marginal]
    aim: Aim
    runs: int | None
    given: Runs | None
    existing: Runs | None
    wu: WuOptions | None

    @property
    def is_minimax(self) -> bool:
        return not self.prior and bool(self.theta.free)


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    candidates = None
    if fields.one_of("region", "candidates") == "region":
        region = reader.space(fields["region"], fields.get("where"), limits.DESIGN_FACTORS)
        if limits.GRID_POINTS < region.size < math.inf:
            raise fields["region"].error(
                f"this grid is beyond the limit of {limits.GRID_POINTS:,} points. Use intervals."
            )
        if len(region.free) > limits.SEARCH_AXES and not closed_in(region).bounded:
            raise fields["region"].error(
                f"an unbounded region has a limit of {limits.SEARCH_AXES} factors. Give each a finite range."
            )
    else:
        region, candidates = read_candidates(reader, fields["candidates"], fields.get("where"))
    model = fields["model"].fields(MODEL)
    form = str(model.one_of("terms", "polynomial", "mean"))
    theta, prior = _parameters(reader, fields, form, region)
    scope = reader.scope(region.ranges | theta.ranges)
    if form == "mean":
        mean = reader.formula(model["mean"], scope)
        parameters, (gradient, variance, link) = (
            theta.names,
            _information(mean.node, theta.names, model.get("family")),
        )
    else:
        if "family" in model and model["family"].word(FAMILIES) != "normal":
            raise model["family"].error("this family needs 'mean' and 'theta', as in mean: logistic(a + b*x).")
        terms = _terms(reader, model[form], form, region, scope)
        parameters, gradient, variance, link = ([term.text for term in terms], [term.node for term in terms], ONE, ONE)
        mean = Formula(number(0), "the model", model[form].mark)
    if "moments" in fields and (prior or not theta.free):
        raise fields["moments"].key_error("'moments' needs ranges under 'theta', and no 'prior'. Remove one.")
    aim = _aim(reader, fields["criterion"], parameters, gradient if form != "mean" else None, scope, theta)
    if aim.name == "I" and not closed_in(region).bounded:
        raise fields["criterion"].error("the I criterion averages over the region, which must be bounded.")
    runs = reader.integer(fields["runs"], 1, limits.RUNS) if "runs" in fields else None
    given, existing = (
        read_runs(reader, fields[key], region) if key in fields else None for key in ("given", "existing")
    )
    if existing and not runs and not (given and given.are_counts):
        fields.require("runs", "It says how many runs to add to the existing ones.")
    if existing and not existing.are_counts:
        raise fields["existing"].error("'existing' needs 'counts': how many runs were made at each point.")
    statement = Statement(
        region, candidates, parameters, gradient, variance, link, mean, theta,
        read_moments(reader, fields.get("moments"), theta), prior, aim, runs, given, existing, _wu(reader, options),
    )  # fmt: skip
    _check_fit(statement, fields)
    return statement


def _parameters(reader: Reader, fields: Fields, form: str, region: Space) -> tuple[Space, list[Marginal]]:
    if form != "mean":
        fields.refuse(["theta", "prior", "moments"], "belongs with model.mean; a linear model's design needs no guess")
        return Space(()), []
    prior = read_prior(reader, fields["prior"]) if "prior" in fields else []
    named = [name for marginal in prior for name in marginal.names]
    if not prior:
        fields.require("theta", "It gives the parameters of the mean, as in theta: {a: 1, b: 0.5}.")
    theta = reader.space(fields["theta"]) if "theta" in fields else Space(())
    for axis in theta.axes if prior else ():
        if (axis.size > 1) != (axis.name in named) or not all(
            m.lies_within(axis) for m in prior if axis.name in m.names
        ):
            raise by_name(fields["theta"])[axis.name].error(
                f"beside 'prior', {axis.name} must have either one value here or a law there. Remove it from one."
            )
    axes = {axis.name: axis for axis in theta.axes} | {name: Axis.interval(name, -math.inf, math.inf) for name in named}
    for name in axes.keys() & set(region.names):
        raise fields["prior" if name in named else "theta"].error(f"'{name}' is a factor too. Rename the parameter.")
    if len(axes) > limits.TERMS:
        raise fields["model"].error(f"there are more parameters than the limit of {limits.TERMS}. Use fewer.")
    return Space(tuple(axes.values())), prior


def _as_logistic(mean: Node) -> Node:
    """1/(1 + exp(-u)) and exp(u)/(1 + exp(u)) as logistic(u), whose complement keeps its digits."""
    if mean.op == "div" and mean.args[1].op == "add":
        for one, other in (mean.args[1].args, mean.args[1].args[::-1]):
            if one.rational == 1 and other.op == "exp" and mean.args[0] in (one, other):
                return call("logistic", other.args[0] if mean.args[0] is other else -other.args[0])
    return mean


def _information(mean: Node, names: list[str], family: Item | None) -> tuple[list[Node], Node, Node]:
    """The gradient, the variance, and the factor that makes that gradient the mean's. A canonical link is cancelled,
    so that no 0 / 0 arises in its tails."""
    mean, kind = _as_logistic(mean), family.word(FAMILIES) if family else "normal"
    if (kind, mean.op) in (("binomial", "logistic"), ("poisson", "exp")):
        predictor = mean.args[0]
        variance = 2 + 2 * call("cosh", predictor) if kind == "binomial" else call("exp", -predictor)
        return [derivative(predictor, name) for name in names], variance, 1 / variance
    is_complement = mean.op == "sub" and mean.args[0].rational == 1 and mean.args[1].op == "exp"
    survival = mean.args[1] if is_complement else mean
    hazard = -survival.args[0] if survival.op == "exp" else ONE
    if kind == "binomial" and hazard.op == "exp":  # the log-log links
        predictor = hazard.args[0]
        variance = -call("expm1", -hazard) * call("exp", hazard - 2 * predictor)
        slope = call("exp", predictor - hazard)
        return [derivative(predictor, name) for name in names], variance, slope if is_complement else -slope
    kept = -call("expm1", mean.args[1].args[0]) if is_complement else mean
    variance = {"normal": ONE, "binomial": kept * (1 - mean), "poisson": kept}[kind]
    return [derivative(mean, name) for name in names], variance, ONE


def _terms(reader: Reader, item: Item, form: str, region: Space, scope: Scope) -> list[Formula]:
    degree = reader.integer(item, 0, limits.TERMS) if form == "polynomial" else 0
    names = [axis.name for axis in region.axes if axis.size > 1]
    count = math.comb(degree + len(names), degree) if form == "polynomial" else len(item.items("a list of formulas"))
    if count > limits.TERMS:
        raise item.error(f"this model has {count:,} terms, beyond the limit of {limits.TERMS}. Use fewer.")
    if form == "terms":
        return [reader.formula(entry, scope) for entry in item.items()]
    nodes = (monomial(powers, [variable(name) for name in names]) for powers in exponents(len(names), degree))
    return [Formula(node, to_text(node)) for node in nodes]


def _aim(
    reader: Reader, item: Item, parameters: list[str], terms: list[Node] | None, scope: Scope, theta: Space
) -> Aim:
    if not item.is_map:
        if item.is_text and item.value.lower() in ("c", "l", "phi", "ds"):
            raise item.error(f"this criterion needs a value. Write it as {{{item.value}: ...}}.")
        return Aim(item.word(LETTERS))
    fields, order = (
        item.fields(CRITERION),
        f"one for each of {', '.join(parameters[:12])}{', ...' * (len(parameters) > 12)}",
    )
    name = fields.one_of("c", "Ds", "phi" if "phi" in fields else "L")
    if name in ("c", "Ds"):
        fields.refuse(["L"], f"excludes '{name}'")
    if name == "Ds":
        return Aim("Ds", subset=_subset(reader, fields["Ds"], parameters, terms, scope))
    if name == "c":
        entries = fields["c"].one_or_more()
        vector = (
            [reader.formula(entry, reader.scope(theta.ranges)).node for entry in entries]
            if fields["c"].is_list or terms is None
            else []
        )
        vector = vector if fields["c"].is_list or not vector else [derivative(vector[0], each) for each in parameters]
        if len(vector) != len(parameters) or all(node.rational == 0 for node in vector):
            raise fields["c"].error(f"c must be {len(parameters)} numbers, not all 0 ({order}), or a formula in theta.")
        return Aim("c", tuple(vector))
    matrix = _weighting(reader, fields["L"], len(parameters), order) if "L" in fields else ()
    if "phi" in fields:
        reader.real(fields["phi"], 0, 100, open_ends=True)
    return Aim(str(name), matrix=matrix, power=reader.fraction(fields["phi"]) if "phi" in fields else Fraction(1))


def _subset(
    reader: Reader, item: Item, parameters: list[str], terms: list[Node] | None, scope: Scope
) -> tuple[int, ...]:
    chosen = []
    for entry in item.items("a list of names") if item.is_list else [item]:
        key = reader.formula(entry, scope).node if terms else canonical(entry.text())
        known: list[object] = [*(terms or parameters)]
        if key not in known or known.index(key) in chosen:
            raise entry.error(
                f"{quoted(entry.value)} is not a further parameter. {suggestion(entry.value, parameters, 'names')}"
            )
        chosen.append(known.index(key))
    return tuple(chosen)


def _weighting(reader: Reader, item: Item, size: int, order: str) -> tuple[tuple[Fraction, ...], ...]:
    rows = tuple(
        tuple(reader.fraction(entry) for entry in row.items("a row of numbers")) for row in item.items("a list of rows")
    )
    if len(rows) != size or any(len(row) != size for row in rows):
        raise item.error(f"L must have {size} rows of {size} numbers: {order}.")
    matrix = np.array(rows, float)
    lengths = np.sqrt(np.abs(np.diag(matrix))).clip(1e-150)
    scaled = matrix / lengths / lengths[:, None]
    if not matrix.any() or np.abs(scaled - scaled.T).max() > 1e-12 or not np.linalg.eigvalsh(scaled)[0] >= -1e-12:
        raise item.error("L must be symmetric and positive semidefinite, and not 0. Correct it.")
    return rows


def _wu(reader: Reader, options: Options) -> WuOptions | None:
    fields = options.fields
    if options.method == "auto":
        fields.refuse(["start", "b", "epsilon0", "r"], "belongs to Wu's methods; name one under 'method'")
        return None
    found = WuOptions(
        options.method,
        reader.reals(fields["start"]) if "start" in fields else None,
        (fields.get("start") or fields["method"]).mark,
    )
    if found.start is not None and (found.start.min() < 0 or not found.start.any()):
        raise fields["start"].error("the starting weights must not be negative, nor all 0.")
    constants = {key: reader.real(fields[key], 0, open_ends=True) for key in ("b", "epsilon0", "r") if key in fields}
    if constants.get("r", 1) > 1:
        raise fields["r"].error("'r' must be above 0 and at most 1.")
    return replace(found, **constants)  # type: ignore[arg-type]


def _check_fit(statement: Statement, fields: Fields) -> None:
    if statement.wu and (statement.is_minimax or statement.aim.name == "E"):
        raise SpecError(
            "Wu's methods need a smooth criterion, so neither E nor a minimax design. Use method: auto.",
            statement.wu.mark,
        )
    needed = len(statement.parameters) - (len(statement.existing.weights) if statement.existing else 0)
    if (
        statement.runs
        and statement.runs < needed
        and statement.aim.name in ("D", "A", "E", "I", "phi")
        and not statement.aim.matrix
    ):
        raise fields["runs"].error(
            f"{statement.runs} runs cannot estimate {len(statement.parameters)} parameters. Use {needed} or more."
        )
