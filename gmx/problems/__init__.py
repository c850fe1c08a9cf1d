"""The problem kinds. Each is a package with the same parts:

statement.py   SCHEMA and read(): the spec as a typed statement. Imports no solver, so that proofs can use it.
solve.py       solve(): the statement as a call to the solvers, and their state as an Answer.
answer.py      explain() and picture(): a result in words, tables and curves.
starter.yaml   what `gmx init` prints.
"""

from importlib import import_module
from types import ModuleType

KINDS = {
    "logistic-design": "logistic",
    "sampling-plan": "sampling",
    "decision": "decision",
    "moment-bound": "moment_bound",
    "optimal-design": "design",
    "approximation": "approximation",
    "semi-infinite": "semi_infinite",
    "nominal-distribution": "nominal",
}


def part(kind: str, name: str) -> ModuleType:
    """One part of a kind, imported when it is first needed."""
    return import_module(f"{__name__}.{KINDS[kind]}.{name}")


def starter(kind: str) -> str:
    from importlib.resources import files

    return (files(f"{__name__}.{KINDS[kind]}") / "starter.yaml").read_text(encoding="utf-8")
