"""Label atlases in standard space, with names fit for a table."""

import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from bidsapp.core.arrays import Array
from bidsapp.core.image import Image
from bidsapp.errors import BadDataError
from bidsapp.inputs.atlases import packaged
from bidsapp.system.cache import cached_arrays

MIN_PERCENT = 25  # the usual threshold of a maximum-probability atlas


@dataclass(frozen=True, eq=False)
class Atlas:
    """`labels` holds the keys of `names`, and 0 where no region is."""

    title: str
    labels: Image
    names: dict[int, str]
    files: tuple[Path, ...] = ()  # unless it is packaged


@cache
def juelich_tracts() -> Atlas:
    return _most_probable("Juelich", "juelich", "WM_")


@cache
def harvard_oxford() -> Atlas:
    return _most_probable("Harvard-Oxford", "harvard_oxford", "")


def side_and_rest(name: str) -> tuple[str, str]:
    """'left fornix' gives L and 'fornix'. The side is empty if the name has none."""
    first, _, rest = name.partition(" ")
    side = {"left": "L", "right": "R"}.get(first)
    return (side, rest) if side and rest else ("", name)


def on_the_wrong_side(atlas: Atlas) -> list[str]:
    """The regions whose centroid belies their name."""
    filled = atlas.labels.data > 0
    x_sums = np.bincount(atlas.labels.data[filled], atlas.labels.grid.points(filled)[:, 0])
    return [
        name
        for label, name in atlas.names.items()
        if label < len(x_sums) and side_and_rest(name)[0] == ("L" if x_sums[label] > 0 else "R")
    ]


def check_sides(atlas: Atlas) -> Atlas:
    """Atlases have been published mirrored, so names must agree with places."""
    if wrong := on_the_wrong_side(atlas):
        raise BadDataError(
            f"In {' with '.join(map(str, atlas.files)) or atlas.title}, '{wrong[0]}' lies on the "
            "other side. Either the image is mirrored or the names are swapped: fix that file."
        )
    return atlas


def _most_probable(title: str, source: str, prefix: str) -> Atlas:
    def compose() -> dict[str, Array]:
        maps = {n: m for n, m in packaged.probability_maps(source).items() if n.startswith(prefix)}
        grid = packaged.t1_template().grid
        best = np.full(grid.shape, MIN_PERCENT - 1, np.uint8)
        labels = np.zeros(grid.shape, np.uint8)
        for label, region in enumerate(maps.values(), 1):
            at, percent = region.voxels_on(grid, region.data >= MIN_PERCENT)
            labels[at] = np.where(percent > best[at], label, labels[at])
            best[at] = np.maximum(best[at], percent)
        return {"labels": labels, "affine": grid.affine, "names": np.array(list(maps))}

    arrays = cached_arrays(f"labels-{source}-v1", compose)
    names = {label: plain_name(str(name)) for label, name in enumerate(arrays["names"], 1)}
    return check_sides(Atlas(title, Image(arrays["labels"], arrays["affine"]), names))


def plain_name(name: str) -> str:
    """'WM_Optic_radiation_L' and 'Left_Optic_Radiation' become 'left optic radiation'."""
    name = re.sub(r"^[GW]M_|_\(.*\)", "", name).replace("Ventrical", "Ventricle")
    if side := {"_L": "left ", "_R": "right "}.get(name[-2:]):
        name = side + name[:-2]
    name = name.replace("_", " ").lower().replace("heschl", "Heschl")
    return re.sub(r" (\w+ division|temporooccipital part|pars \w+)$", r", \1", name)
