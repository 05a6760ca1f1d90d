"""Tract-based spatial statistics: each participant's tract centres, compared on one skeleton."""

from functools import partial

import numpy as np

from bidsapp import messages
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.tbss import maps
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.headers import MNI, TENSOR_MAP
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import skeleton_figures
from bidsapp.outputs.figures.drawings import Drawing, write_figure
from bidsapp.outputs.findings import Findings, Locations, Picture, ScanMeasure, known
from bidsapp.settings.levels import NoSettings
from bidsapp.workflows.analyses.analysis import Analysis, Work
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.engine.costs import Workload
from bidsapp.workflows.inference.voxelwise import VoxelAnalysis
from bidsapp.workflows.spaces.group_spaces import Space
from bidsapp.workflows.spaces.skeleton import THICKENED_FA

_UNUSUAL_MM = 0.05  # the least spread that a cohort's mean distances are taken to have
_NOTABLE_GAP = 0.1  # of the skeleton; erosion alone takes a few per cent
_CAPTIONS = {
    "skeleton": "The skeleton (yellow) on the participants' mean FA. It should run along the "
    "middle of each tract, and stay out of the cortex.",
    "thresholds": "The skeleton at several values of --skeleton-threshold. Choose "
    "the lowest at which it stays in tracts that everyone has, and before you look at findings.",
    "distances": "How far each participant's tract centres lay from the skeleton, on average. A "
    "scan that stands out was registered less well: look at its report.",
}


def _prepare(run: GroupRun, settings: NoSettings) -> Work:
    return Work(partial(_analyse, run), run.spaces.skeleton.inputs(run.study.scans))


def _analyse(run: GroupRun, out: Writer) -> Findings:
    skeleton = run.spaces.skeleton
    mean_fa, whole = read_image(skeleton.files.mean_fa), read_mask(skeleton.files.mask)
    mask = run.search.within(whole)
    mask_name = run.write_mask("skeleton", mask, out)
    about = TENSOR_MAP | {"Description": "Mean FA"}
    out.image(run.folder / "desc-mean_param-fa_dwimap.nii.gz", mean_fa, about, space=MNI)
    thicken = partial(maps.thickened, white=mean_fa.data > THICKENED_FA)
    analysis = VoxelAnalysis(
        run=run,
        atlases=run.atlases,
        mask=mask,
        whole=whole,
        neighbourhood=neighbourhood.skeleton(mask.data),
        background=mean_fa,
        thicken=thicken,
    )
    tests, clusters = analysis.test_each(
        run.metrics,
        lambda metric: run.matrix(
            f"Skeleton, {metric.label}",
            partial(skeleton.read, metric),
            int(whole.data.sum()),
        ),
        out,
    )
    measures = _distances(run, out)
    paths = {name: skeleton.files.figure(name) for name in ("skeleton", "thresholds")}
    paths["distances"] = run.files.figure(run.analysis, "distances")
    pictures = tuple(
        Picture(run.files.relative(path), _CAPTIONS[name])
        for name, path in paths.items()
        if name == "distances" or path.exists()
    )
    return Findings(
        "Tract-based spatial statistics",
        f"The values on the skeleton were compared voxel by voxel. {analysis.methods(tests[0])}",
        tests,
        clusters,
        mask=mask_name,
        template=run.files.relative(run.spaces.template.mean_fa),
        pictures=pictures,
        measures=measures,
    )


def _mean_distance(run: GroupRun, scan: ScanFiles) -> float:
    """NaN for a scan that gives nothing to the skeleton."""
    mm = run.spaces.skeleton.landings(scan)[1]
    if (gap := float(np.isnan(mm).mean())) >= _NOTABLE_GAP:
        messages.warn(
            "coverage",
            f"{scan.id} lacks {gap:.0%} of the skeleton. Only the others count there.",
            scan.id.participant_id,
        )
    return float(np.nanmean(mm)) if gap < 1 else np.nan


def _distances(run: GroupRun, out: Writer) -> tuple[ScanMeasure, ...]:
    scans, groups = run.study.scans, [m.group for m in run.study.participants for _ in m.scans]
    means = {str(scan.id): _mean_distance(run, scan) for scan in scans}
    far = qc.standing_out({who: mm for who, mm in means.items() if mm >= 0}, _UNUSUAL_MM)
    for scan in scans:
        if (name := str(scan.id)) in far:
            messages.warn(
                "projection-distance",
                f"The tracts of {name} lie {means[name]:.2f} mm from the skeleton (median "
                f"{far[name]:.2f}). Look at its registration.",
                scan.id.participant_id,
            )
    drawing = Drawing.of(skeleton_figures.distances, list(means), groups, list(means.values()))
    numbers = ["scan", "group", "distance_mm"], zip(means, groups, means.values(), strict=True)
    path = run.files.figure(run.analysis, "distances")
    write_figure(out, path, drawing, _CAPTIONS["distances"], numbers)
    return tuple(
        ScanMeasure(
            scan.id.participant_id,
            scan.id.session_id,
            run.analysis,
            "projection_distance_mm",
            known(means[str(scan.id)]),
            str(scan.id) in far or bool(np.isnan(means[str(scan.id)])),
        )
        for scan in scans
    )


ANALYSES = [
    Analysis(
        name="tbss",
        version=8,
        prepare=_prepare,
        settings=NoSettings,
        locations=Locations.SKELETON,
        space=Space.TEMPLATE,
        partial="voxels.html",
        workload=Workload(permuted_maps=1),
    )
]
