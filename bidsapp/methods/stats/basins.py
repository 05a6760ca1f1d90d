"""The basins of eight maps at once: each location climbs to its highest neighbour, up to a peak.

Negative heights climb among themselves, by their size. The maps' values at one location lie side by
side, so that each instruction serves all eight.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Array, Ints
from bidsapp.methods.kernels import eight_at, eight_of, kernel, put_eight, where_above
from bidsapp.methods.stats.neighbourhood import Neighbourhood

MAPS, WORD_BITS = 8, 32
_SIGN = -(1 << 31)
_LANES = np.arange(MAPS, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class Basins:
    """`numbers` (locations, maps) count from 0, under the height's sign bit. `borders` (words,
    maps) has a bit for each of the neighbourhood's pairs, set where two basins of one sign meet."""

    numbers: Ints
    counts: Ints
    borders: Ints

    @classmethod
    def of(cls, bits: Ints, neighbourhood: Neighbourhood) -> "Basins":
        """`bits` (8, locations) are those of float32 heights."""
        numbers, counts = _numbered(bits, *neighbourhood.by_degree, _LANES)
        return cls(numbers, counts, _borders(numbers, *neighbourhood.pairs))


@kernel
def _numbered(
    bits: Array, order: Array, starts: Array, neighbours: Array, lanes: Array
) -> tuple[Array, Array]:
    """Of equal heights, the later location is taken for the higher."""
    size = bits.shape[1]
    keys, above = np.empty(MAPS * size, np.int32), np.empty(MAPS * size, np.int32)
    for v in range(size):
        for lane in range(MAPS):
            keys[np.uint64(MAPS * v + lane)] = bits[lane, v]
    signs, lane, zero, less = eight_of(_SIGN), eight_at(lanes, 0), eight_of(0), eight_of(-1)
    for n in range(size):
        here = MAPS * order[n]
        sign = eight_at(keys, here) & signs  # with it flipped, the other sign's keys are below 0
        best, where, at, end = signs, zero, starts[n], starts[n + 1]
        while at < end:
            there = MAPS * neighbours[at]
            key = eight_at(keys, there) ^ sign
            where = where_above(best, key, where, eight_of(there))
            best, at = where_above(key, best, key, best), at + np.uint64(1)
        own = (eight_at(keys, here) ^ sign) + where_above(where, eight_of(here), less, zero)
        put_eight(above, here, where_above(best, own, where, eight_of(here)) + lane)

    counts, count = np.empty(MAPS, np.int32), zero
    for here in range(0, len(keys), MAPS):  # from here on, a peak's key is its basin's number
        put_eight(keys, here, count ^ (eight_at(keys, here) & signs))
        count = count + where_above(
            eight_at(above, here) ^ (eight_of(here) + lane), zero, zero, eight_of(1)
        )
    put_eight(counts, 0, count)

    # A sweep each way shortens nearly every path to one step, with no branch to mispredict.
    ahead, behind = above.view(np.uint32), above.view(np.uint32)[::-1]
    for v in range(len(ahead)):
        ahead[v] = ahead[ahead[v]]
    for v in range(len(ahead)):
        behind[v] = ahead[ahead[behind[v]]]
    for v in range(len(ahead)):
        peak = ahead[v]
        while ahead[peak] != peak:
            peak = ahead[peak]
        keys[v] = keys[peak]
    return keys.reshape(size, MAPS), counts


@kernel
def _borders(numbers: Array, first: Array, second: Array) -> Array:
    words = np.empty((len(first) // WORD_BITS + 1, MAPS), np.uint32)
    zero, one = eight_of(0), eight_of(1)
    for word in range(len(words)):
        flags, start = zero, WORD_BITS * word
        for n in range(min(start + WORD_BITS, len(first)) - 1, start - 1, -1):
            a, b = first[np.uint64(n)], second[np.uint64(n)]
            difference = eight_at(numbers, MAPS * a) ^ eight_at(numbers, MAPS * b)
            flags = flags + flags + where_above(difference, zero, one, zero)
        put_eight(words, MAPS * word, flags)
    return words
