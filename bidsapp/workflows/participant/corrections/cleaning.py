"""Denoising and Gibbs removal, run by run, before anything is interpolated."""

from collections.abc import Callable

import numpy as np

from bidsapp.core.image import Image
from bidsapp.core.morphology import grown
from bidsapp.methods.dwi import denoise, gibbs
from bidsapp.outputs.figures import correction_figures
from bidsapp.workflows.participant.corrections.dwi_run import Part
from bidsapp.workflows.participant.corrections.ledger import Ledger

_RIM_MM = 12.0  # denoised around the brain, as the head may move
_NO_NOISE = 1e-4  # of the signal


def signal_to_noise(part: Part) -> float | None:
    """Of the b0 in the brain. To be measured before the run is cleaned."""
    if not part.noise or not part.scan.gradients.is_b0.any():
        return None
    return float(np.median(part.scan.mean_b0().data[part.brain.data])) / part.noise


def clean(parts: list[Part], ledger: Ledger) -> None:
    if ledger.wants("denoise"):
        for part in parts:
            if why := _against_denoising(part):
                ledger.skip("denoise", f"{part.name} {why}")
            else:
                _apply("denoise", _denoise, part, int(part.scan.gradients.bvals.argmax()), ledger)
    if ledger.wants("gibbs"):
        # All runs or none: a b0 that is smoother than its weighted volumes would bias the tensor.
        if reasons := [f"{part.name} {why}" for part in parts if (why := _against_unringing(part))]:
            ledger.skip("gibbs", reasons[0])
            return
        for part in parts:
            _apply("gibbs", _unring, part, int(part.scan.gradients.bvals.argmin()), ledger)


def _apply(name: str, work: Callable[[Part], None], part: Part, shown: int, ledger: Ledger) -> None:
    after = Image(part.scan.volumes[shown], part.scan.affine)
    before = after.holding(after.data.copy())
    work(part)
    if name not in ledger.done:
        ledger.figures[name] = correction_figures.removed(before, after, part.brain)
    ledger.done.add(name)


def _denoise(part: Part) -> None:
    denoise.denoise(part.scan.volumes, grown(part.brain.data, _RIM_MM, part.scan.grid.voxel_mm))


def _unring(part: Part) -> None:
    gibbs.unring(part.scan.volumes, part.scan.slice_axis)


def _against_denoising(part: Part) -> str:
    count = len(part.scan.volumes)
    if count < denoise.MIN_VOLUMES:
        return f"has too few volumes ({count}; it takes {denoise.MIN_VOLUMES})"
    if min(part.scan.grid.shape) < denoise.patch_side(count):
        return "has too few slices"
    if why := _interpolated(part):
        return why
    if (part.noise or 0) < _NO_NOISE * part.scan.volumes[0][part.brain.data].mean():
        return "shows no noise, as when it was denoised before or repeats a volume"
    return ""


def _against_unringing(part: Part) -> str:
    enabled = str(part.source.metadata.get("PartialFourierEnabled")).upper() in ("YES", "TRUE")
    if enabled or (part.number("PartialFourier") or 1) < 1:
        return "was acquired with partial Fourier, which rings in another way"
    return _interpolated(part)


def _interpolated(part: Part) -> str:
    made, acquired = part.number("ReconMatrixPE"), part.number("AcquisitionMatrixPE")
    if made and acquired and made > 1.05 * acquired:
        return f"was interpolated by the scanner, from {acquired:g} lines to {made:g}"
    if (part.number("Interpolation2D") or 0) > 0:
        return "was interpolated by the scanner"
    return ""
