"""Pictures of a group's bundles: their values, their profiles, and two features at once."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy

from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.bundle import NODES, BundleName
from bidsapp.outputs.bundle_findings import Stretch
from bidsapp.outputs.figures import slices
from bidsapp.outputs.figures.group_figures import PALETTE, drawable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Groups = Mapping[str, Bools]
_COLUMNS = 4


def values(
    names: Sequence[str], data: Floats, groups: Groups, label: str, *, tested: Bools, marked: Bools
) -> bytes:
    """`data` is (participants, bundles). A bundle that some lack is given its n."""
    figure = slices.new_figure(4.3)
    axes, width = figure.add_axes((0.13, 0.36, 0.86, 0.55)), 0.8 / len(groups)
    for n, (level, own) in enumerate(groups.items()):
        places = np.arange(len(names)) + width * (n + 0.5) - 0.4
        spread = 0.6 * width * ((np.arange(own.sum())[:, None] * 0.618 + 0.5) % 1 - 0.5)
        x, y = (places + spread).ravel(), data[own].ravel()
        axes.scatter(x, y, 12, color=_colour(n), alpha=0.8, lw=0, label=f" {drawable(level)}")
        middle, _ = _mean_and_margin(data[own])
        axes.hlines(middle, places - 0.45 * width, places + 0.45 * width, color="black", lw=1.2)
    for at in np.flatnonzero(marked):
        axes.axvspan(at - 0.47, at + 0.47, color="#ffe9a8", zorder=0, lw=0)
    for at in np.flatnonzero(~tested):
        axes.axvspan(at - 0.47, at + 0.47, fc="#f2f2f2", ec="#cccccc", hatch="//", zorder=0, lw=0)
    counts = np.isfinite(data).sum(axis=0).tolist()
    notes = map(note_on, counts, [len(data)] * len(names), tested)
    labels = [f"{name}{note}" for name, note in zip(names, notes, strict=True)]
    axes.set_xticks(range(len(names)), labels, rotation=35, ha="right")
    axes.set(xlim=(-0.6, len(names) - 0.4), ylabel=label)
    _tidy(axes)
    return _with_legend(figure, axes)


def note_on(count: int, everyone: int, is_tested: bool) -> str:
    if not is_tested:
        return f" (not tested, n = {count})"
    return f" (n = {count})" if count < everyone else ""


def profiles(
    ends: Mapping[BundleName, tuple[str, str]],
    data: Floats,
    groups: Groups,
    *,
    stretches: Sequence[Stretch],
    label: str,
    tested: Bools,
) -> bytes:
    """`data` is (participants, bundles, nodes), and `tested` is by bundle."""
    (figure, panels), nodes = profile_panels(ends, label), np.arange(1, NODES + 1)
    for at, (name, axes) in enumerate(zip(ends, panels, strict=True)):
        note = note_on(int(np.isfinite(data[:, at]).any(axis=1).sum()), len(data), tested[at])
        axes.text(0.02, 0.97, note.strip(" ()"), fontsize=8, va="top", transform=axes.transAxes)
        axes.set_facecolor("white" if tested[at] else "#f2f2f2")
        for n, (level, own) in enumerate(groups.items()):
            middle, half = _mean_and_margin(data[own, at])
            axes.plot(nodes, middle, color=_colour(n), lw=1.2, label=f" {drawable(level)}")
            axes.fill_between(
                nodes, middle - half, middle + half, color=_colour(n), alpha=0.2, lw=0
            )
        for first, last in {(s.first_node, s.last_node) for s in stretches if s.name == name}:
            axes.axvspan(first - 0.5, last + 0.5, color="#ffe9a8", zorder=0, lw=0)
    return _with_legend(figure, axes)


def profile_panels(
    ends: Mapping[BundleName, tuple[str, str]], label: str
) -> tuple["Figure", list["Axes"]]:
    """Empty axes, one for each bundle."""
    rows = -(-len(ends) // _COLUMNS)
    figure = slices.new_figure(height := 1.75 * rows + 0.4)
    margins = {"left": 0.07, "right": 0.99, "bottom": 0.3 / height, "top": 1 - 0.6 / height}
    grid = figure.add_gridspec(rows, _COLUMNS, hspace=0.48, wspace=0.25, **margins)
    for at, (name, (start, end)) in enumerate(ends.items()):
        axes = figure.add_subplot(grid[at])
        axes.set_title(str(name), fontsize=9, pad=3, y=1)
        axes.set_xticks([1, NODES / 2, NODES], [f"1 {start}", f"{NODES // 2}", f"{end} {NODES}"])
        for text, side in zip(axes.get_xticklabels(), ("left", "center", "right"), strict=True):
            text.set(horizontalalignment=side)
        axes.locator_params("y", nbins=3)
        axes.set(xlim=(1, NODES), ylabel="" if at % _COLUMNS else label)
        _tidy(axes)
    return figure, list(figure.axes)


def scatter(points: Floats, groups: Groups, cluster: Bools, labels: Sequence[str]) -> bytes:
    """Colour gives the group, and shape the cluster."""
    figure = slices.new_figure(3.8)
    axes = figure.add_axes((0.3, 0.14, 0.4, 0.75))
    for n, (level, own) in enumerate(groups.items()):
        for marker, side in (("o", ~cluster), ("^", cluster)):
            name = f" {drawable(level)}" if marker == "o" and own.any() else None
            x, y = points[own & side].T
            axes.scatter(x, y, s=36, color=_colour(n), marker=marker, label=name)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    _tidy(axes)
    return _with_legend(figure, axes)


def _colour(n: int) -> str:
    return PALETTE[n % len(PALETTE)]


def _mean_and_margin(data: Floats) -> tuple[Floats, Floats]:
    """Over participants, with half the width of the mean's 95 % interval."""
    count = np.isfinite(data).sum(axis=0)
    mean = np.nansum(data, axis=0) / np.where(count, count, np.nan)
    df = np.where(count > 2, count - 1, np.nan)  # that of two people would dwarf the curves
    error = np.sqrt(np.nansum((data - mean) ** 2, axis=0) / df / (df + 1))
    return mean, error * scipy.special.stdtrit(df, 0.975)


def _tidy(axes: "Axes") -> None:
    axes.tick_params(labelsize=8)
    axes.xaxis.label.set(fontsize=9)
    axes.yaxis.label.set(fontsize=9)
    axes.spines[["top", "right"]].set_visible(False)


def _with_legend(figure: "Figure", axes: "Axes") -> bytes:
    handles = axes.get_legend_handles_labels()
    legend = figure.legend(*handles, loc="upper center", ncols=6, fontsize=9, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return slices.encoded(figure, "png")
