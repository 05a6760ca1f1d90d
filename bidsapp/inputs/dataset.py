"""Find the diffusion runs of a BIDS dataset, and the files that each one inherits."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsapp import messages
from bidsapp.errors import (
    BadDataError,
    InvalidDatasetError,
    MissingInputError,
    NothingMatchedError,
    UsageError,
    suggestion,
)
from bidsapp.inputs.files import read_json
from bidsapp.settings import Selection
from bidsapp.source import Source

SIMULATOR = "voxtract simulate"


@dataclass(frozen=True)
class Run:
    """One image with the gradient files and the sidecars (most general first) that apply."""

    image: Path
    bval: Path
    bvec: Path
    sidecars: tuple[Path, ...] = ()
    direction_label: str | None = None

    @classmethod
    def beside(cls, image: Path) -> "Run":
        stem = re.sub(r"\.nii(\.gz)?$", "", image.name)
        return cls(image, image.with_name(f"{stem}.bval"), image.with_name(f"{stem}.bvec"))

    @property
    def files(self) -> tuple[Path, ...]:
        return self.image, self.bval, self.bvec, *self.sidecars

    @property
    def has_own_table(self) -> bool:
        return Run.beside(self.image).bval.exists()


@dataclass(frozen=True)
class Session:
    root: Path
    source: Source
    runs: tuple[Run, ...]
    fieldmaps: tuple[Run, ...] = ()  # the session's fmap/*_epi images, whatever they are for


@dataclass(frozen=True)
class Dataset:
    root: Path
    name: str
    simulated: bool


def open_dataset(root: Path, selection: Selection) -> Dataset:
    if not root.is_dir():
        raise MissingInputError(f"There is no folder {root}. Give the BIDS dataset's top folder.")
    path = root / "dataset_description.json"
    description: dict[str, Any] = {}
    try:
        description = read_json(path)
    except (MissingInputError, BadDataError) as error:
        if not selection.skip_bids_validation:
            raise InvalidDatasetError(
                f"{root} is not a valid BIDS dataset. {error} "
                "To go on without it, give --skip-bids-validation."
            ) from error
    simulated = SIMULATOR in str(description.get("GeneratedBy", ""))
    return Dataset(root, str(description.get("Name") or root.name), simulated)


def labels_in(folder: Path) -> list[str]:
    """The labels of a folder's sub-* folders."""
    return sorted(path.name[4:] for path in folder.glob("sub-*") if path.is_dir())


def match_label(given: str, labels: Iterable[str], prefix: str = "sub-") -> str | None:
    """The label that `given` means: itself, or the only one that differs by case or zeros."""
    bare = re.sub(f"^{prefix}", "", given.strip(), flags=re.IGNORECASE)
    if bare in labels:
        return bare
    alike = [label for label in labels if loose_label(label) == loose_label(bare)]
    return alike[0] if len(alike) == 1 else None


def loose_label(label: str) -> str:
    return label.lower().lstrip("0")


def select_participants(labels: Sequence[str], selection: Selection, place: Path) -> list[str]:
    def matched(given: Sequence[str], flag: str) -> set[str]:
        found = {
            word: match_label(word, labels) for word in " ".join(given).replace(",", " ").split()
        }
        if unknown := [word for word, label in found.items() if label is None]:
            raise NothingMatchedError(
                f"{flag} names {', '.join(unknown)}, but {place} has no such participant. "
                f"It has {', '.join(labels[:12]) or 'none'}{' …' if len(labels) > 12 else ''}."
            )
        return {label for label in found.values() if label}

    wanted = matched(selection.participant_label, "--participant-label") or set(labels)
    excluded = matched(selection.exclude, "--exclude") & wanted
    for label in sorted(excluded):
        messages.inform("excluded", "Left out by --exclude.", f"sub-{label}")
    return sorted(wanted - excluded)


def session_selected(session: str | None, selection: Selection) -> bool:
    if not selection.session_label:
        return True
    return any(match_label(word, [session], "ses-") for word in selection.session_label if session)


