"""Effects that have no unit: Cohen's d and the partial correlation, with their intervals."""

import numpy as np
import scipy

from bidsapp.core.arrays import Floats, Ints
from bidsapp.methods.stats.design import Contrast
from bidsapp.methods.stats.linear import CONFIDENCE, Estimates

At = int | Ints | slice
_TAIL = (1 - CONFIDENCE) / 2


def cohen_d(estimates: Estimates, contrast: Contrast, at: At = slice(None)) -> Floats:
    """A difference of means over the residual SD. NaN for a slope and for an F test."""
    return estimates.effect[at] / (contrast.differences or np.nan) / estimates.residual_sd[at]


def cohen_d_interval(estimates: Estimates, contrast: Contrast, at: At) -> tuple[Floats, Floats]:
    """From the noncentral t distributions that have the observed t in their tails."""
    error, df = estimates.standard_error[at], estimates.df[at]
    t = estimates.effect[at] / error
    scale = error / (contrast.differences or np.nan) / estimates.residual_sd[at]
    return scale * _noncentrality(t, df, 1 - _TAIL), scale * _noncentrality(t, df, _TAIL)


def partial_r_interval(estimates: Estimates, at: At) -> tuple[Floats, Floats]:
    """By Fisher's z, whose variance is 1 / (df − 1). With visits, from the effect's interval."""
    if estimates.unexplained is not None:
        low, high = (
            own / np.hypot(own, estimates.unexplained[at]) for own in estimates.interval(at)
        )
        return low, high
    r = estimates.partial_r[at]
    with np.errstate(divide="ignore", invalid="ignore"):
        half = -scipy.special.ndtri(_TAIL) / np.sqrt(estimates.df[at] - 1)
        return np.tanh(np.arctanh(r) - half), np.tanh(np.arctanh(r) + half)


def _noncentrality(t: Floats, df: Floats, below: float) -> Floats:
    """That at which this share of the distribution lies below t."""
    return scipy.special.nctdtrinc(df, below, t)
