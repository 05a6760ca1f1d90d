"""The data behind the slice viewer of a group report."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.image import Image


def volume(image: Image, values: Array) -> dict[str, Any]:
    """Values for all voxels of the image's grid, with the last axis running fastest."""
    return {
        "shape": image.grid.shape,
        "toVoxels": np.linalg.inv(image.affine)[:3].round(6).tolist(),
        "values": packed(values),
    }


def background(fa: Image) -> dict[str, Any]:
    if fa.data.size > 2e6:
        fa = fa.part(np.s_[::2, ::2, ::2])
    return volume(fa, np.rint(63 * (fa.data / 0.9).clip(0, 1)).astype(np.uint8))


def maps(columns: Sequence[Floats]) -> str:
    """To four digits, which packs in half the space."""
    bits = np.array(columns, "<f4").view("<u4")
    return packed(((bits + 0x100) & 0xFFFFFE00).astype("<u4"))


def packed(values: Array) -> str:
    return base64.b64encode(zlib.compress(np.ascontiguousarray(values).tobytes(), 3)).decode()
