"""Find the corrected scans and the masks in QSIPrep's output folder."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np

from bidsapp import messages
from bidsapp.core.scan_id import ScanId
from bidsapp.errors import BadDataError, MissingInputError, NothingMatchedError, VoxtractError
from bidsapp.inputs.bids import dataset as datasets
from bidsapp.inputs.bids.dataset import Dataset, Run, Session
from bidsapp.inputs.bids.index import Entry, Index, names_in, split
from bidsapp.inputs.bids.sidecars import read_sidecars
from bidsapp.inputs.files import read_json, read_text
from bidsapp.inputs.images.gradient_files import read_gradients, read_numbers
from bidsapp.inputs.images.nifti import open_nifti, open_scan
from bidsapp.inputs.tables.participants import as_number
from bidsapp.inputs.tables.sheets import read_sheet
from bidsapp.settings.levels import Selection

_SPACES = ("ACPC", "T1w", None)  # since version 1.0, and before it; never a template's
_MOTION = "framewise_displacement"


def find_sessions(dataset: Dataset, folder: Path, selection: Selection) -> dict[str, list[Session]]:
    """By participant label. The raw dataset gives only its sidecars, so it needs no images."""
    root = _root(folder)
    labels = sorted({*datasets.labels_in(root), *datasets.labels_in(dataset.root)})
    labels = datasets.select_participants(labels, selection, root)
    index, raw = Index(root, ["dwi"]), Index(dataset.root, ["dwi"])
    wanted, found = datasets.filter_of(datasets.read_filter(selection)), dict[str, list[Session]]()
    for scan_id in (scan_id for label in labels for scan_id in datasets.sources_in(root, label)):
        if datasets.session_selected(scan_id.session, selection) and (
            runs := runs_of(index, raw, scan_id, wanted)
        ):
            session = Session(dataset.root, scan_id, runs, is_preprocessed=True)
            found.setdefault(scan_id.participant, []).append(session)
    if not found:
        raise NothingMatchedError(
            f"No corrected scan in {root} matches the selection. They are looked for as "
            "sub-*/[ses-*/]dwi/*_space-ACPC_desc-preproc_dwi.nii.gz, or with space-T1w."
        )
    datasets.warn_of_absent(labels, found, f"No scan in {root} matches the selection.")
    return found


def runs_of(
    index: Index, raw: Index, scan_id: ScanId, wanted: Callable[[Entry], bool]
) -> tuple[Run, ...]:
    scans = [
        entry
        for entry in datasets.images_in(index, scan_id, "dwi", "dwi")
        if entry.entities.get("desc") == "preproc"
        and entry.entities.get("space") in _SPACES
        and wanted(entry)
    ]
    if len(spaces := {str(entry.entities.get("space")) for entry in scans}) > 1:
        raise BadDataError(
            f"{scans[0].path.parent} holds scans in the spaces {' and '.join(sorted(spaces))}, "
            'which would count twice. Pick one in --bids-filter-file: {"dwi": {"space": …}}.'
        )
    return tuple(_run(scan, raw, scan_id) for scan in scans)


def mask_of(run: Run) -> Path:
    return run.image.with_name(run.image.name.replace("desc-preproc_dwi", "desc-brain_mask"))


def extras_of(run: Run) -> list[Path]:
    """The other files that are read where they are present."""
    return [*filter(Path.exists, [run.bvec.with_suffix(".b")]), *_confounds_of(run)]


def with_bvec_axes(run: Run, short_bvecs: str) -> Run:
    """QSIPrep's bvec is in plain voxel axes, against the BIDS rule, and would mirror the fibres.

    Its .b file is in world axes, and settles the matter in case a release changes that.
    """
    world = run.bvec.with_suffix(".b")
    if not world.exists():
        return run
    file, table = open_nifti(run.image), read_numbers(world)
    for plain in (True, False):
        bvecs = read_gradients(run.bval, run.bvec, file, short_bvecs, in_voxel_axes=plain).bvecs
        if table.shape == (len(bvecs), 4):
            apart = np.linalg.norm(np.cross(bvecs, table[:, :3]), axis=1)
            if np.nanmax(apart) < 0.02:
                return replace(run, in_voxel_axes=plain)
    raise BadDataError(
        f"{run.bvec} and {world.name} give different directions. Was one of them edited? "
        f"Put QSIPrep's back; or remove {world.name}, and the bvec is read in voxel axes."
    )


def motion_of(runs: list[Run]) -> dict[str, float]:
    """QSIPrep's framewise displacement, over all the runs that it merged into these."""
    moves = []
    for run in runs:
        paths = _confounds_of(run)
        if not paths or not all(map(_has_motion, paths)):
            messages.warn(
                "motion-unknown",
                f"Head motion is n/a, as {run.image.name} lacks a table of confounds with "
                f"{_MOTION}. Copy QSIPrep's *_confounds*.tsv files beside it.",
            )
            return {}
        for sheet in (read_sheet(path, [_MOTION]) for path in paths):
            moves += [as_number(cells[sheet.key]) for _, cells in sheet.lines[1:]]
    known = [mm for mm in moves if mm is not None]
    return {"mean_fd": fmean(known), "max_fd": max(known)} if known else {}


