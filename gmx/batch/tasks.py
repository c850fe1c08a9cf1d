"""From the command line's files, folders and sweeps to single problems."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from gmx import limits
from gmx.display import number
from gmx.errors import Mark, SpecError
from gmx.loading import Spec, read_tree
from gmx.spec.files import read_stream
from gmx.spec.paths import parse_setting
from gmx.spec.yaml_tree import parse_yaml

STDIN = "<stdin>"


@dataclass(frozen=True)
class Task:
    """One problem, or the error that took its place. It is number `index` of the `count` in its file."""

    file: str
    spec: Spec | SpecError
    index: int = 0
    count: int = 1

    @property
    def is_swept(self) -> bool:
        return self.count > 1 or (isinstance(self.spec, Spec) and self.spec._swept is not None)

    @property
    def name(self) -> str:
        swept = self.spec._swept if isinstance(self.spec, Spec) else None
        settings = ", ".join(
            f"{path}={value if isinstance(value, dict | list) else number(value)}"
            for path, value in (swept or {}).items()
        )
        return f"{self.file} [{settings}]" if swept else self.file


def spec_files(arguments: Sequence[str]) -> list[str]:
    """A folder stands for the specs in and below it, in the order of their names."""
    files = []
    for argument in arguments:
        folder = Path(argument)
        if argument == "-" or not folder.is_dir():
            files.append(STDIN if argument == "-" else argument)
            continue
        found = [path for path in folder.rglob("*") if path.suffix.lower() in (".yaml", ".yml") and path.is_file()]
        visible = [path for path in found if not any(name.startswith(".") for name in path.relative_to(folder).parts)]
        files += map(str, sorted(visible)) if visible else [argument]
    return files


def tasks_in(files: Sequence[str], settings: Sequence[str] = ()) -> Iterator[Task]:
    changes = dict(map(parse_setting, settings))
    for file in files:
        try:
            if file == STDIN:
                spec = Spec(parse_yaml(read_stream(sys.stdin.buffer, file, limits.SPEC_BYTES), file), Path(), changes)
            elif Path(file).is_dir():
                raise SpecError("this folder holds no .yaml or .yml files. Name a spec.", Mark(file))
            else:
                spec = Spec(*read_tree(file), changes)
        except SpecError as error:
            yield Task(file, error)
            continue
        points = spec.points()
        for index in range(len(spec)):
            try:
                yield Task(file, next(points), index, len(spec))
            except SpecError as error:
                yield Task(file, error, index, len(spec))
