"""A lesion on its scan, and the overlap of a cohort's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.core.image import Image
from bidsapp.outputs.figures import pictures, slices
from bidsapp.outputs.figures.slices import Cut, Layer, Strip

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def on_scan(maps: Mapping[str, Image], lesion: Image, brain: Image) -> bytes:
    """Outlined on the first and the last of the maps."""
    cuts, strips = _through(lesion if lesion.data.any() else brain), []
    for label in list(maps)[:: max(len(maps) - 1, 1)]:
        top = float(np.nanpercentile(maps[label].data, 99))
        strips.append(Strip([Layer(maps[label].zero_filled(), 0, top, label)], cuts, lesion))
    return pictures.picture(strips, brain.with_data(brain.data | lesion.data))


def overlap(template: Image, counts: Image) -> "Figure":
    """How many people have a lesion in each voxel."""
    brain, top = template.with_data(template.data > 0), max(int(counts.data.max()), 2)
    layers = [
        Layer(template, 0, 0.9),
        Layer(counts.inside(counts.data > 0), 0, top, "people", "viridis", is_count=True),
    ]
    rows = (np.linspace(0.2, 0.48, 6), np.linspace(0.54, 0.84, 6))
    strips = [
        Strip(layers, slices.spread(brain, 2, own.tolist()), coordinates=True) for own in rows
    ]
    return slices.stacked(strips, brain)


def _through(mask: Image) -> list[Cut]:
    """Four axial slices that each show some of it, and two upright ones."""
    voxels = np.argwhere(mask.reordered().data)
    levels = np.quantile(voxels[:, 2], (0.1, 0.37, 0.63, 0.9), method="nearest")
    fullest = [Cut(axis, int(np.bincount(voxels[:, axis]).argmax())) for axis in (1, 0)]
    return [Cut(2, int(level)) for level in levels] + fullest
