"""The group level: a model, a common space, the analyses, and their report."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from bidsapp import messages
from bidsapp.inputs.bids.dataset import labels_in
from bidsapp.inputs.tables.participants import Table
from bidsapp.outputs.derivatives import group_folder
from bidsapp.outputs.derivatives.names import GroupFiles
from bidsapp.outputs.findings import Balance, Cluster, Findings
from bidsapp.outputs.reports import wording
from bidsapp.settings.levels import Settings
from bidsapp.version import __version__
from bidsapp.workflows.analyses import regions, tbss, vba
from bidsapp.workflows.analyses.asymmetry import compare_registrations, left_right
from bidsapp.workflows.analyses.bundles import means
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.analyses.individual import single_cases
from bidsapp.workflows.analyses.optic import pointwise
from bidsapp.workflows.analyses.optic.reference import require_segmented
from bidsapp.workflows.common import derivatives
from bidsapp.workflows.design.balance import balance_of
from bidsapp.workflows.design.cohort import Cohort, gather, read_table, warn_of_doubts
from bidsapp.workflows.design.confounders import coloured
from bidsapp.workflows.design.duplicates import warn_of_duplicates
from bidsapp.workflows.design.model import design_study
from bidsapp.workflows.design.model_spec import ModelSpec, read_model_spec
from bidsapp.workflows.design.study import Study
from bidsapp.workflows.design.treatments import warn_of_treatments
from bidsapp.workflows.engine.job import Job, Request, running
from bidsapp.workflows.participant import precomputed_maps
from bidsapp.workflows.results import cluster_checks, misregistration
from bidsapp.workflows.results.cluster_maps import write_cluster_maps
from bidsapp.workflows.results.group_report import GroupResults, write_report
from bidsapp.workflows.results.overlaps import compare_with_clusters
from bidsapp.workflows.spaces.atlas_labels import AtlasLabels
from bidsapp.workflows.spaces.default_atlas import uses_jhu
from bidsapp.workflows.spaces.skeleton_masks import check_files

# By the name of its step: the choice of --analyses that runs it, and its work.
ANALYSES: dict[str, tuple[str, Callable[[GroupRun], Findings]]] = {
    "vba": ("vba", vba.analyse),
    "tbss": ("tbss", tbss.analyse),
    "bundles": ("bundles", means.analyse),
    "regions": ("regions", regions.analyse),
    "optic": ("optic", partial(pointwise.analyse, dimensions=2)),
    "optic3d": ("optic", partial(pointwise.analyse, dimensions=3)),
    "asymmetry": ("asymmetry", left_right.analyse_voxels),
    "asymmetrytbss": ("asymmetry", left_right.analyse_skeleton),
    "individual": ("individual", single_cases.analyse),
    "registrations": ("compare_registrations", compare_registrations.analyse),
}


def run_group(request: Request) -> list[Path]:
    settings = request.settings
    table, spec = read_request(request)
    files = GroupFiles(request.root, settings.group.name or spec.name)
    with running(request, "group", name=files.name) as job:
        if table.columns:
            job.steps.sha256(table.path)
        cohort = gather(request, table, spec)
        study = study_of(cohort, spec, settings)
        job.resolve(
            name=files.name,
            model=study.formula or None,
            test=study.tested or None,
            reference=study.reference,
        )
        settings = precomputed_maps.settings_for(settings, study.scans)
        job.request = replace(job.request, settings=settings)
        warn_of_doubts(study.participants)
        warn_of_treatments(study, settings.scope.analyses)
        warn_of_duplicates(study.scans, job.steps, f"group/{files.name}")
        balance = balance_of(job.steps, f"group/{files.name}", study)
        study = coloured(study, balance)
        if settings.statistics.inference == "uncorrected":
            messages.warn(
                "uncorrected",
                f"p values are not corrected. With no effect, {settings.statistics.alpha:.2%} "
                "of the tested locations would be expected to pass.",
            )
        everyone = [scan for own in cohort.scans.values() for scan in own]
        places = AtlasLabels.of(settings.group.atlas, uses_jhu(request.root, keep=True))
        job.resolve(atlas=settings.group.atlas or tuple(a.title.lower() for a in places.chosen))
        check_files(settings)
        require_inputs(settings, study)
        group_folder.stage(files, job.steps.outputs_of(f"group/{files.name}"))
        run = GroupRun(job, files, study, everyone, places)
        _resolve_smoothing(job)
        chosen = [
            *settings.scope.analyses,
            settings.asymmetry.compare_registrations and "compare_registrations",
        ]
        wanted = [name for name, (choice, _) in ANALYSES.items() if choice in chosen]
        findings = misregistration.judged(request.root, [ANALYSES[name][1](run) for name in wanted])
        ranked = sorted((c for found in findings for c in found.clusters), key=lambda c: c.rank)
        clusters = [replace(cluster, cluster_id=number) for number, cluster in enumerate(ranked, 1)]
        write_cluster_maps(run, findings, clusters)
        for name in ANALYSES.keys() - wanted:  # their files would pass for ours
            job.steps.undo(name, f"group/{files.name}")
        _record(job, study, balance, findings, clusters)
        overlaps = compare_with_clusters(job.steps, files, findings, clusters)
        for overlap in overlaps:
            job.record.add("cluster_bundles", **overlap.row())
        checks = cluster_checks.check_clusters(run, findings, clusters, overlaps, balance)
        job.record.tables["cluster_checks"] = list(map(asdict, checks))
        methods = [
            f"Data were analysed with voxtract {__version__}. "
            + derivatives.methods_of(study.scans),
            *([run.space.methods] if run.has_space else []),
            *(found.methods for found in findings),
        ]
        write_report(run, GroupResults(balance, findings, clusters, overlaps, checks, methods))
        job.steps.require_unchanged(job.steps.files)
        outputs = [path for path, (role, _) in job.steps.files.items() if role == "output"]
        group_folder.publish(files, outputs)
    for sentence in wording.summary(findings):
        messages.inform("finding", sentence)
    return [files.report]


def read_request(request: Request) -> tuple[Table, ModelSpec]:
    """Asymmetry alone needs no model, and then no participants.tsv either."""
    settings, path = request.settings, request.dataset.root / "participants.tsv"
    if settings.model.is_given or set(settings.scope.analyses) != {"asymmetry"}:
        return (table := read_table(request)), read_model_spec(table, settings.model)
    labels = labels_in(request.dataset.root) + labels_in(request.root)
    return Table(path, (), {label: {} for label in labels}), ModelSpec(
        [()], (), {}, "session", settings.model
    )


def study_of(cohort: Cohort, spec: ModelSpec, settings: Settings) -> Study:
    return design_study(cohort, spec, set(settings.scope.analyses) == {"individual"})


def needs_template(settings: Settings) -> bool:
    return not {"vba", "tbss", "regions", "individual"}.isdisjoint(settings.scope.analyses)


def _resolve_smoothing(job: Job) -> None:
    settings = job.request.settings
    analyses = settings.scope.analyses
    alone = "asymmetry" in analyses and "vba" not in analyses
    fwhm_mm: object = settings.asymmetry_fwhm if alone else settings.vba_fwhm
    if {"vba", "asymmetry"} <= {*analyses} and settings.vba.fwhm is None:
        fwhm_mm = f"{settings.vba_fwhm:g} for vba, {settings.asymmetry_fwhm:g} for asymmetry"
    job.resolve(fwhm=fwhm_mm)


def require_inputs(settings: Settings, study: Study) -> None:
    """What the chosen analyses need of the participant level."""
    means.require_tracked(settings, study)
    require_segmented(settings, study)
    left_right.require_b0(settings, study)
    single_cases.require_controls(settings, study)


def _record(
    job: Job,
    study: Study,
    balance: list[Balance],
    findings: list[Findings],
    clusters: list[Cluster],
) -> None:
    add = job.record.add
    for participant in study.participants:
        for scan in participant.scans:
            ids = {"participant_id": participant.id, "session_id": scan.id.session_id}
            add("participants", **ids, analysed=True, level=participant.level)
    for trait in balance:
        add("balance", **trait.row())
    for who, why in study.left_out.items():
        add("participants", participant_id=who, analysed=False, reason=why)
    for found in findings:
        for test in found.tests:
            add("tests", **test.row())
        for measure in found.measures:
            add("scan_measures", **asdict(measure))
        for table, rows in found.tables().items():
            job.record.tables.setdefault(table, []).extend(rows)
    for cluster in clusters:
        add("clusters", **cluster.row())
        for who, value in cluster.values.items():
            add("cluster_values", cluster_id=cluster.cluster_id, participant_id=who, value=value)
        for kind in ("regions", "peaks", "groups"):
            for part in getattr(cluster, kind):
                add(f"cluster_{kind}", cluster_id=cluster.cluster_id, **asdict(part))
