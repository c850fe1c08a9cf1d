"""The `solver` block."""

from collections.abc import Sequence
from dataclasses import dataclass

from gmx.spec import schema
from gmx.spec.items import Fields, Item, Schema
from gmx.spec.reader import Reader
from gmx.spec.schema import NUMBER, described


@dataclass(frozen=True)
class Options:
    """`fields` holds the block as written, for the options that only one kind has."""

    fields: Fields
    method: str = "auto"
    tolerance: float = 1e-6
    absolute_tolerance: float = 0.0
    max_levels: int = 1000
    time_limit: float = 600.0


def solver_schema(methods: Sequence[str] = (), **more: Schema) -> Schema:
    return schema.record(
        tolerance=described(NUMBER, "The gap that counts as closed, relative to the value. Default 1e-6."),
        absolute_tolerance=described(NUMBER, "A gap this small counts as closed too. Default 0."),
        max_levels=described(NUMBER, "Stop after this many levels. Default 1000."),
        time_limit=described(NUMBER, "Stop after this many seconds. Default 600."),
        method=schema.words(["auto", *methods]),
        **more,
    )


def read_options(reader: Reader, item: Item, allowed: Schema) -> Options:
    fields = Fields(item) if item.is_empty else item.fields(allowed)
    readers = {
        "method": lambda entry: entry.word(allowed["properties"]["method"]["enum"]),
        "tolerance": lambda entry: reader.real(entry, 0, 1),
        "absolute_tolerance": lambda entry: reader.real(entry, 0),
        "max_levels": lambda entry: reader.integer(entry, 1, 10**9),
        "time_limit": lambda entry: float("inf") if entry.value in ("inf", ".inf") else reader.real(entry, 0),
    }
    return Options(fields, **{key: read(fields[key]) for key, read in readers.items() if key in fields})


@dataclass(frozen=True)
class GridOptions:
    """Of Reemtsen's algorithms. `selection` is his (11), the optimum nearest the last, or (10), the least in norm."""

    first_grid: int = 9
    refinement: int = 2
    epsilon: float = 0.01
    selection: str = "nearest"


SELECTIONS = ("nearest", "least-norm")
GRID_SOLVER = solver_schema(
    ["grid"],
    first_grid=described(NUMBER, "Points on each axis of the first grid. Default 9."),
    refinement=described(NUMBER, "Each grid divides the last one's cells by this. Default 2."),
    epsilon=described(NUMBER, "How nearly active a constraint must be to stay, from 0 to 1. Default 0.01."),
    selection=schema.words(SELECTIONS),
)


def read_grid_options(reader: Reader, options: Options) -> GridOptions | None:
    readers = {
        "first_grid": lambda item: reader.integer(item, 2, 100),
        "refinement": lambda item: reader.integer(item, 2, 100),
        "epsilon": lambda item: reader.real(item, 0, 1, open_ends=True),
        "selection": lambda item: item.word(SELECTIONS),
    }
    if options.method != "grid":
        options.fields.refuse(readers, "belongs with method: grid")
        return None
    return GridOptions(**{key: read(options.fields[key]) for key, read in readers.items() if key in options.fields})
