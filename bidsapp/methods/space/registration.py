"""Register one FA map to another: a rigid search, an affine fit, then a smooth deformation.

A moving image holds NaN outside its brain mask. A fixed image holds 0 outside its brain.
"""

import itertools
from functools import cache

import numpy as np
import scipy

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Grid, Image, bounding_box, nearest_rotation
from bidsapp.methods.space import matrices
from bidsapp.methods.space.deformation import Schedule, deform
from bidsapp.methods.space.sampling import resample, sample
from bidsapp.methods.space.smoothing import blur
from bidsapp.methods.space.warp import Warp

# Less smoothing, (3.0, 1.2), raises r by 0.04, but squeezes places to an eighth of their volume.
_STAGES = {
    "all": Schedule((30, 20, 8), 4.0, 1.8),
    "coarse": Schedule((30, 20), 5.0, 2.5),  # on every second voxel
    "fine": Schedule((15, 10), 4.0, 1.8),  # to follow that
    "stiff": Schedule((30, 20, 0), 16.0, 4.0, radius=4),  # between the visits of one head
}
_COARSE_FWHM_MM = 3.0
_RIM_MM = 9.0  # FA is capped near the edge, and not at all from this depth on
_TURNS_DEG = (-50, -25, 0, 25, 50)
_RISES_MM = (-15, 0, 15, 30)  # a scan that lacks the lower brain has its centre too high
_ROUGH_TURNS_DEG, _ROUGH_RISES_MM = (-28, 0, 28), (10,)
_FIRST_EVERY, _SHORTLIST = 7, 20  # so few points score all poses, and one in so many goes on
_ROUGH_LOSS, _CLEARLY_BETTER = 0.08, 0.02  # of the correlation; a wrong way loses 0.1 or more


def register(fixed: Image, moving: Image) -> Warp:
    """The warp from the fixed image's space to the moving one's."""
    moving = without_rim(moving)
    return _deform(fixed, moving, align(fixed, moving))


def refine(fixed: Image, moving: Image, affine: Floats) -> Warp:
    """As `register`, where the affine matrix is already known."""
    return _deform(fixed, without_rim(moving), affine)


def align(fixed: Image, moving: Image) -> Floats:
    """The affine matrix from the fixed image's space to the moving one's."""
    matrix = _search(fixed, moving)
    brain = fixed.grid.points(fixed.data > 0)
    for mm, freedoms in ((8.0, (matrices.SIMILAR, matrices.ANY)), (4.0, (matrices.ANY,))):
        grid = Grid.spanning(brain.min(axis=0) - 12, brain.max(axis=0) + 12, mm)
        coarse = resample(fixed.with_data(blur(fixed, mm)), grid).zero_filled()
        source = moving.with_data(blur(moving, mm))
        for ways in freedoms:
            matrix = matrices.improved(coarse, source, matrix, ways)
    return matrix


def follow(fixed: Image, moving: Image, start: Image | None, stage: str = "all") -> Image:
    """Where each voxel (X, Y, Z, 3) should go before it follows the positions of `start`.

    The moving image holds 0 outside its brain.
    """
    if stage == "coarse":
        fixed = fixed.with_data(blur(fixed, _COARSE_FWHM_MM)).part(np.s_[::2, ::2, ::2])
        moving = moving.with_data(blur(moving, _COARSE_FWHM_MM))

    brain = fixed.part(bounding_box(fixed.data > 0, margin=4))
    points = brain.grid.centres()
    moved = sample(moving, sample(start, points, extend=True) if start else points)
    return Warp(np.eye(4), _shift(brain, brain.with_data(moved), _STAGES[stage])).positions(
        fixed.grid
    )


def _deform(fixed: Image, moving: Image, affine: Floats) -> Warp:
    """Refine an affine matrix into a warp."""
    fixed = fixed.part(bounding_box(fixed.data > 0, margin=4))
    return Warp(affine, _shift(fixed, resample(moving, fixed.grid, affine), _STAGES["all"]))


def _shift(fixed: Image, moved: Image, schedule: Schedule) -> Image:
    """For two images on one grid. What the scan did not cover exerts no pull."""
    seen = scipy.ndimage.binary_erosion(~np.isnan(moved.data), border_value=1)
    return fixed.with_data(deform(fixed, moved.zero_filled().data, seen, schedule))


