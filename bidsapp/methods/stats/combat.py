"""ComBat (Johnson et al., 2007), in a form that a permutation test stays valid after.

The usual form rescales the residuals of the whole model, and adds the tested effect back as it was
estimated. That overstates the evidence (Nygaard et al., 2016). Here the sites' offsets are
estimated with the whole model, but their scales without the tested term, so that the scales know
nothing of the labels. The site must then stay in the model, and be its blocks.
"""

import numpy as np

from bidsapp.core.arrays import Floats, Ints
from bidsapp.methods.stats.patterns import by_pattern

FEWEST_PER_SITE = 5  # to estimate a site's variance
_FEWEST_FOR_PRIOR = 3  # locations


def harmonise(data: Floats, tested: Floats, covariates: Floats, sites: Ints) -> None:
    """In place, for data (participants, locations). The columns given hold no site or intercept."""
    member = (np.unique(sites)[:, None] == sites).astype(np.float64)
    null, count = np.hstack([member.T, covariates]), len(member)
    offsets, squares, freedom, sizes = np.zeros((4, count, data.shape[1]))
    coefficients = np.zeros((null.shape[1], data.shape[1]))
    for present, at in by_pattern(data):
        if not present.any():
            continue
        own, values = member[:, present], data[np.ix_(present, at)].astype(np.float64)
        inverse = np.linalg.pinv(null[present], rcond=1e-9)
        coefficients[:, at] = inverse @ values
        squares[:, at] = own @ (values - null[present] @ coefficients[:, at]) ** 2
        freedom[:, at] = own @ (1 - np.einsum("ij,ji->i", null[present], inverse))[:, None]
        sizes[:, at] = own.sum(axis=1, keepdims=True)
        whole = np.hstack([null, tested])[present]
        offsets[:, at] = np.linalg.pinv(whole, rcond=1e-9)[:count] @ values

    with np.errstate(invalid="ignore", divide="ignore"):
        spread = np.sqrt(squares.sum(axis=0) / freedom.sum(axis=0))
        grand = (sizes * offsets).sum(axis=0) / sizes.sum(axis=0)
        sound = (spread > 1e-6 * np.abs(grand)) & (freedom.sum(axis=0) > 0.5)
    at = np.flatnonzero(sound)
    for site, rows in enumerate(member > 0):
        variance = _shrunk_variance(squares[site, at] / spread[at] ** 2, freedom[site, at])
        offset = _shrunk_mean(
            (offsets[site, at] - grand[at]) / spread[at], sizes[site, at] / variance
        )
        for row in np.flatnonzero(rows):
            kept = grand[at] + covariates[row] @ coefficients[count:, at]
            data[row, at] = kept + (data[row, at] - kept - offset * spread[at]) / np.sqrt(variance)


def _shrunk_mean(means: Floats, precisions: Floats) -> Floats:
    """The posterior under a normal prior that is fitted to all locations."""
    known = means[precisions > 0]
    if len(known) < _FEWEST_FOR_PRIOR:
        return means
    weight = precisions * known.var(ddof=1)
    return (weight * means + known.mean()) / (weight + 1)


def _shrunk_variance(squares: Floats, freedom: Floats) -> Floats:
    """The posterior under an inverse gamma prior that is fitted to all locations by moments."""
    known = (squares / np.maximum(freedom, 0.5))[freedom > 0.5]
    if len(known) < _FEWEST_FOR_PRIOR or not known.any():
        return (1 + squares) / (1 + freedom)
    shape = 2 + known.mean() ** 2 / max(known.var(ddof=1), 1e-9)
    return (known.mean() * (shape - 1) + squares / 2) / (freedom / 2 + shape - 1)
