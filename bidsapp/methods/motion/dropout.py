"""Find the slices that lost signal because the head moved while they were being weighted.

Each slice's signal is summed over the brain, as acquired, and set against the band's mean at the
same place. Over the band's volumes that ratio varies with b, and with direction as a tensor would
have it, so the other volumes predict it. A slice far below its prediction has dropped out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image, transformed
from bidsapp.methods.motion import bands
from bidsapp.methods.motion.resample import mean_of_brain
from bidsapp.methods.motion.series import Volume, VolumeSeries, in_view
from bidsapp.methods.space.sampling import nearest
from bidsapp.methods.space.spline import Spline
from bidsapp.system import threads

_LEAST_AREA_MM2 = 500.0
_LEAST_DROP, _LEAST_Z = 0.1, 4.0  # the drop is a log ratio
_DRIFT = 0.1  # a whole volume may be this much darker, and be sound
_ANISOTROPY = 0.05  # how much a slice's sum is expected to vary with direction
_DECAY = 0.1  # with b, beyond the decay of the whole brain
_NOISE = 0.015  # and for no reason


@dataclass(frozen=True, eq=False)
class Dropouts:
    """For each volume, which of its slices dropped out."""

    slices: list[Bools]
    patches: list[Callable[[], None]]

    def patch(self) -> None:
        """Give those slices their band's mean, in place, so that they mislead neither the next
        estimate of motion nor the resampling."""
        for patch in self.patches:
            patch()


def find(series: VolumeSeries, poses: Floats) -> Dropouts:
    found = Dropouts([np.zeros(volume.slice_count, bool) for volume in series.volumes], [])
    for own in series.gradients.bands:
        if len(own) >= 3:
            _search_band(series, poses, own, found)
    return found


def _search_band(series: VolumeSeries, poses: Floats, own: Ints, found: Dropouts) -> None:
    mean = Spline.through(mean_of_brain(series, poses, own))
    ratios = threads.each(lambda n: _ratios(series.volumes[n], poses[n], mean, series.brain), own)
    gradients = series.rotated(poses)[own]
    layouts = [
        (*series.volumes[n].image.affine.ravel(), len(r)) for n, r in zip(own, ratios, strict=True)
    ]
    for layout in set(layouts):  # only runs that are sliced alike can be compared slice by slice
        alike = [n for n, its in enumerate(layouts) if its == layout]
        table = np.stack([ratios[n] for n in alike])
        decay = _decay(table, gradients[np.array(alike)])
        table -= decay[:, None]
        bad = _outliers(table, gradients[np.array(alike)])
        sound = np.isfinite(table) & ~bad
        level = np.sum(table, axis=0, where=sound) / np.maximum(sound.sum(axis=0), 1)
        for n, row, levels in zip(own[alike], bad, np.exp(level + decay[:, None]), strict=True):
            found.slices[n] = row
            if row.any():
                patch = partial(_patch, series.volumes[n], poses[n], mean, row, levels)
                found.patches.append(patch)


def _decay(ratios: Floats, gradients: GradientTable) -> Floats:
    """The log ratio that each volume has by its b alone. A dark volume does not pull it."""
    usual = np.log(gradients.typical_decay)
    rest = np.ma.median(np.ma.masked_invalid(ratios), axis=1).filled(np.nan) - usual
    trends, weights = bands.trends(gradients), np.isfinite(rest).astype(float)
    known, rest = weights.copy(), np.nan_to_num(rest)
    for _ in range(5):
        fitted = trends @ np.linalg.lstsq(trends * weights[:, None], rest * weights)[0]
        weights = known / np.hypot(1, (rest - fitted) / _NOISE)
    return usual + fitted


def _ratios(volume: Volume, pose: Floats, mean: Spline, brain: Image) -> Floats:
    """For each slice, the log of its signal over the mean's; NaN where it holds little brain."""
    grid, back, axis = volume.image.grid, np.linalg.inv(pose), volume.slice_axis
    thinned = tuple(slice(None, None, 1 if a == axis else 2) for a in range(3))
    part = volume.image.part(thinned)
    points = transformed(back, part.grid.centres())
    inside = nearest(brain, points)
    inside[inside] = in_view(brain.grid, points[inside], np.eye(4), margin=-0.1)
    slices, size = np.nonzero(inside)[axis], grid.shape[axis]
    ours = np.bincount(slices, part.data[inside], size) * np.linalg.det(pose)
    expected = np.bincount(slices, mean.at(points[inside], np.eye(4)), size)
    area = np.bincount(slices, minlength=size) * part.grid.voxel_mm3 / grid.voxel_mm[axis]
    usable = (area >= _LEAST_AREA_MM2) & (expected > 0)
    return np.where(usable, np.log((ours / np.where(usable, expected, 1)).clip(0.01)), np.nan)


