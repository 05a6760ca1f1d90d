"""The common scale on which statistics are enhanced, summed and compared: their *height*.

It is mostly the z that has the same two-sided p. So F tests, and locations that some participants
lack, can share one maximum with the t tests. It also matters in a small study, where one voxel
whose variance is nearly 0 by chance would otherwise outweigh any broad effect.
"""

from collections.abc import Callable

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Floats
from bidsapp.methods.kernels import inlined

# From the contrast's rank, the degrees of freedom, and the root (|t| or √F) to the height.
Scale = Callable[[int, Floats, Floats], Floats]

# Heights are tabulated against root / (root + _MIDDLE), which runs from 0 to 1.
_SIZE, _MIDDLE = 2048, 8.0


def two_sided_z(rank: int, df: Floats, root: Floats) -> Floats:
    return np.abs(
        scipy.special.ndtri(np.maximum(scipy.special.fdtrc(rank, df, root**2), 1e-300) / 2)
    )


def one_sided_z(rank: int, df: Floats, root: Floats) -> Floats:
    """Of an F test. It is negative where p is above a half."""
    return -scipy.special.ndtri(np.clip(scipy.special.fdtrc(rank, df, root**2), 1e-300, 1 - 1e-15))


def unchanged(rank: int, df: Floats, root: Floats) -> Floats:
    return root + 0 * df


def squared(rank: int, df: Floats, root: Floats) -> Floats:
    """F itself."""
    return root**2 + 0 * df


def tabulate(scale: Scale, rank: int, dfs: Floats) -> Floats:
    """A table for each of the degrees of freedom, for `looked_up`."""
    places = np.arange(_SIZE + 1) / (_SIZE + 1)
    return scale(rank, dfs[:, None], _MIDDLE * places / (1 - places)).astype(np.float32)


@inlined
def looked_up(tables: Array, table: int, root: float) -> float:
    return at_place(tables[table], place_of(np.float32(root), np.float32(1)))


@inlined
def place_of(size: np.float32, error: np.float32) -> np.float32:
    """In a table, of the root size / error."""
    place = np.float32(_SIZE + 1) * size / (size + np.float32(_MIDDLE) * error)
    return place if place < np.float32(_SIZE - 0.001) else np.float32(_SIZE - 0.001)


@inlined
def at_place(table: Array, place: np.float32) -> float:
    below = np.int32(place)
    low, high = table[np.uint32(below)], table[np.uint32(below) + np.uint32(1)]
    return low + (place - np.float32(below)) * (high - low)
