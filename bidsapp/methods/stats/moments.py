"""Inner products of the data with a permuted design: one matrix product for a whole batch."""

from dataclasses import dataclass

import numpy as np

from bidsapp.core.arrays import Array, Floats, Ints
from bidsapp.methods.kernels import kernel
from bidsapp.methods.stats.coverage import Coverage


@dataclass(frozen=True, eq=False)
class Moments:
    """Of `values` (participants, locations), 0 where absent, with the columns of `basis`."""

    values: Floats
    basis: Floats
    cover: Coverage
    incomplete: Ints  # the testable locations that someone lacks
    absent_starts: Ints
    absent: Ints

    @classmethod
    def prepare(cls, values: Floats, basis: Floats, cover: Coverage) -> "Moments":
        incomplete = np.flatnonzero((cover.pattern > 0) & cover.testable[cover.pattern])
        lacking = ~cover.present & cover.testable[:, None]
        starts = np.concatenate([[0], np.cumsum(lacking.sum(axis=1))])
        people = np.broadcast_to(np.arange(len(basis), dtype=np.int32), lacking.shape)
        return cls(values, basis, cover, incomplete, starts, people[lacking])

    def under(self, orders: Ints, signs: Floats) -> Floats:
        """Moments (permutations, columns, locations)."""
        values, basis = self.values, self.basis
        rows = (basis[orders] * signs[:, :, None]).astype(np.float32).transpose(0, 2, 1)
        moments = (rows.reshape(-1, len(basis)) @ values).reshape(*rows.shape[:2], -1)
        if len(self.incomplete) and (orders != np.arange(len(basis))).any():
            gaps = (self.cover.pattern, self.cover.present, self.absent_starts, self.absent)
            _skip_absent(moments, self.incomplete, values, basis, orders, signs, *gaps)
        return moments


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
