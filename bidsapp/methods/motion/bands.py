"""How the signal of a band's volumes follows their b-values and directions.

The volumes of one shell differ by direction alone. A band that spans several b-values also has a
decay in each voxel, and is split into up to three tiers of b: as many as the decay has terms.
"""

import numpy as np

from bidsapp.core.arrays import Floats, Ints
from bidsapp.core.gradients import GradientTable

_MOST_TIERS = 3
_DIFFUSIVITIES = np.geomspace(0.3e-3, 3e-3, 16)  # mm²/s, from across a tract to fluid


def tiers(band: GradientTable) -> list[Ints]:
    """Its volumes in groups of rising b, of like size, and with no shell divided."""
    shells, tier = np.unique(band.shells, return_inverse=True)
    if len(shells) > _MOST_TIERS:
        counts = np.bincount(tier)
        tier = (_MOST_TIERS * (counts.cumsum() - counts / 2) // len(band)).astype(int)[tier]
    return [np.flatnonzero(tier == number) for number in np.unique(tier)]


def trends(band: GradientTable) -> Floats:
    """Orthonormal polynomials (n, tiers) in b, the constant first."""
    centred = (band.bvals - band.bvals.mean()) / max(np.ptp(band.bvals), 1)
    return np.linalg.qr(np.vander(centred, len(tiers(band)), increasing=True))[0]


def decays(band: GradientTable) -> Floats:
    """An orthonormal basis (n, tiers) for the signal of isotropic tissue and fluid."""
    curves = np.exp(-np.outer(band.bvals, _DIFFUSIVITIES))
    curves /= np.linalg.norm(curves, axis=0) + 1e-300
    return np.linalg.svd(curves, full_matrices=False)[0][:, : len(tiers(band))]


def anisotropy(band: GradientTable) -> Floats:
    """Columns (n, 6) for what a tensor's shape adds to the log signal, about 1 at the mean b."""
    weights = np.where(band.is_b0, 0, band.bvals)
    return band.dyads() * (weights / max(weights.mean(), 1))[:, None]
