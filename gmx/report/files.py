"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from gmx.errors import SpecError


@contextmanager
def whole_file(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """Write beside the file and rename at the end, so that a crash or a full disk leaves the old one in place."""
    is_device = path.exists() and not path.is_file() and not path.is_dir()
    target = path if is_device else path.resolve()
    draft = target if is_device else target.with_name(f".{target.name[:200]}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") if binary else draft.open("w", encoding="utf-8", newline="") as stream:
            yield stream
            stream.flush()
            if not is_device:
                os.fsync(stream.fileno())
        if not is_device:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SpecError(
            f"{path}: cannot write: {(error.strerror or str(error)).lower()}. Choose another place."
        ) from None
    finally:
        if not is_device:
            draft.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Refuse before the work is done, rather than after."""
    if path.is_dir() or not path.resolve().parent.is_dir():
        cause = "it is a folder" if path.is_dir() else "its folder does not exist"
        raise SpecError(f"{path}: cannot write: {cause}. Choose another place.")
