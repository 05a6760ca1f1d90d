"""Read NIfTI files, checking the header before any memory is taken."""

import logging
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import nibabel as nib
import numpy as np
from isal import igzip
from isal.igzip_lib import IsalError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from bidsapp import messages
from bidsapp.core.arrays import Array, Floats
from bidsapp.core.image import Grid, Image, copy_volume
from bidsapp.errors import BadDataError
from bidsapp.inputs.files import require_file
from bidsapp.system import threads

MAX_VOXELS = 512**3
MAX_VOLUMES = 10_000
MAX_VALUES = 4 * 10**9
VOXEL_MM = (0.3, 15.0)
_LIKELY_UNITS = {"metres": 1000, "centimetres": 10, "tenths of a millimetre": 0.1, "microns": 0.001}
_FEW_VOLUMES = 3  # which are not worth starting threads for
_GZIP = b"\x1f\x8b"
_MAX_GZIP_RATIO = 1032  # deflate cannot shrink anything further
_MAX_ELONGATION = 1000  # of a voxel; beyond it, the affine is as good as flat
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # the codes of metres and microns
_QUIET = logging.Logger("nifti-header", logging.CRITICAL)
_DAMAGED = (
    EOFError,
    igzip.BadGzipFile,
    zlib.error,
    IsalError,  # its type stub calls it an instance
    HeaderDataError,
    WrapStructError,
)


@dataclass(frozen=True, eq=False)
class NiftiFile:
    """A file whose header has been read and found sound."""

    path: Path
    grid: Grid
    volumes: int
    header: nib.Nifti1Header

    def each_volume(self) -> Iterator[Floats]:
        """Scaled float32 volumes (X, Y, Z) in the file's own axis order."""
        return (volume.astype(np.float32) for volume in self.as_stored())

    def as_stored(self) -> Iterator[Array]:
        """The same, read-only and in the file's type where it needs no scaling."""
        return map(self._scaled, self._unscaled())

    def read_into(self, data: Floats) -> None:
        """`data` (X, Y, Z, volumes) may lie in memory in any order."""
        pairs = zip(self._unscaled(), np.moveaxis(data, -1, 0), strict=True)
        with threads.limited(threads.count() if self.volumes > _FEW_VOLUMES else 1):
            threads.each(lambda pair: copy_volume(self._scaled(pair[0]), pair[1]), pairs)

    def _unscaled(self) -> Iterator[Array]:
        dtype = self.header.get_data_dtype()
        size = math.prod(self.grid.shape) * dtype.itemsize
        with _opened(self.path) as file:
            file.seek(max(self.header.get_data_offset(), self.header.single_vox_offset))
            for _ in range(self.volumes):
                raw = file.read(size)
                if len(raw) < size:
                    raise EOFError("it ends early")
                yield np.frombuffer(raw, dtype).reshape(self.grid.shape, order="F")
            file.read(1)  # gzip checks its checksum only at the end

    def _scaled(self, volume: Array) -> Array:
        slope, intercept = self.header.get_slope_inter()
        if slope is None or (slope, intercept) == (1, 0):
            return volume
        if not intercept and self.header["scl_slope"].dtype.itemsize == 4:
            return volume * np.float32(slope)  # one rounding, as below, in half the memory
        return volume * np.float64(slope) + (intercept or 0)


def open_nifti(path: Path) -> NiftiFile:
    require_file(path)
    with _opened(path) as file:
        start = file.read(nib.Nifti2Header.sizeof_hdr)
        kinds = [k for k in (nib.Nifti1Header, nib.Nifti2Header) if k.may_contain_header(start)]
        if not kinds:
            raise HeaderDataError("it has no NIfTI header")
        header = kinds[0](start[: kinds[0].sizeof_hdr], check=False)
        header.check_fix(logger=_QUIET)
        shape = (*(int(size) for size in header.get_data_shape()), 1, 1, 1)
        _check_size(path, shape, header.get_data_dtype(), isinstance(file, igzip.IGzipFile))
    return NiftiFile(path, Grid(shape[:3], _affine(path, header)), math.prod(shape[3:]), header)


def open_scan(path: Path) -> NiftiFile:
    """An image of a head. With voxels in another unit, its work would exhaust the memory."""
    file = open_nifti(path)
    voxel_mm = file.grid.voxel_mm
    if VOXEL_MM[0] <= voxel_mm.min() and voxel_mm.max() <= VOXEL_MM[1]:
        return file
    unit = min(
        _LIKELY_UNITS, key=lambda name: abs(np.log(voxel_mm.mean() * _LIKELY_UNITS[name] / 2.5))
    )
    raise BadDataError(
        f"{path} has voxels of {' × '.join(f'{mm:.3g}' for mm in voxel_mm)} mm, outside the limits "
        f"of {VOXEL_MM[0]:g} to {VOXEL_MM[1]:g} mm for a head. Are those sizes in {unit}? Correct "
        "the affine and xyzt_units in its header, or convert it again."
    )


