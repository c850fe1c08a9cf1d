"""load(), solve() and verify(): what the command itself calls."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gmx import limits
from gmx.driver import UNKNOWN, Answer, Level, Run
from gmx.errors import Mark, SpecError
from gmx.loading import Spec, read_tree, require_single
from gmx.problems import part
from gmx.result import Result, plain
from gmx.solvers.steps import Abandoned
from gmx.spec.files import read_text, saved_results
from gmx.spec.items import from_python
from gmx.version import FORMAT, VERSION

if TYPE_CHECKING:
    from gmx.proof.verdicts import Progress, Verdict

Source = str | os.PathLike[str] | Mapping[str, Any]
REPAIRS = 6  # how often a proof's witness is sent back to the solver


def load(source: Source, settings: Mapping[str, Any] | None = None) -> Spec:
    """Read and check a spec from a file or a mapping. `settings` maps dotted paths to values, like --set."""
    changes = {path: from_python(value, Mark(f"<{path}>"), path) for path, value in (settings or {}).items()}
    return Spec(*read_tree(source), changes)


def solve(
    source: Source | Spec,
    *,
    prove: bool = False,
    on_level: Callable[[Level], None] | None = None,
    on_proof: Progress | None = None,
) -> Result:
    """Solve one problem. Bad input raises SpecError; every other outcome, Ctrl-C too, is the result's status.

    `on_level` gets each row of `levels` as it is found, and `on_proof` the proof's stage and its share done.
    """
    started = time.perf_counter()
    spec = source if isinstance(source, Spec) else load(source)
    require_single(spec)
    data = (
        _proved(spec, on_level, on_proof) if prove else _solve_once(spec, Run(spec._options, on_level, started=started))
    )
    return Result(data | {"seconds": round(time.perf_counter() - started, 4)})


def verify(result: Result | Source, *, time_limit: float = 600.0, on_proof: Progress | None = None) -> Verdict:
    """Prove a result's claim in ball arithmetic, from its spec and evidence alone."""
    from gmx import proof

    if isinstance(result, Result | Mapping):
        return proof.verify(result.to_dict() if isinstance(result, Result) else dict(result), on_proof, time_limit)
    data, mark = next(saved_results(read_text(Path(result), limits.DATA_BYTES), str(result)))
    return proof.verify(data, on_proof, time_limit, mark)


def _solve_once(spec: Spec, run: Run) -> dict[str, Any]:
    try:
        with np.errstate(all="ignore"):
            answer = part(spec.problem, "solve").solve(spec._statement, run)
    except SpecError as error:
        raise error.at(spec._tree.mark) from None
    except (Abandoned, KeyboardInterrupt) as cause:
        run.stop_for(cause)
        answer = Answer(_from_levels(run.levels, "moment" in spec.problem))
    status, message = (answer.status, answer.message) if answer.status else (run.status, run.message)
    data: dict[str, Any] = {"format": FORMAT, "gmx": VERSION, "problem": spec.problem}
    data |= ({"title": spec.title} if spec.title else {}) | ({"sweep": spec._swept} if spec._swept else {})
    data |= {"status": status} | ({"message": message} if message else {})
    data |= {"interrupted": True} if run.interrupted else {}
    data |= {"guarantee": answer.guarantee} | plain(answer.fields)
    return data | {"levels": run.levels, "evidence": plain(answer.evidence), "spec": spec.to_dict()}


def _from_levels(levels: list[Level], two_sided: bool) -> dict[str, Any]:
    """The best brackets so far, for a run that was cut short outside its main loop."""
    fields: dict[str, Any] = dict.fromkeys(("min", "max") if two_sided else ("value",), UNKNOWN)
    return fields | {row.get("sense", "value"): {end: row[end] for end in ("lower", "upper")} for row in levels}


def _proved(spec: Spec, on_level: Callable[[Level], None] | None, on_proof: Progress | None) -> dict[str, Any]:
    """The solver leaves half of the tolerance for the proof to use."""
    from gmx import proof

    options, witnesses = spec._options, list[dict[str, float]]()
    is_paper_rule = spec.problem == "optimal-design" and options.method != "auto"
    share = 1.0 if is_paper_rule else 0.45
    options = replace(
        options, tolerance=share * options.tolerance, absolute_tolerance=share * options.absolute_tolerance
    )
    while True:
        data = _solve_once(spec, Run(options, on_level, witnesses))
        try:
            if "interrupted" in data:
                raise KeyboardInterrupt
            verdict = proof.verify(data | {"spec": plain(data["spec"])}, on_proof, options.time_limit)
        except KeyboardInterrupt:
            return data | {"interrupted": True, "proof": {"outcome": "undecided", "reason": "Interrupted."}}
        if not verdict.witness or verdict.witness in witnesses or len(witnesses) == REPAIRS:
            return proof.annotated(data, verdict)
        witnesses.append(verdict.witness)
