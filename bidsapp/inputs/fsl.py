"""Read the files that FSL's randomise takes: text matrices, and one image of everyone."""

import math
import re
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Bools, Floats
from bidsapp.errors import BadDataError
from bidsapp.inputs.files import read_text
from bidsapp.inputs.images.nifti import NiftiFile
from bidsapp.inputs.tables.participants import as_number

_SIZES = {"/numwaves": 1, "/numpoints": 0, "/numcontrasts": 0}  # and the axis that each counts


def image_path(given: Path) -> Path:
    """FSL's users leave the extension out."""
    found = [p for end in ("", ".nii.gz", ".nii") if (p := Path(f"{given}{end}")).is_file()]
    if len(found) > 1 and found[0] != given:
        raise BadDataError(f"Both {found[0]} and {found[1]} exist. Give the whole name of one.")
    return found[0] if found else given


def read_matrix(path: Path) -> Floats:
    """A .mat, .con, .fts or .grp file, with its /Matrix heading or as bare numbers."""
    lines = [(n, line.split()) for n, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(n, words) for n, words in lines if words and not words[0].startswith(("#", "%"))]
    start = next((at for at, (_, words) in enumerate(lines) if words[0].lower() == "/matrix"), -1)
    rows = [(n, _numbers(path, n, words)) for n, words in lines[start + 1 :]]
    if not rows:
        raise BadDataError(f"{path} holds no numbers. They follow a line that says /Matrix.")
    for number, row in rows:
        if len(row) != len(rows[0][1]):
            raise BadDataError(
                f"Line {number} of {path} has {len(row)} numbers, but line {rows[0][0]} has "
                f"{len(rows[0][1])}. Give every row the same number."
            )
    matrix = np.array([row for _, row in rows])
    for _, (key, *collected) in lines[: max(start, 0)]:
        axis = _SIZES.get(key.lower())
        if axis is not None and collected and as_number(collected[0]) != matrix.shape[axis]:
            raise BadDataError(
                f"{path} says {key} {collected[0]}, but has {matrix.shape[axis]} "
                f"{'columns' if axis else 'rows'}. Was it cut short or edited? Make them agree."
            )
    return matrix


def _numbers(path: Path, line: int, words: list[str]) -> list[float]:
    numbers = []
    for word in words:
        value = None if re.search(r",|\+$", word) else as_number(word)
        if value is None or not math.isfinite(value):
            raise BadDataError(
                f"Line {line} of {path} holds '{word[:40]}', which is not a number. After /Matrix, "
                "write numbers alone, with decimal points and with spaces between them."
            )
        numbers.append(value)
    return numbers


def varying_voxels(file: NiftiFile) -> Bools:
    low, high = np.full((2, *file.grid.shape), np.nan, np.float32)
    for volume in file.each_volume():
        low, high = np.fmin(low, volume), np.fmax(high, volume)
    return low < high


def read_rows(file: NiftiFile, mask: Bools) -> Floats:
    """The matrix (volumes, voxels of the mask). One volume is held at a time."""
    data = np.empty((file.volumes, int(mask.sum())), np.float32)
    zeros = np.zeros(data.shape[1], int)
    for row, volume in zip(data, file.each_volume(), strict=True):
        row[:] = volume[mask]
        zeros += row == 0
    if partly := int(((zeros > 0) & (zeros < len(data))).sum()):
        messages.warn(
            "zeros",
            f"In {partly:,} of the {len(zeros):,} voxels, some volumes of {file.path.name} are "
            "exactly 0. As in FSL, that is tested as a value. If it means absent, write NaN there "
            "or give a tighter mask.",
        )
    return data
