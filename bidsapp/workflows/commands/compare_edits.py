"""How well two raters' edits of the optic radiations agree."""

from dataclasses import asdict
from pathlib import Path

from bidsapp import messages
from bidsapp.errors import MissingInputError, NothingMatchedError
from bidsapp.inputs.files import sha256_of
from bidsapp.inputs.images.optic_edits import OpticEdits, find_optic_edits
from bidsapp.methods.optic.agreement import agreement
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.outputs.findings import ScanMeasure, known
from bidsapp.outputs.provenance import database
from bidsapp.outputs.provenance.records import Record, now
from bidsapp.workflows.analyses import optic
from bidsapp.workflows.participant.optic_segmentation import Outline


def compare_raters(root: Path, first: Path, second: Path, command: str) -> list[ScanMeasure]:
    """For each scan that both saved. The result is recorded, and no mask is changed."""
    record = Record("raters", None, None, command)
    raters = [*map(find_optic_edits, (first, second))]
    if not (both := sorted(raters[0].keys() & raters[1].keys(), key=str)):
        raise NothingMatchedError(
            f"No scan has an edits file in both {first} and {second}. Each rater must save one "
            "for each scan, even where they change nothing."
        )
    if alone := sorted(map(str, raters[0].keys() ^ raters[1].keys())):
        text = f"Left out, as only one rater saved edits: {messages.listed(alone)}."
        messages.warn("left-out", text)
        record.add("messages", severity="warning", code="left-out", text=text)
    measures = []
    for source in both:
        edits = [rater[source] for rater in raters]
        measures += _compare(ScanFiles(root, source), edits)
        for one in edits:
            record.add("files", role="input", path=str(one.path), sha256=sha256_of(one.path))
    record.tables["scan_measures"] = [asdict(measure) for measure in measures]
    record.status, record.finished = "done", now()
    record.save(root)
    database.refresh(root)
    return measures


def _compare(files: ScanFiles, edits: list[OpticEdits]) -> list[ScanMeasure]:
    if not files.optic_mask(automatic=True).is_file():
        raise MissingInputError(
            f"{edits[0].path} is for {files.id}, but {files.root} has no optic radiations of "
            "that scan. Give the output folder whose editors the raters used."
        )
    automatic, source = Outline.read(files, automatic=True), files.id
    first, second = map(automatic.edited, edits)
    if first.slice != second.slice:
        messages.warn(
            "rater-slices",
            f"The raters chose slices {first.slice} and {second.slice} of {source}. Their "
            "outlines there are compared as if they lay in one plane.",
        )
    voxel_mm, ids = automatic.mask.grid.voxel_mm, (source.participant_id, source.session_id)
    return [
        ScanMeasure(*ids, analysis, name, known(value), False)
        for size, analysis in optic.NAMES.items()
        for name, value in asdict(
            agreement(first.voxels(size), second.voxels(size), voxel_mm)
        ).items()
    ]
