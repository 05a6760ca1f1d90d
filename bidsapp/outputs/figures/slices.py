"""Pictures of brain slices. The participant's left is on the left, and is marked."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bidsapp.core.arrays import Array
from bidsapp.core.image import Grid, Image, bounding_box
from bidsapp.outputs.figures.styles import is_for_print, look

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

OUTLINE = "#ffb000"
_WIDTH_INCHES, _PAGE_INCHES, _DPI = 11.0, 9.1, 125
_BAR_SHARE = 0.085  # of the width


@dataclass(frozen=True)
class Cut:
    """A plane across a world axis, through a voxel index in RAS order."""

    axis: int
    index: int
    is_blank: bool = False  # it only takes up room

    @property
    def edges(self) -> tuple[str, str]:
        return ("P", "A") if self.axis == 0 else ("L", "R")

    def label(self, grid: Grid) -> str:
        return f"{'xyz'[self.axis]} = {grid.to_world(np.full(3, self.index))[self.axis]:.0f}"


@dataclass(frozen=True, eq=False)
class Layer:
    """An image on a colour scale; NaN is transparent. (X, Y, Z, 3) is shown as colours."""

    image: Image
    low: float
    high: float
    label: str = ""
    colours: str = "gray"
    is_count: bool = False


@dataclass(frozen=True, eq=False)
class Strip:
    """One row of slices. All its images share one grid; the last layer gets the colour bar.

    Only pictures.py draws the `outline`, and only `draw_strip` the `mark` and the `title`.
    """

    layers: Sequence[Layer]
    cuts: Sequence[Cut]
    outline: Image | None = None
    coordinates: bool = False
    mark: Sequence[float] | None = None
    ink: str = OUTLINE
    title: str = ""


def spread(brain: Image, axis: int, shares: Sequence[float]) -> list[Cut]:
    """Cuts at these shares of the brain's extent along an axis."""
    extent = bounding_box(brain.reordered().data)[axis]
    return [Cut(axis, int(extent.start + share * (extent.stop - extent.start))) for share in shares]


def overview_cuts(brain: Image) -> list[Cut]:
    axial = spread(brain, 2, (0.25, 0.42, 0.55, 0.7))
    return axial + spread(brain, 1, (0.48,)) + spread(brain, 0, (0.49,))


def through(image: Image, point: Sequence[float]) -> list[Cut]:
    voxel = np.rint(image.reordered().grid.to_voxels(np.array(point))).astype(int)
    return [Cut(axis, int(voxel[axis])) for axis in range(3)]


def width_inches() -> float:
    """As it is laid out: for a screen, or for a journal's page before it is scaled."""
    return look().width / 25.4 / look().shrinking if is_for_print() else _WIDTH_INCHES


def share_of_page(count: int) -> int:
    """Of so many things in a row across a page, those that fit this figure."""
    return max(1, round(count * width_inches() / _PAGE_INCHES))


def new_figure(height_inches: float) -> "Figure":
    from matplotlib.figure import Figure  # slow to import, and a rerun never needs it

    return Figure(figsize=(width_inches(), height_inches), dpi=_DPI)


def encoded(figure: "Figure", kind: str) -> bytes:
    file = io.BytesIO()
    quality = {"quality": 90, "method": 2} if kind == "webp" else {"compress_level": 4}
    figure.savefig(file, format=kind, pil_kwargs=quality)
    return file.getvalue()


def stacked(strips: Sequence[Strip], brain: Image) -> "Figure":
    """The strips below each other, cut to the box around `brain`."""
    bar = _BAR_SHARE * _WIDTH_INCHES / width_inches()
    extents = [extents_of(strip, brain) for strip in strips]
    heights = [
        width_inches() * (1 - bar) * sizes[:, 1].max() / sizes[:, 0].sum() for sizes in extents
    ]
    figure = new_figure(sum(heights))
    panels = figure.subfigures(len(strips), 1, height_ratios=heights, hspace=0, squeeze=False)
    for panel, strip in zip(panels[:, 0], strips, strict=True):
        draw_strip(panel, strip, brain, bar)
    return figure


def draw_strip(panel: "SubFigure", strip: Strip, brain: Image, bar: float = _BAR_SHARE) -> None:
    panel.set_facecolor("black")
    axes = panel.add_axes((0, 0, 1 - bar, 1))
    box, sizes, left = box_of(brain), extents_of(strip, brain), 0.0
    grid = brain.reordered().grid
    for cut, (width, height) in zip(strip.cuts, sizes, strict=True):
        extent = (left, left + width, -height / 2, height / 2)
        if cut.is_blank:
            left += width
            continue
        for layer in strip.layers:
            plane = plane_of(layer.image, cut, box)
            shown = axes.imshow(
                plane.clip(0, 1) if plane.ndim == 3 else plane,
                cmap=layer.colours,
                vmin=layer.low,
                vmax=layer.high,
                origin="lower",
                extent=extent,
                interpolation="none",
            )
        if strip.mark is not None:
            x, y = place_in(strip.mark, cut, grid, box)
            axes.plot(left + x, y - height / 2, "+", color="black", markersize=7)
        style: dict[str, Any] = {
            "color": "white",
            "fontsize": 8,
            "transform": axes.get_xaxis_transform(),
        }
        first, last = cut.edges
        axes.text(left + 0.05 * width, 0.97, first, va="top", **style)
        axes.text(left + 0.95 * width, 0.97, last, va="top", ha="right", **style)
        if strip.coordinates:
            axes.text(left + 0.05 * width, 0.02, cut.label(grid), **style)
        left += width
    axes.set(xlim=(0, left), ylim=(-sizes[:, 1].max() / 2, sizes[:, 1].max() / 2))
    axes.set_axis_off()
    if strip.title:
        panel.text(1 - bar / 2, 0.5, strip.title, color="white", ha="center", fontsize=9)
    if strip.layers[-1].label:
        scale = panel.colorbar(shown, cax=panel.add_axes((1 - 0.92 * bar, 0.12, 0.11 * bar, 0.76)))
        label = strip.layers[-1].label
        scale.set_label(label, color="white", fontsize=8, rotation=90 if len(label) > 2 else 0)
        scale.ax.tick_params(colors="white", labelsize=7)
        scale.ax.locator_params("y", nbins=4, integer=strip.layers[-1].is_count)


def place_in(point: Sequence[float], cut: Cut, grid: Grid, box: tuple[slice, ...]) -> Array:
    """In mm from the slice's lower left corner."""
    place = grid.to_voxels(np.array(point)) + 0.5 - [side.start for side in box]
    return np.delete(place * grid.voxel_mm, cut.axis)


def box_of(brain: Image) -> tuple[slice, ...]:
    mask = brain.reordered()
    box = bounding_box(mask.data, margin=int(8 / mask.grid.voxel_mm.min()))
    return tuple(
        slice(*side.indices(size)) for side, size in zip(box, mask.data.shape, strict=True)
    )


def extents_of(strip: Strip, brain: Image) -> Array:
    """Width and height (cuts, 2) in mm."""
    sizes = [side.stop - side.start for side in box_of(brain)] * brain.reordered().grid.voxel_mm
    return np.array([np.delete(sizes, cut.axis) for cut in strip.cuts])


def plane_of(image: Image, cut: Cut, box: tuple[slice, ...]) -> Array:
    at: list[slice | int] = list(box)
    at[cut.axis] = cut.index
    return image.reordered().data[tuple(at)].swapaxes(0, 1)
