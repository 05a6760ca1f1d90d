"""The files that the optic radiation editor saves: what a rater added to a mask, and took away."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from bidsapp.core.arrays import Bools
from bidsapp.core.scan_id import ScanId
from bidsapp.errors import BadDataError, MissingInputError
from bidsapp.inputs.files import read_json

FORMAT, FORMAT_VERSION = "voxtract-optic-edits", 1
_Index = Annotated[int, Field(ge=0)]
_Runs = list[tuple[_Index, _Index, _Index, _Index]]  # first i, last i, j, k


class _EditsFile(BaseModel):
    scan: Annotated[str, Field(pattern=r"^sub-[^_]+(_ses-[^_]+)?$")]
    segmentation: str
    slice: _Index
    added: _Runs
    removed: _Runs


@dataclass(frozen=True)
class OpticEdits:
    path: Path
    content: _EditsFile

    @property
    def id(self) -> ScanId:
        return ScanId(*(part[4:] for part in self.content.scan.split("_")))

    def applied(self, automatic: Bools, digest: str) -> tuple[Bools, int]:
        """The edited mask and the chosen slice. `digest` identifies the automatic mask."""
        if self.content.segmentation != digest:
            raise BadDataError(
                f"{self.path} was made for another segmentation of {self.id}, or for another "
                "study's scan of that name. Run without it and edit anew, or go back to the "
                "settings that it was made with."
            )
        if self.content.slice >= automatic.shape[2]:
            raise _damaged(self.path, "its slice lies outside the image")
        added, removed = (
            self._voxels(runs, automatic.shape)
            for runs in (self.content.added, self.content.removed)
        )
        if (added & removed).any():
            raise _damaged(self.path, "it both adds and removes a voxel")
        return (automatic | added) & ~removed, self.content.slice

    def _voxels(self, runs: _Runs, shape: tuple[int, ...]) -> Bools:
        voxels = np.zeros(shape, bool)
        for first, last, j, k in runs:
            if not (first <= last < shape[0] and j < shape[1] and k < shape[2]):
                raise _damaged(self.path, "it names voxels outside the image")
            voxels[first : last + 1, j, k] = True
        return voxels


def find_optic_edits(folder: Path | None) -> dict[ScanId, OpticEdits]:
    """In the folder and below it. They are known by their content, for browsers rename files."""
    if folder is None:
        return {}
    if not folder.is_dir():
        raise MissingInputError(f"There is no folder {folder}. Check the name of the edits folder.")
    found: dict[ScanId, OpticEdits] = {}
    for path in sorted(folder.rglob("*")):
        if ".json" not in path.name.lower() or path.name.startswith(".") or path.is_dir():
            continue
        if not (edits := _read(path)):
            continue
        if earlier := found.get(edits.id):
            raise BadDataError(
                f"{earlier.path} and {path} are both edits of {edits.id}. Each holds all the "
                "edits up to its saving, so keep the one that you want and remove the other."
            )
        found[edits.id] = edits
    return found


def _read(path: Path) -> OpticEdits | None:
    given = read_json(path)
    if given.get("format") != FORMAT:
        if "_edits" in path.name:
            raise _damaged(path, "it does not name its format")
        return None
    version = given.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise BadDataError(f"{path} was written by a newer voxtract. Upgrade voxtract.")
    if version != FORMAT_VERSION:
        raise _damaged(path, "it has no valid format_version")
    try:
        edits = OpticEdits(path, _EditsFile.model_validate(given))
    except ValidationError as error:
        raise _damaged(path, f"'{error.errors()[0]['loc'][0]}' is missing or wrong") from None
    named = path.name.partition("_tract-")[0]
    if named.startswith("sub-") and named != path.name and named != edits.content.scan:
        raise BadDataError(
            f"{path} was made for {edits.id}, not for {named}. Edits fit only their own scan: "
            f"give the file its name back, and edit {named} in its own editor."
        )
    return edits


def _damaged(path: Path, why: str) -> BadDataError:
    return BadDataError(f"{path} is not as the editor saves it: {why}. Save the edits again.")
