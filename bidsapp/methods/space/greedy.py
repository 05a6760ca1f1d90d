"""Call the greedy registration library on arrays, in RAS and in silence."""

import ctypes
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bidsapp.core.arrays import Floats
from bidsapp.core.image import LPS, Image
from bidsapp.errors import BadDataError


def matrix(options: str, **inputs: Image | Floats) -> Floats:
    """Run a linear search. The result takes the fixed image's world to the moving one's."""
    return np.array(_run(options, inputs), dtype=np.float64)


def field(options: str, **inputs: Image | Floats) -> Floats:
    """Run a deformable search, for shifts (X, Y, Z, 3) in RAS mm on the fixed image's grid."""
    import SimpleITK as sitk

    shifts = sitk.GetArrayFromImage(_run(options, inputs)).transpose(2, 1, 0, 3)
    return np.ascontiguousarray(shifts * LPS, dtype=np.float32)


def _run(options: str, inputs: dict[str, Image | Floats]) -> Any:
    from picsl_greedy import GreedyFloat3D  # slow to import, and a rerun never needs it

    objects = {name: _itk(x) if isinstance(x, Image) else x for name, x in inputs.items()}
    greedy = GreedyFloat3D()
    # On two threads, a real scan's warp differs from that on one by up to 2 mm.
    command = f"{options} -o result -seed 1 -V 0 -threads 1"
    try:
        with _silence():
            # Its default streams are those of the moment of its import, and may be closed by now.
            greedy.execute(command, out=io.StringIO(), err=io.StringIO(), result=None, **objects)
    except RuntimeError as error:
        raise BadDataError(
            f"Registration failed ({error}). Check that the image shows a brain."
        ) from error
    return greedy["result"]


def _itk(image: Image) -> Any:
    import SimpleITK as sitk

    grid = image.grid
    converted = sitk.GetImageFromArray(np.ascontiguousarray(image.data.T, dtype=np.float32))
    converted.SetSpacing(grid.voxel_mm.tolist())
    converted.SetOrigin((LPS * grid.affine[:3, 3]).tolist())
    converted.SetDirection((LPS[:, None] * grid.axes).ravel().tolist())
    return converted


@contextmanager
def _silence() -> Iterator[None]:
    """Greedy's optimiser prints from C++ whatever the verbosity, so close the streams to it."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    nowhere = os.open(os.devnull, os.O_WRONLY)
    try:
        for stream in saved:
            os.dup2(nowhere, stream)
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)
        os.close(nowhere)
