"""A dose design for a logistic response, as the spec states it."""

from dataclasses import dataclass
from fractions import Fraction

from gmx import limits
from gmx.formula.polynomial import as_fraction
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Condition
from gmx.space.power_moments import coefficients_in
from gmx.spec import schema
from gmx.spec.items import Fields, Item
from gmx.spec.moments import mean_range, read_moments
from gmx.spec.options import Options, solver_schema
from gmx.spec.reader import Reader, by_name
from gmx.spec.schema import NUMBER, NUMBERS, PAIR, described, record

FAMILIES = ("balanced", "equidistant", "symmetric")
CONTRAST = record(["c"], c=PAIR)
RISK = record(["criterion"], criterion=described(schema.either(schema.words(["D"]), CONTRAST), "D, or {c: [1, 0]}."))
RULE = record(["family"], family=schema.words(FAMILIES), max_doses=NUMBER, n=NUMBER, center=NUMBER)
GIVEN = record(["doses"], doses=NUMBERS, counts=NUMBERS)
SCHEMA = record(
    ["problem", "risk"],
    theta=described(schema.SPACE, "The ranges of mu, the median effective dose, and beta, the slope."),
    where=schema.WHERE,
    moments=schema.MOMENTS,
    risk=described(RISK, "For example, risk: {criterion: D}."),
    rule=described(RULE, "The family of designs to choose from."),
    given=described(GIVEN, "A design to score, in place of rule."),
    solver=solver_schema(["grid"]),
)
WHOLE_RANGES = {"mu": (-float("inf"), float("inf")), "beta": (0.0, float("inf"))}


@dataclass(frozen=True)
class Statement:
    """`size` is the family's `max_doses` or `n`. `family` is None where `doses` and `counts` are given."""

    theta: Space
    conditions: list[Condition]
    contrast: tuple[Fraction, Fraction] | None
    family: str | None = None
    size: int = 0
    center: Fraction = Fraction(0)
    doses: tuple[Fraction, ...] = ()
    counts: tuple[Fraction, ...] = ()


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    theta = _theta(reader, fields)
    conditions = read_moments(reader, fields.get("moments"), theta)
    contrast = _contrast(reader, fields["risk"].fields(RISK)["criterion"])
    if fields.one_of("rule", "given") == "given":
        doses, counts = _given(reader, fields["given"])
        return Statement(theta, conditions, contrast, doses=doses, counts=counts)
    rule = fields["rule"].fields(RULE)
    family = rule["family"].word(FAMILIES)
    center = reader.fraction(rule["center"]) if "center" in rule else _default_center(theta, conditions, rule.parent)
    return Statement(theta, conditions, contrast, family, _size(reader, rule, family), center)


def _theta(reader: Reader, fields: Fields) -> Space:
    written = by_name(fields["theta"], "a mapping with the ranges of mu and beta") if "theta" in fields else {}
    for name, item in written.items():
        if name not in WHOLE_RANGES:
            raise item.key_error(f"unknown parameter '{name}'. A logistic design has mu and beta.")
    axes = (reader.axis(n, written[n]) if n in written else Axis.interval(n, *ends) for n, ends in WHOLE_RANGES.items())
    return reader.cut(Space(tuple(axes)), fields.get("where"))


def _contrast(reader: Reader, item: Item) -> tuple[Fraction, Fraction] | None:
    if not item.is_map:
        if item.text("D or {c: [c_mu, c_beta]}").lower() != "d":
            raise item.error("the criterion must be D, or {c: [c_mu, c_beta]} as in {c: [1, 0]}.")
        return None
    vector = item.fields(CONTRAST)["c"]
    values = [reader.fraction(entry) for entry in vector.items("[c_mu, c_beta]")]
    if len(values) != 2 or not any(values):
        raise vector.error("c must be two numbers, not both 0: the coefficients of mu and beta, as in [1, 0].")
    return values[0], values[1]


def _given(reader: Reader, item: Item) -> tuple[tuple[Fraction, ...], tuple[Fraction, ...]]:
    given = item.fields(GIVEN)
    doses = [reader.fraction(entry) for entry in given["doses"].items("a list of doses")]
    if len(doses) > limits.DOSES:
        raise given["doses"].error(f"there are more doses than the limit of {limits.DOSES}. Use fewer.")
    counts = [Fraction(1)] * len(doses)
    if "counts" in given:
        counts = [reader.fraction(entry) for entry in given["counts"].items("a list of subjects for each dose")]
        if len(counts) != len(doses) or min(counts) <= 0:
            raise given["counts"].error(f"'counts' must be {len(doses)} positive numbers, one for each dose.")
    merged = {dose: sum(count for other, count in zip(doses, counts) if other == dose) for dose in sorted(doses)}
    if len(merged) < 2:
        raise given["doses"].error("one dose cannot identify both mu and beta. Give two different doses or more.")
    return tuple(merged), tuple(map(Fraction, merged.values()))


def _size(reader: Reader, rule: Fields, family: str) -> int:
    key, other = ("max_doses", "n") if family == "balanced" else ("n", "max_doses")
    rule.refuse([other], f"has no meaning for the {family} family, which takes '{key}'")
    item = rule.require(key)
    size = reader.integer(item, 2, limits.DOSES if family == "balanced" else 10**18)
    most = 2 * (limits.RULES.bit_length() - 1 if family == "equidistant" else limits.RULE_VARIABLES) + 1
    if family != "balanced" and size > most:
        limit = f"{limits.RULES:,} designs" if family == "equidistant" else f"{limits.RULE_VARIABLES} free doses"
        raise item.error(
            f"n = {size} is beyond the limit of {limit}. Only the shares of subjects matter, so use an n of at most "
            f"{most} and multiply the counts; or use the balanced family, or the problem optimal-design."
        )
    return size


def _default_center(theta: Space, conditions: list[Condition], item: Item) -> Fraction:
    low, high = mean_range(conditions, theta, "mu")
    if low is not None and high is not None:
        return (low + high) / 2
    for condition in conditions:  # E((mu - a)^2) <= v confines the mean to an interval about a
        polynomial = coefficients_in(theta, condition, "mu")
        if polynomial and len(polynomial) == 3 and low is high and abs(condition.ends[polynomial[2] > 0]) < 1e308:
            return -polynomial[1] / polynomial[2] / 2
    if low is high and not conditions:
        return as_fraction(theta.axis("mu").exact(0.0))
    raise item.key_error("nothing says where the doses should lie. Give rule.center, or E(mu) under moments.")
