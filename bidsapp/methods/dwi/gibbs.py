"""Remove Gibbs ringing by local subvoxel shifts (Kellner and others, 2016).

Ringing vanishes where the image is sampled at its zero crossings. For each voxel, the least
oscillating shift to either side is found, and the voxel is interpolated between the two.
"""

from functools import cache

import numpy as np
import scipy

from bidsapp import threads
from bidsapp.arrays import Array, Floats
from bidsapp.methods.kernels import kernel

_REACH = 0.9  # the longest shift, in voxels


def unring(volumes: Floats, slice_axis: int, shifts: int = 15) -> None:
    """Correct volumes (n, X, Y, Z) in place, slice by slice, with so many shifts to each side."""

    def one(volume: Floats) -> None:
        for plane in np.moveaxis(volume, slice_axis, 0):
            if plane.any():
                plane[:] = _plane(plane, shifts) * (plane != 0)

    threads.each(one, volumes)


def _plane(plane: Floats, shifts: int) -> Floats:
    down, across = _columns(plane, shifts), _columns(plane.T, shifts).T
    blended = scipy.fft.irfft2(scipy.fft.rfft2(down - across) * _share(*plane.shape), plane.shape)
    return np.abs(across + blended)


def _columns(plane: Floats, shifts: int) -> Floats:
    plane = np.ascontiguousarray(plane)
    shifted = (_shifting(len(plane), shifts) @ plane).reshape(2, shifts, *plane.shape)
    result = np.empty_like(plane)
    _between_calmest(plane, shifted, result)
    return result


@cache
def _shifting(size: int, shifts: int) -> Floats:
    """Matrices, stacked, that shift a column by each step forward and then by each step back."""
    steps = np.outer([1, -1], np.arange(1, shifts + 1) * _REACH / shifts).reshape(-1, 1, 1)
    ramps = np.exp(2j * np.pi * scipy.fft.fftfreq(size)[:, None] * steps)
    matrices = scipy.fft.ifft(ramps * scipy.fft.fft(np.eye(size), axis=0), axis=1).real
    return matrices.reshape(-1, size).astype(np.float32)


@cache
def _share(rows: int, columns: int) -> Floats:
    """For each frequency, the weight of the image that was corrected down its columns."""
    down = 1 + np.cos(2 * np.pi * scipy.fft.fftfreq(rows))[:, None] + 1e-9
    across = 1 + np.cos(2 * np.pi * scipy.fft.rfftfreq(columns)) + 1e-9
    return (across / (down + across)).astype(np.float32)


@kernel
def _keep_calmer(plane: Array, step: int, rises: Array, best: Array) -> None:
    """`best` (3, rows, columns) holds the least variation so far, with its value and its step."""
    rows, columns = plane.shape
    for row in range(rows + 5):
        here, following = plane[(row - 3) % rows], plane[(row - 2) % rows]
        for c in range(columns):
            rises[row, c] = abs(abs(following[c]) - abs(here[c]))
    for row in range(rows):
        least, value, steps = best[0, row], best[1, row], best[2, row]
        for c in range(columns):
            before = rises[row, c] + rises[row + 1, c] + rises[row + 2, c]
            after = rises[row + 3, c] + rises[row + 4, c] + rises[row + 5, c]
            variation = min(before, after)
            calmer = variation < least[c]
            least[c] = variation if calmer else least[c]
            value[c] = abs(plane[row, c]) if calmer else value[c]
            steps[c] = np.float32(step) if calmer else steps[c]


@kernel
def _between_calmest(plane: Array, shifted: Array, out: Array) -> None:
    rows, columns = plane.shape
    rises = np.empty((rows + 5, columns), np.float32)
    best = np.full((2, 3, rows, columns), np.inf, np.float32)
    for side in range(2):
        _keep_calmer(plane, 0, rises, best[side])
        for step in range(shifted.shape[1]):
            _keep_calmer(shifted[side, step], step + 1, rises, best[side])
    for row in range(rows):
        for c in range(columns):
            ahead, behind = best[0, 2, row, c], best[1, 2, row, c]
            out[row, c] = best[1, 1, row, c]
            if behind > 0:
                out[row, c] += (best[0, 1, row, c] - out[row, c]) * behind / (ahead + behind)
