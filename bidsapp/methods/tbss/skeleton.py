"""The ridges of a mean FA image: sheets one voxel thick along the middle of each tract."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Bools, Floats, Ints
from bidsapp.core.image import bounding_box
from bidsapp.methods.kernels import kernel

# One of each opposite pair of steps to a voxel's 26 neighbours.
DIRECTIONS: Ints = np.array([s for s in itertools.product((-1, 0, 1), repeat=3) if s > (0, 0, 0)])
_OFF_CENTRE = 0.1  # voxels; with its centre of gravity nearer than this, a voxel is on a crest
# A second difference grows with the step's length. At a ridge's cusp it does so by less than the
# square, so this power lies between 1 and 2.
_STEP_POWER = 1.4
_MARGIN = 2


@dataclass(frozen=True, eq=False)
class Ridges:
    """`across` (X, Y, Z) picks, from `DIRECTIONS`, the perpendicular to each voxel's tract."""

    mask: Bools
    across: Ints

    def perpendiculars(self, chosen: Bools) -> Ints:
        return DIRECTIONS[self.across[chosen]]


def find_ridges(mean_fa: Floats) -> Ridges:
    """Voxels higher than the two on each side of them, along their perpendicular."""
    fa = np.pad(mean_fa.astype(np.float32), _MARGIN)
    weights = np.linalg.norm(DIRECTIONS, axis=1) ** -_STEP_POWER
    across = _most_common(_perpendiculars(fa, DIRECTIONS, weights), len(DIRECTIONS))
    inner = (slice(_MARGIN, -_MARGIN),) * 3
    return Ridges(_crests(fa, across, DIRECTIONS)[inner], across[inner].clip(0))


def without_specks(skeleton: Bools, fewest: int) -> Bools:
    """Only the connected pieces of at least so many voxels."""
    kept, box = skeleton.copy(), bounding_box(skeleton) if skeleton.any() else ()
    pieces = scipy.ndimage.label(kept[box], np.ones((3, 3, 3)))[0][kept[box]]
    kept[box][skeleton[box]] = np.bincount(pieces)[pieces] >= fewest
    return kept


@kernel
def _perpendiculars(fa: Array, directions: Array, weights: Array) -> Array:
    """On a slope, towards the local centre of gravity; on a crest, where FA falls fastest."""
    found = np.full(fa.shape, -1, np.int8)
    for i, j, k in np.ndindex(fa.shape):
        here = fa[i, j, k]
        if not here > 0:
            continue
        x = y = z = steepest = 0.0
        total, best = float(here), 0
        for n in range(len(directions)):
            a, b, c = directions[n, 0], directions[n, 1], directions[n, 2]
            ahead, behind = fa[i + a, j + b, k + c], fa[i - a, j - b, k - c]
            total += ahead + behind
            x, y, z = x + a * (ahead - behind), y + b * (ahead - behind), z + c * (ahead - behind)
            fall = weights[n] * (2 * here - (ahead + behind))
            if fall > steepest:
                steepest, best = fall, n
        length = np.sqrt(x * x + y * y + z * z)
        if length > _OFF_CENTRE * total:
            best = abs(9 * round(x / length) + 3 * round(y / length) + round(z / length)) - 1
        found[i, j, k] = best
    return found


@kernel
def _most_common(across: Array, kinds: int) -> Array:
    """Among each voxel and its neighbours. In a tie, the nearer voxels count for more."""
    found = across.copy()
    votes = np.zeros(kinds, np.int32)
    for i, j, k in np.ndindex(across.shape):
        if across[i, j, k] < 0:
            continue
        votes[:] = 0
        for a in range(-1, 2):
            for b in range(-1, 2):
                for c in range(-1, 2):
                    kind = across[i + a, j + b, k + c]
                    if kind >= 0:
                        votes[kind] += 100 - (a * a + b * b + c * c)
        found[i, j, k] = votes.argmax()
    return found


@kernel
def _crests(fa: Array, across: Array, directions: Array) -> Array:
    found = np.zeros(fa.shape, np.bool_)
    for i, j, k in np.ndindex(fa.shape):
        n = across[i, j, k]
        if n >= 0:
            a, b, c = directions[n, 0], directions[n, 1], directions[n, 2]
            ahead = max(fa[i + a, j + b, k + c], fa[i + 2 * a, j + 2 * b, k + 2 * c])
            behind = max(fa[i - a, j - b, k - c], fa[i - 2 * a, j - 2 * b, k - 2 * c])
            found[i, j, k] = fa[i, j, k] >= ahead and fa[i, j, k] > behind
    return found
