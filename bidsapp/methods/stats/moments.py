"""Inner products of the data with a permuted design: one matrix product for a whole batch."""

from collections.abc import Iterator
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
        return next(self.in_blocks(orders, signs, self.values.shape[1]))[1]

    def in_blocks(self, orders: Ints, signs: Floats, size: int) -> Iterator[tuple[int, Floats]]:
        """The same for so many locations at a time, each with the first of those."""
        values, basis = self.values, self.basis
        rows = (basis[orders] * signs[:, :, None]).astype(np.float32).transpose(0, 2, 1)
        stacked, moves = rows.reshape(-1, len(basis)), (orders != np.arange(len(basis))).any()
        gaps = (self.cover.pattern, self.cover.present, self.absent_starts, self.absent)
        for first in range(0, values.shape[1], size):
            moments = (stacked @ values[:, first : first + size]).reshape(*rows.shape[:2], -1)
            if moves and len(incomplete := among(self.incomplete, first, size)):
                _skip_absent(moments, first, incomplete, values, basis, orders, signs, *gaps)
            yield first, moments


def among(locations: Ints, first: int, size: int) -> Ints:
    """Of rising locations, those of a block."""
    return locations[slice(*locations.searchsorted((first, first + size)))]


@kernel
def _skip_absent(
    moments: Array,
    first: int,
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
                        moments[k, column, v - first] += signs[k, i] * values[i, v] * change
