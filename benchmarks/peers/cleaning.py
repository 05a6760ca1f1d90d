"""Denoising and Gibbs removal, from file to file."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import usage
from benchmarks.measure import LABELS, Comparison, real_run
from benchmarks.peers import mrtrix, staging
from benchmarks.usage import Usage
from bidsapp.image import Image
from bidsapp.inputs.nifti import read_image
from bidsapp.methods.dwi import denoise, gibbs
from bidsapp.outputs.writer import Writer
from bidsapp.scan import Scan

DENOISE = "dwidenoise dwi.nii.gz theirs.nii -mask mask.nii.gz"
_UNRING = "mrdegibbs dwi.nii.gz theirs.nii"
_TOLERANCE = 0.5  # of what the peer removes, so that leaving the scan as it is would fail

Cleaner = Callable[[Scan, Image], None]


def run() -> Iterator[Comparison]:
    yield _compare("Denoising", _denoise, DENOISE)
    yield _compare("Gibbs removal", _unring, _UNRING)


def _compare(stage: str, cleaner: Cleaner, command: str) -> Comparison:
    ours, theirs, gaps = Usage(), Usage(), []
    for label in LABELS:
        with staging.staged(real_run(label)) as folder:
            ours += usage.of_call(_clean, cleaner, folder, repeats=2)[0]
            theirs += mrtrix.run(folder, command)
            gaps.append(_gaps(folder))
    of_signal, of_removed = np.max(gaps, axis=0)
    quality = f"Within {of_signal:.1%} of the signal, and {of_removed:.2f} of what the peer removes"
    stage, peer = f"{stage}, {len(LABELS)} scans", f"`{command.split()[0]}`"
    return Comparison(stage, peer, ours, theirs, 1.5, quality, of_removed < _TOLERANCE)


def _gaps(folder: Path) -> tuple[float, float]:
    """The root-mean-square difference in the brain, over that of the signal and of the change."""
    brain = staging.read(folder)[1].data
    raw, ours, theirs = (
        read_image(folder / name).reordered().data[brain]
        for name in ("dwi.nii.gz", "ours.nii.gz", "theirs.nii")
    )
    gap = np.linalg.norm(ours - theirs)
    return gap / np.linalg.norm(raw), gap / np.linalg.norm(raw - theirs)


def _clean(cleaner: Cleaner, folder: Path) -> None:
    found, brain = staging.read(folder)
    cleaner(found.scan, brain)
    Writer().image(folder / "ours.nii.gz", found.scan.image.reordered(found.stored.affine), None)


def _denoise(scan: Scan, brain: Image) -> None:
    denoise.denoise(scan.volumes, brain.data)


def _unring(scan: Scan, brain: Image) -> None:
    gibbs.unring(scan.volumes, scan.slice_axis)
