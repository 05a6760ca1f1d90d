"""Strips of slices as pixels, for the screen. Every scan has a dozen, and matplotlib, which draws
those for print, takes several times as long."""

import io
from collections.abc import Sequence
from functools import cache

import numpy as np
from PIL import Image as Pictures
from PIL import ImageDraw, ImageFont

from bidsapp.core.arrays import Array
from bidsapp.core.image import Image
from bidsapp.outputs.figures.slices import Cut, Layer, Strip, box_of, extents_of, plane_of

_SLICES_PIXELS, _BAR_PIXELS = 1258, 117
_SHADES = 256


def picture(strips: Sequence[Strip], brain: Image, kind: str = "webp") -> bytes:
    """The strips below each other, cut to the box around `brain`."""
    rows = np.vstack([np.asarray(_row(strip, brain)) for strip in strips])
    if kind == "webp":
        return webp(Pictures.fromarray(rows), quality=90)
    Pictures.fromarray(rows).save(file := io.BytesIO(), kind, compress_level=4)
    return file.getvalue()


def thumbnail(layer: Layer, cuts: Sequence[Cut], brain: Image) -> bytes:
    """Grey slices below each other, with a pixel for each voxel. They must be equally wide."""
    planes = np.vstack([plane_of(layer.image, cut, box_of(brain))[::-1] for cut in cuts])
    levels = ((planes - layer.low) / (layer.high - layer.low)).clip(0, 1)
    return webp(Pictures.fromarray(np.rint(255 * levels).astype(np.uint8)))


def webp(pixels: Pictures.Image, quality: int = 85) -> bytes:
    pixels.save(file := io.BytesIO(), "webp", quality=quality, method=0)
    return file.getvalue()


def _row(strip: Strip, brain: Image) -> Pictures.Image:
    box, grid, sizes = box_of(brain), brain.reordered().grid, extents_of(strip, brain)
    scale = _SLICES_PIXELS / sizes[:, 0].sum()
    sizes = np.maximum(scale * sizes, 1).astype(int)
    row = Pictures.new("RGB", (_SLICES_PIXELS + _BAR_PIXELS, sizes[:, 1].max()))
    pen, font, left = ImageDraw.Draw(row), _font(14), 0
    for cut, (width, height) in zip(strip.cuts, sizes.tolist(), strict=True):
        top, colours = (row.height - height) // 2, np.zeros((), np.uint8)
        for layer in strip.layers:
            colours = _laid_on(colours, layer, plane_of(layer.image, cut, box)[::-1])
        tile = Pictures.fromarray(colours).resize((width, height), Pictures.Resampling.NEAREST)
        row.paste(tile, (left, top))
        if strip.outline is not None:
            edge = _edge(plane_of(strip.outline, cut, box)[::-1], tile.size)
            row.paste(strip.ink, (left, top), edge)
        pen.text((left + 0.05 * width, 6), cut.edges[0], "white", font, "lt")
        pen.text((left + 0.95 * width, 6), cut.edges[1], "white", font, "rt")
        if strip.coordinates:
            pen.text((left + 0.05 * width, row.height - 5), cut.label(grid), "white", font, "ls")
        left += width
    if strip.layers[-1].label:
        _add_scale(row, strip.layers[-1])
    return row


def _laid_on(below: Array, layer: Layer, plane: Array) -> Array:
    if plane.ndim == 3:
        colours, is_clear = 255 * np.nan_to_num(plane).clip(0, 1), np.isnan(plane[..., :1])
    else:
        shares = np.nan_to_num(plane - np.float64(layer.low)) / (layer.high - layer.low or 1)
        colours = _palette(layer.colours)[(_SHADES * shares).clip(0, _SHADES - 1).astype(int)]
        is_clear = np.isnan(plane[..., None])
    return np.where(is_clear, below, colours.astype(np.uint8))


def _edge(mask: Array, size: tuple[int, int]) -> Pictures.Image:
    grey = Pictures.fromarray(np.uint8(255) * (mask > 0.5))
    inside = np.pad(np.asarray(grey.resize(size, Pictures.Resampling.BILINEAR)) > 127, 1, "edge")
    deep = inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
    return Pictures.fromarray(inside[1:-1, 1:-1] & ~deep)


def _add_scale(row: Pictures.Image, layer: Layer) -> None:
    from matplotlib.ticker import MaxNLocator  # slow to import, and a rerun never needs it

    left, top, height = _SLICES_PIXELS + 9, round(0.12 * row.height), round(0.76 * row.height) + 1
    bar = Pictures.fromarray(_palette(layer.colours)[::-1, None])
    row.paste(bar.resize((13, height), Pictures.Resampling.NEAREST), (left, top))
    pen, span = ImageDraw.Draw(row), layer.high - layer.low or 1
    for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(layer.low, layer.low + span):
        if -1e-6 <= (share := (tick - layer.low) / span) <= 1 + 1e-6:
            y, text = top + (1 - share) * (height - 1), f"{tick + 0:g}".replace("-", "−")
            pen.line((left + 13, y, left + 17, y), "white")
            pen.text((left + 21, y), text, "white", _font(12), "lm")
    name = Pictures.new("L", (row.height, 20))
    ImageDraw.Draw(name).text((row.height / 2, 10), layer.label, 255, _font(14), "mm")
    row.paste("white", (row.width - 40, 0), name.transpose(Pictures.Transpose.ROTATE_90))


@cache
def _palette(name: str) -> Array:
    from matplotlib import colormaps

    return colormaps[name](np.linspace(0, 1, _SHADES), bytes=True)[:, :3]


@cache
def _font(pixels: int) -> ImageFont.FreeTypeFont:
    """Laid out alike on every computer, whichever libraries it has."""
    from matplotlib import get_data_path

    file = f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(file, pixels, layout_engine=ImageFont.Layout.BASIC)
