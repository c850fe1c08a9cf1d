"""The tables of an optimal design problem: candidates, runs, and priors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmx import limits
from gmx.arrays import Array
from gmx.errors import quoted, suggestion
from gmx.formula.numeric import to_float
from gmx.formula.tokens import canonical, is_name
from gmx.models.quadrature import LEAST, Rule, law_rule
from gmx.space.axes import Axis, Space
from gmx.spec import schema
from gmx.spec.items import Item, folded
from gmx.spec.laws import Law, read_law
from gmx.spec.reader import Reader, by_name
from gmx.spec.schema import NUMBERS, either, listing, record
from gmx.spec.sheets import Sheet

CANDIDATES = record(["columns", "rows"], columns=listing(schema.TEXT), rows=listing(either(NUMBERS, schema.NUMBER)))
DISTRIBUTION = record(["points"], points=schema.named(NUMBERS), counts=NUMBERS, weights=NUMBERS)
MARGINAL = record(**schema.LAWS, values=NUMBERS, weights=NUMBERS)
JOINT = record(values=schema.named(NUMBERS), points=schema.named(NUMBERS), weights=NUMBERS)
PRIOR = either(JOINT, schema.named(either(schema.NUMBER, MARGINAL)))
EXACT_ROWS = 5000  # a larger CSV file is kept as doubles


@dataclass(frozen=True)
class Runs:
    """Points, a column for each of the region's axes, with counts or with weights."""

    points: Array
    weights: Array
    are_counts: bool


@dataclass(frozen=True)
class Marginal:
    """The prior of one parameter as a named law, or of several as listed values."""

    names: tuple[str, ...]
    law: Law | None = None
    values: Array | None = None
    weights: Array | None = None

    @property
    def is_continuous(self) -> bool:
        return self.law is not None and self.law.name not in ("binomial", "poisson")

    @property
    def named(self) -> tuple[str, list[float]]:
        assert self.law is not None
        return self.law.name, list(map(to_float, self.law.parameters))

    def rule(self, count: int, cuts: Sequence[float] = (), least: float = LEAST) -> Rule:
        if self.law is None:
            assert self.values is not None and self.weights is not None
            return self.values, self.weights
        return law_rule(*self.named, count, cuts, least)

    @property
    def ends(self) -> list[float]:
        """Of a named law."""
        name, parameters = self.named
        return {"uniform": parameters, "beta": [0.0, 1.0], "normal": [-math.inf, math.inf]}.get(name, [0.0, math.inf])

    def lies_within(self, axis: Axis) -> bool:
        ends = self.ends if self.values is None else self.values[:, self.names.index(axis.name)].tolist()
        return bool(axis.low <= min(ends) and max(ends) <= axis.high)


def read_candidates(reader: Reader, item: Item, where: Item | None) -> tuple[Space, Array]:
    """The factors with their ranges, and the rows that meet the conditions."""
    if item.is_text:
        _inline(reader.sheet(item), item)
    fields = item.fields(CANDIDATES)
    headings = fields["columns"].items("a list of names")
    names = [canonical(heading.text()) for heading in headings]
    for index, (name, heading) in enumerate(zip(names, headings)):
        if not is_name(name) or name in names[:index]:
            raise heading.error(
                f"{quoted(heading.value)} cannot name a column. Use distinct names of letters, digits and _."
            )
    rows = fields["rows"]
    if isinstance(rows.value, np.ndarray):
        table = np.asarray(rows.value, float).reshape(len(rows.value), -1)
        short = rows if table.shape[1] != len(names) else None
    else:
        short = next((row for row in rows.items("a list of rows") if len(row.one_or_more()) != len(names)), None)
        table = np.array(
            [[float(reader.fraction(cell)) for cell in row.one_or_more()] for row in rows.value if not short]
        )
    if short:
        raise short.error(
            f"each row must have {len(names)} numbers, one for each column. Decimals take a point, not a comma."
        )
    # An axis must not shrink to a point here, or the space would drop its column.
    ends = [
        (low, high if high > low else low + abs(low) + 1)
        for low, high in zip(table.min(axis=0).tolist(), table.max(axis=0).tolist())
    ]
    region = Space(tuple(Axis.interval(name, *pair) for name, pair in zip(names, ends)))
    if where is not None and not where.is_empty:
        table = table[(region.program(reader.cut(region, where).where).table(table) == 1).all(axis=1)]
        if not len(table):
            raise where.error("no candidate meets these conditions. Loosen them.")
    return region, table


def _numbers_the_rows(sheet: Sheet, column: int) -> bool:
    assert sheet.header is not None
    is_label = folded(sheet.header[column]).rstrip(".") in ("run", "id", "no", "nr", "#", "row", "index", "candidate")
    return is_label and len({row[column] for row in sheet.rows if row[column].isdigit()}) == len(sheet.rows)


