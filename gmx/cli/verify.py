"""`gmx verify`."""

import sys
from collections.abc import Sequence
from pathlib import Path

from gmx import limits, proof
from gmx.cli import worst
from gmx.display import bracket_text
from gmx.errors import SpecError
from gmx.report.screen import Screen
from gmx.result import to_json
from gmx.spec.files import read_stream, read_text, saved_results

EXIT_CODES = {"proved": 0, "false": 1, "undecided": 4}
STYLES = {"proved": "good", "false": "error", "undecided": "warning"}


def verify_command(files: Sequence[str], as_json: bool, time_limit: float, quiet: bool) -> int:
    out, errors, codes = Screen(sys.stdout), Screen(sys.stderr), set()
    found = [name for file in files for name in sorted(map(str, Path(file).glob("*.json"))) or [file]]
    for file in found:
        try:
            name = "<stdin>" if file == "-" else file
            text = (
                read_stream(sys.stdin.buffer, name, limits.DATA_BYTES)
                if file == "-"
                else read_text(Path(file), limits.DATA_BYTES)
            )
            for result, mark in saved_results(text, name):
                with errors.progress("proving") as show:
                    verdict = proof.verify(result, None if quiet else show, time_limit, mark)
                codes.add(EXIT_CODES[verdict.outcome])
                if as_json:
                    print(to_json({"file": name} | verdict.to_dict()), flush=True)
                    continue
                out.paragraph(
                    f"{name}{f':{mark.line}' * (mark.line > 1)}: {verdict.outcome}. {verdict.reason}",
                    STYLES[verdict.outcome],
                )
                for path, bracket in verdict.brackets.items():
                    out.line(f"  {path}: {bracket_text(bracket.to_dict())}")
        except SpecError as error:
            errors.line(str(error), "error")
            codes.add(2)
    return worst(codes)
