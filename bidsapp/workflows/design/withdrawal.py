"""Who has withdrawn from a study."""

from collections.abc import Set

from bidsapp import messages
from bidsapp.errors import VoxtractError
from bidsapp.inputs.bids.dataset import labels_in
from bidsapp.workflows.design.cohort import read_table
from bidsapp.workflows.engine.job import Request


def withdrawn(request: Request, processed: Set[str]) -> set[str]:
    """Those with neither a folder in the dataset nor a row in its participants.tsv.

    Raw files alone are often removed to save space, and the group level still takes such a person.
    """
    absent = {*processed} - {f"sub-{label}" for label in labels_in(request.dataset.root)}
    if not absent:
        return absent
    try:
        with messages.muted():  # the table's faults are the group level's to report
            return absent - {f"sub-{label}" for label in read_table(request).rows}
    except VoxtractError:
        return set()
