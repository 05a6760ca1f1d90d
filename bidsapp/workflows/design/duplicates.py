"""One scan under two names, or one head under two IDs. A test would count it twice."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.errors import VoxtractError
from bidsapp.inputs.files import read_json
from bidsapp.inputs.images.nifti import read_image
from bidsapp.methods.dwi import identity
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.system import threads
from bidsapp.workflows.common import derivatives, standard_space
from bidsapp.workflows.engine.steps import Step, Steps

STEP = Step("duplicates", 1, type(None))
_WHITE_FA, _EVERY = 0.2, 16  # the maps are compared in every so many voxels of white matter

Pair = frozenset[str]


def warn_of_copies(scans: Sequence[ScanFiles], among: Collection[str] = ()) -> set[Pair]:
    """By the fingerprints of the raw runs. With `among`, only the pairs with one of those IDs."""
    owners, prints = [], []
    for files in scans:
        with suppress(VoxtractError):  # another job may be at work on it
            for own in read_json(derivatives.origin_of(files)).get("Fingerprints", ()):
                owners.append(files.id)
                prints.append(own)
    if not prints:
        return set()
    same = np.triu(identity.correlations(np.array(prints, float)) > identity.SAME_SCAN_R)
    pairs = dict.fromkeys((owners[first], owners[second]) for first, second in np.argwhere(same))
    for first, second in pairs:
        if first != second and (
            not among or {first.participant_id, second.participant_id} & {*among}
        ):
            messages.warn(
                "scan-repeated",
                f"{first} and {second} hold the same scan, so it would count twice. Check where "
                "each came from, and remove the wrong one or leave it out with --exclude.",
            )
    return {frozenset(map(str, pair)) for pair in pairs}


def warn_of_duplicates(scans: Sequence[ScanFiles], steps: Steps, owner: str) -> None:
    copies = warn_of_copies(scans)
    scans = [files for files in scans if files.standard("fa").is_file()]
    inputs = [files.standard("fa") for files in scans]
    key = {"the copies": sorted(map(sorted, copies))}
    steps.run(STEP, owner, key, inputs, lambda out: _warn_of_same_heads(scans, copies))


def _warn_of_same_heads(scans: Sequence[ScanFiles], copies: Collection[Pair]) -> None:
    if len(scans) < 2:
        return
    white = standard_space.registration_target().data > _WHITE_FA

    def read(files: ScanFiles) -> Floats:
        values = read_image(files.standard("fa")).data[white][::_EVERY]
        return np.where(values > 0, values, np.nan)

    r = identity.correlations(np.array(threads.each(read, scans)))
    people = np.array([files.id.participant for files in scans])
    is_other = people[:, None] != people
    for first, second in identity.same_heads(r, is_other):
        one, other = scans[first].id, scans[second].id
        if frozenset(map(str, (one, other))) not in copies:
            messages.warn(
                "head-repeated",
                f"{one} and {other} look like one head: their FA correlates at "
                f"{r[first, second]:.2f}, and that of two participants typically at "
                f"{np.median(r[is_other]):.2f}. If they are one person, leave one out with "
                "--exclude.",
            )
