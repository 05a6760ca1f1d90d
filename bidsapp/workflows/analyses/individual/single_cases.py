"""Each participant outside the reference group, against that group."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from bidsapp import messages
from bidsapp.core.arrays import Floats, Ints
from bidsapp.core.image import Image
from bidsapp.core.metric import Metric
from bidsapp.inputs.images.nifti import read_image, read_mask
from bidsapp.methods.space.naming import hemisphere
from bidsapp.methods.stats import neighbourhood
from bidsapp.methods.stats.neighbourhood import Neighbourhood
from bidsapp.methods.stats.single_case import Family
from bidsapp.outputs.derivatives.headers import MNI, P_VALUE, statistic_intent
from bidsapp.outputs.derivatives.names import SPACE
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.findings import Case, Cluster, Findings, GroupMean, known
from bidsapp.outputs.reports import html
from bidsapp.settings.levels import VBA_FWHM_MM
from bidsapp.workflows.analyses.analysis import Work
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.analyses.individual import case_report
from bidsapp.workflows.common.processed import ProcessedScan
from bidsapp.workflows.design.study import Study
from bidsapp.workflows.design.tracked_bundles import Tracked
from bidsapp.workflows.engine.stamps import digest
from bidsapp.workflows.inference.cases import CaseTests, deviations_in, headline
from bidsapp.workflows.inference.voxelwise import columns_in
from bidsapp.workflows.spaces.white_matter import smoothed, warping, white_matter


@dataclass(frozen=True)
class CaseSettings:
    alpha: float
    white_matter_fa: float
    fwhm: float = VBA_FWHM_MM


@dataclass(frozen=True, eq=False)
class _Kind:
    """One kind of location. `native` gives where chosen ones lie in a scan."""

    analysis: str
    touching: Neighbourhood
    read: Callable[[Metric, ProcessedScan], Floats]
    native: Callable[[ProcessedScan, Ints], Floats]
    mask: Image | None = None
    tracked: Tracked | None = None


def prepare(run: GroupRun, settings: CaseSettings) -> Work:
    scans, dataset = run.study.scans, run.origin.dataset
    inputs = [*run.spaces.skeleton.inputs(scans), *run.spaces.template.inputs(scans)]
    tracked = _tracked(run.study)
    inputs += [*html.template_files(), *(tracked.files((SPACE, None)) if tracked else ())]
    personal = [m for m in messages.lasting(run.origin.messages) if m.participant_id]
    cells = [participant.cells for participant in run.study.participants]
    key = {"what its reports show": digest([dataset.name, dataset.simulated, personal, *cells])}
    return Work(partial(_analyse, run, settings, tracked), inputs, key)


def _tracked(study: Study) -> Tracked | None:
    if untracked := [str(s.id) for s in study.scans if not s.bundle_stats.is_file()]:
        messages.inform(
            "individual-untracked",
            f"No one's bundles are compared, as none were tracked in {messages.listed(untracked)}.",
        )
        return None
    return Tracked.read(study)


def _kinds(run: GroupRun, settings: CaseSettings, tracked: Tracked | None) -> Iterator[_Kind]:
    space, whole = run.spaces.template, read_mask(run.spaces.skeleton.files.mask)
    white = white_matter(read_image(space.mean_fa), settings.white_matter_fa)
    voxels, warped = run.search.within(white), warping(space, white)

    def in_voxels(metric: Metric, scan: ProcessedScan) -> Floats:
        values = smoothed(warped(metric, scan), white, settings.fwhm)
        return columns_in(values, voxels, white)

    def carried(scan: ProcessedScan, at: Ints) -> Floats:
        return space.positions(scan).data[voxels.data][at]

    yield _Kind(run.analysis, neighbourhood.volume(voxels.data), in_voxels, carried, voxels)
    if run.search.holds(whole.grid.points(whole.data)).any():
        skeleton = run.search.within(whole)
        source = np.flatnonzero(skeleton.data[whole.data])

        def projected(metric: Metric, scan: ProcessedScan) -> Floats:
            return run.spaces.skeleton.read(metric, scan)[source]

        def landed(scan: ProcessedScan, at: Ints) -> Floats:
            return run.spaces.skeleton.landings(scan)[0][source[at]]

        touching = neighbourhood.skeleton(skeleton.data)
        yield _Kind("individualtbss", touching, projected, landed, skeleton)
    if tracked and (names := tuple(run.search.bundles_of(tracked))):

        def means(metric: Metric, scan: ProcessedScan) -> Floats:
            return np.array([tracked.value(scan.id, name, metric) for name in names])

        def passed(scan: ProcessedScan, at: Ints) -> Floats:
            mask = read_mask(tracked.mask(scan, names[at[0]], None))
            return mask.grid.points(mask.data)

        apart = neighbourhood.unconnected(len(names))
        yield _Kind("individualbundle", apart, means, passed, None, tracked.only(names))


def _analyse(
    run: GroupRun, settings: CaseSettings, tracked: Tracked | None, out: Writer
) -> Findings:
    families = {}
    for kind in _kinds(run, settings, tracked):
        for metric in run.metrics:
            task = f"{kind.analysis}, {metric.label}"
            data = run.matrix(
                task, partial(kind.read, metric), len(kind.touching), harmonised=False
            )
            found = deviations_in(run.study, data)
            families[kind, metric] = Family(found, kind.touching, run.statistics.side)
    tests = CaseTests(run, list(families.values()))
    where = (
        f"in white-matter voxels smoothed by {settings.fwhm:g} mm, "
        f"{'in bundle means, ' if tracked else ''}and on a skeleton (Smith et al., 2006)"
    )
    methods = tests.methods(where, "Maps") + (f" {tracked.methods}" if tracked else "")
    normal, cases, clusters = case_report.Normal.of(run, tracked, methods, tests.smallest_p), [], []
    for row, corrected in tests.each():
        participant, least_p = run.study.participants[row], min(float(p.min()) for p in corrected)
        shown = _findings(run, tests, dict(zip(families.items(), corrected, strict=True)), row, out)
        path = case_report.write(run, normal, participant, shown=shown, least_p=least_p, out=out)
        cases.append(Case(participant.id, participant.level, least_p, run.files.relative(path)))
        clusters += [cluster for cluster, _ in shown]
    told = headline(cases, settings.alpha)
    return Findings("Single cases", methods, (), tuple(clusters), cases=tuple(cases), headline=told)


def _findings(
    run: GroupRun,
    tests: CaseTests,
    corrected: dict[tuple[tuple[_Kind, Metric], Family], Floats],
    row: int,
    out: Writer,
) -> list[tuple[Cluster, Floats]]:
    """Each cluster with its points in the participant's scan."""
    participant, shown = run.study.participants[row], []
    for ((kind, metric), family), p in corrected.items():
        t = family.found.t[row]
        for at in tests.abnormal(family, row, p):
            cluster = _cluster(run, kind, metric, family, row=row, at=at, p=float(p[at].min()))
            shown.append((cluster, kind.native(participant.scans[0], at)))
        t_test = statistic_intent("t", family.found.df[np.isfinite(t)])
        maps = ("t", t, 0, t_test), ("pfwe", p, 1, P_VALUE)
        for stat, values, outside, intent in maps if kind.mask else ():
            name = (
                f"{participant.id}_desc-{kind.analysis}_param-{metric}_stat-{stat}_statmap.nii.gz"
            )
            image = Image.filled(values, kind.mask, outside)  # type: ignore[arg-type]
            about = {"Description": "This participant less what the controls predict"}
            path = run.folder / participant.id / name
            out.image(path, image, about, intent=intent, space=MNI)
    return sorted(shown, key=lambda pair: (pair[0].p, -pair[0].volume_mm3))


