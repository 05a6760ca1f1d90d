"""Standard space as the workflows need it: its grid, its tissues and the registration target."""

from functools import cache

import numpy as np

from bidsapp.arrays import Array, Floats
from bidsapp.cache import cached_arrays
from bidsapp.image import Grid, Image
from bidsapp.inputs import packaged
from bidsapp.methods.space import target
from bidsapp.methods.space.sampling import resample
from bidsapp.methods.space.smoothing import blur

TARGET_VERSION = 1

# The grid of FSL's MNI152 images at 2 mm, so that other tools can overlay ours voxel by voxel.
GRID = Grid(
    (91, 109, 91),
    np.array([[-2.0, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]]),
)


def tissues() -> target.Tissues:
    """Tissue fractions at 1 mm."""
    t1 = packaged.t1_template()

    def probability(atlas: str, *words: str) -> Floats:
        maps = packaged.probability_maps(atlas)
        return target.union((maps[n] for n in maps if any(word in n for word in words)), t1.grid)

    return target.tissues(
        t1,
        tracts=probability("juelich", "WM_"),
        nuclei=probability("harvard_oxford", "Caudate", "Putamen", "Pallidum", "Accumbens"),
        thalamus=probability("harvard_oxford", "Thalamus"),
        stem=probability("harvard_oxford", "Brain-Stem"),
    )


@cache
def registration_target() -> Image:
    """Typical FA on `GRID`; 0 outside the brain."""

    def draw() -> dict[str, Array]:
        fa = target.typical_fa(tissues())
        brain = resample(fa.holding(fa.data > 0), GRID).data > 0.5
        return {"fa": brain * resample(fa.holding(blur(fa, 1.5)), GRID).data}

    return Image(cached_arrays(f"target-v{TARGET_VERSION}", draw)["fa"], GRID.affine)


def brain() -> Image:
    return Image(registration_target().data > 0, GRID.affine)
