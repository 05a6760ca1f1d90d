"""From a session's runs to one scan and its brain mask."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from bidsapp import messages
from bidsapp.errors import BadDataError
from bidsapp.image import Image
from bidsapp.inputs.dataset import Run, Session
from bidsapp.inputs.nifti import open_nifti
from bidsapp.inputs.scans import Acquisition, read_run, require_tensor_data
from bidsapp.methods.dwi import joining
from bidsapp.methods.dwi.mask import brain_mask
from bidsapp.outputs import qc, slices
from bidsapp.outputs.names import ScanFiles, sidecar_of
from bidsapp.outputs.writer import Writer
from bidsapp.scan import Scan
from bidsapp.settings import Preprocessing
from bidsapp.workflows.covariates import acquisition_facts
from bidsapp.workflows.steps import Step, Steps

STEP = Step("preprocessing", 2, qc.Values)
METHODS = (
    "Runs of one phase-encoding direction were matched in brightness and joined, with no "
    "correction for motion, eddy currents or susceptibility. The brain was masked on the mean "
    "diffusion-weighted image, against its local brightness."
)
_CONFOUNDS = {
    "source": "The run that the volume comes from.",
    "source_volume": "Its place in that run, counted from 0.",
    "bval": "Its b-value, in s/mm².",
    "gain": "The factor that matched its run's brightness to the first run's.",
    "mean_signal": "Its mean in the brain mask.",
}


def preprocess(
    steps: Steps, files: ScanFiles, session: Session, settings: Preprocessing
) -> qc.Values:
    runs = usable_runs(session.runs)
    inputs = [path for run in runs for path in run.files]
    hashes = {path.relative_to(session.root).as_posix(): steps.sha256(path) for path in inputs}
    work = partial(_preprocess, files, runs, hashes, settings)
    return steps.run(STEP, str(files.source), asdict(settings), inputs, work)


def usable_runs(runs: Sequence[Run]) -> list[Run]:
    """All but lone volumes with no bval of their own, unless there is nothing else."""
    bare = [run for run in runs if not Run.beside(run.image).bval.exists()]
    lone = [run for run in bare if open_nifti(run.image).volumes == 1]
    if len(lone) == len(runs):
        return list(runs)
    for run in lone:
        messages.inform(
            "run-unused", f"{run.image.name} is one volume with no bval of its own: not used."
        )
    return [run for run in runs if run not in lone]


def _preprocess(
    files: ScanFiles,
    runs: Sequence[Run],
    hashes: dict[str, str],
    settings: Preprocessing,
    out: Writer,
) -> qc.Values:
    everything = [read_run(run, settings.short_bvecs) for run in runs]
    used = _one_direction(everything)
    scan, gains = _joined(used)
    names = ", ".join(part.run.image.name for part in used)
    require_tensor_data(scan.gradients, names)
    b0, weighted = scan.mean_b0(), scan.mean_weighted()
    mask = brain_mask(b0, weighted)
    if not mask.data.any():
        raise BadDataError(f"No brain was found in {names}. Is the image empty? Look at it.")

    stored = used[0].stored.affine
    sidecar = {"SkullStripped": False, "SourceHashes": hashes, "Parameters": asdict(settings)}
    sidecar |= acquisition_facts(used[0], scan)
    out.scan(files.preprocessed, scan, stored, {**sidecar, "Methods": METHODS})
    out.image(files.mask, mask.reordered(stored), {"Type": "Brain"})
    _write_confounds(out, files, used, gains, scan, mask)
    out.file(files.figure("mask"), _mask_figure(b0, weighted, mask))
    return {
        "volumes_in": sum(part.volumes_in_file for part in everything),
        "voxel_volume_mm3": scan.grid.voxel_mm3,
        "non_finite_values": sum(part.non_finite for part in used),
        "brain_volume_ml": float(mask.data.sum()) * scan.grid.voxel_mm3 / 1000,
    }


def _one_direction(runs: list[Acquisition]) -> list[Acquisition]:
    """Opposite directions are distorted in opposite ways, so they cannot be joined as they are."""
    by_direction: dict[Hashable, list[Acquisition]] = defaultdict(list)
    for part in runs:
        phase = part.scan.phase_encoding
        by_direction[phase, None if phase and phase.sign else part.run.direction_label].append(part)

    def weighted_volumes(parts: list[Acquisition]) -> int:
        return sum(int((~part.scan.gradients.is_b0).sum()) for part in parts)

    used = max(by_direction.values(), key=weighted_volumes)
    if unused := [part.run.image.name for part in runs if part not in used]:
        messages.warn(
            "one-phase-direction",
            f"Only one phase-encoding direction was used, as distortion is not corrected. "
            f"Left out: {', '.join(unused)}.",
        )
    # A lone b0 must not decide the grid.
    return sorted(used, key=lambda part: bool(part.scan.gradients.is_b0.all()))


def _joined(runs: list[Acquisition]) -> tuple[Scan, list[float]]:
    first = runs[0].scan
    scans, gains = [first], [1.0]
    for part in runs[1:]:
        scans.append(joining.on_grid(part.scan, first.grid))
        gain = joining.gain(scans[-1], first)
        gains.append(gain or 1.0)
        name = part.run.image.name
        if gain is None:
            messages.warn(
                "gain-unknown",
                f"{name} shares no b-value with the first run, so their gain is taken as equal.",
            )
        moved = "" if scans[-1] is part.scan else " and resampled to the first run's grid"
        messages.inform("runs-joined", f"{name} was scaled by {gains[-1]:.4f}{moved}.")
    return joining.join(scans, gains), gains


def _write_confounds(
    out: Writer,
    files: ScanFiles,
    runs: list[Acquisition],
    gains: list[float],
    scan: Scan,
    mask: Image,
) -> None:
    origins = [
        (part.run.image.name, int(index), gain)
        for part, gain in zip(runs, gains, strict=True)
        for index in part.kept
    ]
    rows = (
        dict(zip(_CONFOUNDS, (name, index, b, gain, float(volume[mask.data].mean())), strict=True))
        for (name, index, gain), b, volume in zip(
            origins, scan.gradients.bvals.tolist(), scan.volumes, strict=True
        )
    )
    out.table(files.confounds, list(_CONFOUNDS), rows)
    out.json(sidecar_of(files.confounds), {n: {"Description": d} for n, d in _CONFOUNDS.items()})


def _mask_figure(b0: Image, weighted: Image, mask: Image) -> bytes:
    def strip(image: Image, cuts: list[slices.Cut], percentile: float) -> slices.Strip:
        top = float(np.percentile(image.data[mask.data], percentile))
        return slices.Strip([slices.Layer(image, 0, top, "signal")], cuts, outline=mask)

    axial = slices.spread(mask, 2, (0.12, 0.27, 0.42, 0.57, 0.72, 0.87))
    upright = slices.spread(mask, 0, (0.3, 0.49)) + slices.spread(mask, 1, (0.25, 0.5, 0.75))
    return slices.picture([strip(b0, axial, 95), strip(weighted, upright, 99)], mask)
