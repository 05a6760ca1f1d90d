"""Designs from a matrix and contrast weights that are given as numbers."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from bidsapp.core.arrays import Floats, Ints
from bidsapp.methods.stats.design import Contrast, Design
from bidsapp.methods.stats.patterns import by_pattern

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


@dataclass(frozen=True, eq=False)
class Parameters:
    """By location; `betas` are (locations, columns)."""

    betas: Floats
    effect: Floats
    effect_variance: Floats
    residual_variance: Floats


def parameters(data: Floats, matrix: Floats, weights: Floats, demean: bool) -> Parameters:
    """Least squares in the columns as they were given, for the weights of one t contrast."""
    columns = matrix.shape[1]
    if demean:
        matrix = np.column_stack([matrix - matrix.mean(axis=0), np.ones(len(matrix))])
    sizes = np.where(matrix.any(axis=0), np.linalg.norm(matrix, axis=0), 1)
    betas = np.zeros((data.shape[1], columns))
    spread, variance = np.zeros((2, data.shape[1]))
    for present, at in by_pattern(data):
        x, y = matrix[present], data[present][:, at].astype(np.float64)
        inverse = np.linalg.pinv(x / sizes, rcond=_DEPENDENT) / sizes[:, None]
        fitted, df = inverse @ y, len(x) - round(np.trace(inverse @ x))
        betas[at], spread[at] = fitted[:columns].T, ((weights @ inverse[:columns]) ** 2).sum()
        variance[at] = ((y - x @ fitted) ** 2).sum(axis=0) / max(df, 1)
    return Parameters(betas, betas @ weights, spread * variance, variance)


def holds_mean(matrix: Floats) -> bool:
    return _holds(matrix, np.ones((len(matrix), 1)))


def _holds(columns: Floats, vectors: Floats) -> bool:
    rest = vectors - columns @ np.linalg.lstsq(columns, vectors, rcond=_DEPENDENT)[0]
    return bool((np.linalg.norm(rest, axis=0) <= 1e-3 * np.linalg.norm(vectors, axis=0)).all())


def _independent(columns: Floats) -> Ints:
    unit = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    upper, order = scipy.linalg.qr(unit, mode="r", pivoting=True)
    return np.sort(order[: int((np.abs(np.diag(upper)) > _DEPENDENT).sum())])
