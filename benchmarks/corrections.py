"""Denoising, Gibbs removal and motion correction against DIPY's, on a real scan."""

from collections.abc import Callable, Iterator

import nibabel as nib
import numpy as np
from dipy.align import motion_correction
from dipy.core.gradients import gradient_table
from dipy.denoise.gibbs import gibbs_removal
from dipy.denoise.localpca import mppca

from benchmarks.measure import DATA, Comparison, timed
from bidsapp import threads
from bidsapp.arrays import Floats
from bidsapp.image import Image
from bidsapp.methods.dwi import denoise, gibbs
from bidsapp.scan import Scan
from tests import planting


def run() -> Iterator[Comparison]:
    scan, brain = planting.read_with_brain(DATA / "scans/sub-07/dwi/sub-07_dwi.nii.gz")
    with threads.limited(1):  # DIPY uses no more
        yield from _cleaning(scan, brain)
        yield _motion(scan, brain)


def _cleaning(scan: Scan, brain: Image) -> Iterator[Comparison]:
    def ours(work: Callable[..., None], given: object) -> Floats:
        volumes = scan.volumes.copy()
        work(volumes, given)
        return np.moveaxis(volumes, 0, -1)

    raw = scan.image.data
    for stage, own, peer in (
        ("MP-PCA", lambda: ours(denoise.denoise, brain.data), lambda: mppca(raw, mask=brain.data)),
        ("Gibbs removal", lambda: ours(gibbs.unring, 2), lambda: gibbs_removal(raw, inplace=False)),
    ):
        (ours_s, mine), (theirs_s, theirs) = timed(own), timed(peer, 1)
        gap = (mine - theirs)[brain.data].std() / (raw - theirs)[brain.data].std()
        yield Comparison(
            stage, "DIPY", ours_s, theirs_s, f"differs by {gap:.2f} of what is removed"
        )


def _motion(scan: Scan, brain: Image) -> Comparison:
    """Each method is judged against the planted poses and its own estimate for the plain scan."""
    planted, turns = planting.random_poses(scan, brain, seed=0)
    moved = planting.moved(scan, planted, turns)

    def ours(given: Scan) -> Floats:
        return planting.corrected(given, brain)[1]

    def theirs(given: Scan) -> Floats:
        table = gradient_table(given.gradients.bvals, bvecs=given.gradients.bvecs)
        image = nib.Nifti1Image(given.image.data, given.affine)
        return np.moveaxis(motion_correction(image, table)[1], -1, 0)

    times, errors = [], []
    for method in (ours, theirs):
        truth = planted @ method(scan)
        seconds, found = timed(lambda method=method: method(moved), 1)
        times.append(seconds)
        errors.append(np.median(planting.errors_mm(found, truth, brain)[1:]))
    quality = f"median error {errors[0]:.2f} mm against {errors[1]:.2f} mm"
    return Comparison("Motion and eddy currents", "DIPY", *times, quality)
