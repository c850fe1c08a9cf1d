"""The `sweep` block: paths into the spec, each with the values that it takes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction

from gmx import limits
from gmx.spec import schema
from gmx.spec.items import Item
from gmx.spec.reader import Reader

SPAN = schema.record(["from", "to", "points"], **dict.fromkeys(("from", "to", "points"), schema.NUMBER))
SWEEP = schema.named(schema.either({"type": "array"}, SPAN))


@dataclass(frozen=True)
class Sweep:
    """Values are made when they are asked for, so a long sweep takes no memory."""

    paths: list[str]
    sizes: list[int]
    values: list[Callable[[int], Item]]

    def __len__(self) -> int:
        return math.prod(self.sizes)

    def __iter__(self) -> Iterator[dict[str, Item]]:
        """Every combination, the last path varying fastest."""
        for index in range(len(self)):
            strides = [math.prod(self.sizes[axis + 1 :]) for axis in range(len(self.sizes))]
            positions = [index // stride % size for stride, size in zip(strides, self.sizes)]
            yield {path: value(at) for path, value, at in zip(self.paths, self.values, positions)}


def read_sweep(reader: Reader, block: Item) -> Sweep:
    sweep = Sweep([], [], [])
    for path, item in block.entries("a mapping of paths to values, such as rule.n: [10, 20]").items():
        size, value = _span(reader, item) if item.is_map else _listed(item)
        sweep.paths.append(path)
        sweep.sizes.append(size)
        sweep.values.append(value)
        if math.prod(sweep.sizes) > limits.SWEEP_POINTS:
            raise item.key_error(f"the sweep is beyond the limit of {limits.SWEEP_POINTS:,} points. Use fewer.")
    return sweep


def _listed(item: Item) -> tuple[int, Callable[[int], Item]]:
    entries = item.items("a list of values, or {from, to, points}")
    return len(entries), lambda index: Item(entries[index].value, entries[index].mark, item.name, item.key_mark)


def _span(reader: Reader, item: Item) -> tuple[int, Callable[[int], Item]]:
    fields = item.fields(SPAN)
    first, last = reader.fraction(fields["from"]), reader.fraction(fields["to"])
    count = reader.integer(fields["points"], 1 if first == last else 2, limits.SWEEP_POINTS)
    return count, lambda index: item.holding(_as_text(first + (last - first) * index / max(count - 1, 1)))


def _as_text(value: Fraction) -> str:
    short = repr(float(value))
    is_exact_ratio = Fraction(short) != value and value.denominator < 10**15
    return str(value) if value.denominator == 1 or is_exact_ratio else short
