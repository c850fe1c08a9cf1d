"""The time limit, for work that is too deep inside a level to be handed the goal, such as ball arithmetic."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_check: ContextVar[Callable[[], None]] = ContextVar("check", default=lambda: None)


@contextmanager
def timed(check: Callable[[], None]) -> Iterator[None]:
    """`check` raises once the time is up."""
    token = _check.set(check)
    try:
        yield
    finally:
        _check.reset(token)


def keep_time() -> None:
    _check.get()()
