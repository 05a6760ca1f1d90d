"""Where voxtract keeps its own files: those it ships, and its cache."""

import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent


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
        if _usable(folder):
            return folder
    # Compiled code is loaded from here, so a folder that someone else made will not do.
    shared = Path(tempfile.gettempdir()) / f"voxtract-{os.getuid()}"
    if _usable(shared) and shared.lstat().st_uid == os.getuid():
        return shared
    return Path(tempfile.mkdtemp(prefix="voxtract-"))


def _usable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)
