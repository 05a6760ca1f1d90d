"""Files that appear whole or not at all."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bidsapp import locks

_PARTIAL = ".{}.partial"
_ABANDONED_S = 3600


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Write to a hidden neighbour, which takes the path's place only when all went well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(_PARTIAL.format(secrets.token_hex(6)))
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())  # else a node that goes down can leave the name with no data
        locks.require_held()
        partial.replace(path)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write(path: Path, content: str | bytes) -> None:
    with writing(path) as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)


def sweep(folder: Path, within: str = "**/", alone: bool = False) -> None:
    """Remove what killed jobs left half written. Unless we are `alone` there, only what is old."""
    for path in folder.glob(within + _PARTIAL.format("*")):
        with suppress(OSError):
            if alone or time.time() - path.stat().st_mtime > _ABANDONED_S:
                path.unlink()
