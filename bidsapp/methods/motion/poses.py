"""Where a volume shows the head.

A pose is a 4 × 4 matrix from the reference head to the volume's world. It is a rigid motion,
followed by the eddy currents' shear and scale along the phase-encoding axis.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image, nearest_rotation, transformed

RADIUS_MM = 50.0  # rotations and shears count by how far they move a point at this distance


@dataclass(frozen=True, eq=False)
class Freedom:
    """How a volume may move about the brain's `centre`: rigidly, along a `phase` axis, or both."""

    centre: Floats
    rigid: bool = True
    phase: Floats | None = None

    @classmethod
    def around(cls, brain: Image) -> "Freedom":
        return cls(brain.grid.points(brain.data).mean(axis=0))

    @property
    def size(self) -> int:
        return 6 * self.rigid + (0 if self.phase is None else 4 - self.rigid)

    def effects(self, pose: Floats, points: Floats, slopes: Floats) -> Floats:
        """How values with slopes (3, n) at points (n, 3) change with each parameter: (size, n)."""
        arms = ((points - self.centre.astype(np.float32)) / np.float32(RADIUS_MM)).T
        rows = []
        if self.rigid:
            rows += list(slopes)
            rows += [arms[i] * slopes[j] - arms[j] * slopes[i] for i, j in ((1, 2), (2, 0), (0, 1))]
        if self.phase is not None:
            along = self._phase_in_head(pose).astype(np.float32) @ slopes
            rows += [along] * (not self.rigid) + [along * arm for arm in arms]
        return np.stack(rows)

    def stepped(self, pose: Floats, step: Floats) -> Floats:
        """The pose after a small change of the parameters, in the order of `effects`."""
        linear = np.eye(3)
        if self.rigid:
            rotation = scipy.spatial.transform.Rotation.from_rotvec(step[3:6] / RADIUS_MM)
            linear, shift = rotation.as_matrix(), step[:3]
        else:
            shift = step[0] * self._phase_in_head(pose)
        if self.phase is not None:
            linear = linear + np.outer(self._phase_in_head(pose), step[-3:] / RADIUS_MM)
        return self.nearest(pose @ about(self.centre, linear, shift))

    def nearest(self, matrix: Floats) -> Floats:
        """The allowed pose that is most like a matrix."""
        linear, shift = self.rotation(matrix), transformed(matrix, self.centre) - self.centre
        if self.phase is not None:
            linear = linear + np.outer(self.phase, self.phase @ (matrix[:3, :3] - linear))
        if not self.rigid:
            shift = np.zeros(3) if self.phase is None else self.phase * (self.phase @ shift)
        return about(self.centre, linear, shift)

    def rotation(self, pose: Floats) -> Floats:
        """The head's rotation. Eddy currents spare what lies across the phase-encoding axis."""
        if not self.rigid:
            return np.eye(3)
        linear = pose[:3, :3]
        if self.phase is not None:
            # The inverse's column along that axis is the normal of the rows across it.
            normal = self._phase_in_head(pose)
            linear = linear + np.outer(self.phase, normal - self.phase @ linear)
        return nearest_rotation(linear)

    def _phase_in_head(self, pose: Floats) -> Floats:
        assert self.phase is not None
        direction = np.linalg.solve(pose[:3, :3], self.phase)
        return direction / np.linalg.norm(direction)


def about(centre: Floats, linear: Floats, shift: Floats) -> Floats:
    """The matrix that applies `linear` about a centre, and then shifts."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, centre + shift - linear @ centre
    return matrix
