"""The largest TFCE where E is 1, as on a skeleton, without sorting the locations.

A peak's TFCE is then a plain sum: h³ / 3 of the height at which each location comes to touch it. So
a location may join late, if it counts no higher than the pass between its basin and the peak. They
join by bands, under 0.4 % of a height wide. Where two clusters meet, the peak that has gathered
more carries on. That is judged without the present band, which matters only where they nearly tie.
"""

import numpy as np

from bidsapp.core.arrays import Array
from bidsapp.methods.kernels import inlined, kernel

_SHIFT = 15  # a float32's bits above these number its band
_BANDS, _LOW = 1 << (31 - _SHIFT), (1 << 32) - 1


def largest_sum(locations: Array, rising_passes: Array, pairs: Array, basins: int) -> float:
    """Of the events of tfce_maximum.py."""
    banded, starts = _in_bands(locations)
    views = (own.view(kind) for own in (banded, rising_passes) for kind in (np.int32, np.float32))
    return _flood(*views, starts, pairs, basins)


@inlined
def take(free: Array, digit: np.uint64) -> np.uint32:
    place = free[digit]
    free[digit] = place + 1
    return place


@inlined
def _band(event: int) -> np.uint64:
    return np.uint64(event >> (32 + _SHIFT))


@kernel
def _in_bands(events: Array) -> tuple[Array, Array]:
    """By rising bands, and where each of those starts."""
    banded, starts = np.empty_like(events), np.zeros(_BANDS + 1, np.uint32)
    free, used, fours = starts[1:], 0, len(events) // 4 * 4
    for event in events:
        free[_band(event)] += 1
    for band in range(_BANDS):
        free[band], used = used, used + free[band]
    for a, b, c, d in events[:fours].reshape(-1, 4):
        i, j = take(free, _band(a)), take(free, _band(b))
        k, m = take(free, _band(c)), take(free, _band(d))
        banded[i], banded[j], banded[k], banded[m] = a, b, c, d
    for event in events[fours:]:
        banded[take(free, _band(event))] = event
    return banded, starts


@inlined
def _peak_of(parent: Array, level: Array, own: np.uint32) -> np.uint32:
    """Afterwards, `level[own]` is the height at which the two touch."""
    last = own
    while parent[parent[last]] != parent[last]:
        last = parent[last]
    while own != last:
        above = parent[own]
        parent[own], level[own], own = parent[last], level[last], above
    return parent[last]


@inlined
def _cube(height: np.float32) -> float:
    return np.float64(height) * height * height * (1 / 3)


@kernel
def _flood(
    basins: Array,
    heights: Array,
    passes: Array,
    pass_heights: Array,
    starts: Array,
    pairs: Array,
    count: int,
) -> float:
    """Each two arrays view one of events, in which subjects and heights alternate."""
    parent, level = np.empty(count, np.uint32), np.empty(count, np.float32)
    extent, total, largest = np.zeros(count, np.uint32), np.zeros(count), 0.0
    for n in range(count):
        parent[n], level[n] = n, np.inf
    at, left = len(passes) - 2, np.int64(len(basins) // 2)
    while left:
        band = basins[2 * left - 1] >> _SHIFT
        while at >= 0 and passes[np.uint64(at + 1)] >> _SHIFT >= band:
            pair, height = pairs[np.uint32(~passes[np.uint64(at)])], pass_heights[np.uint64(at + 1)]
            own = _peak_of(parent, level, np.uint32(pair >> 32))
            other, at = _peak_of(parent, level, np.uint32(pair & _LOW)), at - 2
            if own != other:
                cube = _cube(height)
                if total[other] - extent[other] * cube > total[own] - extent[own] * cube:
                    own, other = other, own
                parent[other], level[other] = own, height
                total[own] += extent[other] * cube
                extent[own] += extent[other]
        for n in range(np.int64(starts[band]), left):
            basin = np.uint32(basins[np.uint64(2 * n)])
            own = _peak_of(parent, level, basin)
            total[own] += _cube(min(heights[np.uint64(2 * n + 1)], level[basin]))
            extent[own] += 1
        left = np.int64(starts[band])
    for value in total:
        largest = max(largest, value)
    return largest
