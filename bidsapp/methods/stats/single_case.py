"""One person against controls, with covariates (Crawford and others, 2011).

The family-wise threshold comes from the controls, each tested in turn against the rest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp import threads
from bidsapp.arrays import Bools, Floats
from bidsapp.methods.stats.heights import two_sided_z
from bidsapp.methods.stats.neighbourhood import Neighbourhood
from bidsapp.methods.stats.patterns import by_pattern
from bidsapp.methods.stats.scoring import Scorer

LEAST_SHARE = 0.75  # of the controls, for a location to be tested
LEAST_DF = 5


@dataclass(frozen=True, eq=False)
class Deviations:
    """By participant and location; NaN where not tested. `df` is by location, for a patient."""

    t: Floats
    effect: Floats
    df: Floats
    is_control: Bools

    def heights(self, row: int) -> Floats:
        """The z with the same p, as a left-out control has one degree of freedom less."""
        t, df = np.nan_to_num(self.t[row]), np.maximum(self.df - self.is_control[row], 1)
        roots, z = (
            np.append(np.linspace(0, 10, 401), np.geomspace(10.1, 1e3, 200)),
            np.zeros(len(t)),
        )
        for own in np.unique(df):
            at = df == own
            z[at] = np.interp(np.abs(t[at]), roots, two_sided_z(1, own, roots))
        return (np.sign(t) * z).astype(np.float32)


def controls_needed(alpha: float) -> int:
    """With n controls, the smallest attainable p is 1 / (n + 1)."""
    return math.ceil(1 / alpha - 1 - 1e-9)


def estimable(covariates: Floats, is_control: Bools) -> Bools:
    """Whom the controls say anything about. They do not, for one from a site without controls."""
    known = covariates[is_control]
    rest = covariates - covariates @ np.linalg.pinv(known, rcond=1e-9) @ known
    return np.linalg.norm(rest, axis=1) < 1e-6 * np.linalg.norm(covariates, axis=1)


def deviations(data: Floats, covariates: Floats, is_control: Bools) -> Deviations:
    """Everyone against the controls' fit, and each control against the fit of the others."""
    t, effect = np.full((2, *data.shape), np.nan, np.float32)
    df, controls = np.zeros(data.shape[1]), np.flatnonzero(is_control)
    for present, at in by_pattern(data[controls]):
        used = np.isin(np.arange(len(data)), controls[present])
        if present.mean() < LEAST_SHARE:
            continue
        inverse = np.linalg.pinv(covariates[used], rcond=1e-9)
        if (freedom := used.sum() - round(np.trace(inverse @ covariates[used]))) < LEAST_DF:
            continue
        values = data[:, at].astype(np.float64)
        residuals = values - covariates @ (inverse @ values[used])
        leverage = ((covariates @ inverse) ** 2).sum(axis=1, keepdims=True)
        squares = (residuals[used] ** 2).sum(axis=0)
        squares[squares <= 1e-12 * (values[used] ** 2).sum(axis=0)] = np.nan
        variance = (1 + leverage) * squares / freedom
        kept = np.where(leverage[used] < 1 - 1e-6, 1 - leverage[used], np.nan)
        variance[used] = (kept * squares - residuals[used] ** 2).clip(1e-300) / (freedom - 1)
        residuals[~estimable(covariates, used)] = np.nan
        t[:, at] = (residuals / np.sqrt(variance)).clip(-1e6, 1e6)
        effect[:, at], df[at] = residuals, freedom
    return Deviations(t, effect, df, is_control)


@dataclass(frozen=True, eq=False)
class Family:
    """One kind of location and one metric, with scores on a scale that all families share."""

    found: Deviations
    neighbourhood: Neighbourhood
    typical: float
    maxima: Floats  # of the controls; 0 for one who cannot be left out

    @classmethod
    def of(cls, found: Deviations, neighbourhood: Neighbourhood) -> "Family":
        raw = cls(found, neighbourhood, 1.0, np.zeros(0))
        rows = np.flatnonzero(found.is_control).tolist()
        maxima = np.array(threads.each(lambda row: raw.scores(row).max(), rows))
        typical = float(np.median(maxima)) or np.inf
        return cls(found, neighbourhood, typical, maxima / typical)

    def scores(self, row: int) -> Floats:
        """TFCE grows with the cube of the height, so its cube root is like a z."""
        touching = len(self.neighbourhood.neighbours) > 0
        scores = Scorer("tfce" if touching else "voxel", self.neighbourhood).scores(
            self.found.heights(row)
        )
        return (np.cbrt(scores) if touching else scores) / self.typical


def null_maxima(families: Sequence[Family]) -> Floats:
    """Each control's largest score anywhere, so that one threshold holds for all families."""
    maxima = np.max([family.maxima for family in families], axis=0)
    return np.sort(maxima[maxima > 0])


def p_values(maxima: Floats, scores: Floats) -> Floats:
    return (1 + len(maxima) - np.searchsorted(maxima, scores)) / (len(maxima) + 1)
