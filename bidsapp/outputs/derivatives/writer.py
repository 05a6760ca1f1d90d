"""Write images, tables and sidecars, and remember what was written."""

import csv
import gzip
import io
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np
from isal import igzip

from bidsapp.core.arrays import Array, Floats
from bidsapp.core.gradients import bvec_axes
from bidsapp.core.image import LPS, Image, copy_volume
from bidsapp.core.scan import Scan
from bidsapp.outputs.derivatives.headers import (
    NO_INTENT,
    SCANNER,
    VECTOR,
    Intent,
    nifti_header,
    stored_type,
)
from bidsapp.outputs.derivatives.names import sidecar_of
from bidsapp.system import atomic

FORMAT_VERSION = 1  # of the output folder: its names, sidecars and tables
_FIELD_STEPS_PER_MM = 256  # rounding to this halves a displacement field's size on disk

_FEWEST_IN_SCAN, _MOSTLY = 7, 0.8

Sidecar = Mapping[str, Any]


class Writer:
    """Every file appears whole or not at all.

    The same content gives the same bytes, but that ISA-L on rare occasions packs them otherwise.
    The steps that follow then run again without need.
    """

    def __init__(self) -> None:
        self.written: list[Path] = []

    def file(self, path: Path, content: str | bytes) -> None:
        atomic.write(path, content)
        self.written.append(path)

    @contextmanager
    def opened(self, path: Path) -> Iterator[BinaryIO]:
        with atomic.writing(path) as file:
            yield file
        self.written.append(path)

    def json(self, path: Path, content: Any) -> None:
        self.file(path, json.dumps(content, indent=2, ensure_ascii=False, default=str) + "\n")

    def table(self, path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
        self.lines(path, columns, ([row.get(name) for name in columns] for row in rows))

    def lines(self, path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """A table, of which one row is held at a time."""
        with self.opened(path) as file:
            text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
            _write_cells(text, columns, rows, "\t")
            text.detach()

    def volumes(self, path: Path, mask: Image, rows: Floats, *, space: int) -> None:
        """A 4-D image of rows (volumes, the mask's voxels). It is 0 outside, and keeps NaN."""
        shape = (*mask.grid.shape, len(rows))
        with self.zipped(path) as file:
            nifti_header(shape, np.float32, mask.affine, intent=NO_INTENT, space=space).write_to(
                file
            )
            fill = mask.filler(mask.affine)
            for row in rows:
                file.write(fill(row.astype(np.float32)).data.T.data.cast("B"))

    @contextmanager
    def zipped(self, path: Path, is_packed: bool = True) -> Iterator[gzip.GzipFile]:
        kind, level = (igzip.IGzipFile, 1) if is_packed else (gzip.GzipFile, 0)
        with self.opened(path) as plain, kind("", "wb", level, plain, mtime=0) as file:
            yield file

    def image(
        self,
        path: Path,
        image: Image,
        sidecar: Sidecar | None,
        *,
        intent: Intent = NO_INTENT,
        space: int = SCANNER,
        keeps_nan: bool = False,
        is_packed: bool = True,
    ) -> None:
        """Masks are stored as bytes, integers as integers and the rest as float32.

        NaN is stored as 0, unless the image `keeps_nan` for what is absent.

        `space` is NIfTI's code for what the affine leads to.
        """
        data = image.data
        dtype = stored_type(data)
        volumes = np.moveaxis(data.reshape(*data.shape[:3], -1), 3, 0)
        with self.zipped(path, is_packed) as file:
            nifti_header(data.shape, dtype, image.affine, intent=intent, space=space).write_to(file)
            for volume in volumes:
                file.write(
                    volume.astype(dtype).tobytes("F") if keeps_nan else _stored(volume, dtype)
                )
        if sidecar is not None:
            self.json(sidecar_of(path), sidecar)

    def scan(
        self, path: Path, scan: Scan, like: Floats, sidecar: Sidecar, whole: bool = False
    ) -> None:
        """With its bval and bvec, in the axis order of the affine `like`; int16 if `whole`."""
        image = scan.image.reordered(like)
        if whole:
            image = image.with_data(np.rint(image.data).clip(0, 32767).astype(np.int16))
        self.image(path, image, sidecar, is_packed=not _is_noise(image.data))
        bvecs = (scan.gradients.bvecs @ bvec_axes(image.grid)).T.round(8) + 0.0
        for suffix, rows in ((".bval", [scan.gradients.bvals]), (".bvec", bvecs)):
            lines = (" ".join(f"{value:.8g}" for value in row) + "\n" for row in rows)
            self.file(sidecar_of(path).with_suffix(suffix), "".join(lines))

    def displacement(
        self,
        path: Path,
        positions: Image,
        sidecar: Sidecar,
        *,
        space: int = SCANNER,
        is_packed: bool = True,
    ) -> None:
        """Where each voxel goes (X, Y, Z, 3), as a field that ANTs and ITK can apply.

        One that is not packed is four times as large, and as much quicker to read.
        """
        scale = (LPS * _FIELD_STEPS_PER_MM).astype(np.float32)
        field = np.rint((positions.data - positions.grid.centres()) * scale) / _FIELD_STEPS_PER_MM
        image = positions.with_data(field[:, :, :, None])
        self.image(path, image, sidecar, intent=VECTOR, space=space, is_packed=is_packed)


def delimited(columns: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str = "\t") -> str:
    text = io.StringIO()
    _write_cells(text, columns, rows, delimiter)
    return text.getvalue()


def _write_cells(
    text: TextIO, columns: Sequence[str], rows: Iterable[Sequence[Any]], delimiter: str
) -> None:
    lines = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    lines.writerow(map(_cell, columns))
    lines.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "n/a"
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, bool):
        return str(value).lower()
    # A spreadsheet would run text that starts like a formula.
    runs = isinstance(value, str) and re.match(r"\s*(?![-+]?[\d.,]+(e[-+]?\d+)?$)[-+=@]", value)
    return f"'{value}" if runs else str(value)


def _is_noise(scan: Array) -> bool:
    """A scan of unrounded numbers shrinks by a tenth at best, and is then far slower to read."""
    if scan.shape[3] < _FEWEST_IN_SCAN or scan.dtype != np.float32:
        return False
    some = scan[::3, ::3, ::3, -1]
    return bool(np.mean(some > np.floor(some)) > _MOSTLY)


def _stored(volume: Array, dtype: type) -> memoryview:
    ordered: Array = np.empty(volume.shape[::-1], dtype)
    copy_volume(volume.T, ordered)
    if dtype is np.float32:
        ordered[np.isnan(ordered)] = 0
    return ordered.data.cast("B")