def similarity(fixed: Image, moved: Image) -> float:
    """Pearson's r of two images on one grid, in the brain that both cover, less its noisy rim."""
    both = scipy.ndimage.binary_erosion((fixed.data > 0) & (moved.data > 0), iterations=2)
    return float(np.corrcoef(fixed.data[both], moved.data[both])[0, 1]) if both.sum() > 2 else 0.0


def without_rim(moving: Image) -> Image:
    """Damp the bright rim of noise that FA shows at the brain's edge, and fill the rest with 0."""
    moving = moving.reordered()
    brain = ~np.isnan(moving.data)
    box, fa = bounding_box(brain, margin=1), np.ascontiguousarray(moving.zero_filled().data)
    depth_mm = scipy.ndimage.distance_transform_edt(brain[box], sampling=moving.grid.voxel_mm)
    fa[box] = np.minimum(fa[box], (depth_mm / _RIM_MM) ** 2)
    return moving.with_data(fa)


def rotation_deg(affine: Floats) -> float:
    """How far a matrix rotates the head."""
    cosine = (np.trace(nearest_rotation(affine[:3, :3])) - 1) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))


def _search(fixed: Image, moving: Image) -> Floats:
    """The best of a lattice of poses about the brains' centres. Moments miss a rotated head.

    A wrong header can lay the head backwards, on its side or upside down, so each of the 24 ways
    to lie is tried too. Another one than the header's must be clearly better.
    """
    sparse = fixed.with_data(blur(fixed, 8.0)).part((slice(None, None, 4),) * 3)
    near = sparse.data > 0.02
    points, values = sparse.grid.points(near), sparse.data[near]
    source = moving.with_data(blur(moving, 8.0))
    fixed_centre, moving_centre = (x.grid.points(x.data > 0).mean(axis=0) for x in (fixed, moving))

    def scores(poses: Floats, every: int) -> Floats:
        places = points[::every] @ poses[:, :3, :3].transpose(0, 2, 1) + poses[:, None, :3, 3]
        return _correlations(values[::every], sample(source, places))

    def best(lying: Floats, finely: bool) -> tuple[float, Floats]:
        angles, rises = (_TURNS_DEG, _RISES_MM) if finely else (_ROUGH_TURNS_DEG, _ROUGH_RISES_MM)
        poses = np.tile(np.eye(4, dtype=np.float32), (len(rises), len(angles) ** 3, 1, 1))
        poses[..., :3, :3] = 0.92 * lying @ _rotations(angles)
        for own, rise in zip(poses, rises, strict=True):
            own[:, :3, 3] = moving_centre - own[:, :3, :3] @ (fixed_centre + np.array([0, 0, rise]))
        poses = poses.reshape(-1, 4, 4)
        poses = poses[np.argsort(-scores(poses, _FIRST_EVERY))[: len(poses) // _SHORTLIST]]
        found = scores(poses, 1)
        return float(found.max()), poses[found.argmax()].astype(float)

    score, pose = best(np.eye(3), True)
    ways = scipy.spatial.transform.Rotation.create_group("O").as_matrix()
    rough, lying = max(
        ((best(way, False)[0], way) for way in ways if np.trace(way) < 2), key=lambda pair: pair[0]
    )
    if rough > score - _ROUGH_LOSS and (other := best(lying, True))[0] > score + _CLEARLY_BETTER:
        return other[1]
    return pose


@cache
def _rotations(angles_deg: tuple[int, ...]) -> Floats:
    lattice = list(itertools.product(angles_deg, repeat=3))
    return scipy.spatial.transform.Rotation.from_euler("xyz", lattice, degrees=True).as_matrix()


def _correlations(values: Floats, rows: Floats) -> Floats:
    """Of the values with each row, where that is not NaN."""
    seen = ~np.isnan(rows)
    count = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    a, b = (np.where(seen, own, 0) for own in (values, rows))
    a, b = (seen * (own - own.sum(axis=1, keepdims=True) / count) for own in (a, b))
    return np.vecdot(a, b) / np.maximum(np.sqrt(np.vecdot(a, a) * np.vecdot(b, b)), 1e-12)
