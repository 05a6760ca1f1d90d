"""Locks that hold across the machines of a shared file system, and end with their holder.

A lock is a folder with one claim in it. It is taken by renaming a folder onto it, which the file
server refuses while a claim is there. Each claim has its own name, so whoever clears a dead one
can never remove a live one.

Many clusters honour flock only within a machine. So it tells whether a holder on this machine
lives, in whichever container. A holder elsewhere shows that by touching its claim.
"""

import errno
import fcntl
import os
import secrets
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from bidsapp import messages
from bidsapp.errors import VoxtractError

FOLDER = "locks"
FORMAT_VERSION = 1
EXPIRY_S = 300.0  # far above the time for which a registration keeps other threads from running
_RENEWAL_S = 15.0
_LONGEST_PAUSE_S = 2.0

_held: set[Path] = set()


@contextmanager
def holding(root: Path, name: str, what: str) -> Iterator[str]:
    """Wait until no other job works on `what`. Gives the token of the claim."""
    token, pause = secrets.token_hex(6), 0.02
    claim = root / FOLDER / name.replace("/", "+") / token
    while not _take(claim):
        if _living(claim.parent, clear=True):
            messages.note("step-waiting", f"Waiting for another job that works on {what}.")
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_S)
    try:
        with _alive(claim):
            yield token
    finally:
        with suppress(OSError):
            claim.unlink()
            claim.parent.rmdir()


def holders(root: Path, clear: bool = False) -> dict[str, str]:
    """The names of the locks that are held, by token. With `clear`, dead claims are removed."""
    locks = (root / FOLDER).glob("[!.]*")
    return {claim.name: lock.name for lock in locks for claim in _living(lock, clear)}


def require_held() -> None:
    """A job that was suspended for long has lost its locks, and must not go on writing."""
    for claim in list(_held):
        if claim in _held and not claim.exists():
            _held.discard(claim)
            raise VoxtractError(
                f"The lock {claim.parent} was taken from this job, most often because it was "
                "suspended for some minutes. Run the same command again."
            )


def _take(claim: Path) -> bool:
    staged = claim.parent.with_name(f".{claim.name}")
    try:
        staged.mkdir(parents=True)
        (staged / claim.name).touch()
        staged.rename(claim.parent)
    except OSError as error:
        if error.errno in (errno.ENOTEMPTY, errno.EEXIST) and staged.is_dir():
            return False
        raise
    finally:
        shutil.rmtree(staged, ignore_errors=True)
    return True


@contextmanager
def _alive(claim: Path) -> Iterator[None]:
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEWAL_S):
            with suppress(OSError):
                os.utime(claim)

    with claim.open("r+b", buffering=0) as file:
        with suppress(OSError):  # without flock, or on a full disk, the claim's age must do
            fcntl.flock(file, fcntl.LOCK_EX)
            file.write(this_boot())
        threading.Thread(target=renew, daemon=True).start()
        _held.add(claim)
        try:
            yield
        finally:
            _held.discard(claim)
            ended.set()


def _living(lock: Path, clear: bool) -> list[Path]:
    living = []
    with suppress(FileNotFoundError, NotADirectoryError):
        for claim in lock.iterdir():
            if _lives(claim):
                living.append(claim)
            elif clear:
                claim.unlink()
    if clear and not living:
        with suppress(OSError):
            lock.rmdir()
    return living


def _lives(claim: Path) -> bool:
    try:
        with claim.open("rb") as file:  # opening it also makes NFS fetch its true age
            if this_boot() and file.read() == this_boot():
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                return False
            return time.time() - os.fstat(file.fileno()).st_mtime < EXPIRY_S
    except FileNotFoundError:
        return False
    except OSError:  # it is locked, or we cannot tell
        return True


@cache
def this_boot() -> bytes:
    """What a claim holds. It is the same in every container on one running kernel."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f'{{"format_version": {FORMAT_VERSION}, "boot_id": "{boot}"}}\n'.encode()
    return b""
