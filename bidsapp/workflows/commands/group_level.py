"""The group level: a design, its spaces, the analyses, and their results."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

from bidsapp.outputs.derivatives.names import GroupFiles
from bidsapp.settings.levels import Settings
from bidsapp.settings.options import as_text
from bidsapp.workflows.analyses.analysis import Analysis, analyse
from bidsapp.workflows.analyses.group_run import GroupRun
from bidsapp.workflows.commands import group_runs
from bidsapp.workflows.commands.group_plan import GroupPlan, plan_group, read_model
from bidsapp.workflows.common.processing_text import processing_of
from bidsapp.workflows.design.repeated_heads import warn_of_duplicates
from bidsapp.workflows.engine.job import Job, Request, running
from bidsapp.workflows.engine.side_drawing import SideDrawing
from bidsapp.workflows.inference.methods_text import describe_hypotheses
from bidsapp.workflows.results.analysis_results import Analysed
from bidsapp.workflows.results.group_results import corrected_over_run, with_clusters
from bidsapp.workflows.results.lesion_overlap import map_lesions
from bidsapp.workflows.results.study_text import acquisition_of, software_used
from bidsapp.workflows.spaces import visit_template
from bidsapp.workflows.spaces.atlas_labels import AtlasLabels
from bidsapp.workflows.spaces.default_atlas import uses_jhu
from bidsapp.workflows.spaces.group_spaces import Space, Spaces, SpaceSettings
from bidsapp.workflows.spaces.search_mask import LEAST_INSIDE, read_search_mask


def run_group(request: Request) -> list[Path]:
    settings, model = request.settings, read_model(request)
    files = GroupFiles(request.root, model.name)
    with running(request, "group", name=files.name) as job:
        job.steps.hashes(model.table.files)
        plan = plan_group(request, model)
        job.steps.hashes([own.path for own in plan.decisions.values()])
        warn_of_duplicates(plan.study.scans, job.steps, files.owner)
        atlases = AtlasLabels.of(settings.group.atlas, uses_jhu(request.root, keep=True))
        search = read_search_mask(settings.hypotheses.mask, atlases, plan.study)
        study, balance = group_runs.begin(job, files, plan.study, plan.analyses)
        plan = replace(plan, study=study)
        job.resolve(**_resolved(plan, settings))
        job.resolve(atlas=settings.group.atlas or tuple(a.title.lower() for a in atlases.chosen))

        asked, has_visits = settings.pick(SpaceSettings), bool(study.visits)
        spaces = Spaces(job.steps, plan.scans, asked, study.mirrored, follows_visits=has_visits)
        if has_visits:
            job.resolve(later_visits=spaces.basis.later or (visit_template.NONE,))
        shared = {"files": files, "spaces": spaces, "atlases": atlases, "search": search}
        with SideDrawing.opened() as side:
            done = [_analyse(job, one, plan, side, **shared) for one in plan.analyses]
        parts = list(filter(None, done))
        results = corrected_over_run(
            job.steps, parts, study, balance, plan.primary, list(search.parts)
        )
        results = replace(with_clusters(results, spaces, search), decisions=plan.decisions)
        map_lesions(job.steps, files, study)
        processing = processing_of(study.scans, plan.requirements.needs.maps)
        methods = [acquisition_of(study.scans), f"{software_used()} {processing}", *spaces.methods]
        group_runs.finish(
            job,
            files,
            results,
            [*methods, describe_hypotheses(study, [*search.parts], LEAST_INSIDE)],
        )
    group_runs.announce(results)
    return [files.report]


def _analyse(
    job: Job, analysis: Analysis[Any], plan: GroupPlan, side: SideDrawing, **shared: Any
) -> Analysed | None:
    """`shared` are those fields of a `GroupRun` that all analyses have alike."""
    settings = job.request.settings
    run = GroupRun(
        analysis=analysis.name,
        locations=analysis.locations,
        study=analysis.model(plan.study),
        statistics=settings.statistics,
        is_sided=analysis.space is Space.SYMMETRIC,
        work_dir=settings.resources.work_dir,
        metrics=plan.requirements.metrics,
        origin=job.origin,
        **shared,
    )
    findings = analyse(analysis, run, settings.pick(analysis.settings), side)
    return Analysed(analysis, run.study, findings, run.files) if findings else None


def _resolved(plan: GroupPlan, settings: Settings) -> dict[str, Any]:
    """What the settings came to, where that depends on the scans or on the analysis."""
    possible, given = plan.requirements, settings.values()
    defaults: dict[str, dict[str | None, str]] = defaultdict(dict)
    for analysis in plan.analyses:
        for name, value in vars(settings.pick(analysis.settings)).items():
            if given[name] is None and value is not None:
                defaults[name].setdefault(as_text(value), analysis.choice)
    return {
        name: ", ".join(f"{text} for {who}" for text, who in own.items())
        if len(own) > 1
        else next(iter(own))
        for name, own in defaults.items()
    } | {
        "analyses": [name for name in settings.scope.analyses if name in possible.analyses],
        "metrics": possible.metrics,
    }
