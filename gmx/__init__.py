"""Decisions when only a few facts about a distribution are known. Every answer is a bracket that holds the truth.

The names below are the public interface; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gmx.version import VERSION as __version__

if TYPE_CHECKING:
    from gmx.api import load, solve, verify
    from gmx.errors import SpecError
    from gmx.result import Bracket, Result

__all__ = ["Bracket", "Result", "SpecError", "__version__", "load", "solve", "verify"]
_HOMES = {
    "load": "api",
    "solve": "api",
    "verify": "api",
    "SpecError": "errors",
    "Bracket": "result",
    "Result": "result",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `gmx --help` loads no numerical library."""
    if name not in _HOMES:
        raise AttributeError(f"module 'gmx' has no attribute {name!r}")
    return getattr(import_module(f"gmx.{_HOMES[name]}"), name)
