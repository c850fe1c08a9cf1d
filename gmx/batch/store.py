"""A folder of results, each saved as it finishes, from which a rerun takes what has not changed."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from gmx.batch.tasks import STDIN, Task
from gmx.display import Data
from gmx.errors import SpecError
from gmx.loading import Spec
from gmx.report.files import whole_file
from gmx.result import plain, to_json
from gmx.version import VERSION


class Store:
    def __init__(self, folder: Path, files: Sequence[str], prove: bool) -> None:
        self.folder, self.prove = folder, prove
        self._stems = _distinct_stems(files)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise SpecError(f"{folder}: cannot make this folder: {error.strerror}. Choose another place.") from None

    def path(self, task: Task) -> Path:
        return self.folder / (self._stems[task.file] + (f".{task.index + 1:04d}" if task.is_swept else "") + ".json")

    def find(self, task: Task) -> Data | None:
        """The saved result, if it is final and this release made it from the same spec and data."""
        assert isinstance(task.spec, Spec)
        try:
            saved = json.loads(self.path(task).read_bytes())
            is_final = (
                saved["status"] != "limit" and "interrupted" not in saved and ("proof" in saved or not self.prove)
            )
            is_same = to_json(saved["spec"]) == to_json(plain(task.spec.to_dict())) and saved["gmx"] == VERSION
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            return None
        return saved if is_final and is_same and saved.get("sweep") == task.spec._swept else None

    def save(self, task: Task, result: Data) -> None:
        with whole_file(self.path(task)) as stream:
            stream.write(to_json(result) + "\n")


def _distinct_stems(files: Sequence[str]) -> dict[str, str]:
    """A file's own name, with its folders and ending too where two would clash."""
    stems = {file: "stdin" if file == STDIN else Path(file).stem for file in files}
    uses = Counter(stem.lower() for stem in stems.values())
    clashing = [file for file, stem in stems.items() if uses[stem.lower()] > 1]
    root = os.path.commonpath([Path(file).absolute().parent for file in clashing]) if clashing else ""
    return stems | {file: "--".join(Path(os.path.relpath(file, root)).parts) for file in clashing}
