"""Remove Gibbs ringing by local subvoxel shifts (Kellner et al., 2016).

Ringing vanishes where the image is sampled at its zero crossings. A slice is split into the parts
that ring along each axis. In each, every voxel takes the shift that oscillates least on one side
of it, and is interpolated back to its place.
"""

from functools import cache

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Floats
from bidsapp.methods.kernels import kernel
from bidsapp.system import threads

_SHIFTS = np.concatenate([np.arange(21), -np.arange(1, 21)]) / 40  # in voxels
_RANK = 7  # every shift is a mixture of so many filters, to within 10⁻⁴
_RIM = 4  # the variation is summed over the steps from 1 to this many voxels away


def unring(volumes: Floats, slice_axis: int) -> None:
    """Correct volumes (n, X, Y, Z) in place, slice by slice."""

    def one(volume: Floats) -> None:
        stored = np.moveaxis(volume, slice_axis, 0)
        planes = np.ascontiguousarray(stored)
        for plane in planes:
            if plane.any():
                plane[:] = _plane(plane).clip(0) * (plane != 0)
        stored[:] = planes

    threads.each(one, volumes)


def _plane(plane: Floats) -> Floats:
    down = scipy.fft.irfft2(scipy.fft.rfft2(plane) * _share(*plane.shape), plane.shape)
    return _columns(down) + _columns(np.ascontiguousarray((plane - down).T)).T


def _columns(plane: Floats) -> Floats:
    mixtures, filters = _shifting(len(plane))
    filtered = (filters @ plane).reshape(_RANK, -1)
    return _calmest(filtered, mixtures, _SHIFTS, plane.shape[1]).reshape(plane.shape)


@cache
def _shifting(size: int) -> tuple[Floats, Floats]:
    """Mixtures (shifts, rank) of filters (rank × rows, size), whose rows wrap round by a rim."""
    ramps = np.exp(2j * np.pi * np.outer(_SHIFTS, scipy.fft.fftfreq(size)))
    ramps[:, np.arange(size) == size / 2] *= (_SHIFTS == 0)[:, None]  # it has no phase to shift
    responses = scipy.fft.ifft(ramps).real
    mixtures = np.linalg.svd(responses)[0][:, :_RANK]
    lags = (np.arange(-_RIM, size + _RIM)[:, None] - np.arange(size)) % size
    filters = (mixtures.T @ responses)[:, lags].reshape(-1, size)
    return mixtures.astype(np.float32, "C"), filters.astype(np.float32, "C")


@cache
def _share(rows: int, columns: int) -> Floats:
    """For each frequency, the share that goes to the part that rings down the columns."""
    down = 1 + np.cos(2 * np.pi * scipy.fft.fftfreq(rows))[:, None] + 1e-9
    across = 1 + np.cos(2 * np.pi * scipy.fft.rfftfreq(columns)) + 1e-9
    return (across / (down + across)).astype(np.float32)


@kernel
def _mix(filtered: Array, weights: Array, out: Array) -> None:
    a, b, c, d, e, f, g = weights
    for at in range(len(out)):
        low = a * filtered[0, at] + b * filtered[1, at] + c * filtered[2, at] + d * filtered[3, at]
        out[at] = low + (e * filtered[4, at] + f * filtered[5, at] + g * filtered[6, at])


@kernel
def _variation(shifted: Array, row: int, out: Array) -> None:
    """Over the three steps down from each voxel."""
    a, b, c, d = shifted, shifted[row:], shifted[2 * row :], shifted[3 * row :]
    for at in range(len(out)):
        out[at] = abs(b[at] - a[at]) + abs(c[at] - b[at]) + abs(d[at] - c[at])


@kernel
def _calmest(filtered: Array, mixtures: Array, shifts: Array, row: int) -> Array:
    """Images are flat here, with `row` voxels in a row, so that every loop is vectorised."""
    shifted = np.empty(filtered.shape[1], np.float32)
    before = np.empty(len(shifted) - 3 * row, np.float32)
    here, after = shifted[_RIM * row :], before[(_RIM + 1) * row :]
    result, least = np.zeros_like(after), np.full_like(after, np.inf)
    for n in range(len(shifts)):
        _mix(filtered, mixtures[n], shifted)
        _variation(shifted, row, before)
        behind = shifted[(_RIM - 1 if shifts[n] > 0 else _RIM + 1) * row :]
        share = np.float32(abs(shifts[n]))
        for at in range(len(result)):
            variation, so_far, kept = min(before[at], after[at]), least[at], result[at]
            value = here[at] + share * (behind[at] - here[at])
            result[at] = value if variation < so_far else kept
            least[at] = min(variation, so_far)
    return result
