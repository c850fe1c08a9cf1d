"""`gmx solve`: one problem with its live table, or a batch with its summary."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TextIO

from gmx.batch.store import Store
from gmx.batch.tasks import Task, spec_files, tasks_in
from gmx.batch.workers import Done, run_tasks, work
from gmx.cli import worst
from gmx.display import Data, plural
from gmx.errors import SpecError
from gmx.loading import Spec
from gmx.problems import part
from gmx.report import plots
from gmx.report.files import check_writable, whole_file
from gmx.report.screen import Screen
from gmx.report.summary import Summary, write_csv
from gmx.report.terminal import LevelTable, print_answer
from gmx.result import EXIT_CODES, to_json


@dataclass(frozen=True)
class Request:
    specs: Sequence[str]
    as_json: bool
    as_csv: bool
    output: Path | None
    quiet: bool
    settings: Sequence[str]
    plot: Path | None
    prove: bool
    jobs: int
    cluster: str | None

    @property
    def saves_csv(self) -> bool:
        suffix = self.output.suffix.lower() if self.output else ""
        return suffix == ".csv" or (self.as_csv and suffix not in (".json", ".jsonl"))


def exit_code(result: Data | SpecError) -> int:
    if isinstance(result, SpecError):
        return 2
    is_unproved = result.get("proof", {}).get("outcome", "proved") != "proved"
    return 130 if result.get("interrupted") else 4 if is_unproved else EXIT_CODES[result["status"]]


def solve_command(request: Request) -> int:
    if request.as_json and request.as_csv:
        raise SpecError("--json and --csv exclude each other. To get both, add -o FILE.json to --csv.")
    if request.plot:
        plots.check_plottable(request.plot)
    files = spec_files(request.specs)
    tasks = tasks_in(files, request.settings)
    first = next(tasks)
    is_batch = len(files) > 1 or first.is_swept or any(map(os.path.isdir, request.specs))
    output, store = request.output, None
    if output and (
        output.is_dir() or (not output.exists() and not output.suffix and (is_batch or _ends_as_folder(output)))
    ):
        store, output = Store(output, files, request.prove), None
    if output:
        check_writable(output)
        if output.suffix.lower() in (".xlsx", ".xls", ".ods", *plots.FORMATS):
            raise SpecError(f"{output}: -o writes JSON or CSV. End the name in .json or .csv; pictures take --plot.")
        if output.exists() and any(os.path.exists(file) and output.samefile(file) for file in files):
            raise SpecError(f"{output}: the result would overwrite its own spec. Choose another name.")
    if is_batch:
        return _solve_batch(request, chain([first], tasks), len(files), output, store)
    return _solve_one(request, first, output, store)


def _ends_as_folder(path: Path) -> bool:
    return any(argument.endswith((f"{path.name}/", f"{path.name}{os.sep}")) for argument in sys.argv)


def _solve_one(request: Request, task: Task, output: Path | None, store: Store | None) -> int:
    if isinstance(task.spec, SpecError):
        raise task.spec
    result = store.find(task) if store else None
    if result is None:
        found = (
            next(run_tasks([task], request.prove, cluster=request.cluster)).result
            if request.cluster
            else _watched(request, task.spec)
        )
        if isinstance(found, SpecError):
            raise found
        result = found
    # Each destination gets its turn, whichever of the others fails.
    with ExitStack() as destinations:
        if request.plot:
            destinations.callback(_plot, request.plot, result, task.spec)
        destinations.callback(_print_one, request, task, result)
        if store:
            store.save(task, result)
        elif output:
            with whole_file(output) as stream:
                _write_one(stream, task, result, request.saves_csv)  # type: ignore[arg-type]
    return exit_code(result)


def _watched(request: Request, spec: Spec) -> Data | SpecError:
    if request.quiet:
        return work(spec, request.prove)
    screen = Screen(sys.stderr)
    table = LevelTable(screen)
    with screen.progress("solving", has_bar=request.prove) as show:
        result = work(spec, request.prove, on_level=table, on_proof=show)
    if table.widths:
        screen.line()
    return result


def _write_one(stream: TextIO, task: Task, result: Data, as_csv: bool) -> None:
    if not as_csv:
        stream.write(to_json(result) + "\n")
    elif "solution" in result and hasattr(answer := part(result["problem"], "answer"), "sheet"):
        write_csv(stream, *answer.sheet(result))
    else:
        summary = Summary()
        summary.add(task.file, result)
        summary.write_csv(stream)


def _print_one(request: Request, task: Task, result: Data) -> None:
    if not (request.as_json or request.as_csv):
        return print_answer(Screen(sys.stdout), result)
    _write_one(sys.stdout, task, result, request.as_csv)
    if "message" in result and not request.quiet:
        Screen(sys.stderr).paragraph(f"{task.file}: {result['status']}. {result['message']}", "warning")


def _plot(path: Path, result: Data, spec: Spec) -> None:
    import numpy as np

    panels = []
    if "solution" in result and result["status"] not in ("infeasible", "unbounded"):
        with np.errstate(all="ignore"):
            panels = part(result["problem"], "answer").picture(result, spec._statement)
    if panels := panels + plots.levels_panel(result):
        plots.draw(path, plots.result_title(result), panels)
    else:
        Screen(sys.stderr).line(f"{path}: not drawn, since there is no solution to show.", "warning")


@contextmanager
def tracked(screen: Screen, quiet: bool, results: Iterator[Done], files: int) -> Iterator[Iterator[Done]]:
    """The same results, under a progress bar. Each file has an equal share of it, which its sweep divides."""
    if quiet:
        yield results
        return

    def counted() -> Iterator[Done]:
        share = 0.0
        for count, done in enumerate(results, 1):
            share += 1 / files / done.task.count
            show(f"{count} done", share)
            yield done

    with screen.progress("solving") as show:
        yield counted()


def _solve_batch(request: Request, tasks: Iterator[Task], files: int, output: Path | None, store: Store | None) -> int:
    errors, summary = Screen(sys.stderr), Summary()
    codes: set[int] = set()
    tally: Counter[str] = Counter()
    results = run_tasks(tasks, request.prove, store, request.jobs, request.cluster)
    failure: OSError | None = None
    with ExitStack() as stack:
        saved = stack.enter_context(whole_file(output)) if output else None
        try:
            with tracked(errors, request.quiet or (request.as_json and sys.stdout.isatty()), results, files) as each:
                for done in each:
                    result = done.result
                    codes.add(exit_code(result))
                    if isinstance(result, SpecError):
                        errors.line(str(result), "error")
                        result = {
                            "status": "error",
                            "message": str(result),
                            "sweep": getattr(done.task.spec, "_swept", None) or {},
                        }
                    else:
                        line = to_json({"file": done.task.file} | result) + "\n" if request.as_json or saved else ""
                        if saved and not request.saves_csv:
                            saved.write(line)
                        if request.as_json and (failure := _failure_to_print(line)):
                            break
                    summary.add(done.task.file, result)
                    tally.update([result["status"], *["unchanged"] * done.reused])
        except KeyboardInterrupt:
            codes.add(130)
        finally:
            results.close()  # type: ignore[attr-defined]
        if saved and request.saves_csv:
            summary.write_csv(saved)  # type: ignore[arg-type]
    if failure:
        raise failure
    if request.as_csv:
        summary.write_csv(sys.stdout)
    elif not request.as_json:
        summary.print(Screen(sys.stdout))
    if not request.quiet:
        errors.line(_tally_text(tally, 130 in codes), "note")
    if request.plot:
        plots.draw(
            request.plot,
            next(summary.rows(), {}).get("title", ""),
            plots.sweep_panels(summary.rows(), list(summary.swept)),
        )
    return worst(codes)


def _failure_to_print(line: str) -> OSError | None:
    """A closed pipe ends the batch, but only after what has been solved is saved."""
    try:
        sys.stdout.write(line)
        sys.stdout.flush()
    except OSError as error:
        return error
    return None


def _tally_text(tally: Counter[str], interrupted: bool) -> str:
    reused = tally.pop("unchanged", 0)
    statuses = ", ".join(f"{count} {status}" for status, count in tally.items())
    text = plural(tally.total(), "problem") + f": {statuses}" * bool(statuses)
    return text + f" ({reused} unchanged, and skipped)" * bool(reused) + "." + " Interrupted." * interrupted
