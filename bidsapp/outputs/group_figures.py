"""Pictures of a group analysis: its statistic on the template, and the values behind a cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bidsapp.arrays import Floats
from bidsapp.image import Image
from bidsapp.metrics import METRICS
from bidsapp.outputs import slices
from bidsapp.outputs.slices import Layer, Strip

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


@dataclass(frozen=True)
class Axis:
    """What the participants' values are plotted against: their groups, or else a number."""

    label: str
    levels: tuple[str, ...]
    positions: tuple[float, ...]


def overview(
    template: Image, statistic: Image, name: str, peaks: Sequence[Sequence[float]]
) -> bytes:
    """Axial slices through the whole brain, each moved to a peak if one is near."""
    brain = template.holding(template.data > 0)
    cuts = slices.spread(brain, 2, np.linspace(0.2, 0.86, 12).tolist())
    for peak in reversed(peaks):
        cut = slices.through(template, peak)[2]
        cuts[int(np.argmin([abs(other.index - cut.index) for other in cuts]))] = cut
    layers = _layers(template, statistic, name)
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
) -> bytes:
    figure = slices.new_figure(2.7)
    brain, plot = figure.subfigures(1, 2, width_ratios=(2.3, 1), wspace=0, squeeze=False)[0]
    cuts = slices.through(template, peak)
    strip = Strip(_layers(template, statistic, name), cuts, coordinates=True, mark=peak)
    slices.draw_strip(brain, strip, template.holding(template.data > 0), bar=0.1)
    plot_values(plot.add_axes((0.23, 0.19, 0.73, 0.76)), values, metric, axis)
    return slices.encoded(figure, "png")


def plot_values(axes: "Axes", values: Floats, metric: str, axis: Axis) -> None:
    """Each participant as a dot, and each group's mean as a bar."""
    described = METRICS[metric]
    label = f"mean {described.label}" + (f" (10⁻³ {described.unit})" if described.unit else "")
    values, positions = values * (1000 if described.unit else 1), np.array(axis.positions)
    for level in range(len(axis.levels)):
        own = values[(positions == level) & np.isfinite(values)]
        apart = level + 0.36 * ((np.arange(len(own)) * 0.618 + 0.5) % 1 - 0.5)
        axes.scatter(apart, own, s=18, color=PALETTE[level % len(PALETTE)], alpha=0.85, lw=0)
        if len(own):
            axes.hlines(own.mean(), level - 0.28, level + 0.28, color="black", lw=1.2)
    if axis.levels:
        names = [level[:24] for level in axis.levels]
        axes.set_xticks(range(len(names)), names, parse_math=False)
        axes.set_xlim(-0.6, len(names) - 0.4)
    else:
        axes.scatter(positions, values, s=18, color=PALETTE[0], alpha=0.85, lw=0)
    axes.set_xlabel(axis.label, fontsize=9, parse_math=False)
    axes.set_ylabel(label, fontsize=9)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def _layers(template: Image, statistic: Image, name: str) -> list[Layer]:
    sizes = np.abs(statistic.data[np.isfinite(statistic.data)])
    limit = float(np.clip(np.percentile(sizes, 99.5), 4, 100 if name == "F" else 15))
    scale = (0, limit, name, "plasma") if name == "F" else (-limit, limit, name, "coolwarm")
    return [Layer(template, 0, 0.9), Layer(statistic, *scale)]
