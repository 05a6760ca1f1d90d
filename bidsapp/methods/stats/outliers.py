"""Values that lie far from what the model expects of them."""

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.methods.stats.patterns import by_pattern

FAR = 5.0  # robust SDs
_FEWEST_DF = 10  # with fewer, the spread is too often tiny by chance
_SD_PER_MAD = 1.4826


def robust_z(data: Floats, model: Floats) -> Floats:
    """Residuals (participants, places) from their median, in SDs as their median size gives them.

    NaN where a value is absent, or too few have one.
    """
    z = np.full(data.shape, np.nan)
    for present, at in by_pattern(data):
        if present.sum() - model.shape[1] >= _FEWEST_DF:
            values, own = data[np.ix_(present, at)].astype(np.float64), model[present]
            fitted = own @ np.linalg.lstsq(own, values)[0]
            # Refitted without the far values, for one of those would drag its whole group along.
            tamed = fitted + (values - fitted).clip(
                *np.multiply.outer([-2, 2], _spread(values - fitted))
            )
            rest = values - own @ np.linalg.lstsq(own, tamed)[0]
            spread = _spread(rest)
            is_real = spread > 1e-6 * np.abs(values).max(axis=0)
            z[np.ix_(present, at)] = (rest - np.median(rest, axis=0)) / np.where(
                is_real, spread, np.nan
            )
    return z


def _spread(rest: Floats) -> Floats:
    return _SD_PER_MAD * np.median(np.abs(rest - np.median(rest, axis=0)), axis=0)
