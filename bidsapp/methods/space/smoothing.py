"""Gaussian smoothing that ignores what was not measured."""

import numpy as np
import scipy

from bidsapp.arrays import Floats
from bidsapp.image import Image

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def blur(image: Image, fwhm_mm: float) -> Floats:
    """Plain smoothing of a 3-D image without NaN; beyond its edge lies 0."""
    sigma = fwhm_mm / FWHM_PER_SIGMA / image.grid.voxel_mm
    return scipy.ndimage.gaussian_filter(image.data.astype(np.float32), sigma, mode="constant")


def smooth(image: Image, fwhm_mm: float) -> Image:
    """A weighted mean of measured voxels alone. NaN stays NaN, and dilutes no neighbour."""
    measured = ~np.isnan(image.data)
    weight = blur(image.holding(measured), fwhm_mm)
    return image.holding(blur(image.zero_filled(), fwhm_mm) / np.where(measured, weight, np.nan))
