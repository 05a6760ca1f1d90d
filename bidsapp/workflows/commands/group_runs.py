"""What every group run does at its start and at its end, be it of images or of a table."""

from collections.abc import Sequence

from bidsapp import messages
from bidsapp.outputs.derivatives import group_folder
from bidsapp.outputs.derivatives.names import GroupFiles
from bidsapp.outputs.findings import Balance
from bidsapp.outputs.provenance import attachments
from bidsapp.outputs.reports import wording
from bidsapp.workflows.analyses.analysis import AnalysisOutline, declared
from bidsapp.workflows.design.balance import balance_of
from bidsapp.workflows.design.confounders import coloured
from bidsapp.workflows.design.study import Study
from bidsapp.workflows.engine.job import Job
from bidsapp.workflows.engine.stamps import stamps_of
from bidsapp.workflows.inference.methods_text import with_model_once
from bidsapp.workflows.results.group_report import write_report
from bidsapp.workflows.results.group_results import GroupResults
from bidsapp.workflows.results.study_text import participants_of


def begin(
    job: Job, files: GroupFiles, study: Study, analyses: Sequence[AnalysisOutline]
) -> tuple[Study, list[Balance]]:
    """Compare the groups' traits, and take over what the last run of this name left."""
    balance, statistics = balance_of(job.steps, files.owner, study), job.request.settings.statistics
    if statistics.inference == "uncorrected":
        messages.warn(
            "uncorrected",
            f"p values are not corrected. With no effect, {statistics.alpha:.2%} "
            "of the tested locations would be expected to pass.",
        )
    job.resolve(
        name=files.name,
        model=study.formula or None,
        test=study.tested or None,
        reference=study.reference,
    )
    stamps = stamps_of(files.root, files.owner)
    group_folder.stage(files, (name for stamp in stamps.values() for name in stamp.outputs))
    for name in {one.name for one in declared()} - {one.name for one in analyses}:
        job.steps.undo(name, files.owner)  # its files would pass for ours
    return coloured(study, balance), balance


def finish(job: Job, files: GroupFiles, results: GroupResults, methods: Sequence[str]) -> None:
    """`methods` are the paragraphs that come before those of the analyses."""
    results.add_to(job.record)
    methods = [participants_of(results), *methods]
    own = (found.methods for found in results.findings)
    methods += with_model_once(own, results.study, job.request.settings.statistics)
    methods.append(results.correction.methods)
    write_report(job, files, results, list(filter(None, methods)))
    job.steps.require_unchanged(job.steps.files)
    outputs = [path for path, (role, _) in job.steps.files.items() if role == "output"]
    rows = (path for path in outputs if path.parent == files.rows("", "").parent)
    job.record.attachments = attachments.attach(files.root, job.record.run_id, rows)
    group_folder.publish(files, outputs)


def announce(results: GroupResults) -> None:
    for line in wording.in_lines(wording.summary(results.findings), bool(results.study.mirroring)):
        messages.inform("finding", line)
