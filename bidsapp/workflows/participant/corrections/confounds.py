"""The table with a row for each volume of the corrected scan."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bidsapp.core.image import Image
from bidsapp.core.scan import Scan
from bidsapp.methods.motion.trace import Trace, trace
from bidsapp.outputs.derivatives.names import ScanFiles, sidecar_of
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.workflows.participant.corrections.alignment import Aligned
from bidsapp.workflows.participant.corrections.ledger import Ledger

Columns = dict[str, list[Any]]
_FROM = "from the first b0 of its phase-encoding direction"
_DESCRIPTIONS = {
    "source": "The run that the volume comes from.",
    "source_volume": "Its place in that run, counted from 0.",
    "bval": "Its b-value, in s/mm².",
    "gain": "The factor that matched its run's brightness to the first run's.",
    "mean_signal": "Its mean in the brain mask.",
    **{f"trans_{a}": f"The head's shift along the world's {a}, in mm, {_FROM}." for a in "xyz"},
    **{
        f"rot_{a}": f"The head's rotation about the world's {a}, in radians, {_FROM}."
        for a in "xyz"
    },
    "framewise_displacement": "The head's movement since the volume before in its run, in mm.",
    "eddy_displacement": "How far eddy currents moved the brain: the root mean square, in mm.",
    "num_bad_slices": "Its slices that had lost signal, and were replaced.",
    "drift": "The scanner's gain over that of its run's first volume, which it was divided by.",
}


def gather(sides: Sequence[Aligned], scan: Scan, mask: Image, ledger: Ledger) -> Columns:
    """What was not measured is NaN."""
    origins = [(run, int(index)) for side in sides for run in side.runs for index in run.kept]
    columns: Columns = {name: [np.nan] * len(origins) for name in _DESCRIPTIONS} | {
        "source": [run.name for run, _ in origins],
        "source_volume": [index for _, index in origins],
        "bval": scan.gradients.bvals.tolist(),
        "gain": [run.gain for run, _ in origins],
        "mean_signal": [float(volume[mask.data].mean()) for volume in scan.volumes],
    }
    runs = (run for side in sides for run in side.runs)
    drifts = ([np.nan] * len(p.kept) if p.drifts is None else p.drifts.round(6) for p in runs)
    columns["drift"] = [float(gain) for own in drifts for gain in own]
    whole = Trace.joined([trace(side.series, side.poses) for side in sides])
    if "motion" in ledger.done:
        for n, axis in enumerate("xyz"):
            columns[f"trans_{axis}"] = whole.shifts[:, n].round(4).tolist()
            columns[f"rot_{axis}"] = whole.rotations[:, n].round(6).tolist()
        starts = [index == run.kept[0] for run, index in origins]
        columns["framewise_displacement"] = np.where(starts, np.nan, whole.displacements()).tolist()
    if "eddy" in ledger.done:
        columns["eddy_displacement"] = whole.eddy_mm.tolist()
    if "outliers" in ledger.done:
        columns["num_bad_slices"] = [int(bad.sum()) for side in sides for bad in side.dropped]
    return columns


def summary(columns: Columns, sides: Sequence[Aligned]) -> dict[str, float]:
    """The columns' part of the QC row."""
    values: dict[str, float] = {}
    if moves := [mm for mm in columns["framewise_displacement"] if np.isfinite(mm)]:
        values |= {"mean_fd": float(np.mean(moves)), "max_fd": max(moves)}
    if np.isfinite(bad := sum(columns["num_bad_slices"])):
        total = sum(len(slices) for side in sides for slices in side.dropped)
        values |= {"num_bad_slices": bad, "bad_slices_percent": 100 * bad / total}
    return values


def write(out: Writer, files: ScanFiles, columns: Columns) -> None:
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    out.table(files.confounds, list(columns), rows)
    out.json(sidecar_of(files.confounds), {n: {"Description": d} for n, d in _DESCRIPTIONS.items()})