def _inline(sheet: Sheet, item: Item) -> None:
    """The file's columns of numbers take the place of its name in the spec, so that the result holds them."""
    if sheet.header is None:
        raise sheet.error("the first row must name the columns. Add a header row.")
    columns = [index for index in range(sheet.width) if sheet.is_numeric(index) and sheet.header[index]]
    columns = [index for index in columns if not _numbers_the_rows(sheet, index)] or columns
    if not columns:
        raise sheet.error("no named column holds numbers. Give each factor a column of numbers under its name.")
    mark = item.mark._replace(file=sheet.file, line=sheet.header_line, column=1)
    cells = list(zip(*map(sheet.numbers, columns)))
    rows = None
    if len(cells) > EXACT_ROWS and not any("%" in cell or "/" in cell for row in cells for cell in row):
        rows = np.array(cells, float)
    if rows is None or not np.abs(rows).max() <= limits.LARGEST_NUMBER:
        places = (mark._replace(line=line) for line in sheet.lines)
        rows = [Item([Item(cell, at, "rows") for cell in row], at, "rows") for row, at in zip(cells, places)]  # type: ignore[assignment]
    names = [Item(sheet.header[index], mark, "columns") for index in columns]
    item.value = {"columns": Item(names, mark, "columns"), "rows": Item(rows, mark, "rows")}


def _columns(reader: Reader, item: Item) -> dict[str, Array]:
    columns = {
        name: reader.reals(entry) for name, entry in by_name(item, "a mapping of names to lists of numbers").items()
    }
    if len({len(column) for column in columns.values()}) != 1:
        raise item.error("these lists must have one length: an entry for each point.")
    return columns


def _masses(reader: Reader, item: Item | None, count: int) -> Array:
    masses = np.ones(count) if item is None else reader.reals(item)
    if item and (len(masses) != count or masses.min() < 0 or not masses.any()):
        raise item.error(
            f"{quoted(item.name)} must be {count} numbers, one for each point: none negative, and not all 0."
        )
    return masses


def read_runs(reader: Reader, item: Item, region: Space) -> Runs:
    fields = item.fields(DISTRIBUTION)
    columns = _columns(reader, fields["points"])
    count = len(next(iter(columns.values())))
    for name in columns.keys() - set(region.names):
        raise by_name(fields["points"])[name].key_error(
            f"unknown factor '{name}'. {suggestion(name, region.names, 'factors')}"
        )
    for axis in region.axes:
        if axis.name not in columns and axis.size > 1:
            raise fields["points"].key_error(f"'points' lacks the factor {axis.name}. Add its values.")
    key = fields.one_of("counts", "weights", optional=True)
    masses = _masses(reader, fields.get(str(key)), count)
    if key == "counts" and (masses % 1).any():
        raise fields["counts"].error("counts must be whole numbers. For shares, use 'weights'.")
    points = np.column_stack([columns.get(axis.name, np.full(count, axis.low)) for axis in region.axes])
    if not np.allclose(
        region.program(list(region.following.values())).table(region.free_part(points)),
        points[:, [region.names.index(n) for n in region.following]],
        rtol=1e-3,
        atol=1e-3 * np.abs(points).max(),
    ):
        raise fields["points"].error("these points break an equality of the region. Correct them.")
    return Runs(
        points[masses > 0], masses[masses > 0], key != "weights" or (not (masses % 1).any() and masses.sum() > 1)
    )


def read_prior(reader: Reader, item: Item) -> list[Marginal]:
    entries = item.entries("a mapping of parameters to laws, as in a: {uniform: [0, 1]}")
    if entries and set(map(folded, entries)) <= JOINT["properties"].keys():
        fields = item.fields(JOINT)
        columns = _columns(reader, fields[str(fields.one_of("values", "points"))])
        return [_listed(reader, columns, fields.get("weights"))]
    if not entries:
        raise item.error("'prior' is empty. Give each parameter a law, as in a: {uniform: [0, 1]}.")
    prior = [_marginal(reader, name, entry) for name, entry in by_name(item).items()]
    if math.prod(3 if m.weights is None else len(m.weights) for m in prior) > limits.PRIOR_NODES:
        raise item.error(
            f"this prior needs more values of theta than the limit of {limits.PRIOR_NODES:,}. Fix some parameters."
        )
    return prior


def _marginal(reader: Reader, name: str, item: Item) -> Marginal:
    if item.is_text:
        return _listed(reader, {name: np.array([float(reader.fraction(item))])}, None)
    fields = item.fields(MARGINAL)
    source = str(fields.one_of(*schema.LAW_NAMES, "values"))
    if source == "values":
        return _listed(reader, {name: reader.reals(fields["values"])}, fields.get("weights"))
    fields.refuse(["weights"], "belongs with 'values'")
    law = read_law(reader, source, fields[source])
    if source in ("binomial", "poisson") and to_float(law.moment(1)) > 1e6:
        raise item.error("this law's mean is beyond the limit of 1,000,000. Use a normal law.")
    return Marginal((name,), law)


def _listed(reader: Reader, columns: dict[str, Array], weights: Item | None) -> Marginal:
    values = np.column_stack(list(columns.values()))
    masses = _masses(reader, weights, len(values))
    return Marginal(tuple(columns), None, values[masses > 0], masses[masses > 0] / masses.sum())
