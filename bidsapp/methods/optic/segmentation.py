"""Find the main bundle of both optic radiations in one scan.

All work is done in `BOX`, laid into the scan so that its slices are axial however the head lay.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.image import Grid, Image, nearest_rotation, transformed
from bidsapp.methods.dwi import shape
from bidsapp.methods.optic import levelset, logtensors
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.space.warp import fit_affine
from bidsapp.system import threads

# In standard space, from the thalamus to the occipital pole.
BOX = Grid(
    (110, 100, 52), np.array([[1, 0, 0, -54.5], [0, 1, 0, -106], [0, 0, 1, -22], [0, 0, 0, 1]])
)
SIDES = {"L": np.s_[:55], "R": np.s_[55:]}
START_FA = 0.3
LEAST_PROBABILITY = 0.3
LEAST_CL, MOST_CP_PER_CL = 0.12, 2.0  # low enough that a damaged stretch stays in the mask
_FILTER_ITERATIONS = 5
_START_PROBABILITY = _NUCLEUS_PROBABILITY = 0.1
_CORE_PROBABILITY = 0.3
_CALLOSAL_VOXELS = 3.5
_SLACK_VOXELS = 5  # from side to side, for the bundle is no wider than the error of a warp
# In standard space, the bundle mingles with the forceps major behind, with the inferior
# longitudinal fasciculus below, and with the corona radiata above.
_FAN_Y_MM, _FLOOR_Z_MM, _ROOF_Z_MM = -76.0, -9.0, 16.0
_ROUNDING = 1.2  # voxels
_LEAST_PIECE = 0.15  # of the largest, so that a lesion which cuts the bundle costs neither part
_GENICULATE_BELOW = 0.97  # the radiation leaves the nucleus at its top
_SLICES_TRIED, _COURSE_Y_MM, _WHOLE_PROBABILITY = 7, (_FAN_Y_MM, -32.0), 0.4


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Probabilities in standard space."""

    radiation: Image
    geniculate: Image
    stem: Image


@dataclass(frozen=True, eq=False)
class TensorField:
    """Log tensors (X, Y, Z, 6) in the scan's world, on its own copy of the box."""

    logs: Image

    @cached_property
    def brain(self) -> Image:
        return self.logs.with_data(np.isfinite(self.logs.data[..., 0]))

    @cached_property
    def _eigensystem(self) -> tuple[Floats, Floats]:
        return logtensors.eigensystem(self.logs.data[self.brain.data])

    def measure(self, name: str) -> Floats:
        """0 outside the brain."""
        return Image.filled(shape.MEASURES[name](self._eigensystem[0]), self.brain).data

    @cached_property
    def direction(self) -> Floats:
        """The first eigenvector's size (X, Y, Z, 3) along each axis of the box."""
        along = np.abs(self._eigensystem[1][:, :, 0] @ self.logs.grid.axes)
        return Image.filled(along, self.brain).data

    @property
    def leans_forwards(self) -> Bools:
        """Where water diffuses more from front to back than it does on average."""
        evals, evecs = self._eigensystem
        along = (evals * (self.logs.grid.axes[:, 1] @ evecs) ** 2).sum(axis=1)
        return Image.filled(along > evals.mean(axis=1), self.brain).data

    @cached_property
    def runs_forwards(self) -> Bools:
        return self.direction.argmax(axis=-1) == 1


@dataclass(frozen=True, eq=False)
class Segmentation:
    """Both sides in the box, and the index of the axial slice through the geniculate nuclei."""

    mask: Bools
    slice: int


def box_in_scan(to_scan: Image, landmarks: Landmarks) -> Grid:
    """The box, rotated and stretched along its own axes to follow a warp from standard space."""
    points = BOX.centres()[::4, ::4, ::4].reshape(-1, 3).astype(np.float64)
    points = points[
        (sample(landmarks.radiation, points) > _START_PROBABILITY) & (points[:, 1] > _FAN_Y_MM - 8)
    ]
    targets = sample(to_scan, points, extend=True)
    linear, placed = fit_affine(points, targets)[:3, :3], np.eye(4)
    rotation = nearest_rotation(linear)
    placed[:3, :3] = rotation * np.diag(rotation.T @ linear)
    placed[:3, 3] = (targets - transformed(placed, points)).mean(axis=0)
    return Grid(BOX.shape, placed @ BOX.affine)


