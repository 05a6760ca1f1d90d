"""Find each voxel's outlying samples, much as RESTORE does (Chang et al., 2005).

The tensor is fitted with Geman–McClure weights, which an outlier cannot pull. What then lies
beyond three standard deviations of the noise is an outlier. A b0 never is.
"""

import numpy as np

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.methods.dwi import tensor

_LIMIT = 3.0
_WIDTHS = (12.0, 8.0, 5.0, 3.0, 3.0)  # of the weights, in standard deviations, fit by fit
_NOISE_VOXELS, _CHUNK = 5000, 50_000


def spare_samples(gradients: GradientTable) -> int:
    """How many samples a voxel may lose: half of those beyond the six that a tensor needs."""
    return (int((~gradients.is_b0).sum()) - 6) // 2


def outliers(signal: Floats, gradients: GradientTable) -> Bools:
    """Among signal (n, volumes). A voxel with too many to tell them from the rest has none."""
    some = signal[:: max(len(signal) // _NOISE_VOXELS, 1)]
    found = np.zeros(some.shape, bool)
    for _ in range(3):  # outliers inflate the first estimate of the noise
        fitted = tensor.fit(np.where(found, np.nan, some), gradients)
        count = (~found).sum(axis=1)
        noise = float(np.median(fitted.residual * fitted.s0 * np.sqrt(count / (count - 7))))
        noise = max(noise, 1e-4 * float(np.median(fitted.s0)), 1e-30)
        found = _beyond(some, gradients, noise)
    parts = (signal[at : at + _CHUNK] for at in range(0, len(signal), _CHUNK))
    return np.concatenate([_beyond(part, gradients, noise) for part in parts])


def _beyond(signal: Floats, gradients: GradientTable, noise: float) -> Bools:
    def scores(trust: Floats | None) -> Floats:
        fitted = tensor.fit(signal, gradients, trust=trust)
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = signal - tensor.predict(fitted.tensors, fitted.s0, gradients).T
        return np.nan_to_num(residuals / noise).clip(-1e4, 1e4) * ~gradients.is_b0

    score = scores(None)
    for width in _WIDTHS:
        score = scores(1 / (1 + (score / width) ** 2) ** 2)
    found = np.abs(score) > _LIMIT
    found[found.sum(axis=1) > spare_samples(gradients)] = False
    found[tensor.fit(np.where(found, np.nan, signal), gradients).s0 == 0] = False
    return found
