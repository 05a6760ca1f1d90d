"""Whether a finished group run would now give something else."""

from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from bidsapp import messages
from bidsapp.inputs.files import sha256_by_path
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.provenance.records import Record


def why_outdated(root: Path, run: Record, participants: Iterable[Record]) -> str | None:
    """`run` is whole, and `participants` are each one's newest record.

    Only inputs that were written since it started are read. One outside the output folder that is
    not there may only be mounted elsewhere.
    """
    used = {
        root / row["path"]: row["sha256"]
        for row in run.tables.get("files", ())
        if row["role"] == "input"
    }
    since = datetime.fromisoformat(run.started).replace(tzinfo=UTC).timestamp()
    now = sha256_by_path([path for path in used if path.is_file() and path.stat().st_ctime > since])
    if changed := [path.name for path, own in now.items() if own != used[path]]:
        return f"{messages.listed(changed, 2)} changed"
    later = [head for head in participants if head.status == "done" and head.started > run.started]
    if gone := [path.name for path in used if path.is_relative_to(root) and not path.exists()]:
        return f"{messages.listed(gone, 2)} went"
    people = (str(head.participant_id) for head in later)
    new = [who for who in people if _newer(root, run, who, since) - used.keys()]
    return f"{messages.listed(sorted(new), 3)} finished since" if new else None


def _newer(root: Path, run: Record, who: str, since: float) -> set[Path]:
    """The QC rows of a participant's scans that have finished since, and that the run asks for."""
    label, settings = who.removeprefix("sub-"), run.settings
    chosen, sessions = settings.get("participant_label"), settings.get("session_label")
    if label in (settings.get("exclude") or ()) or (chosen and label not in chosen):
        return set()
    scans = ScanFiles.finished_in(root, label)
    asked = (scan.qc for scan in scans if not sessions or scan.id.session in sessions)
    return {path for path in asked if path.stat().st_mtime > since}
