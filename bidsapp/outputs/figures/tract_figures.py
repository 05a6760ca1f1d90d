"""A scan's bundles over its FA: from the side, from above and from behind."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image as Pictures
from PIL import ImageDraw, ImageFont

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.bundle import BundleName
from bidsapp.core.image import Image
from bidsapp.outputs.figures import slices

SHOWN = 120  # streamlines of a bundle
_PIXELS_PER_MM, _COLUMNS = 1.5, 2
_VIEWS = ((0, "PA"), (2, "LR"), (1, "LR"))  # the axis that is looked along, and the edges' names


def gallery(fa: Image, bundles: Mapping[BundleName, Sequence[Floats]]) -> bytes:
    """`fa` has 1 mm voxels along the world's axes. Each slice passes through the bundle's middle.

    The two sides of a pair stand side by side. Colour is the fibres' direction.
    """
    tiles = [_tile(fa, name, lines) for name, lines in bundles.items()]
    width, height = tiles[0].size
    order = sorted(range(len(tiles)), key=lambda n: list(bundles)[n].hemisphere == "both")
    sheet = Pictures.new("RGB", (_COLUMNS * width, -(-len(tiles) // _COLUMNS) * height))
    for place, n in enumerate(order):
        sheet.paste(tiles[n], (place % _COLUMNS * width, place // _COLUMNS * height))
    return slices.webp(sheet)


def _tile(fa: Image, name: BundleName, lines: Sequence[Floats]) -> Pictures.Image:
    voxels = [fa.grid.to_voxels(line) for line in lines]
    middle = np.median(np.concatenate(voxels), axis=0) if voxels else np.array(fa.grid.shape) / 2
    views = [_view(fa.data, axis, int(middle[axis]), voxels) for axis, _ in _VIEWS]
    height = max(view.height for view in views)
    tile = Pictures.new("RGB", (sum(view.width for view in views) + 16, height))
    pen, font, left = ImageDraw.Draw(tile), ImageFont.load_default(15), 0
    for view, (_, edges) in zip(views, _VIEWS, strict=True):
        tile.paste(view, (left, (height - view.height) // 2))
        pen.text((left + 8, height - 6), edges[0], "#bbb", font, "lb")
        pen.text((left + view.width - 8, height - 6), edges[1], "#bbb", font, "rb")
        left += view.width
    title = str(name) if voxels else f"{name}: not found"
    pen.text((6, 6), title, "white" if voxels else slices.OUTLINE, ImageFont.load_default(19))
    return tile


def _view(fa: Array, axis: int, index: int, lines: Sequence[Floats]) -> Pictures.Image:
    plane = fa.take(np.clip(index, 0, fa.shape[axis] - 1), axis).T[::-1]
    grey = Pictures.fromarray((170 * (plane / 0.9).clip(0, 1)).astype(np.uint8))
    size = int(grey.width * _PIXELS_PER_MM), int(grey.height * _PIXELS_PER_MM)
    pixels = np.array(grey.resize(size, Pictures.Resampling.BILINEAR).convert("RGB"))
    if lines:
        steps = np.concatenate([np.diff(line, axis=0) for line in lines])
        points = np.concatenate([line[:-1] for line in lines])
        colours = 60 + 195 * np.abs(steps) / (np.abs(steps).max(axis=1, keepdims=True) + 1e-9)
        for share in (0, 0.5):
            x, y = ((np.delete(points + share * steps, axis, axis=1) + 0.5) * _PIXELS_PER_MM).T
            rows = (size[1] - y).astype(int).clip(0, size[1] - 1)
            pixels[rows, x.astype(int).clip(0, size[0] - 1)] = colours
    return Pictures.fromarray(pixels)
