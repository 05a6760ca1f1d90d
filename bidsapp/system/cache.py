"""What is slow to make and the same in every run: compiled kernels, and arrays from the atlases."""

import fcntl
import io
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from zlib import crc32

import numpy as np

from bidsapp.core.arrays import Array
from bidsapp.system import atomic
from bidsapp.system.folders import PREBUILT, cache_folder


def copies_of(name: str) -> Iterator[bytes]:
    """The image's own copy and then the user's, where there is one. Either may be damaged."""
    for folder in (PREBUILT, cache_folder()):
        with suppress(OSError):
            yield (folder / name).read_bytes()


def keep(name: str, content: bytes) -> None:
    with suppress(OSError):  # without a cache we are only slower
        atomic.write(cache_folder() / name, content)


def claim(name: str) -> bool:
    """Say that this process is making it. False if a living one has said so before."""
    try:
        fcntl.lockf(_claims(cache_folder()), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, crc32(name.encode()))
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


@cache
def _claims(folder: Path) -> int:
    """An empty file, with a lock on one byte for each claim. They last while it is open."""
    folder.mkdir(parents=True, exist_ok=True)
    return os.open(folder / "claims", os.O_WRONLY | os.O_CREAT, 0o666)


def cached_arrays(name: str, make: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """What `make` gives. Put a version in the name, and raise it when `make` changes."""
    for content in copies_of(f"{name}.npz"):
        with suppress(ValueError, EOFError, zipfile.BadZipFile):
            return dict(np.load(io.BytesIO(content)))
    arrays, packed = make(), io.BytesIO()
    np.savez(packed, allow_pickle=False, **arrays)
    keep(f"{name}.npz", packed.getvalue())
    return arrays
