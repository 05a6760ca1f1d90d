"""What is done to images before and after they are projected."""

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.core.image import Grid, Image

THICKENING_MM = 2.0


def eroded(fa: Image) -> Image:
    """NaN in the brain's outermost voxels and the image's end slices, where the fit is poorest."""
    deep = np.pad(~np.isnan(fa.data), 1)
    for axis in range(3):
        planes = deep.swapaxes(0, axis)
        deep = (planes[:-2] & planes[1:-1] & planes[2:]).swapaxes(0, axis)
    return fa.inside(deep)


def thickened(values: Image, white: Bools) -> Image:
    """For display: NaN voxels of white matter take the value of a near skeleton voxel."""
    voxels, thick = np.argwhere(~np.isnan(values.data)), values.data.copy()
    known, reach = values.data[tuple(voxels.T)], int(THICKENING_MM)
    offsets = np.indices((2 * reach + 1,) * 3).reshape(3, -1).T - reach
    for offset in sorted(offsets, key=lambda step: step @ step):
        if offset @ offset <= THICKENING_MM**2:
            at = tuple((voxels + offset).clip(0, np.array(thick.shape) - 1).T)
            thick[at] = np.where(np.isnan(thick[at]) & white[at], known, thick[at])
    return values.with_data(thick)


def peak_width(md: Floats) -> float:
    """PSMD: the skeleton's 95th percentile of MD less its 5th (Baykara et al., 2016)."""
    low, high = np.nanpercentile(md, [5, 95])
    return float(high - low)


def solid_share(mask: Bools) -> float:
    """The share of a mask's voxels that it surrounds on all sides."""
    return float(scipy.ndimage.minimum_filter(mask, 3)[mask].mean())


def projected_back(numbers: Ints, landings: Floats, grid: Grid) -> Image:
    """Cluster numbers (n,) in the scan's voxels that gave their values. The lowest one wins."""
    chosen = np.flatnonzero((numbers > 0) & ~np.isnan(landings[:, 0]))
    chosen = chosen[np.argsort(-numbers[chosen], kind="stable")]
    voxels = np.rint(grid.to_voxels(landings[chosen])).astype(int)
    image = np.zeros(grid.shape, numbers.dtype)
    image[tuple(voxels.clip(0, np.array(grid.shape) - 1).T)] = numbers[chosen]
    return Image(image, grid.affine)
