"""Measures of a tensor's size and shape, from eigenvalues (..., 3) in falling order.

The eigenvalues must not be negative. Every ratio is 0 where all three are 0.
"""

from collections.abc import Callable

import numpy as np

from bidsapp.core.arrays import Floats

THOMSEN_P = 1.6075  # the exponent that best approximates an ellipsoid's area


def ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(np.shape(above)), where=below > 0)


def _trace(evals: Floats) -> Floats:
    return evals[..., 0] + evals[..., 1] + evals[..., 2]


def mean_diffusivity(evals: Floats) -> Floats:
    return _trace(evals) / 3


def axial_diffusivity(evals: Floats) -> Floats:
    return evals[..., 0]


def radial_diffusivity(evals: Floats) -> Floats:
    return (evals[..., 1] + evals[..., 2]) / 2


def fractional_anisotropy(evals: Floats) -> Floats:
    deviations = evals - mean_diffusivity(evals)[..., None]
    return np.sqrt(np.minimum(1.5 * ratio(_trace(deviations**2), _trace(evals**2)), 1))


def ellipsoidal_area_ratio(evals: Floats) -> Floats:
    """1 − the ellipsoid's area over that of the sphere around it (Xu et al., 2009)."""
    second = ratio(evals[..., 1], evals[..., 0]) ** THOMSEN_P
    third = ratio(evals[..., 2], evals[..., 0]) ** THOMSEN_P
    area = ((second + second * third + third) / 3) ** (1 / THOMSEN_P)
    return np.where(evals[..., 0] > 0, 1 - area, 0)


def linearity(evals: Floats) -> Floats:
    """Westin's CL, over the trace."""
    return ratio(evals[..., 0] - evals[..., 1], _trace(evals))


def planarity(evals: Floats) -> Floats:
    """Westin's CP, over the trace."""
    return ratio(2 * (evals[..., 1] - evals[..., 2]), _trace(evals))


def sphericity(evals: Floats) -> Floats:
    """Westin's CS, over the trace, so that CL + CP + CS = 1."""
    return ratio(3 * evals[..., 2], _trace(evals))


def mode(evals: Floats) -> Floats:
    """From −1 for a disc to 1 for a rod (Ennis and Kindlmann, 2006)."""
    deviations = evals - mean_diffusivity(evals)[..., None]
    determinant = deviations[..., 0] * deviations[..., 1] * deviations[..., 2]
    return np.clip(3 * np.sqrt(6) * ratio(determinant, _trace(deviations**2) ** 1.5), -1, 1)


MEASURES: dict[str, Callable[[Floats], Floats]] = {
    "fa": fractional_anisotropy,
    "md": mean_diffusivity,
    "ad": axial_diffusivity,
    "rd": radial_diffusivity,
    "ear": ellipsoidal_area_ratio,
    "cl": linearity,
    "cp": planarity,
    "cs": sphericity,
    "mo": mode,
}
