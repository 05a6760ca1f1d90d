"""Threshold-free cluster enhancement (Smith and Nichols, 2009), as an exact integral.

TFCE(v) = ∫ extent(v, h)^E · h² dh, from 0 to the height of v. A cluster's extent changes only
at the heights where locations join it, so the integral needs no steps. Locations join from the
highest down, and each cluster keeps a `total`: what its integral would come to if it grew no
more. At height h, it has gathered total − extent^E · h³ / 3.
"""

from functools import lru_cache

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.methods.kernels import kernel, prefetch
from bidsapp.methods.stats.neighbourhood import Neighbourhood

_DIGIT_BITS, _DIGITS = 11, 3  # a positive float32 has 31 bits
_AHEAD = 8  # locations come in no spatial order, so their neighbours are fetched early


def tfce(heights: Floats, neighbourhood: Neighbourhood) -> Floats:
    """The enhanced map of the positive heights; 0 elsewhere."""
    return _grow(heights, neighbourhood, True)


def max_tfce(heights: Floats, neighbourhood: Neighbourhood) -> float:
    """The largest value of `tfce`, found without making the map."""
    return float(_grow(heights, neighbourhood, False)[0])


def with_power(heights: Floats, power: float) -> Floats:
    """Heights u whose TFCE is that of these with H = `power`, as u² du = h^H dh."""
    if power == 2:
        return heights
    return np.cbrt(3 / (power + 1) * heights.clip(0).astype(np.float64) ** (power + 1))


def _grow(heights: Floats, neighbourhood: Neighbourhood, whole_map: bool) -> Floats:
    pairs = _rising(np.ascontiguousarray(heights, dtype=np.float32).view(np.int32))
    return _integrate(
        pairs.view(np.uint32),
        pairs.view(np.float32),
        neighbourhood.starts,
        neighbourhood.neighbours,
        _extent_weights(len(neighbourhood), neighbourhood.extent_power),
        whole_map,
    )


@lru_cache(maxsize=4)
def _extent_weights(size: int, power: float) -> Floats:
    return np.arange(size + 1.0) ** power


@kernel
def _rising(bits: Array) -> Array:
    """The positive heights, each packed above its location, by a radix sort of their bits."""
    keys = np.empty(len(bits) + 1, np.int64)
    count = np.uint64(0)
    for location in range(len(bits)):
        keys[count] = (np.int64(bits[location]) << 32) | location
        count += np.uint64(bits[location] > 0)
    keys, spare = keys[:count], np.empty(count, np.int64)
    last = (1 << _DIGIT_BITS) - 1
    counts = np.zeros((_DIGITS, last + 1), np.uint32)
    for key in keys:
        for place in range(_DIGITS):
            counts[place, np.uint64((key >> (32 + _DIGIT_BITS * place)) & last)] += 1
    for place in range(_DIGITS):
        free, used = counts[place], 0
        for digit in range(last + 1):
            free[digit], used = used, used + free[digit]
        for key in keys:
            bucket = np.uint64((key >> (32 + _DIGIT_BITS * place)) & last)
            spare[free[bucket]] = key
            free[bucket] += 1
        keys, spare = spare, keys
    return keys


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
    parent = np.zeros(count + 1, np.uint32)
    touched = np.empty(count + 1, np.uint32)
    extent = np.empty(count + 1, np.uint32)
    total = np.empty(count + 1)
    joined = np.empty((count + 1 if whole_map else 0, 2), np.uint32)
    lead = np.empty(len(joined))
    scores = np.zeros(size if whole_map else 1)
    clusters, merges = np.uint32(0), 0
    for rank in range(count - 1, -1, -1):
        here, height = places[2 * rank], np.float64(heights[2 * rank + 1])
        cube = height * height * height * (1 / 3)
        if rank >= 2 * _AHEAD:
            prefetch(starts, places[2 * (rank - 2 * _AHEAD)])
            soon = starts[places[2 * (rank - _AHEAD)]]
            prefetch(neighbours, soon)
            prefetch(neighbours, soon + 15)
        # List the clusters that it touches, less immediate repeats, with no branch to mispredict.
        found, previous = np.uint32(0), np.uint32(0)
        for at in range(starts[here], starts[here + 1]):
            label = touched[found] = parent[cluster[neighbours[at]]]
            found = np.uint32(found + ((label != 0) & (label != previous)))
            previous = label if label != 0 else previous
        own = touched[0]
        if found == 0:
            clusters = own = np.uint32(clusters + 1)
            parent[own], extent[own], total[own] = own, 0, 0.0
        while parent[own] != own:
            parent[own] = parent[parent[own]]
            own = parent[own]
        for at in range(1, found):
            other = touched[at]
            while parent[other] != other:
                parent[other] = parent[parent[other]]
                other = parent[other]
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
