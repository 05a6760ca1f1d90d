"""Voxel-based analysis: smoothed maps, compared voxel by voxel within white matter."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.image import Image, bounding_box
from bidsapp.errors import BadDataError
from bidsapp.inputs.images.nifti import read_image
from bidsapp.inputs.images.transforms import read_positions
from bidsapp.methods.asymmetry.misregistration import Mismatch
from bidsapp.methods.space.sampling import sample
from bidsapp.methods.space.smoothing import smooth
from bidsapp.methods.stats import neighbourhood
from bidsapp.outputs.derivatives.headers import MNI
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Findings
from bidsapp.system import threads
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.design.study import Participant
from bidsapp.workflows.engine.steps import Step
from bidsapp.workflows.inference.voxelwise import VoxelAnalysis
from bidsapp.workflows.results import misregistration
from bidsapp.workflows.spaces.template import CommonSpace

STEP = Step("vba", 6, Findings)
LEAST_ATLAS_FA = 0.22  # where about a third of the tissue is white matter
_NOTABLE_GAP = 0.02  # of the tested voxels


def analyse(run: GroupRun) -> Findings:
    inputs = [run.space.mean_fa, *(run.space.warps[scan.id] for scan in run.study.scans)]
    key = asdict(run.settings.vba) | {"fwhm": run.settings.vba_fwhm}
    return run.step(STEP, key, inputs, partial(_analyse, run))


def white_matter(run: GroupRun) -> Image:
    mean_fa, least_fa = read_image(run.space.mean_fa), run.settings.vba.white_matter_fa
    # FA is high on the brain's noisy rim too, so the atlases must allow for white matter.
    possible = standard_space.registration_target().data > LEAST_ATLAS_FA
    white = mean_fa.with_data((mean_fa.data > least_fa) & possible)
    if not white.data.any():
        raise BadDataError(f"The mean FA is nowhere above {least_fa:g}. Lower --white-matter-fa.")
    return white


def _analyse(run: GroupRun, out: Writer) -> Findings:
    space, settings = run.space, run.settings.vba
    mean_fa, white = read_image(space.mean_fa), white_matter(run)
    mask_path = run.files.folder / "vba" / "desc-whitematter_mask.nii.gz"
    out.image(mask_path, white, {"Type": "ROI"}, space=MNI)

    def matrix_of(metric: str) -> Floats:
        read = partial(smoothed, space, white, run.settings.vba_fwhm, metric)
        data = run.matrix(f"Smoothing {metric.upper()}", read, int(white.data.sum()))
        if metric == run.metrics[0]:
            _report_coverage(run.study.participants, data)
        return data

    analysis = VoxelAnalysis("vba", run, white, neighbourhood.volume(white.data), mean_fa)
    tests, clusters = analysis.test_each(matrix_of, out)
    if clusters:
        rows = threads.stream(partial(_moved, space, white, "fa"), run.study.scans)
        clusters = misregistration.measured(clusters, Mismatch.of_people(rows))
    methods = (
        "For the voxel-based analysis, maps were resampled to 2 mm and smoothed by "
        f"{run.settings.vba_fwhm:g} mm (full width at half maximum) within white matter, "
        "taken as a mean "
        f"FA above {settings.white_matter_fa:g} where the atlases allow for it. Each voxel was "
        "tested among the participants whose scans covered it, if they left at least half "
        "of the degrees of freedom. "
        f"{analysis.methods(tests[0])}"
    )
    return Findings(
        "Voxel-based analysis",
        methods,
        tests,
        clusters,
        run.files.relative(mask_path),
        template=run.files.relative(space.mean_fa),
    )


def _moved(space: CommonSpace, white: Image, metric: str, scan: ScanFiles) -> Floats:
    [native] = derivatives.read_maps(scan, [metric])
    return sample(native, read_positions(space.warps[scan.id]).data[white.data])


def smoothed(
    space: CommonSpace, white: Image, fwhm_mm: float, metric: str, scan: ScanFiles
) -> Floats:
    """One scan's values. Fluid, grey matter and what it lacks take no part."""
    values = _moved(space, white, metric, scan)
    cropped = white.part(bounding_box(white.data))
    return smooth(Image.filled(values, cropped, np.nan), fwhm_mm).data[cropped.data]


def _report_coverage(participants: Sequence[Participant], data: Floats) -> None:
    for participant, row in zip(participants, data, strict=True):
        if (gap := float(np.isnan(row).mean())) >= _NOTABLE_GAP:
            messages.warn(
                "coverage",
                f"The scan lacks {gap:.0%} of the white matter. Only the others count there.",
                participant.id,
            )
