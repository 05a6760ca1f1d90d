"""Which of a session's images are scans, and which can serve only to measure distortion."""

from collections.abc import Sequence
from typing import Any

from bidsapp import messages
from bidsapp.inputs.dataset import Run, Session
from bidsapp.inputs.nifti import open_nifti
from bidsapp.inputs.scans import read_metadata


def scans_and_references(session: Session, with_fieldmaps: bool) -> tuple[list[Run], list[Run]]:
    """A lone volume with no bval of its own is no scan, unless there is nothing else."""
    lone = [r for r in session.runs if not r.has_own_table and open_nifti(r.image).volumes == 1]
    if len(lone) == len(session.runs):
        return list(session.runs), []
    scans = [run for run in session.runs if run not in lone]
    return scans, lone + (_meant_for(scans, session.fieldmaps) if with_fieldmaps else [])


def _meant_for(scans: Sequence[Run], fieldmaps: Sequence[Run]) -> list[Run]:
    """Those linked to the scans. Failing that, those linked to nothing and not named for fMRI."""
    if not fieldmaps:
        return []
    names = {run.image.name.removesuffix(".gz") for run in scans}
    sources = {name for run in scans for name in _texts(read_metadata(run).get("B0FieldSource"))}
    linked, free, astray = [], [], []
    for run in fieldmaps:
        metadata = read_metadata(run)
        paths = (path.replace("\\", "/") for path in _texts(metadata.get("IntendedFor")))
        targets = {path.rpartition("/")[2].removesuffix(".gz") for path in paths}
        identifiers = set(_texts(metadata.get("B0FieldIdentifier")))
        for_fmri = any(word in run.image.name.lower() for word in ("func", "bold", "fmri", "rest"))
        if targets & names or identifiers & sources:
            linked.append(run)
        elif not (targets or identifiers or for_fmri):
            free.append(run)
        elif any("dwi" in target for target in targets):
            astray.append(run)
    for run in fieldmaps:
        if not linked and run in free:
            messages.warn(
                "fieldmap-unlinked",
                f"{run.image.name} has no IntendedFor or B0FieldIdentifier. It is taken to be "
                "meant for the diffusion scan; add one of them if it is not.",
            )
        elif run not in linked:
            say = messages.warn if run in astray and not (linked or free) else messages.inform
            say(
                "run-unused",
                f"{run.image.name} is not used: by its IntendedFor, B0FieldIdentifier or name, it "
                f"is not meant for {scans[0].image.name}.",
            )
    return linked or free


def _texts(value: Any) -> list[str]:
    return [str(item) for item in (value if isinstance(value, list) else [value]) if item]
