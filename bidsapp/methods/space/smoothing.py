"""Gaussian smoothing that ignores what was not measured."""

from functools import lru_cache

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def blur(image: Image, fwhm_mm: float) -> Floats:
    """Plain smoothing of a 3-D image of finite values; beyond its edge lies 0."""
    sigma = fwhm_mm / FWHM_PER_SIGMA / image.grid.voxel_mm
    data = np.ascontiguousarray(image.data, np.float32)
    x, y, z = map(_gaussian, data.shape, sigma.tolist())
    return (x @ (y @ (data @ z.T)).reshape(len(x), -1)).reshape(data.shape)


@lru_cache(64)
def _gaussian(size: int, sigma: float) -> Floats:
    """SciPy's filter along one axis as a matrix, which BLAS applies faster."""
    return scipy.ndimage.gaussian_filter(
        np.eye(size, dtype=np.float32), (sigma, 0), mode="constant"
    )


def smooth(image: Image, fwhm_mm: float) -> Image:
    """A weighted mean of measured voxels alone. NaN stays NaN, and dilutes no neighbour."""
    measured = ~np.isnan(image.data)
    weight = blur(image.with_data(measured), fwhm_mm)
    return image.with_data(blur(image.zero_filled(), fwhm_mm) / np.where(measured, weight, np.nan))
