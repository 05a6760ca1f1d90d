"""Pictures of a group analysis: its statistic on the template, and the values behind a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.outputs.figures import slices
from bidsapp.outputs.figures.slices import Layer, Strip
from bidsapp.outputs.figures.styles import add_legend, colour_of, drawable, look, plot_fit
from bidsapp.outputs.figures.trajectories import Course, plot_course

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase


MOST_COLOURINGS = 5  # one in the main plot, and a row of four below it
_PLOT_INCHES = 2.2


@dataclass(frozen=True)
class Colouring:
    """A trait that goes with the tested number. A code is a place in `names`, or −1 for none."""

    label: str
    names: tuple[str, ...]
    codes: tuple[int, ...]


@dataclass(frozen=True)
class Axis:
    """What the participants' values are plotted against: their groups, or else a number.

    In an interaction, this one gives the colour, and `against` the place.
    """

    label: str
    levels: tuple[str, ...]
    positions: tuple[float, ...]
    against: "Axis | None" = None
    colourings: tuple[Colouring, ...] = ()
    degree: int = 1  # of the polynomial that is drawn through the values
    course: Course | None = field(default=None, repr=False)  # visits are drawn along that

    def split(self) -> dict[str, Bools]:
        """Who is in each group; for a number, in its lower and upper half."""
        at = np.array(self.positions)
        if self.levels or not self.label:
            return {name: at == n for n, name in enumerate(self.levels)} or {"all": at == at}
        upper = at > np.median(at)
        return {f"lower {self.label}": ~upper, f"higher {self.label}": upper}

    def text(self, participant: int) -> str:
        at = self.positions[participant]
        return self.levels[int(at)] if self.levels else f"{at:g}" if self.label else "all"

    def group(self, participant: int) -> str:
        """Their levels in this axis and in those that it is against."""
        axis, levels = self, [self.text(participant)] if self.levels else []
        while axis.against and (axis := axis.against).levels:
            levels.append(axis.text(participant))
        return ", ".join(levels) or "all"


def skeleton_layer(skeleton: Image, dim: bool = False) -> Layer:
    return Layer(skeleton.inside(skeleton.data), 0, 1.45 if dim else 1, colours="cividis")


def overview(
    template: Image,
    statistic: Image,
    name: str,
    peaks: Sequence[Sequence[float]],
    *,
    skeleton: Image | None = None,
) -> "Figure":
    """Slices through the whole brain, each moved to a peak if one is near."""
    brain = template.with_data(template.data > 0)
    axis, across = ("sagittal", "coronal", "axial").index(look().plane), slices.share_of_page(6)
    cuts = slices.spread(brain, axis, np.linspace(0.2, 0.86, 12).tolist())
    for peak in reversed(peaks):
        cut = slices.through(template, peak)[axis]
        cuts[int(np.argmin([abs(other.index - cut.index) for other in cuts]))] = cut
    if look().slices:
        last = template.reordered().grid.shape[axis] - 1
        places = (slices.through(template, [mm] * 3)[axis].index for mm in look().slices)
        cuts = [slices.Cut(axis, min(max(index, 0), last)) for index in places]
    layers = _layers(template, statistic, name)
    if skeleton:
        layers.insert(1, skeleton_layer(skeleton, dim=True))
    across = -(-len(cuts) // -(-len(cuts) // across))
    cuts += [slices.Cut(axis, 0, is_blank=True)] * (-len(cuts) % across)
    rows = [
        Strip(layers, cuts[at : at + across], coordinates=True)
        for at in range(0, len(cuts), across)
    ]
    return slices.stacked(rows, brain)


def search_mask(template: Image, mask: Image) -> "Figure":
    """Three slices through the voxel nearest to its centre."""
    points = mask.grid.points(mask.data)
    middle = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()].tolist()
    layers = [Layer(template, 0, 0.9), skeleton_layer(mask)]
    strip = Strip(layers, slices.through(template, middle), coordinates=True)
    return slices.stacked([strip], template.with_data(template.data > 0))


def cluster_figure(
    template: Image,
    statistic: Image,
    name: str,
    peak: Sequence[float],
    *,
    values: Floats,
    metric: Metric,
    axis: Axis,
    is_change: bool,
    quantity: str = "",
) -> "Figure":
    is_narrow = slices.share_of_page(3) < 3
    figure, top = figure_with_colourings(
        2.7 + 1.5 * is_narrow, values, metric, axis, is_change=is_change, quantity=quantity
    )
    layout: dict[str, Any] = {"nrows": 1, "ncols": 2, "width_ratios": (2.3, 1), "wspace": 0}
    if is_narrow:
        layout = {"nrows": 2, "ncols": 1, "height_ratios": (1, 1.7), "hspace": 0}
    brain, plot = top.subfigures(**layout, squeeze=False).flat
    cuts = slices.through(template, peak)
    strip = Strip(_layers(template, statistic, name), cuts, coordinates=True, mark=peak)
    slices.draw_strip(
        brain, strip, template.with_data(template.data > 0), bar=0.12 + 0.06 * is_narrow
    )
    plot_values(
        plot.add_axes((0.23, 0.19, 0.73, 0.76)),
        values,
        metric,
        axis,
        is_change=is_change,
        quantity=quantity,
    )
    return figure


def figure_with_colourings(
    height: float,
    values: Floats,
    metric: Metric,
    axis: Axis,
    *,
    is_change: bool,
    quantity: str = "",
) -> tuple["Figure", "FigureBase"]:
    """A figure, and its free part. Below that, the values are plotted in each further colouring."""
    if not (further := axis.colourings[1:]):
        return (figure := slices.new_figure(height)), figure
    figure = slices.new_figure(height + _PLOT_INCHES)
    heights = height, _PLOT_INCHES
    top, row = figure.subfigures(2, 1, height_ratios=heights, hspace=0, squeeze=False)[:, 0]
    width = 1 / (MOST_COLOURINGS - 1)
    for place, colouring in enumerate(further):
        axes = row.add_axes(((place + 0.27) * width, 0.22, 0.69 * width, 0.72))
        own = replace(axis, colourings=(colouring,))
        plot_values(axes, values, metric, own, is_change=is_change, quantity=quantity)
    return figure, top


def value_axis(metric: Metric, is_change: bool = False) -> tuple[str, float]:
    """The label of an axis of values, and what they are to be multiplied by."""
    unit = f" ({metric.shown_unit})" if metric.unit else ""
    return f"{'change in ' if is_change else ''}{metric.label}{unit}", metric.scale


def plot_values(
    axes: "Axes", values: Floats, metric: Metric, axis: Axis, *, is_change: bool, quantity: str = ""
) -> None:
    """Each participant as a dot, with each group's mean as a bar or its slope as a line."""
    along, (label, scale) = axis.course or axis.against or axis, value_axis(metric, is_change)
    if axis.course:
        plot_course(axes, values * scale, axis.course)
    elif axis.colourings:
        _plot_coloured(axes, axis, values * scale)
    else:
        _plot_groups(axes, values * scale, axis)
    if is_change or quantity:
        axes.axhline(0, color="grey", lw=0.8, ls=":")
    axes.set_xlabel(drawable(along.label, 60), fontsize=9, parse_math=False)
    axes.set_ylabel(drawable(label, 60) + quantity, fontsize=8 if quantity else 9, parse_math=False)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _plot_coloured(axes: "Axes", axis: Axis, values: Floats) -> None:
    """The slope of everyone is dashed, so that it can be held against those within the colours."""
    places, colouring = np.array(axis.positions), axis.colourings[0]
    codes, measured = np.array(colouring.codes), np.isfinite(values)
    plot_fit(axes, places[measured], values[measured], axis.degree, color="black", ls="--")
    for code, name in (*enumerate(colouring.names), (-1, "other or unknown")):
        if (own := measured & (codes == code)).any():
            x, y, colour = places[own], values[own], colour_of(code) if code >= 0 else "0.6"
            axes.scatter(x, y, s=18, color=colour, alpha=0.85, lw=0, label=f" {drawable(name)}")
            if code >= 0:
                plot_fit(axes, x, y, axis.degree, color=colour)
    add_legend(axes, drawable(colouring.label))


