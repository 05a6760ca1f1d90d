"""From a session's runs to one corrected scan and its brain mask."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from bidsapp.core.gradients import GradientTable
from bidsapp.core.image import Image
from bidsapp.core.scan import Scan
from bidsapp.inputs.bids.dataset import Run, Session, files_of
from bidsapp.inputs.bids.reverse_pe import scans_and_references
from bidsapp.inputs.bids.scans import read_b0s, read_run, require_tensor_data
from bidsapp.methods.dwi import identity
from bidsapp.methods.dwi.neighbours import neighbour_correlation
from bidsapp.methods.space.sampling import resample
from bidsapp.outputs.derivatives import qc
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.derivatives.writer import Writer
from bidsapp.outputs.figures import correction_figures
from bidsapp.settings.levels import Preprocessing
from bidsapp.workflows.engine.steps import Step, Steps
from bidsapp.workflows.participant.corrections import confounds, noise_and_ringing
from bidsapp.workflows.participant.corrections.distortion import Distortion
from bidsapp.workflows.participant.corrections.drift import correct_drift
from bidsapp.workflows.participant.corrections.dwi_run import DwiRun, find_brain
from bidsapp.workflows.participant.corrections.gradient_check import check_tables
from bidsapp.workflows.participant.corrections.ledger import Ledger
from bidsapp.workflows.participant.corrections.phase_encoding import sort_by_direction
from bidsapp.workflows.participant.corrections.screening import screen, warn_of_echo_times
from bidsapp.workflows.participant.corrections.spatial import Corrected, correct
from bidsapp.workflows.participant.protocols import acquisition_facts

STEP = Step("preprocessing", 7, qc.Values)
READS_GRADIENT_ECHO = 6  # from this version on
_JOINED = "Runs were matched in brightness and joined. "
_MASKED = "The brain was masked on the mean b0 and diffusion-weighted images."


def preprocess(
    steps: Steps, files: ScanFiles, session: Session, settings: Preprocessing
) -> qc.Values:
    given, references = scans_and_references(session, "distortion" in settings.corrections)
    inputs = files_of(given, references)
    hashes = source_hashes(steps, session, inputs)
    work = partial(_preprocess, files, given, references, hashes, settings)
    key = _parameters(settings) | {"the list of files": list(hashes)}
    return steps.run(STEP, str(files.id), key, inputs, work)


def source_hashes(steps: Steps, session: Session, inputs: Sequence[Path]) -> dict[str, str]:
    """By their paths in the dataset, or their whole paths if they lie elsewhere."""
    root = session.root
    places = (path.relative_to(root) if path.is_relative_to(root) else path for path in inputs)
    return dict(zip(map(Path.as_posix, places), steps.hashes(inputs), strict=True))


def measures(
    runs: list[DwiRun], used: list[DwiRun], *, scan: Scan, mask: Image, ratios: dict[str, float]
) -> qc.Values:
    """Those that do not depend on who corrected the scan."""
    return {
        "volumes_in": sum(run.acquisition.volumes_in_file for run in runs),
        "voxel_volume_mm3": scan.grid.voxel_mm3,
        "non_finite_values": sum(run.acquisition.non_finite for run in used),
        "brain_volume_ml": float(mask.data.sum()) * scan.grid.voxel_mm3 / 1000,
    } | _known(
        gradient_check=min(ratios.values(), default=None),
        neighbor_corr=neighbour_correlation(scan, mask.data),
    )


def listed_runs(used: Sequence[DwiRun]) -> list[dict[str, Any]]:
    """For the sidecar: the runs that the corrected scan holds, in their order."""
    return [
        {"Name": run.name, "Volumes": len(run.kept), "EchoTime": run.number("EchoTime")}
        for run in used
    ]


def fingerprints(runs: Sequence[DwiRun]) -> list[list[int]]:
    """Of the runs as they came, so that a copy of one is known."""
    return [identity.scan_fingerprint(run.scan) for run in runs if run.weighted_volumes > 1]


def _known(**values: float | None) -> qc.Values:
    return {name: value for name, value in values.items() if value is not None}


def _parameters(settings: Preprocessing) -> dict[str, Any]:
    return {name: value for name, value in asdict(settings).items() if name != "preprocessed"}


def _preprocess(
    files: ScanFiles,
    given: Sequence[Run],
    references: Sequence[Run],
    hashes: dict[str, str],
    settings: Preprocessing,
    out: Writer,
) -> qc.Values:
    ledger = Ledger(settings.corrections)
    runs = [DwiRun.of(read_run(raw, settings.short_bvecs)) for raw in given]
    prints = fingerprints(runs)
    screen(runs)
    require_tensor(runs)
    ratios = check_tables(runs, settings.fix_gradients)
    directions = sort_by_direction(
        [run for run in runs if len(run.kept)],
        [DwiRun.of(read_b0s(raw)) for raw in references if not raw.is_gradient_echo],
        [raw for raw in references if raw.is_gradient_echo],
        ledger,
    )
    first, names = directions.main[0], require_tensor(directions.main)
    warn_of_echo_times({run.name: run.acquisition.metadata for run in directions.used})
    snr = noise_and_ringing.signal_to_noise(first)
    drift = correct_drift(directions.used, ledger)
    noise_and_ringing.clean(directions.used, ledger)
    corrected = correct(directions, ledger)
    scan, used = corrected.scan, corrected.runs
    mask = first.brain if scan is first.scan else find_brain(scan, names)

    stored = first.acquisition.stored.affine
    sidecar = {"SkullStripped": False, "SourceHashes": hashes, "Parameters": _parameters(settings)}
    every = [run.acquisition.metadata for run in used]
    sidecar |= acquisition_facts(every, scan.grid.voxel_mm, scan.gradients)
    sidecar |= {"Corrections": ledger.applied, "GradientCheck": ratios}
    sidecar |= {"Runs": listed_runs(used), "Fingerprints": prints}
    methods = f"{ledger.methods()} {_JOINED * (len(used) > 1)}{_MASKED}"
    out.scan(files.preprocessed, scan, stored, {**sidecar, "Methods": methods})
    out.image(files.mask, mask.reordered(stored), {"Type": "Brain"})
    columns = confounds.gather(corrected.sides, scan, mask, ledger)
    confounds.write(out, files, columns)
    if distortion := corrected.distortion:
        _write_field(out, files, distortion, first)
    _draw(ledger, corrected, mask, columns)
    for name, picture in ledger.figures.items():
        out.file(files.figure(name), picture)
    return (
        confounds.summary(columns, corrected.sides)
        | measures(runs, used, scan=scan, mask=mask, ratios=ratios)
        | _known(signal_drift_percent=drift, snr=snr)
        | ledger.measures
    )


def require_tensor(runs: list[DwiRun]) -> str:
    names = ", ".join(run.name for run in runs)
    require_tensor_data(GradientTable.joined([run.scan.gradients for run in runs]), names)
    return names


def _write_field(out: Writer, files: ScanFiles, distortion: Distortion, first: DwiRun) -> None:
    sidecar = {
        "Description": f"How far susceptibility had moved each voxel in {first.name}.",
        "Units": "mm",
        "WorldDirection": (distortion.direction.round(6) + 0.0).tolist(),
    }
    out.image(files.field, distortion.shift.reordered(first.acquisition.stored.affine), sidecar)


def _draw(ledger: Ledger, corrected: Corrected, mask: Image, columns: confounds.Columns) -> None:
    scan, raw = corrected.scan, corrected.sides[0].runs[0].scan
    ledger.figures["mask"] = correction_figures.mask(scan.mean_b0(), scan.mean_weighted(), mask)
    if ledger.done & {"motion", "eddy"}:
        own = max(raw.gradients.bands, key=len).tolist()
        before, after = (
            correction_figures.deviation(s.volumes, own, s.affine) for s in (raw, scan)
        )
        ledger.figures["motion"] = correction_figures.steadied(before, after, mask)
        ledger.figures["movements"] = correction_figures.movements(columns)
    offset = 0
    for side in corrected.sides:
        if side.worst and "outliers" not in ledger.figures:
            index, image = side.worst
            ledger.figures["outliers"] = correction_figures.refilled(
                resample(image, scan.grid).zero_filled(),
                Image(scan.volumes[offset + index], scan.affine),
                mask,
                side.series.volumes[index].slice_axis,
            )
        offset += len(side.poses)
