"""The page in which a rater edits one scan's optic radiations. It knows nothing of groups."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from bidsapp.core.arrays import Bools, Floats
from bidsapp.outputs.reports import html

_TOPS = {"fa": 1.0, "md": 3e-3, "cl": 1.0, "cp": 1.0}  # the value that is stored as 255


def page(
    header: Mapping[str, Any],
    maps: Mapping[str, Floats],
    automatic: tuple[Bools, int],
    current: tuple[Bools, int],
    voxel_mm: Floats,
) -> str:
    """`header` starts every saved file. The masks come with their chosen slices."""
    b0, colours = maps["b0"], (1.4 * maps["direction"] * maps["fa"][..., None])
    volumes = {name: 255 * maps[name] / top for name, top in _TOPS.items()}
    volumes["b0"] = 255 * b0 / (np.percentile(b0, 98) or 1)
    volumes |= {name: 255 * colours[..., n] for n, name in enumerate(("red", "green", "blue"))}
    volumes |= {"automatic": automatic[0] * 1.0, "mask": current[0] * 1.0}
    stacked = np.rint([volume.T.clip(0, 255) for volume in volumes.values()]).astype(np.uint8)
    steps = np.diff(stacked.ravel(), prepend=np.uint8(0))  # these pack better than the values
    scan = {
        "header": dict(header),
        "shape": b0.shape,
        "voxelMm": voxel_mm.round(4).tolist(),
        "tops": _TOPS,
        "automaticSlice": automatic[1],
        "slice": current[1],
        "volumes": list(volumes),
        "packed": base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode(),
    }
    return html.render("editor/page.html", scan=scan)
