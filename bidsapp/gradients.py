"""The gradient table, and the one place where BIDS b-vectors meet world coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsapp.arrays import Array, Bools, Floats
from bidsapp.image import Grid

SHELL_GAP = 100.0  # s/mm²; scanners scatter one shell's b-values by less than this


def bvec_axes(grid: Grid, in_voxel_axes: bool = False) -> Floats:
    """The world directions, as columns, of the three rows of a BIDS bvec file.

    They are the voxel axes, but the first is negated when the affine's determinant is positive.
    A file `in_voxel_axes`, as DIPY and QSIPrep write it, has no such negation.
    """
    axes = grid.axes
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 and not in_voxel_axes else axes


@dataclass(frozen=True, eq=False)
class GradientTable:
    """b-values (n,) in s/mm² and unit world directions (n, 3). Both are exactly 0 for a b0."""

    bvals: Floats
    bvecs: Floats

    @classmethod
    def joined(cls, tables: Sequence["GradientTable"]) -> "GradientTable":
        return cls(
            np.concatenate([table.bvals for table in tables]),
            np.concatenate([table.bvecs for table in tables]),
        )

    @classmethod
    def b0s(cls, count: int) -> "GradientTable":
        return cls(np.zeros(count), np.zeros((count, 3)))

    def __len__(self) -> int:
        return len(self.bvals)

    def __getitem__(self, volumes: Array) -> "GradientTable":
        return GradientTable(self.bvals[volumes], self.bvecs[volumes])

    @property
    def is_b0(self) -> Bools:
        return self.bvals == 0

    @property
    def shells(self) -> Floats:
        """For each volume, the rounded mean b-value of its shell."""
        values = np.unique(self.bvals)
        starts = values[np.diff(values, prepend=-np.inf) >= SHELL_GAP]
        shell = np.searchsorted(starts, self.bvals, side="right") - 1
        return np.round(np.bincount(shell, self.bvals) / np.bincount(shell))[shell]

    def up_to(self, max_b: float) -> Bools:
        """The b0s and the shells up to `max_b`; with no shell that low, the lowest one."""
        shells = self.shells
        limit = max(max_b, shells[~self.is_b0].min())
        return shells < limit + SHELL_GAP / 2

    def dyads(self) -> Floats:
        """Rows (n, 6) that give gᵀDg for a tensor in the order xx xy xz yy yz zz."""
        x, y, z = self.bvecs.T
        return np.stack([x * x, 2 * x * y, 2 * x * z, y * y, 2 * y * z, z * z], axis=1)

    @property
    def independent_directions(self) -> int:
        """How many of a tensor's six elements these directions determine."""
        spread = np.linalg.svd(self.dyads(), compute_uv=False)
        return int((spread > 0.01 * spread[0]).sum())

    def describe(self) -> str:
        shells, counts = np.unique(self.shells, return_counts=True)
        return ", ".join(f"{n} × b {b:g}" for b, n in zip(shells, counts, strict=True))
