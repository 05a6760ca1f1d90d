"""The largest TFCE of a map, of either sign, which is all that a permutation needs.

Clusters change only where a location joins its basin's, or where two basins meet at a pass. `total`
means what it does in tfce.py.

An *event* packs the bits of a height, with no sign, above what happens there: a basin's number, or
the complement of a pass's.
"""

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.methods.kernels import inlined, kernel, trailing_zeros
from bidsapp.methods.stats.basins import MAPS, WORD_BITS, Basins
from bidsapp.methods.stats.neighbourhood import Neighbourhood
from bidsapp.methods.stats.tfce import extent_weights, root_of
from bidsapp.methods.stats.tfce_linear import largest_sum, take

_LOW, _NO_SIGN = (1 << 32) - 1, (1 << 31) - 1
_SLOT_BITS, _SCATTER = 11, np.uint64(0x9E3779B97F4A7C15)  # of a hash table; 2⁶⁴ / the golden ratio
_SORTED_ANYWAY, _BITS_AT_ONCE = 20_000, 12
_DIGIT_BITS, _OCTAVES, _DROPPED_BITS = 11, 16, 5  # two digits hold those octaves, less those bits


def max_tfce(heights: Floats, neighbourhood: Neighbourhood) -> Floats:
    """Of each map (..., locations). Negative heights form clusters of their own."""
    maps = np.ascontiguousarray(heights, np.float32).view(np.int32).reshape(-1, len(neighbourhood))
    weights = extent_weights(len(neighbourhood), neighbourhood.extent_power)
    largest = np.empty(len(maps))
    for n, bits in enumerate(maps):
        if not (lane := n % MAPS):
            some = maps[n : n + MAPS]
            some = some if len(some) == MAPS else np.resize(some, (MAPS, len(bits)))
            basins = Basins.of(some, neighbourhood)
        events, pairs = _events(bits, basins.numbers, basins.borders, lane, *neighbourhood.pairs)
        size, count = len(bits), int(basins.counts[lane])
        if neighbourhood.extent_power == 1 and size > _SORTED_ANYWAY:
            largest[n] = largest_sum(events[:size], _rising(events[size:]), pairs, count)
        else:
            views = _rising(events).view(np.int32), events.view(np.float32)
            largest[n] = _flood(*views, pairs, count, weights)
    return largest.reshape(heights.shape[:-1])


@kernel
def _events(
    bits: Array, numbers: Array, borders: Array, lane: int, first: Array, second: Array
) -> tuple[Array, Array]:
    """With the two basins of each pass, packed. A pair's lower passes are dropped where they are
    met while its highest is still in the table; those that stay do no harm."""
    crossing, found = np.empty(len(first) + 1, np.uint32), np.uint64(0)
    for word in range(len(borders)):
        flags = np.uint64(borders[word, lane])
        while flags:
            for _ in range(_BITS_AT_ONCE):  # most words hold fewer, so the loop's end is foreseen
                crossing[found] = WORD_BITS * word + trailing_zeros(flags)
                found, flags = found + np.uint64(flags != 0), flags & (flags - np.uint64(1))
    size, slots = len(bits), 1 << _SLOT_BITS
    events = np.empty(size + np.int64(found) + slots, np.int64)
    pairs, passes = np.empty(len(events) - size, np.int64), events[size:]
    for v in range(size):
        events[v] = ((np.int64(bits[v]) & _NO_SIGN) << 32) | (numbers[v, lane] & _NO_SIGN)
    held, highest, count = np.zeros(slots, np.int64), np.zeros(slots, np.int64), np.uint64(0)
    for n in crossing[:found]:
        a, b = events[first[n]], events[second[n]]
        pair = (min(a & _LOW, b & _LOW) << 32) | max(a & _LOW, b & _LOW)
        slot = (np.uint64(pair) * _SCATTER) >> np.uint64(64 - _SLOT_BITS)
        if held[slot] == pair:
            highest[slot] = max(min(a, b), highest[slot])
            continue
        pairs[count], passes[count] = held[slot], highest[slot]
        count += np.uint64(held[slot] != 0)
        held[slot], highest[slot] = pair, min(a, b)
    for n in range(slots):
        pairs[count], passes[count] = held[n], highest[n]
        count += np.uint64(held[n] != 0)
    for n in range(np.int64(count)):
        passes[n] = (passes[n] & ~_LOW) | (~n & _LOW)
    return events[: size + np.int64(count)], pairs


@inlined
def _digit(event: int, floor: int, place: int) -> np.uint64:
    shift = 32 + _DROPPED_BITS + _DIGIT_BITS * place
    return np.uint64((max(event - floor, 0) >> shift) & ((1 << _DIGIT_BITS) - 1))


@kernel
def _rising(events: Array) -> Array:
    """By a radix sort, in place. It does not order heights that are within 4 millionths of each
    other, as float32 products are hardly surer; nor those 65,000 times below the highest."""
    floor, spare = 0, np.empty_like(events)
    for event in events:
        floor = max(floor, ((event >> 32) + 1 - (_OCTAVES << 23)) << 32)
    counts = np.zeros((2, 1 << _DIGIT_BITS), np.uint32)
    for event in events:
        counts[0, _digit(event, floor, 0)] += 1
        counts[1, _digit(event, floor, 1)] += 1
    for place in range(2):
        free, used, fours = counts[place], 0, len(events) // 4 * 4
        for digit in range(len(free)):
            free[digit], used = used, used + free[digit]
        # Four places are taken before any is filled, or each would wait for the write before it.
        for a, b, c, d in events[:fours].reshape(-1, 4):
            i, j = take(free, _digit(a, floor, place)), take(free, _digit(b, floor, place))
            k, m = take(free, _digit(c, floor, place)), take(free, _digit(d, floor, place))
            spare[i], spare[j], spare[k], spare[m] = a, b, c, d
        for event in events[fours:]:
            spare[take(free, _digit(event, floor, place))] = event
        events, spare = spare, events
    return events


@kernel
def _flood(subjects: Array, heights: Array, pairs: Array, count: int, weights: Array) -> float:
    """`subjects` and `heights` view the rising events, in which the two alternate."""
    parent, extent = np.empty(count, np.uint32), np.zeros(count, np.uint32)
    total, largest = np.zeros(count), 0.0
    for n in range(count):
        parent[n] = n
    for at in range(len(subjects) - 2, -1, -2):
        subject, height = subjects[np.uint64(at)], np.float64(heights[np.uint64(at + 1)])
        cube = height * height * height * (1 / 3)
        if subject >= 0:
            basin = np.uint32(subject)
            parent[basin] = own = root_of(parent, parent[basin])
            size = extent[own]
            extent[own] = grown = np.uint32(size + 1)
            total[own] += (weights[grown] - weights[size]) * cube
            continue
        pair = pairs[np.uint32(~subject)]
        own = root_of(parent, parent[np.uint32(pair >> 32)])
        other = root_of(parent, parent[np.uint32(pair & _LOW)])
        if own != other:
            if extent[other] > extent[own]:
                own, other = other, own
            gathered = total[own] - weights[extent[own]] * cube
            gathered = max(gathered, total[other] - weights[extent[other]] * cube)
            parent[other] = own
            extent[own] += extent[other]
            total[own] = gathered + weights[extent[own]] * cube
    for value in total:
        largest = max(largest, value)
    return largest
