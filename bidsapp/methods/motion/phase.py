"""From a gradient-echo field map, in any vendor's numbers, to a smooth field in Hz."""

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.image import Image
from bidsapp.core.morphology import dilate, erode, largest_part, without_holes

TURN = 2 * np.pi
# One turn as scanners store it: milliradians by GE and Philips, and the rest by Siemens.
_SIGNED_TURNS, _UNSIGNED_TURN = (2000 * np.pi, 8192.0), 4096.0
_ANGLES = (TURN, 360.0)
_MOST_RADIANS = 50.0  # a phase that is already unwrapped stays below this
_JUMP, _FEWEST_JUMPS = 0.8, 50  # a wrap spans most of the range from one voxel to the next
_HEAD_SHARE = 0.1  # of the brightness of the head
_SCALP_MM = 7.0  # its fat has a phase of its own
_LEAST_COHERENCE = 0.7
_SMOOTHING_VOXELS = 0.7


def turn_of(values: Floats, within: Bools | None = None) -> float | None:
    """The range of values that wrap around, or None if they never do. A 0 may be a mask's."""
    known = np.where((values != 0) & (True if within is None else within), values, np.nan)
    span = float(np.ptp(values))
    jumps = sum(int((np.abs(np.diff(known, axis=n)) > _JUMP * span).sum()) for n in range(3))
    return span if jumps >= _FEWEST_JUMPS else None


def in_radians(stored: Floats) -> tuple[Floats, float | None]:
    """And the size of a turn, where that had to be assumed from the range alone."""
    low, high, assumed = float(stored.min()), float(stored.max()), None
    if not (turn := turn_of(stored)):
        if max(-low, high) <= _MOST_RADIANS:
            return stored, None
        fitting = (own for own in _SIGNED_TURNS if max(-low, high) <= own / 2 + 1)
        is_unsigned = low >= 0 and high <= _UNSIGNED_TURN
        turn = assumed = _UNSIGNED_TURN if is_unsigned else next(fitting, 2 * max(-low, high))
    # Angles from 0 up start at 0, but whole numbers from 0 up start at −π.
    usual = (*_ANGLES, *_SIGNED_TURNS, _UNSIGNED_TURN)
    turn = next((own for own in usual if abs(turn / own - 1) < 0.05), turn)
    zero = turn / 2 if low > -0.01 * turn and turn not in _ANGLES else 0.0
    return ((stored - zero) * (TURN / turn)).astype(np.float32), assumed


def head_in(magnitude: Image) -> Bools:
    """Without most of the scalp."""
    values, mm = magnitude.data, magnitude.grid.voxel_mm
    top = np.percentile(values[values >= values.mean()], 90)
    head = largest_part(values > _HEAD_SHARE * top)
    core = largest_part(erode(without_holes(head), _SCALP_MM, mm))
    return head & dilate(core, _SCALP_MM, mm) if core.any() else head


def smooth_part(radians: Floats) -> Bools:
    """The head, where there is no magnitude: noise has no phase in common with its neighbours."""
    coherence = np.abs(scipy.ndimage.uniform_filter(np.exp(1j * radians), 3))
    return largest_part((coherence > _LEAST_COHERENCE) & (radians != 0))


def unwrapped(radians: Floats, head: Bools) -> Floats:
    """By Herráez et al. (2002). The scanner tunes itself to the head, so the median is near 0."""
    from skimage.restoration import unwrap_phase

    wrapped = np.ma.masked_array(np.angle(np.exp(1j * radians.astype(float))), ~head)
    found = np.ma.filled(unwrap_phase(wrapped, rng=0), 0)
    return (found - TURN * np.round(np.median(found[head]) / TURN)).astype(np.float32)


def filled_out(hz: Image, head: Bools) -> Image:
    """Smooth, and with the nearest sound value beyond the head, whose rim is noisy."""

    def nearest(values: Floats, known: Bools) -> Floats:
        at = scipy.ndimage.distance_transform_edt(
            ~known, hz.grid.voxel_mm, return_distances=False, return_indices=True
        )
        return values[tuple(at)]

    values = nearest(hz.data, head)
    rim = head & ~scipy.ndimage.binary_erosion(head, border_value=1)
    values = nearest(np.where(rim, scipy.ndimage.median_filter(values, 3), values), head)
    return hz.with_data(scipy.ndimage.gaussian_filter(values, _SMOOTHING_VOXELS, mode="nearest"))
