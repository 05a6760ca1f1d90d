"""Measures of misregistration from FA masks: equations 1 to 6 of Mohammadi et al. (2012).

Arrays of FA are (participants, locations), with NaN where a participant lacks a location.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Bools, Floats

THRESHOLDS = (0.2, 0.3, 0.4, 0.5)


def overlap_kappa(voxel_based: Bools, tbss: Bools) -> float:
    """Equation 1. NaN where neither found anything."""
    return float((voxel_based & tbss).sum() / ((voxel_based | tbss).sum() or np.nan))


def found_alone(voxel_based: Bools, tbss: Bools) -> int:
    """Equation 6."""
    return int((voxel_based & ~tbss).sum())


def symmetrised_variance(left: Floats, right: Floats) -> Floats:
    """Equation 2, summed over the two sides. A mask's variance is its mean times one less that."""
    shares = [
        (fa > THRESHOLDS[0]).sum(axis=0) / np.isfinite(fa).sum(axis=0).clip(1)
        for fa in (left, right)
    ]
    return shares[0] * (1 - shares[0]) + shares[1] * (1 - shares[1])


def critical_f(participants: int) -> float:
    """At p = 0.05. The paper takes n − 2 degrees of freedom, and so has 2.27 for 19 people."""
    return float(scipy.special.fdtri(participants - 2, participants - 2, 0.95))


def f_ratio(variance: Floats, reference: Floats) -> Floats:
    """The paper's table 4. It is 0, and so not counted, where the reference has no variance."""
    return np.divide(variance, reference, out=np.zeros(variance.shape), where=reference > 0)


def f_sum(ratio: Floats, critical: float) -> float:
    """Equation 3."""
    return float(ratio[ratio > critical].sum() / (np.count_nonzero(ratio) or np.nan))


@dataclass(frozen=True, eq=False)
class Mismatch:
    """For each threshold and location, the pairs of masks that differ, and those with any voxel."""

    differing: Floats
    either: Floats

    @classmethod
    def of_sides(cls, pairs: Iterable[Floats]) -> "Mismatch":
        """Each participant's left (locations) against their right."""
        differing = either = np.zeros((), np.float32)
        for left, right in pairs:
            known = np.isfinite(left + right)
            differing = differing + ((_masks(left) ^ _masks(right)) & known)
            either = either + ((_masks(left) | _masks(right)) & known)
        return cls(differing, either)

    @classmethod
    def of_people(cls, rows: Iterable[Floats]) -> "Mismatch":
        """Every participant against every other."""
        inside = present = np.zeros((), np.float32)
        for row in rows:
            inside, present = inside + _masks(row), present + np.isfinite(row)
        differing = inside * (present - inside)
        return cls(differing, differing + inside * (inside - 1) / 2)

    def kappas(self) -> Floats:
        """Equation 4, for each threshold."""
        either = self.either.sum(axis=1, dtype=np.float64)
        return 1 - self.differing.sum(axis=1) / np.where(either > 0, either, np.nan)

    def share(self, at: Array | slice = slice(None)) -> float:
        """1 − κ within some locations, over all thresholds together; 0 if no mask reaches them."""
        return float(self.differing[:, at].sum() / max(self.either[:, at].sum(), 1))


def _masks(fa: Floats) -> Bools:
    return fa > np.array(THRESHOLDS)[:, None]
