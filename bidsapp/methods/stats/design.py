"""A linear model and the contrasts to test in it."""

from dataclasses import dataclass

import numpy as np

from bidsapp.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Contrast:
    """Weights (rows, columns of the design): one row makes a t test, several an F test.

    `positive` completes "FA is higher …" for a positive effect; for F, "FA differs …".
    In an interaction, what is higher is an `aspect` of FA, such as "'s slope with age".
    """

    name: str
    weights: Floats
    positive: str = ""
    aspect: str = ""

    @property
    def is_f(self) -> bool:
        return len(self.weights) > 1


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix (participants, columns) of full rank, with what may be done under the null.

    `groups` numbers the groups that are compared. Participants are exchanged only within their
    `blocks`. With `flip_signs`, the signs of their values are flipped instead.
    """

    matrix: Floats
    columns: tuple[str, ...]
    contrasts: tuple[Contrast, ...]
    groups: Ints | None = None
    blocks: Ints | None = None
    flip_signs: bool = False

    @property
    def df(self) -> int:
        return self.matrix.shape[0] - self.matrix.shape[1]

    def basis(self, contrast: Contrast) -> tuple[Floats, float]:
        """Orthonormal columns that span the model: first the nuisance, last what is tested.

        For a t test, the last coefficient times the returned scale is the effect.
        """
        weights = contrast.weights
        _, directions = np.linalg.eigh(weights.T @ weights)
        untested = directions[:, : weights.shape[1] - len(weights)]
        basis, upper = np.linalg.qr(self.matrix @ np.hstack([untested, np.linalg.pinv(weights)]))
        return basis * np.sign(np.diag(upper)), float(1 / abs(upper[-1, -1]))
