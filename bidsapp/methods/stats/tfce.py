"""Threshold-free cluster enhancement (Smith and Nichols, 2009), as an exact integral.

TFCE(v) = ∫ extent(v, h)^E · h² dh, from 0 to the height of v. A cluster's extent changes only
at the heights where locations join it, so the integral needs no steps. Locations join from the
highest down, and each cluster keeps a `total`: what its integral would come to if it grew no
more. At height h, it has gathered total − extent^E · h³ / 3.
"""

from functools import lru_cache

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.methods.kernels import inlined, kernel
from bidsapp.methods.stats.neighbourhood import Neighbourhood


def tfce(heights: Floats, neighbourhood: Neighbourhood) -> Floats:
    """The enhanced map of the positive heights; 0 elsewhere."""
    bits = np.ascontiguousarray(heights, dtype=np.float32).view(np.int32)
    places = np.flatnonzero(bits > 0)
    pairs = np.sort((bits[places].astype(np.int64) << 32) | places)
    weights = extent_weights(len(neighbourhood), neighbourhood.extent_power)
    touching = neighbourhood.starts, neighbourhood.neighbours
    return _integrate(pairs.view(np.uint32), pairs.view(np.float32), *touching, weights)


def with_power(heights: Floats, power: float) -> Floats:
    """Heights u whose TFCE is that of these with H = `power`, as u² du = h^H dh."""
    if power == 2:
        return heights
    sizes = np.abs(heights).astype(np.float64)
    return np.copysign(np.cbrt(3 / (power + 1) * sizes ** (power + 1)), heights)


@lru_cache(maxsize=4)
def extent_weights(size: int, power: float) -> Floats:
    return np.arange(size + 1.0) ** power


@inlined
def root_of(parent: Array, own: np.uint32) -> np.uint32:
    while parent[own] != own:
        parent[own] = parent[parent[own]]
        own = parent[own]
    return own


@kernel
def _integrate(
    places: Array, heights: Array, starts: Array, neighbours: Array, weights: Array
) -> Array:
    """`places` and `heights` view one rising array, in which locations and heights alternate.

    A merged cluster carries on the larger one's integral. The other's lead is noted, and handed
    down at the end.
    """
    size, count = len(starts) - 1, len(places) // 2
    cluster = np.zeros(size, np.uint32)  # clusters count from 1; 0 is "not reached yet"
    parent, extent = np.zeros(count + 1, np.uint32), np.zeros(count + 1, np.uint32)
    total, scores = np.zeros(count + 1), np.zeros(size)
    joined, lead = np.zeros((count + 1, 2), np.uint32), np.zeros(count + 1)
    clusters, merges = np.uint32(0), 0
    for rank in range(count - 1, -1, -1):
        here, height = places[2 * rank], np.float64(heights[2 * rank + 1])
        cube, own = height * height * height * (1 / 3), np.uint32(0)
        for at in range(starts[here], starts[here + 1]):
            other = root_of(parent, cluster[neighbours[at]])
            if other == 0 or other == own:
                continue
            if extent[other] > extent[own]:
                own, other = other, own
            if other:
                gathered = total[own] - weights[extent[own]] * cube
                joined[merges, 0], joined[merges, 1] = other, own
                lead[merges] = total[other] - weights[extent[other]] * cube - gathered
                merges += 1
                parent[other] = own
                extent[own] += extent[other]
                total[own] = gathered + weights[extent[own]] * cube
        if not own:
            clusters = own = np.uint32(clusters + 1)
            parent[own] = own
        before = total[own] - weights[extent[own]] * cube
        extent[own] += 1
        total[own] = before + weights[extent[own]] * cube
        cluster[here], scores[here] = own, -before
    for merge in range(merges - 1, -1, -1):
        total[joined[merge, 0]] = total[joined[merge, 1]] + lead[merge]
    for rank in range(count):
        scores[places[2 * rank]] += total[cluster[places[2 * rank]]]
    return scores
