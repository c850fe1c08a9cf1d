"""A sampling inspection problem, as the spec states it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

from gmx import limits
from gmx.formula.numeric import to_float
from gmx.formula.parse import Scope
from gmx.formula.polynomial import as_fraction
from gmx.formula.tree import INFINITY, ONE, ZERO, Node, call, fold, number, variable
from gmx.space.axes import Axis, Space
from gmx.space.conditions import Condition, Formula
from gmx.spec import schema
from gmx.spec.items import Fields, Item
from gmx.spec.moments import read_moments
from gmx.spec.options import Options, solver_schema
from gmx.spec.reader import Reader, by_name
from gmx.spec.schema import FORMULA, NUMBER, described, record

MODELS = ("binomial", "hypergeometric", "poisson", "normal-known-sigma", "normal-unknown-sigma")
FLAWLESS = 10**9  # standard deviations
RISK = record(
    ["model"],
    model=schema.words(MODELS),
    lot_size=NUMBER,
    break_even=described(NUMBER, "The fraction nonconforming at which accepting and rejecting cost the same."),
    item_cost=described(NUMBER, "The cost of inspecting one item, as a share of the loss on a wholly bad lot."),
    accept_loss=FORMULA,
    reject_loss=FORMULA,
    sampling_cost=FORMULA,
)
RULE = record(n=NUMBER, max_n=NUMBER, randomized=schema.FLAG)
ACTIONS = ("sample", "accept", "reject")
PLAN = record(
    action=schema.words(ACTIONS), n=NUMBER, accept_number=NUMBER, randomization=NUMBER, threshold=NUMBER, k=NUMBER
)
SCHEMA = record(
    ["problem", "risk"],
    risk=described(RISK, "The model and the costs, as in {model: binomial, break_even: 0.05, item_cost: 1e-4}."),
    theta=described(schema.either(schema.SPACE, schema.RANGE), "Narrows p, or theta in the normal models."),
    where=schema.WHERE,
    moments=schema.MOMENTS,
    rule=RULE,
    given=described(PLAN, "A plan to score."),
    compare=described(schema.either(PLAN, schema.words(["minimax"])), "Another plan, or minimax."),
    solver=solver_schema(),
)


@dataclass(frozen=True)
class Plan:
    """y is c + r by attributes and the threshold by variables; infinite where the sample does not matter."""

    n: int
    y: Node


@dataclass(frozen=True)
class Statement:
    """`sizes` is the range of n to choose from; its upper end is None where it must be derived."""

    model: str
    lot_size: int
    theta: Space
    conditions: list[Condition]
    accept_loss: Formula
    reject_loss: Formula
    sampling_cost: Formula
    sizes: tuple[int, int | None]
    randomized: bool
    given: Plan | None
    compare: Plan | str | None

    @property
    def by_variables(self) -> bool:
        return self.model.startswith("normal")

    @property
    def smallest_sample(self) -> int:
        return 2 if self.model == "normal-unknown-sigma" else 1


def read(reader: Reader, fields: Fields, options: Options) -> Statement:
    risk = fields["risk"].fields(RISK)
    model = risk["model"].word(MODELS)
    lot_size = reader.integer(risk.require("lot_size"), 1, limits.LOT_SIZE) if model == "hypergeometric" else 0
    if not lot_size:
        risk.refuse(["lot_size"], "belongs to the hypergeometric model")
    is_normal = model.startswith("normal")
    theta = Space((_parameter(reader, fields.get("theta"), is_normal, lot_size),))
    p = call("norm_cdf", variable("theta")) if is_normal else variable("p")
    scope = reader.scope(theta.ranges, {"p": p} if is_normal else {})
    theta = reader.cut(theta, fields.get("where"), scope)
    rule = fields["rule"].fields(RULE) if "rule" in fields and not fields["rule"].is_empty else Fields(fields.parent)
    plans = _Plans(reader, model, lot_size)
    compare: Plan | str | None = None
    if "compare" in fields:
        compare = plans.read(fields["compare"]) if fields["compare"].is_map else fields["compare"].word(["minimax"])
    if compare != "minimax":
        fields.one_of("rule", "given", optional=True)
    conditions = read_moments(reader, fields.get("moments"), theta, scope)
    return Statement(
        model,
        lot_size,
        theta,
        [replace(condition, function=_with_perfect_lots(condition.function)) for condition in conditions],
        *_costs(reader, risk, scope, p),
        sizes=plans.sizes(rule),
        randomized="randomized" in rule and rule["randomized"].flag() and not is_normal,
        given=plans.read(fields["given"]) if "given" in fields else None,
        compare=compare,
    )


def _with_perfect_lots(formula: Formula) -> Formula:
    """In a normal model p is 0 or 1 only where theta is infinite. Lots very far out stand for those."""

    def visit(node: Node, args: list[Node]) -> Node:
        if node.op in ("lt", "le", "eq") and ZERO in args and (p := args[args[0] is ZERO]).op == "norm_cdf":
            is_perfect = call("le", p.args[0], -FLAWLESS)
            if node.op == "eq" or (node.op == "le") == (args[0] is p):
                return call("not", is_perfect) if node.op == "lt" else is_perfect
        return call(node.op, *args) if args else node

    return replace(formula, node=fold(formula.node, visit))


def _parameter(reader: Reader, item: Item | None, is_normal: bool, lot_size: int) -> Axis:
    name, axis = "p", Axis.interval("p", 0, 1)
    if item is not None:
        entries = by_name(item) if item.is_map else {"theta" if is_normal else "p": item}
        valid = ["p", "theta"][: 1 + is_normal]
        if len(entries) != 1 or not entries.keys() <= set(valid):
            raise item.error(f"'theta' must give the range of {' or of '.join(valid)} alone, as in p: [0, 0.2].")
        ((name, item),) = entries.items()
        axis = reader.axis(name, item)
        if name == "p" and not 0 <= axis.low <= axis.high <= 1:
            raise item.error("p is a fraction, so its range must lie within [0, 1].")
    points = axis.exact_points() if axis.size <= 100_000 else []
    if is_normal and name == "p":
        ends = [INFINITY if x is ONE else -INFINITY if x is ZERO else call("norm_ppf", x) for x in points or axis.ends]
        if item and points and not 0 < axis.low <= axis.high < 1:
            raise item.error("in a normal model, single values of p must lie strictly between 0 and 1.")
        return Axis.listed("theta", ends) if points else Axis("theta", (ends[0], ends[1]))
    if not lot_size:
        return axis
    low, high = math.ceil(as_fraction(axis.ends[0]) * lot_size), math.floor(as_fraction(axis.ends[1]) * lot_size)
    if item and (low > high or any((as_fraction(x) * lot_size).denominator != 1 for x in points)):
        raise item.error(
            f"in a lot of {lot_size:,}, p is a multiple of 1/{lot_size}. Give such values, or a wider range."
        )
    return axis if points else Axis("p", (number(low) / lot_size, number(high) / lot_size), ONE / lot_size)


def _costs(reader: Reader, risk: Fields, scope: Scope, p: Node) -> tuple[Formula, Formula, Formula]:
    """The user's formulas, and Stange's for those that are not given."""
    if "accept_loss" in risk or "reject_loss" in risk:
        losses = [reader.formula(risk[key], scope) if key in risk else None for key in ("accept_loss", "reject_loss")]
    else:
        losses = [None, None]
    if all(losses):
        risk.refuse(["break_even"], "has no effect beside accept_loss and reject_loss")
    else:
        item = risk.require("break_even", "Or give both accept_loss and reject_loss.")
        reader.real(item, 0, 1, open_ends=True)
        excess = p - reader.number(item)
        stange = [Formula(call("max", 0, side), "Stange's loss", item.mark) for side in (excess, -excess)]
        losses = [own or standard for own, standard in zip(losses, stange)]
    if risk.one_of("item_cost", "sampling_cost") == "sampling_cost":
        cost = reader.formula(risk["sampling_cost"], reader.scope({"n": (0, limits.SAMPLE_SIZE)}))
    else:
        reader.real(risk["item_cost"], 0)
        cost = Formula(reader.number(risk["item_cost"]) * variable("n"), "item_cost", risk["item_cost"].mark)
    assert losses[0] and losses[1]
    return _with_perfect_lots(losses[0]), _with_perfect_lots(losses[1]), cost


@dataclass(frozen=True)
class _Plans:
    reader: Reader
    model: str
    lot_size: int

    def size(self, item: Item, is_limit: bool = False) -> int:
        n = self.reader.integer(item, 0, limits.SAMPLE_SIZE)
        if is_limit:
            return min(n, self.lot_size or n)
        if n == 1 and self.model == "normal-unknown-sigma":
            raise item.error("one item cannot estimate sigma. Use n >= 2.")
        if n > self.lot_size > 0:
            raise item.error(f"the sample is larger than the lot of {self.lot_size:,}. Use a smaller n.")
        return n

    def sizes(self, rule: Fields) -> tuple[int, int | None]:
        key = rule.one_of("n", "max_n", optional=True)
        return (0, None) if key is None else (self.size(rule[key]) if key == "n" else 0, self.size(rule[key], True))

    def read(self, item: Item) -> Plan:
        plan = item.fields(PLAN)
        action = plan["action"].word(ACTIONS) if "action" in plan else "sample"
        if action != "sample":
            plan.refuse(["accept_number", "randomization", "threshold", "k"], f"has no meaning with action: {action}")
            return Plan(self.size(plan["n"]) if "n" in plan else 0, INFINITY if action == "accept" else -INFINITY)
        n = self.size(plan.require("n"))
        if not self.model.startswith("normal"):
            plan.refuse(["threshold", "k"], "belongs to the normal models; this one takes 'accept_number'")
            share = self.reader.fraction(plan["randomization"]) if "randomization" in plan else Fraction(0)
            if share:
                self.reader.real(plan["randomization"], 0, 1)
            most = limits.LOT_SIZE
            return Plan(n, number(self.reader.integer(plan.require("accept_number"), -1, most) + share))
        plan.refuse(["accept_number", "randomization"], "belongs to sampling by attributes; use 'threshold' or 'k'")
        if n == 0:
            raise plan["n"].error("without a sample there is no threshold. Write {action: accept} or {action: reject}.")
        from_k = -self.reader.number(plan["k"]) * call("sqrt", n) if "k" in plan else None
        y = self.reader.number(plan["threshold"]) if "threshold" in plan else from_k
        if y is None or (from_k and not math.isclose(to_float(y), to_float(from_k), rel_tol=1e-9)):
            plan.one_of("threshold", "k")
        assert y is not None
        return Plan(n, y)
