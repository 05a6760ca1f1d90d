"""One region of a bundle file: a box, a sphere, an atlas label or a mask."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.core.bundle import Box, Range, Roi, Sphere
from bidsapp.core.image import Image, bounding_box
from bidsapp.core.morphology import dilate
from bidsapp.errors import suggestion
from bidsapp.inputs.atlases import label_atlases, label_images, packaged
from bidsapp.inputs.images.nifti import read_volume

THINNEST_MM = 2.0  # streamlines are tested at steps of 1 mm, in a head of another size
_BRAIN = ((-78, 78), (-112, 78), (-72, 84))  # its extent in standard space
_KINDS = {
    "atlas": ("atlas", "label", "percent", "grow_mm"),
    "mask": ("mask", "grow_mm"),
    "centre": ("centre", "radius_mm"),
    "box": ("x", "y", "z"),
}


class Mistake(Exception):
    """What is wrong with an entry, and the remedy. Its reader adds the file's name."""


def require_keys(entry: dict[str, Any], known: Sequence[str]) -> None:
    if odd := [key for key in entry if key not in known]:
        raise Mistake(
            f"'{odd[0]}' is not known here.{suggestion(odd[0], known)} Use {', '.join(known)}."
        )


def span(given: Any, key: str) -> Range:
    """The two numbers may come in either order."""
    low, high = sorted(_numbers(given, key, 2))
    return low, high


@dataclass
class Reader:
    """Reads regions for one `side`, and gathers the files that they name."""

    folder: Path
    side: str
    files: list[Path] = field(default_factory=list)

    def region(self, entry: Any, name: str, needed: bool) -> Roi:
        """A region that is `needed` must be one that the streamlines can reach."""
        try:
            if not isinstance(entry, dict) or not entry.keys() - {"name"}:
                raise Mistake("it needs a table, such as { x = [-30, -10], y = [0, 4] }.")
            kind = next(
                (k for k, keys in _KINDS.items() if entry.keys() & set(keys[:2]) - {"grow_mm"}),
                "box",
            )
            require_keys(entry, ("name", *_KINDS[kind]))
            own = entry.get("name", name)
            if not isinstance(own, str) or not re.fullmatch(r"[A-Za-z0-9]{1,40}", own):
                raise Mistake("its name goes into file names. Use plain letters and digits.")
            shape = self._label(entry) if kind == "atlas" else self._shape(kind, entry, needed)
            if isinstance(shape, Image):
                shape = _grown(shape, _number(entry, "grow_mm", 0, 0, 50))
        except Mistake as error:
            raise Mistake(f"in its region {name}, {error}") from None
        return Roi(own, shape)

    def _shape(self, kind: str, entry: dict[str, Any], needed: bool) -> Box | Sphere | Image:
        shape: Box | Sphere | Image
        if kind == "centre":
            centre = _numbers(entry.get("centre"), "centre", 3)
            radius = _number(entry, "radius_mm", None, THINNEST_MM, 200)
            shape, ranges = Sphere(centre, radius), [(c - radius, c + radius) for c in centre]
        elif kind == "mask":
            shape = self._mask(entry["mask"])
            points = shape.grid.points(shape.data)
            ranges = list(zip(points.min(axis=0), points.max(axis=0), strict=True))
        else:
            ranges = [span(entry.get(axis, [-math.inf, math.inf]), axis) for axis in "xyz"]
            if any(high - low < THINNEST_MM for low, high in ranges):
                raise Mistake(f"a streamline could step over it. Make it {THINNEST_MM:g} mm thick.")
            shape = Box(tuple(ranges))
        if any(a > d or b < c for (a, b), (c, d) in zip(ranges, _BRAIN, strict=True)):
            raise Mistake("nothing lies in the brain. Give MNI mm, not voxel numbers.")
        if needed and self.side != "both" and ranges[0][0] >= 0:
            raise Mistake(
                "all lies on the right. Write a pair for the left, where x is negative, "
                "or set paired = false."
            )
        return _mirrored(shape) if self.side == "R" else shape

    def _path(self, given: Any) -> Path:
        self.files.append(self.folder / Path(str(given)).expanduser())
        return self.files[-1]

    def _mask(self, given: Any) -> Image:
        image = read_volume(self._path(given))
        if not (image.data > 0).any():
            raise Mistake(f"{given} is empty. Give a mask in MNI space with voxels above 0.")
        return image.with_data(image.data > 0)

    def _label(self, entry: dict[str, Any]) -> Image:
        """Of a pair, each side takes its own label if the atlas has one."""
        if not all(isinstance(entry.get(key), str) for key in ("atlas", "label")):
            raise Mistake('atlas and label need a name each, as in atlas = "juelich".')
        source, label = entry["atlas"], " ".join(entry["label"].lower().split())
        if self.side != "both" and label_atlases.side_and_rest(label)[0]:
            raise Mistake(f"'{label}' has a side. Leave it out, or set paired = false.")
        if source.lower() in ("juelich", "harvard-oxford"):
            maps = packaged.probability_maps(source.lower().replace("-", "_"))
            percent = _number(entry, "percent", label_atlases.MIN_PERCENT, 1, 100)
            own = maps[self._choose({label_atlases.plain_name(key): key for key in maps}, label)]
            if not (own.data >= percent).any():
                raise Mistake(f"'{label}' nowhere reaches {percent:g} %. Lower percent.")
            return own.with_data(own.data >= percent)
        if "percent" in entry:
            raise Mistake("percent is only for juelich and harvard-oxford. Remove it.")
        atlas = label_images.read_atlas(self._atlas_path(source))
        self.files += atlas.files
        number = self._choose({name: n for n, name in atlas.names.items()}, label)
        return atlas.labels.with_data(atlas.labels.data == number)

    def _atlas_path(self, source: str) -> Path:
        if source.endswith((".nii", ".nii.gz")):
            return self._path(source)
        if source.lower() == "jhu" and (installed := label_images.installed_jhu()):
            return installed
        raise Mistake(
            f"there is no atlas '{source}' here. Give juelich, harvard-oxford, jhu if it is "
            "installed, or a label image."
        )

    def _choose(self, by_name: dict[str, Any], label: str) -> Any:
        known = {name.lower(): value for name, value in by_name.items()}
        for name in (str(_sided(label, self.side)), label):
            if name in known:
                return known[name]
        names = known if self.side == "both" else {label_atlases.side_and_rest(n)[1] for n in known}
        raise Mistake(
            f"the atlas has no label '{label}'.{suggestion(label, sorted(names))} "
            f"Give a name such as '{min(names)}'."
        )


