"""The height of t or F at every location, for a batch of permutations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bidsapp.core.arrays import Array, Floats, Ints
from bidsapp.methods.kernels import kernel
from bidsapp.methods.stats.coverage import Coverage
from bidsapp.methods.stats.heights import (
    Scale,
    at_place,
    looked_up,
    place_of,
    tabulate,
    two_sided_z,
)
from bidsapp.methods.stats.linear import Residuals
from bidsapp.methods.stats.moments import Moments, among

LEAST_UNEXPLAINED = 1e-7  # of a unit sum of squares, in float32
_BLOCK = 4096  # locations, whose moments stay in the processor's cache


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
        moments, fit, whitening = self.moments, self.residuals, self.residuals.whitening
        if (signs == 1).all() and self._without_mean:
            moments, whitening = self._without_mean
        shape = len(orders), fit.values.shape[1]
        heights = np.empty(shape, np.float32) if fit.signed else np.zeros(shape, np.float32)
        scales = (whitening, self.df, self.table_of, self.tables)
        for first, block in moments.in_blocks(orders, signs, _BLOCK):
            if fit.signed:
                _plain(block, first, np.float32(self.df[0]), self.tables[self.table_of[0]], heights)
            if len(irregular := among(self.irregular, first, _BLOCK)):
                where = (first, irregular, moments.cover.pattern)
                _by_pattern(block, *where, fit.rank, fit.signed, *scales, heights)
        return heights

    @cached_property
    def _without_mean(self) -> tuple[Moments, Floats] | None:
        """With the whitening. Residuals sum to 0 in any order, so an intercept needs no product."""
        basis, whitening = self.residuals.basis, self.residuals.whitening
        if basis.shape[1] == self.residuals.rank or np.ptp(basis[:, 0]) > 1e-12:
            return None
        return replace(self.moments, basis=basis[:, 1:].copy()), whitening[:, 1:, 1:].copy()


@kernel
def _plain(moments: Array, first: int, df: np.float32, table: Array, heights: Array) -> None:
    for k in range(len(moments)):
        out = heights[k, first : first + moments.shape[2]]
        for v in range(len(out)):
            out[v] = 1
        for column in range(moments.shape[1]):
            row = moments[k, column]
            for v in range(len(out)):
                out[v] -= row[v] * row[v]
        last = moments[k, moments.shape[1] - 1]
        for v in range(len(out)):
            error = np.sqrt(max(out[v], np.float32(LEAST_UNEXPLAINED)) * (np.float32(1) / df))
            out[v] = place_of(abs(last[v]), error)
        for v in range(len(out)):
            out[v] = at_place(table, out[v])
        for v in range(len(out)):
            out[v] = np.copysign(out[v], last[v])


@kernel
def _by_pattern(
    moments: Array,
    first: int,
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
                    beta += moments[k, i, v - first] * whitening[kind, i, j]
                unexplained -= beta * beta
                if j >= columns - rank:
                    tested += beta * beta
            root = np.sqrt(tested / rank * df[kind] / max(unexplained, LEAST_UNEXPLAINED))
            height = looked_up(tables, table_of[kind], root)
            heights[k, v] = np.copysign(height, beta) if signed else height
