"""Pictures of a skeleton, and of how far each participant's tracts lie from it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.core.arrays import Bools
from bidsapp.core.image import Image
from bidsapp.outputs.figures import pictures, slices
from bidsapp.outputs.figures.group_figures import skeleton_layer
from bidsapp.outputs.figures.slices import Layer, Strip
from bidsapp.outputs.figures.styles import colour_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_THRESHOLDS = (0.15, 0.2, 0.25, 0.3, 0.35)


def on_mean_fa(mean_fa: Image, skeleton: Bools) -> bytes:
    brain = mean_fa.with_data(mean_fa.data > 0)
    layers = [Layer(mean_fa, 0, 0.9), skeleton_layer(mean_fa.with_data(skeleton))]
    axial = slices.spread(brain, 2, (0.25, 0.42, 0.53, 0.66, 0.8))
    upright = slices.spread(brain, 0, (0.33, 0.56)) + slices.spread(brain, 1, (0.44, 0.62))
    strips = [Strip(layers, cuts, coordinates=True) for cuts in (axial, upright)]
    return pictures.picture(strips, brain, "png")


def thresholds(mean_fa: Image, cut_at: Callable[[float], Bools], chosen: float) -> bytes:
    """One slice of the skeleton at several thresholds, with the number of voxels at each."""
    brain, figure = mean_fa.with_data(mean_fa.data > 0), slices.new_figure(2.9)
    levels = sorted(_THRESHOLDS, key=lambda level: abs(level - chosen))
    levels, cuts = sorted([chosen, *levels[1:]]), slices.spread(brain, 2, (0.53,))
    panels = figure.subfigures(1, len(levels), wspace=0, squeeze=False)[0]
    for panel, level in zip(panels, levels, strict=True):
        kept = cut_at(level)
        layers = [Layer(mean_fa, 0, 0.9), skeleton_layer(mean_fa.with_data(kept))]
        slices.draw_strip(panel, Strip(layers, cuts), brain, bar=0)
        text = f"{level:g}{' (chosen)' * (level == chosen)}: {kept.sum():,} voxels"
        panel.text(0.5, 0.015, text, color="white", fontsize=9, ha="center")
    return slices.encoded(figure, "png")


def distances(names: Sequence[str], groups: Sequence[str], mm: Sequence[float]) -> "Figure":
    figure = slices.new_figure(2.6)
    axes, places = figure.add_axes((0.07, 0.27, 0.91, 0.69)), np.arange(len(names))
    for n, group in enumerate(dict.fromkeys(groups)):
        own, colour = np.array(groups) == group, colour_of(n)
        axes.bar(places[own], np.array(mm)[own], color=colour, label=f" {group[:24]}")
    every = -(-len(names) // 80)
    axes.set_xticks(places[::every], names[::every], rotation=90, fontsize=7)
    axes.set(ylim=(0, 1.3 * np.nanmax(mm)), xlim=(-1, len(names)))
    axes.set_ylabel("mean distance (mm)", fontsize=9)
    axes.tick_params(axis="y", labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    for text in axes.legend(fontsize=8, ncols=6, frameon=False, loc="upper right").get_texts():
        text.set_parse_math(False)
    return figure
