"""Take QSIPrep's corrected scan and mask in the place of our own preprocessing."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from bidsapp import messages
from bidsapp.core.image import Image
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids import qsiprep
from bidsapp.inputs.bids.dataset import Run, Session
from bidsapp.inputs.bids.run_sets import require_one_scan
from bidsapp.inputs.bids.scans import read_run
from bidsapp.inputs.images.nifti import read_volume
from bidsapp.methods.space.sampling import nearest
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Sidecar, Writer
from bidsapp.outputs.figures import correction_figures
from bidsapp.settings.levels import Preprocessing
from bidsapp.workflows.common.processed import QSIPREP
from bidsapp.workflows.engine.steps import Steps
from bidsapp.workflows.participant import preprocessing
from bidsapp.workflows.participant.corrections.dwi_run import DwiRun
from bidsapp.workflows.participant.corrections.gradient_check import check_tables
from bidsapp.workflows.participant.corrections.ledger import Ledger
from bidsapp.workflows.participant.corrections.phase_encoding import Directions
from bidsapp.workflows.participant.corrections.screening import screen
from bidsapp.workflows.participant.corrections.spatial import correct
from bidsapp.workflows.participant.protocols import acquisition_facts

_METHODS = "The scans were corrected, and the brain was masked, by QSIPrep."


def take_preprocessed(
    steps: Steps, files: ScanFiles, session: Session, settings: Preprocessing
) -> qc.Values:
    """It is the same step as preprocessing, so that the files of the one replace the other's."""
    inputs = [path for raw in session.runs for path in (*raw.files, *qsiprep.extras_of(raw))]
    inputs += map(qsiprep.mask_of, session.runs)
    used = asdict(settings) | {"preprocessed": QSIPREP}  # its folder may move
    del used["corrections"]
    sidecar = {
        "SourceHashes": preprocessing.source_hashes(steps, session, inputs),
        "Parameters": used,
    }
    require_one_scan(session.runs)
    voxel_mm = qsiprep.raw_voxel_mm(session.runs[0])
    work = partial(_take, files, session.runs, sidecar, voxel_mm, settings)
    key = used | {"the raw voxel size": voxel_mm}
    return steps.run(preprocessing.STEP, str(files.id), key, inputs, work)


def _take(
    files: ScanFiles,
    given: Sequence[Run],
    sidecar: Sidecar,
    voxel_mm: Sequence[float],
    settings: Preprocessing,
    out: Writer,
) -> qc.Values:
    runs = [_read(raw, settings.short_bvecs) for raw in given]
    prints = preprocessing.fingerprints(runs)
    screen(runs)
    preprocessing.require_tensor(runs)
    ratios = check_tables(runs, settings.fix_gradients)
    used = sorted((run for run in runs if len(run.kept)), key=lambda p: not p.weighted_volumes)
    scan, first = correct(Directions(used), Ledger(("none",))).scan, used[0]
    mask, stored = first.brain, first.acquisition.stored
    messages.inform(
        "preprocessed",
        f"{', '.join(run.name for run in used)}: taken from QSIPrep, with its mask, and not "
        "corrected again.",
    )
    every = [run.acquisition.metadata for run in used]
    sidecar = dict(sidecar) | acquisition_facts(every, voxel_mm, scan.gradients)
    sidecar |= {"Runs": preprocessing.listed_runs(used), "Fingerprints": prints}
    sidecar |= {"SkullStripped": False, "Corrections": [QSIPREP], "GradientCheck": ratios}
    out.scan(files.preprocessed, scan, stored.affine, sidecar | {"Methods": _METHODS})
    out.image(files.mask, mask.reordered(stored.affine), {"Type": "Brain"})
    picture = correction_figures.mask(scan.mean_b0(), scan.mean_weighted(), mask)
    out.file(files.figure("mask"), picture)
    return preprocessing.measures(
        runs, used, scan=scan, mask=mask, ratios=ratios
    ) | qsiprep.motion_of(list(given))


def _read(raw: Run, short_bvecs: str) -> DwiRun:
    source = read_run(qsiprep.with_bvec_axes(raw, short_bvecs), short_bvecs)
    # The raw sidecar's axes are not those of the resampled image.
    run = DwiRun.of(replace(source, scan=replace(source.scan, slice_axis=2, phase_encoding=None)))
    given, grid = read_volume(qsiprep.mask_of(raw)), run.scan.grid
    inside = np.asarray(nearest(given.with_data(given.data > 0.5), grid.centres()), bool)
    if not inside.any():
        raise BadDataError(
            f"{qsiprep.mask_of(raw)} is empty, or lies outside {raw.image.name}. "
            "Look at QSIPrep's report."
        )
    run.brain = Image(inside, grid.affine)
    return run