def segment(field: TensorField, standard: Floats, landmarks: Landmarks) -> Segmentation:
    """`standard` (X, Y, Z, 3) is each voxel's place in standard space."""
    atlas = {
        name: np.nan_to_num(sample(image, standard)) for name, image in vars(landmarks).items()
    }
    smooth = TensorField(
        field.logs.with_data(logtensors.perona_malik(field.logs.data, _FILTER_ITERATIONS))
    )
    # Unconfined, the largest piece can be the cingulum.
    start = (
        smooth.runs_forwards
        & (smooth.measure("fa") > START_FA)
        & (atlas["radiation"] > _START_PROBABILITY)
    )
    midbrain = np.average(np.indices(BOX.shape)[1], weights=atlas["stem"] + 1e-9)
    wanted = _main_bundle(smooth, atlas) & (np.arange(BOX.shape[1]) < midbrain)[:, None]
    wanted &= (standard[..., 1] > _FAN_Y_MM) & (standard[..., 2] > _FLOOR_Z_MM)
    wanted &= standard[..., 2] < _ROOF_Z_MM

    def one(side: slice) -> Bools:
        found = levelset.evolve(smooth.logs.data[side], largest(start[side]))
        # Smoothing parts the branches from the bundle, and fills what noise has taken out of it.
        rounded = (
            scipy.ndimage.gaussian_filter((found & wanted[side]).astype(np.float32), _ROUNDING)
            > 0.5
        )
        return largest(rounded & field.brain.data[side], _LEAST_PIECE)

    mask = np.concatenate(threads.each(one, SIDES.values()))
    return Segmentation(mask, _geniculate_slice(atlas, standard[..., 1]))


def _geniculate_slice(atlas: dict[str, Floats], y_mm: Floats) -> int:
    """The lowest slice, from the top of the nuclei on, that holds the bundle's whole course.

    It rests on the atlas alone: a choice by the scan's own values would step around a lesion.
    """
    below = np.cumsum(atlas["geniculate"].sum(axis=(0, 1)))
    first = int(np.searchsorted(below, _GENICULATE_BELOW * below[-1]))
    near = np.s_[first : first + _SLICES_TRIED]
    course = np.abs(y_mm.mean(axis=(0, 2)) - np.mean(_COURSE_Y_MM)) < np.ptp(_COURSE_Y_MM) / 2
    peaks = [atlas["radiation"][side][:, course, near].max(axis=0) for side in SIDES.values()]
    weakest = np.min(peaks, axis=(0, 1), initial=1)
    return first + int(np.argmax(weakest >= min(_WHOLE_PROBABILITY, weakest.max())))


def _main_bundle(field: TensorField, atlas: dict[str, Floats]) -> Bools:
    """What is neither the nucleus, nor callosal, nor a branch."""
    nucleus = atlas["geniculate"] > _NUCLEUS_PROBABILITY
    # Callosal fibres run beside the bundle and along it, but nearer the midline.
    outwards, weights = np.abs(BOX.centres()[..., 0]), atlas["radiation"] ** 4 + 1e-9
    ridge = [np.average(outwards[side], axis=0, weights=weights[side]) for side in SIDES.values()]
    beside = outwards - np.repeat(ridge, len(outwards) // 2, axis=0)
    callosal = beside < -_CALLOSAL_VOXELS
    # In coarse voxels the bundle is planar too, for it is a thin sheet. So its core is spared.
    linear, planar = field.measure("cl"), field.measure("cp")
    core = (atlas["radiation"] > _CORE_PROBABILITY) & (np.abs(beside) <= _CALLOSAL_VOXELS)
    core &= field.leans_forwards
    branch = (linear < LEAST_CL) | (planar > MOST_CP_PER_CL * linear) | ~field.runs_forwards
    near = (
        scipy.ndimage.maximum_filter1d(atlas["radiation"], _SLACK_VOXELS, axis=0)
        > LEAST_PROBABILITY
    )
    return near & ~(nucleus | callosal | (branch & ~core))


def largest(mask: Bools, share: float = 1.0) -> Bools:
    """The connected pieces that have at least this share of the largest one's size."""
    labels, _ = scipy.ndimage.label(mask)
    sizes = np.bincount(labels[mask], minlength=1)
    return mask & (sizes >= share * sizes.max())[labels]
