"""One head under two IDs, which a test would count twice."""

from collections.abc import Collection, Sequence

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.tensor_maps import FA
from bidsapp.inputs.images.nifti import read_image
from bidsapp.methods.dwi import identity
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.system import threads
from bidsapp.workflows.common import standard_space
from bidsapp.workflows.common.processed import ProcessedScan
from bidsapp.workflows.engine.steps import Step, Steps
from bidsapp.workflows.participant.repeated_scans import Pair, warn_of_copies

STEP = Step("duplicates", 1, type(None))
_WHITE_FA, _EVERY = 0.2, 16  # the maps are compared in every so many voxels of white matter


def warn_of_duplicates(scans: Sequence[ProcessedScan], steps: Steps, owner: str) -> None:
    copies = warn_of_copies(scans)
    scans = [files for files in scans if files.standard(FA).is_file()]
    inputs = [files.standard(FA) for files in scans]
    key = {"the copies": sorted(map(sorted, copies))}
    steps.run(STEP, owner, key, inputs, lambda out: _warn_of_same_heads(scans, copies))


def _warn_of_same_heads(scans: Sequence[ScanFiles], copies: Collection[Pair]) -> None:
    if len(scans) < 2:
        return
    white = standard_space.registration_target().data > _WHITE_FA

    def read(files: ScanFiles) -> Floats:
        values = read_image(files.standard(FA)).data[white][::_EVERY]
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
