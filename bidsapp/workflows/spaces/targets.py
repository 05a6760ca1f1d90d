"""Registration targets besides the study's mean: its most typical scan, or a user's file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image, transformed
from bidsapp.errors import BadDataError
from bidsapp.inputs.images.nifti import open_scan, read_volume
from bidsapp.inputs.images.transforms import read_positions
from bidsapp.methods.space import registration
from bidsapp.methods.space.sampling import resample
from bidsapp.methods.space.smoothing import blur
from bidsapp.methods.space.warp import fit_affine
from bidsapp.outputs.derivatives.names import SPACE, ScanFiles
from bidsapp.system import threads
from bidsapp.workflows.common import standard_space
from bidsapp.workflows.common.processed import ProcessedScan

_FSL_SCALE = 10_000  # FMRIB58 and ENIGMA's template hold FA times this
_SAME_SPACE_MM = 5.0  # templates that are all called MNI differ by less than this
_LEAST_SIMILARITY = 0.4
_COVERAGE_SLACK = 0.02


def most_typical(scans: Sequence[ProcessedScan]) -> ProcessedScan:
    """The scan that needs the least deformation to match the others, of those that are whole.

    The deformation between two scans is close to the difference of theirs to standard space. Its
    mean square is then least for the scan nearest the mean, so no further registration is needed.
    """
    brain = standard_space.brain()
    chosen = np.flatnonzero(brain.data)[::97]
    points = brain.grid.centres().reshape(-1, 3)[chosen].astype(np.float64)

    def deformation(files: ScanFiles) -> Floats:
        positions = read_positions(files.to_standard).data.reshape(-1, 3)[chosen]
        return transformed(np.linalg.inv(fit_affine(points, positions)), positions) - points

    shapes = np.array(threads.each(deformation, scans))
    gaps = ((shapes - shapes.mean(axis=0)) ** 2).sum(axis=(1, 2))
    # A scan that lacks part of the brain is not deformed there, and would pass for typical.
    covered = np.array([scan.quality.get("brain_coverage", 1) for scan in scans])
    gaps[covered < np.median(covered) - _COVERAGE_SLACK] = np.inf
    return scans[int(gaps.argmin())]


def read_fa(path: Path) -> Image:
    """A user's FA image, from 0 to 1."""
    image = read_volume(open_scan(path).path)
    top = float(image.data.max())
    fa = image.data.clip(0) / (_FSL_SCALE if top > 2 else 1)
    if not 0.3 < fa.max() <= 2:
        raise BadDataError(
            f"The highest value of {path} is {top:g}. Give an FA image, from 0 to 1 or from 0 to "
            f"{_FSL_SCALE:,}."
        )
    return image.with_data(fa)


def users_target(path: Path) -> Image:
    """At 1 mm. One that is in MNI space stays as it is, and another is registered there."""
    fa, standard = read_fa(path), standard_space.registration_target()
    coarse = fa.with_data(blur(fa, 1.5)).inside(fa.data > 0)
    warp = registration.register(standard, coarse)
    similarity = registration.similarity(standard, warp.pull(coarse, standard.grid))
    if not similarity >= _LEAST_SIMILARITY:
        raise BadDataError(
            f"{path} does not look like the FA of a brain (r = {similarity:.2f} once registered). "
            "Give --template an FA image with 0 outside the brain."
        )
    points = standard.grid.points(standard.data > 0)[::20]
    gap_mm = np.linalg.norm(transformed(warp.affine, points) - points, axis=1).mean()
    if gap_mm <= _SAME_SPACE_MM:
        return resample(fa, standard_space.FINE_GRID).zero_filled()
    messages.warn(
        "template-moved",
        f"{path.name} lies {gap_mm:.0f} mm from {SPACE}, so it was registered there first. "
        "Results are in MNI space, not in that of the file.",
    )
    return warp.pull(fa, standard_space.FINE_GRID).zero_filled()
