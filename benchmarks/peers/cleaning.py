"""Denoising and Gibbs removal, from file to file."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks import usage
from benchmarks.measure import LABELS, Comparison, real_run
from benchmarks.peers import mrtrix, staging
from benchmarks.usage import Usage
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image
from bidsapp.core.scan import Scan
from bidsapp.inputs.images.nifti import read_image
from bidsapp.methods.dwi import denoise, gibbs
from bidsapp.outputs.derivatives.writer import Writer

DENOISE = "dwidenoise dwi.nii.gz theirs.nii -mask mask.nii.gz"

Cleaner = Callable[[Scan, Image], None]


def run() -> Iterator[Comparison]:
    yield _denoising()
    yield _gibbs_removal()


def _denoising() -> Comparison:
    """The peer takes each voxel from one patch, and we average the patches that hold it. So the
    images differ by much of what is removed, and planted noise tells which is nearer the truth."""
    ours, theirs, figures = Usage(), Usage(), []
    for label in LABELS:
        with staging.staged(real_run(label)) as folder:
            ours += usage.of_call(_clean, _denoise, folder, repeats=2)[0]
            theirs += mrtrix.run(folder, DENOISE, repeats=2)
            figures.append((*_gaps(folder), _error_over_the_peers(folder)))
    of_signal, of_removed, error = np.max(figures, axis=0)
    quality = (
        f"Within {of_signal:.1%} of the signal, and {of_removed:.2f} of what the peer removes; "
        f"with planted noise, at most {error:.2f} of the peer's error"
    )
    sound = of_signal < 0.05 and of_removed < 1 and error <= 1
    stage = f"Denoising, {len(LABELS)} scans"
    return Comparison(stage, "`dwidenoise`", ours, theirs, 1.5, quality, sound)


def _gibbs_removal() -> Comparison:
    ours, theirs, gaps = Usage(), Usage(), []
    for label in LABELS:
        with staging.staged(real_run(label)) as folder:
            across = staging.read(folder)[0].scan.slice_axis
            axes = ",".join(str(axis) for axis in range(3) if axis != across)
            ours += usage.of_call(_clean, _unring, folder, repeats=2)[0]
            theirs += mrtrix.run(folder, f"mrdegibbs dwi.nii.gz theirs.nii -axes {axes}")
            gaps.append(_gaps(folder))
    of_signal, of_removed = np.max(gaps, axis=0)
    quality = f"Within {of_signal:.1%} of the signal, and {of_removed:.2f} of what the peer removes"
    stage = f"Gibbs removal, {len(LABELS)} scans"
    return Comparison(stage, "`mrdegibbs`", ours, theirs, 1.5, quality, of_removed < 0.1)


def _in_brain(folder: Path, *names: str) -> list[Floats]:
    brain = staging.read(folder)[1].data
    return [read_image(folder / name).reordered().data[brain] for name in names]


def _gaps(folder: Path) -> tuple[float, float]:
    """The root-mean-square difference in the brain, over that of the signal and of the change."""
    raw, ours, theirs = _in_brain(folder, "dwi.nii.gz", "ours.nii.gz", "theirs.nii")
    gap = np.linalg.norm(ours - theirs)
    return gap / np.linalg.norm(raw), gap / np.linalg.norm(raw - theirs)


def _error_over_the_peers(folder: Path) -> float:
    """The scan is the truth, and noise of three times its own is added to it."""
    found, brain = staging.read(folder)
    [truth] = _in_brain(folder, "dwi.nii.gz")
    volumes, sigma = found.scan.volumes, denoise.noise_level(found.scan.volumes, brain.data)
    volumes += 3 * sigma * np.random.default_rng(0).standard_normal(volumes.shape, np.float32)
    Writer().image(folder / "dwi.nii.gz", found.scan.image.reordered(found.stored.affine), None)
    _clean(_denoise, folder)
    mrtrix.run(folder, DENOISE)
    ours, theirs = _in_brain(folder, "ours.nii.gz", "theirs.nii")
    return np.linalg.norm(ours - truth) / np.linalg.norm(theirs.clip(0) - truth)


def _clean(cleaner: Cleaner, folder: Path) -> None:
    found, brain = staging.read(folder)
    cleaner(found.scan, brain)
    Writer().image(folder / "ours.nii.gz", found.scan.image.reordered(found.stored.affine), None)


def _denoise(scan: Scan, brain: Image) -> None:
    denoise.denoise(scan.volumes, brain.data)


def _unring(scan: Scan, brain: Image) -> None:
    gibbs.unring(scan.volumes, scan.slice_axis)
