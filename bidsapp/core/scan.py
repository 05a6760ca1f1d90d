"""A diffusion scan in memory."""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.core.arrays import Array, Bools, Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Grid, Image


@dataclass(frozen=True)
class PhaseEncoding:
    axis: int  # of the scan in memory
    sign: int | None  # None where the sidecar gives the axis alone


@dataclass(frozen=True, eq=False)
class Scan:
    """Volumes (n, X, Y, Z) in the axis order nearest to RAS, however the file stored them."""

    volumes: Floats
    affine: Floats
    gradients: GradientTable
    slice_axis: int = 2
    phase_encoding: PhaseEncoding | None = None

    @property
    def grid(self) -> Grid:
        return Grid(self.volumes.shape[1:], self.affine)

    @property
    def phase_axis(self) -> Floats | None:
        """The world direction of the voxel axis along which phase was encoded."""
        return self.grid.axes[:, self.phase_encoding.axis] if self.phase_encoding else None

    @property
    def image(self) -> Image:
        """A view (X, Y, Z, n)."""
        return Image(np.moveaxis(self.volumes, 0, -1), self.affine)

    def subset(self, volumes: Array) -> "Scan":
        return replace(self, volumes=self.volumes[volumes], gradients=self.gradients[volumes])

    def signal(self, mask: Bools, volumes: Bools | None = None) -> Floats:
        """Samples (voxels, n) in a mask, of all volumes or of the chosen ones."""
        rows, places = self.volumes.reshape(len(self.volumes), -1), np.flatnonzero(mask)
        signal = rows.take(places, axis=1)
        return (signal if volumes is None or volumes.all() else signal[volumes]).T

    def mean(self, volumes: Array) -> Image:
        """The mean of the volumes that a boolean (n,) picks."""
        total = np.zeros(self.volumes.shape[1:], np.float32)
        for index in np.flatnonzero(volumes):
            total += self.volumes[index]
        return Image(total / np.float32(volumes.sum()), self.affine)

    def mean_b0(self) -> Image:
        return self.mean(self.gradients.is_b0)

    def mean_weighted(self) -> Image:
        return self.mean(~self.gradients.is_b0)
