"""`gmx check` and `gmx validate`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from gmx.batch import expect
from gmx.batch.tasks import STDIN, Task, spec_files, tasks_in
from gmx.batch.update import Changes, update_file
from gmx.batch.workers import Done, run_tasks
from gmx.cli import worst
from gmx.cli.solve import exit_code, tracked
from gmx.display import Data, plural
from gmx.errors import SpecError
from gmx.loading import Spec
from gmx.report.files import check_writable
from gmx.report.junit import Case, write_junit
from gmx.report.screen import Screen, shortened


def validate_command(specs: Sequence[str], quiet: bool, settings: Sequence[str]) -> int:
    out, errors, code = Screen(sys.stdout), Screen(sys.stderr), 0
    for file, tasks in groupby(tasks_in(spec_files(specs), settings), lambda task: task.file):
        faults: dict[str, None] = {}
        for task in tasks:
            try:
                _compared(task, {"status": "solved"})
            except SpecError as error:
                faults[str(error)] = None
        for fault in faults:
            errors.line(fault, "error")
            code = 2
        if not faults and not quiet and isinstance(task.spec, Spec):
            out.line(f"{file}: valid {task.spec.problem}" + f", {task.count} problems" * (task.count > 1))
    return code


def _compared(task: Task, result: Data | SpecError) -> list[expect.Comparison]:
    if isinstance(task.spec, SpecError):
        raise task.spec
    if isinstance(result, SpecError):
        raise result
    return expect.compare(task.spec._reader, expect.block_of(task.spec, task.index, task.count), result)


def check_command(
    specs: Sequence[str],
    update: bool,
    junit: Path | None,
    quiet: bool,
    settings: Sequence[str],
    jobs: int,
    cluster: str | None,
) -> int:
    files = spec_files(specs)
    if update and (settings or STDIN in files):
        raise SpecError("--update writes into a spec's own file, so it takes neither --set nor standard input.")
    if junit:
        check_writable(junit)
    errors = Screen(sys.stderr)
    checker = _Checker(errors if errors.is_terminal and sys.stdout.isatty() else Screen(sys.stdout), errors, quiet)
    try:
        with tracked(
            errors, quiet, run_tasks(tasks_in(files, settings), False, None, jobs, cluster), len(files)
        ) as results:
            for done in results:
                (checker.update if update else checker.check)(done)
    except KeyboardInterrupt:
        checker.codes.add(130)
        checker.cases.append(Case("the remaining specs", "spec", 0.0, "error", "Interrupted before they were checked."))
        errors.line("Interrupted: the remaining specs were not checked.", "error")
    if junit:
        write_junit(junit, checker.cases)
    failed = sum(bool(case.fault) for case in checker.cases)
    checker.out.line(f"{len(checker.cases) - failed} as expected, {failed} not.", "error" if failed else "good")
    return worst(checker.codes)


class _Checker:
    def __init__(self, out: Screen, errors: Screen, quiet: bool) -> None:
        self.out, self.errors, self.quiet = out, errors, quiet
        self.cases: list[Case] = []
        self.codes: set[int] = set()
        self._changes: list[Changes] = []

    def _record(self, done: Done, fault: str = "", details: str = "") -> None:
        result = done.result if isinstance(done.result, dict) else {}
        name = done.task.name + (f": {result['title']}" if "title" in result else "")
        self.cases.append(Case(name, result.get("problem", "spec"), result.get("seconds", 0.0), fault, details))

    def _refuse(self, done: Done, error: SpecError, code: int = 2) -> None:
        self.errors.line(str(error), "error")
        self.codes.add(code)
        self._record(done, "error", str(error))

    def check(self, done: Done) -> None:
        if exit_code(done.result) == 130:
            return
        try:
            comparisons = _compared(done.task, done.result)
        except SpecError as error:
            return self._refuse(done, error)
        assert isinstance(done.result, dict) and isinstance(done.task.spec, Spec)
        differences = [entry for entry in comparisons if not entry.holds]
        details = [f"{entry.path}: expected {entry.expected}, found {entry.found}" for entry in differences]
        message = [done.result["message"]] if "message" in done.result else []
        self._record(done, "failure" * bool(differences), "\n".join(details + message))
        if differences:
            self.codes.add(1)
            self.out.line(f"FAIL {done.task.name}", "error")
            rows = [[entry.path, shortened(entry.expected, 60), shortened(entry.found, 60)] for entry in differences]
            self.out.table(["path", "expected", "found"], lambda: rows, indent="     ")
            for text in message:
                self.out.paragraph(text, "note")
        elif not self.quiet:
            has_block = done.task.spec._tree.find("expect") is not None
            extent = plural(len(comparisons), "check") if has_block else "no expect block; --update writes one"
            self.out.line(f"ok   {done.task.name} ({extent})")

    def update(self, done: Done) -> None:
        task, result = done.task, done.result
        self._changes = self._changes if task.index else []
        try:
            if isinstance(result, SpecError):
                raise result
            if result["status"] in ("limit", "stalled"):
                return self._refuse(
                    done, SpecError(f"{task.name}: not updated. {result['message']}"), exit_code(result)
                )
            self._changes.append(_changes(task, result))
            if len(self._changes) == task.count:
                changed = (
                    update_file(Path(task.file), self._changes, task.count > 1)
                    if any(value is not True for changes in self._changes for value in changes.values())
                    else False
                )
                self.out.line(f"{'updated  ' if changed else 'unchanged'} {task.file}")
        except SpecError as error:
            return self._refuse(done, error)
        self._record(done)


def _changes(task: Task, result: Data) -> Changes:
    """Expectations that still hold stay as the user wrote them."""
    assert isinstance(task.spec, Spec)
    block = task.spec._tree.find("expect")
    block = (
        None
        if block and block.is_list and len(block.value) != task.count
        else expect.block_of(task.spec, task.index, task.count)
    )
    written = block.entries() if block else {}
    held = {entry.path: entry.holds for entry in expect.compare(task.spec._reader, block, result)}
    paths = [path for path, holds in held.items() if path in written or not holds]
    if not any(
        expect.lookup(result, path) is not expect.MISSING and (path != "status" or held[path]) for path in written
    ):
        paths += expect.default_paths(result)
    options, changes = task.spec._options, Changes()
    for path in paths:
        if path in written and held[path]:
            changes[path] = True
        elif expect.lookup(result, path) is expect.MISSING:
            changes[path] = False
        else:
            changes[path] = expect.expectation(result, path, options.tolerance, options.absolute_tolerance)
    return changes
