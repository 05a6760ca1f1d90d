"""Poses as numbers that a reader knows: shifts, rotations and framewise displacement."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import transformed
from bidsapp.methods.motion.poses import RADIUS_MM
from bidsapp.methods.motion.series import VolumeSeries


@dataclass(frozen=True, eq=False)
class Trace:
    """For each volume: the shift of the brain's centre (n, 3) in mm, the rotation vector (n, 3) in
    radians, and how far eddy currents move the brain, as a root mean square in mm."""

    shifts: Floats
    rotations: Floats
    eddy_mm: Floats

    @classmethod
    def joined(cls, traces: Sequence["Trace"]) -> "Trace":
        return cls(*map(np.concatenate, zip(*map(astuple, traces), strict=True)))

    def displacements(self) -> Floats:
        """From each volume to the next (Power et al., 2012); NaN for the first."""
        steps = np.diff(np.hstack([self.shifts, RADIUS_MM * self.rotations]), axis=0)
        return np.append(np.nan, np.abs(steps).sum(axis=1))


def trace(series: VolumeSeries, poses: Floats) -> Trace:
    """Eddy currents shift the image just as the head can. The part of that shift which follows
    the gradient is counted as theirs."""
    points = series.brain.grid.points(series.brain.data)[::20]
    centre, rotations = series.volumes[0].freedom.centre, series.rotations(poses)
    shifts = np.stack([transformed(pose, centre) - centre for pose in poses])
    prone = [n for n, volume in enumerate(series.volumes) if volume.freedom.phase is not None]
    if not series.volumes[0].freedom.rigid:
        shifts[:] = 0
    elif len(prone) >= 6:
        axes = np.array([series.volumes[n].freedom.phase for n in prone])
        table = series.gradients[np.array(prone)]
        drive = np.column_stack([np.sqrt(table.bvals)[:, None] * table.bvecs, np.ones(len(prone))])
        coupling = np.linalg.lstsq(drive, (shifts[prone] * axes).sum(axis=1), rcond=1e-4)[0]
        shifts[prone] -= (drive[:, :3] @ coupling[:3])[:, None] * axes
    rest = (
        transformed(pose, points) - ((points - centre) @ rotation.T + centre + shift)
        for pose, rotation, shift in zip(poses, rotations, shifts, strict=True)
    )
    eddy = np.array([np.sqrt((moves**2).sum(axis=1).mean()) for moves in rest])
    found = scipy.spatial.transform.Rotation.from_matrix(rotations)
    return Trace(shifts, found.as_rotvec(), eddy.round(6))
