"""Read bval and bvec files into a gradient table in world coordinates."""

import re
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Bools, Floats
from bidsapp.core.gradients import B0_BELOW, GradientTable, bvec_axes
from bidsapp.errors import BadDataError
from bidsapp.inputs.files import MAX_SMALL_BYTES, read_text
from bidsapp.inputs.images import vector_lengths
from bidsapp.inputs.images.nifti import NiftiFile

MAX_B = 100_000.0
_TITLE = re.compile(r"(?:[\s,;]*(?!nan\b|inf\b)[^\W\d].*\n)+", re.IGNORECASE)


def read_gradients(
    bval: Path, bvec: Path, image: NiftiFile, short_bvecs: str, *, in_voxel_axes: bool = False
) -> GradientTable:
    """A diffusion-weighted volume keeps a null vector: only its brightness tells what it is."""
    bvals, bvecs = read_numbers(bval), read_numbers(bvec)
    if 1 not in bvals.shape:
        raise BadDataError(
            f"{bval} has {len(bvals)} rows of {bvals.shape[1]} numbers. "
            "It needs one row, with a b-value for each volume."
        )
    if 3 not in bvecs.shape:
        raise BadDataError(
            f"{bvec} has {len(bvecs)} rows of {bvecs.shape[1]} numbers. "
            "It needs three rows, with a column for each volume."
        )
    bvals, bvecs = bvals.ravel(), bvecs.T if len(bvecs) == 3 else bvecs
    if not len(bvals) == len(bvecs) == image.volumes:
        raise BadDataError(
            f"{image.path.name} holds {image.volumes} volumes, but {bval.name} lists {len(bvals)} "
            f"and {bvec.name} lists {len(bvecs)}. Was the scan cut short? Convert it again."
        )
    _refuse(~((bvals >= 0) & (bvals <= MAX_B)), bval, f"a b-value outside 0 to {MAX_B:g} s/mm²")
    weighted = bvals >= B0_BELOW
    _refuse(weighted & ~np.isfinite(bvecs).all(axis=1), bvec, "no direction, only NaN,")
    lengths = np.nan_to_num(np.linalg.norm(bvecs, axis=1), posinf=0)
    bvals = vector_lengths.true_bvals(bvals, lengths, bvec=bvec, image=image, choice=short_bvecs)
    directed = (bvals > 0) & (lengths > 0)
    units = np.zeros(bvecs.shape)
    units[directed] = bvecs[directed] / lengths[directed, None]
    return GradientTable(bvals, units @ bvec_axes(image.grid, in_voxel_axes).T)


def read_numbers(path: Path) -> Floats:
    text = read_text(path, MAX_SMALL_BYTES).replace("\u2212", "-").replace('"', " ")
    text = re.sub(r"(?i)\bn/?a\b", "nan", re.sub("#.*", "", text))
    # Were this no title but a spoiled row, the counts would show it.
    if title := _TITLE.match(text):
        text = "\n" * title[0].count("\n") + text[title.end() :]
    if path.suffix == ".bval" and _has_thousands_marks(text):
        raise BadDataError(
            f"{path} seems to mark thousands, as in 1,000 or 1.000. Write them as 1000."
        )
    # Between other separators, a comma with a digit on each side is a decimal comma.
    if "." not in text and re.search(r"\d[ \t;]+[-+\d]", text):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"[^\s,;]+", line)
        try:
            if words:
                rows.append([float(word) for word in words])
        except ValueError as error:
            raise BadDataError(
                f"Line {number} of {path} holds something other than numbers ({error}). "
                "Remove it, or convert the scan again."
            ) from None
    if len({len(row) for row in rows}) != 1:
        found = f"rows of {', '.join(str(len(row)) for row in rows[:6])}" if rows else "no"
        raise BadDataError(f"{path} has {found} numbers. Convert the scan again.")
    return np.array(rows)


def _has_thousands_marks(text: str) -> bool:
    """Read as a decimal, such a b-value would make its volume a b0."""
    words = re.findall(r"[^\s;]+", text)
    marked = [word for word in words if re.search(r"[.,]\d", word)]
    return (
        len(words) > 1
        and bool(marked)
        and all(re.fullmatch(r"[1-9]\d?[.,]\d{3}", word) for word in marked)
        and not re.search(r"\d{4}", text)
    )


def _refuse(faulty: Bools, path: Path, fault: str) -> None:
    if faulty.any():
        where = messages.volumes(np.flatnonzero(faulty).tolist())
        raise BadDataError(f"{path.name} has {fault} for {where}. Convert the scan again.")
