"""The participant level: every session through its steps, then the participant's report."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bidsapp import messages, progress
from bidsapp.errors import VoxtractError
from bidsapp.inputs.bids.dataset import Session, read_filter
from bidsapp.inputs.files import read_json
from bidsapp.messages import Message
from bidsapp.outputs.derivatives import bundle_tables, names, qc
from bidsapp.outputs.derivatives.bundle_tables import BundleRow
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.reports import html
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.design.duplicates import warn_of_copies
from bidsapp.workflows.engine import costs, workers
from bidsapp.workflows.engine.job import Job, Request, running
from bidsapp.workflows.engine.steps import Step, digest, lasting
from bidsapp.workflows.participant import (
    normalisation,
    optic_segmentation,
    precomputed_maps,
    sessions,
    tractography,
)
from bidsapp.workflows.participant.models.tensor.fitting import fit_tensor
from bidsapp.workflows.participant.optional_steps import Extras, read_extras
from bidsapp.workflows.participant.preflight import preflight
from bidsapp.workflows.participant.preprocessing import preprocess
from bidsapp.workflows.participant.qsiprep import adopt

QC_ROW = Step("qc", 1, type(None))
REPORT = Step("report", 1, type(None))


@dataclass(frozen=True)
class Processed:
    files: ScanFiles
    shells: str | None  # None for precomputed maps
    corrections: str
    qc: qc.Values
    bundles: list[BundleRow]
    optic: dict[str, Any] | None

    @classmethod
    def read(cls, files: ScanFiles) -> "Processed":
        shells = read_json(names.sidecar_of(files.native("fa"))).get("Volumes")
        corrections, bundles = derivatives.corrections_of(files), bundle_tables.rows_if_any(files)
        optic = names.sidecar_of(files.optic_mask())
        about = read_json(optic) if optic.is_file() else None
        return cls(files, shells, corrections, qc.read_row(files.qc), bundles, about)

    @property
    def flagged(self) -> list[str]:
        return qc.flagged(self.qc)


def run_participants(request: Request) -> list[Path]:
    """The reports' paths. If some participants fail, the others finish before that is raised."""
    found = sessions.valid_sessions(request)
    preflight(found, request.settings)
    items = [(f"sub-{label}", sessions) for label, sessions in found.items()]
    standard_space.registration_target()  # cached once here, and not by every worker
    wanted = read_extras(request, found)
    mb_each = max(costs.of_participant(sessions).mb for sessions in found.values())
    reports, failures = [], {}
    with progress.task("Participants", len(items)) as advance:
        work = partial(_run_participant, request, wanted)
        for who, outcome in workers.side_by_side(
            work, items, mb_each, request.settings.resources.mem_mb
        ):
            if isinstance(outcome, VoxtractError):
                messages.send(Message("error", "failed", str(outcome), who))
                failures[who] = outcome
            else:
                reports.append(outcome)
            advance(1)
    warn_of_copies(ScanFiles.finished_in(request.root), {who for who, _ in items})
    if failures:
        raise summary_of(failures, len(items))
    return sorted(reports)


def summary_of(failures: dict[str, VoxtractError], total: int) -> VoxtractError:
    """One error for many, with the exit code of the first."""
    failed = sorted(failures)
    labels = " ".join(who.removeprefix("sub-") for who in failed)
    return type(failures[failed[0]])(
        f"{len(failed)} of {total} participants failed: {', '.join(failed)}. "
        f"Fix the cause and run again, or leave them out with --exclude {labels}."
    )


def _run_participant(request: Request, wanted: Extras, sessions: Sequence[Session]) -> Path:
    source = sessions[0].id
    with running(request, "participant", participant_id=source.participant_id) as job:
        job.chosen_runs = read_filter(request.settings.selection)
        failures = []
        for session in sessions:
            try:
                _process(job, session, wanted)
            except VoxtractError as error:
                failures.append(error)
        if failures:
            raise type(failures[0])(" ".join(map(str, failures)))
        path = names.participant_report(request.root, source.participant)
        _report(job, path, ScanFiles.finished_in(request.root, source.participant))
    return path