def raw_voxel_mm(run: Run) -> list[float]:
    """As acquired, for QSIPrep resamples every scan to one size. Empty where it is unknown."""
    with suppress(VoxtractError, OSError), messages.muted():
        if run.raw_image:
            return open_scan(run.raw_image).grid.voxel_mm.round(4).tolist()
    stated = read_sidecars(run.sidecars).get("AcquisitionVoxelSize")
    if isinstance(stated, list) and [type(mm) in (int, float) for mm in stated] == [True] * 3:
        return stated
    messages.warn(
        "raw-voxels-unknown",
        f"The raw image behind {run.image.name} cannot be read, so protocol lacks the voxel size. "
        "Put the image into the dataset, or AcquisitionVoxelSize into its sidecar.",
    )
    return []


def _has_motion(path: Path) -> bool:
    return _MOTION in read_text(path).partition("\n")[0].split("\t")


def _confounds_of(run: Run) -> list[Path]:
    """Its own table; or those of the runs that were merged into it, which keep their dir-."""
    names, own = names_in(run.image.parent), _origin(run.image.name)
    scans = [_origin(name) for name in names if "_desc-preproc_dwi.nii" in name]
    for ending in ("_desc-confounds_timeseries.tsv", "_confounds.tsv"):
        tables = {name: _origin(name) for name in names if name.endswith(ending)}
        found = [name for name, its in tables.items() if its == own] or [
            name
            for name, its in tables.items()
            if own < its and not any(own < other <= its for other in scans)
        ]
        if found:
            return [run.image.with_name(name) for name in found]
    return []


def _origin(name: str) -> set[str]:
    """The parts of a name that come from the raw scan's."""
    return {part for part in split(name)[0][:-1] if not part.startswith(("space-", "desc-"))}


def _root(folder: Path) -> Path:
    if not folder.is_dir():
        raise MissingInputError(f"There is no folder {folder}. Give --preprocessed QSIPrep's.")
    root = folder / "qsiprep" if (folder / "qsiprep").is_dir() else folder
    path = root / "dataset_description.json"
    description = read_json(path) if path.exists() else {}
    maker = str(description.get("GeneratedBy") or description.get("PipelineDescription") or "")
    if maker and "qsiprep" not in maker.lower():
        raise BadDataError(
            f"{path} says that QSIPrep did not make this folder, so its b-vectors could be "
            "misread. Put another tool's scans into a BIDS dataset, and give --corrections none."
        )
    return root


def _run(scan: Entry, raw: Index, scan_id: ScanId) -> Run:
    """With the sidecars of the raw scan, which tell the scanner and the protocol."""
    entries = raw.entries(raw.root.joinpath(*scan_id.parts, "dwi"))
    origins = [entry for entry in entries if _origin(scan.path.name) <= _origin(entry.path.name)]
    image = next((entry for entry in origins if entry.is_magnitude_image), None)
    origin = image or next(iter(origins), None)
    sidecars = tuple(entry.path for entry in raw.inherited(origin, ".json")) if origin else ()
    run = replace(Run.beside(scan.path), sidecars=sidecars, in_voxel_axes=True)
    return replace(run, raw_image=image.path if image else None)
