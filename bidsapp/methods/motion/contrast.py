"""Align two images of unlike contrast, such as a b0 and the mean of a shell.

Within a small block, two tissues meet at most, so one image is a curve of the other. The fit of
that curve is summed over blocks deep in the brain. Mutual information was tried, and is drawn off
by up to 3 mm at high b, where the coils shade the image and fluid and scalp leave the brain's rim.
"""

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.core.morphology import erode
from bidsapp.methods.motion.poses import Freedom
from bidsapp.methods.motion.series import in_view, scattered
from bidsapp.methods.space.spline import Spline

_DETAILS_MM = (8.0, 3.0)
_DEPTH_MM = 10.0
_BLOCKS, _FEWEST_BLOCKS = 1200, 100
_OFFSETS_MM = 3.0 * (np.indices((4, 4, 4)).reshape(3, -1).T - 1.5)
_FLAT = 0.005  # a block that varies by less than this share of the image shows nothing
_TRENDS = np.linalg.qr(np.column_stack([np.ones(len(_OFFSETS_MM)), _OFFSETS_MM]))[0]
_DETREND = np.eye(len(_TRENDS)) - _TRENDS @ _TRENDS.T


def match(fixed: Image, moving: Image, brain: Image, freedom: Freedom) -> Floats:
    """The pose of `moving`. It is the identity where the brain shows too little to go by."""
    pose: Floats = np.eye(4)
    deep = brain.with_data(erode(brain.data, _DEPTH_MM, brain.grid.voxel_mm))
    if not deep.data.any():
        return pose
    blocks = (scattered(deep, _BLOCKS)[:, None] + _OFFSETS_MM).astype(np.float32)
    seen = in_view(fixed.grid, blocks.reshape(-1, 3), pose, margin=0.5)
    blocks = blocks[seen.reshape(_BLOCKS, -1).all(axis=1)]
    level = np.median(fixed.data[brain.data])
    for detail in _DETAILS_MM:
        values = Spline.smoothing(fixed, detail).at(blocks.reshape(-1, 3), np.eye(4))
        values = values.reshape(-1, len(_OFFSETS_MM)).astype(float)
        varied = (values @ _DETREND).std(axis=1) > _FLAT * level
        if varied.sum() >= max(_FEWEST_BLOCKS, len(blocks) / 2):
            points = blocks[varied].reshape(-1, 3)
            pose = _best(values[varied], Spline.smoothing(moving, detail), points, freedom, pose)
    return pose


def _best(fixed: Floats, moving: Spline, points: Floats, freedom: Freedom, pose: Floats) -> Floats:
    fixed = (fixed - fixed.mean(axis=1, keepdims=True)) / fixed.std(axis=1, keepdims=True)
    curves = np.linalg.qr(np.stack([fixed @ _DETREND, fixed**2 @ _DETREND], axis=-1))[0]

    def cost(step: Floats) -> tuple[float, Floats]:
        tried = freedom.stepped(pose, step)
        read = moving.with_slopes(points, tried)
        values = read[0].reshape(fixed.shape) @ _DETREND
        total = (values**2).sum(axis=1, keepdims=True) + 1e-30
        fitted = np.einsum("bpk,bk->bp", curves, np.einsum("bpk,bp->bk", curves, values))
        explained = (fitted * values).sum(axis=1, keepdims=True) / total
        left = 1.02 - explained  # no one block may fit so well that it outweighs the rest
        pull = (2 * (explained * values - fitted) / (total * left)).astype(np.float32)
        slope = freedom.effects(tried, points, read[1:]) @ pull.ravel()
        return 20 * float(np.log(left).mean()), 20 * slope.astype(float) / len(fixed)

    limits = {"maxfun": 40, "ftol": 1e-6, "gtol": 1e-3}
    best = scipy.optimize.minimize(
        cost, np.zeros(freedom.size), jac=True, method="L-BFGS-B", options=limits
    )
    return freedom.stepped(pose, best.x)
