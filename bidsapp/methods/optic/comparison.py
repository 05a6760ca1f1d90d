"""The paper's light smoothing, and its uncorrected map of four classes."""

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.methods.stats import ranksum
from bidsapp.methods.stats.coverage import coverage
from bidsapp.methods.stats.design import Contrast, Design

SIGMA_VOXELS = 0.5
STRONG_P, WEAK_P = 0.05, 0.1


def smoothed(values: Floats, mask: Bools) -> Floats:
    """The mask's values under a Gaussian three voxels wide. Only they take part, and NaN stays."""
    measured, sums = np.isfinite(values), np.zeros((2, *mask.shape), np.float32)
    sums[:, mask] = np.nan_to_num(values), measured
    axes = tuple(range(1, sums.ndim))
    total, weight = scipy.ndimage.gaussian_filter(
        sums, SIGMA_VOXELS, radius=1, axes=axes, mode="constant"
    )
    return total[mask] / np.where(measured, weight[mask], np.nan)


def four_classes(controls: Floats, others: Floats) -> tuple[Ints, Floats]:
    """For two groups' values (participants, locations): a class, and the rank-sum test's p.

    1 and 2: the controls' mean is higher, at p < 0.05 and p < 0.1. 3 and 4: it is lower. Else 0.
    """
    data, groups = np.vstack([controls, others]), np.repeat([0, 1], [len(controls), len(others)])
    contrast = Contrast("others", np.array([[0.0, 1.0]]))
    matrix = np.column_stack([np.ones(len(data)), groups])
    design = Design(matrix, ("mean", "others"), (contrast,), groups, statistic="ranksum")
    found, _ = ranksum.fit(data, design, contrast, coverage(data, design))
    classes = np.where(found.effect < 0, 1, 3) + (found.p >= STRONG_P)
    return np.where(found.p < WEAK_P, classes, 0).astype(np.int16), found.p
