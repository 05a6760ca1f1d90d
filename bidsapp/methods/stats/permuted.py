"""The height of t or F at every location, for a batch of permutations."""

from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Array, Floats, Ints
from bidsapp.methods.kernels import kernel
from bidsapp.methods.stats.coverage import Coverage
from bidsapp.methods.stats.heights import Scale, looked_up, tabulate, two_sided_z
from bidsapp.methods.stats.linear import Residuals
from bidsapp.methods.stats.moments import Moments

LEAST_UNEXPLAINED = 1e-7  # of a unit sum of squares, in float32


@dataclass(frozen=True, eq=False)
class PermutedModel:
    residuals: Residuals
    moments: Moments
    irregular: Ints  # the locations that need more than a plain t test of everyone
    df: Ints  # by pattern
    table_of: Ints  # by pattern
    tables: Floats

    @classmethod
    def prepare(
        cls, residuals: Residuals, cover: Coverage, scale: Scale = two_sided_z
    ) -> "PermutedModel":
        df = np.maximum(cover.counts - residuals.basis.shape[1], 1)
        distinct, table_of = np.unique(df, return_inverse=True)
        moments = Moments.prepare(residuals.values, residuals.basis, cover)
        testable = np.flatnonzero(cover.testable[cover.pattern])
        irregular = moments.incomplete if residuals.signed else testable
        tables = tabulate(scale, residuals.rank, distinct)
        return cls(residuals, moments, irregular, df, table_of, tables)

    @property
    def width(self) -> int:
        return self.residuals.basis.shape[1]

    def heights(self, orders: Ints, signs: Floats) -> Floats:
        """Heights (permutations, locations); that of a statistic of 0 where untested."""
        moments, fit = self.moments.under(orders, signs), self.residuals
        heights = np.zeros((len(orders), moments.shape[2]), np.float32)
        if fit.signed:
            _plain(moments, np.float32(self.df[0]), self.tables, self.table_of[0], heights)
        if len(self.irregular):
            where = (self.irregular, self.moments.cover.pattern)
            scales = (fit.whitening, self.df, self.table_of, self.tables)
            _by_pattern(moments, *where, fit.rank, fit.signed, *scales, heights)
        return heights


@kernel
def _plain(moments: Array, df: np.float32, tables: Array, table: int, heights: Array) -> None:
    for k in range(len(moments)):
        out = heights[k]
        for v in range(len(out)):
            out[v] = 1
        for column in range(moments.shape[1]):
            row = moments[k, column]
            for v in range(len(out)):
                out[v] -= row[v] * row[v]
        last = moments[k, moments.shape[1] - 1]
        for v in range(len(out)):
            out[v] = last[v] * np.sqrt(df / max(out[v], np.float32(LEAST_UNEXPLAINED)))
        for v in range(len(out)):
            out[v] = np.copysign(looked_up(tables, table, abs(out[v])), out[v])


@kernel
def _by_pattern(
    moments: Array,
    locations: Array,
    pattern: Array,
    rank: int,
    signed: bool,
    whitening: Array,
    df: Array,
    table_of: Array,
    tables: Array,
    heights: Array,
) -> None:
    columns = moments.shape[1]
    for k in range(len(moments)):
        for v in locations:
            kind = pattern[v]
            unexplained, tested, beta = 1.0, 0.0, 0.0
            for j in range(columns):
                beta = 0.0
                for i in range(j + 1):
                    beta += moments[k, i, v] * whitening[kind, i, j]
                unexplained -= beta * beta
                if j >= columns - rank:
                    tested += beta * beta
            root = np.sqrt(tested / rank * df[kind] / max(unexplained, LEAST_UNEXPLAINED))
            height = looked_up(tables, table_of[kind], root)
            heights[k, v] = np.copysign(height, beta) if signed else height
