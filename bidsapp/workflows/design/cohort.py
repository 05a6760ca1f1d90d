"""Who takes part in a group run, and who is left out and why."""

from collections import defaultdict
from dataclasses import dataclass

from bidsapp import messages
from bidsapp.errors import MissingInputError, NothingMatchedError, UsageError
from bidsapp.inputs.bids.dataset import labels_in, select_participants, session_selected
from bidsapp.inputs.tables.participants import Table, read_participants
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.workflows.common import derivatives
from bidsapp.workflows.design import covariates
from bidsapp.workflows.design.consistency import (
    require_same_settings,
    warn_of_earlier_methods,
    who_has,
)
from bidsapp.workflows.design.freshness import require_fresh
from bidsapp.workflows.design.model_spec import ModelSpec
from bidsapp.workflows.design.paired_sessions import order_pair
from bidsapp.workflows.design.study import Participant
from bidsapp.workflows.engine.job import Request


@dataclass(frozen=True)
class Cohort:
    """Each selected participant's processed scan, or their scans in two `sessions`, by label."""

    table: Table
    scans: dict[str, tuple[ScanFiles, ...]]
    left_out: dict[str, str]
    sessions: tuple[str, ...]


def read_table(request: Request) -> Table:
    path = request.dataset.root / "participants.tsv"
    if not path.exists() and not path.is_symlink():
        raise MissingInputError(
            f"There is no {path}. The group level needs it, with a participant_id column and "
            "the columns of the model."
        )
    return read_participants(path, labels_in(request.dataset.root) + labels_in(request.root))


def gather(request: Request, table: Table, spec: ModelSpec, read_raw: bool = True) -> Cohort:
    """Without `read_raw`, the results are not checked against their stamps and the raw files."""
    selection, finished = request.settings.selection, ScanFiles.finished_in(request.root)
    if not finished:
        raise MissingInputError(
            f"{request.root} holds no processed participant. Run the participant level first, "
            "with the same output folder."
        )
    sessions = defaultdict(list)
    for files in finished:
        if session_selected(files.id.session, selection):
            sessions[files.id.participant].append(files)
    processed = {files.id.participant for files in finished}
    everyone = sorted({*labels_in(request.dataset.root), *table.rows, *processed})
    selected = set(select_participants(everyone, selection, request.dataset.root))

    pair: tuple[str, ...] = ()
    if spec.is_repeated:
        found = {files.id.session for label in selected for files in sessions[label]}
        baseline = spec.settings.reference if spec.tested == (spec.session,) else None
        pair = order_pair(set(filter(None, found)), selection.session_label, baseline)

    scans, left_out = {}, {}
    for label in everyone:
        own = {files.id.session: files for files in sessions[label]}
        if label not in selected:
            left_out[f"sub-{label}"] = "Not selected, by --participant-label or --exclude."
        elif len(own) > 1 and not pair:
            names = ", ".join(str(files.id.session) for files in sessions[label])
            raise UsageError(
                f"sub-{label} has several sessions ({names}), and they must not count as several "
                f"people. Choose one with --session-label, or add {spec.session} to --model."
            )
        elif label not in table.rows:
            leave_out(left_out, label, f"No row in {table.path.name}.")
        elif not sessions[label]:
            why = (
                "No processed scan in that session." if label in processed else "Not yet processed."
            )
            leave_out(left_out, label, why)
        elif lacking := [name for name in pair if name not in own]:
            leave_out(left_out, label, f"No processed scan in ses-{lacking[0]}.")
        else:
            scans[label] = tuple(own[name] for name in pair or own)
    if not scans:
        raise NothingMatchedError(
            f"No processed participant in {request.root} is both selected and listed in "
            f"{table.path}. Check the labels, and that the participant level has run for them."
        )
    every_scan = [files for own in scans.values() for files in own]
    if read_raw:
        require_fresh(request, every_scan)
    require_same_settings(request, every_scan)
    warn_of_earlier_methods(every_scan)
    for both in scans.values() if pair else ():
        _warn_of_changes(*both)
    return Cohort(covariates.with_facts(table, scans), scans, left_out, pair)


def _warn_of_changes(first: ScanFiles, second: ScanFiles) -> None:
    before, after = covariates.texts_of(first), covariates.texts_of(second)
    if changed := [name for name in before if before[name] != after[name]]:
        messages.warn(
            "session-change",
            f"The sessions differ in {' and '.join(changed)}, which can pass for a true change.",
            first.id.participant_id,
        )


def leave_out(left_out: dict[str, str], label: str, why: str) -> None:
    left_out[f"sub-{label}"] = why
    messages.warn("left-out", f"Left out: {why[0].lower()}{why[1:]}", f"sub-{label}")


def qc_outliers(participants: list[Participant]) -> dict[str, dict[str, float]]:
    pairs = (
        pair
        for participant in participants
        for pair in zip(participant.scans, participant.qc, strict=True)
    )
    return qc.outliers({str(files.id): values for files, values in pairs})


def warn_of_doubts(participants: list[Participant]) -> None:
    """Say before the statistics whose QC is flagged. Only the user leaves anyone out for it."""
    by_settings, by_shell, by_corrections = defaultdict(list), defaultdict(list), defaultdict(list)
    outlying = qc_outliers(participants)
    for files, values in (pair for m in participants for pair in zip(m.scans, m.qc, strict=True)):
        who = files.id.participant_id
        by_corrections[derivatives.corrections_of(files)].append(str(files.id))
        by_settings[derivatives.settings_of(files)].append(str(files.id))
        by_shell[f"b {round(values.get('max_b', 0), -2):g}"].append(str(files.id))
        if flagged := qc.flagged(values):
            messages.warn(
                "qc-flag",
                f"Analysed, but QC flags {files.id.session_id or 'this scan'}: "
                f"{'; '.join(flagged)}. Look at its report, "
                f"and give --exclude {files.id.participant} if it failed.",
                who,
            )
        if unusual := outlying[str(files.id)]:
            told = (
                f"{qc.MEASURES[name].label} is {values[name]:.3g} (median {middle:.3g})"
                for name, middle in unusual.items()
            )
            messages.warn(
                "qc-outlier",
                f"Analysed, but {files.id.session_id or 'this scan'} stands out from the "
                f"others: {'; '.join(told)}.",
                who,
            )
    if len(by_settings) == 1 and len(by_corrections) > 1:
        messages.warn(
            "mixed-corrections",
            f"Not every scan supports the same corrections: {who_has(by_corrections)}. Make sure "
            "that the groups are alike in this, or give --corrections that all support.",
        )
    if len(by_shell) > 1:
        messages.warn(
            "mixed-shells",
            f"The tensors were fitted at different b-values, which changes every metric: "
            f"{who_has(by_shell)}. Make sure that the groups are alike in this, or model it.",
        )
