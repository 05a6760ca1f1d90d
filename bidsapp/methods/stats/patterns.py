"""Go through a matrix with gaps, one pattern of present participants at a time."""

from collections.abc import Iterator

import numpy as np

from bidsapp.core.arrays import Bools, Floats, Ints

_CHUNK = 8192


def by_pattern(data: Floats) -> Iterator[tuple[Bools, Ints]]:
    """Who is present, and some locations where just they are."""
    packed = np.packbits(np.isfinite(data), axis=0).T.copy()
    _, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    for at in np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1]):
        for start in range(0, len(at), _CHUNK):
            yield np.isfinite(data[:, at[0]]), at[start : start + _CHUNK]
