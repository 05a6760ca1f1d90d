"""Before and after pictures of the corrections."""

from collections.abc import Mapping, Sequence

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.outputs.figures import pictures, slices
from bidsapp.outputs.figures.slices import Cut, Layer, Strip

_COLOURS = ("#d55e00", "#009e73", "#0072b2")


def mask(b0: Image, weighted: Image, brain: Image) -> bytes:
    def strip(image: Image, cuts: list[Cut], percentile: float) -> Strip:
        return Strip([Layer(image, 0, _top(image, brain, percentile), "signal")], cuts, brain)

    axial = slices.spread(brain, 2, (0.12, 0.27, 0.42, 0.57, 0.72, 0.87))
    upright = slices.spread(brain, 0, (0.3, 0.49)) + slices.spread(brain, 1, (0.25, 0.5, 0.75))
    return pictures.picture([strip(b0, axial, 95), strip(weighted, upright, 99)], brain)


def removed(before: Image, after: Image, brain: Image) -> bytes:
    """One volume before and after, and their difference."""
    top, change = _top(before, brain, 99), before.with_data(before.data - after.data)
    most = max(_top(change.with_data(np.abs(change.data)), brain, 99), 1e-6 * top)
    layers = [Layer(before, 0, top, "before"), Layer(after, 0, top, "after")]
    return _rows([*layers, Layer(change, -most, most, "removed")], _cuts(brain), brain)


def steadied(before: Image, after: Image, brain: Image) -> bytes:
    """How much the volumes of a shell differ, before and after."""
    top = _top(before, brain, 99.5)
    layers = [
        Layer(before, 0, top, "SD before", "magma"),
        Layer(after, 0, top, "SD after", "magma"),
    ]
    return _rows(layers, _cuts(brain), brain)


def refilled(before: Image, after: Image, brain: Image, slice_axis: int) -> bytes:
    """A volume with bad slices, cut across them."""
    across = [axis for axis in range(3) if axis != slice_axis]
    cuts = [cut for axis in across for cut in slices.spread(brain, axis, (0.3, 0.45, 0.7))]
    top = _top(after, brain, 99)
    return _rows([Layer(before, 0, top, "before"), Layer(after, 0, top, "after")], cuts, brain)


def unwarped(before: Sequence[Image], after: Sequence[Image], shift: Image, brain: Image) -> bytes:
    """Two b0s of opposite phase encoding before and after, and the field."""
    top = _top(after[0], brain, 97)
    labels = ("scan, before", "reverse, before", "scan, after", "reverse, after")
    layers = [
        Layer(image, 0, top, label) for image, label in zip([*before, *after], labels, strict=True)
    ]
    return _with_shift(layers, shift, brain)


def field_mapped(images: Mapping[str, Image], shift: Image, brain: Image) -> bytes:
    """The scan before and after, the field map's own anatomy, and the field."""
    layers = [Layer(own, 0, _top(own, brain, 99) or 1, label) for label, own in images.items()]
    return _with_shift(layers, shift, brain)


def _with_shift(layers: list[Layer], shift: Image, brain: Image) -> bytes:
    most = max(float(np.abs(shift.data[brain.data]).max()), 1.0)
    layers = [*layers, Layer(shift.inside(brain.data), -most, most, "shift (mm)", "RdBu_r")]
    cuts = slices.spread(brain, 2, (0.2, 0.32, 0.44, 0.6)) + slices.spread(brain, 0, (0.3, 0.47))
    return _rows(layers, cuts, brain, outlined=True)


def movements(columns: Mapping[str, Sequence[float]]) -> bytes:
    """The confounds, volume by volume."""
    figure = slices.new_figure(2.7)
    figure.subplots_adjust(left=0.065, right=0.99, bottom=0.18, top=0.96, wspace=0.27)
    shifts, rotations, sizes = figure.subplots(1, 3)
    for axis, colour in zip("xyz", _COLOURS, strict=True):
        shifts.plot(columns[f"trans_{axis}"], color=colour, label=axis)
        rotations.plot(np.degrees(columns[f"rot_{axis}"]), color=colour, label=axis)
    sizes.plot(columns["framewise_displacement"], ".-", color="black", label="head (FD)")
    sizes.plot(columns["eddy_displacement"], color="#e69f00", label="eddy currents")
    if len(bad := np.flatnonzero(np.nan_to_num(columns["num_bad_slices"]))):
        sizes.plot(bad, 0 * bad, "x", color="#cc79a7", label="bad slices", clip_on=False)
    labels = ("shift (mm)", "rotation (°)", "displacement (mm)")
    for axes, label in zip((shifts, rotations, sizes), labels, strict=True):
        axes.set(xlabel="volume", ylabel=label)
        axes.locator_params(axis="x", integer=True)
        axes.legend(fontsize=8, frameon=False, ncols=3, columnspacing=1, handlelength=1)
        axes.spines[["top", "right"]].set_visible(False)
        low, high = axes.get_ylim()
        axes.set_ylim(0 if axes is sizes else min(low, -1), 1.25 * max(high, 1))
    return slices.encoded(figure, "webp")


def deviation(volumes: Floats, chosen: Sequence[int], affine: Floats) -> Image:
    """The standard deviation of some volumes."""
    mean = sum(volumes[n] for n in chosen) / len(chosen)
    return Image(np.sqrt(sum((volumes[n] - mean) ** 2 for n in chosen) / len(chosen)), affine)


def _top(image: Image, brain: Image, percentile: float) -> float:
    return float(np.percentile(image.data[brain.data], percentile))


def _cuts(brain: Image) -> list[Cut]:
    axial = slices.spread(brain, 2, (0.25, 0.42, 0.58, 0.75))
    return axial + slices.spread(brain, 1, (0.5,)) + slices.spread(brain, 0, (0.45,))


def _rows(layers: list[Layer], cuts: list[Cut], brain: Image, outlined: bool = False) -> bytes:
    outline = brain if outlined else None
    return pictures.picture([Strip([layer], cuts, outline) for layer in layers], brain)
