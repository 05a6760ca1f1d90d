"""Denoising and Gibbs removal, run by run, before anything is interpolated."""

from collections.abc import Callable

import numpy as np

from bidsapp.core.image import Image
from bidsapp.core.morphology import dilate
from bidsapp.methods.dwi import denoise, gibbs
from bidsapp.outputs.figures import correction_figures
from bidsapp.workflows.participant.corrections.dwi_run import DwiRun
from bidsapp.workflows.participant.corrections.ledger import Ledger

_RIM_MM = 12.0  # denoised around the brain, as the head may move
_NO_NOISE = 1e-4  # of the signal


def signal_to_noise(run: DwiRun) -> float | None:
    """Of the b0 in the brain. To be measured before the run is cleaned."""
    if not run.noise or not run.scan.gradients.is_b0.any():
        return None
    return float(np.median(run.scan.mean_b0().data[run.brain.data])) / run.noise


def clean(runs: list[DwiRun], ledger: Ledger) -> None:
    if ledger.wants("denoise"):
        for run in runs:
            if why := _against_denoising(run):
                ledger.skip("denoise", f"{run.name} {why}")
            else:
                _apply("denoise", _denoise, run, int(run.scan.gradients.bvals.argmax()), ledger)
    if ledger.wants("gibbs"):
        # All runs or none: a b0 that is smoother than the other volumes would bias the tensor.
        if reasons := [f"{run.name} {why}" for run in runs if (why := _against_unringing(run))]:
            ledger.skip("gibbs", reasons[0])
            return
        for run in runs:
            _apply("gibbs", _unring, run, int(run.scan.gradients.bvals.argmin()), ledger)


def _apply(
    name: str, work: Callable[[DwiRun], None], run: DwiRun, shown: int, ledger: Ledger
) -> None:
    after = Image(run.scan.volumes[shown], run.scan.affine)
    before = after.with_data(after.data.copy())
    work(run)
    if name not in ledger.done:
        ledger.figures[name] = correction_figures.removed(before, after, run.brain)
    ledger.done.add(name)


def _denoise(run: DwiRun) -> None:
    denoise.denoise(run.scan.volumes, dilate(run.brain.data, _RIM_MM, run.scan.grid.voxel_mm))


def _unring(run: DwiRun) -> None:
    gibbs.unring(run.scan.volumes, run.scan.slice_axis)


def _against_denoising(run: DwiRun) -> str:
    count = len(run.scan.volumes)
    if count < denoise.MIN_VOLUMES:
        return f"has too few volumes ({count}; it takes {denoise.MIN_VOLUMES})"
    if min(run.scan.grid.shape) < denoise.patch_side(count):
        return "has too few slices"
    if why := _interpolated(run):
        return why
    if (run.noise or 0) < _NO_NOISE * run.scan.volumes[0][run.brain.data].mean():
        return "shows no noise, as when it was denoised before or repeats a volume"
    return ""


def _against_unringing(run: DwiRun) -> str:
    enabled = str(run.acquisition.metadata.get("PartialFourierEnabled")).upper() in ("YES", "TRUE")
    if enabled or (run.number("PartialFourier") or 1) < 1:
        return "was acquired with partial Fourier, which rings in another way"
    return _interpolated(run)


def _interpolated(run: DwiRun) -> str:
    made, acquired = run.number("ReconMatrixPE"), run.number("AcquisitionMatrixPE")
    if made and acquired and made > 1.05 * acquired:
        return f"was interpolated by the scanner, from {acquired:g} lines to {made:g}"
    if (run.number("Interpolation2D") or 0) > 0:
        return "was interpolated by the scanner"
    return ""
