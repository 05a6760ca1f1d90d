"""DIPY's side of the comparisons, apart so that its import does not count in our memory."""

import logging
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.align import affine_registration, motion_correction
from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
from dipy.align.metrics import CCMetric
from dipy.core.gradients import gradient_table

from benchmarks.peers import staging
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image

logging.getLogger("dipy").setLevel(logging.ERROR)


def correct_motion(folder: Path, name: str, volumes: int | None = None) -> Floats:
    """The poses, of all volumes or of the first few."""
    scan = staging.read(folder, name)[0].scan.subset(np.s_[:volumes])
    table = gradient_table(scan.gradients.bvals, bvecs=scan.gradients.bvecs)
    corrected, poses = motion_correction(nib.Nifti1Image(scan.image.data, scan.affine), table)
    corrected.to_filename(folder / "theirs.nii")
    return np.moveaxis(poses, -1, 0)


def register(fixed: Image, moving: Image) -> Floats:
    """The moved image, after the affine stages and SyN of DIPY's tutorials, with fewer steps."""
    moving = moving.zero_filled()
    _, start = affine_registration(
        moving.data, fixed.data, moving.affine, fixed.affine, level_iters=[100, 50, 10]
    )
    syn = SymmetricDiffeomorphicRegistration(CCMetric(3), level_iters=[10, 10, 5])
    mapping = syn.optimize(
        fixed.data,
        moving.data,
        static_grid2world=fixed.affine,
        moving_grid2world=moving.affine,
        prealign=start,
    )
    return mapping.transform(moving.data)
