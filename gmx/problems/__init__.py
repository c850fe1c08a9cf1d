"""The problem kinds. Each is one module that defines these names, or a package with a file for each part:

statement   SCHEMA and read(): the spec as a typed statement. A proof imports it, so it imports no solver.
solve       solve(): the statement as a call to the solvers, and their state as an Answer.
answer      explain(), summary(), picture() and EXPECTED: a result in words, tables and curves.
STARTER     what `gmx init` prints; in a package, the file starter.yaml.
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
    """The module that holds one part of a kind, imported when it is first needed."""
    home = import_module(f"{__name__}.{KINDS[kind]}")
    return home if hasattr(home, "STARTER") else import_module(f"{home.__name__}.{name}")


def starter(kind: str) -> str:
    from importlib.resources import files

    home = import_module(f"{__name__}.{KINDS[kind]}")
    return home.STARTER if hasattr(home, "STARTER") else (files(home) / "starter.yaml").read_text(encoding="utf-8")
