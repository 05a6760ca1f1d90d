"""t and F tests that allow each group its own variance (Welch, 1947 and 1951; Johansen, 1980).

The effect is that of least squares. Its covariance is the sum, over the groups, of each group's
residual variance times its weight in the effect. The groups' shares of that sum give the degrees
of freedom. With no covariates, this is Welch's t test or Welch's analysis of variance.

Its permutations flip signs. Permuted, it found something in over a third of null studies in which
6 people had three times the SD of 16 others.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Floats, Ints
from bidsapp.methods.kernels import kernel
from bidsapp.methods.stats import linear
from bidsapp.methods.stats.coverage import Coverage
from bidsapp.methods.stats.design import Contrast, Design
from bidsapp.methods.stats.heights import looked_up, tabulate, two_sided_z
from bidsapp.methods.stats.moments import Moments
from bidsapp.methods.stats.permuted import LEAST_UNEXPLAINED

_TABLES, _LEAST_DF = 64, 0.5  # heights are tabulated at even steps of log df


@dataclass(frozen=True, eq=False)
class WelchModel:
    residuals: linear.Residuals
    moments: Moments  # of each group's part of the basis
    squares: Floats  # (groups, locations), which no flip of signs changes
    tested: Ints
    grams: Floats  # (patterns, groups, columns, columns), whitened
    group_dfs: Floats
    log_df_step: float
    tables: Floats

    @property
    def width(self) -> int:
        return self.moments.basis.shape[1]

    def statistics(self, orders: Ints, signs: Floats) -> Floats:
        """(3, permutations, locations): t or √F, its df, and its variance over the pooled one."""
        moments, fit = self.moments.under(orders, signs), self.residuals
        found = np.zeros((3, len(orders), moments.shape[2]), np.float32)
        by_pattern = (self.moments.cover.pattern, fit.whitening, self.grams, self.group_dfs)
        sizes = tuple((0,) * size for size in (*self.grams.shape[1:3], fit.rank))
        _statistics(moments, self.squares, self.tested, *by_pattern, sizes, found)
        return found

    def heights(self, orders: Ints, signs: Floats) -> Floats:
        roots, dfs, _ = self.statistics(orders, signs)
        places = np.log(np.maximum(dfs, _LEAST_DF) / _LEAST_DF) / np.float32(self.log_df_step)
        _to_heights(roots.reshape(-1), places.reshape(-1), self.tables)
        return roots


def fit(
    data: Floats, design: Design, contrast: Contrast, cover: Coverage
) -> tuple[linear.Estimates, WelchModel]:
    pooled, residuals = linear.fit(data, design, contrast, cover)
    parts = [residuals.basis * own[:, None] for own in design.membership]
    white = residuals.whitening
    log_df_step = float(np.log(design.df / _LEAST_DF)) / (_TABLES - 1)
    dfs = _LEAST_DF * np.exp(log_df_step * np.arange(_TABLES))
    model = WelchModel(
        residuals,
        Moments.prepare(residuals.values, np.hstack(parts), cover),
        np.einsum("gi,iv,iv->gv", design.membership, residuals.values, residuals.values),
        np.flatnonzero(pooled.tested),
        np.stack([white.transpose(0, 2, 1) @ cover.grams(part) @ white for part in parts], axis=1),
        cover.group_dfs(design),
        log_df_step,
        tabulate(two_sided_z, residuals.rank, dfs),
    )
    size = len(data)
    observed = model.statistics(np.arange(size, dtype=np.int32)[None], np.ones((1, size), "f4"))
    root, df, inflation = np.where(pooled.tested, observed[:, 0].astype(np.float64), np.nan)
    estimates = replace(
        pooled,
        df=df,
        standard_error=pooled.standard_error * np.sqrt(inflation),
        statistic=root**2 if contrast.is_f else root,
        p=linear.stored_p(scipy.special.fdtrc(residuals.rank, df, root**2), pooled.tested),
    )
    return estimates, model


@kernel
def _statistics(
    moments: Array,
    squares: Array,
    locations: Array,
    pattern: Array,
    whitening: Array,
    grams: Array,
    group_dfs: Array,
    sizes: tuple[tuple[int, ...], ...],
    found: Array,
) -> None:
    """The sizes come as the lengths of tuples, which lets the compiler unroll the short loops."""
    groups, columns, rank = len(sizes[0]), len(sizes[1]), len(sizes[2])
    first = columns - rank
    parts, beta, variances = np.empty((groups, columns)), np.empty(columns), np.empty(groups)
    inverse, share = np.empty((rank, rank)), np.empty((rank, rank))
    for k in range(len(moments)):
        for v in locations:
            kind = pattern[v]
            for j in range(columns):
                beta[j] = 0.0
                for g in range(groups):
                    part = 0.0
                    for i in range(j + 1):
                        part += moments[k, g * columns + i, v] * whitening[kind, i, j]
                    parts[g, j] = part
                    beta[j] += part
            unexplained = pooled_df = 0.0
            for g in range(groups):
                rest = 1.0 * squares[g, v]
                for j in range(columns):
                    rest -= 2 * beta[j] * parts[g, j]
                    for i in range(columns):
                        rest += beta[i] * beta[j] * grams[kind, g, i, j]
                rest = max(rest, LEAST_UNEXPLAINED)
                variances[g] = rest / group_dfs[kind, g]
                unexplained, pooled_df = unexplained + rest, pooled_df + group_dfs[kind, g]

            for i in range(rank):
                for j in range(rank):
                    inverse[i, j] = 0.0
                    for g in range(groups):
                        inverse[i, j] += variances[g] * grams[kind, g, first + i, first + j]
            found[2, k, v] = inverse[0, 0] * pooled_df / unexplained
            for pivot in range(rank):  # Gauss–Jordan, in place
                factor, inverse[pivot, pivot] = 1 / inverse[pivot, pivot], 1.0
                for j in range(rank):
                    inverse[pivot, j] *= factor
                for i in range(rank):
                    if i != pivot:
                        factor, inverse[i, pivot] = inverse[i, pivot], 0.0
                        for j in range(rank):
                            inverse[i, j] -= factor * inverse[pivot, j]

            wald = spread = 0.0
            for i in range(rank):
                for j in range(rank):
                    wald += beta[first + i] * inverse[i, j] * beta[first + j]
            for g in range(groups):
                trace = trace_of_square = 0.0
                for i in range(rank):
                    for j in range(rank):
                        share[i, j] = 0.0
                        for m in range(rank):
                            share[i, j] += inverse[i, m] * grams[kind, g, first + m, first + j]
                for i in range(rank):
                    trace += share[i, i]
                    for j in range(rank):
                        trace_of_square += share[i, j] * share[j, i]
                spread += variances[g] ** 2 * (trace**2 + trace_of_square) / 2 / group_dfs[kind, g]
            root = np.sqrt(max(wald, 0.0) / (rank + 2 * spread * (rank - 1) / (rank + 2)))
            found[0, k, v] = np.copysign(root, beta[first]) if rank == 1 else root
            found[1, k, v] = rank * (rank + 2) / (3 * spread)


@kernel
def _to_heights(roots: Array, places: Array, tables: Array) -> None:
    for at in range(len(roots)):
        below = min(int(places[at]), _TABLES - 2)
        low = looked_up(tables, below, abs(roots[at]))
        high = looked_up(tables, below + 1, abs(roots[at]))
        roots[at] = np.copysign(low + (places[at] - below) * (high - low), roots[at])
