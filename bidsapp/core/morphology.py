"""Grow and shrink masks by millimetres, fill them, and find their largest part."""

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.image import bounding_box


def dilate(mask: Bools, radius_mm: float, voxel_mm: Floats) -> Bools:
    if not mask.any():
        return mask
    box = bounding_box(mask, int(np.ceil(radius_mm / voxel_mm.min())))
    result = np.zeros_like(mask)
    result[box] = _near(mask[box], radius_mm, voxel_mm)
    return result


def erode(mask: Bools, radius_mm: float, voxel_mm: Floats) -> Bools:
    """Erosion that leaves alone a brain cut by the edge of the image."""
    if mask.all() or not mask.any():
        return mask
    box = bounding_box(mask, 1)
    result = np.zeros_like(mask)
    result[box] = ~_near(~mask[box], radius_mm, voxel_mm)
    return result


def _near(mask: Bools, radius_mm: float, voxel_mm: Floats) -> Bools:
    """A distance transform that looks no further than the radius, which makes it quick."""
    squares = np.where(mask, np.float32(0), np.float32(np.inf))
    for axis, mm in enumerate(voxel_mm):
        before = np.ascontiguousarray(np.moveaxis(squares, axis, 0))
        after = before.copy()
        for step in range(1, min(int(radius_mm / mm) + 1, len(before))):
            further = before + np.float32((step * mm) ** 2)
            np.minimum(after[step:], further[:-step], out=after[step:])
            np.minimum(after[:-step], further[step:], out=after[:-step])
        squares = np.moveaxis(after, 0, axis)
    return squares <= radius_mm**2


def without_holes(mask: Bools, across: int | None = None) -> Bools:
    """As SciPy's binary_fill_holes, but quicker; within each slice `across` an axis, if given."""
    joins, edges = scipy.ndimage.generate_binary_structure(3, 1), [(1, 1)] * 3
    if across is not None:
        np.moveaxis(joins, across, 0)[::2], edges[across] = False, (0, 0)
    labels, count = scipy.ndimage.label(np.pad(~mask, edges, constant_values=True), joins)
    is_enclosed = np.ones(count + 1, bool)
    is_enclosed[labels[tuple(0 if before else slice(None) for before, _ in edges)]] = False
    return is_enclosed[labels[tuple(slice(a, -b or None) for a, b in edges)]]


def largest_part(mask: Bools) -> Bools:
    labels, count = scipy.ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask
