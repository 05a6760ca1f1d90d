"""Read one diffusion run into a clean scan."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidsapp import messages
from bidsapp.core.arrays import Floats, Ints
from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Grid, Image, axis_order
from bidsapp.core.scan import PhaseEncoding, Scan
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids.dataset import Run
from bidsapp.inputs.bids.sidecars import read_sidecars
from bidsapp.inputs.images.gradient_files import read_gradients
from bidsapp.inputs.images.nifti import NiftiFile, open_scan

B0_BRIGHTNESS = 0.8  # of the brightest volume; from b 500 up, a weighted one is darker
_USUAL_LEVELS = (1e-2, 1e8)
_MOST_ABOVE_LEVEL = 1e6  # a value so far above the rest stands for infinity


@dataclass(frozen=True, eq=False)
class Acquisition:
    """A run as it was read. `kept` gives the place in the file of each volume of the scan."""

    run: Run
    scan: Scan
    stored: Grid
    metadata: dict[str, Any]
    volumes_in_file: int
    kept: Ints
    non_finite: int


def read_run(run: Run, short_bvecs: str = "refuse") -> Acquisition:
    file = open_scan(run.image)
    gradients = read_gradients(
        run.bval, run.bvec, file, short_bvecs, in_voxel_axes=run.in_voxel_axes
    )
    return _read(run, file, gradients)


def read_b0s(run: Run) -> Acquisition:
    """The unweighted volumes of a run, told by their brightness, whatever its gradient files."""
    file = open_scan(run.image)
    found = _read(run, file, GradientTable.b0s(file.volumes))
    head = found.scan.mean_b0().data
    brightness = np.array([volume[head >= head.mean()].sum() for volume in found.scan.volumes])
    bright = np.flatnonzero(brightness >= B0_BRIGHTNESS * brightness.max())
    return replace(found, scan=found.scan.subset(bright), kept=bright)


def read_metadata(run: Run) -> dict[str, Any]:
    return read_sidecars(run.sidecars)


def _read(run: Run, file: NiftiFile, gradients: GradientTable) -> Acquisition:
    metadata = read_metadata(run)
    volumes, affine = _volumes(file)
    _bring_into_range(volumes, run.image.name)
    non_finite = _fix_non_finite(volumes, gradients)
    if non_finite:
        messages.warn(
            "non-finite-voxels",
            f"{run.image.name} holds {non_finite} NaN or infinite values. Each was replaced by "
            "what its voxel's other volumes give for that b-value.",
        )
    gradients, kept = _settle_null_vectors(volumes, gradients, run.image.name)
    order = axis_order(file.grid.affine)
    slices = _direction(metadata.get("SliceEncodingDirection") or "k", order)
    scan = Scan(
        volumes,
        affine,
        gradients,
        slices.axis if slices else 2,
        _phase(metadata, order, run.image.name),
    )
    scan = scan if len(kept) == len(volumes) else scan.subset(kept)
    return Acquisition(run, scan, file.grid, metadata, file.volumes, kept, non_finite)


def require_tensor_data(gradients: GradientTable, names: str) -> None:
    b0s, directions = int(gradients.is_b0.sum()), gradients.independent_directions
    if not b0s or directions < 6:
        raise BadDataError(
            f"{names}: a tensor needs a b0 and six independent directions, but these "
            f"{len(gradients)} volumes ({gradients.describe()}) have {b0s} b0 and {directions} "
            "independent directions. Check the bval and bvec files, and --max-b."
        )


def _volumes(file: NiftiFile) -> tuple[Floats, Floats]:
    layout = Image(np.empty(file.grid.shape, bool), file.grid.affine).reordered()
    volumes = np.empty((file.volumes, *layout.data.shape), np.float32)
    file.read_into(
        Image(np.moveaxis(volumes, 0, -1), layout.affine).reordered(file.grid.affine).data
    )
    return volumes, layout.affine


def _bring_into_range(volumes: Floats, name: str) -> None:
    """Intensities have no unit, but their squares must fit into float32."""
    some = np.abs(volumes[:, ::3, ::3, ::3])
    some = some[np.isfinite(some) & (some > 0)]
    if not len(some):
        return
    level = float(np.percentile(some, 95))
    for volume in volumes:
        volume[np.abs(volume) / np.float32(_MOST_ABOVE_LEVEL) > level] = np.inf
    if not _USUAL_LEVELS[0] <= level <= _USUAL_LEVELS[1]:
        power = 3 - round(np.log10(level))
        for volume in volumes:
            volume[...] = volume * np.float64(10.0**power)
        messages.inform(
            "intensity-scaled",
            f"{name} has intensities near {level:.0e}, and was multiplied by 1e{power}. That "
            "changes no metric but S0.",
        )


def _fix_non_finite(volumes: Floats, gradients: GradientTable) -> int:
    spoiled = np.zeros(volumes.shape[1:], bool)
    for volume in volumes:
        spoiled |= ~np.isfinite(volume)
    if not spoiled.any():
        return 0
    values = volumes[:, spoiled]
    sound = np.isfinite(values)
    values[~sound] = 0
    for band in gradients.bands:
        decay = gradients.typical_decay[band, None]
        level = values[band].sum(axis=0) / np.maximum((sound[band] * decay).sum(axis=0), 1e-30)
        values[band] = np.where(sound[band], values[band], level * decay)
    volumes[:, spoiled] = values
    return int((~sound).sum())


def _settle_null_vectors(
    volumes: Floats, gradients: GradientTable, name: str
) -> tuple[GradientTable, Ints]:
    """A high b with no direction is GE's b0 if it is bright, and Philips's trace image if not."""
    directed = gradients.bvecs.any(axis=1) & ~gradients.is_b0
    doubtful = np.flatnonzero(~gradients.is_b0 & ~directed)
    keep, bvals = np.ones(len(volumes), bool), gradients.bvals.copy()
    if len(doubtful) and not directed.any():
        raise BadDataError(
            f"The b-vectors of {name} are all zero. An anonymiser may have removed the "
            "directions; convert the scan again from the original files."
        )
    for index in doubtful:
        head = volumes[index] > volumes[index].mean()
        brightness = np.array([volume[head].sum() for volume in volumes])
        gaps = np.where(directed, np.abs(gradients.bvals - bvals[index]), np.inf)
        weighted = np.median(brightness[gaps <= gaps.min() + 50])
        # A trace image is as dark as its shell; from b 500 up, a b0 is 1.4 times as bright.
        keep[index] = brightness[index] > 1.2 * weighted
        verdict = (
            "as bright as a b0, and was used as one"
            if keep[index]
            else "as dark as the diffusion-weighted volumes, so it was dropped as a computed "
            "trace image"
        )
        messages.warn(
            "null-vector",
            f"Volume {index} of {name} has b {bvals[index]:g} and no direction. It is {verdict}.",
        )
        bvals[index] = 0
    return GradientTable(bvals, gradients.bvecs), np.flatnonzero(keep)


def _phase(metadata: dict[str, Any], order: Ints, name: str) -> PhaseEncoding | None:
    if signed := _direction(metadata.get("PhaseEncodingDirection"), order):
        return signed
    if given := metadata.get("PhaseEncodingDirection"):
        messages.warn(
            "phase-direction-invalid",
            f"PhaseEncodingDirection is '{given}' for {name}, and is ignored. "
            "Write i, j or k, with a minus after it for the reverse way.",
        )
    unsigned = _direction(metadata.get("PhaseEncodingAxis"), order)
    return PhaseEncoding(unsigned.axis, None) if unsigned else None


def _direction(code: Any, order: Ints) -> PhaseEncoding | None:
    """A BIDS code such as 'j-', in the axes of the scan in memory."""
    text = str(code).strip().lower()
    if text.rstrip("+-") not in ("i", "j", "k"):
        return None
    axis, sign = order["ijk".index(text[0])]
    return PhaseEncoding(int(axis), int(-sign if text.endswith("-") else sign))