def _cluster(
    run: GroupRun, kind: _Kind, metric: Metric, family: Family, *, row: int, at: Ints, p: float
) -> Cluster:
    """`at` starts with the peak. A bundle stands for the voxels of the participant's own mask."""
    participant, found = run.study.participants[row], family.found
    bundle, mask = None, kind.mask
    if kind.tracked:
        bundle = kind.tracked.names[at[0]]
        mask = kind.tracked.in_standard_space(participant.scans[0], bundle)
    assert mask
    points = mask.grid.points(mask.data)[at if kind.mask else slice(None)]
    centre = points.mean(axis=0)
    peak = points[0 if kind.mask else np.linalg.norm(points - centre, axis=1).argmin()]
    t, effect = float(found.t[row, at[0]]), float(found.effect[row, at[0]])
    half = effect / t * float(scipy.special.stdtrit(found.df[at[0]], 0.975))
    block = found.effect[:, at]
    means = np.nansum(block, axis=1) / np.where(
        np.isnan(block).all(axis=1), np.nan, np.isfinite(block).sum(axis=1)
    )
    usual = means[found.is_control & np.isfinite(means)]
    share = len(at) / int(np.isfinite(found.t[row]).sum())
    compared = found.is_control | (np.arange(len(means)) == row)
    return Cluster(
        analysis=kind.analysis,
        contrast="individual",
        metric=metric,
        direction="higher" if t > 0 else "lower",
        hemisphere=bundle.hemisphere if bundle else hemisphere(points),
        label=str(bundle) if bundle else run.atlases.label(points, 0 if run.search else share),
        n_voxels=len(points),
        volume_mm3=round(len(points) * mask.grid.voxel_mm3, 3),
        peak_x=float(peak[0]),
        peak_y=float(peak[1]),
        peak_z=float(peak[2]),
        peak_stat=t,
        p_fwe=p,
        p=p,
        participant_id=participant.id,
        cog_x=float(centre[0]),
        cog_y=float(centre[1]),
        cog_z=float(centre[2]),
        n=int(np.isfinite(found.effect[found.is_control, at[0]]).sum()),
        effect=effect,
        ci_low=effect - half,
        ci_high=effect + half,
        peaks=(),
        groups=(
            GroupMean(
                str(run.study.reference), len(usual), float(usual.mean()), float(usual.std(ddof=1))
            ),
        ),
        regions=run.atlases.regions(points),
        locations=(),
        values={run.study.participants[n].id: known(means[n]) for n in np.flatnonzero(compared)},
    )
