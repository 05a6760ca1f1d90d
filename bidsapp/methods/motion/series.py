"""The volumes that are corrected together, each still on the grid of its own run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Grid, Image
from bidsapp.core.morphology import dilate
from bidsapp.core.scan import Scan
from bidsapp.methods.motion.poses import Freedom

_NEAR_MM = 8.0


@dataclass(frozen=True, eq=False)
class Volume:
    image: Image
    slice_axis: int
    freedom: Freedom

    @property
    def slice_count(self) -> int:
        return int(self.image.data.shape[self.slice_axis])


@dataclass(frozen=True, eq=False)
class VolumeSeries:
    """Runs of one phase-encoding direction. `brain` is a mask of the head in the first run."""

    volumes: Sequence[Volume]
    gradients: GradientTable
    brain: Image

    @classmethod
    def of(cls, scans: Sequence[Scan], brain: Image, motion: bool, eddy: bool) -> "VolumeSeries":
        """The volumes are views of the scans. A b0 has no eddy currents."""
        centre, volumes = Freedom.around(brain).centre, []
        for scan in scans:
            phase = scan.phase_axis if eddy else None
            volumes += [
                Volume(
                    Image(data, scan.affine),
                    scan.slice_axis,
                    Freedom(centre, motion, None if is_b0 else phase),
                )
                for data, is_b0 in zip(scan.volumes, scan.gradients.is_b0, strict=True)
            ]
        return cls(volumes, GradientTable.joined([scan.gradients for scan in scans]), brain)

    @cached_property
    def surroundings(self) -> tuple[Bools, Floats]:
        """A mask of the brain and what lies near it, and the points of its voxels."""
        near = dilate(self.brain.data, _NEAR_MM, self.brain.grid.voxel_mm)
        return near, self.brain.grid.points(near).astype(np.float32)

    def rotations(self, poses: Floats) -> Floats:
        pairs = zip(self.volumes, poses, strict=True)
        return np.stack([volume.freedom.rotation(pose) for volume, pose in pairs])

    def rotated(self, poses: Floats) -> GradientTable:
        """The gradients as the head met them."""
        bvecs = np.einsum("nij,ni->nj", self.rotations(poses), self.gradients.bvecs)
        return GradientTable(self.gradients.bvals, bvecs)


def in_view(grid: Grid, points: Floats, pose: Floats, margin: float = -0.5) -> Bools:
    """Which points (n, 3) a pose puts at least `margin` voxels inside the outermost centres."""
    matrix = (np.linalg.inv(grid.affine) @ pose).astype(np.result_type(points, np.float32))
    inside = np.ones(len(points), bool)
    for along, size, start in zip(
        matrix[:3, :3] @ points.T, grid.shape, matrix[:3, 3], strict=True
    ):
        inside &= (along >= margin - start) & (along <= size - 1 - margin - start)
    return inside


def scattered(region: Image, count: int) -> Floats:
    """Points (count, 3) spread over a mask. They lie between the voxels' centres, where
    interpolation favours no shift, and they are the same each time."""
    voxels = np.argwhere(region.data)
    chosen = voxels[np.linspace(0, len(voxels) - 1, count).astype(int)]
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 3))
    return region.grid.to_world(chosen + jitter).astype(np.float32)
