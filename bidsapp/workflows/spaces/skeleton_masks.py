"""Where a skeleton comes from: an FA image that is thinned, or the file of --skeleton."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bidsapp.core.arrays import Bools
from bidsapp.core.image import Image
from bidsapp.errors import BadDataError
from bidsapp.inputs.images.nifti import read_volume
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.tbss import maps
from bidsapp.methods.tbss.skeleton import find_ridges, without_specks
from bidsapp.settings.levels import Tbss
from bidsapp.workflows.common import standard_space
from bidsapp.workflows.spaces import targets

FINE = standard_space.FINE_GRID
_FEWEST_VOXELS = 20  # in a connected piece
_LEAST_ATLAS_FA = 0.17  # below this lies cortex or the brain's rim
_MOST_SOLID = 0.05
_LEAST_ON_TRACTS, _TRACT_FA = 0.6, 0.15


def skeletons_of(fa: Image, target: Image | None = None) -> Callable[[float], Bools]:
    """The skeleton of an FA image in standard space, for any threshold."""
    ridges = find_ridges(fa.data).mask
    # FA has ridges on the brain's noisy rim too, so the atlases must allow for white matter.
    typical = sample(target or standard_space.registration_target(), fa.grid.points(ridges))
    ridges[ridges] = typical > _LEAST_ATLAS_FA
    return lambda threshold: without_specks(ridges & (fa.data > threshold), _FEWEST_VOXELS)


def check_files(template: str | Path, settings: Tbss) -> None:
    """Refuse a wrong template or skeleton before the long work."""
    if isinstance(template, Path) and kind_of(targets.read_fa(template)) != "fa":
        raise BadDataError(
            f"{template} is a mask or a skeleton. Give --template a whole FA image, and a "
            "skeleton to --skeleton."
        )
    if settings.skeleton:
        _read_skeleton(settings.skeleton, settings.skeleton_threshold)


def kind_of(image: Image) -> str:
    if len(np.unique(image.data[image.data > 0])) <= 1:
        return "mask"
    return "fa" if maps.solid_share(image.data > 0) > _MOST_SOLID else "skeleton"


def _read_skeleton(path: Path, threshold: float) -> Image:
    """A mask is taken whole, a skeleton of FA values is cut, and a whole FA image is thinned."""
    image = read_volume(path)
    if not np.allclose(image.grid.voxel_mm, 1, atol=0.01):
        size = " × ".join(f"{mm:g}" for mm in image.grid.voxel_mm)
        raise BadDataError(f"{path} has voxels of {size} mm. Give --skeleton one of 1 mm.")
    kind = kind_of(image)
    if kind == "mask":
        chosen = image.data > 0
    else:
        fa = targets.read_fa(path)
        chosen = skeletons_of(fa)(threshold) if kind == "fa" else fa.data > threshold
    if not chosen.any() or maps.solid_share(chosen) > _MOST_SOLID:
        raise BadDataError(
            f"{path} is empty or solid, not one voxel thick. Give --skeleton a skeleton."
        )
    return image.with_data(chosen)


def given_mask(path: Path, threshold: float, mean_fa: Image) -> Bools:
    given, mask = _read_skeleton(path, threshold), np.zeros(FINE.shape, bool)
    mask[given.voxels_on(FINE, given.data)[0]] = True
    on_tracts = (mean_fa.data[mask] > _TRACT_FA).sum() / given.data.sum()
    if on_tracts < _LEAST_ON_TRACTS:
        raise BadDataError(
            f"Only {on_tracts:.0%} of the voxels of {path} lie in the participants' white matter. "
            "Give --skeleton a skeleton in MNI space."
        )
    return mask


def require_ridges(mask: Bools, threshold: float) -> None:
    if not mask.any():
        raise BadDataError(
            f"No ridge of the mean FA is above {threshold:g}. Lower --skeleton-threshold."
        )
