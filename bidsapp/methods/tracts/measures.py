"""What is measured on a bundle."""

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.bundle import NODES
from bidsapp.core.image import Grid, Image
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.tracts.index import FibreIndex
from bidsapp.methods.tracts.streamlines import Streamlines, squared_distances

_PROFILED = 500  # streamlines, evenly chosen
_FRINGE, _WIDE_FRINGE = 0.05, 0.12  # of the density of the bundle's core


def mask_of(lines: Streamlines, grid: Grid, tracker: str = "fact") -> Image:
    """The voxels that the streamlines pass, without the fringe that only a few of them reach.

    Random streamlines each wander off on their own, so a voxel needs two. Those of csd spread most.
    """
    mask = np.zeros(grid.shape, bool)
    if len(lines.points):
        voxels = np.ascontiguousarray(grid.to_voxels(lines.points).T)
        ends = np.clip([np.fmin.reduce(voxels, 1), np.fmax.reduce(voxels, 1) + 2], 0, grid.shape)
        box = tuple(map(slice, *np.nan_to_num(ends).astype(int)))
        density = FibreIndex.of(lines, grid.part(box)).density().data
        core = np.percentile(density[density > 0], 90) if density.any() else 0
        fringe = core * (_WIDE_FRINGE if tracker == "csd" else _FRINGE)
        mask[box] = density > max(fringe, tracker in ("csd", "probabilistic"))
    return Image(mask, grid.affine)


def profile(trunks: Streamlines, maps: Image) -> Floats:
    """Means (nodes, channels) of the maps across the bundle, from its start to its end."""
    nodes = trunks.some(_PROFILED).nodes(NODES)
    return towards_core(sample(maps, nodes), nodes)


def towards_core(values: Floats, nodes: Floats) -> Floats:
    """The mean over streamlines, each weighed at each node by a Gaussian of its distance from
    their middle there (Yeatman et al., 2012). `nodes` are (streamlines, nodes, 3)."""
    weights = np.exp(-0.5 * squared_distances(nodes)).T
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - 2)) * np.isfinite(values)
    total = weights.sum(axis=0)
    return (weights * np.nan_to_num(values)).sum(axis=0) / np.where(total > 0, total, np.nan)


def known_mean(values: Floats) -> Floats:
    """Over the first axis, without NaN; NaN where nothing is known."""
    rows = np.ascontiguousarray(np.moveaxis(values, 0, -1))  # far quicker to sum along
    counts = np.isfinite(rows).sum(axis=-1)
    return np.nansum(rows, axis=-1, dtype=float) / np.where(counts > 0, counts, np.nan)


def laterality(left: Floats, right: Floats) -> Floats:
    """(L − R) / (|L| + |R|): positive where the left is larger."""
    total = np.abs(left) + np.abs(right)
    return (left - right) / np.where(total > 0, total, np.nan)
