"""Streamlines as the bytes of a TRX, TCK or TRK file. The same content gives the same bytes."""

import io
import json
import zipfile
from collections.abc import Mapping, Sequence

import nibabel as nib
import numpy as np
from nibabel.streamlines import Field, TckFile, Tractogram, TrkFile

from bidsapp.arrays import Floats
from bidsapp.image import Grid


def encoded(
    kind: str, lines: Sequence[Floats], attributes: Mapping[str, Floats], grid: Grid
) -> bytes:
    """Points are in world mm. `attributes` has a value for each streamline; TCK holds none."""
    file = io.BytesIO()
    if kind == "trx":
        _write_trx(file, lines, attributes, grid)
    elif kind == "tck":
        TckFile(Tractogram(lines, affine_to_rasmm=np.eye(4))).save(file)
    else:
        header = {
            Field.VOXEL_TO_RASMM: grid.affine,
            Field.VOXEL_SIZES: grid.voxel_mm,
            Field.DIMENSIONS: grid.shape,
            Field.VOXEL_ORDER: "".join(nib.aff2axcodes(grid.affine)),
        }
        own = {name: values[:, None] for name, values in attributes.items()}
        TrkFile(Tractogram(lines, own, affine_to_rasmm=np.eye(4)), header).save(file)
    return file.getvalue()


def _write_trx(
    file: io.BytesIO, lines: Sequence[Floats], attributes: Mapping[str, Floats], grid: Grid
) -> None:
    """trx-python would copy the data through temporary folders, and date the archive's members."""
    offsets = np.cumsum([0, *map(len, lines)])
    header = {
        "VOXEL_TO_RASMM": grid.affine.tolist(),
        "DIMENSIONS": list(map(int, grid.shape)),
        "NB_VERTICES": int(offsets[-1]),
        "NB_STREAMLINES": len(lines),
    }
    members = {
        "header.json": json.dumps(header).encode(),
        "positions.3.float32": np.concatenate(lines).astype("<f4").tobytes(),
        "offsets.uint32": offsets.astype("<u4").tobytes(),
    } | {f"dps/{name}.float32": own.astype("<f4").tobytes() for name, own in attributes.items()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = 0o644 << 16
            archive.writestr(member, content)
