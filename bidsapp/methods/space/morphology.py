"""Grow and shrink masks by millimetres."""

import numpy as np
import scipy

from bidsapp.arrays import Bools, Floats
from bidsapp.image import bounding_box


def grown(mask: Bools, radius_mm: float, voxel_mm: Floats) -> Bools:
    if not mask.any():
        return mask
    box = bounding_box(mask, int(np.ceil(radius_mm / voxel_mm.min())))
    result = np.zeros_like(mask)
    result[box] = scipy.ndimage.distance_transform_edt(~mask[box], sampling=voxel_mm) <= radius_mm
    return result


def shrunk(mask: Bools, radius_mm: float, voxel_mm: Floats) -> Bools:
    """Erosion that leaves alone a brain cut by the edge of the image."""
    if mask.all() or not mask.any():
        return mask
    box = bounding_box(mask, 1)
    result = np.zeros_like(mask)
    result[box] = scipy.ndimage.distance_transform_edt(mask[box], sampling=voxel_mm) > radius_mm
    return result
