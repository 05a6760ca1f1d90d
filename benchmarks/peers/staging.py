"""A folder in which both sides find a scan, as dwi.nii.gz with its gradients and mask.nii.gz."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bidsapp.core.image import Image
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.scans import Acquisition, read_run
from bidsapp.inputs.images.nifti import read_mask
from bidsapp.methods.dwi.mask import brain_mask
from bidsapp.outputs.derivatives.names import sidecar_of
from bidsapp.outputs.derivatives.writer import Writer

GRADIENTS = "-fslgrad dwi.bvec dwi.bval"


@contextmanager
def staged(image: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for source, copy in zip(_run(image).files, _run(folder / "dwi.nii.gz").files, strict=True):
            shutil.copyfile(source, copy)
        found = read_run(_run(folder / "dwi.nii.gz"))
        brain = brain_mask(found.scan.mean_b0(), found.scan.mean_weighted())
        Writer().image(folder / "mask.nii.gz", brain.reordered(found.stored.affine), None)
        yield folder


def read(folder: Path, name: str = "dwi") -> tuple[Acquisition, Image]:
    return read_run(_run(folder / f"{name}.nii.gz")), read_mask(folder / "mask.nii.gz").reordered()


def _run(image: Path) -> Run:
    plain = Run.beside(image)
    return Run(image, plain.bval, plain.bvec, (sidecar_of(image),))
