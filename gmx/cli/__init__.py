"""The commands. Each imports what it needs when it runs, so that `gmx --help` is instant."""

from __future__ import annotations

import contextlib
import gc
import io
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gmx.errors import SpecError, suggestion
from gmx.problems import KINDS, starter
from gmx.version import VERSION

SEVERITY = (130, 2, 1, 4, 3, 0)
FILES = click.Path(allow_dash=True, readable=False)
OUTPUT = click.Path(path_type=Path, readable=False)

specs = click.argument("specs", metavar="SPEC...", nargs=-1, required=True, type=FILES)
settings = click.option("--set", "settings", metavar="PATH=VALUE", multiple=True, help="Change an entry of the spec.")
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress.")


def parallel(command: Callable[..., Any]) -> Callable[..., Any]:
    jobs = click.option("-j", "--jobs", type=click.IntRange(1, 1024), default=1, metavar="N", help="Use N processes.")
    return jobs(click.option("--cluster", metavar="ADDRESS", help="Use the Dask scheduler at ADDRESS.")(command))


def worst(codes: set[int]) -> int:
    return next(code for code in SEVERITY if code in codes | {0})


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(VERSION, "--version", "-V", prog_name="gmx")
def gmx() -> None:
    """Decide when only a few facts about a distribution are known. Every answer is a bracket that holds the truth.

    \b
    Start here:
      gmx init sampling-plan > plan.yaml
      gmx solve plan.yaml

    \b
    Exit codes: 0 solved; 1 check or verify failed; 2 bad input;
    3 infeasible or unbounded; 4 gap not closed; 130 interrupted.
    """


@gmx.command()
@specs
@click.option("--json", "as_json", is_flag=True, help="Print JSON: one object, or one a line for several.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV: a row a problem, or one optimal design's run sheet.")
@click.option(
    "-o", "--output", type=OUTPUT, metavar="FILE|FOLDER", help="Save the results. A folder lets a rerun resume."
)
@quiet
@settings
@click.option("--plot", type=OUTPUT, metavar="FILE", help="Draw the result, as .png, .svg or .pdf.")
@click.option("--prove", is_flag=True, help="Prove the bracket in ball arithmetic.")
@parallel
def solve(**options: Any) -> int:
    """Solve specs. A folder means its specs, and - standard input.

    \b
    Examples:
      gmx solve design.yaml
      gmx solve design.yaml --set rule.n=20 --set 'moments.Var(mu)=[0, 2]'
      gmx solve design.yaml --prove -o result.json --plot design.png
      gmx solve specs/ --jobs 2 -o results/ --csv > summary.csv
    """
    from gmx.cli.solve import Request, solve_command

    return solve_command(Request(**options))


@gmx.command()
@specs
@click.option("--update", is_flag=True, help="Write or refresh each spec's expect block.")
@click.option("--junit", type=OUTPUT, metavar="FILE", help="Write a JUnit report.")
@quiet
@settings
@parallel
def check(**options: Any) -> int:
    """Solve specs and compare with their expect blocks.

    \b
    Examples:
      gmx check --update design.yaml
      gmx check specs/ --junit report.xml
    """
    from gmx.cli.check import check_command

    return check_command(**options)


@gmx.command()
@click.argument("files", metavar="RESULT.json...", nargs=-1, required=True, type=FILES)
@click.option("--json", "as_json", is_flag=True, help="Print each verdict as JSON.")
@click.option("--time-limit", type=click.FloatRange(0), default=600.0, metavar="SECONDS", help="For each proof [600].")
@quiet
def verify(**options: Any) -> int:
    """Prove saved results from their evidence, without the solvers.

    Exits with 0 if the claim is proved, 1 if it is false, and 4 if that cannot be decided.

    \b
    Example:
      gmx solve bound.yaml -o result.json && gmx verify result.json
    """
    from gmx.cli.verify import verify_command

    return verify_command(**options)


class Kind(click.Choice):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        kind = str(value).lower().replace("_", "-")
        if kind not in KINDS:
            self.fail(f"unknown problem {value!r}. {suggestion(kind, KINDS, 'problems')}", param, ctx)
        return kind


@gmx.command(epilog="\b\nPROBLEM is one of:\n" + "\n".join(f"  {kind}" for kind in KINDS))
@click.argument("problem", metavar="PROBLEM", type=Kind(list(KINDS)))
@click.option("-o", "--output", type=OUTPUT, metavar="FILE", help="Write a new file in place of printing.")
def init(problem: str, output: Path | None) -> int:
    """Print a commented spec that solves as it stands.

    \b
    Example:
      gmx init moment-bound > bound.yaml
    """
    from gmx.report.files import whole_file

    if output and output.exists():
        raise SpecError(f"{output}: this file exists. Choose another name, or remove it.")
    with whole_file(output) if output else contextlib.nullcontext(sys.stdout) as stream:
        stream.write(starter(problem))
    return 0


@gmx.command()
def schema() -> int:
    """Print the JSON Schema of specs, for editors.

    \b
    Example:
      gmx schema > gmx.schema.json
    """
    import json

    from gmx.loading import json_schema

    print(json.dumps(json_schema(), indent=1))
    return 0


@gmx.command()
@specs
@quiet
@settings
def validate(**options: Any) -> int:
    """Read and check specs without solving them.

    \b
    Example:
      gmx validate specs/
    """
    from gmx.cli.check import validate_command

    return validate_command(**options)


@gmx.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> int:
    """Print the script for tab completion.

    \b
    Example, for ~/.bashrc:
      eval "$(gmx completion bash)"
    """
    from click.shell_completion import get_completion_class

    name = "gamma-minimax" if Path(sys.argv[0]).stem == "gamma-minimax" else "gmx"
    print(get_completion_class(shell)(gmx, {}, name, f"_{name.upper().replace('-', '_')}_COMPLETE").source())  # type: ignore
    return 0


def run(arguments: list[str] | None = None) -> int:
    """The command, with every way that it can end as an exit code."""
    from gmx.report.screen import printable

    try:
        code = gmx.main(arguments, standalone_mode=False)
        sys.stdout.flush()
        return int(code or 0)
    except click.ClickException as error:
        error.show()
        return 2
    except (click.Abort, KeyboardInterrupt):
        return 130
    except SpecError as error:
        message = str(error)
    except MemoryError:
        message = "gmx: out of memory. Make the problem smaller."
    except OSError as error:
        message = f"gmx: {error.filename or 'cannot write the output'}: {error.strerror or error}."
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again as it exits
    print(printable(message), file=sys.stderr)
    return 2


class Interrupt(KeyboardInterrupt):
    """If a plain KeyboardInterrupt strikes during an import, Python dies of the signal even though it was handled."""


def _interrupt(*_: Any) -> None:
    raise Interrupt


def main() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    # The matrices here are small, so a second BLAS thread only costs its start-up; --jobs uses the other cores.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    gc.set_threshold(200_000, 50)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    code = run()
    gc.freeze()  # spares the collector a last walk over every module
    sys.exit(code)