def _plot_groups(axes: "Axes", values: Floats, axis: Axis) -> None:
    along = axis.against or axis
    places = np.array(along.positions)
    colours, names = np.array(axis.positions), list(axis.levels)
    if not names:  # an interaction of two numbers is drawn as the halves of one
        colours = (colours > np.median(colours)) * bool(axis.against)
        names = [f"{half} {axis.label}" for half in ("lower", "higher")]
    slots = len(names) if axis.against else 1
    for level, name in enumerate(names):
        own = (colours == level) & np.isfinite(values)
        x, y, colour = places[own], values[own], colour_of(level)
        if along.levels or not along.label:
            x = x + 0.8 * ((level % slots + 0.5) / slots - 0.5)
            for at in np.unique(x):
                half = 0.28 / slots
                axes.hlines(y[x == at].mean(), at - half, at + half, color="black", lw=1.2)
            x = x + 0.36 / slots * ((np.arange(len(x)) * 0.618 + 0.5) % 1 - 0.5)
        else:
            plot_fit(axes, x, y, along.degree, color=colour)
        axes.scatter(x, y, s=18, color=colour, alpha=0.85, lw=0, label=f" {drawable(name)}")
    if axis.against:
        add_legend(axes)
    if along.levels or not along.label:
        ticks = [drawable(level) for level in along.levels] or ["all"]
        axes.set_xticks(range(len(ticks)), ticks, parse_math=False)
        axes.set_xlim(-0.6, len(ticks) - 0.4)


def _layers(template: Image, statistic: Image, name: str) -> list[Layer]:
    sizes = np.abs(statistic.data[np.isfinite(statistic.data)])
    top = np.percentile(sizes, 99.5) if len(sizes) else 0
    limit = look().limit or float(np.clip(top, 4, 100 if name == "F" else 15))
    low, colours = (0.0, "plasma") if name == "F" else (-limit, "coolwarm")
    return [
        Layer(template, 0, 0.9),
        Layer(statistic, low, limit, name, look().colour_map or colours),
    ]