def require_whole(file: NiftiFile) -> None:
    """A gzip file ends with its length, so a sound one need not be unpacked to know it."""
    size = file.volumes * math.prod(file.grid.shape) * file.header.get_data_dtype().itemsize
    size += max(file.header.get_data_offset(), file.header.single_vox_offset)
    with file.path.open("rb") as plain:
        is_zipped, length = plain.read(2) == _GZIP, plain.seek(-4, os.SEEK_END) + 4
        stated = int.from_bytes(plain.read(), "little")
    if (stated != size % 2**32) if is_zipped else (length < size):
        for _ in file.each_volume():
            pass


def read_image(path: Path) -> Image:
    """Float32 values (X, Y, Z), or (X, Y, Z, volumes) if there are several, as stored."""
    file = open_nifti(path)
    data = np.empty((*file.grid.shape, file.volumes), np.float32)
    file.read_into(data)
    return Image(data[..., 0] if file.volumes == 1 else data, file.grid.affine)


def read_volume(path: Path) -> Image:
    """A user's 3-D image, with 0 for what is not finite."""
    file = open_nifti(path)
    if file.volumes > 1:
        raise BadDataError(f"{path} has {file.volumes} volumes. Give a 3-D image.")
    [volume] = file.each_volume()
    return Image(np.ascontiguousarray(np.nan_to_num(volume, posinf=0, neginf=0)), file.grid.affine)


def read_mask(path: Path) -> Image:
    file = open_nifti(path)
    data = np.empty((*file.grid.shape, file.volumes), bool)
    for n, volume in enumerate(file.as_stored()):
        copy_volume(volume > 0, data[..., n])
    return Image(data[..., 0] if file.volumes == 1 else data, file.grid.affine)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as plain:
        try:
            zipped = plain.peek(2)[:2] == _GZIP
            yield igzip.IGzipFile(fileobj=plain) if zipped else plain  # type: ignore[misc]
        except _DAMAGED as error:  # type: ignore[misc]
            raise BadDataError(
                f"{path} is damaged or cut short ({error}). Copy or convert it again."
            ) from error


def _check_size(path: Path, shape: tuple[int, ...], dtype: np.dtype, zipped: bool) -> None:
    if dtype.kind not in "iuf":
        raise BadDataError(f"{path} holds {dtype} values, not real numbers. Give the magnitude.")
    voxels, volumes = math.prod(shape[:3]), math.prod(shape[3:])
    claim = " × ".join(map(str, shape[:-3]))
    if (
        min(shape) < 1
        or voxels > MAX_VOXELS
        or volumes > MAX_VOLUMES
        or voxels * volumes > MAX_VALUES
    ):
        raise BadDataError(
            f"{path} claims {claim} voxels, outside the limits of {MAX_VOXELS:,} voxels, "
            f"{MAX_VOLUMES:,} volumes and {MAX_VALUES:,} values. Is its header damaged? "
            "Convert it again."
        )
    if voxels * volumes * dtype.itemsize > path.stat().st_size * (_MAX_GZIP_RATIO if zipped else 1):
        raise EOFError(f"it is too small for its {claim} voxels")


def _affine(path: Path, header: nib.Nifti1Header) -> Floats:
    """The sform if it is set, else the qform, in millimetres."""
    sform, _ = header.get_sform(coded=True)
    try:
        qform, _ = header.get_qform(coded=True)
    except (ValueError, HeaderDataError):
        qform = None
    affine = sform if sform is not None else qform
    if affine is None or not _spans_space(affine):
        raise BadDataError(
            f"{path} has no usable sform or qform, so its left and right are unknown. "
            "Convert it again from the scanner's files."
        )
    if qform is not None and not np.allclose(affine, qform, atol=0.05):
        messages.warn(
            "qform-sform",
            f"The qform and the sform of {path.name} disagree. The sform was used: "
            "check left and right in the report.",
        )
    mm = _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8, 1.0)
    return np.diag([mm, mm, mm, 1.0]) @ affine


def _spans_space(affine: Floats) -> bool:
    if not np.isfinite(affine).all():
        return False
    lengths = np.linalg.svd(affine[:3, :3], compute_uv=False)
    return bool(lengths[2] > lengths[0] / _MAX_ELONGATION)
