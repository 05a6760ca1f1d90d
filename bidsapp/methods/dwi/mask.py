"""A brain mask from the diffusion scan alone."""

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.image import Image
from bidsapp.core.morphology import dilate, erode, largest_part, without_holes
from bidsapp.methods.space.smoothing import blur

_DENOISE_FWHM_MM = 4.0
_BIAS_FWHM_MM = 40.0
_MOST_ROUNDS, _SETTLED = 8, 0.02  # a round that changes less of the volume is the last
_MOST_FLOOR = 0.6  # of the brain's brightness; with more noise than that, the b0 shows it better
_TISSUE_LEVEL = 0.5  # of the way from the noise floor to the nearby brain's brightness
_AIR_LEVEL, _DEEP_LEVEL, _FLUID_LEVEL = 0.15, 0.35, 0.8  # of the nearby brain's b0
_BRIDGE_MM = 6.0  # thinner links than twice this, to scalp, eyes and neck, are cut
_SULCUS_MM = 8.0
_HULL_MM, _DEEP_MM = 30.0, 15.0


def brain_mask(b0: Image, weighted: Image) -> Image:
    """Find the brain in the mean diffusion-weighted image, where scalp, eyes and fluid are dark.

    Coils shade the image, and its noise too, so each voxel is taken relative to the brain near it.
    Deep inside, where a high b leaves little above the noise, the b0 decides. Fluid that the brain
    encloses comes back by closing. The mask is empty when there is no brain to be seen.
    """
    voxel_mm = b0.grid.voxel_mm
    measured = (b0.data > 0) & (weighted.data > 0)
    if not measured.any():
        return b0.with_data(measured)
    brightness, head = (b0.with_data(_blur_to_edge(x, _DENOISE_FWHM_MM)) for x in (weighted, b0))
    brain = _rough(brightness.data, head.data, measured)
    if brain.all() or not brain.any():
        return b0.with_data(measured)
    for _ in range(_MOST_ROUNDS):
        relative, relative_b0 = (x.data / _local_mean(x, brain) for x in (brightness, head))
        # A stripped scan has no air, and so no floor: what is left around its brain is fluid.
        air = measured & (relative_b0 < _AIR_LEVEL)
        floor = np.median(relative[air]) if air.any() else 0.0
        # The more noise there is, the more is asked of the b0.
        tissue = relative_b0 > np.clip(floor, _AIR_LEVEL, _TISSUE_LEVEL)
        if floor < _MOST_FLOOR:
            tissue &= relative - floor > _TISSUE_LEVEL * (1 - floor)
        tissue = _core(tissue, voxel_mm)
        if not tissue.any():
            break
        before, brain = brain, tissue | (_deep(b0.with_data(tissue)) & (relative_b0 > _DEEP_LEVEL))
        if (brain ^ before).sum() < _SETTLED * brain.sum():
            break
    # Cortex that shares its voxel with fluid is dark when weighted, but bright in the b0.
    fluid = b0.data > _FLUID_LEVEL * _local_mean(b0, brain)
    brain = brain | (fluid & scipy.ndimage.binary_dilation(brain))
    return b0.with_data(_closed(brain, voxel_mm) & (b0.data > 0))


def _rough(brightness: Floats, b0: Floats, measured: Bools) -> Bools:
    """The brightest of the brain, by one threshold. A lower one would take in the face."""
    level = np.sqrt(np.maximum(brightness * b0, 0))
    return largest_part(level > _otsu(np.minimum(level, np.percentile(level[measured], 95))))


def _deep(brain: Image) -> Bools:
    """What lies well inside the brain's hull, even where the image ends before the brain does."""
    steps = np.maximum(np.rint(4.0 / brain.grid.voxel_mm), 1).astype(int)
    coarse = brain.part(tuple(slice(None, None, step) for step in steps))
    voxel_mm = coarse.grid.voxel_mm
    hull = erode(_closed(coarse.data, voxel_mm, _HULL_MM), _DEEP_MM, voxel_mm)
    places = (np.arange(size) // step for size, step in zip(brain.data.shape, steps, strict=True))
    return hull[np.ix_(*places)]


def _blur_to_edge(image: Image, fwhm_mm: float) -> Floats:
    ones = image.with_data(np.ones_like(image.data))
    return blur(image.zero_filled(), fwhm_mm) / blur(ones, fwhm_mm)


def _otsu(values: Floats) -> float:
    """The threshold that leaves the most variance between its two classes."""
    counts, edges = np.histogram(values, bins=256)
    below = np.cumsum(counts)[:-1] / counts.sum()
    moment = np.cumsum(counts * edges[1:]) / counts.sum()
    between = (moment[-1] * below - moment[:-1]) ** 2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1 + between.argmax()])


def _local_mean(image: Image, inside: Bools) -> Floats:
    """The mean of the voxels `inside` near each voxel; far from them, their overall trend."""
    trend = _trend(image.data, inside)
    level = image.data / trend
    weight = blur(image.with_data(inside), _BIAS_FWHM_MM) + 0.01
    total = blur(image.with_data(level * inside), _BIAS_FWHM_MM)
    return trend * (total + 0.01 * level[inside].mean()) / weight


def _trend(values: Floats, inside: Bools) -> Floats:
    """Shading from one side of the head to the other, which a local mean misses at the edge."""
    voxels = np.argwhere(inside & (values > 0))[::10]
    design = np.column_stack([voxels - voxels.mean(axis=0), np.ones(len(voxels))])
    slopes = np.linalg.lstsq(design, np.log(values[tuple(voxels.T)]))[0][:3]
    x, y, z = (
        np.exp(slope * (np.arange(size).clip(along.min(), along.max()) - along.mean()), dtype="f4")
        for slope, size, along in zip(slopes, values.shape, voxels.T, strict=True)
    )
    return x[:, None, None] * y[:, None] * z


def _core(tissue: Bools, voxel_mm: Floats) -> Bools:
    solid = without_holes(tissue)
    core = largest_part(erode(solid, _BRIDGE_MM, voxel_mm))
    return largest_part(tissue & dilate(core, _BRIDGE_MM + 4.0, voxel_mm))


def _closed(brain: Bools, voxel_mm: Floats, radius_mm: float = _SULCUS_MM) -> Bools:
    margin = int(np.ceil(radius_mm / voxel_mm.min())) + 1
    closed = erode(dilate(np.pad(brain, margin), radius_mm, voxel_mm), radius_mm, voxel_mm)
    filled = closed[margin:-margin, margin:-margin, margin:-margin] | brain
    # Ventricles open to the edge of a thin slab are holes only within their slices.
    for axis in range(3):
        filled = without_holes(filled, axis)
    return filled
