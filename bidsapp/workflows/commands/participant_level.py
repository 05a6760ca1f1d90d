"""The participant level: every session through its steps, then the participant's report."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from bidsapp import messages, progress
from bidsapp.errors import VoxtractError
from bidsapp.inputs.bids.dataset import Session, read_filter
from bidsapp.messages import Message
from bidsapp.workflows.analyses.analysis import requirements_of
from bidsapp.workflows.common import standard_space
from bidsapp.workflows.common.processed import ProcessedScan
from bidsapp.workflows.engine import costs, workers
from bidsapp.workflows.engine.costs import Cost
from bidsapp.workflows.engine.job import Request, jobs_running, running
from bidsapp.workflows.participant import (
    sessions,
)
from bidsapp.workflows.participant.models.source import sources_of
from bidsapp.workflows.participant.needs import Requirements
from bidsapp.workflows.participant.optional_steps import OptionalSteps, read_optional_steps
from bidsapp.workflows.participant.participant_report import write_participant_report
from bidsapp.workflows.participant.pipeline import process
from bidsapp.workflows.participant.preflight import preflight
from bidsapp.workflows.participant.repeated_scans import warn_of_copies


def run_participants(request: Request) -> list[Path]:
    """The reports' paths. If some participants fail, the others finish before that is raised."""
    found, asked = sessions.valid_sessions(request), requirements_of(request.settings)
    preflight(found, asked, request.settings)
    items = [(f"sub-{label}", sessions) for label, sessions in found.items()]
    optional = read_optional_steps(request, found, asked.needs)
    mb_each = max(cost_of(own, asked).mb for own in found.values())
    reports, failures = [], {}
    with progress.task("Participants", len(items)) as advance:
        work = partial(_run_participant, request, asked, optional)
        for who, outcome in workers.side_by_side(
            work, items, mb_each, request.settings.resources.mem_mb
        ):
            if isinstance(outcome, VoxtractError):
                messages.send(Message("error", "failed", str(outcome), who))
                failures[who] = outcome
            else:
                reports.append(outcome)
            advance(1)
    if not jobs_running(request.root):  # else each task of an array would read every scan's sidecar
        warn_of_copies(ProcessedScan.finished_in(request.root), {who for who, _ in items})
    if failures:
        raise summary_of(failures, len(items))
    return sorted(reports)


def cost_of(own: Sequence[Session], asked: Requirements) -> Cost:
    """Of one participant's sessions."""
    return costs.of_participant(own, sum(s.seconds for s in sources_of(asked.needs.maps)))


def summary_of(failures: dict[str, VoxtractError], total: int) -> VoxtractError:
    """One error for many, with the exit code of the first."""
    failed = sorted(failures)
    labels = " ".join(who.removeprefix("sub-") for who in failed)
    return type(failures[failed[0]])(
        f"{len(failed)} of {total} participants failed: {', '.join(failed)}. "
        f"Fix the cause and run again, or leave them out with --exclude {labels}."
    )


def _run_participant(
    request: Request, asked: Requirements, optional: OptionalSteps, own: Sequence[Session]
) -> Path:
    first = own[0].id
    standard_space.draw_ahead()
    with running(request, "participant", participant_id=first.participant_id) as job:
        job.chosen_runs = read_filter(request.settings.selection)
        failures = []
        for session in own:
            try:
                name = session.id.session_id
                with messages.naming(name) if name and len(own) > 1 else nullcontext():
                    process(job, session, asked, optional)
            except VoxtractError as error:
                failures.append(error)
        if failures:
            raise type(failures[0])(" ".join(map(str, failures)))
        return write_participant_report(job, first.participant)
