"""A whole spec: the keys that every kind shares, and the statement that its own kind reads."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from gmx import limits
from gmx.errors import Mark, SpecError, quoted, suggestion
from gmx.formula.tokens import canonical
from gmx.problems import KINDS, part
from gmx.spec import schema
from gmx.spec.files import read_text
from gmx.spec.items import Item, Schema, folded, from_python
from gmx.spec.options import read_options
from gmx.spec.paths import assign, is_same_path, split_outside_brackets
from gmx.spec.reader import Reader, by_name
from gmx.spec.sweeps import SWEEP, Sweep, read_sweep
from gmx.spec.yaml_tree import parse_yaml

COMMON = {
    "problem": schema.words(KINDS),
    "title": schema.described({"type": ["string", "number"]}, "Free text."),
    "let": schema.described(schema.named(schema.FORMULA), "Named constants and sub-formulas."),
    "expect": schema.described({"type": ["object", "array", "null"]}, "What gmx check holds the result against."),
    "sweep": schema.described(SWEEP, "Dotted paths into the spec, each with the values to try."),
}


def schema_of(kind: str) -> Schema:
    own = part(kind, "statement").SCHEMA
    return {**own, "properties": COMMON | own["properties"]}


def json_schema() -> Schema:
    branches = [
        {"if": schema.record(["problem"], problem=schema.words([kind])) | {"additionalProperties": True}}
        | {"then": schema_of(kind)}
        for kind in KINDS
    ]
    head = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "gmx spec", "type": "object"}
    return schema.lenient(head | {"properties": COMMON, "required": ["problem"], "allOf": branches})


class Spec:
    """A problem that has been read and checked. With a `sweep`, it stands for all of its `points()`."""

    problem: str
    title: str

    def __init__(
        self,
        tree: Item,
        folder: Path | None,
        settings: Mapping[str, Item] | None = None,
        swept: Any = None,
        _as_written: bool = False,
    ) -> None:
        tree.entries("a mapping that starts with 'problem: ...' (gmx init prints an example)")
        self._tree, self._folder, self._swept = tree, folder, swept
        if tree.find("evidence") and tree.find("status"):
            raise tree.error(
                "this is a result, not a spec. Prove it with gmx verify, or solve the spec that it came from."
            )
        new_names = self._apply(settings or {})
        self._reader = Reader(tree.find("let"), folder, _as_written)
        sweep = tree.find("sweep")
        self._sweep = read_sweep(self._reader, sweep) if sweep and not sweep.is_empty and sweep.value else None
        if self._sweep:
            first = self._first_valid_point(self._sweep)
            self.problem, self.title, self._reader = first.problem, first.title, first._reader
        else:
            self._read()
        for name, item in new_names.items():
            if not self._reader.uses(name):
                known = [other for other in by_name(tree.find("let") or tree) if other not in new_names]
                advice = suggestion(name, known, "names") if known else "It has no names under 'let'."
                raise item.key_error(f"the spec does not use {quoted(name)}. {advice}")

    def _apply(self, settings: Mapping[str, Item]) -> dict[str, Item]:
        """Make the changes. Returns the names that they add to `let`, where a slip would go unnoticed."""
        lets = self._tree.find("let")
        known, added = by_name(lets) if lets and lets.is_map else {}, {}
        for path, item in settings.items():
            steps = split_outside_brackets(path, ".")
            if len(steps) == 2 and folded(steps[0]) == "let" and canonical(steps[1]) not in known:
                added[canonical(steps[1])] = item
            assign(self._tree, path, item)
            if (sweep := self._tree.find("sweep")) and sweep.is_map:  # a value that is set is no longer swept
                sweep.value = {key: values for key, values in sweep.value.items() if not is_same_path(key, path)}
        return added

    def _read(self) -> None:
        named = self._tree.find("problem")
        if named is None:
            everything: Schema = {key: {} for kind in KINDS for key in schema_of(kind)["properties"]}
            self._tree.fields(schema.record(**everything))
            raise self._tree.error(f"the spec lacks the key 'problem'. Add one of {', '.join(KINDS)}.")
        self.problem = named.word(KINDS)
        allowed = schema_of(self.problem)
        fields = self._tree.fields(allowed)
        title = fields.get("title")
        self.title = title.text("text; put it in quotes") if title and not title.is_empty else ""
        block = fields.get("solver") or Item("", self._tree.mark, "solver")
        self._options = read_options(self._reader, block, allowed["properties"]["solver"])
        try:
            self._statement = part(self.problem, "statement").read(self._reader, fields, self._options)
        except SpecError as error:
            raise error.at(self._tree.mark) from None

    def _first_valid_point(self, sweep: Sweep) -> Spec:
        """A bad value should not stop the rest of a sweep, but a fault that every point shares is told once."""
        errors = []
        for values in islice(sweep, 50):
            try:
                return self._point(values)
            except SpecError as error:
                errors.append(error)
        raise errors[0]

    def _point(self, values: dict[str, Item]) -> Spec:
        return Spec(self._without("sweep").copy(), self._folder, values, {p: v.plain() for p, v in values.items()})

    def _without(self, *keys: str) -> Item:
        return self._tree.holding({key: item for key, item in self._tree.value.items() if folded(key) not in keys})

    def __len__(self) -> int:
        return len(self._sweep) if self._sweep else 1

    def points(self) -> Iterator[Spec]:
        """The problems of the sweep in order; without a sweep, the spec itself."""
        return map(self._point, self._sweep) if self._sweep else iter([self])

    def to_dict(self) -> dict[str, Any]:
        """The problem as plain data, with its files' contents in place of their names."""
        return self._without("expect").plain()

    def __reduce__(self) -> tuple[Any, ...]:
        return Spec, (self._tree, self._folder, None, self._swept)


def read_tree(source: str | os.PathLike[str] | Mapping[str, Any]) -> tuple[Item, Path]:
    """A spec's items, and the folder in which its files are found."""
    if isinstance(source, Mapping):
        return from_python(source, Mark("<mapping>")), Path()
    path = Path(source)
    return parse_yaml(read_text(path, limits.SPEC_BYTES), str(path)), path.parent


def require_single(spec: Spec) -> None:
    if spec._sweep:
        place = (spec._tree.find("sweep") or spec._tree).key_mark
        raise SpecError("this spec is a sweep. Solve each of its points(), or remove 'sweep'.", place)
