"""Standard space as the workflows need it: its grid, its tissues and the registration target."""

from functools import cache

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.image import Grid, Image
from bidsapp.inputs.atlases import label_atlases, packaged
from bidsapp.methods.space import target
from bidsapp.methods.space.sampling import resample
from bidsapp.methods.space.smoothing import blur
from bidsapp.system.cache import cached_arrays, claim

TARGET_VERSION = 1

# The grid of FSL's MNI152 images at 2 mm, so that other tools can overlay ours voxel by voxel.
GRID = Grid(
    (91, 109, 91),
    np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]]),
)
FINE_GRID = Grid((182, 218, 182), GRID.affine @ np.diag([0.5, 0.5, 0.5, 1]))


def probability(*words: str) -> Floats:
    """At 1 mm, the highest probability of the atlas regions whose names hold one of the words."""
    maps = packaged.probability_maps("juelich") | packaged.probability_maps("harvard_oxford")
    chosen = (region for name, region in maps.items() if any(word in name for word in words))
    return target.union(chosen, packaged.t1_template().grid)


def tissues() -> target.Tissues:
    """Tissue fractions at 1 mm."""
    return target.tissues(
        packaged.t1_template(),
        tracts=probability("WM_"),
        nuclei=probability("Caudate", "Putamen", "Pallidum", "Accumbens"),
        thalamus=probability("Thalamus"),
        stem=probability("Brain-Stem"),
    )


@cache
def registration_target() -> Image:
    """Typical FA on `GRID`; 0 outside the brain."""

    def draw() -> dict[str, Array]:
        fa = target.typical_fa(tissues())
        brain = resample(fa.with_data(fa.data > 0), GRID).data > 0.5
        return {"fa": brain * resample(fa.with_data(blur(fa, 1.5)), GRID).data}

    return Image(cached_arrays(f"target-v{TARGET_VERSION}", draw)["fa"], GRID.affine)


@cache
def ventricles() -> Image:
    """The lateral ones, on `GRID`."""

    def draw() -> dict[str, Array]:
        atlas = label_atlases.harvard_oxford()
        keys = [key for key, name in atlas.names.items() if "ventricle" in name]
        labelled = atlas.labels.with_data(np.isin(atlas.labels.data, keys))
        return {"mask": resample(labelled, GRID).data > 0.5}

    return Image(cached_arrays("ventricles-v1", draw)["mask"], GRID.affine)


def brain() -> Image:
    return Image(registration_target().data > 0, GRID.affine)


def draw_ahead() -> None:
    """The first worker to ask fills the cache, while the others get on with their scans."""
    if claim("standard-space"):
        registration_target()
        ventricles()
