"""Atlases from files: a user's own, and the JHU white-matter labels where they are installed."""

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.image import Image
from bidsapp.errors import BadDataError
from bidsapp.inputs.atlases import label_names
from bidsapp.inputs.atlases.label_atlases import Atlas, check_sides, on_the_wrong_side
from bidsapp.inputs.images.nifti import read_volume

DEBIAN_JHU = Path("/usr/share/mricron/templates/JHU-WhiteMatter-labels-1mm.nii.gz")
MAX_REGIONS = 2000
_FSL_VOXEL_MM = {(182, 218, 182): 1.0, (91, 109, 91): 2.0}
_SIDES = {"l": "left", "lh": "left", "left": "left", "r": "right", "rh": "right", "right": "right"}
_WORD = "|".join(_SIDES)
_SIDED = (
    re.compile(rf"(?P<before>)(?P<side>{_WORD})[ .-]+(?P<after>.+)", re.IGNORECASE),
    re.compile(rf"(?P<before>.+?)[ .,(-]+(?P<side>{_WORD})\)?(?P<after>)", re.IGNORECASE),
    re.compile(r"(?P<before>.+?)[ -](?P<side>lh|rh|left|right)(?P<after>[ -].+)", re.IGNORECASE),
)


def installed_jhu() -> Path | None:
    places = [DEBIAN_JHU]
    if fsl := os.environ.get("FSLDIR"):
        places.insert(0, Path(fsl, "data/atlases/JHU/JHU-ICBM-labels-1mm.nii.gz"))
    return next((path for path in places if path.is_file() and label_names.list_beside(path)), None)


def read_atlas(path: Path) -> Atlas:
    is_jhu = path.name.startswith(("JHU-WhiteMatter-labels", "JHU-ICBM-labels"))
    # The header of one copy is known to be at odds with itself. Its sides are checked below.
    with messages.listening(lambda message: None, alone=is_jhu):
        image, listed = read_volume(path), label_names.list_beside(path)
    filled = image.data > 0
    numbers, inverse = np.unique(image.data[filled], return_inverse=True)
    if not len(numbers):
        raise BadDataError(f"{path} is empty. Give a label image with whole numbers above 0.")
    if len(numbers) > MAX_REGIONS or (np.abs(numbers - np.rint(numbers)) > 1e-3).any():
        raise BadDataError(
            f"{path} is no label image: it has {len(numbers):,} values above 0. Give whole "
            f"numbers, one for each of at most {MAX_REGIONS:,} regions."
        )
    labels = np.zeros(image.data.shape, np.int16)
    labels[filled] = inverse + 1
    if is_jhu and not listed:
        raise BadDataError(
            f"{path} has no list of names beside it, so its sides cannot be checked, and some "
            "copies are mirrored. Copy its .txt or .xml file too."
        )
    names = _named(np.rint(numbers).astype(int).tolist(), path, listed, is_jhu)
    title = "JHU" if is_jhu else path.name.removesuffix(".gz").removesuffix(".nii")
    atlas = Atlas(title, image.with_data(labels), names, (path, listed) if listed else (path,))
    return check_sides(_unmirrored(atlas) if is_jhu else atlas)


def _named(numbers: list[int], path: Path, listed: Path | None, is_jhu: bool) -> dict[int, str]:
    given = label_names.read_names(listed) if listed else {}
    if unnamed := [number for number in numbers if number not in given]:
        messages.warn(
            "unnamed-regions",
            f"{len(unnamed)} of the {len(numbers)} labels of {path.name} have no name, and go by "
            "their numbers. Name them in a .tsv file beside it, with the columns index and name.",
        )
    plain = _jhu_words if is_jhu else _side_first
    names = [plain(given.get(number, f"region {number}")) for number in numbers]
    counts = Counter(names)
    return {
        label: name if counts[name] == 1 else f"{name} ({number})"
        for label, (number, name) in enumerate(zip(numbers, names, strict=True), 1)
    }


def _side_first(name: str) -> str:
    """'Tapetum_L' and 'Left-Tapetum' become 'left Tapetum'."""
    name = " ".join(name.replace("_", " ").split()) or name
    for pattern in _SIDED:
        if found := pattern.fullmatch(name):
            return f"{_SIDES[found['side'].lower()]} {found['before']}{found['after']}"
    return name


def _jhu_words(name: str) -> str:
    """Without the long remarks in brackets."""
    return re.sub(r" \(([^ ()]+ ){2,}[^ ()]+\)", "", _side_first(name)).lower()


def _unmirrored(atlas: Atlas) -> Atlas:
    """Debian's copy holds FSL's array, under a header whose x runs the other way."""
    mm = _FSL_VOXEL_MM.get(atlas.labels.data.shape)
    if not mm or atlas.labels.affine[0, 0] < 0 or not on_the_wrong_side(atlas):
        return atlas
    affine = np.diag([-mm, mm, mm, 1.0])
    affine[:3, 3] = 90, -126, -72
    messages.inform(
        "atlas-mirrored",
        f"The header of {atlas.files[0]} mirrors its labels, as in Debian's copy. That is allowed "
        "for, so the sides in the results are correct.",
    )
    return replace(atlas, labels=Image(atlas.labels.data, affine))
