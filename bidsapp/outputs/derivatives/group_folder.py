"""A group's folder always holds one run, whole.

A run works in a staged copy, made of hard links, which takes the folder's place at its end. An
interrupted run leaves the folder as it was, and its staged work for the next run to resume.
"""

import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bidsapp import messages
from bidsapp.outputs.derivatives.names import GroupFiles
from bidsapp.outputs.provenance.records import paths_in, read_head, read_record
from bidsapp.system import atomic, locks

FORMAT_VERSION = 1
MANIFEST = ".files.json"  # the run's own files; any other in the folder is the user's


def stage(files: GroupFiles, stamped: Iterable[str]) -> None:
    """Begin from the files that the stamps of the last run name, as only those can be reused."""
    _recover(files)
    wanted = _within(files, stamped)
    for name in _files_in(files.folder) - wanted:
        (files.folder / name).unlink()
    for name in (_files_in(files.published) & wanted) - _files_in(files.folder):
        _link(files.published / name, files.folder / name)


def publish(files: GroupFiles, outputs: Iterable[Path]) -> None:
    """Make the folder hold this run's outputs, none of an earlier run's, and the user's own."""
    staged, folder = files.folder, files.published
    ours = {str(path.relative_to(staged)) for path in outputs if path.is_relative_to(staged)}
    there = _files_in(folder) - {MANIFEST}
    listed = _listed(files)
    foreign = sorted(there - ours - (listed or (_recorded(files) if there - ours else set())))
    unchanged = there == {*ours, *foreign} and listed == ours
    if not (unchanged and all((staged / name).samefile(folder / name) for name in ours)):
        new, old = _beside(files, "new"), _beside(files, "old")
        for source, own in ((staged, ours), (folder, foreign)):
            for name in own:
                _link(source / name, new / name)
        content = {"format_version": FORMAT_VERSION, "files": sorted(ours)}
        atomic.write(new / MANIFEST, json.dumps(content, indent=2) + "\n")
        locks.require_held()
        try:
            with suppress(FileNotFoundError):
                folder.rename(old)
            new.rename(folder)
        finally:
            _recover(files)
        if shown := [name for name in foreign if not Path(name).name.startswith(".")]:
            messages.note(
                "step-foreign-files",
                f"Kept in {folder}, though not made by this run: {messages.listed(shown)}.",
                "warning",
            )
    shutil.rmtree(staged, ignore_errors=True)


def _beside(files: GroupFiles, which: str) -> Path:
    return files.published.with_name(f".{files.name}.{which}")


def _recover(files: GroupFiles) -> None:
    """From an end between the two renames."""
    old = _beside(files, "old")
    if old.is_dir() and not files.published.exists():
        old.rename(files.published)
    for left in (old, _beside(files, "new")):
        shutil.rmtree(left, ignore_errors=True)


def _listed(files: GroupFiles) -> set[str] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        return set(json.loads((files.published / MANIFEST).read_bytes())["files"])
    return None


def _recorded(files: GroupFiles) -> set[str]:
    """For a folder with no manifest: all that any run of its name has written."""
    written: list[str] = []
    for path in paths_in(files.root, "group"):
        if (head := read_head(path)) and head.name == files.name and (run := read_record(path)):
            written += [row["path"] for row in run.tables["files"] if row["role"] == "output"]
    return _within(files, written)


def _within(files: GroupFiles, below_root: Iterable[str]) -> set[str]:
    prefix = f"{files.owner}/"
    return {name.removeprefix(prefix) for name in below_root if name.startswith(prefix)}


def _files_in(folder: Path) -> set[str]:
    found = (path for path in folder.rglob("*") if path.is_symlink() or path.is_file())
    return {str(path.relative_to(folder)) for path in found}


def _link(source: Path, target: Path) -> None:
    """No file is ever changed in place, so two folders can share one."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target, follow_symlinks=False)
    except OSError:  # some file systems have no hard links
        shutil.copy2(source, target, follow_symlinks=False)
