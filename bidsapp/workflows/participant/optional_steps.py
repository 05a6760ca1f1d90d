"""The participant level's steps that only some analyses need, and the user's files for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsapp import messages
from bidsapp.core.scan_id import Source
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids.dataset import Session, labels_in
from bidsapp.inputs.images.optic_edits import OpticEdits, find_optic_edits
from bidsapp.outputs.derivatives.names import ScanFiles
from bidsapp.settings.levels import Settings
from bidsapp.workflows.engine.job import Request
from bidsapp.workflows.engine.steps import Steps
from bidsapp.workflows.participant import optic_segmentation, tractography


@dataclass(frozen=True, eq=False)
class Extras:
    """Each is None if its analysis is not asked for."""

    bundles: tractography.Wanted | None
    optic: dict[Source, OpticEdits] | None

    @property
    def edits(self) -> list[tuple[Path, Source]]:
        drawn = self.bundles.drawn if self.bundles else []
        return [(one.path, one.source) for one in drawn] + [
            (one.path, one.source) for one in (self.optic or {}).values()
        ]

    def run(self, steps: Steps, files: ScanFiles, settings: Settings) -> None:
        owner = str(files.source)
        if self.bundles:
            tractography.find_bundles(steps, files, settings.tracking, self.bundles)
        else:
            steps.undo_if_stale(tractography.STEP.name, owner, tractography.scan_inputs(files))
        if self.optic is not None:
            optic_segmentation.segment_optic(steps, files, self.optic.get(files.source))
        else:
            steps.undo_if_stale(
                optic_segmentation.STEP.name, owner, optic_segmentation.scan_inputs(files)
            )


def read_extras(request: Request, found: Mapping[str, Sequence[Session]]) -> Extras:
    analyses, settings = request.settings.scope.analyses, request.settings.tracking
    bundles = tractography.read_wanted(settings) if "bundles" in analyses else None
    optic = find_optic_edits(settings.edits)
    edited = Extras(bundles, optic).edits
    if edited:
        _require_scans(request, [one.source for own in found.values() for one in own], edited)
    if optic and "optic" not in analyses:
        messages.warn(
            "edits-unused",
            f"{settings.edits} holds edits of the optic radiations, which are not applied. Add "
            "optic to --analyses.",
        )
    elif settings.edits and not edited:
        messages.warn("edits-unused", f"{settings.edits} holds no edits for these analyses.")
    return Extras(bundles, optic if "optic" in analyses else None)


def _require_scans(
    request: Request, sources: Sequence[Source], edited: Sequence[tuple[Path, Source]]
) -> None:
    """An edit of a scan that does not exist would be ignored in silence, so it is refused."""
    selection = request.settings.selection
    everyone, selected = labels_in(request.dataset.root), {one.participant for one in sources}
    all_sessions = not (selection.session_label or selection.bids_filter_file)
    for path, source in edited:
        misnamed = source.participant in selected and (all_sessions or not source.session)
        if source not in sources and (misnamed or source.participant not in everyone):
            raise BadDataError(
                f"{path} is for {source}, but the dataset has no such scan. Start its name as "
                "the scan's own files do, with the session if there is one, or move it away."
            )
