"""Threshold-free cluster enhancement (Smith and Nichols, 2009), as an exact integral.

TFCE(v) = ∫ extent(v, h)^E · h² dh, from 0 to the height of v. A cluster's extent changes only
at the heights where locations join it, so the integral needs no steps. Locations join from the
highest down, and each cluster keeps a `total`: what its integral would come to if it grew no
more. At height h, it has gathered total − extent^E · h³ / 3.
"""

from functools import lru_cache

import numpy as np

from bidsapp.arrays import Array, Floats
from bidsapp.methods.kernels import inlined, kernel
from bidsapp.methods.stats.neighbourhood import Neighbourhood


def tfce(heights: Floats, neighbourhood: Neighbourhood) -> Floats:
    """The enhanced map. Positive and negative heights are enhanced apart, and keep their sign."""
    positive, negative = (_grow(side, neighbourhood, True) for side in (heights, -heights))
    return positive - negative


def max_tfce(heights: Floats, neighbourhood: Neighbourhood) -> float:
    """The largest absolute value of `tfce`, found without making the map."""
    return max(float(_grow(side, neighbourhood, False)[0]) for side in (heights, -heights))


def _grow(heights: Floats, neighbourhood: Neighbourhood, whole_map: bool) -> Floats:
    # A positive float32 sorts as its bits do, so one fast integer sort carries the index along.
    keys = _sort_keys(np.ascontiguousarray(heights, dtype=np.float32).view(np.int32))
    keys.sort()
    halves = keys.view(np.uint32)
    return _integrate(
        halves,
        halves.view(np.float32),
        neighbourhood.starts,
        neighbourhood.neighbours,
        _extent_weights(len(neighbourhood), neighbourhood.extent_power),
        whole_map,
    )


@lru_cache(maxsize=4)
def _extent_weights(size: int, power: float) -> Floats:
    return np.arange(size + 1.0) ** power


@kernel
def _sort_keys(bits: Array) -> Array:
    keys = np.empty(len(bits) + 1, np.int64)
    count = np.uint64(0)
    for location in range(len(bits)):
        keys[count] = (np.int64(bits[location]) << 32) | location
        count += np.uint64(bits[location] > 0)
    return keys[:count]


@inlined
def _root(parent: Array, member: np.uint32) -> np.uint32:
    while parent[member] != member:
        parent[member] = parent[parent[member]]
        member = parent[member]
    return member


@kernel
def _integrate(
    places: Array, heights: Array, starts: Array, neighbours: Array, weights: Array, whole_map: bool
) -> Array:
    """`places` and `heights` view one rising array, in which locations and heights alternate.

    For the maximum alone, a merged cluster carries on the larger of the two integrals. For the
    whole map, it carries on its own, and the other's lead is noted and handed down at the end.
    """
    size, count = len(starts) - 1, len(places) // 2
    cluster = np.zeros(size, np.uint32)  # clusters count from 1; 0 is "not reached yet"
    parent = np.empty(count + 1, np.uint32)
    extent = np.empty(count + 1, np.uint32)
    total = np.empty(count + 1)
    joined = np.empty((count + 1 if whole_map else 0, 2), np.uint32)
    lead = np.empty(len(joined))
    scores = np.zeros(size if whole_map else 1)
    clusters, merges = np.uint32(0), 0
    for rank in range(count - 1, -1, -1):
        here, height = places[2 * rank], np.float64(heights[2 * rank + 1])
        cube = height * height * height * (1 / 3)
        # Most locations touch one cluster. The extremes of their labels tell so without branches.
        highest, lowest = np.uint32(0), np.uint32(0xFFFFFFFF)
        for at in range(starts[here], starts[here + 1]):
            label = cluster[neighbours[at]]
            highest, lowest = max(highest, label), min(lowest, np.uint32(label - np.uint32(1)))
        if highest == 0:
            clusters = own = np.uint32(clusters + 1)
            parent[own], extent[own], total[own] = own, 0, 0.0
        else:
            own = _root(parent, highest)
        if highest != 0 and lowest + 1 != highest:
            for at in range(starts[here], starts[here + 1]):
                label = cluster[neighbours[at]]
                if (label == 0) | (label == own) | (label == highest):
                    continue
                other = _root(parent, label)
                if not whole_map:
                    cluster[neighbours[at]] = other
                if other == own:
                    continue
                if extent[other] > extent[own]:
                    own, other = other, own
                gathered = total[own] - weights[extent[own]] * cube
                others = total[other] - weights[extent[other]] * cube
                if whole_map:
                    joined[merges, 0], joined[merges, 1] = other, own
                    lead[merges] = others - gathered
                    merges += 1
                else:
                    gathered = max(gathered, others)
                parent[other] = own
                extent[own] += extent[other]
                total[own] = gathered + weights[extent[own]] * cube
        before = total[own] - weights[extent[own]] * cube
        extent[own] += 1
        total[own] = before + weights[extent[own]] * cube
        cluster[here] = own
        if whole_map:
            scores[here] = -before
    if not whole_map:
        for root in range(1, clusters + 1):
            if parent[root] == root:
                scores[0] = max(scores[0], total[root])
        return scores
    for merge in range(merges - 1, -1, -1):
        total[joined[merge, 0]] = total[joined[merge, 1]] + lead[merge]
    for rank in range(count):
        scores[places[2 * rank]] += total[cluster[places[2 * rank]]]
    return scores
