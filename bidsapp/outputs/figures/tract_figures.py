"""A scan's bundles over its FA: from the side, from above and from behind."""

import base64
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from PIL import Image as Pictures
from PIL import ImageDraw, ImageFont

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.bundle import BundleName
from bidsapp.core.image import Grid
from bidsapp.outputs.figures import pictures, slices

SHOWN = 120  # streamlines of a bundle
_PIXELS_PER_MM, _COLUMNS = 1.5, 2
_SCENE_POINTS, _SHADOW_ZOOM, _SHEET_PIXELS = 20, 2, 1100
_VIEWS = ((0, "PA"), (2, "LR"), (1, "LR"))  # the axis that is looked along, and the edges' names


@dataclass(frozen=True, eq=False)
class Upright:
    """FA in 1 mm voxels along the world's axes. Only the `part` that is shown is worked out."""

    grid: Grid
    part: Callable[[tuple[slice, ...]], Floats]

    def plane(self, axis: int, index: int) -> Floats:
        box, index = [slice(None)] * 3, min(max(index, 0), self.grid.shape[axis] - 1)
        box[axis] = slice(index, index + 1)
        return self.part(tuple(box)).squeeze(axis)


def gallery(fa: Upright, bundles: Mapping[BundleName, Sequence[Floats]]) -> bytes:
    """Each slice passes through the bundle's middle.

    The two sides of a pair stand side by side. Colour is the fibres' direction.
    """
    tiles = [_tile(fa, name, lines) for name, lines in bundles.items()]
    width, height = tiles[0].size
    order = sorted(range(len(tiles)), key=lambda n: list(bundles)[n].hemisphere == "both")
    sheet = Pictures.new("RGB", (_COLUMNS * width, -(-len(tiles) // _COLUMNS) * height))
    for place, n in enumerate(order):
        sheet.paste(tiles[n], (place % _COLUMNS * width, place // _COLUMNS * height))
    return pictures.webp(sheet)


def scene(fa: Upright, bundles: Mapping[BundleName, Sequence[Floats]]) -> str:
    """For the report's turning view, as JSON. Points are signed bytes: mm from the middle."""
    brain = fa.part(np.s_[::5, ::5, ::5]) > 0
    rim = fa.grid.to_world(5 * np.argwhere(brain & ~scipy.ndimage.binary_erosion(brain)))
    middle = (rim.min(axis=0) + rim.max(axis=0)) / 2

    def packed(points: Array) -> str:
        return base64.b64encode(np.rint(points - middle).clip(-127, 127).astype("i1")).decode()

    def thinned(line: Floats) -> Floats:
        return line[np.linspace(0, len(line) - 1, _SCENE_POINTS).astype(int)]

    own = {
        str(name): packed(np.array(list(map(thinned, lines[::2]))))
        for name, lines in bundles.items()
        if lines
    }
    content = {"format_version": 1, "points": _SCENE_POINTS, "rim": packed(rim), "bundles": own}
    return json.dumps(content)


def across_people(tiles: Sequence[tuple[str, Array | None, bool]]) -> bytes:
    """Each scan's name, its bundle as `shadow` gives it, and whether it is flagged."""
    width, height = next(own.shape[::-1] for _, own, _ in tiles if own is not None)
    size = (_SHADOW_ZOOM * width, _SHADOW_ZOOM * height)
    width, height = max(size[0] + 6, 72), size[1] + 18
    columns = max(_SHEET_PIXELS // width, 1)
    sheet = Pictures.new("RGB", (columns * width, -(-len(tiles) // columns) * height))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(11)
    for place, (name, depths, is_flagged) in enumerate(tiles):
        left, top = place % columns * width, place // columns * height
        if depths is not None:
            grey = (255 * np.sqrt(depths / max(depths.max(), 1))).astype(np.uint8)
            sheet.paste(Pictures.fromarray(grey).resize(size), (left + 3, top + 15))
        if is_flagged or depths is None:
            pen.rectangle((left, top, left + width - 2, top + height - 2), outline=slices.OUTLINE)
        pen.text((left + 3, top + 2), name + " none" * (depths is None), "#ccc", font)
    return pictures.webp(sheet)


def shadow(mask: Array, axis: int) -> Array:
    """How deep a mask in RAS order is along an axis, as a picture's rows."""
    return mask.sum(axis=axis, dtype=np.uint8).T[::-1]


def _tile(fa: Upright, name: BundleName, lines: Sequence[Floats]) -> Pictures.Image:
    voxels = fa.grid.to_voxels(np.concatenate([np.empty((0, 3), np.float32), *lines]))
    middle = np.median(voxels, axis=0) if lines else np.array(fa.grid.shape) / 2
    goes_on = np.delete(np.arange(len(voxels)), np.cumsum([*map(len, lines)], dtype=int) - 1)
    points, steps = voxels[goes_on], voxels[goes_on + 1] - voxels[goes_on]
    sizes = np.abs(steps)
    colours = (60 + 195 * sizes / (np.maximum.reduce([*sizes.T])[:, None] + 1e-9)).astype(np.uint8)
    dots = points, points + steps / 2
    views = [_view(fa.plane(axis, int(middle[axis])), axis, dots, colours) for axis, _ in _VIEWS]
    height = max(view.height for view in views)
    tile = Pictures.new("RGB", (sum(view.width for view in views) + 16, height))
    pen, font, left = ImageDraw.Draw(tile), ImageFont.load_default(15), 0
    for view, (_, edges) in zip(views, _VIEWS, strict=True):
        tile.paste(view, (left, (height - view.height) // 2))
        pen.text((left + 8, height - 6), edges[0], "#bbb", font, "lb")
        pen.text((left + view.width - 8, height - 6), edges[1], "#bbb", font, "rb")
        left += view.width
    title = str(name) if lines else f"{name}: not found"
    pen.text((6, 6), title, "white" if lines else slices.OUTLINE, ImageFont.load_default(19))
    return tile


def _view(fa: Floats, axis: int, dots: Sequence[Floats], colours: Array) -> Pictures.Image:
    plane = fa.T[::-1]
    grey = Pictures.fromarray((170 * (plane / 0.9).clip(0, 1)).astype(np.uint8))
    size = int(grey.width * _PIXELS_PER_MM), int(grey.height * _PIXELS_PER_MM)
    pixels = np.array(grey.resize(size, Pictures.Resampling.BILINEAR).convert("RGB"))
    for points in dots:
        x, y = (np.delete(points.T, axis, axis=0) + 0.5) * _PIXELS_PER_MM
        rows = (size[1] - y).astype(int).clip(0, size[1] - 1)
        pixels[rows, x.astype(int).clip(0, size[0] - 1)] = colours
    return Pictures.fromarray(pixels)
