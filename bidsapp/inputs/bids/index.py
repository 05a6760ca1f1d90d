"""What the names of a dataset's files say, and which files each image inherits."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

IMAGE_ENDINGS = (".nii", ".nii.gz")


@dataclass(frozen=True, eq=False)
class Entry:
    """`entities` have pybids's names. Any other part of the file's name is a key among them."""

    path: Path
    entities: dict[str, Any]
    suffix: str
    extension: str

    @property
    def is_magnitude_image(self) -> bool:
        return self.extension in IMAGE_ENDINGS and self.entities.get("part", "mag") == "mag"

    def applies_to(self, image: "Entry") -> bool:
        return self.suffix == image.suffix and self.entities.items() <= image.entities.items()


class Index:
    """A folder is listed when it is first needed, so other participants cost nothing."""

    def __init__(self, root: Path, suffixes: Sequence[str]) -> None:
        self.root, self._suffixes = root, suffixes
        self._listed: dict[Path, list[Entry]] = {}

    def entries(self, folder: Path) -> list[Entry]:
        """The folder's files that have one of the suffixes."""
        if folder not in self._listed:
            named = (n for n in names_in(folder) if split(n)[0][-1] in self._suffixes)
            self._listed[folder] = [_entry(folder / name) for name in named]
        return self._listed[folder]

    def inherited(self, image: Entry, extension: str) -> list[Entry]:
        """The most general first."""
        folders = [self.root / up for up in reversed(image.path.relative_to(self.root).parents)]
        return [
            entry
            for folder in folders
            for entry in sorted(self.entries(folder), key=lambda entry: len(entry.entities))
            if entry.extension == extension and entry.applies_to(image)
        ]


def names_in(folder: Path) -> list[str]:
    """Without hidden files, such as the ._ files that macOS leaves."""
    try:
        return sorted(name for name in os.listdir(folder) if name[0] != ".")  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return []


def split(name: str) -> tuple[list[str], str]:
    """The parts between underscores, and the extension."""
    head, mark, tail = name.rpartition("_")
    suffix, dot, extension = tail.partition(".")
    return [*(head.split("_") if mark else ()), suffix], dot + extension


def entity_names() -> list[str]:
    return [name for config in _configs() for name in config.entities]


def _entry(path: Path) -> Entry:
    (*parts, suffix), extension = split(path.name)
    entities = {name: value for part in parts for name, value in _entity(part).items()}
    return Entry(path, entities, suffix, extension)


@cache
def _entity(part: str) -> dict[str, Any]:
    """A part that pybids does not know still counts: sub-01_old_dwi.bvec is no one's bvec."""
    from bids.layout import parse_file_entities

    pair = re.fullmatch(r"[a-z]+-([A-Za-z0-9+]+)", part)
    found = parse_file_entities(f"/{part}", config=_configs()) if pair else {}
    own = {name: value for name, value in found.items() if pair and str(value) == pair[1]}
    return own or {part: True}


@cache
def _configs() -> list[Any]:
    from bids.layout import Config

    return [Config.load(name) for name in ("bids", "derivatives")]
