"""A picture of the tests of named regions."""

import textwrap
from collections.abc import Sequence

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.outputs.figures import slices
from bidsapp.outputs.figures.group_figures import PALETTE, Axis, figure_with_colourings, plot_values
from bidsapp.outputs.findings import RegionTest

SHOWN = 12


def strongest(
    rows: Sequence[RegionTest], data: Floats, name: str, *, axis: Axis, is_change: bool
) -> bytes:
    """The largest statistics as bars, and the participants' values behind the very largest."""
    statistics = np.array([row.statistic for row in rows], float)
    order = np.argsort(-np.abs(statistics), kind="stable")[:SHOWN]
    top, values = rows[order[0]], data[:, order[0]]
    figure, free = figure_with_colourings(3.2, values, top.metric, axis, is_change=is_change)
    if len(rows) > 1:
        bars = free.add_axes((0.34, 0.15, 0.29, 0.82))
        colours = [
            PALETTE[int(statistics[n] > 0)] if rows[n].significant else "0.75" for n in order
        ]
        bars.barh(range(len(order)), statistics[order], color=colours)
        labels = [textwrap.shorten(rows[n].region.described, 66, placeholder="…") for n in order]
        bars.set_yticks(range(len(order)), labels, parse_math=False)
        bars.axvline(0, color="black", lw=0.8)
        bars.invert_yaxis()
        bars.set_xlabel(name, fontsize=9)
        bars.tick_params(labelsize=8)
        bars.spines[["top", "right"]].set_visible(False)
    dots = free.add_axes((0.72 if len(rows) > 1 else 0.37, 0.15, 0.26, 0.72))
    plot_values(dots, values, top.metric, axis, is_change=is_change)
    dots.set_title(textwrap.fill(top.region.described[:90], 45), fontsize=8, parse_math=False)
    return slices.encoded(figure, "png")
