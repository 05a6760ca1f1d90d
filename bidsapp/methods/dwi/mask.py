"""A brain mask from the diffusion scan alone."""

import numpy as np
import scipy

from bidsapp.arrays import Bools, Floats
from bidsapp.image import Image
from bidsapp.methods.space.smoothing import blur
from bidsapp.morphology import grown, shrunk

_DENOISE_FWHM_MM = 4.0
_BIAS_FWHM_MM = 40.0
_TISSUE_LEVEL = 0.5  # of the way from the noise floor to the nearby brain's brightness
_FLUID_LEVEL = 0.8  # of the nearby brain's b0
_BRIDGE_MM = 6.0  # thinner links than twice this, to scalp, eyes and neck, are cut
_SULCUS_MM = 8.0


def brain_mask(b0: Image, weighted: Image) -> Image:
    """Find the brain in the mean weighted image, where scalp, eyes and fluid are dark.

    At high b the deep brain is darker than the cortex near the coils, and one threshold loses it.
    So each voxel is compared with the brain near it, above the noise floor. Fluid that the
    brain encloses comes back by closing. The mask is empty when there is no brain to be seen.
    """
    voxel_mm = b0.grid.voxel_mm
    measured = (b0.data > 0) & (weighted.data > 0)
    if not measured.any():
        return b0.holding(measured)
    brightness = _blur_to_edge(weighted, _DENOISE_FWHM_MM)
    head = _blur_to_edge(b0, _DENOISE_FWHM_MM)
    root = np.sqrt(np.maximum(brightness * head, 0))
    rough = _largest(root > _otsu(np.minimum(root, np.percentile(root[measured], 95))))
    if rough.all() or not rough.any():
        return b0.holding(measured)

    background = measured & ~grown(rough, 6.0, voxel_mm)
    floor = np.median(brightness[background]) if background.any() else 0.0
    brain = rough
    for _ in range(2):
        nearby = _local_mean(b0.holding(brightness), brain)
        brain = _core(brightness - floor > _TISSUE_LEVEL * (nearby - floor), voxel_mm)
        if not brain.any():
            brain = rough
            break
    # Cortex that shares its voxel with fluid is dark when weighted, but bright in the b0.
    fluid = b0.data > _FLUID_LEVEL * _local_mean(b0, brain)
    brain = brain | (fluid & scipy.ndimage.binary_dilation(brain))
    return b0.holding(_closed(brain, voxel_mm) & (b0.data > 0))


def _blur_to_edge(image: Image, fwhm_mm: float) -> Floats:
    ones = image.holding(np.ones_like(image.data))
    return blur(image.zero_filled(), fwhm_mm) / blur(ones, fwhm_mm)


def _otsu(values: Floats) -> float:
    """The threshold that leaves the most variance between its two classes."""
    counts, edges = np.histogram(values, bins=256)
    below = np.cumsum(counts)[:-1] / counts.sum()
    moment = np.cumsum(counts * edges[1:]) / counts.sum()
    between = (moment[-1] * below - moment[:-1]) ** 2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1 + between.argmax()])


def _local_mean(image: Image, inside: Bools) -> Floats:
    """The mean of the voxels `inside` near each voxel; far from them, their overall mean."""
    weight = blur(image.holding(inside), _BIAS_FWHM_MM) + 0.01
    total = blur(image.holding(image.data * inside), _BIAS_FWHM_MM)
    return (total + 0.01 * image.data[inside].mean()) / weight


def _largest(mask: Bools) -> Bools:
    labels, count = scipy.ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask


def _core(tissue: Bools, voxel_mm: Floats) -> Bools:
    solid = scipy.ndimage.binary_fill_holes(tissue)
    core = _largest(shrunk(solid, _BRIDGE_MM, voxel_mm))
    return _largest(tissue & grown(core, _BRIDGE_MM + 4.0, voxel_mm))


def _closed(brain: Bools, voxel_mm: Floats) -> Bools:
    margin = int(np.ceil(_SULCUS_MM / voxel_mm.min())) + 1
    closed = shrunk(grown(np.pad(brain, margin), _SULCUS_MM, voxel_mm), _SULCUS_MM, voxel_mm)
    filled = closed[margin:-margin, margin:-margin, margin:-margin] | brain
    # Ventricles open to the edge of a thin slab are holes only within their slices.
    for axis in range(3):
        in_plane = scipy.ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, axis, 0)[::2] = False
        filled = scipy.ndimage.binary_fill_holes(filled, in_plane)
    return filled
