"""Read a displacement field in ITK's format."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.image import LPS, Grid, Image, copy_volume
from bidsapp.errors import BadDataError
from bidsapp.inputs.images.nifti import open_nifti


def read_positions(path: Path) -> Image:
    """For each voxel of the field's grid, the RAS position (X, Y, Z, 3) that it points to."""
    file = open_nifti(path)
    if file.volumes != 3:
        raise BadDataError(f"{path} is no displacement field. Delete it, and run again.")
    grid = file.grid
    positions = np.empty((*grid.shape, 3), np.float32)
    centres = _centres(grid.shape, tuple(grid.affine.flat))
    for axis, shifts in enumerate(file.as_stored()):
        moved = np.add if LPS[axis] > 0 else np.subtract
        copy_volume(moved(centres[..., axis], shifts), positions[..., axis])
    return Image(positions, grid.affine)


@lru_cache(1)
def _centres(shape: tuple[int, ...], affine: tuple[float, ...]) -> Floats:
    """Laid out as in a file. A study's fields mostly share one grid."""
    return np.asfortranarray(Grid(shape, np.reshape(affine, (4, 4))).centres())
