"""Voxel-based analysis: smoothed maps, compared voxel by voxel within white matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.metric import Metric
from bidsapp.core.tensor_maps import FA
from bidsapp.inputs.images.nifti import read_image
from bidsapp.methods.asymmetry.misregistration import Mismatch
from bidsapp.methods.stats import neighbourhood
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Findings, Locations
from bidsapp.settings.levels import VBA_FWHM_MM
from bidsapp.system import threads
from bidsapp.workflows.analyses.analysis import Analysis, Work
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.design.study import Participant
from bidsapp.workflows.engine.costs import Workload
from bidsapp.workflows.inference.voxelwise import VoxelAnalysis, with_misregistration
from bidsapp.workflows.spaces.group_spaces import Space
from bidsapp.workflows.spaces.white_matter import smoothed, warping, white_matter

_NOTABLE_GAP = 0.02  # of the tested voxels


@dataclass(frozen=True)
class VbaSettings:
    white_matter_fa: float
    fwhm: float = VBA_FWHM_MM


def _prepare(run: GroupRun, settings: VbaSettings) -> Work:
    return Work(partial(_analyse, run, settings), run.spaces.template.inputs(run.study.scans))


def _analyse(run: GroupRun, settings: VbaSettings, out: Writer) -> Findings:
    space = run.spaces.template
    mean_fa = read_image(space.mean_fa)
    white = white_matter(mean_fa, settings.white_matter_fa)
    searched = run.search.within(white)
    mask = run.write_mask("whitematter", searched, out)

    warped = warping(space, white)

    def read(metric: Metric, scan: ScanFiles) -> Floats:
        return smoothed(warped(metric, scan), white, settings.fwhm)

    def matrix_of(metric: Metric) -> Floats:
        data = run.matrix(f"Smoothing {metric.label}", partial(read, metric), int(white.data.sum()))
        if metric == run.metrics[0]:
            _report_coverage(run.study.participants, data)
        return data

    analysis = VoxelAnalysis(
        run=run,
        atlases=run.atlases,
        mask=searched,
        whole=white,
        neighbourhood=neighbourhood.volume(searched.data),
        background=mean_fa,
    )
    tests, clusters = analysis.test_each(run.metrics, matrix_of, out)
    if clusters:
        rows = threads.stream(partial(warped, FA), run.study.scans)
        source = np.flatnonzero(searched.data[white.data])
        clusters = with_misregistration(clusters, Mismatch.of_people(rows), source)
    methods = (
        "For the voxel-based analysis, maps were resampled to 2 mm and smoothed by "
        f"{settings.fwhm:g} mm (full width at half maximum) within white matter, taken as a mean "
        f"FA above {settings.white_matter_fa:g} where the atlases allow for it. Each voxel was "
        "tested among the participants whose scans covered it, if they left at least half "
        f"of the degrees of freedom. {analysis.methods(tests[0])}"
    )
    template = run.files.relative(space.mean_fa)
    return Findings("Voxel-based analysis", methods, tests, clusters, mask, template=template)


def _report_coverage(participants: Sequence[Participant], data: Floats) -> None:
    for participant, row in zip(participants, data, strict=True):
        if (gap := float(np.isnan(row).mean())) >= _NOTABLE_GAP:
            messages.warn(
                "coverage",
                f"The scan{f' of {participant.visit_id}' if participant.is_visit else ''} lacks "
                f"{gap:.0%} of the white matter. Only the others count there.",
                participant.id,
            )


ANALYSES = [
    Analysis(
        name="vba",
        version=10,
        prepare=_prepare,
        settings=VbaSettings,
        locations=Locations.VOXELS,
        space=Space.TEMPLATE,
        partial="voxels.html",
        workload=Workload(permuted_maps=1),
    )
]
