"""Columns that a model can use besides those of participants.tsv: facts about the scans."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean

from bidsapp.inputs.tables.participants import Table
from bidsapp.workflows.common.processed import ProcessedScan

_TEXTS = {"scanner": "Scanner", "protocol": "Protocol"}  # and their keys in the scan's sidecar
MOTION = "mean_fd"


def offered(table: Table) -> tuple[str, ...]:
    """A column of the user's keeps its name."""
    taken = {name.lower() for name in table.columns}
    return tuple(name for name in (*_TEXTS, MOTION) if name not in taken)


def with_facts(table: Table, scans: Mapping[str, Sequence[ProcessedScan]]) -> Table:
    """The rows of these participants, with the offered columns filled in."""
    names, rows = offered(table), {}
    for label, own in scans.items():
        facts = _facts(own)
        rows[label] = table.rows[label] | {name: facts[name] for name in names}
    return replace(table, columns=table.columns + names, rows=rows)


def texts_of(scan: ProcessedScan) -> dict[str, str | None]:
    return {name: scan.origin.get(key) for name, key in _TEXTS.items()}


def _facts(scans: Sequence[ProcessedScan]) -> dict[str, str | None]:
    texts = list(map(texts_of, scans))
    facts = {
        name: " / ".join(dict.fromkeys(filter(None, (own[name] for own in texts)))) or None
        for name in _TEXTS
    }
    moves = [scan.quality[MOTION] for scan in scans if MOTION in scan.quality]
    return facts | {MOTION: f"{fmean(moves):.6g}" if len(moves) == len(scans) else None}
