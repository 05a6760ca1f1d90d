"""Is the gradient table the right way round? Fibres run on along their own direction only if so.

Flipping or swapping the table's axes does the same to every principal direction, and leaves FA
as it is. So one tensor fit serves all 24 candidates (after Schilling et al., 2019).
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image
from bidsapp.core.scan import Scan
from bidsapp.methods.dwi import shape, tensor
from bidsapp.methods.space.sampling import nearest

TIE = 0.98  # a given table that scores this share of the best other one is as good
_STEPS_MM = (-8.0, -4.0, 4.0, 8.0)
_SEEDS = 10_000
_FIBROUS_SHARE = 0.35  # of the brain


@dataclass(frozen=True)
class Change:
    """New row i of a bvec file is old row `rows[i]`; then new row `negated` changes its sign."""

    rows: tuple[int, ...] = (0, 1, 2)
    negated: int | None = None

    @property
    def matrix(self) -> Floats:
        signs = [[-1.0 if row == self.negated else 1.0] for row in range(3)]
        return np.eye(3)[list(self.rows)] * signs

    def applied(self, vectors: Floats, axes: Floats) -> Floats:
        """World vectors (n, 3), for a file whose rows lie along the columns of `axes`."""
        return vectors @ (axes @ self.matrix @ axes.T).T

    def __str__(self) -> str:
        order = ", ".join(str(row + 1) for row in self.rows)
        steps = [f"put the rows in the order {order}"] * (self.rows != (0, 1, 2))
        if self.negated is not None:
            steps.append(f"negate row {self.negated + 1}")
        return ", then ".join(steps)


CHANGES = [Change(rows, negated) for rows in permutations(range(3)) for negated in (None, 0, 1, 2)]


@dataclass(frozen=True)
class Verdict:
    """The given table's coherence over the best other's, and the same for the best of all."""

    given: float
    best: float
    remedy: Change | None


def check(scan: Scan, brain: Image, axes: Floats) -> Verdict | None:
    """None where there are too few directions, or no fibres, to tell."""
    if scan.gradients.is_b0.all():
        return None
    chosen = np.flatnonzero(scan.gradients.up_to(1500))
    gradients = scan.gradients[chosen]
    if gradients.independent_directions < 6:
        return None
    signal = np.stack([scan.volumes[index][brain.data] for index in chosen]).T
    if not gradients.is_b0.any():  # directions hardly depend on the b0, so a typical one serves
        b0 = (signal / gradients.typical_decay).mean(axis=1, keepdims=True)
        signal = np.hstack([signal, b0])
        gradients = GradientTable.joined([gradients, GradientTable.b0s(1)])
    scores = _scores(signal, gradients, brain, axes)
    second, first = np.sort(scores)[-2:]
    if not second > 0:
        return None
    given = float(scores[0] / scores[1:].max())
    return Verdict(given, float(first / second), CHANGES[scores.argmax()] if given < TIE else None)


def _scores(signal: Floats, gradients: GradientTable, brain: Image, axes: Floats) -> Floats:
    evals, evecs = tensor.decompose(tensor.fit(signal, gradients).tensors)
    fa = shape.MEASURES["fa"](evals.clip(0)) * (evals[:, 2] > 0)
    fibrous = np.flatnonzero(fa > max(float(np.quantile(fa, 1 - _FIBROUS_SHARE)), 0.05))
    if not len(fibrous):
        return np.zeros(len(CHANGES))
    seeds = fibrous[:: max(len(fibrous) // _SEEDS, 1)]
    numbers = Image.filled(np.arange(1, len(fa) + 1), brain)
    fa, v1 = np.append(0, fa), np.vstack([np.zeros(3), evecs[:, :, 0]])  # 0 is outside the brain
    starts, own = brain.grid.points(brain.data)[seeds], v1[seeds + 1]
    scores = []
    for change in CHANGES:
        met = nearest(numbers, starts + np.multiply.outer(_STEPS_MM, change.applied(own, axes)))
        weights = fa[seeds + 1] * fa[met]
        cosines = np.einsum("snk,nk->sn", v1.take(met, axis=0), own)
        agreement = np.square(np.square(np.square(cosines)))  # far quicker than the power
        scores.append((weights * agreement).sum() / max(weights.sum(), 1e-12))
    return np.array(scores)
