"""Note which scans have left a study, so that their last results no longer count as the latest.

A run decides this, and not a reader: a folder of records alone must still give its results.
"""

from collections.abc import Callable, Set
from pathlib import Path

from bidsapp import messages
from bidsapp.outputs.provenance.records import Record, now
from bidsapp.outputs.provenance.store import Connection

Withdrawn = Callable[[Set[str]], Set[str]]  # of these participant IDs, those who have withdrawn


def record_removals(database: Connection, root: Path, withdrawn: Withdrawn) -> bool:
    """If they have changed, write a record of all that are gone, and say whether one was."""
    scans = "select participant_id, session_id, bool_or(is_latest) from qc group by all"
    counted = {(who, ses): latest for who, ses, latest in database.sql(scans).fetchall() if who}
    left = withdrawn({who for who, _ in counted})
    gone = {
        (who, session)
        for who, session in counted
        if who in left or not Path(root, who, session or "", "dwi").is_dir()
    }
    if gone == {scan for scan, latest in counted.items() if not latest}:
        return False

    record = Record("removal", None, None, "", finished=now(), status="done")
    staying = {who for who, _ in counted.keys() - gone}
    for who, session in sorted(gone, key=str):
        record.add("removals", participant_id=who, session_id=session, whole=who not in staying)
    record.save(root)
    if new := sorted("_".join(filter(None, scan)) for scan in gone if counted[scan]):
        messages.inform(
            "removed",
            f"No longer in the study, and so not is_latest: {messages.listed(new)}. The records "
            "still hold their results. To erase those, see the manual's page on the database.",
        )
    return True
