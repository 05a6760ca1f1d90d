"""Designs from a matrix and contrast weights that are given as numbers."""

from dataclasses import replace

import numpy as np
import scipy

from bidsapp.arrays import Floats, Ints
from bidsapp.methods.stats.design import Contrast, Design

_DEPENDENT = 1e-5  # design files hold about six digits


def explicit_design(
    matrix: Floats, contrast: Contrast, demean: bool, blocks: Ints | None
) -> Design | None:
    """The same test in a design of full rank; None if the matrix cannot estimate it.

    To `demean` the data and the matrix is to add an intercept. Signs are flipped where the
    contrast bears on the overall mean, which no permutation could change.
    """
    weights = contrast.weights
    if demean:
        matrix = (matrix - matrix.mean(axis=0)) * (np.ptp(matrix, axis=0) > 0)
        matrix = np.hstack([matrix, np.ones((len(matrix), 1))])
        weights = np.pad(weights, ((0, 0), (0, 1)))
    sizes = np.where(matrix.any(axis=0), np.linalg.norm(matrix, axis=0), 1)
    matrix, weights = matrix / sizes, weights / sizes
    if not weights.any() or not _holds(matrix.T, weights.T):
        return None
    kept = _independent(matrix)
    weights = weights[_independent(weights.T)][:, kept]
    weights = weights / np.linalg.norm(weights, axis=1, keepdims=True)
    reduced = Contrast(contrast.name, weights, unsigned=contrast.unsigned)
    design = Design(matrix[:, kept], tuple(map(str, kept)), (reduced,), blocks=blocks)
    flips = holds_mean(design.matrix) and not holds_mean(design.nuisance(reduced))
    return replace(design, flip_signs=flips)


def holds_mean(matrix: Floats) -> bool:
    return _holds(matrix, np.ones((len(matrix), 1)))


def _holds(columns: Floats, vectors: Floats) -> bool:
    rest = vectors - columns @ np.linalg.lstsq(columns, vectors, rcond=_DEPENDENT)[0]
    return bool((np.linalg.norm(rest, axis=0) <= 1e-3 * np.linalg.norm(vectors, axis=0)).all())


def _independent(columns: Floats) -> Ints:
    unit = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    upper, order = scipy.linalg.qr(unit, mode="r", pivoting=True)
    return np.sort(order[: int((np.abs(np.diag(upper)) > _DEPENDENT).sum())])
