"""Pictures of a group analysis: its statistic on the template, and the values behind a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.arrays import Bools, Floats
from bidsapp.image import Image
from bidsapp.metrics import MEASURED
from bidsapp.outputs import slices
from bidsapp.outputs.slices import Layer, Strip

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


@dataclass(frozen=True)
class Axis:
    """What the participants' values are plotted against: their groups, or else a number.

    In an interaction, this one gives the colour, and `against` the place.
    """

    label: str
    levels: tuple[str, ...]
    positions: tuple[float, ...]
    against: "Axis | None" = None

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


def skeleton_layer(skeleton: Image, dim: bool = False) -> Layer:
    return Layer(skeleton.inside(skeleton.data), 0, 1.45 if dim else 1, colours="cividis")


def overview(
    template: Image,
    statistic: Image,
    name: str,
    peaks: Sequence[Sequence[float]],
    skeleton: Image | None = None,
) -> bytes:
    """Axial slices through the whole brain, each moved to a peak if one is near."""
    brain = template.holding(template.data > 0)
    cuts = slices.spread(brain, 2, np.linspace(0.2, 0.86, 12).tolist())
    for peak in reversed(peaks):
        cut = slices.through(template, peak)[2]
        cuts[int(np.argmin([abs(other.index - cut.index) for other in cuts]))] = cut
    layers = _layers(template, statistic, name)
    if skeleton:
        layers.insert(1, skeleton_layer(skeleton, dim=True))
    rows = [Strip(layers, row, coordinates=True) for row in (cuts[:6], cuts[6:])]
    return slices.picture(rows, brain, "png")


def cluster_figure(
    template: Image,
    statistic: Image,
    name: str,
    peak: Sequence[float],
    values: Floats,
    metric: str,
    axis: Axis,
    is_change: bool,
    quantity: str = "",
) -> bytes:
    figure = slices.new_figure(2.7)
    brain, plot = figure.subfigures(1, 2, width_ratios=(2.3, 1), wspace=0, squeeze=False)[0]
    cuts = slices.through(template, peak)
    strip = Strip(_layers(template, statistic, name), cuts, coordinates=True, mark=peak)
    slices.draw_strip(brain, strip, template.holding(template.data > 0), bar=0.1)
    axes = plot.add_axes((0.23, 0.19, 0.73, 0.76))
    plot_values(axes, values, metric, axis, is_change)
    if quantity:
        axes.set_ylabel(axes.get_ylabel() + quantity, fontsize=8)
        axes.axhline(0, color="grey", lw=0.8, ls=":")
    return slices.encoded(figure, "png")


def value_axis(metric: str, is_change: bool = False) -> tuple[str, float]:
    """The label of an axis of values, and what they are to be multiplied by."""
    own = MEASURED[metric]
    unit = f" ({own.shown_unit})" if own.unit else ""
    return f"{'change in ' if is_change else ''}{own.label}{unit}", own.scale


def plot_values(axes: "Axes", values: Floats, metric: str, axis: Axis, is_change: bool) -> None:
    """Each participant as a dot, with each group's mean as a bar or its slope as a line."""
    along, (label, scale) = axis.against or axis, value_axis(metric, is_change)
    values, places = values * scale, np.array(along.positions)
    colours, names = np.array(axis.positions), list(axis.levels)
    if not names:  # an interaction of two numbers is drawn as the halves of one
        colours = (colours > np.median(colours)) * bool(axis.against)
        names = [f"{half} {axis.label}" for half in ("lower", "higher")]
    slots = len(names) if axis.against else 1
    for level, name in enumerate(names):
        own = (colours == level) & np.isfinite(values)
        x, y, colour = places[own], values[own], PALETTE[level % len(PALETTE)]
        if along.levels or not along.label:
            x = x + 0.8 * ((level % slots + 0.5) / slots - 0.5)
            for at in np.unique(x):
                half = 0.28 / slots
                axes.hlines(y[x == at].mean(), at - half, at + half, color="black", lw=1.2)
            x = x + 0.36 / slots * ((np.arange(len(x)) * 0.618 + 0.5) % 1 - 0.5)
        elif len(set(x)) > 1:
            axes.plot(np.sort(x), np.polyval(np.polyfit(x, y, 1), np.sort(x)), color=colour, lw=1.2)
        axes.scatter(x, y, s=18, color=colour, alpha=0.85, lw=0, label=f" {name[:24]}")
    if axis.against:
        for text in axes.legend(fontsize=7, handletextpad=0, framealpha=0.5).get_texts():
            text.set_parse_math(False)
    if along.levels or not along.label:
        ticks = [level[:24] for level in along.levels] or ["all"]
        axes.set_xticks(range(len(ticks)), ticks, parse_math=False)
        axes.set_xlim(-0.6, len(ticks) - 0.4)
    if is_change:
        axes.axhline(0, color="grey", lw=0.8, ls=":")
    axes.set_xlabel(along.label, fontsize=9, parse_math=False)
    axes.set_ylabel(label, fontsize=9)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _layers(template: Image, statistic: Image, name: str) -> list[Layer]:
    sizes = np.abs(statistic.data[np.isfinite(statistic.data)])
    limit = float(np.clip(np.percentile(sizes, 99.5), 4, 100 if name == "F" else 15))
    scale = (0, limit, name, "plasma") if name == "F" else (-limit, limit, name, "coolwarm")
    return [Layer(template, 0, 0.9), Layer(statistic, *scale)]
