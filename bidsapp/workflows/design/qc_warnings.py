"""Say before the statistics which scans are in doubt. Only the user leaves anyone out for it."""

from collections import defaultdict
from collections.abc import Sequence

from bidsapp import messages
from bidsapp.outputs.derivatives import qc
from bidsapp.workflows.common.processed import ProcessedScan
from bidsapp.workflows.design import covariates
from bidsapp.workflows.design.consistency import flags_of, who_has
from bidsapp.workflows.design.processing_balance import highest_b
from bidsapp.workflows.design.study import Study


def qc_outliers(scans: Sequence[ProcessedScan]) -> dict[str, dict[str, float]]:
    return qc.outliers({str(scan.id): scan.quality for scan in scans})


def warn_of_doubts(study: Study) -> None:
    for participant in study.participants if study.sessions else ():
        _warn_of_changes(*participant.scans)
    outlying = qc_outliers(study.scans)
    for scan in study.scans:
        _warn_of_quality(scan, outlying[str(scan.id)])
    _warn_of_mixed_data(study.scans)


def _warn_of_quality(scan: ProcessedScan, unusual: dict[str, float]) -> None:
    who, which = scan.id.participant_id, scan.id.session_id or "this scan"
    if flagged := qc.flagged(scan.quality):
        messages.warn(
            "qc-flag",
            f"Analysed, but QC flags {which}: {'; '.join(flagged)}. Look at its report, "
            f"and give --exclude {scan.id.participant} if it failed.",
            who,
        )
    if unusual:
        told = (
            f"{qc.MEASURES[name].label} is {scan.quality[name]:.3g} (median {middle:.3g})"
            for name, middle in unusual.items()
        )
        text = f"Analysed, but {which} stands out from the others: {'; '.join(told)}."
        messages.warn("qc-outlier", text, who)


def _warn_of_mixed_data(scans: Sequence[ProcessedScan]) -> None:
    by_shell, by_corrections = defaultdict(list), defaultdict(list)
    for scan in scans:
        by_corrections[" ".join(scan.corrections) or "none"].append(str(scan.id))
        by_shell[highest_b(scan)].append(str(scan.id))
    same_settings = len({str(flags_of(scan, scan.stages([]))) for scan in scans}) == 1
    if same_settings and len(by_corrections) > 1:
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


def _warn_of_changes(first: ProcessedScan, second: ProcessedScan) -> None:
    before, after = covariates.texts_of(first), covariates.texts_of(second)
    if changed := [name for name in before if before[name] != after[name]]:
        messages.warn(
            "session-change",
            f"The sessions differ in {' and '.join(changed)}, which can pass for a true change.",
            first.id.participant_id,
        )
