"""Find, for each skeleton voxel, the middle of the same tract in one participant.

Where each voxel may look depends on the skeleton alone, so it is worked out once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from bidsapp.core.arrays import Array, Bools, Floats, Ints
from bidsapp.core.image import Image, bounding_box
from bidsapp.core.morphology import dilate
from bidsapp.methods.kernels import kernel
from bidsapp.methods.space.sampling import nearest
from bidsapp.methods.space.smoothing import FWHM_PER_SIGMA

REACH_MM = 10
WEIGHT_FWHM_MM = 20.0  # of the Gaussian that favours a near peak over a far one
_TUBE_REACH_MM = 5
_DISC_MM = 0.75  # half the thickness of the disc that is searched across a tube
_TUBE_WIDTH_MM = 1.5  # skeleton this near counts as the same tube

Found = tuple[Ints, Ints]  # skeleton voxels by number, and an offset (n, 3) for each


@dataclass(frozen=True, eq=False)
class Search:
    """Skeleton voxel v may look at voxels[places[starts[v] : starts[v + 1]]], itself first.

    `voxels` holds indices into the flattened grid.
    """

    voxels: Ints
    starts: Ints
    places: Ints
    distances_mm: Floats
    weights: Floats

    def short_of(self, lesion: Image | None, native: Floats) -> "Search":
        """One that neither enters a lesion nor leaves it. `voxels` lie at `native` (n, 3)."""
        if not lesion:
            return self
        near = lesion.with_data(dilate(lesion.data, 1.5 * REACH_MM, lesion.grid.voxel_mm))
        homes = np.repeat(self.places[self.starts[:-1]], np.diff(self.starts))
        ways = np.flatnonzero(nearest(near, native)[homes] & (self.distances_mm > 0))
        start, end, weights = native[homes[ways]], native[self.places[ways]], self.weights.copy()
        for share in np.linspace(0, 1, 2 * REACH_MM + 1, dtype=np.float32):
            weights[ways[nearest(lesion, start + share * (end - start))]] = np.nan
        return replace(self, weights=weights)

    def project(self, fa: Floats) -> tuple[Ints, Floats]:
        """From FA at `voxels`: the place among them of each peak, and its distance in mm.

        The distance is NaN where the participant lacks the skeleton voxel itself.
        """
        chosen = _highest(fa, self.starts, self.places, self.weights)
        absent = np.isnan(fa[self.places[self.starts[:-1]]])
        return self.places[chosen], np.where(absent, np.float32("nan"), self.distances_mm[chosen])


def distance_map(skeleton: Bools) -> Floats:
    """Millimetres to the nearest skeleton voxel; 0 far beyond the reach of any search."""
    box, distances = bounding_box(skeleton, REACH_MM + 2), np.zeros(skeleton.shape, np.float32)
    distances[box] = scipy.ndimage.distance_transform_edt(~skeleton[box])
    return distances


def plan_search(
    skeleton: Bools, distances: Floats, *, perpendiculars: Ints, mean_fa: Floats, tubular: Bools
) -> Search:
    """`perpendiculars` (n, 3) and `tubular` (n,) are in the order of the skeleton's voxels."""
    voxels = np.argwhere(skeleton).astype(np.int32)
    found = [
        (np.arange(len(voxels)), np.zeros_like(voxels)),
        *_across_sheets(voxels, np.flatnonzero(~tubular), perpendiculars, distances),
        *_across_tubes(voxels, np.flatnonzero(tubular), mean_fa, distances),
    ]
    owners, offsets = (np.concatenate(part) for part in zip(*found, strict=True))
    order = np.argsort(owners, kind="stable")
    owners, offsets = owners[order], offsets[order]
    flat = np.ravel_multi_index(tuple((voxels[owners] + offsets).T), skeleton.shape)
    searched, places = np.unique(flat, return_inverse=True)
    mm = np.linalg.norm(offsets.astype(np.float32), axis=1)
    weights = np.exp(-0.5 * (mm * (FWHM_PER_SIGMA / WEIGHT_FWHM_MM)) ** 2)
    starts = np.append(0, np.cumsum(np.bincount(owners)))
    return Search(searched, starts, places.astype(np.int32), mm, weights)


def _across_sheets(
    voxels: Ints, chosen: Ints, perpendiculars: Ints, distances: Floats
) -> Iterator[Found]:
    """Both ways along the perpendicular, for as long as that leads away from all skeleton."""
    for way in (1, -1):
        going, step = chosen, (way * perpendiculars[chosen]).astype(np.int32)
        before, here = (_at(distances, voxels[going] + n * step) for n in (0, 1))
        for count in range(1, REACH_MM + 1):
            beyond = _at(distances, voxels[going] + (count + 1) * step)
            # A slanted sheet is a staircase, so the distance may pause before it rises again.
            rising = (here > before) | ((here == before) & (beyond > here))
            kept = rising & (count * np.linalg.norm(step, axis=1) <= REACH_MM)
            going, step, before, here = going[kept], step[kept], here[kept], beyond[kept]
            yield going, count * step


def _across_tubes(
    voxels: Ints, chosen: Ints, mean_fa: Floats, distances: Floats
) -> Iterator[Found]:
    """In a disc across the tube, wherever no other part of the skeleton is nearer."""
    axes = _tube_axes(mean_fa, voxels[chosen])
    side = 2 * _TUBE_REACH_MM + 1
    for offset in np.indices((side,) * 3, np.int32).reshape(3, -1).T - _TUBE_REACH_MM:
        if 0 < (mm := np.linalg.norm(offset)) <= _TUBE_REACH_MM:
            own = _at(distances, voxels[chosen] + offset) >= max(mm - _TUBE_WIDTH_MM, 0)
            kept = chosen[own & (np.abs(axes @ offset) <= _DISC_MM)]
            yield kept, np.tile(offset, (len(kept), 1))


def _tube_axes(mean_fa: Floats, voxels: Ints) -> Floats:
    """The direction (n, 3) in which FA bends down least."""
    unit = np.eye(3, dtype=int)
    hessians = np.zeros((len(voxels), 3, 3))
    for a, b in np.ndindex(3, 3):
        for first, second in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            values = _at(mean_fa, voxels + first * unit[a] + second * unit[b])
            hessians[:, a, b] += first * second * np.nan_to_num(values)
    return np.linalg.eigh(hessians)[1][:, :, -1]


def _at(data: Floats, voxels: Ints) -> Floats:
    """NaN beyond the grid."""
    inside = voxels.clip(0, np.array(data.shape) - 1)
    return np.where((inside == voxels).all(axis=1), data[tuple(inside.T)], np.nan)


@kernel
def _highest(fa: Array, starts: Array, places: Array, weights: Array) -> Array:
    chosen = starts[:-1].copy()
    for voxel in range(len(chosen)):
        best = -np.inf
        for at in range(starts[voxel], starts[voxel + 1]):
            score = fa[places[at]] * weights[at]
            if score > best:
                best, chosen[voxel] = score, at
    return chosen
