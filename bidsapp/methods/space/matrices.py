"""The matrix that best aligns two images by their local correlation."""

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image, transformed
from bidsapp.methods.space.correlation import LocalCorrelation, scaled
from bidsapp.methods.space.sampling import resample, sample

_RADIUS, _HEAD_MM = 2, 50.0  # of the cubes, in voxels; at which a turn or a stretch is measured
_MOST_TRIES, _LEAST_GAIN = 40, 1e-5

ANY = np.eye(12).reshape(12, 3, 4)
# Three moves, three small turns, and one size.
SIMILAR = np.array(
    [*ANY[3::4], ANY[1] - ANY[4], ANY[2] - ANY[8], ANY[6] - ANY[9], ANY[::5].sum(axis=0)]
)


def improved(fixed: Image, moving: Image, start: Floats, ways: Floats) -> Floats:
    """A matrix from the fixed image's world to the moving one's, changed in these `ways`."""
    grid, source = fixed.grid, moving.with_data(scaled(moving.data))
    seen = ~np.isnan(resample(source, grid, start).data)
    correlation = LocalCorrelation(scaled(fixed.data), seen, _RADIUS)
    centred = np.diag([1 / _HEAD_MM] * 3 + [1.0])
    centred[:3, 3] = -grid.points(fixed.data > 0).mean(axis=0) / _HEAD_MM
    changes, centres = ways @ centred, grid.centres()
    points = np.column_stack([centres.reshape(-1, 3), np.ones(seen.size)])
    size = max(int(np.count_nonzero(fixed.data * seen)), 1) / 100

    def change(mm: Floats) -> Floats:
        return np.eye(4) + np.vstack([np.tensordot(mm, changes, 1), np.zeros(4)])

    def loss(mm: Floats) -> tuple[float, Floats]:
        step = change(mm)
        total, pull = correlation(sample(source, transformed(start @ step, centres), extend=True))
        moments = pull.reshape(3, -1).astype(float) @ points
        by_entry = np.linalg.solve((step @ grid.affine)[:3, :3].T, moments)
        return -total / size, -np.tensordot(changes, by_entry, 2) / size

    options = {"maxfun": _MOST_TRIES, "ftol": _LEAST_GAIN, "maxls": 5}
    found = scipy.optimize.minimize(
        loss, np.zeros(len(ways)), jac=True, method="L-BFGS-B", options=options
    )
    return start @ change(found.x)
