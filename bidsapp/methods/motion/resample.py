"""Apply all spatial corrections at once, and fill in the samples that were lost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.core.gradients import SHELL_GAP, GradientTable
from bidsapp.core.image import Grid, Image, transformed
from bidsapp.methods.dwi import tensor
from bidsapp.methods.motion.series import Volume, VolumeSeries, in_view
from bidsapp.methods.space.spline import Spline
from bidsapp.system import threads

_LEAST_SHARE = 2 / 3  # of a band's samples, to predict the others
_SPOILED_SLICES = 0.8  # a sample this near to a bad slice owes it a fifth of its value
_CHUNK = 20_000


@dataclass(frozen=True, eq=False)
class Unwarping:
    """Where each voxel of `grid` lies (n, 3) in a series' reference, and its stretch there."""

    grid: Grid
    points: Floats
    stretch: Floats | None = None

    @classmethod
    def none(cls, grid: Grid) -> "Unwarping":
        return cls(grid, grid.centres().reshape(-1, 3))

    def applied(self, image: Image, pose: Floats | None = None) -> Image:
        """The image on the grid. Signal that was spread thin or piled up is restored."""
        pose = np.eye(4) if pose is None else pose
        if self.stretch is None and self.grid.same_as(image.grid) and _is_still(pose):
            return Image(image.data.copy(), self.grid.affine)
        values = Spline.through(image).at(self.points, pose).clip(0)
        values *= np.float32(np.linalg.det(pose))
        if self.stretch is not None:
            values *= self.stretch
        return Image(values.reshape(self.grid.shape), self.grid.affine)


@dataclass(frozen=True, eq=False)
class Placed:
    """A volume with all that is known of it. `dropped` marks its bad slices."""

    volume: Volume
    pose: Floats
    unwarping: Unwarping
    dropped: Bools


def mean_of(series: VolumeSeries, poses: Floats, chosen: Ints) -> Image:
    """The mean of some volumes in the reference pose."""
    still = Unwarping.none(series.brain.grid)
    total = np.zeros(still.grid.shape, np.float32)
    for image in threads.stream(lambda n: still.applied(series.volumes[n].image, poses[n]), chosen):
        total += image.data
    return series.brain.with_data(total / np.float32(len(chosen)))


def mean_of_brain(series: VolumeSeries, poses: Floats, chosen: Ints) -> Image:
    """As `mean_of`, but quicker: away from the brain, it is the first of those volumes alone."""
    mean, (near, points) = mean_of(series, poses, chosen[:1]), series.surroundings

    def values(n: int) -> Floats:
        moved = Spline.through(series.volumes[n].image).at(points, poses[n]).clip(0)
        return moved * np.float32(np.linalg.det(poses[n]))

    mean.data[near] = sum(threads.stream(values, chosen[1:]), mean.data[near]) / len(chosen)
    return mean


def resample(placed: Sequence[Placed], gradients: GradientTable) -> Floats:
    """Volumes (n, X, Y, Z). A sample from a bad slice or from beyond the field of view is
    predicted from the voxel's others. A voxel that was out of view too often is 0 in all."""
    shape = placed[0].unwarping.grid.shape
    volumes = np.empty((len(placed), *shape), np.float32)
    flat = volumes.reshape(len(placed), -1)

    def one(n: int) -> tuple[Ints, Ints]:
        item = placed[n]
        volumes[n] = item.unwarping.applied(item.volume.image, item.pose).data
        grid, points = item.volume.image.grid, item.unwarping.points
        unseen = ~in_view(grid, points, item.pose)
        return np.flatnonzero(unseen), np.flatnonzero(unseen | _near_dropped(item))

    unseen, lost = zip(*threads.each(one, range(len(placed))), strict=True)
    empty = np.zeros(flat.shape[1], bool)
    for own in gradients.bands:
        absent = np.bincount(np.concatenate([unseen[n] for n in own]), minlength=len(empty))
        empty |= len(own) - absent < (1 if gradients.is_b0[own[0]] else _LEAST_SHARE * len(own))
        _fill(flat, gradients, own, [lost[n][~empty[lost[n]]] for n in own])
    flat[:, empty] = 0
    return volumes


def _is_still(pose: Floats) -> bool:
    return np.allclose(pose, np.eye(4), atol=1e-6)


def _near_dropped(item: Placed) -> Bools:
    if not item.dropped.any():
        return np.zeros(len(item.unwarping.points), bool)
    to_voxels = np.linalg.inv(item.volume.image.affine) @ item.pose
    place = transformed(to_voxels, item.unwarping.points)[:, item.volume.slice_axis]
    return np.interp(place, np.arange(len(item.dropped)), item.dropped) > 1 - _SPOILED_SLICES


def _fill(flat: Floats, gradients: GradientTable, own: Ints, lost: Sequence[Ints]) -> None:
    """Predict the `lost` voxels of each volume of one band, where enough of it is left."""
    voxels = np.unique(np.concatenate(lost))
    missing = np.stack([np.isin(voxels, some, kind="table") for some in lost], axis=1)
    table = gradients[own]
    for at in range(0, len(voxels), _CHUNK):
        some, gaps = voxels[at : at + _CHUNK], missing[at : at + _CHUNK]
        values = flat[np.ix_(own, some)].T
        count = (~gaps).sum(axis=1, keepdims=True)
        decay = table.typical_decay
        level = np.sum(values, axis=1, where=~gaps) / np.maximum(~gaps @ decay, 1e-30)
        guess = np.outer(level, decay)
        if table.independent_directions == 6:
            fitted = _tensor_guess(np.where(gaps, np.nan, values), level, table)
            guess = np.where((count >= _LEAST_SHARE * len(own)) & (fitted > 0), fitted, guess)
        flat[np.ix_(own, some)] = np.where(gaps & (count > 0), guess, values).T


def _tensor_guess(signal: Floats, s0: Floats, band: GradientTable) -> Floats:
    """Several b-values give their own decay. Within one shell, a rough `s0` serves as the b0."""
    if np.ptp(band.shells) >= SHELL_GAP:
        fitted = tensor.fit(signal, band)
    else:
        with_b0 = GradientTable.joined([band, GradientTable.b0s(1)])
        fitted = tensor.fit(np.column_stack([signal, s0]), with_b0)
    with np.errstate(over="ignore", invalid="ignore"):
        predicted = tensor.predict(fitted.tensors, fitted.s0, band).T
    return np.minimum(predicted, 1.5 * np.nan_to_num(signal).max(axis=1, keepdims=True))
