"""How alike the volumes of neighbouring directions are (Yeh et al., 2019)."""

import numpy as np

from bidsapp.core.arrays import Bools
from bidsapp.core.scan import Scan


def neighbour_correlation(scan: Scan, brain: Bools) -> float:
    """In the brain, the mean r of each volume but the b0s with its q-space neighbour."""
    weighted = np.flatnonzero(~scan.gradients.is_b0)
    q = (np.sqrt(scan.gradients.bvals)[:, None] * scan.gradients.bvecs)[weighted]
    gaps = np.minimum(*(np.linalg.norm(q[:, None] + sign * q, axis=-1) for sign in (1, -1)))
    np.fill_diagonal(gaps, np.inf)
    pairs = zip(weighted, weighted[gaps.argmin(axis=1)], strict=True)
    with np.errstate(invalid="ignore", divide="ignore"):  # a blank volume is like no other
        found = [
            np.corrcoef(scan.volumes[a][brain], scan.volumes[b][brain])[0, 1] for a, b in pairs
        ]
    return float(np.nan_to_num(found).mean())
