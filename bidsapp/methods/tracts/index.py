"""The voxel-to-fibre index: for each voxel, the streamlines that pass through it."""

from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Array, Bools, Ints
from bidsapp.core.image import Grid, Image
from bidsapp.methods.kernels import kernel
from bidsapp.methods.tracts.streamlines import Streamlines


@dataclass(frozen=True, eq=False)
class FibreIndex:
    """Flat voxel v holds fibres[starts[v] : starts[v + 1]], out of `size` streamlines."""

    grid: Grid
    starts: Ints
    fibres: Ints
    size: int

    @classmethod
    def of(cls, lines: Streamlines, grid: Grid) -> "FibreIndex":
        """A step counts for the voxel of its middle: right for FACT's steps, and for small ones."""
        to_voxels = np.ascontiguousarray(np.linalg.inv(grid.affine))
        shape = tuple(map(int, grid.shape))
        starts, fibres = _index(lines.points, lines.starts, to_voxels, shape)
        return cls(grid, starts, fibres, len(lines))

    def density(self) -> Image:
        """The number of streamlines in each voxel."""
        return Image(np.diff(self.starts).reshape(self.grid.shape), self.grid.affine)

    def through(self, voxels: Ints) -> Bools:
        """Which streamlines pass through any of these flat voxels."""
        return _through(self.starts, self.fibres, voxels, self.size)


@kernel
def _index(points: Array, starts: Array, m: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    nx, ny, nz = shape
    voxels = np.full(len(points), -1, np.int32)
    latest = np.full(nx * ny * nz, -1, np.int32)
    places = np.zeros(nx * ny * nz + 2, np.int64)
    for n in range(len(starts) - 1):
        for at in range(starts[n], starts[n + 1] - 1):
            px = (points[at, 0] + points[at + 1, 0]) / 2
            py = (points[at, 1] + points[at + 1, 1]) / 2
            pz = (points[at, 2] + points[at + 1, 2]) / 2
            x = m[0, 0] * px + m[0, 1] * py + m[0, 2] * pz + m[0, 3] + 0.5
            y = m[1, 0] * px + m[1, 1] * py + m[1, 2] * pz + m[1, 3] + 0.5
            z = m[2, 0] * px + m[2, 1] * py + m[2, 2] * pz + m[2, 3] + 0.5
            if 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
                voxel = (int(x) * ny + int(y)) * nz + int(z)
                if latest[voxel] != n:
                    latest[voxel], voxels[at] = n, voxel
                    places[voxel + 2] += 1
    for voxel in range(2, len(places)):
        places[voxel] += places[voxel - 1]
    fibres = np.empty(places[-1], np.int32)
    for n in range(len(starts) - 1):
        for at in range(starts[n], starts[n + 1] - 1):
            if voxels[at] >= 0:
                fibres[places[voxels[at] + 1]] = n
                places[voxels[at] + 1] += 1
    return places[:-1], fibres


@kernel
def _through(starts: Array, fibres: Array, voxels: Array, size: int) -> Array:
    found = np.zeros(size, np.bool_)
    for voxel in voxels:
        for at in range(starts[voxel], starts[voxel + 1]):
            found[fibres[at]] = True
    return found
