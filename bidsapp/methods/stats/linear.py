"""Least squares for one contrast at every location, each among the participants who have it."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.methods.stats.coverage import Coverage
from bidsapp.methods.stats.design import Contrast, Design
from bidsapp.system import threads

CONFIDENCE = 0.95
_CHUNK = 2048
_CONSTANT = 1e-13  # residual squares below this share of the squares are float32 rounding
_SMALLEST_P = float(np.finfo(np.float32).tiny)


@dataclass(frozen=True, eq=False)
class Estimates:
    """By location. Where it was not tested, p is 1 and the other floats are NaN.

    `statistic` is t, F or z. The effect of an F test is its partial η², and has no standard error.
    Whatever the statistic, `residual_sd` and `partial_r` are those of plain least squares. Where
    rows are not independent, `unexplained` is the u of partial r = effect / √(effect² + u²).
    """

    tested: Bools
    n: Ints
    df: Floats
    effect: Floats
    standard_error: Floats
    statistic: Floats
    p: Floats
    residual_sd: Floats
    partial_r: Floats
    unexplained: Floats | None = None

    def interval(self, at: int | Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        dfs, which = np.unique(self.df[at], return_inverse=True)
        half = self.standard_error[at] * scipy.special.stdtrit(dfs, (1 + CONFIDENCE) / 2)[which]
        return self.effect[at] - half, self.effect[at] + half


@dataclass(frozen=True, eq=False)
class Residuals:
    """What Freedman and Lane (1983) permute: the data less its nuisance, at unit length.

    `values` (participants, locations) is 0 where absent or untested. The columns of
    basis · whitening[k] are orthonormal over the participants of pattern k.
    """

    values: Floats
    basis: Floats
    whitening: Floats
    rank: int
    signed: bool


def two_sided_p(t: Floats, df: Floats | float) -> Floats:
    return 2 * scipy.special.stdtr(df, -np.abs(t))


def eta_squared_interval(eta_squared: float, rank: int, df: float) -> tuple[float, float]:
    """From the noncentral F distributions that have the observed F in their tails."""
    f, tail = eta_squared / (1 - eta_squared) * df / rank, (1 - CONFIDENCE) / 2

    def end(below: float) -> float:
        def excess(share: float) -> float:
            shift = share / (1 - share) * (df + rank + 1)
            return float(np.nan_to_num(scipy.special.ncfdtr(rank, df, shift, f))) - below

        return float(scipy.optimize.brentq(excess, 0, 1 - 1e-9)) if excess(0) > 0 else 0.0

    return end(1 - tail), end(tail)


def on_one_side(estimates: Estimates, side: int) -> Estimates:
    """With the p that t is as far to that side, 1 or −1."""
    p = scipy.special.stdtr(estimates.df, -side * estimates.statistic)
    return replace(estimates, p=stored_p(p, estimates.tested))


def stored_p(p: Floats, tested: Bools) -> Floats:
    """Never 0, even as float32, and 1 where nothing was tested."""
    return np.where(tested, np.maximum(p, _SMALLEST_P), 1.0)


def fit(
    data: Floats, design: Design, contrast: Contrast, cover: Coverage, *, in_place: bool = False
) -> tuple[Estimates, Residuals]:
    """`in_place` writes the residuals over the data."""
    basis, scale = design.basis(contrast)
    rank, columns = len(contrast.weights), basis.shape[1]
    grams = np.where(cover.testable[:, None, None], cover.grams(basis), np.eye(columns))
    whitening = np.triu(np.linalg.inv(np.linalg.cholesky(grams)).transpose(0, 2, 1))

    locations = data.shape[1]
    values = data if in_place else np.empty(data.shape, np.float32)
    tested = np.empty(locations, bool)
    coefficients, squares = np.empty((locations, rank)), np.empty(locations)

    def work(part: slice) -> None:
        present = np.isfinite(data[:, part])
        y = np.where(present, data[:, part], 0).astype(np.float64)
        patterns = cover.pattern[part]
        white = whitening[patterns if patterns.any() else [0]]
        beta = ((y.T @ basis)[:, None] @ white)[:, 0]

        def fitted(terms: slice) -> Floats:
            return present * (basis @ (white[:, :, terms] @ beta[:, terms, None])[:, :, 0].T)

        rest = y - fitted(slice(0, columns - rank))
        coefficients[part] = beta[:, -rank:]
        squares[part] = ((rest - fitted(slice(-rank, None))) ** 2).sum(axis=0)
        varies = squares[part] > _CONSTANT * (y**2).sum(axis=0)
        tested[part] = varies & cover.testable[cover.pattern[part]]
        values[:, part] = rest / np.where(tested[part], np.linalg.norm(rest, axis=0), np.inf)

    threads.in_chunks(work, locations, int(np.clip(2**24 // columns**2, 16, _CHUNK)))
    n = cover.counts[cover.pattern]
    df = np.maximum(n - columns, 0.0)
    squares[~tested] = np.nan
    variance = squares / np.maximum(df, 1)
    if contrast.is_f:
        explained = (coefficients**2).sum(axis=1)
        statistic = explained / rank / variance
        effect, error = explained / (explained + squares), np.full(locations, np.nan)
        p, r = scipy.special.fdtrc(rank, df, statistic), error
    else:
        statistic = coefficients[:, 0] / np.sqrt(variance)
        error = scale * whitening[cover.pattern, -1, -1] * np.sqrt(variance)
        effect, p = statistic * error, two_sided_p(statistic, df)
        r = statistic / np.sqrt(statistic**2 + df)
    p, sd = stored_p(p, tested), np.sqrt(variance)
    estimates = Estimates(tested, n, df, effect, error, statistic, p, sd, r)
    return estimates, Residuals(values, basis, whitening, rank, not contrast.is_f)
