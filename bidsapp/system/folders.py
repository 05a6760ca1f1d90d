"""Where voxtract keeps its own files: those it ships, its cache and its temporary files."""

import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
PREBUILT = Path(sys.prefix, "share", "voxtract")  # the read-only cache of a container image


def shipped(name: str) -> Path:
    """`reports` or `schema`: inside an installed wheel, or beside the package in a checkout."""
    inside = _PACKAGE / "_shipped" / name
    return inside if inside.is_dir() else _PACKAGE.parent / name


@cache
def cache_folder() -> Path:
    """The first writable of $VOXTRACT_CACHE, the user's cache and a private temporary folder."""
    candidates = []
    if chosen := os.environ.get("VOXTRACT_CACHE"):
        candidates.append(Path(chosen))
    with suppress(RuntimeError):  # a user ID with no home
        candidates.append(
            Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "voxtract"
        )
    for folder in candidates:
        if usable(folder):
            return folder
    # Compiled code is loaded from here, so a folder that someone else made will not do.
    shared = temporary_folder() / f"voxtract-{os.getuid()}"
    if usable(shared) and shared.lstat().st_uid == os.getuid():
        return shared
    try:
        return Path(tempfile.mkdtemp(prefix="voxtract-", dir=temporary_folder()))
    except OSError:
        return Path(os.devnull)  # nothing is found there, and nothing can be kept


def temporary_folder() -> Path:
    """With a read-only root, /dev/shm may be all there is. Python would try the current folder,
    which can be the input dataset."""
    places = filter(None, (os.environ.get("TMPDIR"), "/tmp", "/var/tmp", "/dev/shm"))
    return next(filter(_writable, map(Path, places)), Path("/tmp"))


def usable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return _writable(folder)


def _writable(folder: Path) -> bool:
    return os.access(folder, os.W_OK | os.X_OK) and folder.is_dir()
