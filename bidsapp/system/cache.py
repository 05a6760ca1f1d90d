"""What is slow to make and the same in every run: compiled kernels, and arrays from the atlases."""

import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress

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


def cached_arrays(name: str, make: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """What `make` gives. Put a version in the name, and raise it when `make` changes."""
    for content in copies_of(f"{name}.npz"):
        with suppress(ValueError, EOFError, zipfile.BadZipFile):
            return dict(np.load(io.BytesIO(content)))
    arrays, packed = make(), io.BytesIO()
    np.savez(packed, allow_pickle=False, **arrays)
    keep(f"{name}.npz", packed.getvalue())
    return arrays
