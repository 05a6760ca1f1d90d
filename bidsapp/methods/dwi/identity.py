"""Tell when two scans are one, or show one head."""

import numpy as np

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.scan import Scan

SAME_SCAN_R = 0.99
_SAME_HEAD_SHARE = 0.5  # of the gap that is usual between two people
_SAME_HEAD_R = 0.98  # where there are too few others to go by
_FEWEST_OTHERS = 3


def fingerprint(volumes: Floats) -> list[int]:
    """How the volumes (n, X, Y, Z) vary, or one volume's values, at 64 voxels near the middle.

    It is the same for any axis order, data type and scale of the file.
    """
    places = (
        np.rint((size - 1) * np.linspace(0.35, 0.65, 4)).astype(int) for size in volumes.shape[1:]
    )
    values = volumes[:, *np.ix_(*places)].reshape(len(volumes), -1).astype(float)
    spread = (
        values.std(axis=0) / np.abs(values.mean(axis=0)).clip(1e-30)
        if len(values) > 1
        else values[0]
    )
    return np.rint(999 * spread / max(np.abs(spread).max(), 1e-30)).astype(int).tolist()


def scan_fingerprint(scan: Scan) -> list[int]:
    return fingerprint(scan.volumes[~scan.gradients.is_b0])


def correlations(rows: Floats) -> Floats:
    """Pearson's r of each two rows, in the columns that both have; 0 where one does not vary."""
    known = np.isfinite(rows).astype(np.float32)
    values = np.nan_to_num(rows - np.nanmean(rows)).astype(np.float32)
    count, sums = (known @ known.T).clip(1), values @ known.T
    spread = (values**2 @ known.T - sums**2 / count).clip(0)
    scale = np.sqrt(spread * spread.T)
    products = values @ values.T - sums * sums.T / count
    return np.divide(products, scale, out=np.zeros_like(scale), where=scale > 0)


def same_heads(r: Floats, is_other: Bools) -> list[tuple[int, int]]:
    """Pairs whose maps are far more alike than either is to anyone else.

    `is_other` (n, n) marks the pairs that should be two people.
    """
    gaps = np.where(is_other, 1 - r, np.inf)
    if is_other.sum(axis=1).min() < _FEWEST_OTHERS:
        alike = gaps < 1 - _SAME_HEAD_R
    else:
        # The third nearest stands for other people, as a head may be there three times.
        usual = np.sort(gaps, axis=1)[:, _FEWEST_OTHERS - 1]
        alike = (gaps < _SAME_HEAD_SHARE * np.minimum.outer(usual, usual)) | (gaps < 1e-4)
    return [(int(first), int(second)) for first, second in np.argwhere(np.triu(alike))]
