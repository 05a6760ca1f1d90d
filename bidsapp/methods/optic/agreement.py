"""How well two masks on one grid agree: equations 5 and 6 of El-Rafei et al. (2011)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats


@dataclass(frozen=True)
class Agreement:
    """`overlap_percent` is of the first mask."""

    overlap_percent: float
    iou_percent: float
    hausdorff_mm: float


def agreement(first: Bools, second: Bools, voxel_mm: Sequence[float] | Floats) -> Agreement:
    """For masks in two or three dimensions. What an empty mask leaves undefined is NaN."""
    both = 100 * float((first & second).sum())
    return Agreement(
        both / float(first.sum() or np.nan),
        both / float((first | second).sum() or np.nan),
        modified_hausdorff(first, second, voxel_mm),
    )


def modified_hausdorff(first: Bools, second: Bools, voxel_mm: Sequence[float] | Floats) -> float:
    """The larger of the mean distances from one boundary to the other (Dubuisson and Jain)."""
    if not (first.any() and second.any()):
        return np.nan
    scale = np.asarray(voxel_mm)[: first.ndim]
    a, b = (
        np.argwhere(mask & ~scipy.ndimage.binary_erosion(mask)) * scale for mask in (first, second)
    )
    return float(
        max(scipy.spatial.KDTree(b).query(a)[0].mean(), scipy.spatial.KDTree(a).query(b)[0].mean())
    )
