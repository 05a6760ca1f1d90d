"""The one rule for locations that some participants lack.

A location is tested among the participants who have it, provided that they leave at least half
of the degrees of freedom, include two of every compared group, and still determine the model.
"""

from dataclasses import dataclass

import numpy as np

from bidsapp.arrays import Bools, Floats, Ints
from bidsapp.methods.stats.design import Design

MIN_SHARE = 0.5
MIN_PER_GROUP = 2
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Coverage:
    """Location v is present in the participants present[pattern[v]]. Pattern 0 is everyone."""

    pattern: Ints
    present: Bools
    testable: Bools  # by pattern

    @property
    def counts(self) -> Ints:
        return self.present.sum(axis=1)

    def grams(self, basis: Floats) -> Floats:
        """For each pattern, the inner products of the basis over its participants."""
        return _grams(self.present, basis)


def coverage(data: Floats, design: Design) -> Coverage:
    size, locations = data.shape
    chunks = (~np.isfinite(data[:, at : at + _CHUNK]) for at in range(0, locations, _CHUNK))
    nobody = np.zeros((size, 1), bool)
    packed = np.hstack([np.packbits(absent, axis=0) for absent in (nobody, *chunks)]).T.copy()
    kinds, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    present = np.unpackbits(kinds.view(np.uint8).reshape(len(kinds), -1), axis=1, count=size) == 0

    testable = present.sum(axis=1) - design.matrix.shape[1] >= MIN_SHARE * design.df
    if design.groups is not None:
        for group in np.unique(design.groups):
            testable &= present[:, design.groups == group].sum(axis=1) >= MIN_PER_GROUP
    basis, _ = np.linalg.qr(design.matrix)
    testable &= np.linalg.eigvalsh(_grams(present, basis))[:, 0] > 1e-6
    return Coverage(pattern[1:].astype(np.int32), present, testable)


def _grams(present: Bools, basis: Floats) -> Floats:
    size, columns = basis.shape
    products = (basis[:, :, None] * basis[:, None, :]).reshape(size, -1)
    chunks = [present[at : at + _CHUNK] @ products for at in range(0, len(present), _CHUNK)]
    return np.vstack(chunks).reshape(-1, columns, columns)
