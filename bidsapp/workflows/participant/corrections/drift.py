"""Signal drift, run by run, before the runs are matched in gain."""

import numpy as np

from bidsapp.methods.dwi import drift
from bidsapp.workflows.participant.corrections.dwi_run import DwiRun
from bidsapp.workflows.participant.corrections.ledger import Ledger

_MOST_DRIFT = 0.25  # scanners drift by up to about 0.15; a larger change is a faulty b0


def correct_drift(runs: list[DwiRun], ledger: Ledger) -> float | None:
    """Gives the largest change of any run in per cent, where it can be measured."""
    changes = []
    for run in (run for run in runs if run.weighted_volumes):
        if not drift.spans_run(run.scan.gradients):
            name = run.name if len(runs) > 1 else "the scan"
            why = f"the b0 images of {name} do not span it, so nothing shows its drift"
        else:
            gains = drift.gains(run.scan, run.brain.data)
            changes.append(change := float(gains[np.abs(gains - 1).argmax()] - 1))
            why = f"the b0 images of {run.name} change by {change:.0%}, too much for a drift"
            why = "" if abs(change) <= _MOST_DRIFT else why
        if ledger.wants("drift") and why:
            ledger.skip("drift", why)
        elif ledger.wants("drift"):
            run.scan.volumes[...] /= gains.astype(np.float32)[:, None, None, None]
            run.drifts = gains
            ledger.done.add("drift")
    return 100 * max(changes, key=abs) if changes else None
