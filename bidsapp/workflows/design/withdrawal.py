"""Who has withdrawn from a study."""

from collections.abc import Set
from pathlib import Path

from bidsapp import messages
from bidsapp.errors import VoxtractError
from bidsapp.inputs.bids.dataset import labels_in
from bidsapp.workflows.design.cohort import read_table


def withdrawn(bids_dir: Path, root: Path, processed: Set[str]) -> set[str]:
    """Those with neither a folder in the dataset nor a row in its participants.tsv.

    Raw files alone are often removed to save space, and the group level still takes such a person.
    """
    absent = {*processed} - {f"sub-{label}" for label in labels_in(bids_dir)}
    if not absent:
        return absent
    try:
        with messages.muted():  # the table's faults are the group level's to report
            return absent - {f"sub-{label}" for label in read_table(bids_dir, root).rows}
    except VoxtractError:
        return set()
