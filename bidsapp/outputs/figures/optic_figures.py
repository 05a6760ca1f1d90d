"""Pictures of the optic radiations: one scan's masks, and the paper's four-colour map."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.core.arrays import Array, Bools, Floats, Ints
from bidsapp.core.image import Image, bounding_box
from bidsapp.outputs.figures import pictures, slices
from bidsapp.outputs.figures.slices import Cut, Layer, Strip
from bidsapp.outputs.figures.styles import HIGHER, LOWER

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The paper's hues, in shades whose lightness also tells them apart.
FOUR_COLOURS = (LOWER, "#a9c5fc", HIGHER, "#f6b69b")


def segmentation(colours: Floats, mask: Bools, chosen: int) -> bytes:
    """The analysed slice, larger; and below it, slices through the whole bundle."""
    image = Image(1.4 * colours, np.eye(4))
    layers, outline = [Layer(image, 0, 1)], image.with_data(mask)
    heights = np.linspace(15, 36, 5).astype(int).tolist()
    rows = [Cut(2, chosen), Cut(1, 58)], [Cut(2, k) for k in heights]
    whole = image.with_data(np.ones(mask.shape, bool))
    return pictures.picture([Strip(layers, cuts, outline, ink="white") for cuts in rows], whole)


def four_colours(
    fa: Floats,
    mask: Bools,
    classes: Sequence[tuple[str, Ints]],
    statistic: Floats,
    *,
    name: str,
    corrected: str,
) -> "Figure":
    """Slices (X, Y): each comparison's classes from 1 to 4, and the significant statistic.

    A comparison is named as in "patient than in control".
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    figure = slices.new_figure(9.4 / max(len(classes) + 1, 2) + 0.5)
    panels = figure.subplots(1, max(len(classes) + 1, 2), squeeze=False)[0]
    figure.subplots_adjust(0.01, 0.17, 0.99, 0.93, 0.03)
    box = bounding_box(mask[..., None], 12)[:2]
    for axes, (comparison, numbers) in zip(panels, classes, strict=False):
        _background(axes, fa[box], mask[box], "Rank-sum test, UNCORRECTED")
        shades = ListedColormap(list(FOUR_COLOURS))
        axes.imshow(
            np.ma.masked_equal(numbers[box].T, 0), shades, vmin=0.5, vmax=4.5, origin="lower"
        )
        labels = [f"{way}, p < {p}" for way in ("lower", "higher") for p in (0.05, 0.1)]
        patches = [Patch(facecolor=shade, edgecolor="grey") for shade in FOUR_COLOURS]
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 2, "frameon": False}
        legend = axes.legend(patches, labels, title=f"in {comparison[:60]}", fontsize=8, **place)
        legend.get_title().set(parse_math=False, fontsize=8)
    axes, limit = panels[len(classes)], max(4.0, float(np.nan_to_num(np.abs(statistic)).max()))
    empty = "" if np.isfinite(statistic).any() else ": nothing"
    _background(axes, fa[box], mask[box], f"Where {corrected}{empty}")
    scale = ("plasma", 0) if name == "F" else ("coolwarm", -limit)
    shown = axes.imshow(statistic[box].T, scale[0], vmin=scale[1], vmax=limit, origin="lower")
    bar = axes.inset_axes((0.2, -0.06, 0.6, 0.03))
    figure.colorbar(shown, cax=bar, orientation="horizontal").set_label(name, fontsize=9)
    bar.tick_params(labelsize=8)
    for idle in panels[len(classes) + 1 :]:
        idle.set_axis_off()
    return figure


def _background(axes: "Axes", fa: Floats, mask: Array, title: str) -> None:
    axes.imshow(fa.T, "gray", vmin=0, vmax=1.1, origin="lower")
    axes.contour(mask.T, [0.5], colors="white", linewidths=0.6)
    for x, side in ((0.02, "L"), (0.95, "R")):
        axes.text(x, 0.94, side, color="white", transform=axes.transAxes)
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
