"""A statistical level set: the smooth surface that best parts two Gaussian populations.

After Lenglet et al. (2006), on vectors that are the logarithms of tensors.
"""

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.core.image import bounding_box

SMOOTHNESS = 3.0  # the cost of a voxel's face of surface, in units of log-likelihood
_ROUNDS, _STEPS = 6, 6  # the two Gaussians are fitted anew for each round
_BAND = 3  # voxels on either side of the surface, which is as far as one round can move it
_STRONGEST_PULL = 6.0  # so that one odd voxel cannot outweigh its neighbours
_TIME_STEP = 1 / (4 * SMOOTHNESS)
_SETTLED = 0.01  # of the voxels inside
_FITTED_VOXELS = 20_000


def evolve(values: Floats, start: Bools) -> Bools:
    """Move the surface of `start` through values (X, Y, Z, C). NaN stays outside."""
    values, inside = (
        np.pad(values, [(1, 1)] * 3 + [(0, 0)], constant_values=np.nan),
        np.pad(start, 1),
    )
    known, flat = np.isfinite(values[..., 0]), values.reshape(-1, values.shape[3])
    inside &= known
    strides = np.array(inside.strides)
    for _ in range(_ROUNDS):
        if min(inside.sum(), (known & ~inside).sum()) <= 4 * flat.shape[1]:
            break
        level = _signed_distance(inside)
        band = np.flatnonzero(known & (np.abs(level) < _BAND))
        fits = [_log_density(flat, np.flatnonzero(own), band) for own in (inside, known & ~inside)]
        pull = (fits[0] - fits[1]).clip(-_STRONGEST_PULL, _STRONGEST_PULL)
        heights = level.reshape(-1)
        for _ in range(_STEPS):
            heights[band] += _TIME_STEP * (pull + SMOOTHNESS * _bending(heights, band, strides))
        before, inside = inside, (level > 0) & known
        if (before ^ inside).sum() <= _SETTLED * inside.sum():
            break
    return inside[1:-1, 1:-1, 1:-1]


def _signed_distance(inside: Bools) -> Floats:
    """Positive inside, in voxels, as far as the band reaches."""
    box, level = bounding_box(inside, _BAND + 1), np.full(inside.shape, -_BAND - 1, np.float32)
    depth, gap = (scipy.ndimage.distance_transform_edt(own) for own in (inside[box], ~inside[box]))
    level[box] = np.where(inside[box], depth - 0.5, 0.5 - gap)
    return level


def _log_density(values: Floats, participants: Ints, at: Ints) -> Floats:
    """Of the Gaussian that fits the members, less a constant."""
    sample = values[participants[:: len(participants) // _FITTED_VOXELS + 1]].astype(np.float64)
    covariance = np.atleast_2d(np.cov(sample.T))
    root = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(covariance)))
    whitened = (values[at] - sample.mean(axis=0)) @ np.linalg.inv(root).T
    return -0.5 * (whitened**2).sum(axis=1) - np.log(np.diag(root)).sum()


def _bending(level: Floats, at: Ints, strides: Ints) -> Floats:
    """The mean curvature times the slope: the Laplacian, less its part along the normal."""
    ahead, behind = (level[at + sign * strides[:, None]] for sign in (1, -1))
    slope, second = (ahead - behind) / 2, ahead + behind - 2 * level[at]
    along = (slope**2 * second).sum(axis=0)
    for i, j in ((0, 1), (0, 2), (1, 2)):
        both, across = strides[i] + strides[j], strides[i] - strides[j]
        mixed = level[at + both] + level[at - both] - level[at + across] - level[at - across]
        along += slope[i] * slope[j] * mixed / 2
    return second.sum(axis=0) - along / ((slope**2).sum(axis=0) + 1e-3)
