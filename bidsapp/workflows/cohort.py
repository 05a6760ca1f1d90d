"""Who takes part in a group run, and who is left out and why."""

from collections import defaultdict
from dataclasses import dataclass

from bidsapp import messages
from bidsapp.errors import MissingInputError, NothingMatchedError, UsageError
from bidsapp.inputs.dataset import labels_in, select_participants, session_selected
from bidsapp.inputs.participants import Table, read_participants
from bidsapp.outputs import qc
from bidsapp.outputs.names import ScanFiles
from bidsapp.workflows import derivatives
from bidsapp.workflows.job import Request


@dataclass(frozen=True)
class Cohort:
    """One processed scan for each selected participant, by label, whatever the model."""

    table: Table
    scans: dict[str, ScanFiles]
    left_out: dict[str, str]


def read_table(request: Request) -> Table:
    path = request.dataset.root / "participants.tsv"
    if not path.exists() and not path.is_symlink():
        raise MissingInputError(
            f"There is no {path}. The group level needs it, with a participant_id column and "
            "the columns of the model."
        )
    return read_participants(path, labels_in(request.dataset.root) + labels_in(request.root))


def gather(request: Request, table: Table) -> Cohort:
    selection, finished = request.settings.selection, ScanFiles.finished_in(request.root)
    if not finished:
        raise MissingInputError(
            f"{request.root} holds no processed participant. Run the participant level first, "
            "with the same output folder."
        )
    sessions = defaultdict(list)
    for files in finished:
        if session_selected(files.source.session, selection):
            sessions[files.source.participant].append(files)
    processed = {files.source.participant for files in finished}
    everyone = sorted({*labels_in(request.dataset.root), *table.rows, *processed})
    selected = select_participants(everyone, selection, request.dataset.root)

    scans, left_out = {}, {}
    for label in everyone:
        if label not in selected:
            left_out[f"sub-{label}"] = "Not selected, by --participant-label or --exclude."
        elif len(sessions[label]) > 1:
            names = ", ".join(str(files.source.session) for files in sessions[label])
            raise UsageError(
                f"sub-{label} has several sessions ({names}), and they must not count as several "
                "people. Choose one with --session-label."
            )
        elif label not in table.rows:
            leave_out(left_out, label, f"No row in {table.path.name}.")
        elif not sessions[label]:
            why = (
                "No processed scan in that session." if label in processed else "Not yet processed."
            )
            leave_out(left_out, label, why)
        else:
            scans[label] = sessions[label][0]
    if not scans:
        raise NothingMatchedError(
            f"No processed participant in {request.root} is both selected and listed in "
            f"{table.path}. Check the labels and the IDs."
        )
    return Cohort(table, scans, left_out)


def leave_out(left_out: dict[str, str], label: str, why: str) -> None:
    left_out[f"sub-{label}"] = why
    messages.warn("left-out", f"Left out: {why[0].lower()}{why[1:]}", f"sub-{label}")


def warn_of_doubts(scans: list[ScanFiles]) -> None:
    """Say before the statistics whose QC is flagged. Only the user leaves anyone out for it."""
    processed_with = defaultdict(list)
    for files in scans:
        label = files.source.participant
        processed_with[str(derivatives.settings_of(files))].append(f"sub-{label}")
        if flagged := qc.flagged(qc.read_row(files.qc)):
            messages.warn(
                "qc-flag",
                f"Analysed, but QC flags this scan: {'; '.join(flagged)}. Look at its report, "
                f"and give --exclude {label} if it failed.",
                f"sub-{label}",
            )
    if len(processed_with) > 1:
        ways = "; ".join(f"{', '.join(who[:5])}: {how}" for how, who in processed_with.items())
        messages.warn("mixed-settings", f"Participants were processed differently. {ways}.")
