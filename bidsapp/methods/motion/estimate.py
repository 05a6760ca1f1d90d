"""The pose of every volume: first within each band, then from one b-value to the next."""

import numpy as np

from bidsapp.core.arrays import Floats, Ints
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image
from bidsapp.core.morphology import dilate
from bidsapp.methods.motion import bands, contrast, shell
from bidsapp.methods.motion.poses import Freedom, about
from bidsapp.methods.motion.resample import mean_of_brain
from bidsapp.methods.motion.series import Volume, VolumeSeries, scattered
from bidsapp.methods.space.spline import Spline
from bidsapp.system import threads

_LEVELS = ((14.0, 5000), (4.5, 24_000))  # the detail in mm, and the number of points
_RIM_MM = 6.0  # the brain's outline says most about its pose


def estimate_poses(series: VolumeSeries, start: Floats) -> Floats:
    """Poses (n, 4, 4), from a first guess. The reference is the first volume of the lowest b."""
    poses, near, lower = start.copy(), _with_rim(series.brain), None
    for band in series.gradients.bands:
        if series.volumes[band[0]].freedom.size:
            if len(band) > 1:
                poses[band] = _within(series, band, poses[band], near)
            if lower is not None or len(bands.tiers(series.gradients[band])) > 1:
                poses[band] = _matched(series, band, poses, lower)
        lower = band[bands.tiers(series.gradients[band])[-1]]
    first = series.gradients.bands[0][0]
    poses = poses @ np.linalg.inv(poses[first]) @ start[first]
    return np.stack([v.freedom.nearest(p) for v, p in zip(series.volumes, poses, strict=True)])


def pose_of(moving: Image, fixed: Image, brain: Image) -> Floats:
    """The rigid pose of another image of the same contrast, however far the head was moved."""
    freedom, near = Freedom.around(brain), _with_rim(brain)
    points = scattered(near, 5000)
    coarse = [Spline.smoothing(image, 28.0) for image in (fixed, moving)]
    target = coarse[0].at(points, np.eye(4))

    def likeness(pose: Floats) -> float:
        values = coarse[1].at(points, pose)
        return float(np.corrcoef(target, values)[0, 1]) if values.std() > 0 else -1.0

    shifted = about(freedom.centre, np.eye(3), _centre(moving) - _centre(fixed))
    poses = np.stack([np.eye(4), max(np.eye(4), shifted, key=likeness)])
    volumes = [Volume(image, 2, freedom) for image in (fixed, moving)]
    pair = VolumeSeries(volumes, GradientTable.b0s(2), brain)
    poses = shell.align(volumes, coarse, pair.gradients, poses=poses, points=points)
    poses = _within(pair, np.arange(2), poses, near)
    return poses[1] @ np.linalg.inv(poses[0])


def _matched(series: VolumeSeries, band: Ints, poses: Floats, lower: Ints | None) -> Floats:
    """The band's poses, once each of its tiers is matched to the one below, from `lower` up."""
    table, freedom = series.gradients[band], series.volumes[band[0]].freedom
    tiers, moves = bands.tiers(table), list[Floats]()
    fixed = None if lower is None else mean_of_brain(series, poses, lower)
    for tier in tiers:
        moving = mean_of_brain(series, poses, band[tier])
        move = contrast.match(fixed, moving, series.brain, freedom) if fixed else np.eye(4)
        moves.append(move @ moves[-1] if moves else move)
        fixed = moving
    # Each volume moves as its own b has it.
    trends = bands.trends(table)
    shares = trends @ np.linalg.inv([trends[tier].mean(axis=0) for tier in tiers])
    return poses[band] @ np.tensordot(shares, moves, 1)


def _within(series: VolumeSeries, own: Ints, poses: Floats, region: Image) -> Floats:
    volumes = [series.volumes[n] for n in own]
    for detail, count in _LEVELS:
        splines = _smoothed(volumes, detail)
        poses = shell.align(
            volumes, splines, series.gradients[own], poses=poses, points=scattered(region, count)
        )
    return poses


def _smoothed(volumes: list[Volume], detail_mm: float) -> list[Spline]:
    return threads.each(lambda volume: Spline.smoothing(volume.image, detail_mm), volumes)


def _with_rim(brain: Image) -> Image:
    return brain.with_data(dilate(brain.data, _RIM_MM, brain.grid.voxel_mm))


def _centre(image: Image) -> Floats:
    return image.grid.points(image.data >= image.data.mean()).mean(axis=0)
