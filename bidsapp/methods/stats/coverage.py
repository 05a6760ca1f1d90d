"""The one rule for locations that some participants lack.

A location is tested among the participants who have it, provided that they leave at least half
of the degrees of freedom, include two of every compared group, and still determine the model.
For Welch's statistic, each group must also keep some freedom to show its own variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from bidsapp.core.arrays import Bools, Floats, Ints
from bidsapp.methods.stats.design import Design

MIN_SHARE = 0.5
MIN_PER_GROUP = 2
_MIN_GROUP_DF = 0.5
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
        step = max(2**22 // basis.size, 1)
        chunks = (self.present[at : at + step] for at in range(0, len(self.present), step))
        return np.vstack([(some[:, None] * basis.T) @ basis for some in chunks])

    def group_dfs(self, design: Design) -> Floats:
        """Each group's share (patterns, groups) of the residual degrees of freedom."""
        basis, _ = np.linalg.qr(design.matrix)
        inverses = np.linalg.pinv(self.grams(basis), hermitian=True)
        shares = [
            self.present[:, own > 0].sum(axis=1)
            - np.einsum("kij,kij->k", inverses, self.grams(basis * own[:, None]))
            for own in design.membership
        ]
        return np.stack(shares, axis=1)


def coverage(data: Floats, design: Design) -> Coverage:
    size, locations = data.shape
    chunks = (~np.isfinite(data[:, at : at + _CHUNK]) for at in range(0, locations, _CHUNK))
    nobody = np.zeros((size, 1), bool)
    packed = np.hstack([np.packbits(absent, axis=0) for absent in (nobody, *chunks)]).T.copy()
    kinds, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    present = np.unpackbits(kinds.view(np.uint8).reshape(len(kinds), -1), axis=1, count=size) == 0

    testable = present.sum(axis=1) - design.matrix.shape[1] >= MIN_SHARE * design.df
    cover = Coverage(pattern[1:].astype(np.int32), present, testable)
    for own in design.membership:
        testable &= present[:, own > 0].sum(axis=1) >= MIN_PER_GROUP
    testable &= np.linalg.eigvalsh(cover.grams(np.linalg.qr(design.matrix)[0]))[:, 0] > 1e-6
    if design.statistic == "welch":
        testable &= cover.group_dfs(design).min(axis=1) >= _MIN_GROUP_DF
    return replace(cover, testable=testable)
