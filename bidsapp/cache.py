"""Arrays that are slow to derive from the installed atlases, kept between runs."""

import zipfile
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bidsapp import atomic
from bidsapp.arrays import Array
from bidsapp.folders import cache_folder


def cached_arrays(name: str, make: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """What `make` gives. Put a version in the name, and raise it when `make` changes."""
    path = cache_folder() / f"{name}.npz"
    with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), np.load(path) as stored:
        return dict(stored)
    arrays = make()
    with suppress(OSError), atomic.writing(path) as file:  # without a cache we are only slower
        np.savez(file, allow_pickle=False, **arrays)
    return arrays
