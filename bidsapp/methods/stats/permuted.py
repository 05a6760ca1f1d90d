"""The statistic at every location, for a batch of relabellings, from one matrix product.

The result is a *height*: the z that has the same two-sided p. So F tests, and locations that some
participants lack, can share one maximum with the t tests. It also matters in a small study, where
one voxel whose variance is nearly 0 by chance would otherwise outweigh any broad effect.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bidsapp.arrays import Array, Floats, Ints
from bidsapp.methods.kernels import inlined, kernel
from bidsapp.methods.stats.coverage import Coverage
from bidsapp.methods.stats.linear import Residuals

# Heights are tabulated against |t| / (|t| + _TABLE_MIDDLE), which runs from 0 to 1.
_TABLE_SIZE, _TABLE_MIDDLE = 2048, 8.0
_LEAST_UNEXPLAINED = 1e-7  # of a unit sum of squares, in float32


@dataclass(frozen=True, eq=False)
class PermutedModel:
    residuals: Residuals
    cover: Coverage
    irregular: Ints  # the locations that need more than a plain t test of everyone
    absent_starts: Ints
    absent: Ints
    df: Ints  # by pattern
    table_of: Ints  # by pattern
    tables: Floats

    @classmethod
    def prepare(cls, residuals: Residuals, cover: Coverage) -> "PermutedModel":
        df = np.maximum(cover.counts - residuals.basis.shape[1], 1)
        distinct, table_of = np.unique(df, return_inverse=True)
        is_plain = (cover.pattern == 0) & (residuals.rank == 1)
        irregular = np.flatnonzero(~is_plain & cover.testable[cover.pattern])
        tables = _height_tables(residuals.rank, distinct)
        starts = np.concatenate([[0], np.cumsum((~cover.present).sum(axis=1))])
        absent = np.nonzero(~cover.present)[1].astype(np.int32)
        return cls(residuals, cover, irregular, starts, absent, df, table_of, tables)

    def heights(self, orders: Ints, signs: Floats) -> Floats:
        """Heights (relabellings, locations); 0 where untested."""
        values, basis = self.residuals.values, self.residuals.basis
        rows = (basis[orders] * signs[:, :, None]).astype(np.float32).transpose(0, 2, 1)
        moments = (rows.reshape(-1, len(basis)) @ values).reshape(*rows.shape[:2], -1)
        heights = np.empty((len(orders), values.shape[1]), np.float32)
        _plain(moments, np.float32(self.df[0]), self.tables, self.table_of[0], heights)
        if len(self.irregular):
            gaps = (self.cover.pattern, self.cover.present, self.absent_starts, self.absent)
            _skip_absent(moments, self.irregular, values, basis, orders, signs, *gaps)
            scales = (self.residuals.whitening, self.df, self.table_of, self.tables)
            _by_pattern(
                moments, self.irregular, self.cover.pattern, self.residuals.rank, *scales, heights
            )
        return heights


def _height_tables(rank: int, dfs: Ints) -> Floats:
    places = np.arange(_TABLE_SIZE + 1) / (_TABLE_SIZE + 1)
    p = special.fdtrc(rank, dfs[:, None], (_TABLE_MIDDLE * places / (1 - places)) ** 2)
    return np.abs(special.ndtri(np.maximum(p, 1e-300) / 2)).astype(np.float32)


@inlined
def _looked_up(tables: Array, table: int, root: float) -> float:
    """The height of |t| or √F."""
    place = min((_TABLE_SIZE + 1) * root / (root + _TABLE_MIDDLE), _TABLE_SIZE - 0.001)
    below = np.uint32(place)
    low, high = tables[table, below], tables[table, below + np.uint32(1)]
    return low + (place - below) * (high - low)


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
            out[v] = last[v] * np.sqrt(df / max(out[v], np.float32(_LEAST_UNEXPLAINED)))
        for v in range(len(out)):
            out[v] = np.copysign(_looked_up(tables, table, abs(out[v])), out[v])


@kernel
def _skip_absent(
    moments: Array,
    locations: Array,
    values: Array,
    basis: Array,
    orders: Array,
    signs: Array,
    pattern: Array,
    present: Array,
    starts: Array,
    absent: Array,
) -> None:
    """Whoever drew an absent participant's row takes the row that that one drew, and so on.

    This permutes those present uniformly, within their blocks, and changes as little as it can.
    """
    taker = np.empty(orders.shape[1], np.int32)
    for k in range(len(orders)):
        for i in range(len(taker)):
            taker[orders[k, i]] = i
        for v in locations:
            kind = pattern[v]
            for at in range(starts[kind], starts[kind + 1]):
                gone = absent[at]
                i = taker[gone]
                if present[kind, i]:
                    row = orders[k, gone]
                    while not present[kind, row]:
                        row = orders[k, row]
                    for column in range(basis.shape[1]):
                        change = basis[row, column] - basis[gone, column]
                        moments[k, column, v] += signs[k, i] * values[i, v] * change


@kernel
def _by_pattern(
    moments: Array,
    locations: Array,
    pattern: Array,
    rank: int,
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
            root = np.sqrt(tested / rank * df[kind] / max(unexplained, _LEAST_UNEXPLAINED))
            height = _looked_up(tables, table_of[kind], root)
            heights[k, v] = np.copysign(height, beta) if rank == 1 else height
