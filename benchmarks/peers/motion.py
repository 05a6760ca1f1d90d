"""Motion and eddy currents, planted in a real scan, from file to file."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import usage
from benchmarks.measure import Comparison, real_run
from benchmarks.peers import staging
from bidsapp.core.arrays import Floats
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.system import threads
from tests import planting


def run() -> Iterator[Comparison]:
    """Each method is judged against the planted poses and its own estimate for the plain scan."""
    from benchmarks.peers import dipy_stages

    with staging.staged(real_run("07")) as folder:
        found, brain = staging.read(folder)
        planted, rotations = planting.random_poses(found.scan, brain, seed=0)
        moved = planting.moved(found.scan, planted, rotations)
        Writer().scan(folder / "moved.nii.gz", moved, found.stored.affine, {})
        shutil.copyfile(folder / "dwi.json", folder / "moved.json")
        used, errors = [], []
        # Neither side's imports are timed, and ours happen in the first call.
        for method, repeats in ((_correct, 2), (dipy_stages.correct_motion, 1)):
            truth = planted @ method(folder, "dwi")
            took, poses = usage.of_call(method, folder, "moved", repeats=repeats)
            used.append(took)
            errors.append(np.median(planting.errors_mm(poses, truth, brain)[1:]))
    quality = f"{errors[0]:.2f} mm of the planted error is left, against {errors[1]:.2f} mm"
    stage, peer = "Motion and eddy currents, 1 scan, 1 thread", "DIPY `motion_correction`"
    yield Comparison(stage, peer, *used, 30, quality, errors[0] <= errors[1])


def _correct(folder: Path, name: str) -> Floats:
    with threads.limited(1):  # DIPY uses no more
        found, brain = staging.read(folder, name)
        corrected, poses = planting.corrected(found.scan, brain)
        Writer().scan(folder / "ours.nii.gz", corrected, found.stored.affine, {})
    return poses