def find_sessions(dataset: Dataset, selection: Selection) -> dict[str, list[Session]]:
    """Sessions by participant label. Only the root and the selected participants are indexed."""
    labels = select_participants(labels_in(dataset.root), selection, dataset.root)
    files = _index(dataset.root, labels)
    wanted = _read_filter(selection.bids_filter_file)
    by_folder = defaultdict(list)
    for path, entities in files.items():
        by_folder[path.parent].append((path, entities))

    runs, fieldmaps = defaultdict(list), defaultdict(list)
    for path, entities in sorted(files.items()):
        if (
            entities.get("extension") in (".nii", ".nii.gz")
            and entities.get("part", "mag") == "mag"
        ):
            nearby = [
                file for folder in reversed(path.parents) for file in by_folder.get(folder, [])
            ]
            whose = entities.get("subject", ""), entities.get("session", "")
            kind = entities.get("datatype"), entities["suffix"]
            if kind == ("fmap", "epi"):
                fieldmaps[whose].append(_run(path, entities, nearby))
            elif (
                kind == ("dwi", "dwi")
                and session_selected(entities.get("session"), selection)
                and all(_allows(values, entities.get(name)) for name, values in wanted.items())
            ):
                runs[whose].append(_run(path, entities, nearby))

    found = defaultdict(list)
    for (label, session), own in runs.items():
        source, maps = Source(label, session or None), fieldmaps[label, session]
        found[label].append(Session(dataset.root, source, tuple(own), tuple(maps)))
    if not found and selection.session_label:
        sessions = sorted({str(e["session"]) for e in files.values() if "session" in e})
        raise NothingMatchedError(
            f"No diffusion scan in {dataset.root} matches --session-label. "
            f"The sessions are: {', '.join(sessions) or 'none'}."
        )
    if not found:
        raise NothingMatchedError(
            f"No diffusion scan in {dataset.root} matches the selection. Scans are looked for as "
            "sub-*/[ses-*/]dwi/sub-*_dwi.nii[.gz]."
        )
    for label in labels:
        if label not in found:
            messages.warn("no-scan", "No diffusion scan matches the selection.", f"sub-{label}")
    return dict(found)


def _index(root: Path, labels: Sequence[str]) -> dict[Path, dict[str, Any]]:
    """The entities of every *_dwi.* and *_epi.* file that could apply to these participants."""
    from bids.layout import Config, parse_file_entities

    config, files = Config.load("bids"), {}
    for suffix, datatype in (("dwi", "dwi"), ("epi", "fmap")):
        paths = list(root.glob(f"*{suffix}.*"))
        for label in labels:
            for folder in ("", f"{datatype}/", "ses-*/", f"ses-*/{datatype}/"):
                paths += (root / f"sub-{label}").glob(f"{folder}*{suffix}.*")
        for path in paths:
            # Entities come from the path below the root, whatever the folders above it are called.
            entities = parse_file_entities(f"/{path.relative_to(root)}", config=[config])
            entities.setdefault("suffix", path.name.split(".")[0])
            if entities["suffix"] == suffix and path.name[0] != ".":
                files[path] = entities
    return files


def _run(image: Path, entities: dict[str, Any], nearby: list[tuple[Path, dict[str, Any]]]) -> Run:
    def inherited(extension: str) -> list[Path]:
        applying = [
            (len(path.parts), len(theirs), path)
            for path, theirs in nearby
            if path.suffix == extension
            and all(entities.get(k) == v for k, v in theirs.items() if k != "extension")
        ]
        return [path for *_, path in sorted(applying)]

    expected = Run.beside(image)
    return Run(
        image,
        [expected.bval, *inherited(".bval")][-1],
        [expected.bvec, *inherited(".bvec")][-1],
        tuple(inherited(".json")),
        entities.get("direction"),
    )


def _read_filter(path: Path | None) -> dict[str, list[Any]]:
    if path is None:
        return {}
    from bids.layout import Config

    query = read_json(path).get("dwi")
    if not isinstance(query, dict):
        raise UsageError(f'{path} needs a "dwi" object, as in {{"dwi": {{"run": 1}}}}.')
    known = Config.load("bids").entities
    for name in query:
        if name not in known:
            raise UsageError(f"{path} names an unknown entity, '{name}'.{suggestion(name, known)}")
    return {name: value if isinstance(value, list) else [value] for name, value in query.items()}


def _allows(values: list[Any], found: Any) -> bool:
    """As in other BIDS Apps, null asks for an entity to be absent and "*" for it to be present."""
    if found is None:
        return None in values
    return any(
        value == "*" or loose_label(str(value)) == loose_label(str(found)) for value in values
    )
