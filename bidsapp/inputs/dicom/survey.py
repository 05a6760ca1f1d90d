"""Sort a folder's DICOM files into visits and series by their tags, wherever they lie."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bidsapp import messages, progress
from bidsapp.errors import MissingInputError, NothingMatchedError
from bidsapp.inputs.dicom.person import Person
from bidsapp.inputs.dicom.tags import DamagedError, Tags, read_tags

_ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.xz", ".tar.bz2", ".7z", ".rar", ".iso")


@dataclass(frozen=True, eq=False)
class Series:
    """`files` are its MR images, or all its files if it has none."""

    files: tuple[Tags, ...]

    @property
    def first(self) -> Tags:
        return self.files[0]

    @property
    def fingerprint(self) -> str:
        tags = self.first
        return _fingerprint(
            tags.study_uid, tags.person.identity, tags.series_uid, tags.series_number
        )

    @property
    def description(self) -> str:
        return self.first.person.removed_from(self.first.description)


@dataclass(frozen=True, eq=False)
class Visit:
    """What DICOM calls a study, and BIDS a session."""

    series: tuple[Series, ...]

    @property
    def first(self) -> Tags:
        return self.series[0].first

    @property
    def person(self) -> Person:
        return self.first.person

    @property
    def fingerprint(self) -> str:
        """That of the study, then that of the study with its person: an anonymiser may give
        several people one study."""
        uid = self.first.study_uid
        return f"{_fingerprint(uid)}-{_fingerprint(uid, self.person.identity)}"

    @property
    def whose(self) -> tuple[str, ...]:
        """The same for the visits of one person. Each nameless visit is a person of its own."""
        return self.person.identity or (self.fingerprint,)


def survey(folder: Path) -> list[Visit]:
    """In order of time."""
    if not folder.is_dir():
        raise MissingInputError(f"There is no folder {folder}. Give that of the DICOM files.")
    visits: dict[object, dict[object, dict[object, Tags]]] = defaultdict(lambda: defaultdict(dict))
    copies = 0
    for tags in _read_all(folder):
        series = visits[tags.person.identity, tags.study_uid][tags.series_uid, tags.series_number]
        copies += series.setdefault(tags.instance, tags) is not tags
    if copies:
        messages.inform("dicom-copies", f"Files that are copies of others, and left out: {copies}.")
    if not visits:
        raise NothingMatchedError(
            f"There is no DICOM file in {folder} or below it. Unpack any archives first."
        )
    found = [_visit([list(files.values()) for files in own.values()]) for own in visits.values()]
    return sorted(found, key=lambda v: (v.first.study_date, v.first.study_time, v.fingerprint))


def _visit(files_by_series: list[list[Tags]]) -> Visit:
    series = (Series(tuple([t for t in own if t.is_mr_image] or own)) for own in files_by_series)
    return Visit(tuple(sorted(series, key=lambda s: (s.first.series_number, s.first.series_uid))))


def _read_all(folder: Path) -> Iterator[Tags]:
    paths, damaged, others = list(_files(folder)), [], []
    with progress.task("Reading tags", len(paths)) as advance:
        for path in paths:
            try:
                if tags := read_tags(path):
                    yield tags
                else:
                    others.append(path)
            except DamagedError:
                damaged.append(str(path))
            advance(1)
    if damaged:
        messages.warn(
            "dicom-damaged",
            f"These cannot be read, so a series may lack images: {messages.listed(damaged)}. "
            "Copy them again.",
        )
    if archives := [str(path) for path in others if path.name.lower().endswith(_ARCHIVES)]:
        messages.warn("archive", f"Not looked into: {messages.listed(archives)}. Unpack them.")
    if others:
        names = messages.listed([path.name for path in others], 3)
        messages.inform("not-dicom", f"Left out, as part of no DICOM series: {names}.")


def _files(folder: Path) -> Iterator[Path]:
    def closed(error: OSError) -> None:
        messages.warn("folder-closed", f"{error.filename} cannot be read: {error.strerror}.")

    seen = set()
    for place, folders, names in os.walk(folder, onerror=closed, followlinks=True):
        folders.sort()
        if (real := Path(place).resolve()) in seen:  # a link that leads back
            folders.clear()
            continue
        seen.add(real)
        paths = (Path(place, name) for name in sorted(names) if not name.startswith("._"))
        yield from (path for path in paths if path.is_file() or not path.exists())


def _fingerprint(*uids: object) -> str:
    """A UID often holds the date, and leads to the hospital's records; its hash does neither."""
    return "h" + hashlib.sha256(" ".join(map(str, uids)).encode()).hexdigest()[:16]
