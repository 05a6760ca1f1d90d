"""--dry-run: check the inputs and say what would be done, writing nothing."""

from bidsapp import messages
from bidsapp.errors import VoxtractError
from bidsapp.gradients import GradientTable
from bidsapp.inputs.dataset import Session, find_sessions
from bidsapp.inputs.gradient_files import read_gradients
from bidsapp.inputs.nifti import open_nifti
from bidsapp.inputs.references import scans_and_references
from bidsapp.inputs.scans import read_metadata, require_tensor_data
from bidsapp.messages import Message
from bidsapp.workflows.balance import check_balance
from bidsapp.workflows.bundles import require_tracked
from bidsapp.workflows.cohort import gather, read_table, warn_of_doubts
from bidsapp.workflows.job import Request
from bidsapp.workflows.model import design_study
from bidsapp.workflows.participant import summary_of, wanted_bundles
from bidsapp.workflows.places import Places
from bidsapp.workflows.question import read_question
from bidsapp.workflows.skeleton import check_files


def plan_participants(request: Request) -> None:
    found, failures = find_sessions(request.dataset, request.settings.selection), {}
    wanted_bundles(request, found)
    for label, sessions in found.items():
        for session in sessions:
            try:
                _plan_session(request, session)
            except VoxtractError as error:
                messages.send(Message("error", "failed", str(error), f"sub-{label}"))
                failures[f"sub-{label}"] = error
    if failures:
        raise summary_of(failures, len(found))
    messages.inform("plan", f"Participants to process into {request.root}: {len(found)}.")


def plan_group(request: Request) -> None:
    settings = request.settings
    table = read_table(request)
    question = read_question(table, settings.model)
    study = design_study(gather(request, table, question), question)
    warn_of_doubts(study.members)
    check_balance(study)
    Places.of(settings.group.atlas)
    check_files(settings)
    require_tracked(settings, study)
    sizes = f" ({study.group_sizes})" if study.group_sizes else ""
    messages.inform(
        "plan",
        f"{', '.join(settings.scope.analyses)} of {', '.join(settings.scope.metrics)} would test "
        f"{', '.join(contrast.name for contrast in study.design.contrasts)} in the model "
        f"{study.formula}, with {len(study.members)} participants{sizes}.",
    )


def _plan_session(request: Request, session: Session) -> None:
    settings, tables = request.settings.preprocessing, []
    runs, references = scans_and_references(session, "distortion" in settings.corrections)
    for run in references:
        read_metadata(run)
        count = open_nifti(run.image).volumes
        messages.inform(
            "plan", f"{run.image.name}: a reference for distortion at most (volumes: {count})"
        )
    for run in runs:
        file = open_nifti(run.image)
        tables.append(read_gradients(run.bval, run.bvec, file, settings.short_bvecs))
        read_metadata(run)
        size = " × ".join(f"{mm:.3g}" for mm in file.grid.voxel_mm)
        messages.inform("plan", f"{run.image.name}: {size} mm; {tables[-1].describe()}")
    joined = GradientTable.joined(tables)
    # A weighted volume with no direction may prove to be a b0 once the image is read.
    hopeful = GradientTable(joined.bvals * joined.bvecs.any(axis=1), joined.bvecs)
    require_tensor_data(hopeful, ", ".join(run.image.name for run in runs))