def _outliers(ratios: Floats, gradients: GradientTable) -> Bools:
    """Among log ratios (volumes, slices). The worst of a slice goes first, lest it hide others."""
    judged = np.isfinite(ratios) & (np.isfinite(ratios).sum(axis=0) >= 3)
    bad, used = np.zeros_like(judged), judged.any(axis=0)
    if not used.any():
        return bad
    ratios, judged = np.where(judged, ratios, np.nan)[:, used], judged[:, used]
    ratios = ratios - np.nanmedian(ratios, axis=0)
    some = judged.any(axis=1)
    ratios[some] -= np.nanmedian(ratios[some], axis=1, keepdims=True).clip(-_DRIFT, _DRIFT)
    shapes, trends = bands.anisotropy(gradients), bands.trends(gradients)[:, 1:]
    covariance = 1 + _ANISOTROPY**2 * shapes @ shapes.T + _NOISE**2 * np.eye(len(shapes))
    covariance += _DECAY**2 * len(trends) * trends @ trends.T

    # The spread is taken without the darkest slices, and from the neighbouring slices too.
    likely = judged & (ratios > -2 * _LEAST_DROP)
    scores = np.column_stack(
        [_surprise(r, covariance, keep)[1] for r, keep in zip(ratios.T, likely.T, strict=True)]
    )
    spread = np.ma.median(np.ma.masked_array(np.abs(scores), ~likely), axis=0).filled(0)
    spread = scipy.ndimage.median_filter(spread, 5, mode="mirror") / scipy.special.ndtri(0.75)
    for k, index in enumerate(np.flatnonzero(used)):
        keep = judged[:, k].copy()
        while keep.sum() > judged[:, k].sum() / 2 + 1:
            drop, score = _surprise(ratios[:, k], covariance, keep)
            dark = (drop < -_LEAST_DROP) & (score < -_LEAST_Z * spread[k]) & (ratios[:, k] < 0)
            if not dark.any():
                break
            keep[np.where(dark, ratios[:, k], 0).argmin()] = False
        bad[:, index] = judged[:, k] & ~keep
    return bad


def _surprise(values: Floats, covariance: Floats, keep: Bools) -> tuple[Floats, Floats]:
    """Each kept value less its prediction from the other kept ones: as it is, and standardised."""
    precision = np.linalg.inv(covariance[np.ix_(keep, keep)])
    pulls, result = precision @ values[keep], np.zeros((2, len(values)))
    result[:, keep] = pulls / precision.diagonal(), pulls / np.sqrt(precision.diagonal())
    return result[0], result[1]


def _patch(volume: Volume, pose: Floats, mean: Spline, slices: Bools, level: Floats) -> None:
    planes = np.moveaxis(volume.image.data, volume.slice_axis, 0)
    points = np.moveaxis(volume.image.grid.centres(), volume.slice_axis, 0)[slices]
    values = mean.at(points.reshape(-1, 3), np.linalg.inv(pose)).clip(0) / np.linalg.det(pose)
    planes[slices] = values.reshape(points.shape[:3]) * level[slices, None, None]
