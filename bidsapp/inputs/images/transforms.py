"""Read a displacement field in ITK's format."""

from pathlib import Path

import numpy as np

from bidsapp.core.image import LPS, Image
from bidsapp.inputs.images.nifti import read_image


def read_positions(path: Path) -> Image:
    """For each voxel of the field's grid, the RAS position (X, Y, Z, 3) that it points to."""
    field = read_image(path)
    return field.with_data(field.grid.centres() + field.data * LPS.astype(np.float32))
