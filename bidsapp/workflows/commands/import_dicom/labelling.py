"""Give each visit its participant and session labels, and keep those that were given before."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from bidsapp import messages
from bidsapp.core.scan_id import ScanId
from bidsapp.errors import BadDataError
from bidsapp.inputs.bids.dataset import labels_in, loose_label, match_label
from bidsapp.inputs.dicom import label_table
from bidsapp.inputs.dicom.label_table import LabelRow
from bidsapp.inputs.dicom.person import plain
from bidsapp.inputs.dicom.survey import Visit
from bidsapp.inputs.tables.participants import read_participants
from bidsapp.outputs.provenance.import_records import ImportRecord
from bidsapp.settings.import_dicom import DicomImport
from bidsapp.workflows.commands.import_dicom.tables import append_rows


class Register:
    """Whatever contradicts an earlier label is refused here, before anything is written."""

    def __init__(
        self,
        visits: Sequence[Visit],
        root: Path,
        records: Sequence[ImportRecord],
        settings: DicomImport,
    ) -> None:
        self._root, self._settings = root, settings
        self._key = label_table.read_key(settings.key) if settings.key else []
        self._imported = {record.study: record.source for record in records}
        self._require_own_key()
        self._sources = {row.cells["study"]: _source(row) for row in self._key} | self._imported
        self._dates = {_source(row): plain(row.cells["study_date"]) for row in self._key}
        self._people = {row.person.identity or (): row.participant for row in self._key}
        self._people.pop((), None)
        for visit in visits:
            if scan_id := self.known(visit):
                self._people[visit.whose] = scan_id.participant
                self._dates[scan_id] = visit.first.study_date
        present, table = labels_in(root), root / "participants.tsv"
        self._strangers = set(present) - set(self._people.values())
        self._taken = {*present, *(scan_id.participant for scan_id in self._sources.values())}
        self._taken |= set(read_participants(table, present).rows if table.exists() else ())
        self._rows = self._match(visits, settings.labels) if settings.labels else {}
        self._new: list[Visit] = []

    def known(self, visit: Visit) -> ScanId | None:
        return self._sources.get(visit.fingerprint)

    def is_wanted(self, visit: Visit) -> bool:
        return not self._settings.labels or visit in self._rows

    def admit(self, visit: Visit) -> ScanId:
        """The visit's labels, which are new only if it has none yet."""
        if not (scan_id := self.known(visit)):
            row = self._rows.get(visit)
            label = self._spelt(row.participant) if row else self._people.get(visit.whose)
            if not label:
                label = self._people[visit.whose] = _next_number(self._taken)
                self._new.append(visit)
            self._taken.add(label)
            scan_id = ScanId(label, (row and row.session) or _next_number(self._sessions(label)))
            self._sources[visit.fingerprint] = scan_id
            if not (row and row.session):
                self._warn_of_order(scan_id, visit.first.study_date)
        return scan_id

    def add_to_key(self, visit: Visit, scan_id: ScanId) -> None:
        path = self._settings.key
        if path and all(row.cells["study"] != visit.fingerprint for row in self._key):
            cells = [scan_id.participant_id, scan_id.session_id, *vars(visit.person).values()]
            cells += [visit.first.study_date, visit.fingerprint, label_table.KEY_VERSION]
            row = dict(zip(label_table.KEY_COLUMNS, cells, strict=True))
            append_rows(path, label_table.KEY_COLUMNS, [row], private=True)

    def warn_of_doubts(self) -> None:
        """Where one person may have got two labels."""
        if self._new and self._strangers:
            messages.warn(
                "maybe-returning",
                f"Taken as new people: {self._listed(self._new)}. The dataset does not say who "
                "its participants are, so one who has returned is known only by --key, --labels "
                "or their earlier scans in the same folder.",
            )
        if nameless := [visit for visit in self._new if not visit.person.identity]:
            messages.warn(
                "nameless",
                f"The files of {self._listed(nameless)} name nobody, so each study was taken as "
                "a person of its own.",
            )
        new = {self._sources[visit.fingerprint].participant for visit in self._new}
        alike = defaultdict(set)
        for identity, label in self._people.items():
            for what, text in zip(("an ID", "a name"), identity[:-2], strict=False):
                alike[what, text].add(label)
        for study, scan_id in self._sources.items():
            alike["a study's UID", study.partition("-")[0]].add(scan_id.participant)
        for (what, text), labels in alike.items():
            if text and len(labels) > 1 and labels & new:
                messages.warn(
                    "alike-people",
                    f"{messages.listed([f'sub-{label}' for label in sorted(labels)])} share "
                    f"{what}, but were taken as different people, as other tags differ. If they "
                    "are one, import into a new folder, and join them with --labels.",
                )

    def _listed(self, visits: Iterable[Visit]) -> str:
        return messages.listed([self._sources[v.fingerprint].participant_id for v in visits])

    def _spelt(self, label: str) -> str:
        """A spreadsheet drops the zero of 01."""
        return match_label(label, self._taken) or label

    def _sessions(self, label: str) -> set[str]:
        folders = {path.name[4:] for path in (self._root / f"sub-{label}").glob("ses-*")}
        asked = {r.session for r in self._rows.values() if self._spelt(r.participant) == label}
        given = {s.session for s in self._sources.values() if s.participant == label}
        return folders | set(filter(None, asked | given))

    def _warn_of_order(self, scan_id: ScanId, day: str) -> None:
        for other, theirs in self._dates.items():
            if other.participant == scan_id.participant and day and day < theirs:
                messages.warn(
                    "session-order",
                    f"{scan_id} was scanned before {other.session_id}, which keeps its label. "
                    "To compare them, name the baseline first in --session-label.",
                )

    def _require_own_key(self) -> None:
        studies, keyed = defaultdict(set), defaultdict(set)
        for study, scan_id in self._imported.items():
            studies[scan_id.participant].add(study)
        for row in self._key:
            keyed[row.participant].add(row.cells["study"])
        if wrong := [n for n in keyed if studies[n] and not studies[n] & keyed[n]]:
            raise BadDataError(
                f"sub-{wrong[0]} in {self._settings.key} is not the sub-{wrong[0]} of "
                f"{self._root}. Give this dataset's key."
            )

    def _match(self, visits: Sequence[Visit], path: Path) -> dict[Visit, LabelRow]:
        rows, matched = label_table.read_labels(path), dict[Visit, LabelRow]()
        people, sessions = dict[int, tuple[str, ...]](), {s: n for n, s in self._sources.items()}
        for visit, row in itertools.product(visits, rows):
            if not row.fits(visit):
                continue
            scan_id, fault = ScanId(self._spelt(row.participant), row.session), ""
            before = self.known(visit)
            label = before.participant if before else self._people.get(visit.whose)
            if _source(first := matched.setdefault(visit, row)) != _source(row):
                fault = f"fits the same scans as line {first.line}. Remove one"
            elif people.setdefault(row.line, visit.whose) != visit.whose:
                fault = (
                    "fits several people, by their names, birth dates or sex. Give each a row, "
                    "with a patient_name, birth_date or study_date that tells them apart"
                )
            elif label not in (None, scan_id.participant):
                fault = f"is for someone who was imported as sub-{label}. Give that label"
            elif before and row.session and not match_label(row.session, [before.session or ""]):
                fault = f"is for a study that was imported as {before}. Give that session"
            elif self._is_someone_else(visit, scan_id.participant):
                fault = (
                    f"gives {scan_id.participant_id} to two people, by their birth dates or sex. "
                    "Give each a label of their own"
                )
            elif (self._root / scan_id.participant_id / "dwi").exists():
                fault = f"is for {scan_id.participant_id}, whose scans are in no ses- folder yet"
            elif (
                row.session
                and not before
                and sessions.setdefault(scan_id, visit.fingerprint) != visit.fingerprint
            ):
                fault = f"gives {scan_id} to two studies. Give each a row, with its study_date"
            if fault:
                raise BadDataError(f"Line {row.line} of {path} {fault}.")
            self._taken.add(scan_id.participant)
            self._people[visit.whose] = scan_id.participant
        return matched

    def _is_someone_else(self, visit: Visit, label: str) -> bool:
        """A name or an ID may be typed anew at each visit, but these two stay."""
        own = (visit.person.identity or ())[2:]
        others = (whose[2:] for whose, theirs in self._people.items() if theirs == label)
        return any(a and b and a != b for other in others for a, b in zip(own, other, strict=False))


def _source(row: LabelRow) -> ScanId:
    return ScanId(row.participant, row.session)


def _next_number(labels: Iterable[str]) -> str:
    """One above the highest, so that the label of someone who was removed is not used again."""
    numbers = [int(loose_label(label) or 0) for label in labels if label.isdecimal()]
    return f"{max(numbers, default=0) + 1:02}"
