"""What is measured on a bundle."""

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.bundle import NODES
from bidsapp.core.image import Grid, Image
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.tracts.index import FibreIndex
from bidsapp.methods.tracts.streamlines import Streamlines

_PROFILED = 500  # streamlines, evenly chosen
_FRINGE = 0.05  # of the density of the bundle's core


def mask_of(lines: Streamlines, grid: Grid, *, random: bool = False) -> Image:
    """The voxels that the streamlines pass, without the fringe that only a few of them reach.

    `random` streamlines are too few for that share to trim anything, and each wanders off on its
    own, so a voxel then needs two.
    """
    density = FibreIndex.of(lines, grid).density()
    passed = density.data[density.data > 0]
    core = np.percentile(passed, 90) if len(passed) else 0
    return density.with_data(density.data > max(_FRINGE * core, 1 if random else 0))


def profile(trunks: Streamlines, maps: Image) -> Floats:
    """Means (nodes, channels) of the maps across the bundle, from its start to its end."""
    return known_mean(sample(maps, trunks.some(_PROFILED).nodes(NODES)))


def known_mean(values: Floats) -> Floats:
    """Over the first axis, without NaN; NaN where nothing is known."""
    counts = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0, dtype=float) / np.where(counts > 0, counts, np.nan)


def laterality(left: Floats, right: Floats) -> Floats:
    """(L − R) / (|L| + |R|): positive where the left is larger."""
    total = np.abs(left) + np.abs(right)
    return (left - right) / np.where(total > 0, total, np.nan)