def _sided(label: str, side: str) -> str:
    return {"L": "left ", "R": "right "}.get(side, "") + label


def _numbers(given: Any, key: str, count: int) -> tuple[float, ...]:
    if not (isinstance(given, list) and len(given) == count and all(map(_is_number, given))):
        raise Mistake(f"{key} needs {count} numbers in brackets, not {given!r}.")
    return tuple(map(float, given))


def _number(
    entry: dict[str, Any], key: str, default: float | None, low: float, high: float
) -> float:
    value: Any = entry.get(key, default)
    if not (_is_number(value) and low <= value <= high):
        raise Mistake(f"{key} needs a number from {low:g} to {high:g}.")
    return float(value)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and (abs(value) < 1e9 or abs(value) == math.inf)


def _mirrored(shape: Box | Sphere | Image) -> Box | Sphere | Image:
    if isinstance(shape, Sphere):
        return Sphere((-shape.centre[0], *shape.centre[1:]), shape.radius_mm)
    if isinstance(shape, Box):
        (low, high), *others = shape.ranges
        return Box(((-high, -low), *others))
    return Image(shape.data, np.diag([-1.0, 1, 1, 1]) @ shape.affine)


def _grown(mask: Image, mm: float) -> Image:
    mask = mask.part(bounding_box(mask.data))
    if not mm:
        return mask
    margin, shift = math.ceil(mm / mask.grid.voxel_mm.min()), np.eye(4)
    shift[:3, 3] = -margin
    return Image(dilate(np.pad(mask.data, margin), mm, mask.grid.voxel_mm), mask.affine @ shift)