def _process(job: Job, session: Session, wanted: Extras) -> None:
    files, steps = ScanFiles(job.request.root, session.id), job.steps
    for doubt in session.doubts:
        messages.send(doubt)
    steps.before_change = partial(steps.undo, QC_ROW.name, str(files.id))
    values = (
        _from_maps(job, files, session)
        if session.maps
        else _from_scans(job, files, session, wanted)
    )
    values = {name: float(values[name]) for name in qc.MEASURES if name in values}
    steps.run(QC_ROW, str(files.id), values, [], lambda out: qc.write_row(out, files, values))
    steps.before_change = lambda: None

    ids = {"participant_id": files.id.participant_id, "session_id": files.id.session_id}
    for name, value in values.items():
        job.record.add("qc", **ids, name=name, value=value, flagged=qc.MEASURES[name].flags(value))
    for row in bundle_tables.rows_if_any(files):
        for metric, mean in row.values.items():
            job.record.add("bundle_values", **ids, **row.labels(), metric=metric, value=mean)
    if flagged := qc.flagged(values):
        messages.warn(
            "qc-flag", f"QC flags {files.id.session_id or 'the scan'}: {'; '.join(flagged)}."
        )


def _from_scans(job: Job, files: ScanFiles, session: Session, wanted: Extras) -> qc.Values:
    settings, steps = job.request.settings, job.steps
    prepare = adopt if session.is_preprocessed else preprocess
    values = prepare(steps, files, session, settings.preprocessing)
    values |= fit_tensor(steps, files, settings.tensor)
    values |= normalisation.register(steps, files)
    normalisation.warp_maps(steps, files, settings.scope.metrics)
    wanted.run(steps, files, settings)
    return values | {"volumes_dropped": values["volumes_in"] - values["volumes_used"]}


def _from_maps(job: Job, files: ScanFiles, session: Session) -> qc.Values:
    metrics = list(precomputed_maps.paths_of(session))
    scope = precomputed_maps.scope_for(job.request.settings.scope, metrics, str(session.id))
    values = precomputed_maps.take_maps(job.steps, files, session)
    for step in (
        tractography.STEP,
        optic_segmentation.STEP,
    ):  # of a scan that the maps have replaced
        job.steps.undo(step.name, str(files.id))
    values |= normalisation.register(job.steps, files)
    normalisation.warp_maps(job.steps, files, scope.metrics)
    return values


def _report(job: Job, path: Path, finished: list[ScanFiles]) -> None:
    """It shows every finished session, those of earlier runs too."""
    scans = [Processed.read(files) for files in finished]
    stored = [message for files in finished for message in job.steps.messages_of(str(files.id))]
    collected = lasting([*stored, *job.messages])
    parameters, dataset = job.parameters(of_methods=True), job.request.dataset

    def write(out: Writer) -> None:
        page = html.render(
            "participant.html",
            dataset=dataset,
            run_id=job.record.run_id,
            participant_id=job.record.participant_id,
            scans=scans,
            messages=collected,
            methods=derivatives.methods_of(finished),
            tracking=derivatives.tracking_of(scan.files for scan in scans if scan.bundles),
            parameters=parameters,
        )
        out.file(path, page)

    content = [
        dataset.name,
        dataset.simulated,
        parameters,
        [asdict(message) for message in collected],
    ]
    inputs = html.template_files()
    for files in finished:
        inputs += [files.qc, *derivatives.sidecars(files), *files.figures()]
        inputs += filter(
            Path.is_file,
            [files.bundle_stats, *map(names.sidecar_of, (files.bundle_stats, files.optic_mask()))],
        )
    job.steps.run(REPORT, path.name, {"its content": digest(content)}, inputs, write)
