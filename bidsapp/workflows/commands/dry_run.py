"""--dry-run: check the inputs and say what would be done, writing nothing."""

from bidsapp import messages
from bidsapp.errors import VoxtractError, explained
from bidsapp.messages import Message
from bidsapp.workflows.commands.group_level import read_request, require_inputs, study_of
from bidsapp.workflows.commands.participant_level import summary_of
from bidsapp.workflows.design.balance import check_balance
from bidsapp.workflows.design.cohort import gather, read_table, warn_of_doubts
from bidsapp.workflows.design.duplicates import warn_of_copies
from bidsapp.workflows.design.treatments import warn_of_treatments
from bidsapp.workflows.engine.job import Request
from bidsapp.workflows.participant import precomputed_maps, sessions
from bidsapp.workflows.participant.optional_steps import read_extras
from bidsapp.workflows.participant.preflight import check_session
from bidsapp.workflows.participant.protocols import compare_protocols
from bidsapp.workflows.spaces.atlas_labels import AtlasLabels
from bidsapp.workflows.spaces.default_atlas import uses_jhu
from bidsapp.workflows.spaces.skeleton_masks import check_files


def plan_participants(request: Request) -> None:
    found, protocols = sessions.find_sessions(request), {}
    failures: dict[str, VoxtractError] = {}
    for session in (session for own in found.values() for session in own):
        who, checked = session.id.participant_id, check_session(session, request.settings)
        for problem in checked.problems:
            messages.send(Message("error", "failed", str(problem), who))
            failures.setdefault(who, problem)
        if checked.facts:
            protocols[session.id] = checked.facts
    compare_protocols(protocols)
    _check_table(request, list(found))
    read_extras(request, found)
    if failures:
        raise summary_of(failures, len(found))
    messages.inform("plan", f"Participants to process into {request.root}: {len(found)}.")


def plan_group(request: Request) -> None:
    settings = request.settings
    table, spec = read_request(request)
    study = study_of(gather(request, table, spec), spec, settings)
    warn_of_doubts(study.participants)
    settings = precomputed_maps.settings_for(settings, study.scans)
    warn_of_treatments(study, settings.scope.analyses)
    warn_of_copies(study.scans)
    check_balance(study)
    AtlasLabels.of(settings.group.atlas, uses_jhu(request.root, keep=False))
    check_files(settings)
    require_inputs(settings, study)
    sizes = f" ({study.group_sizes})" if study.group_sizes else ""
    model = f" in the model {study.formula}" if study.formula else ""
    messages.inform(
        "plan",
        f"{', '.join(settings.scope.analyses)} of {', '.join(settings.scope.metrics)} would test "
        f"{', '.join(contrast.name for contrast in study.design.contrasts)}"
        f"{model}, with {len(study.participants)} participants{sizes}.",
    )


def _check_table(request: Request, labels: list[str]) -> None:
    """Only the group level needs it, so a fault in it stops nothing yet."""
    try:
        table = read_table(request)
    except (VoxtractError, OSError) as error:
        messages.warn("table", f"For the group level: {explained(error)}")
        return
    if absent := [f"sub-{label}" for label in labels if label not in table.rows]:
        messages.warn(
            "table",
            f"The group level will leave out {messages.listed(absent)}: no row in {table.path}.",
        )
