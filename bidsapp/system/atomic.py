"""Files that appear whole or not at all."""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bidsapp.system import locks

_PARTIAL = ".{}.partial"
_ABANDONED_S = 3600


@contextmanager
def writing(path: Path, durable: bool = False) -> Iterator[BinaryIO]:
    """Write to a hidden neighbour, which takes the path's place only when all went well.

    A `durable` file also outlasts a loss of power. That is slow, and a step's outputs do not
    need it, as a rerun after a restart checks their hashes.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(_PARTIAL.format(secrets.token_hex(6)))
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        locks.require_held()
        partial.replace(path)
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write(path: Path, content: str | bytes, durable: bool = False) -> None:
    with writing(path, durable) as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)


def sweep(folder: Path, within: str = "**/", alone: bool = False) -> None:
    """Remove what killed jobs left half written. Unless we are `alone` there, only what is old."""
    for path in folder.glob(within + _PARTIAL.format("*")):
        with suppress(OSError):
            if alone or time.time() - path.stat().st_mtime > _ABANDONED_S:
                path.unlink()
