"""What b-vectors that are not of unit length mean. The signal tells.

Some scanners state one b-value, and lower it by shortening the vector: `scale`. Others shorten the
vector too, though the b-value is already right: `ignore`.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats
from bidsapp.core.gradients import B0_BELOW, TYPICAL_MD
from bidsapp.errors import BadDataError
from bidsapp.inputs.images.nifti import NiftiFile

_ROUNDED_LENGTH = 0.02  # a unit vector written with two decimals stays this close to 1
_HALVED_AT_B = 6000.0  # kurtosis lowers the apparent diffusivity as b rises
_FITTING_SLOPE, _STANDARD_ERRORS = 0.35, 4.0
_USUAL_MD = 0.25  # as a log ratio to the typical one
_MEANINGS = {
    "scale": "each b-value must be multiplied by the squared length",
    "ignore": "the b-values are right as they stand",
}


@dataclass(frozen=True)
class _Reading:
    """It is `sure` if it rests on the volumes' agreement, and not on the usual diffusivity."""

    reading: str
    sure: bool


def true_bvals(
    bvals: Floats, lengths: Floats, *, bvec: Path, image: NiftiFile, choice: str
) -> Floats:
    """The b-values under a choice of --short-bvecs. A low b with no true direction becomes 0."""
    weighted, is_unit = bvals >= B0_BELOW, np.abs(lengths - 1) <= _ROUNDED_LENGTH
    in_proportion = np.isclose(lengths**2 * bvals.max(), bvals, rtol=0.1)
    bvals = np.where(weighted | is_unit | in_proportion, bvals, 0.0)
    if not (odd := weighted & (lengths > 0) & ~is_unit).any():
        return bvals
    readings = {"scale": np.where(odd, bvals * lengths**2, bvals), "ignore": bvals}
    where = messages.volumes(np.flatnonzero(odd).tolist())
    fault = f"{bvec.name} has a vector of length {lengths[odd][0]:.2f} for {where}."
    choice = _chosen(choice, _judge(readings, lengths, image), fault)
    if (lowered := weighted & (readings[choice] < B0_BELOW)).any():
        messages.warn(
            "scaled-to-b0",
            f"Scaled by the lengths in {bvec.name}, b falls below {B0_BELOW:g} in "
            f"{messages.volumes(np.flatnonzero(lowered).tolist())}. They are corrected as b0 "
            "images, and fitted at their own b.",
        )
    return readings[choice]


def _chosen(choice: str, verdict: _Reading | None, fault: str) -> str:
    if not verdict:
        if choice in _MEANINGS:
            return choice
        raise BadDataError(
            f"{fault} The signal does not tell why, so look up the protocol. "
            + " ".join(f"If {what}, give --short-bvecs {n}." for n, what in _MEANINGS.items())
        )
    evidence = "The signal shows" if verdict.sure else "For an adult brain, the signal suggests"
    evidence = f"{fault} {evidence} that {_MEANINGS[verdict.reading]}"
    if choice == "auto" and verdict.sure:
        messages.warn("short-bvecs", f"{evidence}, and the scan was read so.")
        return verdict.reading
    if choice not in _MEANINGS:
        raise BadDataError(f"{evidence}: give --short-bvecs {verdict.reading}.")
    if choice != verdict.reading:
        messages.warn(
            "short-bvecs-doubted",
            f"{evidence}, so --short-bvecs {choice} gives wrong diffusivities. Give "
            f"--short-bvecs {verdict.reading}.",
        )
    return choice


def _judge(readings: dict[str, Floats], lengths: Floats, image: NiftiFile) -> _Reading | None:
    """Under the right reading, a volume's diffusivity does not follow its vector's length."""
    stated = readings["ignore"]
    if not (stated < B0_BELOW).any():
        return None
    lost = _attenuations(image, stated)
    used = (stated >= B0_BELOW) & (lengths > 0) & (lost > 0)
    if used.sum() < 3:
        return None
    x = np.log(lengths[used] ** 2)
    x -= x.mean()
    usual = []
    for name, bvals in readings.items():
        y = np.log(lost[used] / bvals[used] * (1 + bvals[used] / _HALVED_AT_B) / TYPICAL_MD)
        if np.ptp(x) > 4 * _ROUNDED_LENGTH:
            slope = x @ y / (x @ x)
            error = np.sqrt(np.var(y - slope * x, ddof=2) / (x @ x))
            if abs(slope) < min(_FITTING_SLOPE, 1 - _STANDARD_ERRORS * error):
                return _Reading(name, True)
        if abs(y.mean()) < _USUAL_MD:
            usual.append(name)
    return _Reading(usual[0], False) if len(usual) == 1 else None


def _attenuations(image: NiftiFile, bvals: Floats) -> Floats:
    """For each volume, the log of the b0 over its signal, in the head's typical voxel."""
    some = np.nan_to_num([volume[::2, ::2, ::2].ravel() for volume in image.each_volume()])
    some = some.astype(float).clip(0)
    is_b0 = bvals < B0_BELOW
    b0 = np.mean(some[is_b0] * np.exp(TYPICAL_MD * bvals[is_b0, None]), axis=0)
    if not (head := b0 > b0.mean()).any():
        return np.zeros(len(bvals))
    return -np.log(np.median(some[:, head] / b0[head], axis=1).clip(1e-6))
